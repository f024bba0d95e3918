//! A packed map in pieces, which are made and read with no search for each row.

use std::collections::HashMap;

use bytes::Bytes;

use super::{CHUNK_ROWS_MAX, Chunk, OWN, Packed, UPPER_HALF, VALUE_OVERHEAD_BYTES};
use crate::engine::store::{Error, Result};
use crate::proto::internal::{Piece, Run};

/// Few enough that making a piece holds up no update, and that its values have codes.
const CHUNKS_IN_A_PIECE: usize = 32;

impl Packed {
    /// The chunks that start at `from` or later, or some of them, and where the next piece starts.
    ///
    /// Rows may change between pieces. One that does not is in exactly one of them.
    pub fn piece(&self, from: u64) -> Option<(Piece, Option<u64>)> {
        let mut piece = Piece { table: self.table.start()[0].into(), ..Piece::default() };
        let (mut places, mut last) = (HashMap::from([(OWN, OWN)]), None);
        for (&start, chunk) in self.chunks.range(from..).take(CHUNKS_IN_A_PIECE) {
            let mut place_of = |code: &u16| {
                *places.entry(*code).or_insert_with(|| {
                    let value = self.values.by_code.get(usize::from(*code));
                    piece.values.push(value.map(|(value, _)| value.clone()).unwrap_or_default());
                    piece.values.len() as u16 - 1
                })
            };
            let codes = chunk.codes.iter().flat_map(|code| place_of(code).to_le_bytes()).collect();
            piece.runs.push(Run {
                start,
                lows: chunk.lows.iter().flat_map(|low| low.to_le_bytes()).collect(),
                codes,
                own: chunk.own.iter().map(|(_, value)| Bytes::copy_from_slice(value)).collect(),
            });
            let highest = chunk.lows.last().map_or(0, |low| start & UPPER_HALF | u64::from(*low));
            last = Some(highest.max(start));
        }
        Some((piece, last?.checked_add(1)))
    }

    /// Adds rows that come after all that are there. Gives their number and the sum of their hashes.
    pub fn append(&mut self, piece: &Piece) -> Result<(u64, u64)> {
        let share = |value: &Bytes| self.values.share(value, &mut self.bytes);
        let codes = Vec::from_iter(piece.values.iter().map(share));
        let (mut rows, mut checksum) = (0, 0u64);
        for run in &piece.runs {
            let damaged = || Error::Damaged("a run of numbers cannot be read".into());
            let chunk = self.chunk_from(run, &piece.values, &codes).ok_or_else(damaged)?;
            rows += chunk.lows.len() as u64;
            checksum = checksum.wrapping_add(chunk.checksum);
            self.bytes += chunk.bytes();
            self.chunks.insert(run.start, chunk);
        }
        codes.into_iter().flatten().for_each(|code| self.values.release(code, &mut self.bytes));
        Ok((rows, checksum))
    }

    /// `codes` are those that `values` have got here.
    fn chunk_from(&mut self, run: &Run, values: &[Bytes], codes: &[Option<u16>]) -> Option<Chunk> {
        let lows = Vec::from_iter(run.lows.as_chunks().0.iter().copied().map(u32::from_le_bytes));
        let (places, mut own) = (run.codes.as_chunks().0, run.own.iter());
        let is_next = self.chunks.last_key_value().is_none_or(|(start, chunk)| {
            chunk.lows.last().is_some_and(|low| start & UPPER_HALF | u64::from(*low) < run.start)
        });
        let is_in_order = run.start as u32 <= *lows.first()? && lows.is_sorted_by(|a, b| a < b);
        if !is_next || !is_in_order || lows.len() != places.len() || lows.len() > CHUNK_ROWS_MAX {
            return None;
        }
        let mut chunk = Chunk { codes: Vec::with_capacity(lows.len()), ..Chunk::default() };
        for (low, place) in lows.iter().zip(places) {
            let (value, code) = match u16::from_le_bytes(*place) {
                OWN => (own.next()?, None),
                place => (values.get(usize::from(place))?, codes[usize::from(place)]),
            };
            match code {
                Some(code) => self.values.by_code[usize::from(code)].1 += 1,
                None => {
                    chunk.own.push((*low, value[..].into()));
                    self.bytes += value.len() + VALUE_OVERHEAD_BYTES;
                }
            }
            chunk.codes.push(code.unwrap_or(OWN));
        }
        chunk.lows = lows;
        chunk.own.shrink_to_fit();
        chunk.checksum = chunk.add_up(self.table, run.start, &self.values)?;
        Some(chunk)
    }
}
