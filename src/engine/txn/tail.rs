//! What has been sequenced, and is not in the tables yet.

use std::cell::RefCell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::key::Key;
use super::ticket::Ticket;
use crate::engine::store::Head;

/// The state after the last sequenced transaction.
pub(super) struct Tail {
    pub head: Head,
    /// Each row's newest value in flight, with the sequence number of its transaction.
    pub rows: BTreeMap<Key, (u64, Option<Bytes>)>,
    /// The keys in `rows` in the order written, to forget them as the tables catch up.
    pub written: VecDeque<(u64, Key)>,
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
            found: RefCell::default(),
            ticket,
        }
    }

    pub fn forget_through(&mut self, applied: u64) {
        while let Some((_, key)) = self.written.pop_front_if(|(sequence, _)| *sequence <= applied) {
            if let Entry::Occupied(row) = self.rows.entry(key)
                && row.get().0 <= applied
            {
                row.remove();
            }
        }
    }
}
