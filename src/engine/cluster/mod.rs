//! The replicated log, and the nodes that share it. This is the only module that names openraft.
//!
//! The leader proposes [`Batch`]es of change sets, and every node applies them to its store once
//! they are committed. Beside Raft, each node pings every member (`peers`), which is how it knows
//! their sites and health, and how it learns that it has been removed or fenced. What always holds:
//!
//! - A batch names the term and the transaction that it was computed on, and is skipped on every
//!   node alike if either does not hold. Raft may refuse one proposal and accept the next.
//! - A node [leads](Cluster::leading) only while a majority has promised to vote for no other (`lease`).
//! - Raft messages pass only between nodes of one cluster that have not lost their data since they
//!   first met (`identity`), or gone back to an older folder (`lineage`), and that answer at the
//!   address which the cluster has for them (`copies`).
//! - Nothing is sent that a member could not read (`features`).
//! - A node whose disk stalls, or whose files vanish, is out of service (`disks`).
//! - A node answers reads only while it can vouch for its data (`health`). One that has had to
//!   drop its data votes only as if it still had it (`healing`).
//! - The log is purged only up to what the tables have flushed.
//! - A `witness` votes and keeps the log, but is never the active, and no node takes its tables.
//! - Nothing of openraft's own serialisation is stored or sent: see `codec`.
//!
//! In a switchover the active drains its writes, sees that the target has the whole log, gives up
//! its lease, and tells the target to stand for election at once. If no new active appears it stands
//! again itself (`leadership`). In a failover, the winner of the election may pass the lead on in the
//! same way (`succession`).

mod addresses;
mod codec;
mod compaction;
mod copies;
mod disks;
mod features;
mod healing;
mod health;
mod identity;
mod join;
mod leadership;
mod lease;
mod lineage;
mod links;
mod log;
mod machine;
mod members;
mod network;
mod pace;
mod payload;
mod peers;
mod pings;
mod proposal;
mod readiness;
mod refound;
mod reports;
mod service;
mod stall;
mod succession;
#[cfg(test)]
mod tests;
mod thrift;
mod witness;

use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;
use openraft::async_runtime::WatchReceiver;
use openraft::impls::leader_id_std;
use openraft::{Config, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::engine::store::{Folder, Space, Store, blocking};
use crate::net::{Address, Dialer, Named};
use crate::proto::internal::Member;
pub(crate) use crate::proto::internal::Report;
use compaction::Retention;
use copies::Callers;
pub(crate) use healing::prepare_to_heal;
use health::Health;
use identity::Identity;
use lease::Promises;
use lineage::Seen;
use log::Log;
use machine::{Machine, Paces};
pub(crate) use members::MemberChange;
use payload::Proposal;
pub(crate) use peers::Peer;
use peers::Peers;
use proposal::EntryEffect;
pub(crate) use proposal::{Batch, ProposalError};
use readiness::Arrival;
pub(crate) use refound::restore;
use reports::LevelOnDisk;
use succession::Succession;
pub(crate) use witness::MEMORY_MIB as WITNESS_MEMORY_MIB;

openraft::declare_raft_types!(
    Types:
        D = Proposal,
        R = EntryEffect,
        Node = Member,
        LeaderId = leader_id_std::LeaderId<u64, u64>,
);

type Raft = openraft::Raft<Types, Machine>;
type Metrics = openraft::RaftMetrics<Types>;

pub(crate) const VOTERS_MAX: usize = 7;

pub(crate) fn is_majority(some: usize, all: usize) -> bool {
    some > all / 2
}

pub(crate) struct Options {
    /// `None` keeps the name that the node has.
    pub name: Option<String>,
    pub site: Option<String>,
    /// Where other nodes reach this one, unless `listed` says.
    pub address: Address,
    /// The nodes to found a cluster with, or to find one through.
    pub listed: Vec<Named>,
    /// Whether the node only ever joins a cluster, and founds none.
    pub joins: bool,
    /// Which of the listed nodes is a witness.
    pub witness: Option<String>,
    /// How long a silent leader keeps its followers' votes. The other timings follow from it.
    pub lease: Duration,
    /// How much of the log is kept once the tables have flushed it.
    pub log_bytes: u64,
    /// The whole node's, of which the tables get their share.
    pub memory_bytes: usize,
    pub dialer: Dialer,
}

impl Options {
    /// A node also is one if its folder or the cluster says so.
    pub fn is_witness(&self) -> bool {
        self.witness.is_some() && self.witness == self.name
    }
}

/// How far this node's log is, by index.
#[derive(Default)]
pub(crate) struct LogState {
    pub term: u64,
    pub purged: u64,
    pub applied: u64,
    pub committed: u64,
    pub last: u64,
}

/// This node's part in the cluster. Clones share it.
#[derive(Clone)]
pub(crate) struct Cluster(Arc<Shared>);

pub(crate) struct Shared {
    options: Options,
    folder: Folder,
    space: Space,
    store: Store,
    log: Log,
    identity: Identity,
    peers: Peers,
    callers: Callers,
    seen: Seen,
    arrival: Mutex<Arrival>,
    promises: Promises,
    succession: Succession,
    retention: Retention,
    standbys: thrift::Standbys,
    /// Of the tables. The log has its own.
    paces: Paces,
    level_on_disk: Mutex<LevelOnDisk>,
    health: watch::Sender<Health>,
    /// Empty until the node has joined, and for good if it is out of service.
    raft: OnceLock<Raft>,
    started: Instant,
    /// A restart forgets the promise made to the leader, so the node waits it out.
    votes_from: Instant,
    /// The latest term whose lease this node has given up.
    abdicated: AtomicU64,
    /// The term in which this node takes writes, as the engine last said.
    serving_term: watch::Sender<Option<u64>>,
    /// The log is committed, and on disk at another site, up to this index.
    site_index: watch::Sender<u64>,
    /// Since when this node, as the leader, has had entries that it gets no majority for.
    uncommitted_since: Mutex<Option<Instant>>,
    changing_members: tokio::sync::Mutex<()>,
    receiving_snapshot: Arc<tokio::sync::Mutex<()>>,
}

impl Deref for Cluster {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Cluster {
    /// Opens the log and the tables. The node answers pings from here on, and takes part once it
    /// [runs](Self::run).
    pub async fn open(folder: &Folder, space: Space, options: Options) -> anyhow::Result<Self> {
        healing::start_afresh_if_due(folder).await?;
        let (log_pace, paces) = disks::paces(options.lease);
        let (log, before) =
            Log::open(folder, options.log_bytes, log_pace).context("cannot open the log")?;
        let is_witness = options.is_witness() || before.own.iter().any(|own| own.is_witness);
        let memory = if is_witness { witness::MEMORY_FOR_TABLES } else { options.memory_bytes };
        let store = disks::open_tables(folder, &log, &before, memory)?;
        let identity = Identity::open(folder, &log, &before, &store, &options).await?;
        witness::prepare_tables(&store, identity.own().is_witness)?;
        let applied = codec::decode_applied(&store.head().applied)?.last_log_id;
        let promised_ms = before.own.as_ref().map_or(0, |own| own.lease_ms);
        let cluster = Self(Arc::new(Shared {
            options,
            folder: folder.clone(),
            space,
            store,
            log,
            identity,
            peers: Peers::default(),
            callers: Callers::default(),
            seen: Seen::load(folder),
            arrival: Mutex::default(),
            promises: Promises::default(),
            succession: Succession::default(),
            retention: Retention::default(),
            standbys: thrift::Standbys::default(),
            paces,
            level_on_disk: Mutex::default(),
            health: watch::Sender::new(Health::after(&before, applied.map_or(0, |id| id.index))),
            raft: OnceLock::new(),
            started: Instant::now(),
            votes_from: Instant::now() + Duration::from_millis(promised_ms.into()),
            abdicated: AtomicU64::new(0),
            serving_term: watch::Sender::new(None),
            site_index: watch::Sender::new(0),
            uncommitted_since: Mutex::default(),
            changing_members: tokio::sync::Mutex::default(),
            receiving_snapshot: Arc::default(),
        }));
        cluster.refound().await?;
        cluster.replay_committed().await?;
        Ok(cluster)
    }

    /// Returns only if the node must restart, to heal or to be a witness, or if it cannot go on.
    pub async fn run(&self) -> anyhow::Result<()> {
        let (mut health, was_witness) = (self.health.subscribe(), self.is_witness());
        if self.fault().is_none() {
            self.join().await?;
        }
        if self.is_witness() != was_witness {
            return Ok(());
        }
        tokio::select! {
            biased;
            _ = health.wait_for(|health| health.fault.is_some()) => {}
            damage = self.store.damage() => self.fail_as_damaged(&damage),
            Err(error) = self.take_part() => {
                // A node that restarted now would lose the last of its data.
                if !self.notice_lost_files().await {
                    return Err(error);
                }
            }
        }
        self.go_out_of_service().await?;
        if self.health.borrow().damaged && self.has_folder_to_heal_in().await {
            return self.wait_until_healable().await;
        }
        std::future::pending().await
    }

    async fn take_part(&self) -> anyhow::Result<std::convert::Infallible> {
        let lease_ms = self.options.lease.as_millis() as u64;
        let config = Config {
            heartbeat_interval: lease_ms / 5,
            election_timeout_min: lease_ms / 2,
            election_timeout_max: lease_ms,
            quorum_loss_probe_interval: Some(lease_ms * 2),
            enable_pre_vote: Some(true),
            enable_elect: false,
            enable_leader_restore: Some(false),
            // Without this the leader panics on meeting a node that has started afresh.
            allow_log_reversion: Some(true),
            backoff: "20ms ...200ms".into(),
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..Config::default()
        };
        let machine = Machine::new(self.store.clone(), self.health.clone(), self.paces.clone());
        let raft = Raft::new(
            self.id(),
            Arc::new(config.validate()?),
            self.clone(),
            self.log.clone(),
            machine,
        )
        .await?;
        self.found(&raft).await?;
        // Until Raft has handled a request its metrics are blank, and name no members.
        raft.with_raft_state(|_| ()).await?;
        let raft = self.raft.get_or_init(|| raft);
        tokio::select! {
            never = self.keep_pinging() => never,
            never = self.introduce() => never,
            never = self.watch_health() => never,
            never = self.watch_arrival() => never,
            never = self.watch_files() => never,
            never = self.watch_pace() => never,
            never = self.keep_seen() => never,
            never = self.raise_feature_level(raft) => never,
            never = self.govern_elections(raft) => never,
            never = self.stand_if_first(raft) => never,
            never = self.tend_members(raft) => never,
            never = self.track_other_site(raft) => never,
            never = self.compact(raft) => never,
            error = stopped(raft) => Err(error),
            why = self.log.failure() => Err(anyhow::anyhow!("cannot write the log: {why}")),
        }
    }

    /// Leaves the tables and the log so that the next start can serve at once.
    pub async fn stop(&self) -> anyhow::Result<()> {
        let was_serving = self.raft.get().is_some() && self.problem_in_role().is_none();
        self.health.send_modify(|health| health.stopping = true);
        if let Some(raft) = self.raft.get() {
            _ = raft.shutdown().await;
        }
        let store = self.store.clone();
        blocking(move || store.flush()).await.context("cannot flush the tables")?;
        self.seen.save(&self.folder).await;
        let stopped = (was_serving, self.index_of(&self.store.head()));
        Ok(self.identity.update(|it| (it.stopped_cleanly, it.stopped_at) = stopped).await?)
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn id(&self) -> u64 {
        self.identity.own().id
    }

    pub fn name(&self) -> String {
        self.identity.own().name
    }

    pub fn site(&self) -> String {
        self.identity.own().site
    }

    pub fn lease(&self) -> Duration {
        self.options.lease
    }

    pub fn log_state(&self) -> LogState {
        let index = |id: Option<codec::LogId>| id.map_or(0, |id| id.index);
        let state = self.metrics(|metrics| LogState {
            term: metrics.current_term,
            purged: index(metrics.purged),
            applied: index(metrics.last_applied),
            committed: index(metrics.local_committed),
            last: metrics.last_log_index.unwrap_or(0),
        });
        state.unwrap_or_default()
    }

    /// `None` while the node takes no part.
    fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> Option<T> {
        Some(read(&self.raft.get()?.metrics().borrow_watched()))
    }
}

async fn stopped(raft: &Raft) -> anyhow::Error {
    let mut roles = raft.server_metrics();
    while roles.changed().await.is_ok() {}
    match &raft.metrics().borrow_watched().running_state {
        Err(fatal) => anyhow::anyhow!("{fatal}"),
        Ok(()) => anyhow::anyhow!("the replicated log has stopped"),
    }
}
