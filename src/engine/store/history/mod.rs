//! The history: what recent transactions changed, from what, and who asked. It serves followers, and
//! is the command log.
//!
//! It is written in the same run as the transactions themselves, in records keyed by the position of
//! their last. Every node writes its own from the log, and a copy of the tables includes it. No
//! checksum of the tables does, since nodes cut it into records and trim it as they please.
//! Each also keeps an `index` of its own.

mod index;
mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use prost::Message;

use super::{Read, Result, Rows, Table, Tallies, View};
use crate::proto::internal::past;
use crate::proto::v1::Levels;
use crate::values::Span;
pub(crate) use index::{HistorySize, KeyPattern};
pub(super) use record::Recorder;

pub(super) const PREFIX: u8 = 1;
/// A record, and what one read returns, ends with the transaction that takes it past this size.
const RECORD_BYTES: usize = 256 << 10;
/// So much is read in less time than handing the work to another thread takes.
const BRIEF_BYTES: usize = 16 << 10;

/// Where a transaction stands: the level and the sequence number that it left.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct HistoryPosition {
    pub level: u64,
    pub sequence: u64,
}

impl HistoryPosition {
    const END: Self = Self { level: u64::MAX, sequence: u64::MAX };

    fn key(self) -> [u8; 17] {
        let mut key = [PREFIX; 17];
        key[1..].copy_from_slice([self.level, self.sequence].map(u64::to_be_bytes).as_flattened());
        key
    }

    fn of_key(key: &[u8]) -> Self {
        let both = key.last_chunk().map_or(0, |both| u128::from_be_bytes(*both));
        Self { level: (both >> 64) as u64, sequence: both as u64 }
    }

    pub fn of(txn: &past::Txn) -> Self {
        Self { level: txn.level, sequence: txn.sequence }
    }

    /// Before the transaction that made this level.
    pub fn before_level(level: u64) -> Self {
        Self { level, sequence: 0 }
    }

    pub fn next(self) -> Self {
        Self { sequence: self.sequence.saturating_add(1), ..self }
    }
}

/// What takes a view's provisioned data back to an earlier level.
pub(crate) struct Undo {
    /// As they were then.
    pub tallies: Tallies,
    /// Only those that have changed since.
    pub rows: BTreeMap<Bytes, Option<Bytes>>,
}

impl View {
    /// `None` if the levels since are not all kept, or have changed more than `bytes_max`.
    pub fn undo_to(&self, level: u64, bytes_max: usize) -> Result<Option<Undo>> {
        let mut undo = Undo { tallies: self.head().tallies.clone(), rows: BTreeMap::new() };
        let (mut reached, mut bytes) = (level, 0);
        if level < self.head().level {
            self.visit_past(HistoryPosition::before_level(level + 1), None, |txn, made_level| {
                bytes += txn.encoded_len();
                if txn.level != reached + u64::from(made_level) || bytes > bytes_max {
                    return Ok(false);
                }
                reached = txn.level;
                for past::Change { key, value, before } in txn.changes {
                    undo.tallies.change(&key, value.as_deref(), before.as_deref());
                    undo.rows.entry(key).or_insert(before);
                }
                Ok(true)
            })?;
        }
        Ok((reached == self.head().level).then_some(undo))
    }

    /// That of the provisioned data, if the level is this view's or is kept.
    pub fn checksum_at(&self, level: u64) -> Result<Option<u64>> {
        if level == self.head().level {
            return Ok(Some(self.head().tallies.checksum_of(Table::is_data)));
        }
        Ok(self.history(level..level + 1)?.map(|kept| kept.levels[0].checksum))
    }

    fn records_from(&self, position: HistoryPosition) -> Result<Rows<'_>> {
        Ok(self.scan(&self.not_forgotten(position)?.key(), &[PREFIX + 1]))
    }

    /// Visits the transactions from `from` on, in order, for as long as `visit` returns true.
    ///
    /// Given patterns, it leaves out most of those that change no such row, and is much faster.
    pub fn visit_past(
        &self,
        mut from: HistoryPosition,
        patterns: Option<&[KeyPattern]>,
        mut visit: impl FnMut(past::Txn, bool) -> Result<bool>,
    ) -> Result<()> {
        let all = || Ok(vec![Span { first: from, last: HistoryPosition::END }]);
        for Span { first, last } in patterns.map_or_else(all, |it| self.stretches_with(it, from))? {
            from = if first > from { first } else { from };
            for record in self.records_from(from)? {
                let (key, record) = record?;
                if patterns.map_or(Ok(true), |it| index::has_any(&record, it))? {
                    for (txn, made_level) in record::txns(record)? {
                        if HistoryPosition::of(&txn) >= from && !visit(txn, made_level)? {
                            return Ok(());
                        }
                    }
                }
                from = HistoryPosition::of_key(&key).next();
                if from > last {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Visits the levels that follow `after`, for as long as `visit` returns true, and gives the last.
    ///
    /// That is `after` itself if the next is not kept.
    pub fn visit_levels(
        &self,
        after: u64,
        mut visit: impl FnMut(past::Txn) -> Result<bool>,
    ) -> Result<u64> {
        let mut level = after;
        self.visit_past(HistoryPosition::before_level(after + 1), None, |txn, made_level| {
            if !made_level || txn.level != level + 1 {
                return Ok(txn.level <= level);
            }
            level = txn.level;
            visit(txn)
        })?;
        Ok(level)
    }

    /// The first of the `wanted` levels and some that follow it, or `None` if it is not kept.
    pub fn history(&self, wanted: Range<u64>) -> Result<Option<Levels>> {
        let records = self.records_from(HistoryPosition::before_level(wanted.start))?;
        levels_in(records.map(|record| Ok(record?.1)), wanted)
    }

    /// [`Self::history`] if that is brief work, which never waits for the disk.
    pub fn brief_history(&self, wanted: Range<u64>) -> Option<Levels> {
        let (from, mut bytes) = (HistoryPosition::before_level(wanted.start).key(), 0);
        let records = self.buffered(&from, &[PREFIX + 1]).map_while(|row| {
            bytes += row.value()?.len();
            (bytes <= BRIEF_BYTES).then(|| row.owned_value().map(Ok))?
        });
        let levels = levels_in(records, wanted.clone()).ok()??;
        (levels.levels.len() as u64 == wanted.end - wanted.start).then_some(levels)
    }
}

fn levels_in(
    records: impl Iterator<Item = Result<Bytes>>,
    wanted: Range<u64>,
) -> Result<Option<Levels>> {
    let (mut levels, mut bytes) = (Vec::new(), 0);
    for record in records {
        let (found, size) = record::levels(record?)?;
        bytes += size;
        levels.extend(found.into_iter().filter(|level| level.level >= wanted.start));
        if bytes >= RECORD_BYTES || levels.last().is_some_and(|last| last.level + 1 >= wanted.end) {
            break;
        }
    }
    levels.retain(|level| level.level < wanted.end);
    Ok(levels.first().is_some_and(|first| first.level == wanted.start).then_some(Levels { levels }))
}
