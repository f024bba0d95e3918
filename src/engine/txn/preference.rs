//! Moving the active back to the node or site where the operator wants it.
//!
//! A switchover by hand to anywhere else leaves a **hold**, which is a row with the preference that it
//! overrode. The active then stays where it is, or goes where failovers take it, until the hold is
//! released, the preference changes, or the active is at the preferred place again.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Demand, Draft, Durability, Engine, HandOverError, HandOverOptions, Refused};
use crate::engine::cluster::Peer;
use crate::engine::store::{self, Read, Table, blocking};

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// An open transaction gets this long to end, and is never broken off.
const TRANSACTION_WAIT: Duration = Duration::from_secs(1);
const COMMIT_WAIT: Duration = Duration::from_secs(5);
/// A move that is undone within this time has failed, and doubles the delay before the next.
const CALM: Duration = Duration::from_secs(15 * 60);
const DOUBLINGS_MAX: u32 = 8;

#[derive(Clone, PartialEq)]
pub(crate) struct Preference {
    /// Of a node or a site.
    pub name: String,
    /// How long a node there must have been sound.
    pub delay: Duration,
}

impl Preference {
    pub fn is_met_by(&self, peer: &Peer) -> bool {
        peer.is_full_voter() && [&peer.name, &peer.site].contains(&&self.name)
    }
}

fn hold_key() -> Vec<u8> {
    Table::HOLD.key(&[])
}

pub(super) fn write_hold(draft: &mut Draft, hold: Option<String>) -> store::Result<()> {
    draft.set(hold_key(), hold.map(String::into_bytes))
}

/// For each member that is sound, the term and its run in which it has been that, and since when.
#[derive(Default)]
struct Soundness(BTreeMap<u64, ((u64, u64), Instant)>);

impl Soundness {
    fn look(&mut self, term: u64, members: &[Peer]) {
        let sound = |peer: &Peer| {
            let report = peer.in_service().filter(|it| it.problem.is_empty() && !it.disk_full)?;
            let known = self.0.get(&peer.id).filter(|(at, _)| *at == (term, report.run_id));
            Some((peer.id, known.copied().unwrap_or(((term, report.run_id), Instant::now()))))
        };
        self.0 = members.iter().filter_map(sound).collect();
    }

    fn has_lasted(&self, peer: &Peer, time: Duration) -> bool {
        self.0.get(&peer.id).is_some_and(|(_, since)| since.elapsed() >= time)
    }
}

impl Engine {
    pub fn preference(&self) -> Option<Preference> {
        (self.preference)()
    }

    /// The hold that a switchover by hand to `target` leaves, or `None` with no preference.
    pub(super) fn hold_for(&self, target: &Peer) -> Option<Option<String>> {
        self.preference().map(|it| (!it.is_met_by(target)).then_some(it.name))
    }

    async fn hold(&self) -> Option<String> {
        let view = self.store.view();
        if view.head().tallies.rows(Table::HOLD) == 0 {
            return None;
        }
        let row = blocking(move || view.get(&hold_key())).await.ok().flatten()?;
        Some(String::from_utf8_lossy(&row).into())
    }

    /// The preference that a switchover by hand has overridden.
    pub async fn overridden_preference(&self) -> Option<String> {
        self.hold().await.filter(|held| self.preference().is_some_and(|it| it.name == *held))
    }

    pub async fn set_hold(&self, hold: Option<String>) -> Result<(), Refused> {
        let write = |draft: &mut Draft| {
            write_hold(draft, hold).map_err(|error| Refused::Unavailable(error.to_string()))
        };
        self.write_system(Demand::new(Durability::Quorum, COMMIT_WAIT), write).await
    }

    pub async fn keep_to_preference(&self) -> Infallible {
        let (mut soundness, mut doublings) = (Soundness::default(), 0);
        let (mut moved_at, mut before) = (None::<Instant>, None);
        loop {
            sleep(CHECK_INTERVAL).await;
            let Some(term) = self.cluster.active_term() else { continue };
            let (members, hold, preference) =
                (self.cluster.members(), self.hold().await, self.preference());
            soundness.look(term, &members);
            if let Some(moved_at) = moved_at.take() {
                doublings = if moved_at.elapsed() < CALM { doublings + 1 } else { 0 };
            }
            // The operator has stepped in.
            if std::mem::replace(&mut before, preference.clone()) != preference || hold.is_some() {
                doublings = 0;
            }
            let Some(preference) = preference.filter(|it| hold.iter().all(|held| *held == it.name))
            else {
                if hold.is_some() {
                    _ = self.set_hold(None).await;
                }
                continue;
            };

            let delay = preference.delay * (1 << doublings.min(DOUBLINGS_MAX));
            let preferred = || members.iter().filter(|peer| preference.is_met_by(peer));
            if let Some(own) = preferred().find(|peer| peer.id == self.cluster.id()) {
                if hold.is_some() && self.is_handing_over() {
                    soundness.0.remove(&own.id);
                } else if hold.is_some() && soundness.has_lasted(own, delay) {
                    _ = self.set_hold(None).await;
                }
                continue;
            }
            let due =
                preferred().filter(|peer| hold.is_none() && soundness.has_lasted(peer, delay));
            let Some(target) = due.max_by_key(|peer| self.cluster.matched(peer.id)) else {
                continue;
            };
            tracing::info!("moving the active to node {}, which is preferred", target.name);
            match self
                .hand_over(Some(target.id), &HandOverOptions::new(TRANSACTION_WAIT, false))
                .await
            {
                Ok(_) => moved_at = Some(Instant::now()),
                Err(error) => {
                    tracing::warn!("the active stays here for now: {error}");
                    doublings += u32::from(!matches!(error, HandOverError::Locked(_)));
                    soundness.0.remove(&target.id);
                }
            }
        }
    }
}
