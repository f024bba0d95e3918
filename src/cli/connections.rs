//! `pdba connections`.

use clap::{Args, Subcommand};
use serde_json::json;

use super::{say, table, time_of_ms};
use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::operations_client::OperationsClient;
use crate::proto::v1::{Actor, CloseConnectionRequest, ListConnectionsRequest};
use crate::text::printable;

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Connections {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Close a connection, and roll its open transaction back
    Close { id: u64 },
}

impl Connections {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let mut node = OperationsClient::new(nodes.best_channel().await?);
        if let Some(Action::Close { id }) = self.action {
            node.close_connection(CloseConnectionRequest { id }).await.map_err(describe)?;
            return Ok(say!("connection {id} is closed")?);
        }
        let reply =
            node.list_connections(ListConnectionsRequest {}).await.map_err(describe)?.into_inner();
        let (mut objects, mut rows) = (Vec::new(), Vec::new());
        for connection in reply.connections {
            let Actor { interface, address, user, id } = connection.actor.unwrap_or_default();
            let (since, access) = (
                time_of_ms(connection.since_ms),
                if connection.may_write { "write" } else { "read" },
            );
            objects.push(json!({
                "id": id, "interface": interface, "address": address, "user": user, "since": since,
                "access": access, "holds_lock": connection.holds_lock,
            }));
            rows.push([id.to_string(), interface, address, printable(&user), since, access.into()]);
        }
        if self.json {
            return Ok(say!("{:#}", serde_json::Value::from(objects))?);
        }
        say!("{}", table(&["ID", "INTERFACE", "ADDRESS", "USER", "SINCE", "ACCESS"], rows))?;
        Ok(match &*reply.lock_holder {
            "" => say!("\nthe write lock is free"),
            holder => say!("\n{holder} has the write lock"),
        }?)
    }
}
