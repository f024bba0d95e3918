//! The thread that writes the log. It covers all the entries that have piled up with a single sync.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::disk::Disk;
use crate::proto::internal::{LogId, NodeState, Vote};

/// The mark and the last segment are synced in turn, unless entries show how the disk is.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A slow disk is left this many times as long between two of those.
const PROBE_REST_FACTOR: u32 = 4;
/// One sync takes no more entries once it has this much.
const SYNC_BYTES: usize = 4 << 20;

pub(super) enum Write {
    Entries(Vec<(u64, Bytes)>),
    Vote(Vote),
    NodeState(Box<NodeState>),
    TruncateFrom(u64),
    Purge(LogId),
}

pub(super) type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

/// How far the disk is. It is brought up to date before anyone is told of a write.
#[derive(Default)]
pub(super) struct Synced {
    pub progress: AtomicU64,
    pub index: AtomicU64,
    /// The latest entry that is committed, which may not be on disk yet.
    pub committed: Mutex<LogId>,
    /// The bytes of the entries that wait for it.
    pub backlog: watch::Sender<usize>,
    /// After a failed write nothing more is written, since the log must have no hole.
    pub failure: watch::Sender<Option<String>>,
}

pub(super) struct Writer {
    disk: Disk,
    synced: Arc<Synced>,
    entries: Vec<(u64, Bytes)>,
    bytes: usize,
    waiting: Vec<Done>,
}

impl Writer {
    pub fn new(disk: Disk, synced: Arc<Synced>) -> Self {
        *synced.committed.lock() = disk.committed;
        let writer = Self { disk, synced, entries: Vec::new(), bytes: 0, waiting: Vec::new() };
        writer.publish();
        writer
    }

    pub fn run(mut self, queue: &Receiver<(Write, Done)>) {
        let (mut next_probe, mut marked) = (Instant::now() + PROBE_INTERVAL, None);
        loop {
            match queue.recv_timeout(next_probe.saturating_duration_since(Instant::now())) {
                Ok(first) => self.take(first),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            while self.bytes < SYNC_BYTES
                && let Ok(next) = queue.try_recv()
            {
                self.take(next);
            }
            self.flush();
            let now = Instant::now();
            if now >= next_probe {
                let is_idle = marked.take() == Some(self.disk.progress());
                _ = self.attempt(|disk| if is_idle { disk.probe() } else { disk.sync_mark() });
                marked = (!is_idle).then(|| self.disk.progress());
                next_probe = Instant::now() + PROBE_INTERVAL.max(now.elapsed() * PROBE_REST_FACTOR);
            }
        }
    }

    fn take(&mut self, (write, done): (Write, Done)) {
        if !matches!(write, Write::Entries(_)) {
            self.flush();
        }
        let written = match write {
            Write::Entries(entries) => {
                self.bytes += entries.iter().map(|(_, entry)| entry.len()).sum::<usize>();
                self.entries.extend(entries);
                return self.waiting.push(done);
            }
            Write::Vote(vote) => self.attempt(|disk| disk.save_vote(vote)),
            Write::NodeState(state) => self.attempt(|disk| disk.save_node_state(*state)),
            Write::TruncateFrom(index) => self.attempt(|disk| disk.truncate_from(index)),
            Write::Purge(through) => self.attempt(|disk| disk.purge(through)),
        };
        done(written.map_err(io::Error::other));
    }

    fn flush(&mut self) {
        let (entries, bytes) = (std::mem::take(&mut self.entries), std::mem::take(&mut self.bytes));
        let written = self.attempt(|disk| disk.append(&entries));
        self.synced.backlog.send_modify(|backlog| *backlog -= bytes);
        self.waiting.drain(..).for_each(|done| done(written.clone().map_err(io::Error::other)));
    }

    fn attempt(&mut self, write: impl FnOnce(&mut Disk) -> io::Result<()>) -> Result<(), String> {
        if let Some(failure) = &*self.synced.failure.borrow() {
            return Err(failure.clone());
        }
        let committed = *self.synced.committed.lock();
        if self.disk.segments.last_index() >= Some(committed.index) {
            self.disk.committed = committed;
        }
        let written = write(&mut self.disk).map_err(|error| error.to_string());
        match &written {
            Ok(()) => self.publish(),
            Err(why) => _ = self.synced.failure.send_replace(Some(why.clone())),
        }
        written
    }

    fn publish(&self) {
        let purged = self.disk.manifest.purged.map(|id| id.index);
        let index = self.disk.segments.last_index().max(purged).unwrap_or(0);
        self.synced.index.store(index, Ordering::Release);
        self.synced.progress.store(self.disk.progress(), Ordering::Release);
    }
}
