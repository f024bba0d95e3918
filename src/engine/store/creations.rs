//! Consecutive levels that only add rows, as one sorted run. It is how a large import travels, and
//! how the history keeps it.

use bytes::Bytes;
use prost::Message;

use super::{Error, Result, Table, Tallies, row_hash};
use crate::proto::internal::{self as pb, past};

const KEY_BYTES: usize = 9;
const ROW_BYTES: usize = KEY_BYTES + 3;

/// A table's byte and a number.
pub(crate) type NumberKey = [u8; KEY_BYTES];

/// A key, and the places of its level and of its value. They sort by key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NewRow(u128);

impl NewRow {
    pub fn new(key: NumberKey, level: u8, value: u16) -> Self {
        let mut bytes = [0; ROW_BYTES];
        bytes[..KEY_BYTES].copy_from_slice(&key);
        bytes[KEY_BYTES] = level;
        bytes[KEY_BYTES + 1..].copy_from_slice(&value.to_be_bytes());
        Self::read(&bytes)
    }

    fn read(stored: &[u8; ROW_BYTES]) -> Self {
        let mut bytes = [0; 16];
        bytes[16 - ROW_BYTES..].copy_from_slice(stored);
        Self(u128::from_be_bytes(bytes))
    }

    fn stored(self) -> [u8; ROW_BYTES] {
        *self.0.to_be_bytes().last_chunk().expect("a row is shorter")
    }

    fn key(self) -> u128 {
        self.0 >> 24
    }

    fn level(self) -> usize {
        (self.0 >> 16) as u8 as usize
    }

    fn value(self) -> usize {
        self.0 as u16 as usize
    }
}

/// Its keys ascend and are of provisioned data, and each row has a level and a value.
#[derive(Clone)]
pub(crate) struct Creations {
    decoded: pb::Creations,
    encoded: Bytes,
}

impl Creations {
    /// What members must be able to read.
    pub const FEATURE_LEVEL: u32 = 2;
    pub const LEVELS_MAX: usize = 1 << u8::BITS;

    /// `notes` has one for each level. `None` if two rows have the same key.
    pub fn new(mut rows: Vec<NewRow>, values: Vec<Bytes>, notes: Vec<Bytes>) -> Option<Self> {
        rows.sort_unstable();
        let rows = Vec::from_iter(rows.into_iter().map(NewRow::stored)).into_flattened().into();
        Self::read(pb::Creations { rows, values, notes }.encode_to_vec().into()).ok()
    }

    pub(super) fn read(encoded: Bytes) -> Result<Self> {
        let it = Self { decoded: pb::Creations::decode(encoded.clone())?, encoded };
        let pb::Creations { rows, values, notes } = &it.decoded;
        let is_sound = |stored: &[u8; ROW_BYTES]| {
            let row = NewRow::read(stored);
            row.level() < notes.len() && row.value() < values.len() && Table::of(stored).is_data()
        };
        let is_sound = rows.len() % ROW_BYTES == 0
            && !notes.is_empty()
            && it.stored().iter().all(is_sound)
            && it.keys_as_numbers().is_sorted_by(|a, b| a < b);
        is_sound
            .then_some(it)
            .ok_or_else(|| Error::Damaged("a run of new rows is malformed".into()))
    }

    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    pub fn levels(&self) -> u64 {
        self.decoded.notes.len() as u64
    }

    pub fn row_count(&self) -> usize {
        self.stored().len()
    }

    fn stored(&self) -> &[[u8; ROW_BYTES]] {
        self.decoded.rows.as_chunks().0
    }

    fn keys_as_numbers(&self) -> impl Iterator<Item = u128> {
        self.stored().iter().map(|stored| NewRow::read(stored).key())
    }

    fn row<'a>(&'a self, stored: &'a [u8; ROW_BYTES]) -> (&'a [u8], &'a Bytes) {
        (&stored[..KEY_BYTES], &self.decoded.values[NewRow::read(stored).value()])
    }

    /// In ascending order of key.
    pub fn rows(&self) -> impl Iterator<Item = (&[u8], &Bytes)> {
        self.stored().iter().map(|stored| self.row(stored))
    }

    pub fn rows_from(&self, from: &[u8]) -> impl Iterator<Item = (&[u8], &Bytes)> + use<'_> {
        let before = self.stored().partition_point(|stored| stored[..KEY_BYTES] < *from);
        self.stored()[before..].iter().map(|stored| self.row(stored))
    }

    pub fn get(&self, key: &[u8]) -> Option<&Bytes> {
        let (found, value) = self.rows_from(NumberKey::try_from(key).ok().map(|_| key)?).next()?;
        (found == key).then_some(value)
    }

    pub fn shares_a_key_with(&self, other: &Self) -> bool {
        let (own, others) = (self.stored(), other.stored());
        let (mut here, mut there) = (0, 0);
        while let (Some(a), Some(b)) = (own.get(here), others.get(there)) {
            let (a, b) = (NewRow::read(a).key(), NewRow::read(b).key());
            if a == b {
                return true;
            }
            (here, there) = (here + usize::from(a < b), there + usize::from(b < a));
        }
        false
    }

    pub fn add_to(&self, tallies: &mut Tallies) {
        for table in self.stored().chunk_by(|a, b| a[0] == b[0]) {
            let hashes = table.iter().map(|it| self.row(it)).map(|(key, it)| row_hash(key, it));
            let sum = hashes.fold(0, u64::wrapping_add);
            tallies.add_to(Table::of(&table[0]), table.len() as u64, sum);
        }
    }

    /// Its levels one by one, given what the last of them left.
    pub(super) fn unfold(&self, level: u64, sequence: u64, mut checksum: u64) -> Vec<past::Txn> {
        let room = self.row_count() / self.decoded.notes.len() + 1;
        let txn = |(later, note): (u64, &Bytes)| past::Txn {
            level: level.wrapping_sub(later),
            sequence: sequence.wrapping_sub(later),
            note: note.clone(),
            changes: Vec::with_capacity(room),
            checksum: 0,
        };
        let mut txns = Vec::from_iter((0..self.levels()).rev().zip(&self.decoded.notes).map(txn));
        for stored in self.stored() {
            let ((key, value), txn) = (self.row(stored), &mut txns[NewRow::read(stored).level()]);
            txn.checksum = txn.checksum.wrapping_add(row_hash(key, value));
            let (key, value) = (self.decoded.rows.slice_ref(key), Some(value.clone()));
            txn.changes.push(past::Change { key, value, before: None });
        }
        for txn in txns.iter_mut().rev() {
            checksum = checksum.wrapping_sub(std::mem::replace(&mut txn.checksum, checksum));
        }
        txns
    }
}
