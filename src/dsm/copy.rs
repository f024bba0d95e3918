//! A card's copy of the data tables.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::packed::Packed;
use crate::engine::store::{self, Error, Read, Result, Rows, Table};
use crate::models::{is_common, single_number_tables};
use crate::proto::internal::Piece;
use crate::proto::v1::Row;

/// What the tree and the allocator add to a row that is not packed.
const ROW_OVERHEAD_BYTES: usize = 128;
const STEP_ROWS: usize = 1024;

pub(crate) struct Copy {
    pub level: u64,
    /// Kept up as rows change, for comparing with the stream's.
    pub checksum: u64,
    pub rows: u64,
    packed: Vec<Packed>,
    /// Blocks, entities, and tables that only a later version knows. Each value has its row's hash.
    others: BTreeMap<Bytes, (Bytes, u64)>,
    others_bytes: usize,
}

/// How far a walk through the rows has come. It goes in steps, so that no update waits long, and
/// rows may change between them.
pub(super) enum Place {
    Packed { table: usize, from: u64 },
    Others { from: Vec<u8> },
}

impl Place {
    pub const START: Self = Self::Packed { table: 0, from: 0 };
}

impl Copy {
    pub fn new(level: u64) -> Self {
        let packed = single_number_tables().map(Packed::new).collect();
        Self { level, checksum: 0, rows: 0, packed, others: BTreeMap::new(), others_bytes: 0 }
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

    /// Where a walk goes on in a packed table, or else after it.
    fn next_in(&self, table: usize, from: Option<u64>) -> Place {
        match from {
            Some(from) => Place::Packed { table, from },
            None if table + 1 < self.packed.len() => Place::Packed { table: table + 1, from: 0 },
            None => Place::Others { from: Vec::new() },
        }
    }

    /// Visits a step's worth of the rows that are not packed, and says where the next begins.
    fn visit_others(
        &self,
        from: &[u8],
        mut visit: impl FnMut(&Bytes, &Bytes, u64),
    ) -> Option<Place> {
        let mut rows = self.others.range::<[u8], _>(store::bounds(from, &[u8::MAX]));
        rows.by_ref().take(STEP_ROWS).for_each(|(key, (value, hash))| visit(key, value, *hash));
        rows.next().map(|(key, _)| Place::Others { from: key.to_vec() })
    }

    /// Checks a little more. Says whether that was sound, and where to go on.
    pub(super) fn audit(&self, place: &Place) -> (bool, Option<Place>) {
        match *place {
            Place::Packed { table, from } => {
                let (start, is_sound) = self.packed[table].audit(from).unzip();
                (is_sound != Some(false), Some(self.next_in(table, start.map(|start| start + 1))))
            }
            Place::Others { ref from } => {
                let mut is_sound = true;
                let check = |key: &Bytes, value: &Bytes, hash| {
                    is_sound &= store::row_hash(key, value) == hash
                };
                let next = self.visit_others(from, check);
                (is_sound, next)
            }
        }
    }

    /// Some rows from `place` on, which it moves past them. `None` after the last.
    pub(super) fn next_piece(&self, place: &mut Option<Place>) -> Option<Piece> {
        loop {
            let mut piece = Piece::default();
            *place = match place.take()? {
                Place::Packed { table, from } => {
                    let next;
                    (piece, next) = self.packed[table].piece(from).unwrap_or_default();
                    Some(self.next_in(table, next))
                }
                Place::Others { from } => self.visit_others(&from, |key, value, _| {
                    piece.rows.push(Row { key: key.clone(), value: Some(value.clone()) })
                }),
            };
            if piece != Piece::default() {
                return Some(piece);
            }
        }
    }

    pub(super) fn from_pieces(
        level: u64,
        pieces: impl Iterator<Item = Result<Piece>>,
    ) -> Result<Self> {
        let (mut copy, mut others) = (Self::new(level), Vec::new());
        for piece in pieces {
            let piece = piece?;
            let (mut rows, mut checksum) = (piece.rows.len() as u64, 0);
            if !piece.runs.is_empty() {
                let is_its = |it: &&mut Packed| u32::from(it.table.start()[0]) == piece.table;
                let unknown = || Error::Damaged(format!("table {} is not packed", piece.table));
                let packed = copy.packed.iter_mut().find(is_its).ok_or_else(unknown)?;
                (rows, checksum) = packed.append(&piece)?;
            }
            for row in &piece.rows {
                let (key, value) =
                    (Bytes::copy_from_slice(&row.key), Bytes::copy_from_slice(row.value()));
                let hash = store::row_hash(&key, &value);
                checksum = checksum.wrapping_add(hash);
                copy.others_bytes += key.len() + value.len() + ROW_OVERHEAD_BYTES;
                others.push((key, (value, hash)));
            }
            (copy.rows, copy.checksum) = (copy.rows + rows, copy.checksum.wrapping_add(checksum));
        }
        Ok(Self { others: others.into_iter().collect(), ..copy })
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
