//! `pdba serve`: its flags, and the same in a config file.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use serde::Deserialize;
use tokio::runtime::{Builder, Runtime};

use super::LogFormat;
use super::diameter::Diameter;
use crate::admin::http;
use crate::engine::{cluster, store};
use crate::models::{Dialect, Protocol};
use crate::net::{self, Dialer, GrpcAccess, Named, Role, Tls};
use crate::node::{self, Ended};
use crate::process::{logging, memory};
use crate::signalling::transport::Transport;

const LOG_BYTES_MIN: u64 = 256 << 10;
const MEMORY_MIB_MIN: u32 = 512;
/// The rest of a container's memory is for the kernel's buffers.
const CONTAINER_PERCENT: u64 = 90;
const LEASE_MS: std::ops::RangeInclusive<u32> = 100..=60_000;

#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Serve {
    /// The data folder, which is made if it is missing
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The address of every port [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    listen: Option<IpAddr>,
    /// This node's name [default: the one that it has, or pdba]
    #[arg(long)]
    name: Option<String>,
    /// The nodes to form a cluster with, this one included
    #[arg(long, value_name = "NAME=HOST[:PORT],…")]
    cluster: Option<Listed>,
    /// The members of the cluster that this node has been added to, this one included
    #[arg(long, value_name = "NAME=HOST[:PORT],…")]
    join: Option<Listed>,
    /// Which node of that list is a witness: a voter with no data
    #[arg(long, value_name = "NAME")]
    witness: Option<String>,
    /// Where this node stands, for durability site [default: the one that it has, or none]
    #[arg(long)]
    site: Option<String>,
    /// The PDBI port, or off [default: 5873]
    #[arg(long, value_name = "PORT")]
    pdbi_port: Option<Port>,
    /// A port for PDBI in the dialect of UDR [default: off]
    #[arg(long, value_name = "PORT")]
    pdbi_udr_port: Option<Port>,
    /// A port for PDBI over TLS, which needs --tls [default: off]
    #[arg(long, value_name = "PORT")]
    pdbi_tls_port: Option<Port>,
    /// The port for SDS's XML, or off [default: 5875]
    #[arg(long, value_name = "PORT")]
    xml_port: Option<Port>,
    /// The port for SDS's SOAP, or off [default: 5876, or 5877 with --soap-tls]
    #[arg(long, value_name = "PORT")]
    soap_port: Option<Port>,
    /// A folder with cert.pem, key.pem and the ca.pem of its clients, to serve SOAP with mutual TLS
    #[arg(long, value_name = "DIR")]
    soap_tls: Option<PathBuf>,
    /// The port for Diameter's Sh, on UDR's data [default: off]
    #[arg(long, value_name = "PORT")]
    sh_port: Option<Port>,
    #[command(flatten)]
    #[serde(skip)]
    diameter: Diameter,
    // The same in the file, where a group of fields would hide the line of an error.
    #[arg(skip)]
    diameter_host: Option<String>,
    #[arg(skip)]
    diameter_realm: Option<String>,
    #[arg(skip)]
    diameter_transport: Option<Transport>,
    #[arg(skip)]
    diameter_tls: Option<PathBuf>,
    #[arg(skip)]
    diameter_config: Option<PathBuf>,
    /// The gRPC port, or off [default: this node's in --cluster, or 5874]
    #[arg(long, value_name = "PORT")]
    grpc_port: Option<Port>,
    /// The port of the console, the metrics and the health checks, or off [default: 5880]
    #[arg(long, value_name = "PORT")]
    http_port: Option<Port>,
    /// A folder with cert.pem and key.pem for that port [default: that of --tls]
    #[arg(long, value_name = "DIR")]
    http_tls: Option<PathBuf>,
    #[arg(skip)]
    log_format: Option<LogFormat>,
    #[arg(skip)]
    tls: Option<PathBuf>,
    /// Serve gRPC and HTTP to any address without TLS, and so with no check of who asks
    #[arg(long)]
    insecure: bool,
    /// How long a silent active keeps its place; at least ten round trips [default: 500]
    #[arg(long, value_name = "MS")]
    lease_ms: Option<u32>,
    /// How much of the replicated log to keep, in MiB [default: 256]
    #[arg(long, value_name = "MIB")]
    log_mib: Option<u32>,
    /// How much memory the node may use, in MiB [default: 1900, or 90% of a container's limit]
    #[arg(long, value_name = "MIB")]
    memory_mib: Option<u32>,
    /// How much of the disk to hold back for when it is full, in MiB [default: 128]
    #[arg(long, value_name = "MIB")]
    reserve_mib: Option<u32>,
    /// A TOML file with any of these options; flags win over it
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Port(Option<u16>);

impl FromStr for Port {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(port) => Ok(Self(Some(port))),
            Err(_) if text == "off" => Ok(Self(None)),
            Err(_) => Err(format!("{text} is neither a port number nor \"off\"")),
        }
    }
}

impl TryFrom<toml::Value> for Port {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        as_flag(&value).parse()
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Listed(Vec<Named>);

impl FromStr for Listed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let nodes = text.split(',').map(str::parse).collect::<Result<Vec<Named>, _>>()?;
        for (place, node) in nodes.iter().enumerate() {
            if let Some(same) = nodes[..place]
                .iter()
                .find(|other| other.name == node.name || other.address == node.address)
            {
                return Err(format!(
                    "{}={} repeats the name or address of {}",
                    node.name, node.address, same.name
                ));
            }
        }
        Ok(Self(nodes))
    }
}

impl TryFrom<toml::Value> for Listed {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        as_flag(&value).parse()
    }
}

/// A value of the config file, as it would be written on the command line.
fn as_flag(value: &toml::Value) -> String {
    match value {
        toml::Value::String(text) => text.clone(),
        toml::Value::Array(items) => items.iter().map(as_flag).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// A node has two, each with half the cores. Tasks that share few threads seldom have to wake one.
pub(super) fn runtime(name: &str) -> std::io::Result<Runtime> {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    Builder::new_multi_thread().worker_threads(threads).thread_name(name).enable_all().build()
}

impl Serve {
    pub async fn run(
        self,
        tls: Option<PathBuf>,
        log_format: Option<LogFormat>,
    ) -> anyhow::Result<()> {
        let options = Self { tls, log_format, ..self }.with_file()?;
        let (log_format, config) = (options.log_format, options.into_config()?);
        if std::fs::read("/proc/self/comm").is_ok_and(|name| name == b"exe\n") {
            // A restart has named the process after the link that it went through.
            _ = std::fs::write("/proc/self/comm", "pdba");
        }
        let stop = super::stop_signal()?;
        super::prepare_to_serve(log_format)?;
        warn_of_little_memory(&config.cluster);
        match node::run(config, stop).await? {
            Ended::Stopped => Ok(()),
            Ended::Restart => {
                logging::flush();
                let mut args = std::env::args_os();
                // The file that is running, even if its path now holds another.
                let mut again = std::process::Command::new("/proc/self/exe");
                Err(again.arg0(args.next().unwrap_or_default()).args(args).exec())
                    .context("cannot restart; start the node again")
            }
        }
    }

    fn with_file(self) -> anyhow::Result<Self> {
        let Some(path) = &self.config else { return Ok(self) };
        let file = read(path)?;
        Ok(Self {
            data: self.data.or(file.data),
            listen: self.listen.or(file.listen),
            name: self.name.or(file.name),
            cluster: self.cluster.or(file.cluster),
            join: self.join.or(file.join),
            witness: self.witness.or(file.witness),
            site: self.site.or(file.site),
            pdbi_port: self.pdbi_port.or(file.pdbi_port),
            pdbi_udr_port: self.pdbi_udr_port.or(file.pdbi_udr_port),
            pdbi_tls_port: self.pdbi_tls_port.or(file.pdbi_tls_port),
            xml_port: self.xml_port.or(file.xml_port),
            soap_port: self.soap_port.or(file.soap_port),
            soap_tls: self.soap_tls.or(file.soap_tls),
            grpc_port: self.grpc_port.or(file.grpc_port),
            http_port: self.http_port.or(file.http_port),
            http_tls: self.http_tls.or(file.http_tls),
            log_format: self.log_format.or(file.log_format),
            tls: self.tls.or(file.tls),
            insecure: self.insecure || file.insecure,
            lease_ms: self.lease_ms.or(file.lease_ms),
            log_mib: self.log_mib.or(file.log_mib),
            memory_mib: self.memory_mib.or(file.memory_mib),
            reserve_mib: self.reserve_mib.or(file.reserve_mib),
            sh_port: self.sh_port.or(file.sh_port),
            diameter: Diameter {
                diameter_host: self.diameter.diameter_host.or(file.diameter_host),
                diameter_realm: self.diameter.diameter_realm.or(file.diameter_realm),
                diameter_transport: self.diameter.diameter_transport.or(file.diameter_transport),
                diameter_tls: self.diameter.diameter_tls.or(file.diameter_tls),
                diameter_config: self.diameter.diameter_config.or(file.diameter_config),
            },
            ..Self::default()
        })
    }

    fn into_config(self) -> anyhow::Result<node::Config> {
        let data = self.data.context("give the data folder with --data DIR")?;
        let checked = |name: Option<String>| {
            name.map(|name| net::check_name(&name)).transpose().map_err(anyhow::Error::msg)
        };
        let (name, site, joins) = (checked(self.name)?, checked(self.site)?, self.join.is_some());
        ensure!(!joins || self.cluster.is_none(), "give either --cluster or --join");
        let listed = self.join.or(self.cluster).unwrap_or_default().0;
        let flag = if joins { "--join" } else { "--cluster" };
        let own = listed.iter().find(|node| Some(&node.name) == name.as_ref());
        ensure!(listed.is_empty() || own.is_some(), "--name must be one of the names in {flag}");
        ensure!(!joins || listed.len() > 1, "--join must name a member besides this node");
        let witness = self.witness;
        if let Some(witness) = &witness {
            let is_listed = listed.iter().any(|node| node.name == *witness);
            ensure!(is_listed, "--witness must be one of the names in {flag}");
            ensure!(joins || listed.len() > 2, "--cluster must have two nodes besides the witness");
        }
        let is_witness = witness.is_some() && witness == name;

        let listen = self.listen.unwrap_or(Ipv4Addr::LOCALHOST.into());
        let address = |port: Option<Port>, default| {
            port.map_or(default, |port| port.0).map(|port| SocketAddr::new(listen, port))
        };
        let grpc =
            address(self.grpc_port, Some(own.map_or(net::GRPC_PORT, |own| own.address.port)));
        ensure!(grpc.is_some() || listed.len() < 2, "a node of a cluster needs its gRPC port");
        if let Some(ip) = own.and_then(|own| own.address.ip()).filter(|ip| *ip != listen) {
            ensure!(
                !listen.is_loopback(),
                "{flag} has this node at {ip}, but it listens on {listen}; give --listen {ip}"
            );
        }

        let tls = self.tls.as_deref().map(Tls::load).transpose()?;
        ensure!(
            tls.as_ref().is_none_or(|tls| tls.has_role(Role::Node)),
            "--tls must hold a node's certificate"
        );
        let grpc_door = grpc
            .map(|address| {
                GrpcAccess::new(listen, tls.as_ref(), self.insecure).map(|access| (address, access))
            })
            .transpose()?;
        let pdbi_tls = address(self.pdbi_tls_port, None);
        ensure!(pdbi_tls.is_none() || tls.is_some(), "--pdbi-tls-port needs --tls");
        let soap_tls = self.soap_tls.map(|folder| Tls::acceptor_from(&folder, true)).transpose()?;
        let soap = address(
            self.soap_port,
            Some(if soap_tls.is_some() { net::SOAP_TLS_PORT } else { net::SOAP_PORT }),
        );
        let [epap, udr] = [Dialect::Epap, Dialect::Udr].map(Protocol::Pdbi);
        let ports = [
            ("PDBI", address(self.pdbi_port, Some(net::PDBI_PORT)), epap, None),
            ("PDBI for UDR's clients", address(self.pdbi_udr_port, None), udr, None),
            ("PDBI over TLS", pdbi_tls, epap, tls.as_ref().map(Tls::acceptor)),
            ("XML", address(self.xml_port, Some(net::XML_PORT)), Protocol::Xml, None),
            ("SOAP", soap, Protocol::Soap, soap_tls),
        ]
        .map(|(name, address, protocol, tls)| {
            Some(node::Port { name, address: address?, protocol, tls })
        });

        let (label, sh_port) =
            (name.as_deref().unwrap_or("pdba"), self.sh_port.and_then(|it| it.0));
        let sh = self.diameter.options(label, listen, sh_port)?;

        let own_certificate =
            self.http_tls.map(|folder| Tls::acceptor_from(&folder, false)).transpose()?;
        let http_access = http::HttpAccess {
            tls: own_certificate.or(tls.as_ref().map(Tls::acceptor)),
            trusts_loopback: tls.is_none(),
            insecure: self.insecure && tls.is_none(),
        };

        let lease_ms = self.lease_ms.unwrap_or(500);
        ensure!(
            LEASE_MS.contains(&lease_ms),
            "--lease-ms must be from {} to {}",
            LEASE_MS.start(),
            LEASE_MS.end()
        );
        let lease = Duration::from_millis(lease_ms.into());
        ensure!(
            is_witness || self.memory_mib.is_none_or(|mib| mib >= MEMORY_MIB_MIN),
            "--memory-mib must be at least {MEMORY_MIB_MIN}"
        );
        let fitting = memory::limit_of_container().map(|it| (it / 100 * CONTAINER_PERCENT) >> 20);
        let default_mib = fitting.unwrap_or(u64::MAX).clamp(1, store::MEMORY_MIB.into());
        let memory_mib = self.memory_mib.map_or(default_mib, u64::from);
        Ok(node::Config {
            data,
            // It lasts as long as the process.
            client_threads: Box::leak(Box::new(runtime("clients")?)).handle().clone(),
            reserve_bytes: u64::from(self.reserve_mib.unwrap_or(128).max(1)) << 20,
            ports: ports.into_iter().flatten().collect(),
            sh,
            grpc: grpc_door,
            http: address(self.http_port, Some(net::HTTP_PORT))
                .map(|address| (address, http_access)),
            cluster: cluster::Options {
                name,
                site,
                address: grpc.unwrap_or(SocketAddr::new(listen, net::GRPC_PORT)).into(),
                listed,
                joins,
                witness,
                lease,
                log_bytes: (u64::from(self.log_mib.unwrap_or(256)) << 20).max(LOG_BYTES_MIN),
                memory_bytes: (memory_mib as usize) << 20,
                dialer: Dialer {
                    tls,
                    to: Role::Node,
                    from: Some(listen).filter(|ip| !ip.is_unspecified()),
                    patience: lease * 4,
                },
            },
        })
    }
}

fn warn_of_little_memory(options: &cluster::Options) {
    let needed = match options.is_witness() {
        true => cluster::WITNESS_MEMORY_MIB.into(),
        false => (options.memory_bytes as u64 >> 20).max(MEMORY_MIB_MIN.into()),
    };
    let limit = memory::limit_of_container().map(|it| it >> 20);
    if let Some(limit) = limit.filter(|limit| *limit < needed) {
        tracing::warn!("the node may need {needed} MiB of memory, but its container has {limit}");
    }
}

/// Relative paths in the file are taken from the file's own folder.
fn read(path: &Path) -> anyhow::Result<Serve> {
    super::config::read(path, |file: &mut Serve| {
        let Serve { data, tls, http_tls, soap_tls, diameter_tls, diameter_config, .. } = file;
        let all = [data, tls, http_tls, soap_tls, diameter_tls, diameter_config];
        for relative in all.into_iter().flatten() {
            *relative = path.parent().unwrap_or(Path::new("")).join(&relative);
        }
        Ok(())
    })
}
