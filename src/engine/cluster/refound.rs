//! Starting a new cluster of one on existing data: after a restore, or when the majority is lost.
//!
//! Both only leave a note in the node's state. The work is done at the next start, before Raft runs,
//! and the note is cleared last, so a crash on the way just has it done again.

use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use openraft::Membership;
use openraft::storage::{RaftLogReader, RaftLogStorage};
use openraft::type_config::alias::StoredMembershipOf;
use prost::Message;

use super::codec::{self, Applied, LogId, Vote};
use super::identity::random_id;
use super::log::Log;
use super::pace::Pace;
use super::witness::HOLDS_NO_DATA;
use super::{Cluster, Peer, Types, machine};
use crate::engine::store::{self, Folder, Store, Table, backup};
use crate::proto::internal::node_state::Refound;
use crate::proto::internal::{self as pb, Hello, NodeState};
use crate::proto::v1::RecoverReply;

/// Fills an empty data folder from a backup, and gives its level.
pub(crate) async fn restore(
    data: &Path,
    file: impl BufRead,
    is_rehearsal: bool,
) -> anyhow::Result<u64> {
    let chunks = backup::read(file)?;
    let folder = Folder::open(data)?;
    let (log, state) = Log::open(&folder, 0, Pace::default())?;
    let store = Store::open(&folder.subfolder("tables")?)?;
    let is_unused = state.own.is_none_or(|own| own.id == 0) && store.head().applied.is_empty();
    ensure!(is_unused, "{} holds a database already; restore into an empty folder", data.display());
    // The note comes first, so that a restore that fails leaves no folder that starts up empty.
    let how = if is_rehearsal { Refound::RestoredForRehearsal } else { Refound::Restored };
    log.save_node_state(&NodeState { refound: how.into(), ..NodeState::default() }).await?;
    store.install(store.stage(chunks)?)?;
    Ok(store.head().level)
}

impl Cluster {
    /// The ids of the clusters that this one was recovered from.
    pub(super) fn retired(&self) -> Vec<u64> {
        store::identity(&self.store.view()).map(|identity| identity.retired).unwrap_or_default()
    }

    /// Whether its cluster has been given up for a recovered one.
    pub fn is_fenced(&self) -> bool {
        self.health.borrow().fenced
    }

    /// What recovering from this node would mean, or why it must not be done.
    pub async fn plan_recovery(&self) -> anyhow::Result<RecoverReply> {
        // A node that has just started gets a moment to hear from the others.
        _ = self.readable().await;
        self.check_may_decide()?;
        ensure!(!self.is_witness(), "{HOLDS_NO_DATA}; recover from another");
        let members = self.ping_members().await;
        let own = members
            .iter()
            .find(|peer| peer.id == self.id())
            .context("this node has no data to recover from")?;
        let (up, lost): (Vec<_>, Vec<_>) =
            members.iter().partition(|peer| peer.id == own.id || peer.in_service().is_some());
        let voters = |peers: &[&Peer]| peers.iter().filter(|peer| peer.voter).count();
        ensure!(
            voters(&up) <= voters(&lost) || Peer::are_behind_witness(members.iter()),
            "a majority of the voters is in service; use `pdba switchover --force` and `pdba member`"
        );
        let log_end =
            |peer: &Peer| peer.report.as_ref().ok()?.last_log.map(|id| (id.term, id.index));
        // What only a witness has is lost with the rest.
        let (witness, up): (Vec<_>, Vec<_>) =
            up.into_iter().partition(|peer| peer.is_witness && log_end(peer) > log_end(own));
        let lost = [lost, witness].concat();
        if let Some(ahead) =
            up.iter().filter(|peer| log_end(peer) > log_end(own)).max_by_key(|peer| log_end(peer))
        {
            bail!(
                "node {} has more of the log than this one; recover from it, at {}",
                ahead.name,
                ahead.address
            );
        }

        let (level, sequence) = self.end_of_log().await?;
        ensure!(sequence > 0, "this node has no data to recover from");
        let names = |peers: Vec<&Peer>| {
            peers.iter().filter(|peer| peer.id != own.id).map(|peer| peer.name.clone()).collect()
        };
        Ok(RecoverReply { name: own.name.clone(), level, lost: names(lost), survivors: names(up) })
    }

    /// The level and the sequence number that the whole log leads to, whether committed or not.
    pub(super) async fn end_of_log(&self) -> std::io::Result<(u64, u64)> {
        let head = self.store.head();
        let (mut level, mut sequence) = (head.level, head.sequence);
        self.each_unapplied(&codec::decode_applied(&head.applied)?, u64::MAX, |entries| {
            for entry in entries {
                if let Some(count) = entry.count_after(sequence) {
                    (sequence, level) = (sequence + count, level + entry.levels());
                }
            }
            Ok(())
        })
        .await?;
        Ok((level, sequence))
    }

    /// The node must be restarted after this.
    pub async fn request_recovery(&self) -> std::io::Result<()> {
        self.identity.update(|state| state.set_refound(Refound::Recovered)).await
    }

    async fn each_unapplied(
        &self,
        applied: &Applied,
        end: u64,
        mut visit: impl FnMut(&[machine::Opened]) -> std::io::Result<()>,
    ) -> std::io::Result<()> {
        let mut next = applied.last_log_id.map_or(0, |id| id.index + 1);
        loop {
            let entries = self.log.clone().limited_get_log_entries(next, end).await?;
            let Some(last) = entries.last() else { return Ok(()) };
            next = last.log_id.index + 1;
            let open = |entry| machine::Opened::new(entry, &self.store.head());
            visit(&entries.into_iter().map(open).collect::<Result<Vec<_>, _>>()?)?;
        }
    }

    async fn replay_up_to(&self, end: u64) -> std::io::Result<()> {
        let mut checker = machine::Checker::new(self.health.clone());
        let applied = codec::decode_applied(&self.store.head().applied)?;
        self.each_unapplied(&applied, end, |it| machine::replay(&self.store, it, &mut checker))
            .await
    }

    /// Brings the tables to what the node knew to be committed, which no active may then take from it.
    pub(super) async fn replay_committed(&self) -> anyhow::Result<()> {
        let is_due =
            !self.health.borrow().damaged && !crate::process::faults::is_planted("trusting-log");
        if let Some(last) = self.log.last_committed().await?.filter(|_| is_due) {
            self.replay_up_to(last + 1).await?;
            // Raft takes whatever the tables have at its start for flushed.
            self.store.flush()?;
        }
        Ok(())
    }

    pub(super) async fn refound(&self) -> anyhow::Result<()> {
        let how = self.identity.state().refound();
        if how == Refound::No {
            return Ok(());
        }
        if how != Refound::Recovered {
            ensure!(
                !self.store.head().applied.is_empty(),
                "its restore did not finish; run `pdba restore` again"
            );
            ensure!(
                self.options.listed.len() < 2,
                "a restored node starts as a cluster of one, which takes writes of its own. If the other nodes still \
                 serve, empty this folder and replace the node with `pdba member remove` and `pdba member add`. If they \
                 are gone, leave the others out of --cluster, then add them with `pdba member add`"
            );
        }
        // The end of the log may not be committed here, yet hold writes that were acknowledged.
        self.replay_up_to(u64::MAX).await?;

        let mut log = self.log.clone();
        let applied = codec::decode_applied(&self.store.head().applied)?
            .last_log_id
            .context("it holds no data")?;
        let term = log
            .read_vote()
            .await?
            .map_or(0, |vote| vote.leader_id.term)
            .max(applied.leader_id.term)
            + 1;
        let start = LogId::new(term.into(), applied.index + 1);
        let own = Hello {
            id: random_id(),
            cluster_id: random_id(),
            seed: random_id(),
            ..self.identity.own()
        };

        let mut identity = store::identity(&self.store.view())?;
        let ancestors = identity.descent().ids().collect();
        identity.ancestors = ancestors;
        if how == Refound::Recovered {
            identity.retired.push(identity.cluster_id);
        } else {
            // The backup's cluster may go on.
            identity.retired.clear();
            identity.is_rehearsal = how == Refound::RestoredForRehearsal;
        }
        identity.cluster_id = own.cluster_id;
        let change = pb::Change {
            key: Table::IDENTITY.key(&[]).into(),
            value: Some(identity.encode_to_vec().into()),
            is_new: false,
        };
        let alone = Membership::new(
            vec![BTreeSet::from([own.id])],
            BTreeMap::from([(own.id, self.own_member())]),
        )?;
        let last_membership = StoredMembershipOf::<Types>::new(Some(start), alone);
        self.store.apply_directly(
            vec![change],
            codec::encode_applied(&Applied { last_log_id: Some(start), last_membership }),
        )?;
        self.store.flush()?;

        log.purge(start).await?;
        log.save_vote(&Vote::new(term, own.id)).await?;
        self.identity
            .update(|state| {
                let (own, runs) = (Some(own), std::mem::take(&mut state.runs));
                *state = NodeState { own, runs, joined_at: start.index, ..NodeState::default() }
            })
            .await?;
        tracing::warn!(dblevel = self.store.head().level, "this node is now a new cluster of one");
        Ok(())
    }
}
