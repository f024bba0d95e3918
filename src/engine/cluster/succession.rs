//! Who follows a leader that has fallen silent.
//!
//! Only a voter with a long enough log can win an election, but that may be a witness, or stand at
//! another site than the clients. So the voter with the longest log stands first, and if it is not the
//! right one it passes the lead on before it serves anybody. None of this bears on safety: Raft's own
//! timers run as ever, only a little later.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::codec::{LogId, Vote};
use super::{Cluster, Peer, Raft};

/// By then the promise of every voter has run out, though some heard the leader a heartbeat later.
const FIRST_STANDS_LEASES: f32 = 1.25;
/// Until then a witness leaves an election to the others, unless it is first in line.
const WITNESS_STANDS_LEASES: u32 = 3;
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Succession {
    /// The leader that this node last heard from, and when.
    followed: Mutex<Option<(Vote, Instant)>>,
    /// The latest term in which this node has led, or been asked to.
    chosen_in: AtomicU64,
}

impl Succession {
    pub fn hear_leader(&self, vote: Vote) {
        *self.followed.lock() = Some((vote, Instant::now()));
    }

    pub fn choose_self_in(&self, term: u64) {
        self.chosen_in.fetch_max(term, Ordering::Relaxed);
    }
}

/// The leader that was lost, as opposed to one that handed over.
#[derive(Default)]
struct Lost {
    id: u64,
    site: String,
}

impl Lost {
    fn was_beside(&self, peer: &Peer) -> bool {
        !self.site.is_empty() && peer.site == self.site && peer.id != self.id
    }
}

fn is_sound(peer: &Peer) -> bool {
    peer.in_service().is_some_and(|report| !report.healing)
}

impl Cluster {
    fn lost_leader(&self) -> Lost {
        let chosen_in = self.succession.chosen_in.load(Ordering::Relaxed);
        let leader = self.succession.followed.lock().map(|(vote, _)| vote.leader_id);
        let lost = leader.filter(|it| it.term > chosen_in).map(|it| it.voted_for);
        let known = lost.and_then(|id| self.identity.known(id));
        known.map(|hello| Lost { id: hello.id, site: hello.site }).unwrap_or_default()
    }

    /// Whether a witness may go by Raft's timers.
    pub(super) fn is_election_overdue(&self) -> bool {
        let since = self.succession.followed.lock().map_or(self.started, |(_, at)| at);
        since.elapsed() > self.lease() * WITNESS_STANDS_LEASES
            && !Peer::are_behind_witness(self.voters_in_touch().iter())
    }

    fn is_first_in_line(&self) -> bool {
        let (voters, lost) = (self.voters_in_touch(), self.lost_leader());
        let rank = |peer: &&Peer| {
            let log = peer.in_service().and_then(|report| report.last_log).map(LogId::from);
            (log, !peer.is_witness, !peer.is_disk_full(), lost.was_beside(peer), peer.id)
        };
        let first = voters.iter().filter(|it| it.id != lost.id && is_sound(it)).max_by_key(rank);
        first.is_some_and(|first| first.id == self.id())
            && !(self.is_witness() && Peer::are_behind_witness(voters.iter()))
    }

    /// Stands again and again while the leader is silent, until an election has begun.
    pub(super) async fn stand_if_first(&self, raft: &Raft) -> anyhow::Result<Infallible> {
        let wait = self.lease().mul_f32(FIRST_STANDS_LEASES);
        loop {
            let followed = *self.succession.followed.lock();
            let is_open =
                |(vote, _): &(Vote, Instant)| raft.server_metrics().borrow_watched().vote == *vote;
            let Some((_, heard_at)) = followed.filter(is_open) else {
                sleep(self.lease()).await;
                continue;
            };
            if heard_at.elapsed() < wait {
                tokio::time::sleep_until(heard_at + wait).await;
            } else if !self.identity.state().manual_failover && self.is_first_in_line() {
                self.stand().await;
                sleep(self.lease() / 4).await;
            } else {
                sleep(self.lease() / 10).await;
            }
        }
    }

    /// Says whether this node, which leads in `term`, is to be the active. If not, it has passed the
    /// lead on or lost it. A witness waits for as long as it takes.
    pub async fn keeps_lead(&self, term: u64) -> bool {
        let Some(raft) = self.raft.get() else { return false };
        let (lost, patient_until) = (self.lost_leader(), Instant::now() + self.lease() / 2);
        let (is_witness, mut changes) = (self.is_witness(), raft.metrics());
        while self.leading() == Some(term) {
            let end = changes.borrow_and_update().last_log_index;
            let mut heirs = self.voters_in_touch();
            heirs.retain(|peer| peer.is_full_voter() && is_sound(peer));
            let is_neighbour = |peer: &Peer| lost.was_beside(peer) && !peer.is_disk_full();
            if self.site() != lost.site
                && heirs.iter().any(is_neighbour)
                && Instant::now() < patient_until
            {
                heirs.retain(is_neighbour);
            } else if !is_witness {
                self.succession.choose_self_in(term);
                return true;
            }
            if let Some(heir) = heirs.iter().find(|heir| self.matched(heir.id) >= end) {
                tracing::info!("elected; passing the lead on to node {}", heir.name);
                // If that fails, a node with data keeps the lead that it wins next.
                self.succession.choose_self_in(term);
                self.give_lead(raft, term, heir.id).await;
                break;
            }
            _ = timeout(CHECK_INTERVAL, changes.changed()).await;
        }
        false
    }
}
