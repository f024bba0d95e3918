//! Who is to be told of which changes, and has been how far. It is replicated, and so outlasts a failover.

use prost::Message;

use crate::engine::store::{self, Read, Table};
use crate::engine::txn::Draft;
use crate::models::repository::User;
use crate::proto::internal::{ShSubscription, ShTold};

/// For each of a subscriber's keys.
pub(super) const SUBSCRIPTIONS_MAX: usize = 64;
/// No key, name or text has this byte.
const SEPARATOR: u8 = 0xff;

pub(super) fn row(user: &User, host: &str, indication: &str) -> Vec<u8> {
    let parts = [&user.bytes(), host.as_bytes(), indication.as_bytes()];
    Table::SUBSCRIPTIONS.key(&parts.join(&SEPARATOR))
}

pub(super) fn get(tables: &dyn Read, row: &[u8]) -> store::Result<Option<ShSubscription>> {
    Ok(tables.get(row)?.map(ShSubscription::decode).transpose()?)
}

/// With their rows.
pub(super) fn all_of(
    tables: &dyn Read,
    user: &User,
) -> store::Result<Vec<(Vec<u8>, ShSubscription)>> {
    let from = Table::SUBSCRIPTIONS.key(&[&user.bytes()[..], &[SEPARATOR]].concat());
    let rows = tables.scan(&from, &[&from[..], &[SEPARATOR]].concat());
    rows.map(|row| row.and_then(|(key, value)| Ok((key.into(), ShSubscription::decode(value)?))))
        .collect()
}

impl ShSubscription {
    pub(super) fn has_expired(&self, now_s: u64) -> bool {
        self.expires_at_s.is_some_and(|end| end <= now_s)
    }
}

impl ShTold {
    pub(super) fn get(tables: &dyn Read) -> store::Result<Self> {
        Ok(Self::decode(tables.get(&Table::TOLD.key(&[]))?.unwrap_or_default())?)
    }

    pub(super) fn put(&self, draft: &mut Draft) -> store::Result<()> {
        draft.set(Table::TOLD.key(&[]), Some(self.encode_to_vec()))
    }

    pub(super) fn level_of(&self, host: &str) -> u64 {
        self.behind.get(host).copied().unwrap_or(self.level)
    }

    pub(super) fn least(&self) -> u64 {
        self.behind.values().copied().fold(self.level, u64::min)
    }
}
