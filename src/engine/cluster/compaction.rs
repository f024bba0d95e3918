//! Keeps the log to its size. openraft's own policy counts entries, and ours differ too much in size.
//!
//! A member that is being sent entries or a copy of the tables needs the log from there on. It holds
//! the purge back only while it is in service, and only until a new copy would cost less than the log.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::witness::Followers;
use super::{Cluster, Raft};
use crate::engine::store::blocking;

const INTERVAL: Duration = Duration::from_millis(250);
/// How long a hold lasts after a copy has been sent, for its receiver to ask for the log.
const LINGER: Duration = Duration::from_secs(3);
/// However small the tables are, the log may grow by this much for a member's sake.
const GRACE_BYTES_MIN: u64 = 16 << 20;
/// So the witness slows writes down well before the active would give up on sending a voter its log.
const WITNESS_GRACE_BYTES: u64 = 4 << 20;
const GRACE_BYTES_BESIDE_WITNESS: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct Retention {
    /// Members, and the entries that the copies on their way to them are at.
    holds: Mutex<Vec<Weak<(u64, u64)>>>,
    /// The entries before this one are purged whoever needs them.
    floor: AtomicU64,
    /// Whether a witness's log is at its bound, and can drop nothing.
    is_full: watch::Sender<bool>,
}

pub(super) struct Hold(Arc<(u64, u64)>);

impl Hold {
    pub fn linger(self) {
        tokio::spawn(async move {
            tokio::time::sleep(LINGER).await;
            drop(self.0);
        });
    }
}

impl Retention {
    /// Asks to keep the entries after `index` for a member, until this is dropped.
    pub fn hold(&self, member: u64, index: u64) -> Hold {
        let (hold, mut holds) = (Arc::new((member, index)), self.holds.lock());
        holds.retain(|hold| hold.strong_count() > 0);
        holds.push(Arc::downgrade(&hold));
        Hold(hold)
    }

    pub async fn wait_for_room(&self) {
        if *self.is_full.borrow() {
            _ = self.is_full.subscribe().wait_for(|is_full| !is_full).await;
        }
    }

    /// Whether a stream that still needs this entry must end.
    pub fn must_go(&self, index: u64) -> bool {
        index < self.floor.load(Ordering::Relaxed)
    }
}

impl Cluster {
    pub(super) async fn compact(&self, raft: &Raft) -> anyhow::Result<Infallible> {
        let mut followers = Followers::default();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let store = self.store.clone();
            blocking(move || store.check()).await?;
            // It waits for half as much again, so that the tables are not flushed all the time.
            let (keep, bytes) = (self.options.log_bytes, self.log.bytes());
            let beyond = self.log.last_beyond(keep).filter(|_| bytes >= keep + keep / 2);
            let (through, is_full) = match self.is_witness() {
                true => {
                    let is_at_bound = bytes >= keep + keep / 2 + WITNESS_GRACE_BYTES;
                    self.purgeable(&mut followers, beyond, is_at_bound)
                }
                false => (beyond, false),
            };
            self.retention.is_full.send_if_modified(|it| std::mem::replace(it, is_full) != is_full);
            let Some(mut through) = through else { continue };
            let tables = self.store.view().figure("total-sst-files-size").unwrap_or(0);
            let has_witness = self.membership().nodes().any(|(_, member)| member.is_witness);
            let least = if has_witness { GRACE_BYTES_BESIDE_WITNESS } else { GRACE_BYTES_MIN };
            let is_patient = bytes < keep + keep / 2 + tables.max(least);
            if is_patient {
                through = through.min(self.held_after());
            }
            let metrics = raft.metrics().borrow_watched().clone();
            if let Some(flushed) = metrics.snapshot {
                let through = through.min(flushed.index);
                _ = raft.trigger().purge_log(through).await;
                if !is_patient {
                    self.retention.floor.store(through + 1, Ordering::Relaxed);
                }
            }
            if metrics.snapshot.is_none_or(|flushed| flushed.index < through)
                && metrics.last_applied > metrics.snapshot
            {
                _ = raft.trigger().snapshot().await;
            }
        }
    }

    fn held_after(&self) -> u64 {
        let holds = Vec::from_iter(self.retention.holds.lock().iter().filter_map(Weak::upgrade));
        let mates = self.mates();
        let holds = holds.iter().filter(|hold| mates.iter().any(|mate| mate.id == hold.0));
        holds.map(|hold| hold.1).min().unwrap_or(u64::MAX)
    }
}
