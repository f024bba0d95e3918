//! Noticing a folder that has been put back from a copy, and so has forgotten votes or entries.
//!
//! A node stamps its messages with its run and with how far its log is. The others keep the latest
//! stamp, pass it on, and show it to the node whenever they call it. A stamp that is no part of the
//! node's own past means that it has lost some of that.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;

use super::Cluster;
use crate::engine::store::{Folder, blocking};
use crate::process::faults;
use crate::proto::internal::{self as pb, Stamp};

const FILE: &str = "seen";
const NODES_KEPT: usize = 64;
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// Whether a node with these runs, whose log is now at `progress`, can have made `stamp`.
fn is_in_past(runs: &[Stamp], progress: u64, stamp: &Stamp) -> bool {
    match runs.iter().position(|own| own.run == stamp.run) {
        Some(place) => {
            let end = if place + 1 == runs.len() { progress } else { runs[place].progress };
            runs[place].run_id == stamp.run_id && stamp.progress <= end
        }
        None => runs.first().is_some_and(|oldest| stamp.run < oldest.run),
    }
}

type Latest = BTreeMap<u64, Stamp>;

/// The latest stamps of the other nodes. Hearsay is kept apart: it may be of a later run that began
/// from an old folder, which only the stamp at first hand would show.
pub(super) struct Seen {
    first_hand: Mutex<Latest>,
    hearsay: Mutex<Latest>,
    saved: tokio::sync::Mutex<pb::Seen>,
}

fn keep_later(latest: &mut Latest, stamp: Stamp) {
    let kept = latest.entry(stamp.node).or_insert(stamp);
    if (stamp.run, stamp.progress) > (kept.run, kept.progress) {
        *kept = stamp;
    }
}

impl Seen {
    /// Without the file, the node has only less to go by.
    pub fn load(folder: &Folder) -> Self {
        let saved =
            folder.read(FILE).and_then(|it| pb::Seen::decode(&*it).ok()).unwrap_or_default();
        let by_node = |all: &[Stamp]| Mutex::new(all.iter().map(|it| (it.node, *it)).collect());
        let (first_hand, hearsay) = (by_node(&saved.first_hand), by_node(&saved.hearsay));
        Self { first_hand, hearsay, saved: saved.into() }
    }

    /// Only for a node that has been shown what this one had seen of it.
    pub fn meet(&self, stamp: Option<Stamp>) {
        stamp.into_iter().for_each(|stamp| keep_later(&mut self.first_hand.lock(), stamp));
    }

    pub fn hear_of<'a>(&self, stamps: impl Iterator<Item = &'a Stamp>) {
        stamps.for_each(|stamp| keep_later(&mut self.hearsay.lock(), *stamp));
    }

    pub fn of(&self, node: u64) -> Vec<Stamp> {
        let of = |latest: &Mutex<Latest>| latest.lock().get(&node).copied();
        [of(&self.first_hand), of(&self.hearsay)].into_iter().flatten().collect()
    }

    fn message(&self) -> pb::Seen {
        let all = |latest: &Mutex<Latest>| latest.lock().values().copied().collect();
        pb::Seen { first_hand: all(&self.first_hand), hearsay: all(&self.hearsay) }
    }

    pub fn all(&self) -> Vec<Stamp> {
        let pb::Seen { first_hand, hearsay } = self.message();
        [first_hand, hearsay].concat()
    }

    pub async fn save(&self, folder: &Folder) {
        let (mut saved, now, folder) = (self.saved.lock().await, self.message(), folder.clone());
        let encoded = now.encode_to_vec();
        if *saved != now && blocking(move || folder.write(FILE, &encoded)).await.is_ok() {
            *saved = now;
        }
    }
}

impl Cluster {
    /// Chosen at random at every start.
    pub(super) fn run_id(&self) -> u64 {
        self.identity.state().runs.last().map_or(0, |run| run.run_id)
    }

    /// `None` once the node cannot vouch for its folder.
    pub(super) fn stamp(&self) -> Option<Stamp> {
        let state = self.identity.state();
        let (own, run) = (state.own.as_ref()?, state.runs.last()?);
        let (node, incarnation, progress) = (own.id, own.incarnation, self.log.progress());
        self.health.borrow().fault.is_none().then_some(Stamp {
            node,
            incarnation,
            progress,
            ..*run
        })
    }

    /// Takes the node out of service if any of these is a stamp of its own that it has forgotten.
    pub(super) fn check_own_folder(&self, seen: &[Stamp]) {
        let Some(now) = self.stamp().filter(|_| !faults::is_planted("trusting-log")) else {
            return;
        };
        let state = self.identity.state();
        let mut own =
            seen.iter().filter(|it| (it.node, it.incarnation) == (now.node, now.incarnation));
        if !self.callers.has_twin() && !own.all(|it| is_in_past(&state.runs, now.progress, it)) {
            self.fail_as_damaged("its folder is older than the other nodes have seen it");
        }
    }

    pub(super) async fn keep_seen(&self) -> anyhow::Result<Infallible> {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            let membership = self.membership();
            for latest in [&self.seen.first_hand, &self.seen.hearsay] {
                let mut latest = latest.lock();
                if latest.len() > NODES_KEPT {
                    latest.retain(|id, _| membership.get_node(id).is_some());
                }
            }
            self.seen.save(&self.folder).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::cluster::identity::start_run;
    use crate::proto::internal::Forgotten;
    use crate::proto::internal::NodeState;

    fn stamp(state: &NodeState, progress: u64) -> Stamp {
        Stamp { progress, ..*state.runs.last().unwrap() }
    }

    #[test]
    fn a_copy_is_found_out_however_far_it_has_come_since() {
        let mut original = NodeState::default();
        start_run(&mut original, 0);
        let mut copy = original.clone();
        let (at_the_copy, in_the_same_run) = (stamp(&original, 10), stamp(&original, 11));
        start_run(&mut original, 11);
        let in_the_next_run = stamp(&original, 11);
        for progress in [10, 50, 90] {
            start_run(&mut copy, progress);
            assert!(is_in_past(&copy.runs, 99, &at_the_copy));
            for later in [in_the_same_run, in_the_next_run] {
                assert!(!is_in_past(&copy.runs, 99, &later));
                assert!(is_in_past(&original.runs, 11, &later));
            }
        }

        let forgotten = Some(Forgotten { run: in_the_next_run.run, ..Default::default() });
        let mut healed = NodeState { forgotten, ..Default::default() };
        start_run(&mut healed, 0);
        assert!(is_in_past(&healed.runs, 0, &in_the_next_run));
    }
}
