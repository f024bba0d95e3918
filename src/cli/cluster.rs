//! `pdba switchover`, `pdba member`, `pdba verify` and `pdba recover`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::{Args, Subcommand};

use super::{say, status, table};
use crate::client::Nodes;
use crate::net::{Named, describe};
use crate::proto::v1::change_members_request::Change;
use crate::proto::v1::{
    ChangeMembersRequest, MoveMembersRequest, RecoverRequest, StatusRequest, SwitchoverRequest,
    VerifyRequest, verify_reply,
};

const RECOVERY_WAIT: Duration = Duration::from_secs(300);

#[derive(Args)]
pub(super) struct Switchover {
    /// The new active [default: a voter that is up to date, at the same site if possible]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// How long to wait for an open write transaction
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    timeout: u32,
    /// Then break it off. Also does without an active that cannot be reached, given a majority
    #[arg(long)]
    force: bool,
    /// Make none, but let the active move to the setting active_preferred again
    #[arg(long, conflicts_with_all = ["to", "force"])]
    release: bool,
}

impl Switchover {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let request = SwitchoverRequest {
            to: self.to.unwrap_or_default(),
            timeout_s: self.timeout,
            force: self.force,
            release: self.release,
        };
        if self.release {
            let mut admin = nodes.active().await?;
            // A node of the last release would take it for a switchover.
            let status = admin.status(StatusRequest::default()).await.map_err(describe)?;
            if !status.get_ref().held {
                return Ok(say!("no switchover holds the active")?);
            }
            admin.switchover(request).await.map_err(describe)?;
            return Ok(say!("the active is free to move to active_preferred")?);
        }
        let mut admin = nodes.best().await?;
        let started = Instant::now();
        let reply = admin.switchover(request).await.map_err(describe)?.into_inner();
        say!("{} is the active ({} ms)", reply.active, started.elapsed().as_millis())?;
        if reply.held {
            say!("It overrides active_preferred until you run `pdba switchover --release`.")?;
        }
        Ok(())
    }
}

#[derive(Subcommand)]
pub(super) enum Member {
    /// Show every member
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Add a replica, which serves reads and does not vote, or a witness
    Add {
        /// Its name, and where the others reach it
        #[arg(value_name = "NAME=HOST[:PORT]")]
        member: Named,
        /// Add a witness, which votes at once and holds no data
        #[arg(long)]
        witness: bool,
    },
    /// Give members other addresses, also while there is no active
    Move {
        /// Each one's name, and where the others reach it from now on
        #[arg(value_name = "NAME=HOST[:PORT],…", value_delimiter = ',', required = true)]
        members: Vec<Named>,
    },
    /// Make a replica a voter, once it has caught up
    Promote {
        /// As in `pdba member list`
        name: String,
        /// How long to wait for it to catch up
        #[arg(long, value_name = "SECONDS", default_value_t = 60)]
        timeout: u32,
    },
    /// Take a member out of the cluster for good
    Remove {
        /// As in `pdba member list`
        name: String,
    },
}

impl Member {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let (name, change) = match self {
            Self::List { json } => return status::list_members(nodes, json).await,
            Self::Move { members } => return move_members(nodes, &members).await,
            Self::Add { member: Named { name, address }, witness } => {
                (name, if witness { Change::AddWitness } else { Change::Add }(address.to_string()))
            }
            Self::Promote { name, timeout } => (name, Change::Promote(timeout)),
            Self::Remove { name } => (name, Change::Remove(true)),
        };
        let mut admin = nodes.active().await?;
        let request = ChangeMembersRequest { name: name.clone(), change: Some(change.clone()) };
        admin.change_members(request).await.map_err(describe)?;
        match change {
            Change::Add(_) | Change::AddWitness(_) => {
                let members = admin
                    .status(StatusRequest::default())
                    .await
                    .map_err(describe)?
                    .into_inner()
                    .members;
                let list: Vec<_> = members
                    .iter()
                    .map(|member| format!("{}={}", member.name, member.address))
                    .collect();
                let (role, flag) = match change {
                    Change::Add(_) => ("replica", String::new()),
                    _ => ("witness", format!(" --witness {name}")),
                };
                say!(
                    "{name} is a {role}. Start it on an empty folder, with its --site, the others' \
                     --lease-ms, and: --name {name} --join {}{flag}",
                    list.join(",")
                )?;
            }
            Change::Promote(_) => say!("{name} is a voter")?,
            Change::Remove(_) => say!("{name} is removed")?,
        }
        Ok(())
    }
}

async fn move_members(nodes: &Nodes, members: &[Named]) -> anyhow::Result<()> {
    let entries = members.iter().map(|it| format!("{}={}", it.name, it.address));
    let request = MoveMembersRequest { members: entries.collect() };
    let reply = nodes.best().await?.move_members(request).await.map_err(describe)?.into_inner();
    for Named { name, address } in members {
        let caution =
            if reply.silent.contains(name) { ", and does not answer there yet" } else { "" };
        say!("{name} is at {address}{caution}")?;
    }
    Ok(())
}

pub(super) async fn verify(nodes: &Nodes) -> anyhow::Result<ExitCode> {
    let mut verified =
        nodes.best().await?.verify(VerifyRequest {}).await.map_err(describe)?.into_inner().nodes;
    ensure!(!verified.is_empty(), "the node has not joined a cluster yet");
    let has_sound_data = |node: &verify_reply::Node| node.problem.is_empty() && !node.witness;
    let sound: Vec<_> = verified.iter().filter(|node| has_sound_data(node)).cloned().collect();
    for node in verified.iter_mut().filter(|node| has_sound_data(node)) {
        if let Some(other) =
            sound.iter().find(|other| other.level == node.level && other.checksum != node.checksum)
        {
            node.problem = format!("it differs from node {} at the same level", other.name);
        }
    }
    let rows = verified.iter().map(|node| {
        let result = if node.problem.is_empty() { "sound" } else { &node.problem };
        [
            node.name.clone(),
            node.level.to_string(),
            if node.witness { "witness".into() } else { format!("{:016x}", node.checksum) },
            result.into(),
        ]
    });
    say!("{}", table(&["NODE", "LEVEL", "CHECKSUM", "RESULT"], rows))?;
    Ok(super::exit_code(verified.iter().all(|node| node.problem.is_empty())))
}

#[derive(Args)]
pub(super) struct Recover {
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        ensure!(nodes.addresses.len() == 1, "give --host the one node to recover from");
        let mut admin = nodes.any().await?;
        let plan =
            admin.recover(RecoverRequest { confirm: false }).await.map_err(describe)?.into_inner();
        let (name, level) = (&plan.name, plan.level);
        say!("Node {name} will start a new cluster of one, at dblevel {level}.")?;
        say!(
            "Any later level that only {} had is lost for good, even if it was acknowledged.",
            plan.lost.join(", ")
        )?;
        let others = [&plan.lost[..], &plan.survivors].concat().join(", ");
        say!(
            "The old nodes ({others}) are fenced when they next reach {name}. Make sure that none can serve clients before then."
        )?;
        if !self.yes {
            say!("Type the node's name to go on:")?;
            let answer =
                tokio::task::block_in_place(|| std::io::stdin().lines().next().transpose())?;
            ensure!(answer.is_some_and(|answer| answer.trim() == name), "nothing was changed");
        }
        admin.recover(RecoverRequest { confirm: true }).await.map_err(describe)?;
        let started = Instant::now();
        while !admin
            .status(StatusRequest::default())
            .await
            .is_ok_and(|status| status.get_ref().active && status.get_ref().members.len() == 1)
        {
            ensure!(
                started.elapsed() < RECOVERY_WAIT,
                "node {name} has not come back as the active; see its log"
            );
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(say!("{name} is the active. Add new nodes with `pdba member add`.")?)
    }
}
