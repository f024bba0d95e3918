//! A sorted run of changes in memory, which never changes once it is built.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::filter::{Filter, Sought};

/// A value of this size is kept apart, so that a merge need not copy it.
const LARGE_BYTES: usize = 512;
const RANKED_BYTES: usize = 9;

/// The start of a key and its length, by which most keys can be ordered without looking further, and
/// then a place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(u128);

impl Rank {
    const PLACE_BITS: u32 = 48;
    /// After that of every key.
    const END: Self = Self(u128::MAX);

    #[inline]
    pub fn of(key: &[u8]) -> Self {
        let (eight, ninth) = start_of(key);
        Self::new(eight, ninth, key.len())
    }

    fn new(eight: u64, ninth: u8, length: usize) -> Self {
        let rest = u64::from(ninth) << 8 | length.min(RANKED_BYTES + 1) as u64;
        Self(u128::from(eight) << 64 | u128::from(rest << Self::PLACE_BITS))
    }

    pub fn at(self, place: usize) -> Self {
        Self(self.0 | place as u128)
    }

    pub fn place(self) -> usize {
        (self.0 & ((1 << Self::PLACE_BITS) - 1)) as usize
    }

    /// Whether it has all of its key.
    pub fn is_whole(self) -> bool {
        usize::from((self.0 >> Self::PLACE_BITS) as u8) <= RANKED_BYTES
    }

    /// Whether they differ in their places alone.
    pub fn is_like(self, other: Self) -> bool {
        (self.0 ^ other.0) >> Self::PLACE_BITS == 0
    }
}

/// Padded with zeros.
#[inline]
fn start_of(key: &[u8]) -> (u64, u8) {
    if let Some((eight, rest)) = key.split_first_chunk() {
        return (u64::from_be_bytes(*eight), rest.first().copied().unwrap_or(0));
    }
    let mut eight = [0; 8];
    eight[..key.len()].copy_from_slice(key);
    (u64::from_be_bytes(eight), 0)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Deletion,
    /// The value follows the key, up to the next slot's key.
    Small,
    /// Its place among the large values follows the key.
    Large,
}

#[derive(Clone, Copy)]
struct Slot {
    eight: u64,
    /// Of the key.
    start: u32,
    key_length: u16,
    ninth: u8,
    kind: Kind,
}

impl Slot {
    fn rank(&self) -> Rank {
        Rank::new(self.eight, self.ninth, self.key_length.into())
    }
}

pub(super) struct Run {
    bytes: Vec<u8>,
    slots: Vec<Slot>,
    large: Vec<Bytes>,
    large_bytes: usize,
    filter: Filter,
}

pub(super) struct Builder(Run);

impl Builder {
    /// For at most so many rows, which need so much [room](Self::room_for).
    pub fn new(rows: usize, room: usize) -> Self {
        let (bytes, slots) = (Vec::with_capacity(room), Vec::with_capacity(rows));
        Self(Run { bytes, slots, large: Vec::new(), large_bytes: 0, filter: Filter::new(rows) })
    }

    pub fn room_for(key: &[u8], value: Option<&[u8]>) -> usize {
        let length = value.map_or(0, <[u8]>::len);
        key.len() + if length < LARGE_BYTES { length } else { size_of::<usize>() }
    }

    /// Keys must ascend. With no value, the row is deleted.
    #[inline]
    pub fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        match value {
            None => self.push_as(Kind::Deletion, key, &[]),
            Some(value) if value.len() < LARGE_BYTES => self.push_as(Kind::Small, key, value),
            Some(value) => self.push_large(key, Bytes::copy_from_slice(value)),
        }
    }

    fn push_large(&mut self, key: &[u8], value: Bytes) {
        self.push_as(Kind::Large, key, &self.0.large.len().to_ne_bytes());
        self.0.large_bytes += value.len() + size_of::<Bytes>();
        self.0.large.push(value);
    }

    #[inline]
    fn push_as(&mut self, kind: Kind, key: &[u8], rest: &[u8]) {
        let (eight, ninth) = start_of(key);
        let key_length = key.len().try_into().expect("keys are short");
        self.push_slot(Slot { eight, start: 0, key_length, ninth, kind }, key);
        self.0.bytes.extend_from_slice(key);
        self.0.bytes.extend_from_slice(rest);
    }

    #[inline]
    fn push_slot(&mut self, slot: Slot, key: &[u8]) {
        let start = self.0.bytes.len().try_into().expect("a run is smaller than the buffer");
        self.0.slots.push(Slot { start, ..slot });
        self.0.filter.add(Sought::new(key));
    }

    fn copy(&mut self, row: Row) {
        if let Some(value) = row.large() {
            return self.push_large(row.key(), value.clone());
        }
        self.push_slot(*row.slot(), row.key());
        self.0.bytes.extend_from_slice(row.stored());
    }

    pub fn finish(self) -> Run {
        self.0
    }
}

impl Run {
    /// `runs` are ordered from the oldest.
    pub fn merge(runs: &[&Self]) -> Self {
        let rows = runs.iter().map(|run| run.slots.len()).sum();
        let mut merged = Builder::new(rows, runs.iter().map(|run| run.bytes.len()).sum());
        Merged::all(runs.iter().copied()).for_each(|row| merged.copy(row));
        merged.finish()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().map(|slot| self.key(slot))
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// What a merge has to copy.
    pub fn own_bytes(&self) -> usize {
        self.bytes.len() + self.slots.capacity() * size_of::<Slot>() + self.filter.bytes()
    }

    pub fn memory_bytes(&self) -> usize {
        self.own_bytes() + self.large_bytes
    }

    fn key(&self, slot: &Slot) -> &[u8] {
        &self.bytes[slot.start as usize..][..slot.key_length.into()]
    }

    /// How many rows come before `key`.
    fn place(&self, key: &[u8]) -> usize {
        let rank = Rank::of(key);
        self.slots.partition_point(|slot| {
            slot.rank() < rank || (!rank.is_whole() && slot.rank() == rank && self.key(slot) < key)
        })
    }

    pub fn get(&self, sought: Sought) -> Option<Row<'_>> {
        if !self.filter.may_have(sought) {
            return None;
        }
        let place = self.place(sought.key);
        (self.key(self.slots.get(place)?) == sought.key).then_some(Row { run: self, place })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    run: &'a Run,
    place: usize,
}

impl<'a> Row<'a> {
    fn slot(self) -> &'a Slot {
        &self.run.slots[self.place]
    }

    pub fn key(self) -> &'a [u8] {
        self.run.key(self.slot())
    }

    /// The key, and what follows it.
    fn stored(self) -> &'a [u8] {
        let Run { bytes, slots, .. } = self.run;
        let end = slots.get(self.place + 1).map_or(bytes.len(), |next| next.start as usize);
        &bytes[self.slot().start as usize..end]
    }

    fn large(self) -> Option<&'a Bytes> {
        let place = (self.slot().kind == Kind::Large).then(|| self.stored().last_chunk())??;
        Some(&self.run.large[usize::from_ne_bytes(*place)])
    }

    pub fn value(self) -> Option<&'a [u8]> {
        match self.slot().kind {
            Kind::Small => Some(&self.stored()[self.slot().key_length.into()..]),
            _ => self.large().map(|value| &**value),
        }
    }

    /// It keeps no run alive.
    pub fn owned_value(self) -> Option<Bytes> {
        self.large().cloned().or_else(|| self.value().map(Bytes::copy_from_slice))
    }
}

/// The rows of several runs in order, with only the newest for each key.
pub(super) struct Merged<'a> {
    /// What is left of each run, the newest first.
    parts: Vec<(&'a Run, Range<usize>)>,
    /// Of each part's first row, at that part's place.
    ranks: Vec<Rank>,
}

impl<'a> Merged<'a> {
    /// `runs` are ordered from the oldest.
    pub fn all(runs: impl DoubleEndedIterator<Item = &'a Run>) -> Self {
        Self::of(runs.map(|run| (run, 0..run.slots.len())))
    }

    pub fn between(
        runs: impl DoubleEndedIterator<Item = &'a Run>,
        from: &[u8],
        until: &[u8],
    ) -> Self {
        Self::of(runs.map(|run| (run, run.place(from)..run.place(until))))
    }

    fn of(parts: impl DoubleEndedIterator<Item = (&'a Run, Range<usize>)>) -> Self {
        let parts = Vec::from_iter(parts.rev().filter(|(_, places)| !places.is_empty()));
        let mut merged = Self { parts, ranks: Vec::new() };
        merged.ranks = (0..merged.parts.len()).map(|part| merged.rank(part)).collect();
        merged
    }

    fn first(&self, part: usize) -> Row<'a> {
        Row { run: self.parts[part].0, place: self.parts[part].1.start }
    }

    #[inline]
    fn rank(&self, part: usize) -> Rank {
        match self.parts[part].1.is_empty() {
            true => Rank::END,
            false => self.first(part).slot().rank().at(part),
        }
    }

    #[inline]
    fn advance(&mut self, part: usize) {
        self.parts[part].1.start += 1;
        self.ranks[part] = self.rank(part);
    }

    /// For when several parts may have the lowest key.
    fn next_among_alike(&mut self, lowest: Rank) -> Option<Row<'a>> {
        let parts = lowest.place()..self.parts.len();
        let alike = parts.clone().filter(|part| self.ranks[*part].is_like(lowest));
        let row = alike.map(|part| self.first(part)).min_by_key(|row| row.key())?;
        for part in parts {
            if self.ranks[part].is_like(lowest) && self.first(part).key() == row.key() {
                self.advance(part);
            }
        }
        Some(row)
    }
}

impl<'a> Iterator for Merged<'a> {
    type Item = Row<'a>;

    #[inline]
    fn next(&mut self) -> Option<Row<'a>> {
        let lowest = self.ranks.iter().copied().min().filter(|rank| *rank != Rank::END)?;
        if self.ranks.iter().filter(|rank| rank.is_like(lowest)).count() > 1 {
            return self.next_among_alike(lowest);
        }
        let row = self.first(lowest.place());
        self.advance(lowest.place());
        Some(row)
    }
}

pub(super) fn memory_bytes(runs: &[Arc<Run>]) -> usize {
    runs.iter().map(|run| run.memory_bytes()).sum()
}
