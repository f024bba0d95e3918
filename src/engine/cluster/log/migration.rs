//! Rewriting the log of format 1, which was a RocksDB, as segments.
//!
//! The new log is built beside the old. Raising the folder's format decides for it: before that a
//! crash leaves a folder of format 1, and after it the next start finishes the exchange.

use std::fs;
use std::io;
use std::path::Path;

use bytes::Bytes;
use prost::Message;
use rocksdb::{DB, DBRecoveryMode, LogLevel, Options, ReadOptions};

use super::disk::Disk;
use super::mark::Mark;
use super::{FOLDER, sync_folder};
use crate::engine::cluster::codec;
use crate::engine::cluster::pace::Pace;
use crate::engine::store::{Error, Folder};
use crate::process::faults;
use crate::proto::internal::NodeState;

const UNFINISHED: &str = "log.new";
const ENTRY_PREFIX: u8 = b'e';
const WRITE_BYTES: usize = 4 << 20;

pub(super) fn migrate(folder: &Folder, keep_bytes: u64) -> io::Result<()> {
    let (old, new) = (folder.path().join(FOLDER), folder.path().join(UNFINISHED));
    if folder.format() == 1 {
        abandon(folder)?;
        if fs::read_dir(&old).is_ok_and(|mut files| files.any(holds_data)) {
            tracing::info!("rewriting the log of format 1");
            // It may have failed for want of room.
            copy(&old, folder, keep_bytes).inspect_err(|_| _ = abandon(folder))?;
        }
        faults::crash_point("before-migration");
        folder.raise_format()?;
        faults::crash_point("after-migration");
    }
    if new.exists() {
        remove(&old)?;
        faults::crash_point("between-logs");
        fs::rename(new, old)?;
        sync_folder(folder.path())?;
    }
    Ok(())
}

pub(super) fn abandon(folder: &Folder) -> io::Result<()> {
    remove(&folder.path().join(UNFINISHED))?;
    Mark::remove(folder)
}

fn holds_data(file: io::Result<fs::DirEntry>) -> bool {
    file.is_ok_and(|file| file.path().extension().is_some_and(|it| it == "log" || it == "sst"))
}

fn remove(path: &Path) -> io::Result<()> {
    if path.exists() { fs::remove_dir_all(path) } else { Ok(()) }
}

fn copy(old: &Path, folder: &Folder, keep_bytes: u64) -> io::Result<()> {
    let mut options = Options::default();
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_log_level(LogLevel::Warn);
    let failed = |error| io::Error::other(Error::of_opening(error));
    let db = DB::open_for_read_only(&options, old, false).map_err(failed)?;
    let get = |key: &str| db.get(key).map_err(failed);
    let mut disk = Disk::open(&folder.subfolder(UNFINISHED)?, folder, keep_bytes, Pace::default())?;

    let mut range = ReadOptions::default();
    range.set_iterate_range([ENTRY_PREFIX]..[ENTRY_PREFIX + 1]);
    range.fill_cache(false);
    let (mut rows, mut entries, mut bytes) = (db.raw_iterator_opt(range), Vec::new(), 0);
    rows.seek_to_first();
    while let Some((key, entry)) = rows.item() {
        let index = u64::from_be_bytes(key[1..].try_into().map_err(codec::invalid)?);
        entries.push((index, Bytes::copy_from_slice(entry)));
        bytes += entry.len();
        if bytes >= WRITE_BYTES {
            disk.append(&std::mem::take(&mut entries))?;
            bytes = 0;
        }
        rows.next();
    }
    rows.status().map_err(failed)?;
    disk.append(&entries)?;

    disk.manifest.vote = get("vote")?.map(|it| Message::decode(&*it)).transpose()?;
    disk.manifest.purged = get("purged")?.map(|it| Message::decode(&*it)).transpose()?;
    let state = NodeState::decode(&*get("node")?.unwrap_or_default())?;
    // Format 1 does not say how far the tables were, so they must have all of the log.
    let stopped_at = disk.segments.last_index().unwrap_or(0);
    disk.save_node_state(NodeState { stopped_at, ..state })
}
