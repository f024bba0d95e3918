//! What has been sequenced, and is not in the tables yet.

use std::cell::RefCell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::key::Key;
use super::ticket::Ticket;
use crate::engine::store::{Creations, Head, Table};

/// The state after the last sequenced transaction.
pub(super) struct Tail {
    pub head: Head,
    /// Each row's newest value in flight, with the sequence number of its transaction.
    pub rows: BTreeMap<Key, (u64, Option<Bytes>)>,
    /// The keys in `rows` in the order written, to forget them as the tables catch up.
    pub written: VecDeque<(u64, Key)>,
    /// Each with the sequence number of its last level. Where `rows` has one of their keys, that is newer.
    pub created: VecDeque<(u64, Creations)>,
    /// Small rows that were found lately, as they are now. Most writes name the same few entities.
    pub found: RefCell<BTreeMap<Key, Bytes>>,
    pub ticket: Arc<Ticket>,
}

impl Tail {
    pub fn new(head: Head, ticket: Arc<Ticket>) -> Self {
        Self {
            head,
            rows: BTreeMap::new(),
            written: VecDeque::new(),
            created: VecDeque::new(),
            found: RefCell::default(),
            ticket,
        }
    }

    /// The row's newest value in flight, if it has one.
    pub fn get(&self, key: &Key) -> Option<Option<&Bytes>> {
        let changed = self.rows.get(key).map(|(_, value)| value.as_ref());
        changed.or_else(|| self.created.iter().find_map(|(_, it)| it.get(key)).map(Some))
    }

    /// Whether anything in flight has touched one of these keys.
    pub fn meets(&self, creations: &Creations) -> bool {
        let mut tables = Vec::from_iter(creations.rows().map(|(key, _)| Table::of(key)));
        tables.dedup();
        let changed = |it: Table| self.rows.range(Key::bounds(&it.start(), &it.end()));
        tables.into_iter().flat_map(changed).any(|(key, _)| creations.get(key).is_some())
            || self.created.iter().any(|(_, earlier)| earlier.shares_a_key_with(creations))
    }

    pub fn forget_through(&mut self, applied: u64) {
        while self.created.pop_front_if(|(sequence, _)| *sequence <= applied).is_some() {}
        while let Some((_, key)) = self.written.pop_front_if(|(sequence, _)| *sequence <= applied) {
            if let Entry::Occupied(row) = self.rows.entry(key)
                && row.get().0 <= applied
            {
                row.remove();
            }
        }
    }
}
