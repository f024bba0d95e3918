//! `pdba relay` and `pdba query-server`.

use std::process::ExitCode;

use clap::{Args, Subcommand};
use serde_json::json;

use super::{LogFormat, exit_code, say};
use crate::client::Nodes;
use crate::models::query_server;
use crate::net::describe;
use crate::proto::v1::audit_reply::Difference;
use crate::proto::v1::relay_client::RelayClient;
use crate::proto::v1::{AuditRequest, GetRelayRequest, RelayStatus, ResyncRequest};
use crate::text::printable;

#[derive(Args)]
pub(super) struct Relay {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// List the numbers that the PDBI server has wrong; exits 0 only if there are none
    Audit,
    /// Send every number again
    Resync,
}

impl Relay {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<ExitCode> {
        let mut relay = RelayClient::new(nodes.active_channel().await?);
        let status = match self.action {
            Some(Action::Audit) => return audit(relay, self.json).await,
            Some(Action::Resync) => relay.resync(ResyncRequest {}).await,
            None => relay.get_relay(GetRelayRequest {}).await,
        };
        let RelayStatus { server, level, lag_s, is_sweeping, problem } =
            status.map_err(describe)?.into_inner();
        if self.json {
            say!(
                "{}",
                json!({ "server": server, "level": level, "lag_s": lag_s, "is_sweeping": is_sweeping, "problem": problem })
            )?;
        } else if !problem.is_empty() {
            say!("stopped, {lag_s} s behind: {problem}")?;
        } else if is_sweeping {
            say!("sending all numbers")?;
        } else {
            say!("relayed up to level {level}, {lag_s} s behind")?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

async fn audit(
    mut relay: RelayClient<tonic::transport::Channel>,
    json: bool,
) -> anyhow::Result<ExitCode> {
    let mut replies = relay.audit(AuditRequest {}).await.map_err(describe)?.into_inner();
    let (mut compared, mut wrong) = (0, 0);
    while let Some(reply) = replies.message().await.map_err(describe)? {
        (compared, wrong) = (reply.compared, wrong + reply.differences.len());
        for Difference { kind, number, wanted, found } in reply.differences {
            let line = match (&*wanted, &*found) {
                _ if json => {
                    json!({ "kind": kind, "number": number, "wanted": wanted, "found": found })
                        .to_string()
                }
                ("", _) => format!("{kind} {number} is on {found}, and should not be there"),
                (_, "") => format!("{kind} {number} is missing, and should be on {wanted}"),
                _ => format!("{kind} {number} is on {found}, and should be on {wanted}"),
            };
            say!("{}", printable(&line))?;
        }
    }
    eprintln!("numbers compared: {compared}; different: {wrong}");
    Ok(exit_code(wrong == 0))
}

#[derive(Args)]
pub(super) struct QueryServer {
    /// The database to fill, as mysql://USER:PASSWORD@HOST:PORT/NAME. Add ?ssl-mode=VERIFY_IDENTITY or ?ssl-ca=FILE for TLS
    #[arg(long, env = "PDBA_MYSQL", value_name = "URL", hide_env_values = true)]
    mysql: String,
}

impl QueryServer {
    pub async fn run(self, nodes: &Nodes, log_format: Option<LogFormat>) -> anyhow::Result<()> {
        let stop = super::stop_signal()?;
        super::prepare_to_serve(log_format)?;
        tokio::select! {
            Err(error) = query_server::run(nodes, &self.mysql) => Err(error),
            () = stop => Ok(()),
        }
    }
}
