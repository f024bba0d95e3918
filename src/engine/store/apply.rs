//! Applying committed transactions to the tables.

use std::sync::Arc;

use bytes::Bytes;

use super::history::Recorder;
use super::run::{Builder, Rank};
use super::{Batch, Change, Committed, Creations, Head, Result, Store, View};
use crate::proto::internal as pb;

impl<'a> Committed<'a> {
    /// An outline only counts their levels.
    fn creations_for(&self, head: &Head) -> Option<&'a Creations> {
        self.txn.creations.as_deref().filter(|_| !head.is_outline)
    }
}

/// In order, and marked as new only where this node relies on that.
///
/// Its own rules have just read such a row and found none. Creations are checked by the active alone,
/// since a node that had one of their rows would have had another checksum before them.
fn changes_of<'a>(txns: &[Committed<'a>], head: &Head) -> Vec<Change<'a>> {
    let count =
        |it: &Committed| it.creations_for(head).map_or(0, Creations::row_count) + it.changes.len();
    let mut all = Vec::with_capacity(txns.iter().map(count).sum());
    for txn in txns {
        all.extend(txn.changes.iter().map(|it| Change { is_new: it.is_new && txn.is_own, ..*it }));
        if let Some(creations) = txn.creations_for(head) {
            let rows = creations.rows();
            all.extend(rows.map(|(key, value)| Change { key, value: Some(value), is_new: true }));
        }
    }
    all
}

/// The places of the changes, by key and then in order.
fn sorted(changes: &[Change]) -> Vec<Rank> {
    let ranked = |(place, change): (usize, &Change)| Rank::of(change.key).at(place);
    let mut ranks = Vec::from_iter(changes.iter().enumerate().map(ranked));
    // This sort makes use of runs that are in order already.
    ranks.sort();
    for alike in ranks.chunk_by_mut(|a, b| !a.is_whole() && a.is_like(*b)) {
        if alike.len() > 1 {
            alike.sort_by_key(|rank| changes[rank.place()].key);
        }
    }
    ranks
}

impl Store {
    /// Applies all of them or none, and calls `applied` with the head after each.
    ///
    /// The state machine is the only writer, and `view` must be the newest.
    pub fn apply(
        &self,
        view: &View,
        txns: &[Committed],
        log_position: Bytes,
        feature_level: u32,
        mut applied: impl FnMut(usize, &Head),
    ) -> Result<()> {
        debug_assert!(Arc::ptr_eq(view.head(), &self.head()));
        let changes = changes_of(txns, view.head());
        let (ranks, change) = (sorted(&changes), |rank: &Rank| &changes[rank.place()]);
        let is_same_row =
            |a: &Rank, b: &Rank| a.is_like(*b) && (a.is_whole() || change(a).key == change(b).key);
        let rows = || ranks.chunk_by(is_same_row);

        // What each change replaces, by this node's own rows.
        let unknown = rows().map(|row| change(&row[0])).filter(|first| !first.is_new);
        let old_values = view.get_all(&Vec::from_iter(unknown.map(|first| first.key)))?;
        let mut old_values = old_values.iter().map(Option::as_deref);
        let (mut befores, mut count, mut bytes) = (vec![None; changes.len()], 0, 0);
        for row in rows() {
            let first = change(&row[0]);
            let mut value = if first.is_new { None } else { old_values.next().flatten() };
            for rank in row {
                befores[rank.place()] = std::mem::replace(&mut value, change(rank).value);
            }
            (count, bytes) = (count + 1, bytes + Builder::room_for(first.key, value));
        }

        let mut head = Head { applied: log_position, ..Head::clone(view.head()) };
        head.feature_level = head.feature_level.max(feature_level);
        let (mut history, mut befores) = (Recorder::default(), &befores[..]);
        for (number, committed @ Committed { txn, changes, .. }) in txns.iter().enumerate() {
            for (change, before) in changes.iter().zip(befores) {
                head.tallies.change(change.key, *before, change.value);
            }
            let creations = committed.creations_for(&head);
            creations.inspect(|creations| creations.add_to(&mut head.tallies));
            head.sequence += txn.count();
            head.level += if txn.system { 0 } else { txn.count() };
            if !head.is_outline {
                history.record(committed, befores, &head);
            }
            befores = &befores[changes.len() + creations.map_or(0, Creations::row_count)..];
            applied(number, &head);
        }

        let mut run = Builder::new(count + history.records(), bytes + history.room());
        history.write(&mut run);
        for last in rows().map(|row| change(&row[row.len() - 1])) {
            run.push(last.key, last.value);
        }
        self.add(run.finish(), Some(head))
    }

    /// Only for tables that are empty.
    pub fn set_outline(&self, is_outline: bool) -> Result<()> {
        if self.head().is_outline == is_outline {
            return Ok(());
        }
        let head = Head { is_outline, ..Head::clone(&self.head()) };
        self.add(Builder::new(0, 0).finish(), Some(head))
    }

    /// Applies changes that come from no log, and make no level.
    pub fn apply_directly(&self, changes: Vec<pb::Change>, log_position: Bytes) -> Result<()> {
        let batch = Batch::of_changes(&changes);
        self.apply(&self.view(), &Vec::from_iter(batch.txns(false)), log_position, 1, |_, _| {})
    }
}
