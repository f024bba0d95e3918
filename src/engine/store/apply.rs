//! Applying committed transactions to the tables.

use std::sync::Arc;

use bytes::Bytes;

use super::history::Recorder;
use super::run::{self, Builder};
use super::{Head, Result, Store, Table, View, row_hash};
use crate::proto::internal as pb;

/// A transaction, and whether this very process computed it on these tables.
#[derive(Clone, Copy)]
pub(crate) struct Committed<'a> {
    pub txn: &'a pb::Txn,
    pub is_own: bool,
}

/// A change, and its place among all that are applied together.
struct Placed<'a> {
    prefix: u64,
    place: usize,
    change: &'a pb::Change,
    /// The rules have just read this row and found none, so reading it again would tell nothing.
    is_known_new: bool,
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
        let changes =
            txns.iter().flat_map(|it| it.txn.changes.iter().map(|change| (change, it.is_own)));
        let mut sorted = Vec::with_capacity(txns.iter().map(|it| it.txn.changes.len()).sum());
        sorted.extend(changes.enumerate().map(|(place, (change, is_own))| Placed {
            prefix: run::prefix(&change.key),
            place,
            change,
            is_known_new: is_own && change.is_new,
        }));
        sorted.sort_unstable_by(|a, b| {
            a.prefix
                .cmp(&b.prefix)
                .then_with(|| (&a.change.key[..], a.place).cmp(&(&b.change.key[..], b.place)))
        });
        let rows = Vec::from_iter(
            sorted.chunk_by(|a, b| a.prefix == b.prefix && a.change.key == b.change.key),
        );

        // What each change adds to its table's count and checksum, by this node's own rows.
        let unknown = rows.iter().filter(|row| !row[0].is_known_new).map(|row| &*row[0].change.key);
        let old_values = view.get_all(&Vec::from_iter(unknown))?;
        let mut old_values = old_values.iter().map(Option::as_deref);
        let (mut differences, mut befores) = (vec![(0, 0); sorted.len()], vec![None; sorted.len()]);
        let mut bytes = 0;
        for row in &rows {
            let key = &row[0].change.key;
            let tally =
                |value: Option<&[u8]>| value.map_or((0u64, 0), |value| (1, row_hash(key, value)));
            let mut old = if row[0].is_known_new { None } else { old_values.next().flatten() };
            let mut before = tally(old);
            for Placed { place, change, .. } in *row {
                let after = tally(change.value.as_deref());
                differences[*place] =
                    (after.0.wrapping_sub(before.0), after.1.wrapping_sub(before.1));
                befores[*place] = std::mem::replace(&mut old, change.value.as_deref());
                before = after;
            }
            bytes += key.len() + old.map_or(0, <[u8]>::len);
        }

        let mut head = Head { applied: log_position, ..Head::clone(view.head()) };
        head.feature_level = head.feature_level.max(feature_level);
        let (mut history, mut first) = (Recorder::default(), 0);
        for (number, Committed { txn, .. }) in txns.iter().enumerate() {
            for (change, (rows, checksum)) in txn.changes.iter().zip(&differences[first..]) {
                head.tallies.add_to(Table::of(&change.key), *rows, *checksum);
            }
            head.sequence += 1;
            head.level += u64::from(!txn.system);
            if !head.is_outline {
                history.record(txn, &befores[first..], &head);
            }
            first += txn.changes.len();
            applied(number, &head);
        }

        let mut run = Builder::new(rows.len() + history.records(), bytes + history.bytes());
        history.write(&mut run);
        for pb::Change { key, value, .. } in rows.iter().map(|row| row[row.len() - 1].change) {
            run.push(key, value.as_deref());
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
        let txn = pb::Txn { changes, system: true, ..Default::default() };
        self.apply(
            &self.view(),
            &[Committed { txn: &txn, is_own: false }],
            log_position,
            1,
            |_, _| {},
        )
    }
}
