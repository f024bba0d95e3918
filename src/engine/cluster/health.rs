//! Whether this node can vouch for its data, and what it does when it cannot.
//!
//! If a transaction leads to another checksum here than on the active, one of the two has a damaged
//! row, and nothing says which. So both add up their rows again. The one whose rows do not match its
//! own checksum goes out of service, and the other carries on. If both match, the standby goes.

use std::convert::Infallible;
use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use openraft::storage::RaftLogReader;

use super::codec::LogId;
use super::copies::Misplaced;
use super::witness::HOLDS_NO_DATA;
use super::{Cluster, Peer, Report, links};
use crate::engine::store::{self, Image, Table, blocking};
use crate::net;
use crate::proto::internal::{Empty, NodeState, Verification};

const CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// How long a read waits for a node that has just started to catch up.
const READ_WAIT: Duration = Duration::from_secs(2);

const STALLED: &str = "this node's disk hangs or is too slow";
pub(super) const HAS_LOST_WRITES: &str = "this node has committed writes that the active lacks, as after other nodes' \
    folders were put back; take a backup from it with --direct, and then replace it";

#[derive(Clone, Default)]
pub(super) struct Health {
    /// Why the node takes no part any more.
    pub fault: Option<String>,
    /// Whether the next start is to judge the fault anew.
    pub is_passing: bool,
    /// Whether the fault is that files have gone, whose content the process still has.
    pub has_lost_files: bool,
    pub fenced: bool,
    /// Whether starting afresh would cure the fault.
    pub damaged: bool,
    /// What a node that has not joined is waiting for.
    pub joining: Option<String>,
    pub misplaced: Option<Misplaced>,
    /// Whether the other members have had the chance to say that its folder is an old one.
    pub is_introduced: bool,
    pub has_stalled: bool,
    /// Whether it leaves the lead to other voters, who are better off.
    pub gives_way: bool,
    /// After a crash the tables may be behind what the node served before it.
    pub caught_up: bool,
    /// The latest transaction after which this node's checksum was not the active's.
    pub mismatch: u64,
    /// The term in which that transaction was made.
    pub mismatch_term: u64,
    /// The latest such transaction heard of, here or on another node, and the latest checked.
    doubted: u64,
    pub cleared: u64,
    pub stopping: bool,
}

impl Health {
    /// `applied` is the log entry that the tables are at.
    pub fn after(before: &NodeState, applied: u64) -> Self {
        let fault = Some(before.fault.clone()).filter(|fault| !fault.is_empty());
        Self {
            fault,
            fenced: before.fenced,
            damaged: before.damaged,
            caught_up: before.stopped_cleanly && applied >= before.stopped_at,
            ..Self::default()
        }
    }

    /// Says whether this is news.
    pub fn doubt(&mut self, sequence: u64) -> bool {
        let is_news = sequence > self.doubted;
        self.doubted = self.doubted.max(sequence);
        is_news
    }

    /// Whether tables that are at `sequence` after log entry `applied` have another history than
    /// those of the node that made `report`, if that is the active.
    pub fn has_strayed(&self, applied: u64, sequence: u64, report: &Report) -> bool {
        let both_sound =
            (report.mismatch + 1..=self.cleared.min(report.cleared)).contains(&self.mismatch);
        let out_of_step = (applied >= report.applied && sequence < report.sequence)
            || (applied <= report.applied && sequence > report.sequence);
        report.active_term != 0
            && (out_of_step || (both_sound && report.active_term == self.mismatch_term))
    }

    /// Why the node is out of service, for now or for good.
    pub fn trouble(&self) -> Option<&str> {
        let misplaced = self.misplaced.as_ref().map(|it| &it.why);
        self.fault
            .as_ref()
            .or(misplaced)
            .map(String::as_str)
            .or(self.has_stalled.then_some(STALLED))
    }

    /// Why the node answers no reads. With a stalled disk it goes on if no other would do better.
    pub fn problem(&self) -> Option<&str> {
        self.problem_unless_old(false)
    }

    /// The same for a reader that may do with old data, if `will_do`.
    fn problem_unless_old(&self, will_do: bool) -> Option<&str> {
        let misplaced = self.misplaced.as_ref().map(|it| &it.why);
        match self.fault.as_ref().or(self.joining.as_ref()).or(misplaced) {
            Some(problem) => Some(problem),
            None if self.has_stalled && self.gives_way => Some(STALLED),
            None if !(self.caught_up || will_do) || !self.is_introduced => Some(
                "this node has not caught up with an active since it started, so its data may be old",
            ),
            None if self.mismatch > self.cleared => {
                Some("this node is verifying its data, which differs from the active's")
            }
            None if self.stopping => Some("this node is stopping"),
            None => None,
        }
    }
}

impl Cluster {
    /// Why the node answers no reads.
    pub fn problem(&self) -> Option<String> {
        self.is_witness().then(|| HOLDS_NO_DATA.into()).or_else(|| self.problem_in_role())
    }

    /// The same, but that it is a witness is no problem.
    pub fn problem_in_role(&self) -> Option<String> {
        self.health.borrow().problem().map(Into::into)
    }

    /// Why the node gives cards no levels. One that has found no active since it started does give
    /// them, since its tables hold only what is committed, and a card knows how far it has been.
    pub fn problem_for_cards(&self) -> Option<String> {
        let problem = self.problem()?;
        if self.is_witness() {
            return Some(problem);
        }
        let has_been_filled = !self.is_healing()
            && self.index_of(&self.store.head()) >= self.identity.state().joined_at;
        let is_alone = has_been_filled && self.started.elapsed() >= READ_WAIT && !self.has_active();
        self.health.borrow().problem_unless_old(is_alone).map(Into::into)
    }

    /// Whether it takes an operator, or healing, to bring the node back.
    pub fn needs_repair(&self) -> bool {
        let health = self.health.borrow();
        health.fault.is_some() || health.misplaced.is_some()
    }

    /// Fails unless the node may change its cluster with no majority behind it.
    pub(super) fn check_may_decide(&self) -> anyhow::Result<()> {
        let health = self.health.borrow();
        let twin = health.misplaced.as_ref().filter(|it| it.has_twin).map(|it| &it.why);
        health.fault.as_ref().or(twin).map_or(Ok(()), |why| Err(anyhow::anyhow!("{why}")))
    }

    pub fn fault(&self) -> Option<String> {
        self.health.borrow().fault.clone()
    }

    /// Why the node is out of service, for now or for good.
    pub fn trouble(&self) -> Option<String> {
        self.health.borrow().trouble().map(Into::into)
    }

    /// Succeeds if the node may answer reads, and otherwise says why not.
    pub async fn readable(&self) -> Result<(), String> {
        if self.problem_in_role().is_some() {
            let mut health = self.health.subscribe();
            let settled =
                health.wait_for(|health| health.problem().is_none() || health.fault.is_some());
            _ = tokio::time::timeout(READ_WAIT, settled).await;
        }
        self.problem().map_or(Ok(()), Err)
    }

    pub(super) fn fail(&self, reason: String) {
        self.health.send_if_modified(|health| {
            let is_first = health.fault.is_none();
            health.fault.get_or_insert(reason);
            is_first
        });
    }

    /// For a fault that is not written down.
    pub(super) fn fail_until_restart(&self, reason: String) {
        self.health.send_modify(|health| health.is_passing |= health.fault.is_none());
        self.fail(reason);
    }

    pub(super) fn fence(&self, told_by: &str) {
        self.health.send_modify(|health| health.fenced = true);
        self.fail(format!(
            "this node is fenced: node {told_by} says that its cluster was given up for a recovered one; \
             add it to that one, and empty its data folder"
        ));
    }

    pub(super) fn fail_as_damaged(&self, damage: &str) {
        self.health.send_modify(|health| health.damaged |= health.fault.is_none());
        self.fail(super::healing::damage_fault(damage));
    }

    /// Whether a leader's entry lies where this node has committed one of an earlier term. If so it
    /// goes out of service, and does not heal, since that would delete the last copy of those writes.
    pub(super) fn is_contradicted_by(&self, ids: impl IntoIterator<Item = LogId>) -> bool {
        let applied = self.metrics(|metrics| metrics.last_applied).flatten();
        let contradicts = |id: LogId| applied.is_some_and(|own| id.index <= own.index && id > own);
        let is_contradicted = ids.into_iter().any(contradicts);
        if is_contradicted {
            self.fail(HAS_LOST_WRITES.into());
        }
        is_contradicted
    }

    /// Takes the node out of service if `error` shows that its data is damaged.
    pub fn notice(&self, error: &store::Error) {
        if error.is_damage() {
            self.fail_as_damaged(&error.to_string());
        }
    }

    pub(super) async fn go_out_of_service(&self) -> anyhow::Result<()> {
        let Health { fault, fenced, damaged, is_passing, .. } = self.health.borrow().clone();
        let fault = fault.unwrap_or_default();
        tracing::error!("out of service: {fault}");
        if !is_passing {
            let note = |state: &mut NodeState| {
                (state.fault, state.fenced, state.damaged) = (fault, fenced, damaged)
            };
            self.identity.update(note).await?;
        }
        if let Some(raft) = self.raft.get() {
            _ = raft.shutdown().await;
        }
        Ok(())
    }

    pub(super) async fn watch_health(&self) -> anyhow::Result<Infallible> {
        self.finish_healing().await?;
        self.catch_up().await;
        self.health.send_modify(|health| health.caught_up = true);
        let mut changes = self.health.subscribe();
        loop {
            let doubted = changes.wait_for(|health| health.doubted > health.cleared).await?.doubted;
            tracing::warn!(
                "two nodes disagree on the checksum after transaction {doubted}; verifying this one"
            );
            if self.verify().await.damage.is_empty() {
                tracing::info!("this node's data is sound");
                self.health.send_modify(|health| health.cleared = doubted);
            } else {
                tokio::time::sleep(READ_WAIT).await;
            }
        }
    }

    /// Waits until the tables hold what a leader has committed, and at least the log as it is now.
    async fn catch_up(&self) {
        let tail = self.metrics(|metrics| metrics.last_log_index).flatten();
        let mut goal = None;
        while !self.health.borrow().caught_up {
            let caught_up = self.metrics(|metrics| {
                let covers_tail =
                    |committed: &_| Some(*committed) >= tail.min(metrics.last_log_index);
                goal = goal.or(metrics.cluster_committed.map(|id| id.index).filter(covers_tail));
                goal.is_some() && metrics.last_applied.map(|id| id.index) >= goal
            });
            if caught_up == Some(true) {
                return;
            }
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }

    /// Adds up this node's rows again, and reads its log.
    pub(super) async fn verify(&self) -> Verification {
        if !self.notice_lost_files().await {
            let mut log = self.log.clone();
            let entries = log.entries_stream(..=self.log.synced_index()).await;
            let read = entries.try_for_each(async |_| Ok(())).await;
            _ = read.map_err(|error| self.notice(&error.into()));
        }
        let (view, last_known) = (self.store.view(), self.store.head());
        let verified =
            blocking(move || Image::verify(view)).await.inspect_err(|error| self.notice(error));
        let head = verified.as_ref().unwrap_or(&last_known);
        let damage =
            self.trouble().or(verified.as_ref().err().map(ToString::to_string)).unwrap_or_default();
        Verification {
            level: head.level,
            checksum: head.tallies.checksum_of(Table::is_data),
            damage,
        }
    }

    /// Has every member verify its data. A member that cannot be asked counts as damaged.
    pub async fn verify_members(&self) -> Vec<(Peer, Verification)> {
        let verify = async |peer: Peer| {
            let ask = async {
                let (channel, request) = self.call(&peer, Empty {}).await?;
                let reply = links::client(&channel).verify(request).await;
                reply
                    .map(tonic::Response::into_inner)
                    .map_err(|status| net::describe(status).to_string())
            };
            let verified = if peer.id == self.id() { Ok(self.verify().await) } else { ask.await };
            let unreachable = |why| Verification {
                damage: format!("it cannot be reached: {why}"),
                ..Default::default()
            };
            (peer.clone(), verified.unwrap_or_else(unreachable))
        };
        join_all(self.members().into_iter().map(verify)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn active() -> Report {
        Report { active_term: 3, applied: 20, sequence: 50, ..Report::default() }
    }

    #[test]
    fn a_standby_that_skips_what_the_active_applies_has_strayed() {
        let strayed =
            |applied, sequence| Health::default().has_strayed(applied, sequence, &active());
        assert!(strayed(20, 49) && strayed(25, 49) && strayed(19, 51));
        assert!(!strayed(20, 50) && !strayed(19, 49) && !strayed(21, 50) && !strayed(21, 51));
    }

    #[test]
    fn a_sound_standby_gives_way_only_to_the_sound_active_that_it_differs_from() {
        let health = Health { mismatch: 40, mismatch_term: 3, cleared: 40, ..Health::default() };
        let strayed = |active_term, cleared| {
            health.has_strayed(20, 50, &Report { active_term, cleared, ..active() })
        };
        assert!(strayed(3, 40));
        assert!(!strayed(3, 39) && !strayed(4, 40) && !strayed(0, 40));
    }
}
