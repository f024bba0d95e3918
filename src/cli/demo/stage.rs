//! The demo's processes and their folder.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::Stdio;

use anyhow::Context;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::client::Nodes;
use crate::net::{
    Address, DIAMETER_PORT, GRPC_PORT, HTTP_PORT, LOOKUP_PORT, PDBI_PORT, SOAP_PORT, XML_PORT,
};

pub(super) const NAMES: [&str; 3] = ["a", "b", "c"];
pub(super) const CARDS: u16 = 4;

pub(super) struct Stage {
    /// Before the folder, so that the processes are killed before it is removed.
    processes: BTreeMap<String, Child>,
    folder: TempDir,
    ips: [Ipv4Addr; 3],
}

impl Stage {
    /// Takes 127.0.0.1 to 127.0.0.3 if they are free, so that other commands need no `--host`.
    pub fn new() -> anyhow::Result<Self> {
        let is_free = |ip: &Ipv4Addr| {
            [PDBI_PORT, GRPC_PORT, XML_PORT, SOAP_PORT, HTTP_PORT]
                .into_iter()
                .chain([LOOKUP_PORT, DIAMETER_PORT].into_iter().flat_map(|it| it..it + CARDS))
                .all(|port| TcpListener::bind((*ip, port)).is_ok())
        };
        let mut subnets =
            (0..=255).map(|subnet| [1, 2, 3].map(|host| Ipv4Addr::new(127, 0, subnet, host)));
        let ips = subnets
            .find(|ips| ips.iter().all(is_free))
            .context("its ports are taken on every loopback address")?;
        let folder = tempfile::Builder::new().prefix("pdba-demo-").tempdir()?;
        Ok(Self { processes: BTreeMap::new(), folder, ips })
    }

    pub fn hosts(&self) -> String {
        self.ips.map(|ip| ip.to_string()).join(",")
    }

    pub fn nodes(&self) -> anyhow::Result<Nodes> {
        Nodes::new(self.ips.map(|ip| SocketAddr::from((ip, GRPC_PORT)).into()).into(), None)
    }

    pub fn start(&mut self, name: &str) -> anyhow::Result<()> {
        let nodes = || NAMES.iter().zip(self.ips);
        let (_, ip) = nodes().find(|(other, _)| **other == name).context("no such node")?;
        let cluster =
            nodes().map(|(name, ip)| format!("{name}={ip}")).collect::<Vec<_>>().join(",");
        let data = self.folder.path().join(name).display().to_string();
        self.spawn(
            name,
            &[
                "serve",
                "--name",
                name,
                "--listen",
                &ip.to_string(),
                "--cluster",
                &cluster,
                "--data",
                &data,
            ],
        )
    }

    pub fn start_cards(&mut self) -> anyhow::Result<()> {
        let (hosts, card) = (self.hosts(), self.card());
        let (cards, port) = (CARDS.to_string(), card.port.to_string());
        let identity =
            ["dsm", "--from", &hosts, "--clli", "london", "--cardloc", "1101", "--cards", &cards];
        let diameter = DIAMETER_PORT.to_string();
        let ports = ["--listen", &card.host, "--lookup-port", &port, "--diameter-port", &diameter];
        self.spawn("cards", &[&identity[..], &ports].concat())
    }

    /// That of the first node.
    pub fn console(&self) -> String {
        format!("http://{}:{HTTP_PORT}", self.ips[0])
    }

    /// The first card's look-up port.
    pub fn card(&self) -> Address {
        SocketAddr::from((self.ips[0], LOOKUP_PORT)).into()
    }

    fn spawn(&mut self, name: &str, args: &[&str]) -> anyhow::Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(args).env_remove("PDBA_TLS").env(crate::cli::DIE_WITH_PARENT, "1");
        // In a group of its own, so that Ctrl-C reaches only the demo.
        command.stdin(Stdio::null()).stderr(Stdio::null()).process_group(0).kill_on_drop(true);
        self.processes.insert(name.into(), command.spawn()?);
        Ok(())
    }

    pub async fn kill(&mut self, name: &str) -> anyhow::Result<()> {
        Ok(self.processes.remove(name).context("no such node")?.kill().await?)
    }

    pub async fn clear(mut self) -> anyhow::Result<()> {
        for process in self.processes.values_mut() {
            process.kill().await?;
        }
        Ok(self.folder.close()?)
    }
}
