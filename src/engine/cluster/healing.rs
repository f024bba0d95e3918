//! Healing a node whose log or tables are damaged: it starts afresh, and the active fills it again.
//!
//! That makes it forget votes and entries, which Raft does not allow. So it first hears from every
//! other voter. Whoever it voted for knows that term, and whatever it acknowledged is in another's
//! log. It then casts no vote in those terms, and until it has caught up, none for itself or for a
//! candidate whose log is shorter than the longest that it heard of.

use std::time::Duration;

use futures::future::join_all;
use openraft::storage::RaftLogStorage;
use prost::Message;

use super::codec::{LogId, Vote};
use super::identity::{RESCUE_FILE, read_rescue};
use super::leadership::NOBODY;
use super::log::Log;
use super::pace::Pace;
use super::{Cluster, Report};
use crate::engine::store::{Folder, blocking};
use crate::proto::internal::{Forgotten, NodeState, Rescue};

const ASK_INTERVAL: Duration = Duration::from_millis(200);
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

fn start_afresh_with(folder: &Folder, state: NodeState) -> std::io::Result<()> {
    folder.write(RESCUE_FILE, &Rescue { state: Some(state), afresh: true }.encode_to_vec())
}

pub(super) fn damage_fault(damage: &str) -> String {
    format!(
        "this node is damaged ({damage}); it heals once every other voter is in service, and if \
         there is none it needs a backup"
    )
}

/// For damage that keeps the node from running at all. Says whether a restart will lead to healing.
pub(crate) fn prepare_to_heal(folder: &Folder, damage: &anyhow::Error) -> std::io::Result<bool> {
    let state = read_rescue(folder).and_then(|rescue| rescue.state);
    let Some(state) = state.filter(|state| !state.others.is_empty()) else { return Ok(false) };
    let fault = damage_fault(&format!("{damage:#}"));
    start_afresh_with(folder, NodeState { fault, damaged: true, ..state }).map(|()| true)
}

/// Sets the log and the tables aside, if that was decided before the restart.
pub(super) async fn start_afresh_if_due(folder: &Folder) -> std::io::Result<()> {
    let Some(Rescue { state: Some(state), afresh: true }) = read_rescue(folder) else {
        return Ok(());
    };
    folder.set_aside("tables")?;
    Log::set_aside(folder)?;
    let (mut log, _) = Log::open(folder, 0, Pace::default())?;
    if let Some(forgotten) = state.forgotten {
        log.save_vote(&Vote::new(forgotten.term, NOBODY)).await?;
    }
    log.save_node_state(&state).await?;
    log.close().await;
    folder.write(RESCUE_FILE, &Rescue { state: Some(state), afresh: false }.encode_to_vec())
}

impl Cluster {
    pub(super) fn is_healing(&self) -> bool {
        self.identity.state().forgotten.is_some()
    }

    /// Whether a log that ends here may lack an entry that this node acknowledged and has forgotten.
    pub(super) fn may_lack_forgotten(&self, last_log: Option<LogId>) -> bool {
        self.identity.state().forgotten.is_some_and(|lost| last_log < lost.last_log.map(Into::into))
    }

    /// Returns once the node may start afresh, which it will at its next start.
    pub(super) async fn wait_until_healable(&self) -> anyhow::Result<()> {
        let forgotten = loop {
            if let Some(forgotten) = self.bound_promises().await {
                break forgotten;
            }
            tokio::time::sleep(ASK_INTERVAL).await;
        };
        tracing::warn!("starting afresh, to heal from the other nodes");
        let state = NodeState { forgotten: Some(forgotten), ..self.identity.state().for_rescue() };
        let folder = self.folder.clone();
        Ok(blocking(move || start_afresh_with(&folder, state)).await?)
    }

    async fn bound_promises(&self) -> Option<Forgotten> {
        let state = self.identity.state();
        let moved = state.moves.iter().map(|it| &it.address);
        let reports = self.ask_peers(state.others.iter().map(|it| &it.address).chain(moved)).await;
        let latest = reports.iter().max_by_key(|report| report.last_log.map(LogId::from))?;
        let (membership, own) = (latest.logged_membership.as_ref()?, self.id());
        membership.members.get(&own)?;
        let others = membership.members.iter().filter(|(id, _)| **id != own);
        let reports = self.ask_peers(others.map(|(_, member)| &member.address)).await;

        let report_of = |id: &u64| {
            let is_whole = |report: &&Report| report.term != 0 && !report.healing;
            reports
                .iter()
                .filter(is_whole)
                .find(|report| report.hello.iter().any(|it| it.id == *id))
        };
        // What it committed as the only voter, no other need have.
        if membership.voters.iter().any(|set| set.ids == [own]) {
            return None;
        }
        // A replica may have entries that no voter has, but none of those was ever committed.
        let voters = membership.voters.iter().flat_map(|set| &set.ids).filter(|id| **id != own);
        let voters = voters.map(report_of).collect::<Option<Vec<_>>>()?;
        // A witness has only the end of the log, so some other voter must have all before that.
        let (witness, full): (Vec<&Report>, Vec<_>) =
            voters.iter().partition(|report| report.hello.iter().any(|it| it.is_witness));
        full.iter().find(|it| witness.iter().all(|log| log.reaches_back_to(it.last_index())))?;
        let seen = reports.iter().flat_map(|report| &report.seen).filter(|it| it.node == own);
        Some(Forgotten {
            run: seen.chain(&self.identity.state().runs).map(|stamp| stamp.run).max()?,
            term: reports.iter().map(|report| report.term).max()?,
            last_log: voters.iter().flat_map(|it| it.last_log).max_by_key(|id| LogId::from(*id)),
        })
    }

    /// The reports of those that are in this node's cluster, and in service.
    async fn ask_peers(&self, addresses: impl Iterator<Item = &String>) -> Vec<Report> {
        let own = self.identity.own();
        let ask = async |address: &String| self.ping_address(address).await.ok();
        let reports = join_all(addresses.map(ask)).await.into_iter().flatten();
        let is_peer = |report: &Report| report.hello.iter().any(|it| it.is_same_cluster(&own));
        reports.filter(|report| is_peer(report) && report.fault.is_empty()).collect()
    }

    /// Returns once the node has everything that it may have had before it started afresh.
    pub(super) async fn finish_healing(&self) -> anyhow::Result<()> {
        if !self.is_healing() {
            return Ok(());
        }
        let discard = || {
            let folder = self.folder.clone();
            blocking(move || folder.discard_set_aside())
        };
        while self.may_lack_forgotten(self.metrics(|metrics| metrics.last_applied).flatten()) {
            if self.space.is_full() {
                // The new copy needs the room, and the other voters have all that the old one had.
                discard().await?;
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
        discard().await?;
        self.identity.update(|state| state.forgotten = None).await?;
        tracing::info!("this node has healed");
        Ok(())
    }
}
