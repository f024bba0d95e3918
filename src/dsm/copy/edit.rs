//! Changing a copy in two steps. The first does the work, and only reads the copy. The second is brief,
//! and cannot fail.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Copy;
use crate::dsm::packed::{self, Totals, rows_of_packed, rows_of_run};
use crate::engine::store::{Error, Result, Table, row_hash};
use crate::models::{Holding, holding};
use crate::proto::internal::Piece;
use crate::proto::v1::{PackedRows, Row, Rows};

/// What the tree and the allocator add to a row that is not packed.
const ROW_OVERHEAD_BYTES: usize = 128;

type Others = BTreeMap<Bytes, Option<(Bytes, u64)>>;

struct Edit<'a> {
    copy: &'a Copy,
    packed: Vec<packed::Edit<'a>>,
    others: Others,
}

/// It fits the copy only as that was when it was made. Once it is applied, it has the memory to free.
pub(in crate::dsm) struct Patch {
    /// Those that the copy will have. It may take a little less memory.
    pub totals: Totals,
    packed: Vec<packed::Patch>,
    others: Others,
}

fn table(number: u32) -> Result<Table> {
    let byte = number.try_into().map_err(|_| Error::Damaged(format!("table {number}")))?;
    Ok(Table::of(&[byte]))
}

impl<'a> Edit<'a> {
    fn new(copy: &'a Copy) -> Self {
        let packed = copy.packed.iter().map(packed::Edit::new).collect();
        Self { copy, packed, others: Others::new() }
    }

    fn remove(&mut self, key: &[u8]) {
        match self.copy.place(key).or_else(|| self.copy.place_of_hash(key)) {
            Some((table, number)) => self.packed[table].remove(number),
            None => _ = self.others.insert(Bytes::copy_from_slice(key), None),
        }
    }

    /// Gives the table and the code, if the value was shared already.
    fn put(&mut self, key: &[u8], value: &Bytes) -> Result<Option<(usize, u16)>> {
        let hash = row_hash(key, value);
        if let Some((table, number)) = self.copy.place(key) {
            let edit = &mut self.packed[table];
            if let Some(code) = edit.code_of(value) {
                edit.put_coded(number, hash, code, Box::default());
                return Ok(Some((table, code)));
            }
            match holding(key, value)? {
                Holding::Own => edit.put_own(number, hash, value),
                Holding::Shared => edit.put_shared(number, hash, value.clone()),
                Holding::Linked(link) => edit.put_linked(number, hash, value, link),
                Holding::Trimmed(served) => edit.put_shared(number, hash, served.into()),
            }
        } else if let Some((table, number)) = self.copy.place_of_hash(key) {
            self.packed[table].put_own(number, hash, &[]);
        } else {
            holding(key, value)?;
            // Copied, or each row would keep its whole message in memory.
            let [key, value] = [key, value].map(Bytes::copy_from_slice);
            self.others.insert(key, Some((value, hash)));
        }
        Ok(None)
    }

    fn change(&mut self, rows: &[Row]) -> Result<()> {
        for Row { key, value } in rows {
            match value {
                Some(value) => _ = self.put(key, value)?,
                None => self.remove(key),
            }
        }
        Ok(())
    }

    fn put_packed(&mut self, rows: &PackedRows) -> Result<()> {
        let (of_table, mut codes) = (table(rows.table)?, vec![None; rows.values.len()]);
        for (number, place) in rows_of_packed(rows)? {
            let (key, value) = (packed::key(of_table, number), &rows.values[place]);
            match codes[place] {
                None => codes[place] = self.put(&key, value)?,
                Some((table, code)) => self.packed[table].put_coded(
                    number,
                    row_hash(&key, value),
                    code,
                    Box::default(),
                ),
            }
        }
        Ok(())
    }

    fn put_piece(&mut self, piece: &Piece) -> Result<()> {
        let of_table = table(piece.table)?;
        if let Some(held) = &piece.held {
            let place = self.copy.packed.iter().position(|it| it.table == of_table);
            let unknown = || Error::Damaged(format!("table {} is not packed", piece.table));
            self.packed[place.ok_or_else(unknown)?].put_piece(held)?;
        }
        for row in piece.runs.iter().flat_map(|run| rows_of_run(run, &piece.values)) {
            let (number, value) = row?;
            self.put(&packed::key(of_table, number), value)?;
        }
        self.change(&piece.rows)
    }

    fn finish(self) -> Patch {
        let Self { copy, packed, others } = self;
        let (mut totals, packed) =
            (copy.totals, Vec::from_iter(packed.into_iter().map(packed::Edit::finish)));
        packed.iter().for_each(|patch| totals.add(patch.difference));
        for (key, new) in &others {
            let of = |value: &Bytes, checksum| Totals {
                rows: 1,
                checksum,
                bytes: key.len() + value.len() + ROW_OVERHEAD_BYTES,
            };
            copy.others.get(key).inspect(|(old, _)| totals.subtract(of(old, row_hash(key, old))));
            new.iter().for_each(|(value, hash)| totals.add(of(value, *hash)));
        }
        Patch { totals, packed, others }
    }
}

impl Copy {
    fn patch(&self, change: impl FnOnce(&mut Edit) -> Result<()>) -> Result<Patch> {
        let mut edit = Edit::new(self);
        change(&mut edit).map(|()| edit.finish())
    }

    /// Fails if a row cannot be read.
    pub(in crate::dsm) fn prepare(&self, changes: &[Row]) -> Result<Patch> {
        self.patch(|edit| edit.change(changes))
    }

    pub(in crate::dsm) fn apply(&mut self, patch: &mut Patch) {
        self.totals = patch.totals;
        for (packed, patch) in self.packed.iter_mut().zip(&mut patch.packed) {
            self.totals.bytes -= packed.apply(patch);
        }
        for (key, new) in std::mem::take(&mut patch.others) {
            match new {
                Some(new) => self.others.insert(key, new),
                None => self.others.remove(&key),
            };
        }
    }

    /// Makes all the changes, or none if a row cannot be read.
    pub fn change(&mut self, changes: &[Row]) -> Result<()> {
        self.prepare(changes).map(|mut patch| self.apply(&mut patch))
    }

    /// The same for a part of a load.
    pub fn add(&mut self, Rows { rows, packed }: &Rows) -> Result<()> {
        let add = |edit: &mut Edit| {
            packed.iter().try_for_each(|rows| edit.put_packed(rows))?;
            edit.change(rows)
        };
        self.patch(add).map(|mut patch| self.apply(&mut patch))
    }

    pub(in crate::dsm) fn from_pieces(
        level: u64,
        pieces: impl Iterator<Item = Result<Piece>>,
    ) -> Result<Self> {
        let mut copy = Self::new(level);
        for piece in pieces {
            let piece = piece?;
            copy.seed = piece.seed.unwrap_or(copy.seed);
            let mut patch = copy.patch(|edit| edit.put_piece(&piece))?;
            copy.apply(&mut patch);
        }
        Ok(copy)
    }
}
