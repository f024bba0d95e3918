//! When this node is the active, when it may stand for election, and handing the lead to another.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::codec::Vote;
use super::{Cluster, Peer, Raft, links};
use crate::proto::internal::Empty;

const ELECTION_CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// An id that no member has.
pub(super) const NOBODY: u64 = 0;

impl Cluster {
    /// Returns when [`Self::leading`] may have changed from `None`.
    pub async fn wait_for_lead(&self) {
        let Some(raft) = self.raft.get() else { return sleep(ELECTION_CHECK_INTERVAL).await };
        let mut roles = raft.server_metrics();
        if roles.borrow_and_update().state == ServerState::Leader {
            // The first acknowledgement, which starts the lease, is due at any moment.
            return sleep(Duration::from_millis(1)).await;
        }
        if roles.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// The engine says here in which term it takes writes.
    pub fn serving_term(&self) -> &watch::Sender<Option<u64>> {
        &self.serving_term
    }

    /// The term in which this node is the active, if it is at this instant.
    pub fn active_term(&self) -> Option<u64> {
        let serving_term = *self.serving_term.borrow();
        serving_term.filter(|_| serving_term == self.leading())
    }

    pub fn is_active(&self) -> bool {
        self.active_term().is_some()
    }

    /// Waits until [`Self::active_term`] is as wanted. What the engine last said may be a term that has ended.
    pub async fn wait_for_active_term(&self, is_wanted: impl Fn(Option<u64>) -> bool) {
        let mut changes = self.serving_term.subscribe();
        while !is_wanted(self.active_term()) {
            _ = changes.changed().await;
        }
    }

    /// Returns once this node is the active, or cannot be.
    pub async fn wait_until_settled(&self) {
        let (mut serving_term, mut health) =
            (self.serving_term.subscribe(), self.health.subscribe());
        tokio::select! {
            _ = serving_term.wait_for(Option::is_some) => {}
            _ = health.wait_for(|health| health.trouble().is_some()) => {}
        }
    }

    /// The address of the node that this one follows, or its own if it is the active.
    pub fn active_address(&self) -> Option<String> {
        let leader = self.metrics(|metrics| metrics.current_leader)??;
        let member = self.membership().get_node(&leader).cloned()?;
        (!member.is_witness && (leader != self.id() || self.is_active())).then_some(member.address)
    }

    /// Kept on this node's own disk, since after a crash the settings are known only once there is an active.
    pub async fn set_manual_failover(&self, manual: bool) -> std::io::Result<()> {
        self.identity.update(|state| state.manual_failover = manual).await
    }

    pub(super) fn may_vote(&self) -> bool {
        Instant::now() >= self.votes_from
    }

    pub(super) fn is_fit_to_lead(&self) -> bool {
        let health = self.health.borrow();
        health.is_introduced && !health.gives_way && !self.is_healing()
    }

    pub(super) async fn govern_elections(&self, raft: &Raft) -> anyhow::Result<Infallible> {
        self.check_listed().await?;
        loop {
            let roles = raft.server_metrics().borrow_watched().clone();
            let (id, vote, voters) = (roles.id, roles.vote, || roles.membership_config.voter_ids());
            // Under manual failover an active that restarts may resume: that makes no new active.
            let allowed = !self.identity.state().manual_failover
                || (vote.leader_id.voted_for == id && vote.leader_id.term > 0);
            let is_due = !self.is_witness()
                || (!self.identity.state().manual_failover && self.is_election_overdue());
            let may_stand = voters().eq([id]) || (allowed && is_due && self.may_vote());
            raft.runtime_config().elect(may_stand && self.is_fit_to_lead());
            // Raft's own heartbeats go by this node's lease, which may be longer than a voter's.
            let shortest = self.identity.shortest_lease(voters());
            if roles.state == ServerState::Leader && shortest < self.lease() {
                _ = raft.trigger().heartbeat().await;
            }
            let mut health = self.health.subscribe();
            _ = timeout((ELECTION_CHECK_INTERVAL * 5).min(shortest / 5), health.changed()).await;
        }
    }

    /// Has a voter stand for election. It wins only if a majority has no leader.
    pub async fn campaign(&self, candidate: &Peer) {
        if candidate.id == self.id() {
            self.stand_as_chosen().await;
        } else if let Ok((channel, request)) = self.call(candidate, Empty {}).await {
            _ = timeout(self.lease(), links::client(&channel).campaign(request)).await;
        }
    }

    pub(super) async fn stand_as_chosen(&self) {
        self.succession.choose_self_in(self.log_state().term);
        self.stand().await;
    }

    pub(super) async fn stand(&self) {
        if let Some(raft) = self.raft.get().filter(|_| self.may_vote() && self.is_fit_to_lead()) {
            _ = raft.trigger().elect(true).await;
        }
    }

    /// How far a member's log is known to match. Only the leader knows.
    pub fn matched(&self, id: u64) -> Option<u64> {
        self.metrics(|metrics| Some((*metrics.replication.as_ref()?.get(&id)?)?.index))?
    }

    /// Whether a member comes to have the log as it is now, within `wait`.
    pub async fn wait_until_matched(&self, id: u64, wait: Duration) -> bool {
        let Some(raft) = self.raft.get() else { return false };
        let end = raft.metrics().borrow_watched().last_log_index;
        _ = raft.trigger().reset_backoff([id]).await;
        let has_it = |metrics: &super::Metrics| {
            metrics.replication.as_ref().and_then(|all| *all.get(&id)?).map(|matched| matched.index)
                >= end
        };
        raft.wait(Some(wait)).metrics(has_it, "the member has the log").await.is_ok()
    }

    /// Gives up the lead of `term` to a voter that has the whole log, and says whether it took over.
    ///
    /// It must not be cancelled: openraft takes no writes from a transfer's start to the next election.
    pub async fn transfer(&self, term: u64, to: u64) -> bool {
        let Some(raft) = self.raft.get() else { return false };
        if self.give_lead(raft, term, to).await {
            return true;
        }
        let deadline = Instant::now() + self.lease() * 8;
        let mut serving_term = self.serving_term.subscribe();
        while Instant::now() < deadline {
            let resumed = serving_term.wait_for(|active_term| *active_term > Some(term));
            if timeout(self.lease() / 2, resumed).await.is_ok() {
                break;
            }
            if let Some(active) =
                self.members().iter().find(|peer| peer.active_term() > term && peer.id != self.id())
            {
                return active.id == to;
            }
            self.stand().await;
        }
        false
    }

    /// [`Self::transfer`], but for the wait until there is an active again.
    pub(super) async fn give_lead(&self, raft: &Raft, term: u64, to: u64) -> bool {
        self.abdicated.fetch_max(term, Ordering::SeqCst);
        _ = raft.trigger().transfer_leader(to).await;
        if self.ping(to, self.lease()).await.is_ok_and(|report| report.active_term > term) {
            return true;
        }
        tracing::warn!("the new active has not taken over; standing for election again");
        self.stand_again(raft, term).await;
        false
    }

    /// A leader cannot call an election, so it first steps down by voting for nobody in the next term.
    ///
    /// Its election then overrides the voters' promises, which were made to itself. Had another node
    /// begun to serve meanwhile, a majority would have an entry that this one lacks, and refuse it.
    async fn stand_again(&self, raft: &Raft, term: u64) {
        let last_log_id = raft.data_metrics().borrow_watched().last_log;
        let vote = Vote::new(term + 1, NOBODY);
        let stepped_down =
            raft.vote(VoteRequest { vote, last_log_id, leadership_transfer: true }).await;
        if stepped_down.is_ok_and(|reply| reply.vote_granted) {
            let election = TransferLeaderRequest::new(vote, self.id(), None);
            _ = raft.handle_transfer_leader(election).await;
        }
    }
}
