//! Finding a node that answers, and through it the active.

use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::Instant;
use tonic::transport::Channel;

use crate::net::{Address, Dialer, Role, Tls, describe};
use crate::proto::v1::admin_client::AdminClient;
use crate::proto::v1::{StatusReply, StatusRequest};

const ANSWER_WAIT: Duration = Duration::from_secs(3);
/// Long enough for an election.
const ACTIVE_WAIT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const SILENCE_MAX: Duration = Duration::from_secs(20);

pub(crate) type Admin = AdminClient<Channel>;

#[derive(Clone)]
pub(crate) struct Nodes {
    pub addresses: Vec<Address>,
    pub dialer: Dialer,
    /// Use a node that was named, even if it is a standby.
    pub direct: bool,
}

impl Nodes {
    pub fn new(addresses: Vec<Address>, tls: Option<&Path>) -> anyhow::Result<Self> {
        let dialer = Dialer {
            tls: tls.map(Tls::load).transpose()?,
            to: Role::Node,
            from: None,
            patience: SILENCE_MAX,
        };
        Ok(Self { addresses, dialer, direct: false })
    }

    /// The first of the named nodes that answers, but a witness only if no other does.
    pub async fn any(&self) -> anyhow::Result<Admin> {
        self.any_channel().await.map(Admin::new)
    }

    async fn any_channel(&self) -> anyhow::Result<Channel> {
        let (mut witness, mut failures) = (None, Vec::new());
        for address in &self.addresses {
            match self.ask(address.clone()).await {
                Ok((channel, status)) if status.witness => witness = Some(channel),
                Ok((channel, _)) => return Ok(channel),
                Err(error) => failures.push(error.to_string()),
            }
        }
        witness.ok_or_else(|| anyhow!("cannot reach a node at {}", failures.join(", ")))
    }

    /// For writes. It waits for an election to end.
    pub async fn active(&self) -> anyhow::Result<Admin> {
        self.active_channel().await.map(Admin::new)
    }

    pub async fn active_channel(&self) -> anyhow::Result<Channel> {
        if self.direct {
            return self.any_channel().await;
        }
        let deadline = Instant::now() + ACTIVE_WAIT;
        loop {
            match self.search().await? {
                (channel, status) if status.active => return Ok(channel),
                _ if Instant::now() < deadline => tokio::time::sleep(RETRY_INTERVAL).await,
                (_, status) => {
                    let why = Some(status.problem).filter(|problem| !problem.is_empty());
                    bail!(
                        "cannot find the active from node {}: {}",
                        status.name,
                        why.as_deref().unwrap_or("see `pdba status`")
                    )
                }
            }
        }
    }

    /// For reads: the active if there is one, and otherwise a standby.
    pub async fn best(&self) -> anyhow::Result<Admin> {
        self.best_channel().await.map(Admin::new)
    }

    pub async fn best_channel(&self) -> anyhow::Result<Channel> {
        if self.direct { self.any_channel().await } else { Ok(self.search().await?.0) }
    }

    /// Adds the cluster's members to the named nodes, in case those go.
    pub async fn learn_members(&mut self, admin: &mut Admin) {
        let Ok(status) = admin.status(StatusRequest::default()).await else { return };
        for address in
            status.get_ref().members.iter().filter_map(|member| member.address.parse().ok())
        {
            if !self.addresses.contains(&address) {
                self.addresses.push(address);
            }
        }
    }

    /// Asks the named nodes, and those that they point to, until one is the active.
    async fn search(&self) -> anyhow::Result<(Channel, StatusReply)> {
        let mut asked = self.addresses.clone();
        let mut answers: FuturesUnordered<_> =
            asked.iter().map(|address| self.ask(address.clone())).collect();
        let (mut standby, mut failures) = (None, Vec::new());
        while let Some(answer) = answers.next().await {
            match answer {
                Ok((channel, status)) if status.active => return Ok((channel, status)),
                Ok((channel, status)) => {
                    if let Some(address) = status
                        .active_address
                        .parse()
                        .ok()
                        .filter(|address| !asked.contains(address))
                    {
                        answers.push(self.ask(Address::clone(&address)));
                        asked.push(address);
                    }
                    let rank = |it: &StatusReply| (!it.witness, it.problem.is_empty(), it.level);
                    if standby.as_ref().is_none_or(|(_, best)| rank(&status) > rank(best)) {
                        standby = Some((channel, status));
                    }
                }
                Err(error) => failures.push(error.to_string()),
            }
        }
        standby.ok_or_else(|| anyhow!("cannot reach a node at {}", failures.join(", ")))
    }

    async fn ask(&self, address: Address) -> anyhow::Result<(Channel, StatusReply)> {
        let channel = self.dialer.channel(&address)?;
        let mut admin = Admin::new(channel.clone());
        match tokio::time::timeout(ANSWER_WAIT, admin.status(StatusRequest::default())).await {
            Ok(Ok(status)) => Ok((channel, status.into_inner())),
            Ok(Err(status)) => {
                let may_want_tls = self.dialer.tls.is_none()
                    && !matches!(
                        status.code(),
                        tonic::Code::Unavailable | tonic::Code::PermissionDenied
                    );
                bail!(
                    "{address} ({}{})",
                    describe(status),
                    if may_want_tls { "; does it need --tls?" } else { "" }
                )
            }
            Err(_) => bail!("{address} (no answer)"),
        }
    }
}
