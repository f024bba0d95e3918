//! The tables on disk.
//!
//! The tables live in a numbered folder. Replacing them whole is one rename to the next number, and
//! the highest number is the one in force, so a crash leaves either the old tables or the new.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rocksdb::{ColumnFamily, DB, DEFAULT_COLUMN_FAMILY_NAME, Options};

use super::{Error, Result};

pub(super) const CURRENT: &str = "CURRENT";

pub(super) struct Generation {
    pub db: DB,
    pub number: u64,
    // After `db`, so that the database is closed before its files go.
    folder: RemovedOnceReplaced,
}

struct RemovedOnceReplaced {
    path: PathBuf,
    replaced: AtomicBool,
}

impl Drop for RemovedOnceReplaced {
    fn drop(&mut self) {
        if self.replaced.load(Ordering::Acquire) {
            // What is left behind goes at the next start.
            _ = fs::remove_dir_all(&self.path);
        }
    }
}

impl Generation {
    pub fn family(&self) -> &ColumnFamily {
        self.db.cf_handle(DEFAULT_COLUMN_FAMILY_NAME).expect("it was opened with the database")
    }

    pub fn open(root: &Path, number: u64, options: &Options) -> Result<Self> {
        let path = root.join(number.to_string());
        // RocksDB would start an empty database, and delete the files of this one.
        if !path.join(CURRENT).exists()
            && paths_in(&path).is_ok_and(|all| all.iter().any(|it| is_rows(it)))
        {
            return Err(missing(number, CURRENT));
        }
        let families = [(DEFAULT_COLUMN_FAMILY_NAME, options.clone())];
        let db = DB::open_cf_with_opts(options, &path, families).map_err(Error::of_opening)?;
        Ok(Self {
            db,
            number,
            folder: RemovedOnceReplaced { path, replaced: AtomicBool::new(false) },
        })
    }

    pub fn path(&self) -> &Path {
        &self.folder.path
    }

    /// Its files go once no view reads them.
    pub fn retire(&self) {
        self.folder.replaced.store(true, Ordering::Release);
    }
}

pub(super) fn paths_in(folder: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

pub(super) fn number_of(path: &Path) -> Option<u64> {
    path.file_name()?.to_str()?.parse().ok()
}

pub(super) fn newest(generations: &[PathBuf]) -> u64 {
    generations.iter().filter_map(|path| number_of(path)).max().unwrap_or(1)
}

pub(super) fn is_rows(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "sst")
}

pub(super) fn missing(generation: u64, file: &str) -> Error {
    Error::Damaged(format!("tables/{generation}/{file} is missing"))
}
