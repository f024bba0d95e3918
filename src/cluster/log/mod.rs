//! The Raft log, and what else a node must never forget: its vote and its identity.
//!
//! An appended entry is readable at once from memory. One thread writes to disk, in order, and
//! covers whatever has piled up with a single fsync.

mod disk;
mod recent;

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::{Arc, mpsc};

use openraft::EntryPayload;
use openraft::storage::{IOFlushed, LogState, RaftLogReader, RaftLogStorage};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::oneshot;

use super::Types;
use super::codec::{self, Entry, LogId, Vote};
use crate::proto::internal::NodeState;
use crate::store::blocking;
use disk::{Disk, Write};
use recent::Recent;

/// The most that one read returns when openraft lets us choose, unless one entry is larger.
const READ_BYTES_MAX: usize = 1 << 20;

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

/// Clones share the log.
#[derive(Clone)]
pub(super) struct Log {
    disk: Arc<Disk>,
    recent: Arc<Mutex<Recent>>,
    vote: Arc<Mutex<Option<Vote>>>,
    // Bounded by what the active lets be in flight, and by what a standby lets be unanswered.
    writes: mpsc::Sender<(Write, Done)>,
}

impl Log {
    pub fn open(path: &Path) -> io::Result<Self> {
        let disk = Arc::new(Disk::open(path)?);
        let mut recent = Recent::default();
        disk.visit(0, u64::MAX, |index, bytes| {
            recent.count(index, bytes.len());
            Ok(true)
        })?;
        let vote = Arc::new(Mutex::new(disk.vote()?));
        let (writes, queue) = mpsc::channel();
        let writer = disk.clone();
        std::thread::Builder::new().name("log".into()).spawn(move || write_all(&writer, &queue))?;
        Ok(Self { disk, recent: Arc::new(Mutex::new(recent)), vote, writes })
    }

    /// Returns once the files are closed, if there is no other clone.
    pub async fn close(self) {
        let Self { disk, writes, .. } = self;
        drop(writes);
        while Arc::strong_count(&disk) > 1 {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    }

    /// The last entry to purge so that about `keep_bytes` are left, if the log has outgrown that.
    pub fn excess(&self, keep_bytes: u64) -> Option<u64> {
        self.recent.lock().excess(keep_bytes)
    }

    pub fn node_state(&self) -> io::Result<NodeState> {
        self.disk.node_state()
    }

    pub async fn save_node_state(&self, state: &NodeState) -> io::Result<()> {
        self.write(Write::NodeState(state.encode_to_vec())).await
    }

    fn submit(&self, write: Write, done: Done) -> io::Result<()> {
        self.writes.send((write, done)).map_err(|_| io::Error::other("the log has stopped"))
    }

    async fn write(&self, write: Write) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        self.submit(write, Box::new(move |written| _ = done.send(written)))?;
        result.await.map_err(io::Error::other)?
    }

    async fn read(&self, start: u64, end: u64, bytes_max: usize) -> io::Result<Vec<Entry>> {
        // Taken before the disk is read: whatever is older than these is on disk for certain.
        let (first_recent, recent) = self.recent.lock().read(start, end, bytes_max);
        if start >= first_recent {
            return Ok(recent);
        }
        let disk = self.disk.clone();
        blocking(move || {
            let mut entries = Vec::new();
            let mut total = 0;
            disk.visit(start, end.min(first_recent), |_, bytes| {
                total += bytes.len();
                entries.push(codec::decode_entry(bytes.to_vec().into())?);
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

/// After a failed write nothing more is written, since the log must have no hole.
fn write_all(disk: &Disk, queue: &mpsc::Receiver<(Write, Done)>) {
    let mut result = Ok(());
    while let Ok(first) = queue.recv() {
        let (writes, waiting): (Vec<_>, Vec<_>) =
            [first].into_iter().chain(queue.try_iter()).unzip();
        result = result.and_then(|()| disk.write(&writes));
        for done in waiting {
            done(result.clone().map_err(io::Error::other));
        }
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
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
        self.read(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start, end, READ_BYTES_MAX).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(*self.vote.lock())
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        // Waits until everything appended so far is on disk.
        self.write(Write::Entries(Vec::new())).await?;
        let disk = self.disk.clone();
        blocking(move || {
            let last_purged_log_id = disk.purged()?;
            let last = disk.last_entry()?.map(|entry| entry.log_id);
            Ok(LogState { last_purged_log_id, last_log_id: last.or(last_purged_log_id) })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(Write::Vote(*vote)).await?;
        *self.vote.lock() = Some(*vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let mut encoded = Vec::new();
        let mut proposers = Vec::new();
        for mut entry in entries {
            let bytes = codec::encode_entry(&entry);
            if let EntryPayload::Normal(proposal) = &mut entry.payload {
                proposers.extend(proposal.logged.take());
                if proposal.encoded.replace(bytes.clone()).is_none() {
                    // It is the entry's last field, and need not be in memory twice.
                    proposal.batch = bytes.slice(bytes.len() - proposal.batch.len()..);
                }
            }
            let length = bytes.len();
            encoded.push((entry.log_id.index, bytes));
            self.recent.lock().push(entry, length);
        }
        let last = encoded.last().map(|(index, _)| *index);
        let recent = self.recent.clone();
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
        self.submit(Write::Entries(encoded), Box::new(done))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.map_or(0, |id| id.index + 1);
        self.write(Write::TruncateFrom(from)).await?;
        self.recent.lock().truncate_from(from);
        Ok(())
    }

    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        self.write(Write::Purge(through)).await?;
        self.recent.lock().purge_through(through.index);
        tracing::info!("purged the log through entry {}", through.index);
        Ok(())
    }
}
