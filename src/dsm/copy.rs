//! A card's copy of the data tables.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::packed::Packed;
use crate::models::{is_common, single_number_tables};
use crate::proto::v1::Row;
use crate::store::{self, Read, Result, Rows, Table};

/// What the tree and the allocator add to a row that is not packed.
const ROW_OVERHEAD_BYTES: usize = 128;
const AUDIT_STEP_ROWS: usize = 1024;

pub(crate) struct Copy {
    pub database_id: u64,
    pub level: u64,
    /// Kept up as rows change, for comparing with the stream's.
    pub checksum: u64,
    pub rows: u64,
    packed: Vec<Packed>,
    /// Blocks, entities, and tables that only a later version knows. Each value has its row's hash.
    others: BTreeMap<Bytes, (Bytes, u64)>,
    others_bytes: usize,
}

/// How far an audit has come.
pub(super) enum Audit {
    Packed { table: usize, from: u64 },
    Others { from: Vec<u8> },
    Passed,
    Failed,
}

impl Audit {
    pub const START: Self = Self::Packed { table: 0, from: 0 };
}

impl Copy {
    pub fn new(database_id: u64, level: u64) -> Self {
        let packed = single_number_tables().map(Packed::new).collect();
        Self {
            database_id,
            level,
            checksum: 0,
            rows: 0,
            packed,
            others: BTreeMap::new(),
            others_bytes: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.others_bytes + self.packed.iter().map(Packed::bytes).sum::<usize>()
    }

    /// Which packed table a key is in, and its number there.
    fn place(&self, key: &[u8]) -> Option<(usize, u64)> {
        let table = self.packed.iter().position(|packed| packed.table == Table::of(key))?;
        Some((table, u64::from_be_bytes(key[1..].try_into().ok()?)))
    }

    /// DNs that get the same code have the same record.
    pub fn shared_codes_of_dns(&self, dns: &[u64]) -> Vec<Option<u16>> {
        self.packed[0].shared_codes(dns)
    }

    /// Makes a change and gives the one that undoes it. A row that cannot be read changes nothing.
    pub fn change(&mut self, Row { key, value }: &Row) -> Result<Row> {
        let place = self.place(key);
        let common = match (value, place) {
            (None, _) => false,
            (Some(value), Some((table, _))) if self.packed[table].shares(value) => true,
            (Some(value), _) => is_common(key, value)?,
        };
        let new_hash = value.as_ref().map_or(0, |value| store::row_hash(key, value));
        let old = if let Some((table, number)) = place {
            let old = self.packed[table].remove(number);
            value.iter().for_each(|value| self.packed[table].insert(number, value, common));
            old
        } else {
            let size = |value: &Bytes| key.len() + value.len() + ROW_OVERHEAD_BYTES;
            let old = self.others.remove(key).map(|(old, _)| old);
            self.others_bytes =
                self.others_bytes + value.as_ref().map_or(0, size) - old.as_ref().map_or(0, size);
            // Copied, or each row would keep its whole message in memory.
            self.others.extend(value.iter().map(|value| {
                (Bytes::copy_from_slice(key), (Bytes::copy_from_slice(value), new_hash))
            }));
            old
        };
        self.checksum = self
            .checksum
            .wrapping_add(new_hash)
            .wrapping_sub(old.as_ref().map_or(0, |old| store::row_hash(key, old)));
        self.rows = self.rows + u64::from(value.is_some()) - u64::from(old.is_some());
        Ok(Row { key: key.clone(), value: old })
    }

    /// Checks a little more, so that no update waits long. Rows may change between steps.
    pub(super) fn audit(&self, audit: Audit) -> Audit {
        match audit {
            Audit::Packed { table, from } => {
                match self.packed.get(table).map(|packed| packed.audit(from)) {
                    Some(Some((start, true))) => Audit::Packed { table, from: start + 1 },
                    Some(Some((_, false))) => Audit::Failed,
                    Some(None) => Audit::Packed { table: table + 1, from: 0 },
                    None => Audit::Others { from: Vec::new() },
                }
            }
            Audit::Others { from } => {
                let mut rows = self.others.range::<[u8], _>(store::bounds(&from, &[u8::MAX]));
                if !rows
                    .by_ref()
                    .take(AUDIT_STEP_ROWS)
                    .all(|(key, (value, hash))| store::row_hash(key, value) == *hash)
                {
                    return Audit::Failed;
                }
                rows.next().map_or(Audit::Passed, |(key, _)| Audit::Others { from: key.to_vec() })
            }
            ended => ended,
        }
    }

    pub fn flip_a_bit(&mut self) {
        if !self.packed.iter_mut().any(Packed::flip_a_bit) {
            self.others.values_mut().take(1).for_each(|(_, hash)| *hash ^= 1);
        }
    }
}

impl Read for Copy {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(match self.place(key) {
            Some((table, number)) => self.packed[table].get(number),
            None => self.others.get(key).map(|(value, _)| value.clone()),
        })
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        assert!(
            single_number_tables().all(|table| table != Table::of(from)),
            "a card does not list single numbers"
        );
        Box::new(
            self.others
                .range::<[u8], _>(store::bounds(from, until))
                .map(|(key, (value, _))| Ok((key.clone(), value.clone()))),
        )
    }
}
