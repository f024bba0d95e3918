//! One record of the history, which is an encoded `Past`: some transactions, or one run of creations.

use bytes::Bytes;
use prost::{Message, encoding};

use super::{HistoryPosition, RECORD_BYTES};
use crate::engine::store::fields::{Field, each_field, put_field, start_field};
use crate::engine::store::run::Builder;
use crate::engine::store::{Change, Committed, Creations, Head, Result, Table};
use crate::proto::internal::{Past, past};
use crate::proto::v1::{Level, Levels, Row};

const LEVELS_FIELD: u32 = 1;
const OTHERS_FIELD: u32 = 2;
const CREATED_FIELD: u32 = 3;
const LEVEL_FIELD: u32 = 1;
const CHANGES_FIELD: u32 = 2;
const CHECKSUM_FIELD: u32 = 3;
const SEQUENCE_FIELD: u32 = 4;
const NOTE_FIELD: u32 = 5;
const KEY_FIELD: u32 = 1;

/// The transactions of one write to the tables, encoded as they come.
#[derive(Default)]
pub(in crate::engine::store) struct Recorder {
    records: Vec<(HistoryPosition, Vec<u8>)>,
    txn: Vec<u8>,
}

impl Recorder {
    /// `befores` are what its changes replaced, and `head` is as it left it.
    pub fn record(&mut self, committed: &Committed, befores: &[Option<&[u8]>], head: &Head) {
        let (Committed { txn, changes, .. }, &Head { level, sequence, .. }) = (committed, head);
        if txn.system && txn.note.is_empty() {
            return;
        }
        let checksum = head.tallies.checksum_of(Table::is_data);
        let position = HistoryPosition { level, sequence };
        if let Some(creations) = &txn.creations {
            let creations = creations.encoded().clone();
            let created = Some(past::Created { level, sequence, checksum, creations });
            let record = Past { created, ..Past::default() }.encode_to_vec();
            return self.records.push((position, record));
        }
        // Written from the changes as they are. Joined end to end, transactions make a `Past`.
        let encoded = &mut self.txn;
        encoded.clear();
        encoded.reserve(txn.note.len() + 128);
        encoding::uint64::encode(LEVEL_FIELD, &level, encoded);
        for (Change { key, value, .. }, before) in changes.iter().zip(befores) {
            if Table::of(key).is_data() {
                let fields = [Some(*key), *value, *before];
                let length =
                    |field: &&[u8]| 1 + prost::length_delimiter_len(field.len()) + field.len();
                start_field(CHANGES_FIELD, fields.iter().flatten().map(length).sum(), encoded);
                for (tag, field) in (KEY_FIELD..).zip(fields) {
                    field.inspect(|field| put_field(tag, field, encoded));
                }
            }
        }
        encoding::fixed64::encode(CHECKSUM_FIELD, &checksum, encoded);
        encoding::uint64::encode(SEQUENCE_FIELD, &sequence, encoded);
        put_field(NOTE_FIELD, txn.note, encoded);

        let has_room = |record: &[u8]| record.len() < RECORD_BYTES && !is_of_creations(record);
        let (_, mut record) = self.records.pop_if(|(_, it)| has_room(it)).unwrap_or_default();
        record.reserve(encoded.len() + 8);
        put_field(if txn.system { OTHERS_FIELD } else { LEVELS_FIELD }, encoded, &mut record);
        self.records.push((position, record));
    }

    pub fn records(&self) -> usize {
        self.records.len()
    }

    pub fn room(&self) -> usize {
        self.records.iter().map(|(last, record)| Builder::room_for(&last.key(), Some(record))).sum()
    }

    /// Its keys come before those of all tables.
    pub fn write(&self, run: &mut Builder) {
        self.records.iter().for_each(|(last, record)| run.push(&last.key(), Some(record)));
    }
}

fn is_of_creations(record: &[u8]) -> bool {
    encoding::decode_key(&mut &*record).is_ok_and(|(tag, _)| tag == CREATED_FIELD)
}

/// In order, each with whether it made a level.
pub(super) fn txns(record: Bytes) -> Result<Vec<(past::Txn, bool)>> {
    let Past { mut levels, others, created } = Past::decode(record)?;
    if let Some(past::Created { level, sequence, checksum, creations }) = created {
        levels = Creations::read(creations)?.unfold(level, sequence, checksum);
    }
    let levels = levels.into_iter().map(|txn| (txn, true));
    let mut txns = Vec::from_iter(levels.chain(others.into_iter().map(|txn| (txn, false))));
    txns.sort_by_key(|(txn, _)| txn.sequence);
    Ok(txns)
}

/// As followers get them, and about how large they are.
pub(super) fn levels(record: Bytes) -> Result<(Vec<Level>, usize)> {
    let bytes = record.len();
    if !is_of_creations(&record) {
        // Copies of the changes do not keep the rows that they replaced in memory.
        let is_large = bytes > 2 * RECORD_BYTES;
        let found = if is_large { Levels::decode(&*record) } else { Levels::decode(record) }?;
        return Ok((found.levels, bytes));
    }
    let level = |(past::Txn { level, checksum, changes, .. }, _)| {
        let rows = changes.into_iter().map(|past::Change { key, value, .. }| Row { key, value });
        Level { level, checksum, changes: rows.collect() }
    };
    let levels = Vec::from_iter(txns(record)?.into_iter().map(level));
    let bytes = levels.iter().map(Level::encoded_len).sum();
    Ok((levels, bytes))
}

/// Visits the key of every change.
pub(super) fn each_key(record: &Bytes, mut visit: impl FnMut(&[u8])) -> Result<()> {
    each_field(record, |tag, field| match (tag, field) {
        (CREATED_FIELD, Field::Bytes(created)) => {
            let created = past::Created::decode(record.slice_ref(created))?;
            Creations::read(created.creations)?.rows().for_each(|(key, _)| visit(key));
            Ok(())
        }
        (_, Field::Bytes(txn)) => each_field(txn, |tag, field| {
            if let (CHANGES_FIELD, Field::Bytes(change)) = (tag, field) {
                visit(Change::read(change)?.key);
            }
            Ok(())
        }),
        _ => Ok(()),
    })
}
