//! Going through all of a copy, to audit it or to write it down.

use bytes::Bytes;

use super::Copy;
use crate::engine::store;
use crate::proto::internal::Piece;
use crate::proto::v1::Row;

const STEP_ROWS: usize = 1024;

/// How far a walk through the rows has come. It goes in steps, so that no update waits long, and
/// rows may change between them.
pub(in crate::dsm) enum Place {
    Packed { table: usize, from: u64 },
    Others { from: Vec<u8> },
}

impl Place {
    pub const START: Self = Self::Packed { table: 0, from: 0 };
}

impl Copy {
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
    pub(in crate::dsm) fn audit(&self, place: &Place) -> (bool, Option<Place>) {
        match *place {
            Place::Packed { table, from } => {
                let (is_sound, next) = self.packed[table].audit(from);
                (is_sound, Some(self.next_in(table, next)))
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
    pub(in crate::dsm) fn next_piece(&self, place: &mut Option<Place>) -> Option<Piece> {
        loop {
            let mut piece = Piece { seed: Some(self.seed), ..Piece::default() };
            *place = match place.take()? {
                Place::Packed { table, from } => {
                    let (held, next) = self.packed[table].piece(from);
                    piece.table = self.packed[table].table.start()[0].into();
                    piece.held = Some(held).filter(|held| !held.steps.is_empty());
                    Some(self.next_in(table, next))
                }
                Place::Others { from } => self.visit_others(&from, |key, value, _| {
                    piece.rows.push(Row { key: key.clone(), value: Some(value.clone()) })
                }),
            };
            if piece.held.is_some() || !piece.rows.is_empty() {
                return Some(piece);
            }
        }
    }
}
