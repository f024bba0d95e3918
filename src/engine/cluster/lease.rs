//! The lease: for how long a majority has promised to vote for no other node.
//!
//! A voter promises so each time that it hears from the leader. The leader counts from before it sent
//! the very request that was answered. openraft's own count will not do, since it credits an answer
//! with the time of any later request that ends at the same entry, even one that never arrived.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::{Instant as _, ServerState};
use parking_lot::Mutex;

use super::{Cluster, Metrics};
use crate::process::clock::uptime;
use crate::process::faults;

/// The share of the lease that the leader relies on. The rest is for clocks that run at different rates.
const LEASE_PERCENT: u32 = 90;

/// For each member, the term of the latest request that it has answered, and the uptime before that was sent.
#[derive(Default)]
pub(super) struct Promises(Mutex<BTreeMap<u64, (u64, Duration)>>);

impl Promises {
    pub fn note(&self, id: u64, term: u64, sent: Duration) {
        let mut promises = self.0.lock();
        let latest = promises.entry(id).or_default();
        *latest = (term, sent).max(*latest);
    }

    fn hold_for(&self, metrics: &Metrics, lease: Duration) -> bool {
        let (promises, now) = (self.0.lock(), uptime());
        let holds = |id: &&u64| {
            let is_recent = |(term, sent): &_| *term == metrics.current_term && now < *sent + lease;
            **id == metrics.id || promises.get(id).is_some_and(is_recent)
        };
        let has_majority = |set: &BTreeSet<u64>| set.iter().filter(holds).count() * 2 > set.len();
        metrics.membership_config.get_joint_config().iter().all(has_majority)
    }
}

impl Cluster {
    /// How long the leader relies on a promise.
    pub fn lease_relied_on(&self) -> Duration {
        self.metrics(|metrics| self.lease_of(metrics)).unwrap_or_default()
    }

    fn lease_of(&self, metrics: &Metrics) -> Duration {
        let voters = metrics.membership_config.get_joint_config().iter().flatten().copied();
        self.identity.shortest_lease(voters) * LEASE_PERCENT / 100
    }

    fn is_promised(&self, metrics: &Metrics) -> bool {
        let lease = self.lease_of(metrics);
        let mut voters = metrics.membership_config.get_joint_config().iter().flatten();
        // By its own count openraft keeps this node's promise to itself.
        let keeps_own =
            metrics.last_quorum_acked.is_some_and(|at| at.into_inner().elapsed() < lease);
        voters.all(|id| *id == metrics.id)
            || faults::is_planted("no-lease")
            || (keeps_own
                && (self.promises.hold_for(metrics, lease)
                    || faults::is_planted("credulous-lease")))
    }

    /// The term in which this node leads, if no other node can be leading a later one.
    pub fn leading(&self) -> Option<u64> {
        let term = self.metrics(|metrics| {
            let leads = metrics.state == ServerState::Leader && metrics.running_state.is_ok();
            (leads && self.is_promised(metrics)).then_some(metrics.current_term)
        })??;
        let health = self.health.borrow();
        let is_fit = health.fault.is_none() && !health.gives_way;
        (is_fit && term > self.abdicated.load(Ordering::SeqCst)).then_some(term)
    }
}
