//! Putting back what a transaction has changed. A subscriber goes back together with its routing entities.

use std::sync::Arc;

use super::rows;
use crate::engine::store;
use crate::engine::txn::Draft;
use crate::front::catalog::{Reversal, tied};
use crate::front::settings::Settings;
use crate::front::{Command, Failure};
use crate::models::sds::code::{Code, Result};
use crate::models::sds::records::key::{Key, Kind};
use crate::models::sds::records::split::{Pair, Phase};
use crate::models::sds::records::{self, Value};
use crate::proto::internal::past::Change;

struct Row {
    key: Key,
    now: Option<Value>,
    before: Option<Value>,
}

impl Row {
    fn of(change: &Change) -> store::Result<Self> {
        let key = Key::decode(&change.key)?;
        let decode =
            |value: &Option<_>| value.clone().map(|it| Value::decode(key.kind(), it)).transpose();
        Ok(Self { now: decode(&change.value)?, before: decode(&change.before)?, key })
    }

    /// The subscribers that it is or belongs to, now or before.
    fn subscribers(&self) -> impl Iterator<Item = &Key> {
        self.now.iter().chain(&self.before).filter_map(|value| match value {
            Value::Route(route) => route.subscriber.as_ref(),
            Value::Subscriber(_) => Some(&self.key),
            _ => None,
        })
    }
}

struct PutBack {
    rows: Vec<Row>,
    /// The MSISDNs of the whole transaction, in order.
    numbers: Arc<[Key]>,
}

pub(in crate::models::sds) fn reversals(changes: &[Change]) -> store::Result<Vec<Reversal>> {
    let (mut rows, mut numbers) = (Vec::new(), Vec::new());
    for change in changes.iter().filter(|change| Kind::of(&change.key).is_some()) {
        let row = Row::of(change)?;
        rows.push((change.clone(), row.subscribers().map(|key| key.bytes().into()).collect()));
        numbers.extend(Some(row.key).filter(|key| key.kind() == Kind::Msisdn));
    }
    numbers.sort();
    let numbers = Arc::from(numbers);
    let reversal = |changes: Vec<Change>| {
        let rows = changes.iter().map(Row::of).collect::<store::Result<_>>()?;
        Ok(Reversal {
            rows: changes,
            command: Box::new(PutBack { rows, numbers: Arc::clone(&numbers) }),
        })
    };
    tied(rows).into_iter().map(reversal).collect()
}

impl PutBack {
    fn run(&self, draft: &mut Draft, settings: &Settings) -> Result<()> {
        let most = settings.sds_records_max.map(|limit| limit.0.max(super::records(draft)));
        for Row { key, now, before } in &self.rows {
            if let Some(pair) = Pair::of(draft, key)? {
                let why = "it has a twin in an NPA split now";
                self.numbers
                    .binary_search(pair.other(key))
                    .map_err(|_| Code::SplitActive.because(why))?;
            }
            let is_under_way = |value: &Value| matches!(value, Value::Split(split) if split.phase != Phase::Pending);
            if now.iter().chain(before).any(is_under_way) {
                return Err(Code::SplitActive.because("only a pending split can be put back"));
            }
            // Its type is fixed while anything names it.
            let is_retyped = matches!((now, before), (Some(Value::Destination(a)), Some(Value::Destination(b))) if a.of_type != b.of_type);
            if before.is_none() || is_retyped || key.kind() == Kind::Subscriber {
                rows::set(draft, key, None)?;
            }
        }
        for Row { key, before, .. } in &self.rows {
            match before {
                Some(Value::Route(route)) => {
                    rows::require_destinations(draft, &route.destinations)?
                }
                Some(Value::Subscriber(it))
                    if records::account_owner(draft, &it.account)?.is_some() =>
                {
                    return Err(Code::Conflict.because("another subscriber has its account id now"));
                }
                Some(Value::Split(split)) => super::splits::check_exchanges(draft, key, split)?,
                _ => {}
            }
            rows::set(draft, key, before.clone())?;
        }
        self.rows.iter().try_for_each(|row| check_subscribers(draft, row))?;
        Code::InstanceLimit.unless(most.is_none_or(|most| super::records(draft) <= most))
    }
}

/// A routing entity may have joined or left one of them since.
fn check_subscribers(draft: &Draft, row: &Row) -> Result<()> {
    let differs = || Code::Conflict.because("its subscriber has been changed since");
    for key in row.subscribers() {
        let own =
            records::route(draft, &row.key)?.filter(|route| route.subscriber.as_ref() == Some(key));
        let members = match records::find(draft, key)? {
            Some(Value::Subscriber(subscriber)) => subscriber.routes,
            _ => Vec::new(),
        };
        let routes = members
            .iter()
            .map(|member| records::route(draft, member))
            .collect::<store::Result<Vec<_>>>()?;
        let is_member = |route: &Option<records::Route>| {
            *route == routes[0]
                && route.as_ref().is_some_and(|it| it.subscriber.as_ref() == Some(key))
        };
        if own.is_some() != members.contains(&row.key) || !routes.iter().all(is_member) {
            return Err(differs());
        }
    }
    Ok(())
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
