//! Ordered tables in RocksDB.
//!
//! A key is a [`Table`] byte and whatever the table's owner puts after it. The store knows no data
//! model: it applies change sets, and keeps a [`Head`] that says how many rows each table has and
//! what their checksum is. What always holds:
//!
//! - Rows and head are flushed in one file, so they agree after any crash.
//! - The tables have no write-ahead log of their own. A crash takes them back to their last flush
//!   and the replicated log brings them forward again, so that log must be kept up to a flush.
//! - The store computes its checksum from its own rows, never from what the active says it is.
//! - A [`View`] never changes, and holds up no writer however long it is kept.

mod apply;
pub(crate) mod backup;
mod batch;
mod buffer;
mod creations;
mod fields;
mod files;
mod filter;
mod flushes;
mod folder;
pub(crate) mod frames;
mod generation;
mod head;
mod history;
mod identity;
mod image;
mod readers;
mod run;
mod salvage;
mod scratch;
mod space;
mod tables;
#[cfg(test)]
mod tests;
mod view;

use std::ops::Bound;

use bytes::Bytes;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;

pub(crate) use batch::{Batch, Change, Committed};
pub(crate) use creations::{Creations, NewRow, NumberKey};
pub(crate) use folder::{Folder, create_durably, rename_durably, replace};
pub(crate) use head::{Head, Table, Tallies, row_hash};
pub(crate) use history::{HistoryPosition, HistorySize, KeyPattern, Undo};
pub(crate) use identity::identity;
pub(crate) use image::{Image, Staged};
pub(crate) use readers::reading_briefly;
pub(crate) use scratch::{ScratchReader, scratch_file};
pub(crate) use space::Space;
pub(crate) use tables::{MEMORY_MIB, Store};
pub(crate) use view::View;

/// The newest format that this build knows. It refuses what is newer.
///
/// A node's own files go over to it at once. What nodes share does so only when all of them can read
/// it: the format of the tables is the cluster's feature level.
pub(crate) const FORMAT: u32 = 2;

pub(crate) fn feature_level_max() -> u32 {
    FORMAT + u32::from(crate::process::faults::is_planted("next-release"))
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Rocks(rocksdb::Error),
    #[error("{0}")]
    Io(std::io::Error),
    #[error("damaged data: {0}")]
    Damaged(String),
    #[error(
        "the data has format {0}, but this pdba knows only formats up to {FORMAT}: upgrade pdba"
    )]
    NewerFormat(u32),
    #[error("it changes more than one transaction can hold")]
    Oversized,
    /// Only from a [`View::cached`].
    #[error("it is not in the cache")]
    Uncached,
}

impl Error {
    /// A file that RocksDB misses as it opens has been lost.
    pub fn of_opening(error: rocksdb::Error) -> Self {
        let is_lost = error.kind() != rocksdb::ErrorKind::Corruption
            && error.as_ref().contains("No such file or directory");
        if is_lost { Self::Damaged(error.into_string()) } else { error.into() }
    }

    /// Whether the stored data is wrong, as opposed to out of reach for now.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Rocks(error) => error.kind() == rocksdb::ErrorKind::Corruption,
            Self::Damaged(_) => true,
            Self::Io(_) | Self::NewerFormat(_) | Self::Oversized | Self::Uncached => false,
        }
    }
}

/// [`Error::is_damage`] for an error that may have come through openraft, which keeps only its text.
pub(crate) fn tells_of_damage(error: &anyhow::Error) -> bool {
    let text = format!("{error:#}");
    text.contains("Corruption: ") || text.contains("damaged data: ")
}

pub(crate) fn tells_of_full_disk(error: &anyhow::Error) -> bool {
    format!("{error:#}").contains("No space left on device")
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        Self::Rocks(error)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::Io)
    }
}

impl From<prost::DecodeError> for Error {
    fn from(error: prost::DecodeError) -> Self {
        Self::Damaged(error.to_string())
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Keys and values, in ascending order of key.
pub(crate) type Rows<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes)>> + 'a>;

/// Read access to the tables. These calls may wait for the disk.
pub(crate) trait Read {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The rows from `from` up to but not including `until`.
    fn scan<'a>(&'a self, from: &[u8], until: &[u8]) -> Rows<'a>;

    /// The format that new rows may have. A reader that does not know gives the oldest.
    fn feature_level(&self) -> u32 {
        1
    }
}

/// The smallest key that sorts after `key`.
pub(crate) fn key_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The range that [`Read::scan`] covers, in a form that a `BTreeMap` accepts even if it is empty.
pub(crate) fn bounds<'a>(from: &'a [u8], until: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(from), Bound::Excluded(until.max(from)))
}

/// Lays changes over rows. A change with no value hides the row.
pub(crate) fn merge<'a>(
    below: impl Iterator<Item = Result<(Bytes, Bytes)>> + 'a,
    above: impl Iterator<Item = (Bytes, Option<Bytes>)> + 'a,
) -> Rows<'a> {
    let (mut below, mut above) = (below.peekable(), above.peekable());
    Box::new(std::iter::from_fn(move || {
        loop {
            let Some((key, _)) = above.peek() else { return below.next() };
            match below.peek() {
                Some(Ok((lower, _))) if lower == key => _ = below.next(),
                Some(Ok((lower, _))) if lower > key => {}
                Some(_) => return below.next(),
                None => {}
            }
            if let (key, Some(value)) = above.next()? {
                return Some(Ok((key, value)));
            }
        }
    }))
}

/// Waits on this thread, once any async tasks that it was running have been given to another.
fn off_the_runtime<T>(wait: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
        _ => wait(),
    }
}

/// [`blocking`] for one piece of a long read. Such a piece may meet a transaction of the largest size,
/// so few run at once.
pub(crate) async fn reading_in_bulk<T: Send + 'static>(
    read: impl FnOnce() -> T + Send + 'static,
) -> T {
    static READERS: Semaphore = Semaphore::const_new(3);
    let turn = READERS.acquire().await;
    crate::process::memory::wait_for_room().await;
    blocking(move || (read(), turn).0).await
}

/// Runs work that may wait for the disk, off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_) => std::future::pending().await,
    }
}
