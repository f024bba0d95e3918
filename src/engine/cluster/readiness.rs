//! Whether this node could stand in for another, so that a rolling update may go on to the next.
//!
//! To answer reads is not enough. A node that has moved calls the others at once, while they may
//! call its old address for as long as their resolvers keep it. So a node that starts is ready once
//! every voter that is up has called it, and it has what the active had a moment ago. A voter that
//! nobody reaches is down, and is not waited for. From then on the node only has to keep up.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Cluster, Peer};
use crate::process::supervisor::Readiness;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// With a lease, how far a node may be behind to become ready.
const LAG: Duration = Duration::from_secs(1);
/// One that is ready may be this many times as far, so that no election or burst of writes shows.
const LAG_FACTOR_ONCE_READY: u32 = 10;

#[derive(Default)]
pub(super) struct Arrival {
    /// A log entry that the node lacks, and when the active was there.
    goal: Option<(u64, Instant)>,
    /// When the active was where this node is known to have come.
    current_at: Option<Instant>,
    keeps_up: bool,
    /// A voter that is up, and has yet to call.
    awaited: Option<String>,
    has_arrived: bool,
}

impl Cluster {
    pub fn readiness(&self) -> Readiness {
        let problem = self.trouble().or(self.problem_in_role());
        let why = problem.or_else(|| {
            let (has_active, arrival) = (self.has_active(), self.arrival.lock());
            match &arrival.awaited {
                Some(name) => Some(format!("node {name} has yet to reach this node")),
                None if arrival.keeps_up => None,
                None if has_active => Some("this node is behind the active".into()),
                None => Some("this node finds no active".into()),
            }
        });
        match why {
            None if self.is_witness() => Readiness::Ready("witness".into()),
            None => Readiness::Ready(if self.is_active() { "active" } else { "standby" }.into()),
            Some(why) if self.has_active() && self.trouble().is_none() => Readiness::Nearing(why),
            Some(why) => Readiness::Stuck(why),
        }
    }

    /// The other members that answer this one and are in service.
    pub(super) fn in_contact(&self) -> Vec<u64> {
        let reports = self.peers.reports().into_iter();
        reports.filter(|(_, report)| report.fault.is_empty()).map(|(id, _)| id).collect()
    }

    pub(super) async fn watch_arrival(&self) -> anyhow::Result<Infallible> {
        loop {
            let (members, applied) = (self.members(), self.log_state().applied);
            let (is_active, awaited) = (self.is_active(), awaited(&members, self.id()));
            let active = Peer::active_among(&members).and_then(Peer::in_service);
            let latest = if is_active { Some(applied) } else { active.map(|it| it.applied) };
            self.arrival.lock().update(applied, latest, awaited, LAG + self.lease());
            sleep(CHECK_INTERVAL).await;
        }
    }
}

/// A call counts only once this node has found the caller at its address, so it proves both ways.
fn awaited(members: &[Peer], own: u64) -> Option<String> {
    let is_up = |peer: &Peer| {
        let mut reports = members.iter().filter_map(Peer::in_service);
        peer.in_service().is_some() || reports.any(|it| it.in_contact.contains(&peer.id))
    };
    let mut others = members.iter().filter(|peer| peer.voter && peer.id != own);
    others.find(|peer| peer.seen_at.is_none() && is_up(peer)).map(|peer| peer.name.clone())
}

impl Arrival {
    /// `latest` is the entry that the active has applied, if there is an active.
    fn update(&mut self, own: u64, latest: Option<u64>, awaited: Option<String>, lag: Duration) {
        if let Some(latest) = latest.filter(|latest| self.goal.is_none() || own >= *latest) {
            self.goal = Some((latest, Instant::now()));
        }
        if let Some((_, at)) = self.goal.take_if(|(index, _)| own >= *index) {
            self.current_at = Some(at);
        }
        let lag = if self.keeps_up { lag * LAG_FACTOR_ONCE_READY } else { lag };
        self.keeps_up = self.current_at.is_some_and(|at| at.elapsed() <= lag);
        self.awaited = awaited.filter(|_| !self.has_arrived);
        self.has_arrived |= self.keeps_up && self.awaited.is_none();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_node_must_come_close_to_keep_up_and_fall_far_behind_to_cease() {
        let mut arrival = Arrival::default();
        let mut keeps_up_after = async |seconds, own, latest| {
            tokio::time::advance(Duration::from_secs(seconds)).await;
            arrival.update(own, latest, None, LAG);
            arrival.keeps_up
        };
        assert!(!keeps_up_after(0, 10, None).await);
        assert!(!keeps_up_after(0, 10, Some(100)).await);
        assert!(!keeps_up_after(5, 100, Some(150)).await);
        assert!(!keeps_up_after(0, 100, Some(150)).await);
        // Under steady writes it never has the very latest.
        assert!(keeps_up_after(1, 150, Some(160)).await);
        assert!(keeps_up_after(8, 150, None).await);
        assert!(!keeps_up_after(2, 150, None).await);
        assert!(keeps_up_after(1, 161, Some(161)).await);
    }
}
