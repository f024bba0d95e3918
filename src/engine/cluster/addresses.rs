//! Where the members are, once they have left the addresses that they were added with.
//!
//! A move does not go through the log, since nodes that have lost one another can commit nothing, and
//! one that was away must find the active before it can read the log. Each node stores the moves and
//! passes them on with its pings. Of two for one member, that with the higher count holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use futures::future::join_all;
use openraft::type_config::alias::StoredMembershipOf;

use super::identity::wiped;
use super::members::Membership;
use super::{Cluster, Member, Peer, Report, Types};
use crate::net::Named;
use crate::proto::internal::{Hello, Move, NodeState};

const MOVES_KEPT: usize = 64;

impl Move {
    fn is_news_to(&self, known: &[Self]) -> bool {
        let is_older = |it: &Self| (it.count, &it.address) < (self.count, &self.address);
        known.iter().filter(|it| it.id == self.id).all(is_older)
    }
}

/// Who answers at a member's old address and at its new one.
struct Probe<'a> {
    member: &'a Peer,
    address: String,
    at_old: Option<Report>,
    at_new: Option<Report>,
}

impl Cluster {
    /// The same members, each at its latest address. A lone node goes by its flags.
    pub(super) fn with_moves(&self, membership: Membership) -> Membership {
        let moves = &self.identity.state().moves;
        if moves.is_empty() || membership.nodes().count() < 2 {
            return membership;
        }
        let moved = |(id, member): (&u64, &Member)| {
            let latest = moves.iter().find(|it| it.id == *id).map(|it| &it.address);
            (*id, Member { address: latest.unwrap_or(&member.address).clone(), ..member.clone() })
        };
        let nodes = BTreeMap::from_iter(membership.nodes().map(moved));
        match openraft::Membership::new(membership.get_joint_config().clone(), nodes) {
            Ok(moved) => Arc::new(StoredMembershipOf::<Types>::new(*membership.log_id(), moved)),
            Err(_) => membership,
        }
    }

    /// Takes in the moves that another node knows of, if that is a member.
    pub(super) async fn hear_of_moves(&self, from: &Hello, moves: &[Move]) {
        if !moves.iter().any(|it| it.is_news_to(&self.identity.state().moves)) {
            return;
        }
        let (own, membership) = (self.identity.own(), self.membership());
        let is_member = |id| membership.get_node(id).is_some();
        let is_alike = |known: Hello| known.incarnation == from.incarnation;
        if from.is_same_cluster(&own)
            && (is_member(&from.id) || !is_member(&own.id))
            && self.identity.known(from.id).is_none_or(is_alike)
        {
            _ = self.store_moves(moves).await;
        }
    }

    /// Whether a caller that knows of these moves has this node's latest address.
    pub(super) fn is_own_address_in(&self, moves: &[Move]) -> bool {
        !self.identity.state().moves.iter().any(|it| it.id == self.id() && it.is_news_to(moves))
    }

    async fn store_moves(&self, moves: &[Move]) -> std::io::Result<()> {
        let membership = self.membership();
        let store = |NodeState { moves: known, .. }: &mut NodeState| {
            let news = Vec::from_iter(moves.iter().filter(|it| it.is_news_to(known)));
            known.retain(|old| news.iter().all(|it| it.id != old.id));
            known.extend(news.iter().copied().cloned());
            if known.len() > MOVES_KEPT {
                known.retain(|it| membership.get_node(&it.id).is_some());
            }
            news
        };
        for Move { id, address, .. } in self.identity.update(store).await? {
            self.callers.doubt(*id, *id == self.id());
            if let Some(member) = membership.get_node(id) {
                tracing::info!("node {} has moved to {address}", member.name);
            }
        }
        Ok(())
    }

    /// Gives members other addresses. Any node can, with or without an active.
    pub async fn move_members(&self, wanted: &[Named]) -> anyhow::Result<()> {
        let _one_at_a_time =
            self.changing_members.try_lock().context("another change of members is under way")?;
        self.check_may_decide()?;
        ensure!(self.has_other_members(), "a lone node takes its address from its flags");
        self.check_upgraded("a move")?;
        let members = self.ping_members().await;
        check_addresses(&members, wanted)?;

        let probes = members.iter().filter_map(|member| {
            let address = wanted.iter().find(|it| it.name == member.name)?.address.to_string();
            (address != member.address).then(|| self.probe(member, address))
        });
        let probes = join_all(probes).await;
        self.check_probes(&members, &probes)?;

        let reports = probes.iter().flat_map(|probe| &probe.at_new);
        let mut known = self.identity.state().moves.clone();
        known.extend(reports.flat_map(|report| report.moves.clone()));
        let count = known.iter().map(|it| it.count).max().unwrap_or(0) + 1;
        let moved = |it: &Probe| Move { id: it.member.id, address: it.address.clone(), count };
        self.store_moves(&Vec::from_iter(probes.iter().map(moved))).await?;
        self.ping_members().await;
        Ok(())
    }

    async fn probe<'a>(&self, member: &'a Peer, address: String) -> Probe<'a> {
        let (old, new) = (self.ping_address(&member.address), self.ping_address(&address));
        let (at_old, at_new) = tokio::join!(old, new);
        Probe { member, address, at_old: at_old.ok(), at_new: at_new.ok() }
    }

    fn check_probes(&self, members: &[Peer], probes: &[Probe]) -> anyhow::Result<()> {
        let own = self.identity.own();
        let id_of = |report: &Report| {
            report.hello.as_ref().filter(|hello| hello.is_same_cluster(&own)).map(|hello| hello.id)
        };
        let (mut arrived, mut leaving) = (BTreeSet::new(), None);
        for Probe { member: Peer { id, name, address: old, .. }, address, at_old, at_new } in probes
        {
            let [is_at_old, is_at_new] =
                [at_old, at_new].map(|it| it.as_ref().filter(|report| id_of(report) == Some(*id)));
            if let Some(report) = at_new {
                let hello = report.hello.clone().unwrap_or_default();
                ensure!(
                    probes.iter().any(|probe| id_of(report) == Some(probe.member.id)),
                    "the node at {address}, named {}, does not have the data folder of {name}",
                    hello.name
                );
                let known = self.identity.known(hello.id);
                ensure!(known.is_none_or(|it| it.incarnation == hello.incarnation), wiped(name));
            }
            match (is_at_old, is_at_new) {
                (Some(one), Some(other)) if one.run_id != other.run_id => {
                    bail!("node {name} runs both at {old} and at {address}; stop one for good")
                }
                (Some(report), None) if report.active_term > 0 => {
                    bail!("{name} is the active; stop it, or run `pdba switchover`, first")
                }
                (Some(_), None) => leaving = Some((name, old)),
                (_, Some(_)) => _ = arrived.insert(*id),
                (None, None) => {}
            }
        }
        let is_up = |peer: &&Peer| match probes.iter().any(|probe| probe.member.id == peer.id) {
            true => arrived.contains(&peer.id),
            false => peer.in_service().is_some(),
        };
        let (up, down): (Vec<_>, Vec<_>) = members.iter().filter(|it| it.voter).partition(is_up);
        if let Some((name, old)) = leaving.filter(|_| up.len() <= down.len()) {
            bail!(
                "there is no majority without node {name}, which still runs at {old}; start it at its new address first"
            );
        }
        Ok(())
    }

    /// How the list that this node was started with differs from the members that it has stored.
    pub fn difference_from_listed(&self) -> Option<String> {
        let (membership, options) = (self.membership(), &self.options);
        let is_current =
            membership.log_id().map(|id| id.index) >= Some(self.identity.state().joined_at);
        if options.listed.is_empty() || !is_current || self.is_healing() {
            return None;
        }
        let members = Vec::from_iter(membership.nodes().map(|(_, member)| member));
        let mut all = Vec::new();
        for Named { name, address } in &options.listed {
            all.extend(match members.iter().find(|member| member.name == *name) {
                None => Some(format!("there is no member {name}")),
                Some(it) if it.address != address.to_string() && members.len() > 1 => {
                    Some(format!("{name} is at {}, not {address}", it.address))
                }
                Some(it) if !it.is_witness && options.witness.as_ref() == Some(name) => {
                    Some(format!("{name} is no witness"))
                }
                Some(_) => None,
            });
        }
        let is_unlisted = |it: &&&Member| options.listed.iter().all(|node| node.name != it.name);
        let unlisted = members.iter().filter(|_| !options.joins).filter(is_unlisted);
        all.extend(unlisted.map(|it| format!("{} at {} is a member too", it.name, it.address)));
        let flag = if options.joins { "--join" } else { "--cluster" };
        (!all.is_empty()).then(|| {
            format!(
                "{flag} differs from the stored members, which hold: {}; correct it, or use `pdba member`",
                all.join(", ")
            )
        })
    }
}

fn check_addresses(members: &[Peer], wanted: &[Named]) -> anyhow::Result<()> {
    let address_of = |member: &Peer| match wanted.iter().find(|it| it.name == member.name) {
        Some(moved) => moved.address.to_string(),
        None => member.address.clone(),
    };
    for (place, Named { name, address }) in wanted.iter().enumerate() {
        ensure!(members.iter().any(|it| it.name == *name), "there is no member {name}");
        ensure!(wanted[..place].iter().all(|it| it.name != *name), "{name} is named twice");
        ensure!(!address.is_wildcard(), "{address} is no address for others to reach");
        let is_there = |it: &&Peer| it.name != *name && address_of(it) == address.to_string();
        if let Some(other) = members.iter().find(is_there) {
            bail!("the member {} has the address {address}", other.name);
        }
    }
    Ok(())
}
