//! The Raft log, and what else a node must never forget: its vote and its identity.
//!
//! Entries lie in numbered `segments`, as checked `record`s. A `manifest` lists the segments and holds
//! all the rest, and a `mark` outside the log's folder says how far both had come. What always holds:
//!
//! - An appended entry is readable at once from memory. One thread (`writer`) writes to disk, in order.
//! - Whatever a crash does to writes that were not synced, the log opens, with all that was.
//! - If anything that was synced is missing or wrong, it does not open (`recovery`).

mod disk;
mod manifest;
mod mark;
mod migration;
mod recent;
mod record;
mod recovery;
mod segments;
mod spares;
#[cfg(test)]
mod tests;
mod writer;

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use futures::{Stream, TryStreamExt, stream};
use openraft::EntryPayload;
use openraft::storage::{IOFlushed, LogState, RaftLogReader, RaftLogStorage};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Types;
use super::codec::{self, Entry, LogId, Vote};
use super::pace::Pace;
use crate::engine::store::{self, Folder, blocking};
use crate::proto::internal::NodeState;
use disk::Disk;
use recent::Recent;
use segments::Segments;
use writer::{Done, Synced, Write, Writer};

const FOLDER: &str = "log";
/// The most that one read returns when openraft lets us choose, unless one entry is larger.
const READ_BYTES_MAX: usize = 1 << 20;
/// A standby takes no more entries while this much waits for its disk.
const BACKLOG_BYTES_MAX: usize = 8 << 20;

fn damaged(what: String) -> io::Error {
    io::Error::other(store::Error::Damaged(what))
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Clones share the log.
#[derive(Clone)]
pub(super) struct Log {
    shared: Arc<Shared>,
    // Bounded by what the active lets be in flight, and on a standby by `wait_for_room`.
    writes: mpsc::Sender<(Write, Done)>,
}

struct Shared {
    segments: Arc<Segments>,
    synced: Arc<Synced>,
    pace: Pace,
    recent: Arc<Mutex<Recent>>,
    vote: Mutex<Option<Vote>>,
    purged: Mutex<Option<LogId>>,
}

impl Log {
    /// Also gives the node's state. `keep_bytes` is how much of the log will be kept.
    pub fn open(folder: &Folder, keep_bytes: u64, pace: Pace) -> io::Result<(Self, NodeState)> {
        migration::migrate(folder, keep_bytes)?;
        let disk = Disk::open(&folder.subfolder(FOLDER)?, folder, keep_bytes, pace.clone())?;
        let state = disk.manifest.node.clone().unwrap_or_default();
        let shared = Arc::new(Shared {
            segments: disk.segments.clone(),
            synced: Arc::default(),
            pace,
            recent: Arc::default(),
            vote: Mutex::new(disk.manifest.vote.map(Into::into)),
            purged: Mutex::new(disk.manifest.purged.map(Into::into)),
        });
        let (writer, (writes, queue)) = (Writer::new(disk, shared.synced.clone()), mpsc::channel());
        std::thread::Builder::new().name("log".into()).spawn(move || writer.run(&queue))?;
        Ok((Self { shared, writes }, state))
    }

    /// Takes the files out of use, so that the next log to be opened is a new one.
    pub fn set_aside(folder: &Folder) -> io::Result<()> {
        migration::abandon(folder)?;
        folder.set_aside(FOLDER)?;
        folder.raise_format()
    }

    /// Returns once the files are closed, if there is no other clone.
    pub async fn close(self) {
        let synced = self.shared.synced.clone();
        drop(self);
        while Arc::strong_count(&synced) > 1 {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    }

    pub fn bytes(&self) -> u64 {
        self.shared.segments.bytes()
    }

    /// The last entry to purge so that about `keep_bytes` are left.
    pub fn last_beyond(&self, keep_bytes: u64) -> Option<u64> {
        self.shared.segments.last_beyond(keep_bytes)
    }

    pub fn purged(&self) -> Option<LogId> {
        *self.shared.purged.lock()
    }

    /// Rises with every entry and every vote that reaches the disk, and never falls.
    pub fn progress(&self) -> u64 {
        self.shared.synced.progress.load(Ordering::Acquire)
    }

    /// The last entry that is on disk.
    pub fn synced_index(&self) -> u64 {
        self.shared.synced.index.load(Ordering::Acquire)
    }

    /// The last entry that was known to be committed, if the log has it.
    pub async fn last_committed(&self) -> io::Result<Option<u64>> {
        let known = LogId::from(*self.shared.synced.committed.lock());
        let logged = self.read(known.index..known.index + 1, usize::MAX).await?.pop();
        Ok(logged.filter(|entry| entry.log_id == known && known.index > 0).map(|_| known.index))
    }

    pub fn pace(&self) -> &Pace {
        &self.shared.pace
    }

    pub async fn wait_for_room(&self) {
        let backlog = &self.shared.synced.backlog;
        if *backlog.borrow() >= BACKLOG_BYTES_MAX {
            _ = backlog.subscribe().wait_for(|bytes| *bytes < BACKLOG_BYTES_MAX).await;
        }
    }

    /// Returns once a write has failed, whoever it was for.
    pub async fn failure(&self) -> String {
        let mut failure = self.shared.synced.failure.subscribe();
        _ = failure.wait_for(Option::is_some).await;
        failure.borrow().clone().unwrap_or_default()
    }

    /// Fails if a file has gone or shrunk. It waits for the disk.
    pub fn check_files(&self) -> io::Result<()> {
        self.shared.segments.check_files()
    }

    pub async fn save_node_state(&self, state: &NodeState) -> io::Result<()> {
        self.write(Write::NodeState(state.clone().into())).await
    }

    fn submit(&self, write: Write, done: Done) -> io::Result<()> {
        self.writes.send((write, done)).map_err(|_| io::Error::other("the log has stopped"))
    }

    async fn write(&self, write: Write) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.submit(write, Box::new(move |written| _ = done.send(written)))?;
        result.await.map_err(io::Error::other)?
    }

    async fn read(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let start = indexes.start.max(self.purged().map_or(0, |id| id.index + 1));
        // Taken before the disk is read: whatever is older than these is on disk for certain.
        let (first_recent, recent) = self.shared.recent.lock().read(start, indexes.end, bytes_max);
        if start >= first_recent {
            return Ok(recent);
        }
        let segments = self.shared.segments.clone();
        blocking(move || {
            let mut entries = Vec::new();
            let mut total = 0;
            segments.visit(start, indexes.end.min(first_recent), |bytes| {
                total += bytes.len();
                entries.push(codec::decode_entry(bytes)?);
                Ok(total < bytes_max)
            })?;
            if total < bytes_max {
                entries.extend(recent);
            }
            Ok(entries)
        })
        .await
    }
}

fn indexes(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(index) => *index,
        Bound::Excluded(index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(index) => index.saturating_add(1),
        Bound::Excluded(index) => *index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(indexes(range), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, READ_BYTES_MAX).await
    }

    /// openraft's own would read the whole range at once, which after a restart may be the whole log.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let piece = |(log, rest): (Self, Range<u64>)| async move {
            if rest.is_empty() {
                return io::Result::Ok(None);
            }
            let entries = log.read(rest.clone(), READ_BYTES_MAX).await?;
            let rest = entries.last().map(|last| last.log_id.index + 1..rest.end);
            Ok(rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), (log, rest))))
        };
        stream::try_unfold((self.clone(), indexes(range)), piece).try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(*self.shared.vote.lock())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        // Waits until everything appended so far is on disk.
        self.write(Write::Entries(Vec::new())).await?;
        let (last_purged_log_id, last) = (self.purged(), self.synced_index());
        let last = self.read(last..last + 1, usize::MAX).await?.pop().map(|entry| entry.log_id);
        Ok(LogState { last_purged_log_id, last_log_id: last.or(last_purged_log_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(Write::Vote((*vote).into())).await?;
        *self.shared.vote.lock() = Some(*vote);
        Ok(())
    }

    /// openraft is not told of it again, as it would replay with no bound on memory.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        *self.shared.synced.committed.lock() = committed.map(Into::into).unwrap_or_default();
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let (mut encoded, mut proposers, mut total) = (Vec::new(), Vec::new(), 0);
        for mut entry in entries {
            let bytes = codec::encode_entry(&entry);
            if let EntryPayload::Normal(proposal) = &mut entry.payload {
                proposers.extend(proposal.logged.take());
                if proposal.encoded.replace(bytes.clone()).is_none() {
                    // It need not be in memory twice.
                    proposal.batch = codec::batch_of(bytes.clone())?;
                }
            }
            let length = bytes.len();
            total += length;
            encoded.push((entry.log_id.index, bytes));
            self.shared.recent.lock().push(entry, length);
        }
        let last = encoded.last().map(|(index, _)| *index);
        let recent = self.shared.recent.clone();
        let done = move |written: io::Result<()>| {
            let on_disk = last.filter(|_| written.is_ok());
            flushed.io_completed(written);
            if let Some(last) = on_disk {
                for proposer in proposers {
                    proposer.send_replace(true);
                }
                recent.lock().evict_through(last);
            }
        };
        self.shared.synced.backlog.send_modify(|backlog| *backlog += total);
        self.submit(Write::Entries(encoded), Box::new(done))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.map_or(0, |id| id.index + 1);
        self.write(Write::TruncateFrom(from)).await?;
        self.shared.recent.lock().truncate_from(from);
        Ok(())
    }

    /// It does not wait for the disk, since Raft answers no heartbeat meanwhile.
    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        *self.shared.purged.lock() = Some(through);
        self.shared.recent.lock().purge_through(through.index);
        let done = move |written: io::Result<()>| {
            _ = written
                .inspect(|()| tracing::info!("purged the log through entry {}", through.index));
        };
        self.submit(Write::Purge(through.into()), Box::new(done))
    }
}
