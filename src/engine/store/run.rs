//! A sorted run of changes in memory, which never changes once it is built.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::filter::{Filter, Sought};

/// The first eight bytes, by which most keys can be ordered without looking further.
pub(super) fn prefix(key: &[u8]) -> u64 {
    if let Some(start) = key.first_chunk() {
        return u64::from_be_bytes(*start);
    }
    let mut start = [0; 8];
    start[..key.len()].copy_from_slice(key);
    u64::from_be_bytes(start)
}

#[derive(Clone, Copy)]
struct Slot {
    prefix: u64,
    /// Of the key. The value follows it, up to the next slot's key.
    start: u32,
    key_length: u16,
    is_deletion: bool,
}

pub(super) struct Run {
    bytes: Bytes,
    slots: Vec<Slot>,
    filter: Filter,
}

pub(super) struct Builder {
    bytes: Vec<u8>,
    slots: Vec<Slot>,
    filter: Filter,
}

impl Builder {
    /// For at most this much.
    pub fn new(rows: usize, bytes: usize) -> Self {
        let filter = Filter::new(rows);
        Self { bytes: Vec::with_capacity(bytes), slots: Vec::with_capacity(rows), filter }
    }

    /// Keys must ascend. With no value, the row is deleted.
    pub fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        let start = self.bytes.len().try_into().expect("a run is smaller than the buffer");
        let key_length = key.len().try_into().expect("keys are short");
        self.slots.push(Slot {
            prefix: prefix(key),
            start,
            key_length,
            is_deletion: value.is_none(),
        });
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value.unwrap_or_default());
        self.filter.add(Sought::new(key));
    }

    pub fn finish(self) -> Run {
        Run { bytes: self.bytes.into(), slots: self.slots, filter: self.filter }
    }
}

impl Run {
    /// `runs` are ordered from the oldest.
    pub fn merge(runs: &[&Self]) -> Self {
        let rows = runs.iter().map(|run| run.slots.len()).sum();
        let mut merged = Builder::new(rows, runs.iter().map(|run| run.bytes.len()).sum());
        Merged::all(runs.iter().copied()).for_each(|row| merged.push(row.key(), row.value()));
        merged.finish()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().map(|slot| self.key(slot))
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.slots.capacity() * size_of::<Slot>() + self.filter.bytes()
    }

    fn key(&self, slot: &Slot) -> &[u8] {
        &self.bytes[slot.start as usize..][..slot.key_length.into()]
    }

    /// How many rows come before `key`.
    fn place(&self, key: &[u8]) -> usize {
        let prefix = prefix(key);
        self.slots.partition_point(|slot| {
            slot.prefix.cmp(&prefix).then_with(|| self.key(slot).cmp(key)).is_lt()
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
    pub fn key(self) -> &'a [u8] {
        self.run.key(&self.run.slots[self.place])
    }

    fn value_range(self) -> Option<Range<usize>> {
        let (Run { bytes, slots, .. }, slot) = (self.run, self.run.slots[self.place]);
        let end = slots.get(self.place + 1).map_or(bytes.len(), |next| next.start as usize);
        (!slot.is_deletion).then_some(slot.start as usize + usize::from(slot.key_length)..end)
    }

    pub fn value(self) -> Option<&'a [u8]> {
        Some(&self.run.bytes[self.value_range()?])
    }

    /// A copy, which keeps no run alive.
    pub fn owned_value(self) -> Option<Bytes> {
        self.value().map(Bytes::copy_from_slice)
    }
}

struct Cursor<'a> {
    next: Row<'a>,
    prefix: u64,
    end: usize,
}

/// The rows of several runs in order, with only the newest for each key.
pub(super) struct Merged<'a>(Vec<Cursor<'a>>);

impl<'a> Merged<'a> {
    /// `runs` are ordered from the oldest.
    pub fn all(runs: impl Iterator<Item = &'a Run>) -> Self {
        Self::of(runs.map(|run| (run, 0..run.slots.len())))
    }

    pub fn between(runs: impl Iterator<Item = &'a Run>, from: &[u8], until: &[u8]) -> Self {
        Self::of(runs.map(|run| (run, run.place(from)..run.place(until))))
    }

    fn of(parts: impl Iterator<Item = (&'a Run, Range<usize>)>) -> Self {
        let cursor = |(run, places): (&'a Run, Range<usize>)| Cursor {
            next: Row { run, place: places.start },
            prefix: run.slots[places.start].prefix,
            end: places.end,
        };
        Self(parts.filter(|(_, places)| !places.is_empty()).map(cursor).collect())
    }

    /// Says whether that cursor is still there.
    fn advance(&mut self, which: usize) -> bool {
        let Cursor { next, prefix, end } = &mut self.0[which];
        next.place += 1;
        if next.place == *end {
            self.0.remove(which);
            return false;
        }
        *prefix = next.run.slots[next.place].prefix;
        true
    }
}

impl<'a> Iterator for Merged<'a> {
    type Item = Row<'a>;

    fn next(&mut self) -> Option<Row<'a>> {
        let lowest = self.0.iter().map(|cursor| cursor.prefix).min()?;
        let mut best: Option<usize> = None;
        let mut which = 0;
        while let Some(cursor) = self.0.get(which) {
            if cursor.prefix == lowest {
                match best.map(|best| (best, cursor.next.key().cmp(self.0[best].next.key()))) {
                    Some((_, Ordering::Greater)) => {}
                    // The older row is hidden for good, whether or not this key is the lowest.
                    Some((older, Ordering::Equal)) => {
                        which -= usize::from(!self.advance(older));
                        best = Some(which);
                    }
                    _ => best = Some(which),
                }
            }
            which += 1;
        }
        let row = self.0[best?].next;
        self.advance(best?);
        Some(row)
    }
}

pub(super) fn memory_bytes(runs: &[Arc<Run>]) -> usize {
    runs.iter().map(|run| run.memory_bytes()).sum()
}
