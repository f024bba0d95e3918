//! The tables as they were at one moment: runs in memory, over a snapshot of RocksDB.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use rocksdb::{DBRawIterator, ErrorKind, ReadOptions, ReadTier, Snapshot};
use tokio::sync::watch;

use super::filter::{Filter, Sought};
use super::generation::Generation;
use super::run::{Merged, Row, Run};
use super::{Error, Head, Read, Result, Rows, merge, off_the_runtime};

pub(super) struct Reading<'a> {
    snapshot: Snapshot<'a>,
    anywhere: ReadOptions,
    in_cache: ReadOptions,
}

fn options(snapshot: &Snapshot, tier: ReadTier) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_snapshot(snapshot);
    options.set_read_tier(tier);
    options
}

self_cell::self_cell!(
    pub(super) struct Disk {
        owner: Arc<Generation>,
        #[covariant]
        dependent: Reading,
    }
);

impl Disk {
    pub(super) fn as_of_now(generation: Arc<Generation>) -> Arc<Self> {
        Arc::new(Self::new(generation, |generation| {
            let snapshot = generation.db.snapshot();
            let [anywhere, in_cache] =
                [ReadTier::All, ReadTier::BlockCache].map(|it| options(&snapshot, it));
            Reading { snapshot, anywhere, in_cache }
        }))
    }
}

#[derive(Clone)]
pub(super) struct Layers {
    pub head: Arc<Head>,
    /// The oldest first.
    pub runs: Vec<Arc<Run>>,
    /// Together they cover all runs, and spare most reads a look at each.
    pub filters: Vec<Arc<Filter>>,
    pub disk: Arc<Disk>,
    pub damage: watch::Sender<Option<String>>,
}

impl Layers {
    /// With nothing in memory.
    pub fn over(generation: Generation, damage: watch::Sender<Option<String>>) -> Result<Self> {
        let head = generation.db.get(Head::KEY)?;
        let head = head.map_or_else(|| Ok(Head::default()), |it| Head::decode(&it))?;
        let disk = Disk::as_of_now(Arc::new(generation));
        Ok(Self { head: head.into(), runs: Vec::new(), filters: Vec::new(), disk, damage })
    }
}

/// What a read does that the cache cannot answer.
#[derive(Clone, Copy, PartialEq)]
enum Miss {
    Waits,
    LeavesRuntime,
    Fails,
}

#[derive(Clone)]
pub(crate) struct View {
    pub(super) layers: Arc<Layers>,
    miss: Miss,
}

impl From<Layers> for View {
    fn from(layers: Layers) -> Self {
        Self { layers: layers.into(), miss: Miss::Waits }
    }
}

fn is_uncached<T>(result: &std::result::Result<T, rocksdb::Error>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Incomplete)
}

impl View {
    /// For brief work in an async task. A read that must go to the disk first lets the other tasks go.
    pub fn on_runtime(self) -> Self {
        Self { miss: Miss::LeavesRuntime, ..self }
    }

    /// The same for work that can be done again elsewhere. Such a read fails with [`Error::Uncached`].
    pub fn cached(&self) -> Self {
        Self { miss: Miss::Fails, ..self.clone() }
    }

    pub fn head(&self) -> &Arc<Head> {
        &self.layers.head
    }

    /// It rises whenever the tables are replaced whole.
    pub(super) fn generation(&self) -> u64 {
        self.layers.disk.borrow_owner().number
    }

    /// One of RocksDB's own figures, by its name after `rocksdb.`.
    pub fn figure(&self, name: &str) -> Option<u64> {
        self.layers.disk.borrow_owner().db.property_int_value(&*format!("rocksdb.{name}")).ok()?
    }

    pub fn buffered_bytes(&self) -> usize {
        super::run::memory_bytes(&self.layers.runs)
    }

    /// Tells the store of any damage in `result`.
    pub(super) fn noting<T>(&self, result: Result<T>) -> Result<T> {
        if let Some(error) = result.as_ref().err().filter(|error| error.is_damage()) {
            self.layers.damage.send_replace(Some(error.to_string()));
        }
        result
    }

    fn in_memory(&self, key: &[u8]) -> Option<Row<'_>> {
        let sought = Sought::new(key);
        self.may_have_in_memory(sought).then(|| self.in_runs(sought))?
    }

    fn may_have_in_memory(&self, sought: Sought) -> bool {
        self.layers.filters.iter().fold(false, |may, filter| may | filter.may_have(sought))
    }

    fn in_runs(&self, sought: Sought) -> Option<Row<'_>> {
        self.layers.runs.iter().rev().find_map(|run| run.get(sought))
    }

    /// `read` is tried on the cache alone first, if the thread must not wait.
    fn on_disk<T>(
        &self,
        read: impl Fn(&Generation, &ReadOptions) -> std::result::Result<T, rocksdb::Error>,
    ) -> Result<T> {
        let (generation, reading) =
            (self.layers.disk.borrow_owner(), self.layers.disk.borrow_dependent());
        let mut result = read(
            generation,
            if self.miss == Miss::Waits { &reading.anywhere } else { &reading.in_cache },
        );
        if is_uncached(&result) {
            if self.miss == Miss::Fails {
                return Err(Error::Uncached);
            }
            result = off_the_runtime(|| read(generation, &reading.anywhere));
        }
        self.noting(result.map_err(Error::from))
    }

    /// Lends each row from `from` up to `until` to `visit`, for as long as that returns true.
    ///
    /// It is for long reads: it waits for the disk, copies nothing, and leaves the cache as it is.
    pub fn visit(
        &self,
        from: &[u8],
        until: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let disk = &self.layers.disk;
        let mut options = options(&disk.borrow_dependent().snapshot, ReadTier::All);
        options.set_iterate_upper_bound(until);
        options.fill_cache(false);
        let mut below = disk.borrow_owner().db.raw_iterator_opt(options);
        below.seek(from);
        for newer in self.buffered(from, until).map(Some).chain([None]) {
            while let Some((key, value)) = below.item() {
                match newer.map_or(Ordering::Less, |newer| key.cmp(newer.key())) {
                    Ordering::Greater => break,
                    Ordering::Less if !visit(key, value)? => return Ok(()),
                    _ => below.next(),
                }
            }
            if !below.valid() {
                self.noting(below.status().map_err(Error::from))?;
            }
            if let Some((key, value)) = newer.and_then(|row| Some((row.key(), row.value()?)))
                && !visit(key, value)?
            {
                break;
            }
        }
        Ok(())
    }

    /// The changes in that range that have not been flushed.
    pub(super) fn buffered(&self, from: &[u8], until: &[u8]) -> Merged<'_> {
        Merged::between(self.layers.runs.iter().map(|run| &**run), from, until)
    }

    /// The values of ascending keys. Together they are found faster than one by one.
    pub fn get_all(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>> {
        // Confined to the cache, RocksDB's MultiGet still reads files, and can report an absent row as empty.
        if self.miss != Miss::Waits {
            return keys.iter().map(|key| self.get(key)).collect();
        }
        // In steps with no branches, so that the processor waits for many filters' words at once.
        let sought = Vec::from_iter(keys.iter().map(|key| Sought::new(key)));
        let may_have = Vec::from_iter(sought.iter().map(|it| self.may_have_in_memory(*it)));
        let found =
            sought.into_iter().zip(may_have).map(|(it, may)| may.then(|| self.in_runs(it))?);
        let found = Vec::from_iter(found);
        let missing =
            || keys.iter().zip(&found).filter(|(_, row)| row.is_none()).map(|(key, _)| *key);
        let mut below = Vec::new();
        if missing().next().is_some() {
            below = self.on_disk(|generation, options| {
                let values = generation.db.batched_multi_get_cf_opt(
                    generation.family(),
                    missing(),
                    true,
                    options,
                );
                values
                    .into_iter()
                    .map(|value| Ok(value?.as_deref().map(Bytes::copy_from_slice)))
                    .collect()
            })?;
        }
        let mut below = below.into_iter();
        Ok(found
            .into_iter()
            .map(|row| row.map_or_else(|| below.next().flatten(), Row::owned_value))
            .collect())
    }
}

impl Read for View {
    fn feature_level(&self) -> u32 {
        self.head().feature_level
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.in_memory(key) {
            Some(row) => Ok(row.owned_value()),
            None => self.on_disk(|generation, options| {
                Ok(generation
                    .db
                    .get_pinned_opt(key, options)?
                    .as_deref()
                    .map(Bytes::copy_from_slice))
            }),
        }
    }

    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a> {
        let tier = if self.miss == Miss::Waits { ReadTier::All } else { ReadTier::BlockCache };
        let below = Scan {
            view: self,
            tier,
            from: from.into(),
            until: until.into(),
            iterator: None,
            has_ended: false,
        };
        let above = self.buffered(from, until);
        merge(below, above.map(|row| (Bytes::copy_from_slice(row.key()), row.owned_value())))
    }
}

/// The rows on disk.
struct Scan<'a> {
    view: &'a View,
    tier: ReadTier,
    /// Where to begin, or to begin again once the cache has not been enough.
    from: Vec<u8>,
    until: Vec<u8>,
    iterator: Option<DBRawIterator<'a>>,
    has_ended: bool,
}

impl Scan<'_> {
    fn step(&mut self) -> std::result::Result<Option<(Bytes, Bytes)>, rocksdb::Error> {
        let disk = &self.view.layers.disk;
        self.iterator.iter_mut().for_each(DBRawIterator::next);
        let iterator = self.iterator.get_or_insert_with(|| {
            let mut options = options(&disk.borrow_dependent().snapshot, self.tier);
            options.set_iterate_upper_bound(&*self.until);
            let mut iterator = disk.borrow_owner().db.raw_iterator_opt(options);
            iterator.seek(&self.from);
            iterator
        });
        match iterator.item() {
            Some((key, value)) => {
                Ok(Some((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value))))
            }
            None => iterator.status().map(|()| None),
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let must_leave = self.view.miss == Miss::LeavesRuntime && self.tier == ReadTier::All;
        let row = if must_leave { off_the_runtime(|| self.step()) } else { self.step() };
        if self.tier == ReadTier::BlockCache {
            if is_uncached(&row) && self.view.miss == Miss::Fails {
                self.has_ended = true;
                return Some(Err(Error::Uncached));
            } else if is_uncached(&row) {
                (self.tier, self.iterator) = (ReadTier::All, None);
                return self.next();
            }
            row.iter().flatten().for_each(|(key, _)| self.from = super::key_after(key));
        }
        self.has_ended = !matches!(row, Ok(Some(_)));
        self.view.noting(row.map_err(Error::from)).transpose()
    }
}
