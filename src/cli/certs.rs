//! `pdba certs`.

use std::path::PathBuf;

use clap::Args;

use super::{say, table};
use crate::net::tls::Facts;
use crate::net::tls::authority::{self, Authority};
use crate::net::{Role, check_name};
use crate::text::printable;

#[derive(Args)]
pub(super) struct Certs {
    /// The authority's folder. An authority is made there if there is none
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Issue a node's certificate. Its hosts matter only to browsers and other clients that check them
    #[arg(long, value_name = "NAME[=HOST,…]")]
    node: Vec<String>,
    /// Issue a certificate for the pdba commands
    #[arg(long, value_name = "NAME")]
    admin: Vec<String>,
    /// Issue a certificate for cards, which can neither write nor vote
    #[arg(long, value_name = "NAME")]
    card: Vec<String>,
    /// How long the certificates are valid
    #[arg(long, default_value_t = 3650, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    days: u32,
    /// Issue nothing, and show the serial number and the end of each certificate. DIR may be a holder's
    #[arg(long, conflicts_with_all = ["node", "admin", "card", "days"])]
    list: bool,
}

impl Certs {
    pub fn run(self) -> anyhow::Result<()> {
        if self.list {
            let row =
                |it: Facts| [printable(&it.holder), it.serial.to_string(), it.ends.to_string()];
            let rows = authority::list(&self.folder)?.into_iter().map(row);
            return Ok(say!("{}", table(&["HOLDER", "SERIAL", "EXPIRES"], rows))?);
        }
        let authority = Authority::open(&self.folder)?;
        for (role, holders) in
            [(Role::Node, &self.node), (Role::Admin, &self.admin), (Role::Card, &self.card)]
        {
            for holder in holders {
                let (name, hosts) = holder.split_once('=').unwrap_or((holder, ""));
                let hosts: Vec<_> =
                    hosts.split_terminator(',').map(str::to_ascii_lowercase).collect();
                let name = check_name(name).map_err(anyhow::Error::msg)?;
                say!(
                    "{role} {name}: --tls {}",
                    authority.issue(role, &name, &hosts, self.days)?.display()
                )?;
            }
        }
        Ok(())
    }
}
