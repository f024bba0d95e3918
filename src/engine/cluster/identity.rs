//! Who this node is, and whom it will talk to.
//!
//! Raft is safe only if a node never forgets a vote or an entry. So each data folder has a random
//! incarnation, each node writes down every other's when they first meet, and a node that comes back
//! with another one is refused. They pass on what they know, so one meeting is enough.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use parking_lot::RwLock;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::Options;
use super::log::Log;
use crate::engine::store::{self, Folder, Store, blocking, feature_level_max};
use crate::proto::internal::node_state::Refound;
use crate::proto::internal::{Hello, NodeState, Rescue, Stamp};

pub(super) const RESCUE_FILE: &str = Folder::IDENTITY;
const RUNS_KEPT: usize = 64;
const DEFAULT_NAME: &str = "pdba";

pub(super) fn read_rescue(folder: &Folder) -> Option<Rescue> {
    Rescue::decode(&*folder.read(RESCUE_FILE)?).ok()
}

/// Equal for nodes that were given the same list, in any order.
pub(super) fn seed(Options { listed, witness, .. }: &Options) -> u64 {
    let mut entries: Vec<_> =
        listed.iter().map(|node| format!("{}={}", node.name, node.address)).collect();
    entries.sort();
    entries.extend(witness.clone());
    if listed.len() > 1 { xxh3_64(entries.join(",").as_bytes()) } else { random_id() }
}

/// Ends the last run at `progress`, and adds the next.
pub(super) fn start_run(state: &mut NodeState, progress: u64) {
    let runs = &mut state.runs;
    runs.last_mut().into_iter().for_each(|last| last.progress = progress);
    let last = runs.last().map(|last| last.run).or(state.forgotten.map(|it| it.run));
    runs.push(Stamp { run: last.unwrap_or(0) + 1, run_id: random_id(), ..Stamp::default() });
    runs.drain(..runs.len().saturating_sub(RUNS_KEPT));
}

pub(super) fn random_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}

/// What to do about a node that has lost its data.
pub(super) fn wiped(name: &str) -> String {
    format!(
        "node {name} has lost the data that it had as a member; run `pdba member remove {name}` and \
         `pdba member add {name}=HOST`, then start it with an empty data folder"
    )
}

pub(super) fn foreign(name: &str) -> String {
    format!(
        "node {name} belongs to another cluster; check which of the two has your data before you \
         give either an empty data folder"
    )
}

impl Hello {
    pub(super) fn is_same_cluster(&self, other: &Self) -> bool {
        if self.cluster_id != 0 && other.cluster_id != 0 {
            self.cluster_id == other.cluster_id
        } else {
            self.seed == other.seed
        }
    }
}

impl NodeState {
    /// What is kept outside the log too, and outlasts starting afresh.
    pub(super) fn for_rescue(&self) -> Self {
        let Self { own, others, joined_at, manual_failover, moves, .. } = self.clone();
        Self { own, others, joined_at, manual_failover, moves, ..Self::default() }
    }
}

pub(super) struct Identity {
    folder: Folder,
    log: Log,
    /// Never ahead of the disk.
    state: RwLock<Arc<NodeState>>,
    saving: tokio::sync::Mutex<()>,
}

impl Identity {
    /// `before` is the state as the node left it.
    pub async fn open(
        folder: &Folder,
        log: &Log,
        before: &NodeState,
        store: &Store,
        options: &Options,
    ) -> anyhow::Result<Self> {
        let mut own = before.own.clone().unwrap_or_default();
        let is_new = before.own.is_none() && before.refound() == Refound::No;
        let rescued = read_rescue(folder).and_then(|rescue| rescue.state);
        let had_peers = rescued.is_some_and(|state| !state.others.is_empty());
        ensure!(
            !is_new || (store.head().applied.is_empty() && !had_peers),
            store::Error::Damaged("its log is missing".into())
        );
        match &options.name {
            Some(name) if own.id != 0 && *name != own.name => {
                bail!("it belongs to the node {}, not {name}", own.name)
            }
            Some(name) => own.name.clone_from(name),
            None if own.name.is_empty() => own.name = DEFAULT_NAME.into(),
            None => {}
        }
        if own.incarnation == 0 {
            own.incarnation = random_id();
        }
        let is_unused = own.id == 0 && store.head().applied.is_empty();
        ensure!(
            !options.is_witness() || own.is_witness || is_unused,
            "it holds a database, and a witness needs an empty folder"
        );
        if own.id == 0 {
            own.is_witness = options.is_witness();
            own.seed = if options.joins { random_id() } else { seed(options) };
        }
        own.site = options.site.clone().unwrap_or(own.site);
        own.lease_ms = options.lease.as_millis() as u32;
        own.feature_level_max = feature_level_max();

        let identity = Self {
            folder: folder.clone(),
            log: log.clone(),
            state: RwLock::new(Arc::new(before.clone())),
            saving: Default::default(),
        };
        let start = |state: &mut NodeState| {
            (state.own, state.stopped_cleanly) = (Some(own), false);
            start_run(state, log.progress());
        };
        identity.update(start).await?;
        identity.save_for_rescue(&identity.state()).await?;
        Ok(identity)
    }

    pub fn state(&self) -> Arc<NodeState> {
        self.state.read().clone()
    }

    pub fn own(&self) -> Hello {
        self.state.read().own.clone().unwrap_or_default()
    }

    pub fn known(&self, id: u64) -> Option<Hello> {
        self.state.read().known.iter().find(|known| known.id == id).cloned()
    }

    /// Whether that very folder has been admitted before, and still would be.
    pub fn has_met(&self, other: &Hello) -> bool {
        let state = self.state.read();
        let is_it = |known: &Hello| (known.id, known.incarnation) == (other.id, other.incarnation);
        state.known.iter().any(is_it)
            && state.own.as_ref().is_some_and(|own| own.id != 0 && own.is_same_cluster(other))
    }

    pub fn is_saving(&self) -> bool {
        self.saving.try_lock().is_err()
    }

    /// A node that was given no site may stand anywhere, and so beside any other. A witness counts nowhere.
    pub fn at_other_sites(&self) -> Vec<u64> {
        let state = self.state.read();
        let own = state.own.as_ref().map_or("", |own| &own.site);
        let is_elsewhere = |site: &str| !own.is_empty() && !site.is_empty() && site != own;
        let elsewhere = state.known.iter().filter(|it| is_elsewhere(&it.site) && !it.is_witness);
        elsewhere.map(|known| known.id).collect()
    }

    /// The shortest time for which this node or any of `voters` keeps its promise to a leader.
    pub fn shortest_lease(&self, voters: impl Iterator<Item = u64>) -> Duration {
        let state = self.state.read();
        let voters = voters.filter_map(|id| state.known.iter().find(|known| known.id == id));
        let shortest = voters.chain(&state.own).map(|hello| hello.lease_ms).min();
        Duration::from_millis(shortest.unwrap_or(0).into())
    }

    /// Returns once the change is on disk.
    pub async fn update<T>(&self, change: impl FnOnce(&mut NodeState) -> T) -> io::Result<T> {
        let _one_at_a_time = self.saving.lock().await;
        let mut state = NodeState::clone(&self.state());
        let result = change(&mut state);
        if state != *self.state() {
            self.log.save_node_state(&state).await?;
            if state.for_rescue() != self.state().for_rescue() {
                self.save_for_rescue(&state).await?;
            }
            *self.state.write() = Arc::new(state);
        }
        Ok(result)
    }

    async fn save_for_rescue(&self, state: &NodeState) -> io::Result<()> {
        let rescue = Rescue { state: Some(state.for_rescue()), afresh: false }.encode_to_vec();
        let folder = self.folder.clone();
        blocking(move || folder.write(RESCUE_FILE, &rescue)).await
    }

    pub async fn update_own(&self, change: impl FnOnce(&mut Hello)) -> io::Result<()> {
        self.update(|state| change(state.own.get_or_insert_default())).await
    }

    /// Accepts another node as a peer, along with those that it has met, or says why not.
    pub async fn admit(&self, other: &Hello, met: &[Hello]) -> Result<(), String> {
        let admit = |state: &mut NodeState| {
            let own = state.own.get_or_insert_default();
            if own.id == 0 {
                return Err(format!("node {} has not joined yet", own.name));
            }
            match state.known.iter().find(|known| known.id == other.id) {
                _ if other.id == 0 => {
                    return Err(format!("node {} has not joined yet", other.name));
                }
                _ if !own.is_same_cluster(other) => return Err(foreign(&other.name)),
                Some(known) if known.incarnation != other.incarnation => {
                    return Err(wiped(&other.name));
                }
                _ => {}
            }
            if own.cluster_id == 0 {
                own.cluster_id = other.cluster_id;
            }
            // What a node says of itself is newer than what others remember of it.
            state.known.retain(|known| known.id != other.id);
            for hello in [other].into_iter().chain(met).filter(|hello| hello.id != own.id) {
                if let Err(place) = state.known.binary_search_by_key(&hello.id, |known| known.id) {
                    state.known.insert(place, hello.clone());
                }
            }
            Ok(())
        };
        // Mostly nothing changes, and then no write that hangs may hold up the answer.
        let (before, mut after) = (self.state(), NodeState::clone(&self.state()));
        let admitted = admit(&mut after);
        if after == *before {
            return admitted;
        }
        self.update(admit).await.map_err(|error| error.to_string())?
    }
}
