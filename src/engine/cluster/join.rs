//! How a node with an empty folder finds its place.
//!
//! It asks the listed nodes. If they have a cluster with a member of its name, it is that member. If
//! they have none and a majority were given the same list, they are its founders: each works out the
//! same ids and first log entry from that list, and Raft's first election does the rest.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{bail, ensure};
use futures::future::join_all;
use xxhash_rust::xxh3::xxh3_64;

use super::identity::{foreign, random_id, seed, wiped};
use super::{Cluster, Member, Raft, Report, is_majority};
use crate::net::Named;
use crate::proto::internal::Hello;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);

fn founder_id(name: &str) -> u64 {
    xxh3_64(name.as_bytes()).max(1)
}

struct Place {
    id: u64,
    cluster: Hello,
    joined_at: u64,
    is_witness: bool,
}

impl Cluster {
    /// How other nodes reach this one.
    pub(super) fn own_member(&self) -> Member {
        let name = self.name();
        let listed = self.options.listed.iter().find(|node| node.name == name);
        Member {
            address: listed.map_or(&self.options.address, |node| &node.address).to_string(),
            name,
            is_witness: self.is_witness(),
        }
    }

    /// Returns once the node has an id.
    pub(super) async fn join(&self) -> anyhow::Result<()> {
        let own = self.identity.own();
        if own.id != 0 {
            return Ok(());
        }
        let place = loop {
            match self.find_place(&own, &self.ask_listed().await)? {
                Ok(place) => break place,
                Err(waiting) if self.health.borrow().joining.as_ref() != Some(&waiting) => {
                    tracing::info!("{waiting}");
                    self.health.send_modify(|health| health.joining = Some(waiting));
                }
                Err(_) => {}
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        };
        let Place { id, cluster, joined_at, is_witness } = place;
        ensure!(
            is_witness || !own.is_witness,
            "the cluster has {} as a node with data; leave out --witness, or remove it and add it with --witness",
            own.name
        );
        let own =
            Hello { id, cluster_id: cluster.cluster_id, seed: cluster.seed, is_witness, ..own };
        self.identity.update(|state| (state.own, state.joined_at) = (Some(own), joined_at)).await?;
        self.health.send_modify(|health| health.joining = None);
        Ok(())
    }

    async fn ask_listed(&self) -> Vec<(Hello, Report)> {
        let name = self.name();
        let others = self.options.listed.iter().filter(|node| node.name != name);
        let reports = join_all(others.map(async |node| {
            let report = self.ping_address(&node.address.to_string()).await;
            let report = report
                .inspect_err(|why| tracing::debug!("cannot reach {}: {why}", node.name))
                .ok()?;
            Some((report.hello.clone().filter(|hello| hello.name == node.name)?, report))
        }));
        reports.await.into_iter().flatten().collect()
    }

    /// The inner error says what the node is waiting for.
    fn find_place(
        &self,
        own: &Hello,
        answers: &[(Hello, Report)],
    ) -> anyhow::Result<Result<Place, String>> {
        let name = &own.name;
        let formed = answers.iter().filter(|(_, report)| report.fault.is_empty());
        let formed = formed.filter_map(|(hello, report)| {
            Some((report.membership_id?.index, hello, &report.membership.as_ref()?.members))
        });
        let listing = |(joined_at, cluster, members): (
            u64,
            &Hello,
            &std::collections::HashMap<u64, Member>,
        )| {
            let (id, member) = members.iter().find(|(_, member)| member.name == *name)?;
            Some(Place {
                id: *id,
                cluster: cluster.clone(),
                joined_at,
                is_witness: member.is_witness,
            })
        };
        // Of nodes in one cluster, only the one with the latest membership is worth hearing.
        let is_latest = |(index, hello, _): &(u64, &Hello, _)| {
            formed.clone().all(|(other_index, other, _)| {
                other_index <= *index || !other.is_same_cluster(hello)
            })
        };
        let place = match formed.clone().filter(is_latest).find_map(listing) {
            Some(place) => place,
            None if let Some((_, hello, _)) = formed.clone().next() => {
                let address = self.own_member().address;
                let flag = if own.is_witness { " --witness" } else { "" };
                return Ok(Err(format!(
                    "waiting to be added: the cluster of node {} has no member {name}; run `pdba member add {name}={address}{flag}`",
                    hello.name
                )));
            }
            None if self.options.joins => {
                return Ok(Err("waiting for a member in --join to answer".into()));
            }
            None => {
                let majority = self.options.listed.len() / 2 + 1;
                if answers.iter().filter(|(hello, _)| hello.seed == own.seed).count() + 1 < majority
                {
                    let other_list = answers.iter().find(|(hello, _)| hello.seed != own.seed);
                    let hint = other_list
                        .map(|(hello, _)| format!("; node {} was given another", hello.name));
                    return Ok(Err(format!(
                        "waiting for {majority} nodes with the same --cluster and --witness{}",
                        hint.unwrap_or_default()
                    )));
                }
                Place {
                    id: founder_id(name),
                    cluster: own.clone(),
                    joined_at: 0,
                    is_witness: own.is_witness,
                }
            }
        };
        let peers = answers.iter().filter(|(hello, _)| hello.is_same_cluster(&place.cluster));
        if peers
            .flat_map(|(_, report)| &report.known)
            .any(|known| known.id == place.id && known.incarnation != own.incarnation)
        {
            bail!(wiped(name));
        }
        Ok(Ok(place))
    }

    /// Stops a node whose folder is from another cluster than the one that it was told to be in.
    pub(super) async fn check_listed(&self) -> anyhow::Result<()> {
        let (own, retired) = (&self.identity.own(), self.retired());
        let is_foreign = |(hello, report): &&(Hello, Report)| {
            let related =
                retired.contains(&hello.cluster_id) || report.retired.contains(&own.cluster_id);
            !related && !hello.is_same_cluster(own)
        };
        let answers = self.ask_listed().await;
        let strangers: Vec<_> = answers.iter().filter(is_foreign).map(|(hello, _)| hello).collect();
        if is_majority(strangers.iter().filter(|it| it.id != 0).count(), self.options.listed.len())
        {
            // That is what a recovery from it would give.
            let (level, _) = self.end_of_log().await?;
            bail!("{} (it is at dblevel {level})", foreign(&own.name));
        }
        Ok(())
    }

    /// Writes the first log entry, if this node is a founder and has none yet.
    pub(super) async fn found(&self, raft: &Raft) -> anyhow::Result<()> {
        let (own, listed) = (self.identity.own(), &self.options.listed);
        let is_founder = own.id == founder_id(&own.name)
            && (listed.len() < 2 || own.seed == seed(&self.options));
        // Writing it starts an election, so a witness waits to be sent it.
        if !is_founder || own.is_witness || own.cluster_id != 0 || raft.is_initialized().await? {
            return Ok(());
        }
        if listed.len() < 2 {
            // It may have been given a list before, whose other nodes must not take it for one of theirs.
            self.identity.update_own(|own| own.seed = random_id()).await?;
        }
        let member = |node: &Named| {
            let (name, address) = (node.name.clone(), node.address.to_string());
            let is_witness = self.options.witness.as_ref() == Some(&name);
            (founder_id(&name), Member { name, address, is_witness })
        };
        let mut members: BTreeMap<_, _> = listed.iter().map(member).collect();
        members.insert(own.id, self.own_member());
        Ok(raft.initialize(members).await?)
    }
}
