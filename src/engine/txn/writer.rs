//! The end of the sequence: the tables plus what is in flight, and adding transactions to it.

use std::collections::btree_map::Entry;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::Barrier;
use super::draft::{Changes, Draft};
use super::key::Key;
use super::pipeline::Pipeline;
use super::tail::Tail;
use crate::engine::store::{self, Creations, Read, Rows, Store, Table, View};
use crate::proto::internal as pb;

const FOUND_ROWS_MAX: usize = 1024;
const FOUND_BYTES_MAX: usize = 128;

/// The sole right to sequence transactions, lent to one piece of work at a time.
pub(crate) struct Writer<'a> {
    pipeline: &'a Pipeline,
    tail: MutexGuard<'a, Tail>,
    view: View,
}

impl<'a> Writer<'a> {
    pub(super) fn new(pipeline: &'a Pipeline, store: &Store) -> Self {
        let tail = pipeline.tail.lock();
        Self::over(pipeline, tail, store.view())
    }

    /// For brief work in an async task, if no other work is running.
    pub(super) fn on_runtime(pipeline: &'a Pipeline, store: &Store) -> Option<Self> {
        let tail = pipeline.tail.try_lock()?;
        Some(Self::over(pipeline, tail, store.view().on_runtime()))
    }

    /// The view must have been taken under the lock, so that it has all that others have forgotten.
    fn over(pipeline: &'a Pipeline, mut tail: MutexGuard<'a, Tail>, view: View) -> Self {
        tail.forget_through(view.head().sequence);
        Self { pipeline, tail, view }
    }

    /// Runs one command of a transaction. If it fails, `changes` are as they were.
    pub fn attempt<T, E>(
        &self,
        changes: &mut Changes,
        command: impl FnOnce(&mut Draft) -> Result<T, E>,
    ) -> Result<T, E> {
        Draft::attempt(self, &self.tail.head.tallies, changes, command)
    }

    /// The same, as if a table had so many more rows than it has.
    pub fn attempt_with_more<T, E>(
        &self,
        (table, rows): (Table, u64),
        changes: &mut Changes,
        command: impl FnOnce(&mut Draft) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut tallies = self.tail.head.tallies.clone();
        tallies.add_to(table, rows, 0);
        Draft::attempt(self, &tallies, changes, command)
    }

    /// Of the last transaction that was sequenced.
    pub fn level(&self) -> u64 {
        self.tail.head.level
    }

    /// Of the settings, with the changes that are in flight.
    pub fn settings_checksum(&self) -> u64 {
        self.tail.head.settings_checksum()
    }

    /// Whether so much is in flight that work which could go on should give up the lock.
    pub fn is_backed_up(&self) -> bool {
        self.pipeline.is_backed_up()
    }

    /// For an answer that changed nothing, but rests on what has been sequenced so far.
    pub fn barrier(&self) -> Barrier {
        Barrier::new(Some(self.tail.ticket.clone()), self.tail.head.level, false)
    }

    /// Opens once everything sequenced so far is as durable as its writers could ask.
    pub(super) fn barrier_for_all(&self) -> Barrier {
        Barrier::new(Some(self.tail.ticket.clone()), self.tail.head.level, true)
    }

    /// Sequences a transaction and gives its level, or `None` if no command in it succeeded.
    pub fn commit(&mut self, changes: Changes) -> (Option<u64>, Barrier) {
        if changes.commands() == 0 {
            return (None, self.barrier());
        }
        let barrier = self.sequence(changes, false, None);
        (Some(self.tail.head.level), barrier)
    }

    /// Sequences changes to system tables, which make no new level.
    pub fn commit_system(&mut self, changes: Changes) -> Barrier {
        self.sequence(changes, true, None)
    }

    /// Whether none of their rows is there yet.
    pub fn lacks_all(&self, creations: &Creations) -> store::Result<bool> {
        if self.tail.meets(creations) {
            return Ok(false);
        }
        let found = self.view.get_all(&Vec::from_iter(creations.rows().map(|(key, _)| key)))?;
        Ok(found.iter().all(Option::is_none))
    }

    /// Sequences all their levels. `rest` goes with the last, and must change no provisioned data.
    ///
    /// The caller has made sure that the tables [lack them all](Self::lacks_all).
    pub fn commit_creations(&mut self, creations: Creations, rest: Changes) -> Barrier {
        assert!(!rest.changes_data(), "no follower would hear of these changes");
        self.sequence(rest, false, Some(creations))
    }

    fn sequence(&mut self, changes: Changes, system: bool, created: Option<Creations>) -> Barrier {
        let (mut txn, difference) = changes.into_txn();
        let tail = &mut *self.tail;
        let predecessor = tail.head.sequence;
        let (count, rows) = created.as_ref().map_or((1, 0), |it| (it.levels(), it.row_count()));
        tail.head.sequence += count;
        tail.head.level += if system { 0 } else { count };
        tail.head.tallies.add(&difference);
        if let Some(creations) = created {
            creations.add_to(&mut tail.head.tallies);
            txn.creations = creations.encoded().clone();
            tail.created.push_back((tail.head.sequence, creations));
        }
        let txn = pb::Txn { checksum: tail.head.tallies.checksum(), system, ..txn };
        tail.ticket = self.pipeline.enqueue(predecessor, &txn, rows);
        for pb::Change { key, value, is_new } in txn.changes {
            assert!(!system || Table::of(&key).is_system(), "data changed without the write lock");
            let key = Key::new(&key);
            if !is_new && let Entry::Occupied(mut found) = tail.found.get_mut().entry(key.clone()) {
                match value.as_ref().filter(|value| value.len() <= FOUND_BYTES_MAX) {
                    Some(value) => _ = found.insert(value.clone()),
                    None => _ = found.remove(),
                }
            }
            tail.rows.insert(key.clone(), (tail.head.sequence, value));
            tail.written.push_back((tail.head.sequence, key));
        }
        self.barrier_for_all()
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.pipeline.level.store(self.tail.head.level, Ordering::Relaxed);
        // Only now, so that all that one piece of work commits can share an entry.
        self.pipeline.wake_proposer();
    }
}

impl Read for Writer<'_> {
    fn feature_level(&self) -> u32 {
        self.view.feature_level()
    }

    fn get(&self, key: &[u8]) -> store::Result<Option<Bytes>> {
        let (key, mut found) = (Key::new(key), self.tail.found.borrow_mut());
        if let Some(value) = found.get(&key) {
            return Ok(Some(value.clone()));
        }
        let value =
            self.tail.get(&key).map_or_else(|| self.view.get(&key), |it| Ok(it.cloned()))?;
        if let Some(value) = value.as_ref().filter(|value| value.len() <= FOUND_BYTES_MAX) {
            if found.len() == FOUND_ROWS_MAX {
                found.clear();
            }
            found.insert(key, value.clone());
        }
        Ok(value)
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        let in_flight = self.tail.rows.range(Key::bounds(from, until));
        let with = |below, (_, creations): &'a (u64, Creations)| {
            let until = until.to_vec();
            let rows = creations.rows_from(from).take_while(move |(key, _)| **key < *until);
            store::merge(
                below,
                rows.map(|(key, it)| (Bytes::copy_from_slice(key), Some(it.clone()))),
            )
        };
        store::merge(
            self.tail.created.iter().fold(self.view.scan(from, until), with),
            in_flight.map(|(key, (_, value))| (Bytes::copy_from_slice(key), value.clone())),
        )
    }
}
