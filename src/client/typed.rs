//! The library's public client.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use super::{Nodes, Reply, Tunnel};
use crate::net::Address;
use crate::proto::pdbi::Code;
use crate::values::Number;

/// How often a request is sent again after finding that its node is no longer the active.
const ATTEMPTS_MAX: usize = 20;
const RETRY_INTERVAL: Duration = Duration::from_millis(25);

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument was not valid, and nothing was sent.
    #[error("{0}")]
    Invalid(String),
    /// No active could be found. Nothing was written.
    #[error("{0}")]
    Unavailable(String),
    /// The write may or may not have happened.
    #[error("the outcome is unknown: {0}")]
    Unknown(String),
    /// The node refused the request. Nothing was written.
    #[error("refused: {reply}")]
    #[non_exhaustive]
    Refused {
        /// The PDBI return code.
        code: u32,
        /// The whole PDBI reply.
        reply: String,
    },
}

/// Where calls to a number go.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The routing number of the network that serves it.
    pub rn: Option<String>,
    /// The signalling point that serves it.
    pub sp: Option<String>,
    /// Its portability type.
    pub pt: Option<u8>,
}

/// A connection that finds the active, and follows it through switchovers and failovers.
///
/// It needs a Tokio runtime. Each write is a transaction of its own.
///
/// ```no_run
/// # async fn example() -> Result<(), pdba::Error> {
/// let mut client = pdba::Client::connect("192.0.2.1,192.0.2.2,192.0.2.3", None).await?;
/// client.port("447700900123", "7002").await?;
/// let route = client.lookup("447700900123").await?;
/// assert_eq!(route.and_then(|route| route.rn).as_deref(), Some("7002"));
/// # Ok(())
/// # }
/// ```
pub struct Client {
    nodes: Nodes,
    /// Taken out during a call, so that a call that is cancelled leaves no reply for the next.
    tunnel: Option<Tunnel>,
}

fn number(text: &str) -> Result<Number, Error> {
    Number::parse(text).ok_or_else(|| Error::Invalid(format!("{text:?} is not 1 to 15 hex digits")))
}

fn unavailable(error: impl Display) -> Error {
    Error::Unavailable(error.to_string())
}

fn accepted(reply: Reply) -> Result<Reply, Error> {
    match reply.field("rc").and_then(|code| code.parse().ok()) {
        Some(0) => Ok(reply),
        Some(code) if code != Code::OutcomeUnknown as u32 => {
            Err(Error::Refused { code, reply: reply.text })
        }
        _ => Err(Error::Unknown(reply.text)),
    }
}

impl Client {
    /// `hosts` is `HOST[:PORT],…` of gRPC ports. `tls` is a folder with an admin's certificate.
    pub async fn connect(hosts: &str, tls: Option<&Path>) -> Result<Self, Error> {
        let addresses = hosts
            .split(',')
            .map(str::parse)
            .collect::<Result<Vec<Address>, _>>()
            .map_err(Error::Invalid)?;
        let nodes =
            Nodes::new(addresses, tls).map_err(|error| Error::Invalid(format!("{error:#}")))?;
        let mut client = Self { nodes, tunnel: None };
        client.tunnel = Some(client.take_tunnel().await?);
        Ok(client)
    }

    /// Routes a number to `rn`, replacing any single DN that it had, and gives the new level.
    /// If it is routed so already, the result is [`Error::Refused`] with code 1017.
    pub async fn port(&mut self, dn: &str, rn: &str) -> Result<u64, Error> {
        self.write(&format!(
            "ent_sub(dn #{}, rn {}, force yes, timeout 10)",
            number(dn)?,
            number(rn)?
        ))
        .await
    }

    /// Runs one `ent_`, `upd_` or `dlt_` command, and gives the new level.
    pub async fn write(&mut self, command: &str) -> Result<u64, Error> {
        let verb = command.trim_start().get(..4).unwrap_or_default().to_ascii_lowercase();
        if !["ent_", "upd_", "dlt_"].contains(&&*verb) || command.contains(['\0', '\n']) {
            return Err(Error::Invalid(format!(
                "{command:?} is not one ent_, upd_ or dlt_ command"
            )));
        }
        for _ in 0..ATTEMPTS_MAX {
            let mut tunnel = self.take_tunnel().await?;
            let reply =
                tunnel.ask(command).await.map_err(|error| Error::Unknown(error.to_string()))?;
            if reply.code() != Some(Code::StandbySide) {
                self.tunnel =
                    Some(tunnel).filter(|_| reply.code() != Some(Code::MaintenanceRequired));
                let reply = accepted(reply)?;
                let level = reply.field("dblevel").and_then(|level| level.parse().ok());
                return level.ok_or(Error::Unknown(reply.text));
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        Err(unavailable("no node stays the active"))
    }

    /// The route of a number or of the block that holds it, as the active has it.
    pub async fn lookup(&mut self, dn: &str) -> Result<Option<Route>, Error> {
        let request = format!("rtrv_sub(dn #{})", number(dn)?);
        for _ in 0..ATTEMPTS_MAX {
            let mut tunnel = self.take_tunnel().await?;
            let is_active = tunnel
                .ask("status()")
                .await
                .is_ok_and(|status| status.field("side") == Some("active"));
            if is_active && let Ok(reply) = tunnel.ask(&request).await {
                self.tunnel = Some(tunnel);
                let found =
                    (reply.code() != Some(Code::NotFound)).then(|| accepted(reply)).transpose()?;
                return Ok(found.map(|reply| Route {
                    rn: reply.field("rn").map(Into::into),
                    sp: reply.field("sp").map(Into::into),
                    pt: reply.field("pt").and_then(|pt| pt.parse().ok()),
                }));
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        Err(unavailable("no node stays the active"))
    }

    async fn take_tunnel(&mut self) -> Result<Tunnel, Error> {
        if let Some(tunnel) = self.tunnel.take_if(|tunnel| tunnel.is_open()) {
            return Ok(tunnel);
        }
        self.tunnel = None;
        let mut admin = self.nodes.active().await.map_err(unavailable)?;
        self.nodes.learn_members(&mut admin).await;
        let mut tunnel = Tunnel::open(&mut admin).await.map_err(unavailable)?;
        accepted(tunnel.ask("connect(txnmode single)").await.map_err(unavailable)?)?;
        Ok(tunnel)
    }
}
