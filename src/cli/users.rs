//! `pdba user`.

use std::io::{self, IsTerminal};

use clap::Subcommand;

use super::{say, table};
use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::operations_client::OperationsClient;
use crate::proto::v1::{ListUsersRequest, RemoveUserRequest, SetUserRequest};

#[derive(Subcommand)]
pub(super) enum User {
    /// Show the users and their roles
    List,
    /// Add a user, or replace one. The password is asked for, or read from standard input
    Set {
        name: String,
        /// A viewer changes nothing
        #[arg(long, value_parser = ["viewer", "admin"])]
        role: String,
    },
    /// Remove a user, and end that user's sessions
    Remove { name: String },
}

fn password() -> anyhow::Result<String> {
    if !io::stdin().is_terminal() {
        let line = io::stdin().lines().next().transpose()?.unwrap_or_default();
        return Ok(line.trim_start_matches('\u{feff}').into());
    }
    let password = rpassword::prompt_password("Password: ")?;
    anyhow::ensure!(rpassword::prompt_password("Again: ")? == password, "the passwords differ");
    Ok(password)
}

impl User {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        match self {
            Self::List => {
                let mut node = OperationsClient::new(nodes.best_channel().await?);
                let users = node
                    .list_users(ListUsersRequest {})
                    .await
                    .map_err(describe)?
                    .into_inner()
                    .users;
                say!(
                    "{}",
                    table(&["USER", "ROLE"], users.into_iter().map(|user| [user.name, user.role]))
                )?;
            }
            Self::Set { name, role } => {
                let request = SetUserRequest { name, role, password: password()? };
                let mut node = OperationsClient::new(nodes.active_channel().await?);
                let user = node.set_user(request).await.map_err(describe)?.into_inner();
                say!("{} may log in as {}", user.name, user.role)?;
            }
            Self::Remove { name } => {
                let mut node = OperationsClient::new(nodes.active_channel().await?);
                node.remove_user(RemoveUserRequest { name: name.clone() })
                    .await
                    .map_err(describe)?;
                say!("{name} is removed")?;
            }
        }
        Ok(())
    }
}
