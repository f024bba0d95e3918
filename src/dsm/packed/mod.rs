//! A map from 64-bit numbers to values, at about four bytes a number.
//!
//! Numbers that are near one another differ in few bytes, and ported numbers share a few `values`. So the
//! rows are cut into `chunk`s that hold only those bytes and a code, and the chunks are listed in pages.
//!
//! An `edit` makes new chunks beside the old ones while the map is being read. Only putting them in
//! their places needs the map to itself.

mod chunk;
mod edit;
mod piece;
mod search;
#[cfg(test)]
mod tests;
mod values;

use std::array::from_fn;

use bytes::Bytes;

use crate::engine::store::{self, Table};
use chunk::{Chunk, Entry};
pub(super) use edit::{Edit, Patch, Totals};
pub(super) use piece::{rows_of_packed, rows_of_run};
use search::last_up_to;
use values::Values;

/// How many searches go side by side.
const LANES: usize = 32;

/// It is never empty.
struct Page {
    /// Ascending. No number of a chunk is below its start.
    starts: Vec<u64>,
    chunks: Vec<Chunk>,
}

pub(super) struct Packed {
    pub table: Table,
    /// The first start of each page.
    starts: Vec<u64>,
    /// A map with no rows has one page of one empty chunk.
    pages: Vec<Page>,
    values: Values,
    /// An edit has met rows that do not match their checksum.
    is_damaged: bool,
}

/// A page, and a place in it.
type Address = (usize, usize);

pub(super) fn key(table: Table, number: u64) -> [u8; 9] {
    let mut key = [table.start()[0]; 9];
    key[1..].copy_from_slice(&number.to_be_bytes());
    key
}

impl Packed {
    pub fn new(table: Table) -> Self {
        let pages = vec![Page { starts: vec![0], chunks: vec![Chunk::empty()] }];
        Self { table, starts: vec![0], pages, values: Values::new(), is_damaged: false }
    }

    fn hash(&self, number: u64, value: &[u8], remainder: u64) -> u64 {
        store::row_hash(&key(self.table, number), value).wrapping_add(remainder)
    }

    fn hash_of(&self, entry: Entry) -> u64 {
        self.values.read(entry).map_or(0, |(value, rest)| self.hash(entry.number, &value, rest))
    }

    /// The chunks in which these numbers belong.
    #[inline]
    fn locate<const LANES: usize>(&self, numbers: &[u64; LANES]) -> [Address; LANES] {
        let is_up_to = |lane: usize, page: usize| self.starts[page] <= numbers[lane];
        let pages = last_up_to([self.starts.len(); LANES], is_up_to);
        let starts = pages.map(|page| &self.pages[page].starts[..]);
        let is_up_to = |lane: usize, place: usize| starts[lane][place] <= numbers[lane];
        let places = last_up_to(starts.map(<[u64]>::len), is_up_to);
        from_fn(|lane| (pages[lane], places[lane]))
    }

    /// With its start.
    #[inline]
    fn chunk(&self, (page, place): Address) -> (u64, &Chunk) {
        (self.pages[page].starts[place], &self.pages[page].chunks[place])
    }

    fn start_after(&self, (page, place): Address) -> Option<u64> {
        self.pages[page].starts.get(place + 1).or(self.starts.get(page + 1)).copied()
    }

    /// As much of its value as is held.
    pub fn get(&self, number: u64) -> Option<Bytes> {
        let (start, chunk) = self.chunk(self.locate(&[number])[0]);
        let [places] = Chunk::find([(start, chunk)], &[number]);
        let (value, _) = self.values.read(chunk.entries(start, places).next()?)?;
        Some(value.into_owned().into())
    }

    #[inline]
    fn codes<const LANES: usize>(&self, numbers: &[u64; LANES]) -> [Option<u16>; LANES] {
        let chunks = self.locate(numbers).map(|address| self.chunk(address));
        let places = Chunk::find(chunks, numbers);
        from_fn(|lane| {
            let code = chunks[lane].1.code(places[lane].clone().next()?);
            self.values.form(code)?.gap.is_none().then_some(code)
        })
    }

    /// The code of a number's value, if it is there and shares all of that.
    pub fn shared_code(&self, number: u64) -> Option<u16> {
        self.codes(&[number])[0]
    }

    /// The same for many, and much faster than one by one.
    pub fn shared_codes(&self, numbers: &[u64]) -> Vec<Option<u16>> {
        let mut codes = Vec::with_capacity(numbers.len());
        for group in numbers.chunks(LANES) {
            let mut lanes = [0; LANES];
            lanes[..group.len()].copy_from_slice(group);
            codes.extend_from_slice(&self.codes(&lanes)[..group.len()]);
        }
        codes
    }

    /// Checks the chunk in which `from` belongs. Says whether it is sound, and where the next starts.
    pub fn audit(&self, from: u64) -> (bool, Option<u64>) {
        let [address] = self.locate(&[from]);
        let (start, chunk) = self.chunk(address);
        let entries = || chunk.entries(start, 0..chunk.rows());
        let sum = entries().map(|entry| self.hash_of(entry)).fold(0, u64::wrapping_add);
        let is_listed = self.starts[address.0] == self.pages[address.0].starts[0];
        let is_sound =
            !self.is_damaged && is_listed && chunk.has_sound_fences() && sum == chunk.checksum;
        (is_sound, self.start_after(address))
    }

    /// Flips one bit of one row, as failing memory would. Says whether there was a row.
    pub fn flip_a_bit(&mut self) -> bool {
        self.pages[0].chunks[0].flip_a_bit()
    }
}
