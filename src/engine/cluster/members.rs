//! Who the members are, and adding, promoting and removing them.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use openraft::ChangeMembers;
use openraft::type_config::alias::StoredMembershipOf;

use super::identity::random_id;
use super::{Cluster, Member, Peer, Raft, Types, VOTERS_MAX, codec, is_majority};
use crate::engine::store;
use crate::net::Address;

const MEMBERS_MAX: usize = 32;
const COMMIT_WAIT: Duration = Duration::from_secs(30);
const TEND_INTERVAL: Duration = Duration::from_millis(100);

pub(super) type Membership = Arc<StoredMembershipOf<Types>>;

pub(crate) enum MemberChange {
    /// As a replica, which does not vote.
    Add(Address),
    AddWitness(Address),
    /// Waits up to this long for the replica to catch up.
    Promote(Duration),
    Remove,
}

impl Cluster {
    pub(super) fn membership(&self) -> Membership {
        match self.metrics(|metrics| metrics.membership_config.clone()) {
            Some(logged) => self.with_moves(logged),
            None => self.committed_membership(),
        }
    }

    pub(super) fn committed_membership(&self) -> Membership {
        let applied = codec::decode_applied(&self.store.head().applied).unwrap_or_default();
        self.with_moves(Arc::new(applied.last_membership))
    }

    /// Whether this node needs no other to become the active, and so will at once.
    pub async fn is_alone(&self) -> bool {
        if self.id() == 0 {
            return self.options.listed.len() < 2;
        }
        // After a crash, only the log has the latest membership.
        while self.raft.get().is_none() && self.fault().is_none() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.fault().is_none()
            && !self.is_healing()
            && self.membership().voter_ids().eq([self.id()])
    }

    pub fn has_other_members(&self) -> bool {
        self.membership().nodes().any(|(id, _)| *id != self.id())
    }

    /// Only on the active. Returns once the change is committed.
    pub async fn change_member(&self, name: &str, change: MemberChange) -> anyhow::Result<()> {
        let raft = self.raft.get().context("this node has not joined")?;
        let _one_at_a_time =
            self.changing_members.try_lock().context("another change of members is under way")?;
        let members = self.ping_members().await;
        let named = members
            .iter()
            .find(|peer| peer.name == name)
            .with_context(|| format!("there is no member {name}"));
        let new = |address: Address, is_witness| {
            self.check_addition(&members, name, &address)?;
            let member = Member { name: name.into(), address: address.to_string(), is_witness };
            anyhow::Ok(BTreeMap::from([(random_id(), member)]))
        };
        let check_room = || {
            let voters = members.iter().filter(|peer| peer.voter).count();
            ensure!(voters < VOTERS_MAX, "a cluster has at most {VOTERS_MAX} voters");
            Ok(())
        };
        let change = match change {
            MemberChange::Add(address) => ChangeMembers::AddNodes(new(address, false)?),
            MemberChange::AddWitness(address) => {
                let witness = new(address, true)?;
                check_room()?;
                self.check_witness(&members)?;
                ChangeMembers::AddVoters(witness)
            }
            MemberChange::Promote(wait) => {
                let peer = named?;
                ensure!(!peer.is_full_voter(), "{name} is a voter already");
                if !peer.voter {
                    check_room()?;
                }
                if let Some(report) = peer.report.as_ref().ok().filter(|it| !it.fault.is_empty()) {
                    bail!("{name} is out of service: {}", report.fault);
                }
                // Twice, since the log goes on growing while a snapshot is sent.
                for _ in 0..2 {
                    ensure!(
                        self.wait_until_matched(peer.id, wait).await,
                        "{name} has not caught up; see `pdba status`"
                    );
                }
                if peer.voter {
                    return Ok(());
                }
                self.check_majority(|voter| voter.voter || voter.id == peer.id).await?;
                ChangeMembers::AddVoterIds(BTreeSet::from([peer.id]))
            }
            MemberChange::Remove => {
                let peer = named?;
                ensure!(peer.id != self.id(), "{name} is the active; run `pdba switchover` first");
                self.check_majority(|voter| voter.voter && voter.id != peer.id).await?;
                let ids = BTreeSet::from([peer.id]);
                if peer.voter {
                    ChangeMembers::RemoveVoters(ids)
                } else {
                    ChangeMembers::RemoveNodes(ids)
                }
            }
        };
        match tokio::time::timeout(COMMIT_WAIT, raft.change_membership(change, false)).await {
            Ok(Ok(_)) => Ok(()),
            _ => bail!("the change has not been committed, but may yet be; see `pdba member list`"),
        }
    }

    fn check_addition(
        &self,
        members: &[Peer],
        name: &str,
        address: &Address,
    ) -> anyhow::Result<()> {
        ensure!(members.len() < MEMBERS_MAX, "a cluster has at most {MEMBERS_MAX} members");
        for member in members {
            ensure!(member.name != name, "there is a member {name} already; remove it first");
            ensure!(
                member.address != address.to_string(),
                "the member {} has the address {address}",
                member.name
            );
            ensure!(
                !member.address.parse().is_ok_and(|own: Address| own.is_wildcard()),
                "{0} has no address for others to reach; restart it with --cluster {0}=HOST",
                member.name
            );
        }
        Ok(())
    }

    /// A witness votes from the start, so the others must be a majority without it.
    fn check_witness(&self, members: &[Peer]) -> anyhow::Result<()> {
        if let Some(witness) = members.iter().find(|peer| peer.is_witness) {
            bail!("{} is the witness, and a cluster has only one", witness.name);
        }
        let voters = || members.iter().filter(|peer| peer.voter);
        let (count, up) = (voters().count(), voters().filter_map(Peer::in_service).count());
        ensure!(count >= 2, "a witness needs two voters with data; add and promote another first");
        let count = count + 1;
        ensure!(
            is_majority(up, count),
            "only {up} of the {count} voters would be in service, which is no majority"
        );
        self.check_upgraded("a witness")
    }

    /// Refuses a change after which too few voters could be reached to commit anything.
    async fn check_majority(&self, votes: impl Fn(&Peer) -> bool) -> anyhow::Result<()> {
        let voters: Vec<_> = self.ping_members().await.into_iter().filter(votes).collect();
        let up = voters.iter().filter(|voter| voter.in_service().is_some()).count();
        ensure!(
            is_majority(up, voters.len()),
            "only {up} of the {} voters would be in service, which is no majority",
            voters.len()
        );
        Ok(())
    }

    /// Notes the cluster's id and members, and on the leader finishes what an earlier one left undone.
    pub(super) async fn tend_members(&self, raft: &Raft) -> anyhow::Result<Infallible> {
        let mut difference = None;
        loop {
            let before = std::mem::replace(&mut difference, self.difference_from_listed());
            difference
                .iter()
                .filter(|_| difference != before)
                .for_each(|it| tracing::warn!("{it}"));
            if self.identity.own().cluster_id == 0 {
                let cluster_id = store::identity(&self.store.view())?.cluster_id;
                self.identity
                    .update_own(|own| own.cluster_id = own.cluster_id.max(cluster_id))
                    .await?;
            }
            // While it heals, the node passes through memberships that are long out of date.
            if !self.is_healing() {
                let (membership, own) = (self.membership(), self.id());
                let others = membership.nodes().filter(|(id, _)| **id != own);
                let others = others.map(|(_, member)| member.clone()).collect();
                self.identity.update(|state| state.others = others).await?;
            }
            if let (Some(_), Ok(_one_at_a_time)) =
                (self.leading(), self.changing_members.try_lock())
            {
                let (membership, id, own) = (self.membership(), self.id(), self.own_member());
                let is_alone = membership.nodes().count() == 1;
                if is_alone {
                    self.identity.update(|state| state.moves.clear()).await?;
                }
                let has_moved = is_alone && membership.get_node(&id) != Some(&own);
                let change = match membership.get_joint_config().len() {
                    2.. => Some(ChangeMembers::AddVoterIds(BTreeSet::new())),
                    _ => has_moved.then(|| ChangeMembers::SetNodes(BTreeMap::from([(id, own)]))),
                };
                if let Some(change) = change {
                    _ = tokio::time::timeout(COMMIT_WAIT, raft.change_membership(change, true))
                        .await;
                }
            }
            tokio::time::sleep(TEND_INTERVAL).await;
        }
    }
}
