//! A witness: a voter that keeps the end of the log, and of the tables only an outline.
//!
//! It can bring a node up to date from that log, but never from further back. So it drops no entry
//! that a voter is still working its way towards, and at its bound takes no more until that voter has.
//! The active then commits at that voter's pace. It never pauses for a voter that is away or stuck.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::ensure;
use tokio::time::Instant;

use super::{Cluster, Peer, Report};
use crate::engine::store::{self, Store};

pub(crate) const MEMORY_MIB: u32 = 128;
/// What the tables are told that the node has.
pub(super) const MEMORY_FOR_TABLES: usize = 16 << 20;
pub(super) const HOLDS_NO_DATA: &str = "this node is a witness, and holds no data";
/// A voter whose log has not grown for this many leases is stuck.
const STUCK_LEASES: u32 = 10;
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// What a witness knows of the voters that may need its log.
#[derive(Default)]
pub(super) struct Followers {
    /// How far each one's log is, and since when.
    advances: BTreeMap<u64, (u64, Instant)>,
    told_at: Option<Instant>,
}

/// Empty tables take the kind that the node needs.
pub(super) fn prepare_tables(store: &Store, is_witness: bool) -> anyhow::Result<()> {
    if store.head().applied.is_empty() {
        store.set_outline(is_witness)?;
    }
    let whose = if is_witness { "a node with data" } else { "a witness" };
    let damage = store::Error::Damaged(format!("its tables are those of {whose}"));
    ensure!(store.head().is_outline == is_witness, damage);
    Ok(())
}

impl Report {
    pub(super) fn last_index(&self) -> u64 {
        self.last_log.map_or(0, |id| id.index)
    }

    /// Whether the log of the node that made this report joins on to one that ends at `index`.
    pub(super) fn reaches_back_to(&self, index: u64) -> bool {
        self.purged <= index
    }
}

impl Peer {
    /// Whether it could become the active.
    pub fn is_full_voter(&self) -> bool {
        self.voter && !self.is_witness
    }

    /// Whether a witness among `members` is in service, but can bring none of the voters up to date.
    pub fn are_behind_witness<'a>(members: impl Iterator<Item = &'a Self> + Clone) -> bool {
        let witness = members.clone().find(|peer| peer.is_witness).and_then(Self::in_service);
        let mut voters = members.filter(|peer| peer.is_full_voter()).filter_map(Self::in_service);
        witness.is_some_and(|log| !voters.any(|voter| log.reaches_back_to(voter.last_index())))
    }
}

impl Cluster {
    pub fn is_witness(&self) -> bool {
        self.identity.state().own.as_ref().is_some_and(|own| own.is_witness)
    }

    /// Whether no other voter, as last seen, could take over from this one with the witness's help.
    pub fn has_outrun_other_voters(&self) -> bool {
        let members = self.members();
        let witness = members.iter().find(|peer| peer.is_witness).and_then(Peer::in_service);
        let mut others = members.iter().filter(|it| it.is_full_voter() && it.id != self.id());
        witness
            .is_some_and(|log| !others.any(|it| log.reaches_back_to(self.peers.last_index(it.id))))
    }

    /// How far a witness may purge of the entries up to `wanted`, and whether it must pause meanwhile.
    pub(super) fn purgeable(
        &self,
        followers: &mut Followers,
        wanted: Option<u64>,
        is_at_bound: bool,
    ) -> (Option<u64>, bool) {
        let (mut members, purged) = (self.members(), self.log_state().purged);
        members.retain(Peer::is_full_voter);
        followers.advances.retain(|id, _| members.iter().any(|peer| peer.id == *id));
        let (mut through, mut awaited) = (wanted, None);
        for peer in &members {
            if let Some(index) = peer.in_service().map(|report| report.committed_on_disk)
                && followers.advances.get(&peer.id).is_none_or(|(known, _)| *known != index)
            {
                followers.advances.insert(peer.id, (index, Instant::now()));
            }
            if let Some(&(index, since)) = followers.advances.get(&peer.id)
                && since.elapsed() < self.lease() * STUCK_LEASES
                && self.peers.last_index(peer.id) >= purged
                && Some(index) < wanted
            {
                through = through.min(Some(index));
                awaited =
                    awaited.or((is_at_bound && peer.in_service().is_some()).then_some(&peer.name));
            }
        }
        if let Some(name) = awaited
            && followers.told_at.is_none_or(|at| at.elapsed() > REMINDER_INTERVAL)
        {
            tracing::warn!("the witness's log is full; writes go at the pace of node {name}");
            followers.told_at = Some(Instant::now());
        }
        (through, awaited.is_some())
    }
}
