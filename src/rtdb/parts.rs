//! Reading a load in parts, on several threads if its follower takes them in any order.

use std::ops::Range;
use std::sync::Arc;

use tokio::task::JoinSet;

use super::packer::{Packer, STREAM_VERSION};
use crate::engine::store::{self, Result, Table, Undo, View, reading_in_bulk};

const PART_BYTES: usize = 128 << 10;
const READERS_MAX: usize = 3;

type Keys = Range<Vec<u8>>;

/// The rows as they were at the level of `undo`.
struct Source {
    view: View,
    undo: Undo,
    /// The latest that the follower reads.
    version: u32,
}

/// It reads no further ahead than a part for each reader.
pub(super) struct Parts {
    source: Arc<Source>,
    readers: usize,
    unread: Vec<Keys>,
    /// Each gives what is left of its keys too.
    reads: JoinSet<Result<(Packer, Vec<Keys>)>>,
}

/// The start of a key, as a number that sorts as the key does.
fn number(key: &[u8]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|place| key.get(place).copied().unwrap_or(0)))
}

impl Source {
    /// Goes on for as long as `visit` returns true.
    fn visit(&self, keys: &Keys, mut visit: impl FnMut(&[u8], &[u8]) -> bool) -> Result<()> {
        let undone = self.undo.rows.range::<[u8], _>(store::bounds(&keys.start, &keys.end));
        let (mut undone, mut goes_on) = (undone.peekable(), true);
        self.view.visit(&keys.start, &keys.end, |key, value| {
            let mut is_undone = false;
            while goes_on && let Some((other, old)) = undone.next_if(|(other, _)| other[..] <= *key)
            {
                is_undone = other == key;
                goes_on = old.as_ref().is_none_or(|old| visit(other, old));
            }
            goes_on = goes_on && (is_undone || visit(key, value));
            Ok(goes_on)
        })?;
        _ = goes_on && undone.all(|(key, old)| old.as_ref().is_none_or(|old| visit(key, old)));
        Ok(())
    }

    /// Cuts keys that start at a row in two that both have rows, if it can.
    fn halves(&self, keys: Keys) -> Result<Vec<Keys>> {
        let (low, mut high) = (number(&keys.start), number(&keys.end));
        while low + 1 < high {
            high = low.midpoint(high);
            let (upper, mut has_rows) = (high.to_be_bytes().to_vec()..keys.end.clone(), false);
            self.visit(&upper, |_, _| {
                has_rows = true;
                false
            })?;
            if has_rows {
                return Ok(vec![keys.start..upper.start.clone(), upper]);
            }
        }
        Ok(vec![keys])
    }

    /// The first rows, and the keys that are left.
    fn read(&self, keys: Keys, is_to_halve: bool) -> Result<(Packer, Vec<Keys>)> {
        let (mut part, mut rest) = (Packer::new(self.version), None);
        self.visit(&keys, |key, value| {
            match part.bytes < PART_BYTES {
                true => part.add(key, value),
                false => rest = Some(key.to_vec()..keys.end.clone()),
            }
            rest.is_none()
        })?;
        match rest {
            Some(rest) if is_to_halve => Ok((part, self.halves(rest)?)),
            rest => Ok((part, Vec::from_iter(rest))),
        }
    }
}

impl Parts {
    pub fn new(view: View, undo: Undo, version: u32) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let readers = if version >= STREAM_VERSION { cores.min(READERS_MAX) } else { 1 };
        let unread = vec![Table::DATA.start.to_vec()..Table::DATA.end.to_vec()];
        Self {
            source: Source { view, undo, version }.into(),
            readers,
            unread,
            reads: JoinSet::new(),
        }
    }

    fn start_reads(&mut self) {
        while self.reads.len() < self.readers
            && let Some(keys) = self.unread.pop()
        {
            let is_to_halve = self.unread.is_empty() && self.reads.len() + 1 < self.readers;
            let source = self.source.clone();
            self.reads.spawn(reading_in_bulk(move || source.read(keys, is_to_halve)));
        }
    }

    pub async fn next(&mut self) -> Result<Option<Packer>> {
        self.start_reads();
        let Some(read) = self.reads.join_next().await else { return Ok(None) };
        let (part, rest) = read.map_err(std::io::Error::from)??;
        self.unread.extend(rest);
        self.start_reads();
        Ok(Some(part))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use bytes::Bytes;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::engine::store::{Store, Tallies, row_hash};

    #[tokio::test]
    async fn the_parts_have_each_row_once_and_in_order_for_a_follower_of_the_first_version() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let store = Store::open(folder.path()).unwrap();
        let row = |_| {
            let (table, number) = (random.random_range(0..3), random.random_range(0..9000u64));
            // The keys of the last table differ too late to be halved.
            let key = [&[7; 20][..10 * usize::from(table)], &number.to_be_bytes()].concat();
            let value = number.to_le_bytes().repeat(20);
            (Table::data(table).key(&key).into(), random.random_bool(0.9).then(|| value.into()))
        };
        let rows: BTreeMap<Bytes, Option<Bytes>> = (0..10_000).map(row).collect();
        let kept = || rows.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let checksum = kept().map(|(key, value)| row_hash(key, value)).fold(0, u64::wrapping_add);
        for (version, readers) in [(1, None), (STREAM_VERSION, Some(READERS_MAX))] {
            let undo = Undo { tallies: Tallies::default(), rows: rows.clone() };
            let mut parts = Parts::new(store.view(), undo, version);
            parts.readers = readers.unwrap_or(parts.readers);
            let (mut sum, mut keys) = (0, Vec::new());
            while let Some(part) = parts.next().await.unwrap() {
                assert!(part.bytes < PART_BYTES + 200);
                sum = part.checksum.wrapping_add(sum);
                keys.extend(part.rows.rows.into_iter().map(|row| row.key));
            }
            assert_eq!(sum, checksum);
            assert!(version > 1 || keys.iter().eq(kept().map(|(key, _)| key)));
        }
    }
}
