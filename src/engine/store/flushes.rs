//! How far the write buffer's flushes are.

use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::Result;
use super::run::Run;

#[derive(Default)]
pub(super) struct Flushes {
    pub state: Mutex<State>,
    pub flush_ended: Condvar,
    /// Runs that have been flushed, with their sizes. Old views keep some of them alive. Its lock is
    /// never held for long, as that of `state` may be.
    flushed: Mutex<Vec<(Weak<Run>, usize)>>,
}

impl Flushes {
    /// The size of the flushed runs that are still alive, these included.
    pub fn held_bytes(&self, newly_flushed: &[Arc<Run>]) -> usize {
        let mut flushed = self.flushed.lock();
        flushed.retain(|(run, _)| run.strong_count() > 0);
        flushed.extend(newly_flushed.iter().map(|run| (Arc::downgrade(run), run.memory_bytes())));
        flushed.iter().map(|(_, bytes)| bytes).sum()
    }
}

#[derive(Default)]
pub(super) struct State {
    /// While a flush runs, how many of the oldest runs it is writing.
    pub flushing: Option<usize>,
    /// Whether anything has changed since the last flush began.
    pub is_dirty: bool,
    /// After a flush has failed, the tables take no more.
    pub failure: Option<String>,
    /// How many of RocksDB's compactions are known to have failed.
    pub background_errors: u64,
}

impl State {
    pub fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), |why| Err(std::io::Error::other(why).into()))
    }
}
