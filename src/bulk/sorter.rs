//! Sorting more items than fit in memory, in a file that has no name.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::{Error, Result};
use crate::engine::store::{ScratchReader, scratch_file};

const RUN_BYTES: usize = 16 << 20;
/// For reading all runs side by side.
const READ_BYTES: usize = 8 << 20;

fn failed(error: io::Error) -> Error {
    Error::Invalid(format!("a scratch file beside the tables cannot be used: {error}"))
}

#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Item {
    pub key: Vec<u8>,
    /// Of its run, so that equal keys keep the order in which they came.
    run: usize,
    pub value: Vec<u8>,
}

pub(super) struct Sorter {
    file: BufWriter<File>,
    runs: Vec<Range<u64>>,
    /// The keys and values of the run that is being gathered.
    bytes: Vec<u8>,
    /// For each of its items: where that starts, and the lengths of its key and its value.
    items: Vec<[u32; 3]>,
    run_bytes: usize,
}

impl Sorter {
    pub fn new(folder: &Path) -> Result<Self> {
        let file = BufWriter::with_capacity(256 << 10, scratch_file(folder).map_err(failed)?);
        Ok(Self {
            file,
            runs: Vec::new(),
            bytes: Vec::new(),
            items: Vec::new(),
            run_bytes: RUN_BYTES,
        })
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.items.push([self.bytes.len(), key.len(), value.len()].map(|it| it as u32));
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        if self.bytes.len() + size_of_val(&*self.items) >= self.run_bytes {
            self.write_run().map_err(failed)
        } else {
            Ok(())
        }
    }

    fn write_run(&mut self) -> io::Result<()> {
        let bytes = &self.bytes;
        self.items.sort_by_key(|&[start, key, _]| &bytes[start as usize..][..key as usize]);
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + (bytes.len() + 8 * self.items.len()) as u64);
        for [start, key, value] in self.items.drain(..) {
            self.file.write_all([key, value].map(u32::to_le_bytes).as_flattened())?;
            self.file.write_all(&bytes[start as usize..][..(key + value) as usize])?;
        }
        self.bytes.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Sorted> {
        self.write_run().map_err(failed)?;
        Ok(Sorted {
            file: self.file.into_inner().map_err(|error| failed(error.into()))?.into(),
            runs: self.runs,
        })
    }
}

#[derive(Clone)]
pub(super) struct Sorted {
    file: Arc<File>,
    runs: Vec<Range<u64>>,
}

impl Sorted {
    pub fn items(&self) -> Result<Items> {
        let capacity = (READ_BYTES / self.runs.len()).clamp(4 << 10, 256 << 10);
        let reader = |run: &Range<u64>| {
            BufReader::with_capacity(capacity, ScratchReader::new(self.file.clone(), run.clone()))
        };
        let mut items = Items {
            runs: self.runs.iter().map(reader).collect(),
            firsts: BinaryHeap::new(),
            given: None,
        };
        (0..self.runs.len())
            .try_for_each(|run| items.refill(Item { run, ..Item::default() }))
            .map_err(failed)?;
        Ok(items)
    }
}

pub(super) struct Items {
    runs: Vec<BufReader<ScratchReader>>,
    firsts: BinaryHeap<Reverse<Item>>,
    given: Option<Item>,
}

impl Items {
    /// Reads the next of a run into the buffers of the one before it.
    fn refill(&mut self, mut item: Item) -> io::Result<()> {
        let (run, mut lengths) = (&mut self.runs[item.run], [[0; 4]; 2]);
        if run.fill_buf()?.is_empty() {
            return Ok(());
        }
        run.read_exact(lengths.as_flattened_mut())?;
        for (part, length) in [&mut item.key, &mut item.value].into_iter().zip(lengths) {
            part.resize(u32::from_le_bytes(length) as usize, 0);
            run.read_exact(part)?;
        }
        self.firsts.push(Reverse(item));
        Ok(())
    }

    pub fn next(&mut self) -> Result<Option<&Item>> {
        self.given.take().map(|item| self.refill(item)).transpose().map_err(failed)?;
        self.given = self.firsts.pop().map(|Reverse(item)| item);
        Ok(self.given.as_ref())
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_sorts_over_many_runs_and_keeps_the_order_of_equal_keys() {
        let mut random = StdRng::seed_from_u64(1);
        let mut sorter = Sorter { run_bytes: 1000, ..Sorter::new(&std::env::temp_dir()).unwrap() };
        let key =
            |_| Vec::from_iter((0..random.random_range(0..4)).map(|_| random.random_range(0..4u8)));
        let mut all = Vec::from_iter(
            (0..5000).map(key).zip((0..5000u32).rev().map(|it| it.to_be_bytes().to_vec())),
        );
        all.iter().for_each(|(key, value)| sorter.push(key, value).unwrap());
        all.sort_by(|a, b| a.0.cmp(&b.0));
        let mut items = sorter.finish().unwrap().items().unwrap();
        let found = std::iter::from_fn(|| {
            items.next().unwrap().map(|it| (it.key.clone(), it.value.clone()))
        });
        assert_eq!(Vec::from_iter(found), all);
    }
}
