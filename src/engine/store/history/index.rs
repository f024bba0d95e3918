//! The history in stretches: what each may have changed, so that a search reads few, and how large it
//! is, so that the oldest can be forgotten.
//!
//! A stretch has a summary, and a filter of its keys in shards, each under the position of its last
//! record. All of one shard lie together, so a search reads a small part of the filters. Stretches
//! cover the history from its start, without a gap. An image of the tables does not have them.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use prost::Message;

use super::{HistoryPosition, RECORD_BYTES, record};
use crate::engine::store::filter::{self, Filter, Sought};
use crate::engine::store::run::Builder;
use crate::engine::store::{Head, Read, Result, Store, Table, View};
use crate::proto::internal::StretchSummary;
use crate::values::Span;

const SHARDS: usize = 16;
/// The part that comes after the shards.
const SUMMARY: usize = SHARDS;
/// The last part has a single row, which says where the history starts.
const START: usize = SUMMARY + 1;
/// So many rows are written or deleted at a time.
const RUN_ROWS_MAX: usize = 1000;
const TRIM_RECORDS_MAX: usize = 100_000;

/// What a search of the history looks for.
pub(crate) enum KeyPattern {
    Exactly(Vec<u8>),
    /// Any row of the table that has these bytes in its key or its value.
    InTable(Table, Vec<u8>),
}

impl KeyPattern {
    fn table(&self) -> Table {
        match self {
            Self::Exactly(key) => Table::of(key),
            Self::InTable(table, _) => *table,
        }
    }
}

/// False only if the record changes no such row.
pub(super) fn has_any(record: &Bytes, patterns: &[KeyPattern]) -> Result<bool> {
    let (mut has_key, mut tables) = (false, [false; 256]);
    record::each_key(record, |key| {
        tables[usize::from(Table::of(key).start()[0])] = true;
        has_key |= patterns.iter().any(|it| matches!(it, KeyPattern::Exactly(own) if own == key));
    })?;
    let has_row = |pattern: &KeyPattern| {
        matches!(pattern, KeyPattern::InTable(table, bytes)
            if tables[usize::from(table.start()[0])] && memchr::memmem::find(record, bytes).is_some())
    };
    Ok(has_key || patterns.iter().any(has_row))
}

/// They lie between the head and the history.
fn key(part: usize, last: HistoryPosition) -> Vec<u8> {
    [&Head::KEY[..], &[part as u8], &last.key()[1..]].concat()
}

/// The records after the last stretch, until they make one.
#[derive(Default)]
struct Open {
    bytes: usize,
    records: Vec<Bytes>,
}

impl Open {
    fn index(self, last: HistoryPosition, rows: &mut BTreeMap<Vec<u8>, Vec<u8>>) -> Result<()> {
        let (mut count, mut tables) = (0, [false; 256]);
        for record in &self.records {
            record::each_key(record, |key| {
                (count, tables[usize::from(Table::of(key).start()[0])]) = (count + 1, true)
            })?;
        }
        let filters = [(); SHARDS].map(|()| Filter::new(count / SHARDS));
        for record in &self.records {
            record::each_key(record, |key| {
                let key = Sought::new(key);
                filters[key.shard(SHARDS)].add(key);
            })?;
        }
        rows.extend(filters.iter().enumerate().map(|(shard, it)| (key(shard, last), it.encode())));
        let tables = (0..=u8::MAX).filter(|table| tables[usize::from(*table)]).collect();
        let summary = StretchSummary { bytes: self.bytes as u64, tables };
        rows.insert(key(SUMMARY, last), summary.encode_to_vec());
        Ok(())
    }
}

impl View {
    /// `position`, or the start of the history if that is later.
    ///
    /// Until a compaction drops them, a scan reads through all the records that have been forgotten.
    pub(super) fn not_forgotten(&self, position: HistoryPosition) -> Result<HistoryPosition> {
        let start = self.get(&key(START, HistoryPosition::default()))?;
        let start = start.map(|start| HistoryPosition::of_key(&start));
        Ok(start.filter(|start| *start > position).unwrap_or(position))
    }

    fn visit_part(
        &self,
        part: usize,
        from: HistoryPosition,
        mut visit: impl FnMut(HistoryPosition, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.visit(&key(part, from), &key(part, HistoryPosition::END), |key, value| {
            visit(HistoryPosition::of_key(key), value).map(|()| true)
        })
    }

    fn summaries(&self, from: HistoryPosition) -> Result<Vec<(HistoryPosition, StretchSummary)>> {
        let mut all = Vec::new();
        self.visit_part(SUMMARY, from, |last, summary| {
            all.push((last, StretchSummary::decode(summary)?));
            Ok(())
        })?;
        Ok(all)
    }

    /// Where such rows may have changed, from `from` on and in order.
    pub(super) fn stretches_with(
        &self,
        patterns: &[KeyPattern],
        from: HistoryPosition,
    ) -> Result<Vec<Span<HistoryPosition>>> {
        let from = self.not_forgotten(from)?;
        let summaries = self.summaries(from)?;
        let mut is_wanted = vec![false; summaries.len()];
        for pattern in patterns {
            let has_table =
                |(_, it): &(_, StretchSummary)| it.tables.contains(&pattern.table().start()[0]);
            let mut may_have = Vec::from_iter(summaries.iter().map(has_table));
            if let (KeyPattern::Exactly(key), true) = (pattern, may_have.contains(&true)) {
                let key = Sought::new(key);
                self.visit_part(key.shard(SHARDS), from, |last, filter| {
                    let place = summaries.partition_point(|(own, _)| *own < last);
                    if summaries.get(place).is_some_and(|(own, _)| *own == last) {
                        may_have[place] &= filter::encoded_may_have(filter, key);
                    }
                    Ok(())
                })?;
            }
            is_wanted.iter_mut().zip(may_have).for_each(|(is_wanted, may)| *is_wanted |= may);
        }
        let lasts = summaries.iter().map(|(last, _)| *last).zip(is_wanted);
        let (mut spans, mut first) = (Vec::<Span<HistoryPosition>>::new(), from);
        for (last, is_wanted) in lasts.chain([(HistoryPosition::END, true)]) {
            if is_wanted {
                let before = spans.pop_if(|span| span.last.next() == first);
                spans.push(Span { first: before.map_or(first, |span| span.first), last });
            }
            first = last.next();
        }
        Ok(spans)
    }
}

/// What is known of the stretches, so that they are read only once.
#[derive(Default)]
pub(crate) struct HistorySize {
    /// The last record of each, and its bytes.
    stretches: VecDeque<(HistoryPosition, usize)>,
    trimmed_to: HistoryPosition,
    /// Of the tables that it was counted in.
    generation: u64,
}

impl Store {
    /// Indexes the latest transactions, and forgets the oldest beyond `bytes_max`.
    pub fn tend_history(&self, size: &mut HistorySize, bytes_max: usize) -> Result<()> {
        // After a failure it starts again from what is stored.
        let (mut known, view) = (std::mem::take(size), self.view());
        if known.generation != view.generation() {
            let trimmed_to = view.not_forgotten(HistoryPosition::default())?;
            let stored = view.summaries(trimmed_to)?.into_iter();
            let stretches = stored.map(|(last, it)| (last, it.bytes as usize)).collect();
            known = HistorySize { stretches, trimmed_to, generation: view.generation() };
        }
        let mut bytes = self.index_latest(&view, &mut known)?;
        bytes += known.stretches.iter().map(|(_, bytes)| bytes).sum::<usize>();
        let mut forgotten = Vec::new();
        while let Some((last, less)) = known.stretches.pop_front_if(|_| bytes > bytes_max) {
            forgotten.push(last);
            bytes -= less;
        }
        for some in forgotten.chunks(RUN_ROWS_MAX / SHARDS) {
            self.forget(&view, &mut known.trimmed_to, some)?;
        }
        *size = known;
        Ok(())
    }

    /// Gives the size of what is left, which is too little for a stretch.
    fn index_latest(&self, view: &View, size: &mut HistorySize) -> Result<usize> {
        let from = size.stretches.back().map_or(size.trimmed_to, |(last, _)| last.next());
        let (mut open, mut rows) = (Open::default(), BTreeMap::new());
        let write = |rows: BTreeMap<Vec<u8>, Vec<u8>>| {
            let mut run = Builder::new(rows.len(), 0);
            rows.iter().for_each(|(key, value)| run.push(key, Some(value)));
            if rows.is_empty() { Ok(()) } else { self.add_beside(view, run.finish()) }
        };
        for record in view.records_from(from)? {
            let (key, record) = record?;
            open.bytes += key.len() + record.len();
            open.records.push(record);
            if open.bytes >= RECORD_BYTES {
                let last = HistoryPosition::of_key(&key);
                size.stretches.push_back((last, open.bytes));
                std::mem::take(&mut open).index(last, &mut rows)?;
            }
            if rows.len() >= RUN_ROWS_MAX {
                write(std::mem::take(&mut rows))?;
            }
        }
        write(rows).map(|()| open.bytes)
    }

    /// The records go first, so that none is ever left before the first stretch.
    fn forget(
        &self,
        view: &View,
        trimmed_to: &mut HistoryPosition,
        stretches: &[HistoryPosition],
    ) -> Result<()> {
        let delete = |keys: &[Vec<u8>]| {
            let mut run = Builder::new(keys.len(), 0);
            keys.iter().for_each(|key| run.push(key, None));
            self.add_beside(view, run.finish())
        };
        let keep_from = stretches[stretches.len() - 1].next();
        while *trimmed_to < keep_from {
            let old = view.scan(&trimmed_to.key(), &keep_from.key()).take(TRIM_RECORDS_MAX);
            let old = old.map(|record| Ok(record?.0.into())).collect::<Result<Vec<_>>>()?;
            delete(&old)?;
            *trimmed_to = match old.get(TRIM_RECORDS_MAX - 1) {
                Some(last) => HistoryPosition::of_key(last).next(),
                None => keep_from,
            };
        }
        let parts = (0..=SUMMARY).flat_map(|part| stretches.iter().map(move |it| key(part, *it)));
        delete(&Vec::from_iter(parts))?;
        let mut start = Builder::new(1, 0);
        start.push(&key(START, HistoryPosition::default()), Some(&keep_from.key()));
        self.add_beside(view, start.finish())
    }
}
