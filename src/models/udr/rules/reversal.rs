//! Putting back what a transaction has changed. Subscribers that have passed a key on go back together.

use bytes::Bytes;

use super::{pools, storing};
use crate::engine::store::{self, Table};
use crate::engine::txn::Draft;
use crate::front::catalog::{Reversal, tied};
use crate::front::settings::Settings;
use crate::front::{Command, Failure};
use crate::models::udr::code::{Code, Result};
use crate::models::udr::portability::ATTACHED;
use crate::models::udr::records::holder::{self, Holder, POOLS, SUBSCRIBERS, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::proto::internal::past::Change;

struct PutBack(Vec<Change>);

pub(in crate::models::udr) fn reversals(changes: &[Change]) -> store::Result<Vec<Reversal>> {
    let mut rows = Vec::new();
    for change in changes {
        let mut ties = Vec::new();
        match Table::of(&change.key) {
            SUBSCRIBERS => {
                for value in change.value.iter().chain(&change.before) {
                    ties.extend(
                        Key::all_of(&holder::decode(value.clone())?).iter().map(Key::bytes),
                    );
                }
            }
            POOLS | ATTACHED => {}
            _ => continue,
        }
        rows.push((change.clone(), ties));
    }
    let reversal = |rows: Vec<Change>| Reversal { command: Box::new(PutBack(rows.clone())), rows };
    Ok(tied(rows).into_iter().map(reversal).collect())
}

fn holder_of(sort: Sort, value: &Option<Bytes>) -> store::Result<Option<Holder>> {
    value.clone().map(|value| Ok(Holder { sort, profile: holder::decode(value)? })).transpose()
}

impl PutBack {
    fn run(&self, draft: &mut Draft, settings: &Settings) -> Result<()> {
        for Change { key, value, before } in &self.0 {
            match Table::of(key) {
                ATTACHED => draft.set(key.to_vec(), before.as_deref().map(Into::into))?,
                POOLS => {
                    let (now, before) =
                        (holder_of(Sort::Pool, value)?, holder_of(Sort::Pool, before)?);
                    storing::store(draft, settings, now.as_ref(), before.as_ref())?;
                }
                _ => storing::store(
                    draft,
                    settings,
                    holder_of(Sort::Subscriber, value)?.as_ref(),
                    None,
                )?,
            }
        }
        for change in self.0.iter().filter(|change| Table::of(&change.key) == SUBSCRIBERS) {
            let Some(before) = holder_of(Sort::Subscriber, &change.before)? else { continue };
            if !before.profile.pool_id.is_empty() {
                let key = Key::new(Type::Pool, &before.profile.pool_id)?;
                let pool =
                    holder::pool(draft, &key)?.ok_or_else(|| Code::PoolNotFound.because(&key))?;
                pools::check_room(draft, settings, &pool, &key)?;
            }
            storing::store(draft, settings, None, Some(&before))?;
        }
        Ok(())
    }
}

impl Command for PutBack {
    fn execute(
        &self,
        draft: &mut Draft,
        settings: &Settings,
    ) -> std::result::Result<Option<String>, Failure> {
        self.run(draft, settings)?;
        Ok(None)
    }
}
