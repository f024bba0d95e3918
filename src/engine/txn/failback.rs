//! Moving the active back to its preferred place, once a node there has been sound for long enough.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Engine, HandOverError, HandOverOptions};
use crate::engine::cluster::Peer;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// An open transaction gets this long to end, and is never broken off.
const TRANSACTION_WAIT: Duration = Duration::from_secs(1);
/// A move that is undone within this time has failed, and doubles the delay before the next.
const CALM: Duration = Duration::from_secs(15 * 60);
const DOUBLINGS_MAX: u32 = 8;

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
