//! A map from 64-bit numbers to values, at a little over six bytes a number.
//!
//! Numbers that are near one another share their upper half, and ported numbers share a few values.
//! So the map is cut into chunks that each hold one upper half, and a row is its lower half and the
//! code of its value. A value that is not shared is kept beside the chunk.

mod piece;

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use crate::engine::store::{self, Table};

const CHUNK_ROWS_MAX: usize = 1024;
/// A chunk grows by this many rows at a time, so little of it is ever unused.
const GROWTH_ROWS: usize = 16;
const SEARCHES: usize = 16;
/// The code of a row whose value is its own.
const OWN: u16 = u16::MAX;
/// What the allocator and the tree add to a chunk, and to a value.
const CHUNK_OVERHEAD_BYTES: usize = 224;
const VALUE_OVERHEAD_BYTES: usize = 48;

#[derive(Default)]
struct Chunk {
    /// Ascending.
    lows: Vec<u32>,
    codes: Vec<u16>,
    /// Ascending.
    own: Vec<(u32, Box<[u8]>)>,
    /// The sum of the rows' hashes as they were written, which the audit works out again.
    checksum: u64,
}

#[derive(Default)]
struct Values {
    /// Each with the number of rows that have it.
    by_code: Vec<(Bytes, u64)>,
    codes: HashMap<Bytes, u16>,
    free: Vec<u16>,
}

pub(super) struct Packed {
    pub table: Table,
    /// Keyed by the lowest number that a chunk may hold.
    chunks: BTreeMap<u64, Chunk>,
    values: Values,
    bytes: usize,
}

const UPPER_HALF: u64 = !(u32::MAX as u64);

impl Chunk {
    fn value<'a>(&'a self, place: usize, values: &'a Values) -> Option<&'a [u8]> {
        match self.codes[place] {
            OWN => Some(&self.own[self.own_place(self.lows[place]).ok()?].1),
            code => Some(&values.by_code.get(usize::from(code))?.0),
        }
    }

    fn own_place(&self, low: u32) -> Result<usize, usize> {
        self.own.binary_search_by_key(&low, |(low, _)| *low)
    }

    fn bytes(&self) -> usize {
        CHUNK_OVERHEAD_BYTES
            + self.lows.capacity() * size_of::<u32>()
            + self.codes.capacity() * size_of::<u16>()
    }

    fn add_up(&self, table: Table, start: u64, values: &Values) -> Option<u64> {
        (0..self.lows.len()).try_fold(0u64, |sum, place| {
            Some(sum.wrapping_add(hash(
                table,
                start & UPPER_HALF | u64::from(self.lows[place]),
                self.value(place, values)?,
            )))
        })
    }

    /// Moves the rows from `place` on to a new chunk.
    fn split_off(&mut self, place: usize) -> Self {
        let own = self.own.split_off(self.own.partition_point(|(low, _)| *low < self.lows[place]));
        let upper = Self {
            lows: self.lows.split_off(place),
            codes: self.codes.split_off(place),
            own,
            checksum: 0,
        };
        self.shrink();
        upper
    }

    fn shrink(&mut self) {
        self.lows.shrink_to_fit();
        self.codes.shrink_to_fit();
        self.own.shrink_to_fit();
    }
}

fn hash(table: Table, number: u64, value: &[u8]) -> u64 {
    let mut key = [table.start()[0]; 9];
    key[1..].copy_from_slice(&number.to_be_bytes());
    store::row_hash(&key, value)
}

impl Values {
    /// `None` if every code is in use.
    fn share(&mut self, value: &[u8], bytes: &mut usize) -> Option<u16> {
        if let Some(&code) = self.codes.get(value) {
            self.by_code[usize::from(code)].1 += 1;
            return Some(code);
        }
        let code = self
            .free
            .pop()
            .or_else(|| u16::try_from(self.by_code.len()).ok().filter(|code| *code != OWN))?;
        let value = Bytes::copy_from_slice(value);
        *bytes += value.len() + 3 * VALUE_OVERHEAD_BYTES;
        self.by_code.resize(self.by_code.len().max(usize::from(code) + 1), Default::default());
        self.by_code[usize::from(code)] = (value.clone(), 1);
        self.codes.insert(value, code);
        Some(code)
    }

    fn release(&mut self, code: u16, bytes: &mut usize) {
        let Some((value, rows @ 1..)) = self.by_code.get_mut(usize::from(code)) else { return };
        *rows -= 1;
        if *rows == 0 {
            *bytes -= value.len() + 3 * VALUE_OVERHEAD_BYTES;
            self.codes.remove(&std::mem::take(value));
            self.free.push(code);
        }
    }
}

impl Packed {
    pub fn new(table: Table) -> Self {
        Self { table, chunks: BTreeMap::new(), values: Values::default(), bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether rows with this value are there already, and share it.
    pub fn shares(&self, value: &[u8]) -> bool {
        self.values.codes.contains_key(value)
    }

    fn chunk_of(&self, number: u64) -> Option<(u64, &Chunk)> {
        let (start, chunk) = self.chunks.range(..=number).next_back()?;
        (start & UPPER_HALF == number & UPPER_HALF).then_some((*start, chunk))
    }

    pub fn get(&self, number: u64) -> Option<Bytes> {
        let (_, chunk) = self.chunk_of(number)?;
        chunk
            .value(chunk.lows.binary_search(&(number as u32)).ok()?, &self.values)
            .map(Bytes::copy_from_slice)
    }

    /// The code of each number's value, if it is there and shares that.
    ///
    /// The searches go a step at a time side by side, so that their waits for memory overlap.
    pub fn shared_codes(&self, numbers: &[u64]) -> Vec<Option<u16>> {
        let mut codes = Vec::with_capacity(numbers.len());
        for numbers in numbers.chunks(SEARCHES) {
            let mut searches = [(&[][..], &[][..], 0, 0); SEARCHES];
            for (search, number) in searches.iter_mut().zip(numbers) {
                if let Some((_, chunk)) = self.chunk_of(*number) {
                    *search = (&chunk.lows, &chunk.codes, 0, *number as u32);
                }
            }
            for step in (0..CHUNK_ROWS_MAX.ilog2()).rev() {
                for (lows, _, place, low) in &mut searches {
                    let next = (*place + (1 << step)).min(lows.len().saturating_sub(1));
                    let is_up_to = lows.get(next).is_some_and(|other| other <= low);
                    *place = std::hint::select_unpredictable(is_up_to, next, *place);
                }
            }
            codes.extend(searches[..numbers.len()].iter().map(|(lows, codes, place, low)| {
                (lows.get(*place) == Some(low)).then(|| codes[*place]).filter(|code| *code != OWN)
            }));
        }
        codes
    }

    /// Adds a number that is not there.
    pub fn insert(&mut self, number: u64, value: &[u8], is_common: bool) {
        let low = number as u32;
        let mut start = self.chunk_of(number).map_or(number & UPPER_HALF, |(start, _)| start);
        if self.chunks.get(&start).is_some_and(|chunk| chunk.lows.len() >= CHUNK_ROWS_MAX) {
            start = self.split(start, number);
        }
        let code = if is_common { self.values.share(value, &mut self.bytes) } else { None };
        let bytes = &mut self.bytes;
        let chunk =
            self.chunks.entry(start).and_modify(|chunk| *bytes -= chunk.bytes()).or_default();
        if chunk.lows.len() == chunk.lows.capacity() {
            chunk.lows.reserve_exact(GROWTH_ROWS);
            chunk.codes.reserve_exact(GROWTH_ROWS);
        }
        let place = chunk.lows.partition_point(|other| *other < low);
        chunk.lows.insert(place, low);
        chunk.codes.insert(place, code.unwrap_or(OWN));
        if code.is_none() {
            chunk
                .own
                .insert(chunk.own_place(low).unwrap_or_else(|place| place), (low, value.into()));
            *bytes += value.len() + VALUE_OVERHEAD_BYTES;
        }
        chunk.checksum = chunk.checksum.wrapping_add(hash(self.table, number, value));
        *bytes += chunk.bytes();
    }

    /// Makes room for `number` in a full chunk, and gives the start of the chunk that it belongs in.
    fn split(&mut self, start: u64, number: u64) -> u64 {
        let Some(lower) = self.chunks.get_mut(&start) else { return start };
        // A load comes in ascending order, and so leaves its chunks full.
        if let Some(last) = lower.lows.last().filter(|last| **last < number as u32) {
            return start & UPPER_HALF | u64::from(last + 1);
        }
        self.bytes -= lower.bytes();
        let mut upper = lower.split_off(lower.lows.len() / 2);
        let upper_start = start & UPPER_HALF | u64::from(upper.lows[0]);
        // Any damage stays visible in what is left for the lower half.
        upper.checksum = upper.add_up(self.table, upper_start, &self.values).unwrap_or_default();
        lower.checksum = lower.checksum.wrapping_sub(upper.checksum);
        self.bytes += lower.bytes() + upper.bytes();
        self.chunks.insert(upper_start, upper);
        if number >= upper_start { upper_start } else { start }
    }

    pub fn remove(&mut self, number: u64) -> Option<Bytes> {
        let (value, low) = (self.get(number)?, number as u32);
        let (&start, chunk) = self.chunks.range_mut(..=number).next_back()?;
        let place = chunk.lows.binary_search(&low).ok()?;
        self.bytes -= chunk.bytes();
        chunk.lows.remove(place);
        match chunk.codes.remove(place) {
            OWN => {
                self.bytes -=
                    chunk.own.remove(chunk.own_place(low).ok()?).1.len() + VALUE_OVERHEAD_BYTES
            }
            code => self.values.release(code, &mut self.bytes),
        }
        chunk.checksum = chunk.checksum.wrapping_sub(hash(self.table, number, &value));
        if chunk.lows.capacity() - chunk.lows.len() > 2 * GROWTH_ROWS {
            chunk.shrink();
        }
        if chunk.lows.is_empty() && chunk.checksum == 0 {
            self.chunks.remove(&start);
        } else {
            self.bytes += chunk.bytes();
        }
        Some(value)
    }

    /// Checks the first chunk that starts at `from` or later. Gives its start, and whether it is sound.
    pub fn audit(&self, from: u64) -> Option<(u64, bool)> {
        let (&start, chunk) = self.chunks.range(from..).next()?;
        Some((
            start,
            chunk.lows.is_sorted()
                && chunk.add_up(self.table, start, &self.values) == Some(chunk.checksum),
        ))
    }

    /// Flips one bit of one row, as failing memory would. Says whether there was a row.
    pub fn flip_a_bit(&mut self) -> bool {
        self.chunks
            .values_mut()
            .find_map(|chunk| chunk.lows.last_mut())
            .map(|low| *low ^= 1 << 31)
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn is_sound(packed: &Packed) -> bool {
        std::iter::successors(packed.audit(0), |(start, _)| packed.audit(start + 1))
            .all(|(_, sound)| sound)
    }

    #[test]
    fn it_behaves_as_a_map_and_gives_its_memory_back() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut packed, mut plain) = (Packed::new(Table::data(0)), BTreeMap::new());
        for _ in 0..100_000 {
            // Around the edge between two upper halves, and dense enough to split chunks.
            let number = (7 << 32) - 4000 + random.random_range(0..8000u64);
            assert_eq!(packed.remove(number), plain.remove(&number));
            if random.random_bool(0.7) {
                let value =
                    Bytes::from(vec![random.random_range(0..40u8); random.random_range(0..3)]);
                packed.insert(number, &value, random.random_bool(0.9));
                plain.insert(number, value);
            }
        }
        assert!(is_sound(&packed) && packed.chunks.len() > 4);
        let numbers = Vec::from_iter((7 << 32) - 4100..(7 << 32) + 4100);
        let shared = numbers
            .iter()
            .zip(packed.shared_codes(&numbers))
            .filter_map(|(number, code)| Some((number, code?)));
        let right = shared.inspect(|(number, code)| {
            assert_eq!(packed.values.by_code[usize::from(*code)].0, plain[*number])
        });
        assert_eq!(
            right.count(),
            packed.chunks.values().map(|it| it.lows.len() - it.own.len()).sum::<usize>()
        );
        for (number, value) in plain {
            assert_eq!(packed.remove(number), Some(value));
        }
        assert_eq!((packed.bytes(), packed.chunks.len()), (0, 0));
    }

    #[test]
    fn numbers_that_come_in_descending_order_are_packed_too() {
        let mut packed = Packed::new(Table::data(0));
        let numbers = (0..CHUNK_ROWS_MAX as u64).chain((10_000..30_000).rev());
        numbers.for_each(|number| packed.insert(number, b"rn", true));
        assert!(packed.bytes() < 21_024 * 8 && is_sound(&packed), "{}", packed.bytes());
    }

    #[test]
    fn values_beyond_the_last_code_are_kept_all_the_same() {
        let mut packed = Packed::new(Table::data(0));
        (0..70_000u64).for_each(|number| packed.insert(number, &number.to_be_bytes(), true));
        assert!(
            (0..70_000u64).all(|number| packed.get(number).unwrap() == number.to_be_bytes()[..])
        );
        assert!(is_sound(&packed) && packed.flip_a_bit() && !is_sound(&packed));
    }
}
