//! The history: what recent transactions changed, from what, and who asked. It serves followers, and
//! is the command log.
//!
//! It is written in the same run as the transactions themselves, in records keyed by the position of
//! their last. Every node writes its own from the log, and a copy of the tables includes it. No
//! checksum of the tables does, since nodes cut it into records and trim it as they please.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use memchr::memmem::Finder;
use prost::Message;
use prost::encoding::{self, WireType};

use super::run::Builder;
use super::{Head, Read, Result, Rows, Store, Table, Tallies, View};
use crate::proto::internal::{Change, Past, Txn, past};
use crate::proto::v1::Levels;

pub(super) const PREFIX: u8 = 1;
/// A record, and what one read returns, ends with the transaction that takes it past this size.
const RECORD_BYTES: usize = 256 << 10;
const TRIM_RECORDS_MAX: usize = 100_000;

/// Where a transaction stands: the level and the sequence number that it left.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct HistoryPosition {
    pub level: u64,
    pub sequence: u64,
}

impl HistoryPosition {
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

const LEVELS_FIELD: u32 = 1;
const OTHERS_FIELD: u32 = 2;
const LEVEL_FIELD: u32 = 1;
const CHANGES_FIELD: u32 = 2;
const CHECKSUM_FIELD: u32 = 3;
const SEQUENCE_FIELD: u32 = 4;
const NOTE_FIELD: u32 = 5;
const KEY_FIELD: u32 = 1;

fn start_field(tag: u32, length: usize, bytes: &mut Vec<u8>) {
    encoding::encode_key(tag, WireType::LengthDelimited, bytes);
    encoding::encode_varint(length as u64, bytes);
}

fn put_field(tag: u32, field: &[u8], bytes: &mut Vec<u8>) {
    start_field(tag, field.len(), bytes);
    bytes.extend_from_slice(field);
}

/// The transactions of one write to the tables, encoded as they come.
#[derive(Default)]
pub(super) struct Recorder {
    records: Vec<(HistoryPosition, Vec<u8>)>,
    txn: Vec<u8>,
}

impl Recorder {
    /// `befores` are what its changes replaced, and `head` is as it left it.
    pub fn record(&mut self, txn: &Txn, befores: &[Option<&[u8]>], head: &Head) {
        if txn.system && txn.note.is_empty() {
            return;
        }
        // Written from the changes as they are. Joined end to end, transactions make a `Past`.
        let (Head { level, sequence, .. }, encoded) = (head, &mut self.txn);
        encoded.clear();
        encoding::uint64::encode(LEVEL_FIELD, level, encoded);
        for (Change { key, value, .. }, before) in txn.changes.iter().zip(befores) {
            if Table::of(key).is_data() {
                let fields = [Some(&**key), value.as_deref(), *before];
                let length =
                    |field: &&[u8]| 1 + prost::length_delimiter_len(field.len()) + field.len();
                start_field(CHANGES_FIELD, fields.iter().flatten().map(length).sum(), encoded);
                for (tag, field) in (KEY_FIELD..).zip(fields) {
                    field.inspect(|field| put_field(tag, field, encoded));
                }
            }
        }
        encoding::fixed64::encode(
            CHECKSUM_FIELD,
            &head.tallies.checksum_of(Table::is_data),
            encoded,
        );
        encoding::uint64::encode(SEQUENCE_FIELD, sequence, encoded);
        put_field(NOTE_FIELD, &txn.note, encoded);

        let (_, mut record) =
            self.records.pop_if(|(_, record)| record.len() < RECORD_BYTES).unwrap_or_default();
        put_field(if txn.system { OTHERS_FIELD } else { LEVELS_FIELD }, encoded, &mut record);
        self.records.push((HistoryPosition { level: *level, sequence: *sequence }, record));
    }

    pub fn records(&self) -> usize {
        self.records.len()
    }

    pub fn bytes(&self) -> usize {
        self.records.iter().map(|(last, record)| last.key().len() + record.len()).sum()
    }

    /// Its keys come before those of all tables.
    pub fn write(&self, run: &mut Builder) {
        self.records.iter().for_each(|(last, record)| run.push(&last.key(), Some(record)));
    }
}

/// Keys of one length that start alike.
pub(crate) struct KeyPattern {
    pub start: Vec<u8>,
    /// Without one, `start` may be anywhere in a key or a value.
    pub length: Option<usize>,
}

impl KeyPattern {
    pub fn exactly(key: Vec<u8>) -> Self {
        Self { length: Some(key.len()), start: key }
    }

    pub fn anywhere(bytes: Vec<u8>) -> Self {
        Self { length: None, start: bytes }
    }

    /// Finds such a key in a record that has not been decoded.
    fn finder(&self) -> Finder<'static> {
        let mut encoded = Vec::new();
        self.length.inspect(|length| start_field(KEY_FIELD, *length, &mut encoded));
        Finder::new(&[encoded, self.start.clone()].concat()).into_owned()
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

    fn records_from(&self, position: HistoryPosition) -> Rows<'_> {
        self.scan(&position.key(), &[PREFIX + 1])
    }

    /// Visits the transactions from `from` on, in order, for as long as `visit` returns true.
    ///
    /// Given patterns, it leaves out most of those that change no such key, and is much faster.
    pub fn visit_past(
        &self,
        from: HistoryPosition,
        patterns: Option<&[KeyPattern]>,
        mut visit: impl FnMut(past::Txn, bool) -> Result<bool>,
    ) -> Result<()> {
        let finders = patterns.map(|all| Vec::from_iter(all.iter().map(KeyPattern::finder)));
        for record in self.records_from(from) {
            let (_, record) = record?;
            if finders.as_ref().is_some_and(|all| all.iter().all(|it| it.find(&record).is_none())) {
                continue;
            }
            let Past { levels, others } = Past::decode(record)?;
            let levels = levels.into_iter().map(|txn| (txn, true));
            let mut txns = Vec::from_iter(levels.chain(others.into_iter().map(|txn| (txn, false))));
            txns.sort_by_key(|(txn, _)| txn.sequence);
            for (txn, made_level) in txns {
                if HistoryPosition::of(&txn) >= from && !visit(txn, made_level)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The first of the `wanted` levels and some that follow it, or `None` if it is not kept.
    pub fn history(&self, wanted: Range<u64>) -> Result<Option<Levels>> {
        let (mut levels, mut bytes) = (Vec::new(), 0);
        for record in self.records_from(HistoryPosition::before_level(wanted.start)) {
            let (_, record) = record?;
            bytes += record.len();
            // Copies of the changes do not keep the rows that they replaced in memory.
            let is_large = record.len() > 2 * RECORD_BYTES;
            levels.extend(
                if is_large { Levels::decode(&*record) } else { Levels::decode(record) }?
                    .levels
                    .into_iter()
                    .filter(|level| level.level >= wanted.start),
            );
            if bytes >= RECORD_BYTES
                || levels.last().is_some_and(|last| last.level + 1 >= wanted.end)
            {
                break;
            }
        }
        levels.retain(|level| level.level < wanted.end);
        Ok(levels
            .first()
            .is_some_and(|first| first.level == wanted.start)
            .then_some(Levels { levels }))
    }
}

/// How the history's size is spread over its records, as far as that has been counted.
#[derive(Default)]
pub(crate) struct HistorySize {
    /// The last record of each stretch, and its bytes.
    stretches: VecDeque<(HistoryPosition, usize)>,
    trimmed_to: HistoryPosition,
    /// Of the tables that it was counted in.
    generation: u64,
}

impl Store {
    /// Forgets the oldest transactions beyond `bytes_max`.
    pub fn trim_history(&self, size: &mut HistorySize, bytes_max: usize) -> Result<()> {
        let view = self.view();
        let generation = view.layers.disk.borrow_owner().number;
        if size.generation != generation {
            *size = HistorySize { generation, ..HistorySize::default() };
        }
        let uncounted = size.stretches.back().map_or(size.trimmed_to, |(last, _)| last.next());
        for record in view.records_from(uncounted) {
            let (key, record) = record?;
            let (_, bytes) =
                size.stretches.pop_back_if(|(_, bytes)| *bytes < RECORD_BYTES).unwrap_or_default();
            size.stretches
                .push_back((HistoryPosition::of_key(&key), bytes + key.len() + record.len()));
        }
        let mut bytes: usize = size.stretches.iter().map(|(_, bytes)| bytes).sum();
        let mut keep_from = size.trimmed_to;
        while let Some((last, less)) = size.stretches.pop_front_if(|_| bytes > bytes_max) {
            (keep_from, bytes) = (last.next(), bytes - less);
        }
        while size.trimmed_to < keep_from {
            let old = view.scan(&size.trimmed_to.key(), &keep_from.key()).take(TRIM_RECORDS_MAX);
            let old = old.map(|record| Ok(record?.0)).collect::<Result<Vec<_>>>()?;
            let mut run = Builder::new(old.len(), 0);
            old.iter().for_each(|key| run.push(key, None));
            if !old.is_empty() {
                self.add(run.finish(), None)?;
            }
            size.trimmed_to =
                old.last().map_or(keep_from, |key| HistoryPosition::of_key(key).next());
        }
        Ok(())
    }
}
