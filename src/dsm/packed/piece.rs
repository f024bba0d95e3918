//! A packed map in pieces for the disk, and the rows of the pieces that others have packed.

use std::collections::HashMap;

use bytes::Bytes;

use super::Packed;
use super::edit::Edit;
use super::values::{Form, OWN};
use crate::engine::store::{Error, Result};
use crate::proto::internal::{Held, Run, held};
use crate::proto::v1::PackedRows;

/// Few enough that making a piece holds up no update.
const CHUNKS_IN_A_PIECE: usize = 32;

fn damaged() -> Error {
    Error::Damaged("a run of numbers cannot be read".into())
}

/// The numbers that these steps lead to, each with its place.
fn walk<'a>(steps: &'a [u64], places: &'a [u32]) -> Result<impl Iterator<Item = (u64, usize)>> {
    let mut number = 0u64;
    let row = move |(step, place): (&u64, &u32)| {
        number = number.wrapping_add(*step);
        (number, *place as usize)
    };
    (steps.len() == places.len()).then(|| steps.iter().zip(places).map(row)).ok_or_else(damaged)
}

/// Each number, and the place of its value, which is there.
pub(in crate::dsm) fn rows_of_packed(
    rows: &PackedRows,
) -> Result<impl Iterator<Item = (u64, usize)>> {
    let highest = rows.places.iter().copied().max();
    let is_whole = highest.is_none_or(|place| (place as usize) < rows.values.len());
    if is_whole { walk(&rows.steps, &rows.places) } else { Err(damaged()) }
}

/// `values` are those of its piece.
pub(in crate::dsm) fn rows_of_run<'a>(
    run: &'a Run,
    values: &'a [Bytes],
) -> impl Iterator<Item = Result<(u64, &'a Bytes)>> {
    let mut own = run.own.iter();
    run.lows.as_chunks().0.iter().zip(run.codes.as_chunks().0).map(move |(low, code)| {
        let value = match u16::from_le_bytes(*code) {
            u16::MAX => own.next(),
            place => values.get(usize::from(place)),
        };
        let number = run.start >> 32 << 32 | u64::from(u32::from_le_bytes(*low));
        Ok((number, value.ok_or_else(damaged)?))
    })
}

impl Packed {
    /// The rows from `from` on, or some of them, and where the next piece starts.
    ///
    /// Rows may change between pieces. One that does not is in exactly one of them.
    pub fn piece(&self, from: u64) -> (Held, Option<u64>) {
        let (mut piece, mut extras) = (Held::default(), Vec::new());
        let (mut places, mut last, mut next) = (HashMap::from([(OWN, 0)]), 0u64, Some(from));
        for _ in 0..CHUNKS_IN_A_PIECE {
            let Some(from) = next else { break };
            let [address] = self.locate(&[from]);
            let (start, chunk) = self.chunk(address);
            for entry in chunk.entries(start, 0..chunk.rows()).filter(|it| it.number >= from) {
                let place = *places.entry(entry.code).or_insert_with(|| {
                    let Form { bytes, gap } =
                        self.values.form(entry.code).cloned().unwrap_or_default();
                    piece.forms.push(held::Form { bytes, gap: gap.map(u32::from) });
                    piece.forms.len() as u32
                });
                piece.steps.push(entry.number.wrapping_sub(last));
                piece.places.push(place);
                piece.extra_bytes.push(entry.extra.len() as u32);
                extras.extend_from_slice(entry.extra);
                last = entry.number;
            }
            next = self.start_after(address);
        }
        if extras.is_empty() {
            piece.extra_bytes.clear();
        }
        (Held { extras: extras.into(), ..piece }, next)
    }
}

impl Edit<'_> {
    pub fn put_piece(&mut self, piece: &Held) -> Result<()> {
        let mut forms = vec![(None, Some(OWN))];
        for held::Form { bytes, gap } in &piece.forms {
            let form = Form { bytes: bytes.clone(), gap: gap.map(|gap| gap as u8) };
            let code = self.share(&form);
            forms.push((Some(form), code));
        }
        let (mut lengths, mut extras) = (piece.extra_bytes.iter(), &piece.extras[..]);
        for (number, place) in walk(&piece.steps, &piece.places)? {
            let (form, code) = forms.get(place).ok_or_else(damaged)?;
            let length = lengths.next().map_or(0, |length| *length as usize);
            let extra = extras.split_off(..length).ok_or_else(damaged)?;
            let (value, remainder) = Form::read(form.as_ref(), extra).ok_or_else(damaged)?;
            let hash = self.packed.hash(number, &value, remainder);
            match code {
                Some(code) => self.put_coded(number, hash, *code, extra.into()),
                None => self.put_own(number, hash, &value),
            }
        }
        Ok(())
    }
}
