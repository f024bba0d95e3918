//! The room on the data folder's disk.
//!
//! RocksDB cannot even open on a disk that is quite full. So a node keeps a file that only takes up
//! room, and deletes it when the disk runs low. It then counts as full until the file fits again.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;

use super::{Folder, blocking};

const RESERVE_FILE: &str = "reserve";
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Clones share what is known.
#[derive(Clone)]
pub(crate) struct Space(Arc<Shared>);

struct Shared {
    folder: Folder,
    reserve: u64,
    free: AtomicU64,
    full: AtomicBool,
}

impl Space {
    /// Returns once there is room to start in.
    pub async fn claim(folder: Folder, reserve: u64) -> Self {
        // A copy of the folder may have left it a hole, which takes up no room.
        let path = folder.path().join(RESERVE_FILE);
        if path.metadata().is_ok_and(|file| file.blocks() * 512 < file.len()) {
            _ = fs::remove_file(path);
        }
        let (free, full) = (AtomicU64::new(u64::MAX), AtomicBool::new(false));
        let space = Self(Arc::new(Shared { folder, reserve, free, full }));
        let mut has_said = false;
        while space.check().await < reserve / 8 {
            if !std::mem::replace(&mut has_said, true) {
                tracing::error!("the reserve has been used up too; waiting for room to start in");
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
        space
    }

    /// Whether clients' writes must stop.
    pub fn is_full(&self) -> bool {
        self.0.full.load(Ordering::Relaxed)
    }

    /// Whether the active's must stop too, to leave room for a restart.
    pub fn is_exhausted(&self) -> bool {
        self.is_full() && self.0.free.load(Ordering::Relaxed) < self.0.reserve / 2
    }

    /// The free bytes, and the size of the disk.
    pub async fn usage(&self) -> io::Result<(u64, u64)> {
        let folder = self.0.folder.clone();
        let disk = blocking(move || statvfs(folder.path())).await?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Ok((bytes(disk.f_bavail), bytes(disk.f_blocks)))
    }

    pub async fn watch(&self) -> Infallible {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.check().await;
        }
    }

    /// Gives the free bytes.
    async fn check(&self) -> u64 {
        let shared = self.0.clone();
        // A disk that fails in any other way is for the log to find out about.
        if let Ok((is_held, free)) = blocking(move || shared.tend()).await {
            self.0.free.store(free, Ordering::Relaxed);
            match (self.0.full.swap(!is_held, Ordering::Relaxed), is_held) {
                (false, false) => tracing::error!(
                    "the disk is full; writes stop until {} MiB are free",
                    (self.0.reserve * 2) >> 20
                ),
                (true, true) => tracing::info!("the disk has room again"),
                _ => {}
            }
        }
        self.0.free.load(Ordering::Relaxed)
    }
}

impl Shared {
    fn free(&self) -> io::Result<u64> {
        let disk = statvfs(self.folder.path())?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Says whether the reserve is held now, and how much is free beside it.
    fn tend(&self) -> io::Result<(bool, u64)> {
        let (path, free) = (self.folder.path().join(RESERVE_FILE), self.free()?);
        match fs::metadata(&path) {
            Ok(file) if file.len() == self.reserve && free >= self.reserve / 2 => {
                return Ok((true, free));
            }
            Ok(_) => fs::remove_file(&path)?,
            Err(_) => {}
        }
        let is_held = self.free()? >= self.reserve * 2 && self.hold(&path).is_ok();
        Ok((is_held, self.free()?))
    }

    fn hold(&self, path: &std::path::Path) -> io::Result<()> {
        let file = File::create(path)?;
        match fallocate(&file, FallocateFlags::empty(), 0, self.reserve) {
            Err(Errno::OPNOTSUPP) => {
                io::copy(&mut io::Read::take(io::repeat(1), self.reserve), &mut &file).map(drop)
            }
            allocated => Ok(allocated?),
        }
    }
}
