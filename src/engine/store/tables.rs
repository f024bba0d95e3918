//! A node's tables: opening them, and publishing each new state to readers.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{BlockBasedOptions, Cache, DBCompressionType, LogLevel, Options};
use tempfile::TempDir;
use tokio::sync::watch;

use super::flushes::Flushes;
use super::generation::{CURRENT, Generation, missing, newest, number_of, paths_in};
use super::view::Layers;
use super::{Head, Result, Table, View};

pub(crate) const MEMORY_MIB: u32 = 1900;
/// The shares of a node's memory. The buffer may fill a second time while it is flushed.
const CACHE_PERCENT: usize = 32;
const BUFFER_PERCENT: usize = 5;
/// It bounds what a restart must replay.
const BUFFER_BYTES_MAX: usize = 128 << 20;

/// A node's tables. Clones share them.
#[derive(Clone)]
pub(crate) struct Store(pub(super) Arc<Shared>);

pub(super) struct Shared {
    root: PathBuf,
    options: Options,
    /// With its full size.
    cache: (Cache, usize),
    pub flushes: Flushes,
    pub buffer_bytes: usize,
    current: RwLock<View>,
    head: watch::Sender<Arc<Head>>,
    settings_checksum: watch::Sender<u64>,
}

impl Head {
    pub fn settings_checksum(&self) -> u64 {
        self.tallies.checksum_of(|table| table == Table::SETTINGS)
    }
}

impl Store {
    pub fn open(root: &Path) -> Result<Self> {
        Self::open_within(root, (MEMORY_MIB as usize) << 20)
    }

    /// `memory_bytes` is for the whole node.
    pub fn open_within(root: &Path, memory_bytes: usize) -> Result<Self> {
        let buffer_bytes = (memory_bytes / 100 * BUFFER_PERCENT).min(BUFFER_BYTES_MAX);
        let cache_bytes = memory_bytes / 100 * CACHE_PERCENT;
        let cache = (Cache::new_hyper_clock_cache(cache_bytes, 0), cache_bytes);
        Self::open_with(root, cache, buffer_bytes)
    }

    /// Cuts the cache to half its size, or gives it all of that back.
    pub fn shrink_cache(&self, shrinks: bool) {
        let (mut cache, bytes) = self.0.cache.clone();
        cache.set_capacity(if shrinks { bytes / 2 } else { bytes });
    }

    /// A copy that shares the cache, and the files that neither changes. It lasts as long as its folder.
    pub fn fork(&self) -> Result<(Self, TempDir)> {
        let folder = tempfile::Builder::new().prefix("fork-").tempdir_in(self.root())?;
        self.flush()?;
        Checkpoint::new(&self.generation().db)?.create_checkpoint(folder.path().join("1"))?;
        Ok((Self::open_with(folder.path(), self.0.cache.clone(), self.0.buffer_bytes / 8)?, folder))
    }

    fn open_with(root: &Path, cache: (Cache, usize), buffer_bytes: usize) -> Result<Self> {
        let options = options(&cache.0);
        let paths = paths_in(root)?;
        let number = newest(&paths);
        let layers =
            Layers::over(Generation::open(root, number, &options)?, watch::Sender::default())?;
        fs::File::open(root)?.sync_all()?;
        for leftover in paths.iter().filter(|path| number_of(path) != Some(number)) {
            if leftover.is_dir() {
                fs::remove_dir_all(leftover)?
            } else {
                fs::remove_file(leftover)?
            }
        }
        Ok(Self(Arc::new(Shared {
            root: root.to_owned(),
            options,
            cache,
            flushes: Flushes::default(),
            buffer_bytes,
            settings_checksum: watch::Sender::new(layers.head.settings_checksum()),
            head: watch::Sender::new(layers.head.clone()),
            current: RwLock::new(layers.into()),
        })))
    }

    pub fn head(&self) -> Arc<Head> {
        self.0.current.read().head().clone()
    }

    /// Changes whenever the settings do.
    pub fn watch_settings(&self) -> watch::Receiver<u64> {
        self.0.settings_checksum.subscribe()
    }

    pub fn watch_head(&self) -> watch::Receiver<Arc<Head>> {
        self.0.head.subscribe()
    }

    pub fn view(&self) -> View {
        self.0.current.read().clone()
    }

    /// Returns once a read has met damage, whoever it was for.
    pub async fn damage(&self) -> String {
        let mut damage = self.view().layers.damage.subscribe();
        _ = damage.wait_for(Option::is_some).await;
        damage.borrow().clone().unwrap_or_default()
    }

    /// Fails if a file of the tables has gone. It waits for the disk.
    pub fn check_files(&self) -> Result<()> {
        let generation = self.generation();
        let names = || -> Result<Vec<String>> {
            let files = generation.db.live_files()?.into_iter();
            let names = files.map(|file| file.name.trim_start_matches('/').into());
            Ok(names.chain([CURRENT.into()]).collect())
        };
        for name in names()? {
            // A compaction may just have replaced it.
            if !generation.path().join(&name).try_exists()? && names()?.contains(&name) {
                return Err(missing(generation.number, &name));
            }
        }
        Ok(())
    }

    pub(super) fn generation(&self) -> Arc<Generation> {
        self.view().layers.disk.borrow_owner().clone()
    }

    pub fn root(&self) -> &Path {
        &self.0.root
    }

    pub(super) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(super) fn publish(&self, layers: Layers) {
        let head = layers.head.clone();
        let old = std::mem::replace(&mut *self.0.current.write(), layers.into());
        if !Arc::ptr_eq(old.head(), &head) {
            let settings = head.settings_checksum();
            self.0
                .settings_checksum
                .send_if_modified(|old| std::mem::replace(old, settings) != settings);
            self.0.head.send_replace(head);
        }
    }
}

pub(super) fn options(cache: &Cache) -> Options {
    // Filters and indexes in the cache keep memory flat as the tables grow, and small files keep them small.
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(cache);
    blocks.set_bloom_filter(12.0, false);
    blocks.set_cache_index_and_filter_blocks(true);
    blocks.set_cache_index_and_filter_blocks_with_high_priority(true);
    blocks.set_pin_l0_filter_and_index_blocks_in_cache(true);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&blocks);
    options.set_compression_type(DBCompressionType::Snappy);
    options.set_target_file_size_base(16 << 20);
    // Each of these files has keys from all over the tables, so a compaction rewrites a whole level.
    options.set_level_zero_file_num_compaction_trigger(8);
    options.set_max_bytes_for_level_base(256 << 20);
    // With every file open, the tables can still be backed up after their folder has been deleted.
    options.set_max_open_files(-1);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options
}
