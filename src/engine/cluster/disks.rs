//! What a node does when its files are gone, its disk stalls, or its entries get nowhere.
//!
//! A node whose disk has stalled is out of service until that is quick again. If the other voters
//! can do without it, it also gives way: it falls silent as a leader, so that they elect another.
//! Otherwise it carries on, since slow writes are better than none.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::ensure;
use tokio::time::{Instant, sleep};

use super::log::Log;
use super::machine::Paces;
use super::network::APPEND_STALL_LEASES;
use super::pace::Pace;
use super::{Cluster, Peer, codec, healing};
use crate::engine::store::{self, Folder, Head, Store, blocking};
use crate::proto::internal::NodeState;
use crate::proto::internal::node_state::Refound;

const TABLES: &str = "tables";
const PACE_INTERVAL: Duration = Duration::from_millis(25);
const FILES_INTERVAL: Duration = Duration::from_secs(1);
/// No disk is expected to keep up with a shorter lease.
const LEASE_MIN: Duration = Duration::from_millis(500);
const LOG_STALL_LEASES: u32 = 2;
/// Applying may have to wait for a flush, and that for a compaction.
const APPLY_STALL_LEASES: u32 = 40;
/// Long enough for the others to miss their leader, and elect another.
const SILENCE_LEASES: u32 = 6;
/// A deletion that is under way gets this long to show how far it goes.
const DELETION_WAIT: Duration = Duration::from_secs(3);

/// For the log, and for the tables.
pub(super) fn paces(lease: Duration) -> (Pace, Paces) {
    let pace = |leases| Pace::new(lease.max(LEASE_MIN) * leases);
    (
        pace(LOG_STALL_LEASES),
        Paces { apply: pace(APPLY_STALL_LEASES), flush: pace(APPLY_STALL_LEASES) },
    )
}

/// Fails unless the log can bring the tables forward from where they are.
pub(super) fn open_tables(
    folder: &Folder,
    log: &Log,
    state: &NodeState,
    memory_bytes: usize,
) -> anyhow::Result<Store> {
    let root = folder.subfolder(TABLES)?;
    let applied = |head: &Head| codec::decode_applied(&head.applied).ok()?.last_log_id;
    let store = match Store::open_within(&root, memory_bytes) {
        // A restored node has nothing but its tables.
        Err(error)
            if error.is_damage() && state.own.is_some() && state.refound() == Refound::No =>
        {
            tracing::warn!("the tables do not open ({error}); trying an earlier state and the log");
            let salvaged = Store::salvage(&root, |head| applied(head) >= log.purged());
            if !salvaged.is_ok_and(|it| it) && log.purged().is_none() && log.bytes() > 0 {
                folder.set_aside(TABLES)?;
            }
            Store::open_within(&folder.subfolder(TABLES)?, memory_bytes)?
        }
        opened => opened?,
    };
    let applied = applied(&store.head());
    let what = if applied.is_none() { "missing" } else { "older than the start of its log" };
    ensure!(applied >= log.purged(), store::Error::Damaged(format!("its tables are {what}")));
    Ok(store)
}

fn vanished(folder: &Folder) -> String {
    format!(
        "this node's data folder {} has vanished; do not stop the node before you have a backup, \
         which it can still give",
        folder.path().display()
    )
}

impl Cluster {
    fn has_lost_files(&self) -> bool {
        self.health.borrow().has_lost_files
    }

    /// Whether the node is out of service, but may have the last copy of some data.
    pub fn may_be_last_copy(&self) -> bool {
        let has_lost_writes = self.fault().is_some_and(|it| it == super::health::HAS_LOST_WRITES);
        (self.has_lost_files() || has_lost_writes) && !self.is_witness()
    }

    /// Takes the node out of service if files have gone, and says whether they have.
    pub(super) async fn notice_lost_files(&self) -> bool {
        let (folder, log, store) = (self.folder.clone(), self.log.clone(), self.store.clone());
        let check = move || {
            let checked = log.check_files().map_err(Into::into).and_then(|()| store.check_files());
            match checked.err().filter(store::Error::is_damage) {
                _ if folder.has_vanished() => Some(vanished(&folder)),
                damage => Some(healing::damage_fault(&damage?.to_string())),
            }
        };
        let Some(fault) = blocking(check).await else { return false };
        self.health.send_modify(|health| {
            let is_first = health.fault.is_none();
            health.has_lost_files |= is_first;
            health.damaged |= is_first;
        });
        // If the files are put back, the next start finds nothing wrong.
        self.fail_until_restart(fault);
        true
    }

    pub(super) async fn watch_files(&self) -> anyhow::Result<Infallible> {
        loop {
            sleep(FILES_INTERVAL).await;
            self.notice_lost_files().await;
        }
    }

    /// A folder that has vanished may only have been unmounted, so no new one is made in its place.
    pub(super) async fn has_folder_to_heal_in(&self) -> bool {
        if !self.has_lost_files() {
            return true;
        }
        sleep(DELETION_WAIT).await;
        let folder = self.folder.clone();
        let has_vanished = blocking(move || folder.has_vanished()).await;
        if has_vanished {
            self.health.send_modify(|health| health.fault = Some(vanished(&self.folder)));
        }
        !has_vanished
    }

    pub fn has_stalled(&self) -> bool {
        self.log.pace().has_stalled() || self.paces.apply.hangs() || self.paces.flush.hangs()
    }

    pub(super) fn gives_way(&self) -> bool {
        self.health.borrow().gives_way
    }

    /// For how long this node, as the leader, has committed none of the entries that it has.
    pub fn uncommitted_for(&self) -> Duration {
        self.uncommitted_since.lock().map(|since| since.elapsed()).unwrap_or_default()
    }

    /// Whether the other voters that are in service are a majority, and have all the data.
    fn is_dispensable(&self) -> bool {
        let (reports, membership) = (self.peers.reports(), self.membership());
        let is_sound = |id: &&u64| reports.iter().any(|(of, it)| of == *id && it.fault.is_empty());
        let sets = membership.get_joint_config();
        sets.iter().all(|set| set.iter().filter(is_sound).count() * 2 > set.len())
            && !Peer::are_behind_witness(self.members().iter().filter(|it| it.id != self.id()))
    }

    pub(super) async fn watch_pace(&self) -> anyhow::Result<Infallible> {
        let (mut committed, mut silent_until) = (0, Instant::now());
        loop {
            sleep(PACE_INTERVAL).await;
            let (now, log) = (Instant::now(), self.log_state());
            let has_moved = std::mem::replace(&mut committed, log.committed) != log.committed;
            let is_stuck = self.leading().is_some() && log.last > log.committed && !has_moved;
            let since = *self.uncommitted_since.lock();
            *self.uncommitted_since.lock() = is_stuck.then(|| since.unwrap_or(now));
            // As on a path that carries heartbeats but nothing larger. Its streams have begun anew once.
            if self.uncommitted_for() > self.lease() * (APPEND_STALL_LEASES + SILENCE_LEASES)
                && !self.identity.state().manual_failover
                && self.is_dispensable()
            {
                tracing::error!("this node's entries do not reach the others; it gives way");
                silent_until = now + self.lease() * SILENCE_LEASES;
            }

            let has_stalled = self.has_stalled();
            let gives_way = now < silent_until || (has_stalled && self.is_dispensable());
            self.health.send_if_modified(|health| {
                let before = (health.has_stalled, health.gives_way);
                (health.has_stalled, health.gives_way) = (has_stalled, gives_way);
                match (before.0, has_stalled) {
                    (false, true) => {
                        tracing::error!("out of service: the disk hangs or is too slow")
                    }
                    (true, false) => tracing::info!("the disk is quick again"),
                    _ => {}
                }
                before != (has_stalled, gives_way)
            });
        }
    }
}
