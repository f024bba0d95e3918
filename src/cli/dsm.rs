//! `pdba dsm`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::thread::available_parallelism;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum, value_parser};
use ipnet::IpNet;
use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;

use crate::dsm::{self, Card, Damage, Disk, EirLog, Http, Injection, Lookup, Meters, Protocol};
use crate::net::{self, Address, Datagrams, Dialer, GrpcAccess, Guests, Role, Tls};
use crate::process::supervisor;
use crate::proto::v1::lookup_server::LookupServer;
use crate::rtdb::{CARDLOC_MAX, check_clli};
use crate::signalling::eir5g::Eir;
use crate::signalling::eir5g::nrf::{self, Plmn, Registration};
use crate::signalling::r#enum::{Enum, Zone};

/// How long a node may be silent before a card moves to another.
const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Args)]
pub(super) struct Dsm {
    /// The gRPC ports of the nodes to follow; any one will do
    #[arg(long, required = true, value_name = "HOST[:PORT],…", value_delimiter = ',')]
    from: Vec<Address>,
    /// Follow this node, or one at this site, or a `standby`, whenever that is up to date
    #[arg(long, value_name = "NAME", value_parser = net::check_name)]
    prefer: Option<String>,
    /// Take no database but this one, as `pdba status` names it
    #[arg(long, value_name = "ID", value_parser = database)]
    database: Option<u64>,
    /// Keep the copy in this folder too, so that the card can restart with no node
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Refuse look-ups once the copy may be this old [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(3..))]
    refuse_after: Option<u32>,
    /// The signalling point that the card is in
    #[arg(long, value_name = "NAME", value_parser = check_clli)]
    clli: String,
    /// The card's location there
    #[arg(long, value_name = "NNNN", value_parser = value_parser!(u32).range(..=i64::from(CARDLOC_MAX)))]
    cardloc: u32,
    /// Run this many cards, at consecutive locations and on consecutive ports
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    cards: u16,
    /// The most memory for one card's copy [default: no limit]
    #[arg(long, value_name = "MIB", value_parser = value_parser!(u32).range(1..))]
    memory_mib: Option<u32>,
    /// The time between audits of the copy
    #[arg(long, value_name = "MS", default_value_t = 60_000, value_parser = value_parser!(u32).range(1..))]
    audit_ms: u32,
    /// How long a damaged card reports its status before it loads again
    #[arg(long, value_name = "MS", default_value_t = 2000, value_parser = value_parser!(u32).range(1..))]
    reload_ms: u32,
    #[command(flatten)]
    ports: Ports,
    #[command(flatten)]
    rehearse: Rehearse,
}

#[derive(Args)]
#[command(next_help_heading = "Look-ups")]
struct Ports {
    /// The address of every port
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    listen: IpAddr,
    /// Answer gRPC look-ups on this port; `pdba lookup` tries 5890
    #[arg(long, value_name = "PORT")]
    lookup_port: Option<u16>,
    /// Answer ENUM queries on this port, over UDP and TCP
    #[arg(long, value_name = "PORT")]
    enum_port: Option<u16>,
    /// Answer 5G equipment checks on this port, over HTTP/2 and HTTP/1.1
    #[arg(long, value_name = "PORT")]
    eir_port: Option<u16>,
    /// Serve /healthz, /readyz and /metrics on this port
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// Who may use the ENUM and EIR ports and have the metrics, besides loopback addresses
    #[arg(long, value_name = "ADDRESS[/BITS],…", value_delimiter = ',', value_parser = net::parse_range)]
    allow: Vec<IpNet>,
    /// Answer gRPC look-ups and give the metrics to any address, without TLS
    #[arg(long)]
    insecure: bool,
    /// The zones to answer for. One may start with digits, as 4.4.e164.arpa does
    #[arg(long, value_name = "DOMAIN,…", default_value = "e164.arpa", value_delimiter = ',', value_parser = domain)]
    enum_zone: Vec<String>,
    /// The zones' name servers [default: ns in each zone, at the address that was asked]
    #[arg(long, value_name = "DOMAIN,…", value_delimiter = ',', value_parser = domain)]
    enum_ns: Vec<String>,
    /// How long an ENUM answer may be cached
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    enum_ttl: u32,
    /// What routing numbers are local to, such as +44, or global [default: the zone]
    #[arg(long, value_name = "CONTEXT", value_parser = rn_context)]
    enum_rn_context: Option<String>,
    /// Also answer with a SIP address in this domain
    #[arg(long, value_name = "DOMAIN", value_parser = domain)]
    enum_sip_domain: Option<String>,
    /// Give that address as the service E2U+sip too
    #[arg(long, requires = "enum_sip_domain")]
    enum_plain_sip: bool,
    /// A folder with cert.pem and key.pem, to answer equipment checks over TLS
    #[arg(long, value_name = "DIR", requires = "eir_port")]
    eir_tls: Option<PathBuf>,
    /// Take only clients with a certificate from the ca.pem in that folder
    #[arg(long, requires = "eir_tls")]
    eir_mutual_tls: bool,
    /// Register with this NRF while the card can answer
    #[arg(long, value_name = "URL", requires = "eir_port")]
    nrf: Option<nrf::Url>,
    /// A folder with the ca.pem of an https NRF, and any cert.pem and key.pem to show it [default: that of --eir-tls]
    #[arg(long, value_name = "DIR", requires = "nrf")]
    nrf_tls: Option<PathBuf>,
    /// The name or address to register [default: --listen, or this host's on the way to the NRF]
    #[arg(long, value_name = "HOST", requires = "nrf", value_parser = host)]
    nrf_advertise: Option<String>,
    /// The networks to register for [default: the NRF's]
    #[arg(long, value_name = "MCC-MNC,…", value_delimiter = ',', requires = "nrf")]
    nrf_plmn: Vec<Plmn>,
    /// The 5G answer for a handset that is on no list
    #[arg(long, value_name = "ANSWER", default_value = "white")]
    eir_unlisted: Unlisted,
    /// Write a line to this file for every equipment check
    #[arg(long, value_name = "FILE")]
    eir_log: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Unlisted {
    White,
    Unknown,
}

#[derive(Args)]
#[command(next_help_heading = "Rehearsals")]
struct Rehearse {
    /// Wait this long before each level, and each piece of a load
    #[arg(long, value_name = "MS", default_value_t = 0)]
    slow_ms: u32,
    /// Never load more than this
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u32).range(..100))]
    stall_at: Option<u32>,
    /// Once, at that level: garble a row, drop the changes, or flip a bit in memory
    #[arg(long, value_name = "garble|drop|flip@LEVEL")]
    damage: Vec<Damage>,
}

/// Short and plain, since it goes into a record's regular expression.
fn domain(text: &str) -> Result<String, String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    (name.len() <= 63 && name.split('.').all(is_label))
        .then(|| name.to_ascii_lowercase())
        .ok_or("it is not a domain of up to 63 characters".into())
}

fn database(text: &str) -> Result<u64, String> {
    let is_id = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let id = u64::from_str_radix(text, 16).ok().filter(|_| is_id);
    id.ok_or("it is not the 16 hex digits that `pdba status` shows".into())
}

fn host(text: &str) -> Result<String, String> {
    let name = || text.parse::<Address>().ok().filter(|_| !text.contains(':')).map(|_| text.into());
    text.parse::<IpAddr>()
        .ok()
        .map(|ip| ip.to_string())
        .or_else(name)
        .ok_or("it is no name or IP address".into())
}

fn rn_context(text: &str) -> Result<String, String> {
    match text.strip_prefix('+') {
        Some(digits) => crate::values::Number::parse(digits)
            .map(|digits| format!("+{digits}"))
            .ok_or("it is not + and up to 15 digits".into()),
        None => domain(text),
    }
}

fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

/// Threads apart from those of the look-ups, so that none waits behind a level or a load. They end with
/// the process.
fn runtime_for_following() -> std::io::Result<&'static Runtime> {
    let runtime = Builder::new_multi_thread().thread_name("follow").enable_all().build()?;
    Ok(Box::leak(runtime.into()))
}

impl Dsm {
    pub async fn run(
        self,
        tls: Option<&Path>,
        log_format: Option<super::LogFormat>,
    ) -> anyhow::Result<()> {
        ensure!(
            self.cardloc + u32::from(self.cards) - 1 <= CARDLOC_MAX,
            "the last card's location would be past {CARDLOC_MAX}"
        );
        let tls = tls.map(Tls::load).transpose()?;
        ensure!(
            tls.as_ref().is_none_or(|tls| tls.has_role(Role::Card)),
            "--tls must hold a card's certificate"
        );
        let Rehearse { slow_ms, stall_at, damage } = self.rehearse;
        let options = dsm::Options {
            nodes: self.from,
            prefer: self.prefer,
            database: self.database,
            dialer: Dialer { tls: tls.clone(), to: Role::Node, from: None, patience: PATIENCE },
            bytes_max: self.memory_mib.map_or(usize::MAX, |mib| (mib as usize) << 20),
            audit_interval: milliseconds(self.audit_ms),
            reload_delay: milliseconds(self.reload_ms),
            injection: Injection {
                delay: milliseconds(slow_ms),
                stall_at_percent: stall_at,
                damages: damage,
            },
        };
        let stop = super::stop_signal()?;
        super::prepare_to_serve(log_format)?;
        let eir_log = self.ports.eir_log.clone().map(EirLog::open).transpose()?;
        let age_max = self.refuse_after.map(|seconds| Duration::from_secs(seconds.into()));
        let cards: Vec<_> = (0..self.cards)
            .map(|place| Card::new(self.clli.clone(), self.cardloc + u32::from(place), age_max))
            .collect();
        let disk = |card| self.data.as_ref().map(|data| Disk::open(data, card)).transpose();
        let disks = cards.iter().map(disk).collect::<anyhow::Result<Vec<_>>>()?;
        let (registrations, stopping) = (TaskTracker::new(), CancellationToken::new());
        let threads = available_parallelism().map_or(1, usize::from).div_ceil(cards.len());
        for (place, card) in (0..).zip(&cards) {
            self.ports.open(place, threads, card, eir_log.as_ref(), tls.as_ref()).await?;
            if let Some(registration) = self.ports.registration(place, card)? {
                registrations.spawn(registration.run(stopping.clone()));
            }
        }
        let following = runtime_for_following()?;
        for (card, disk) in cards.iter().cloned().zip(disks) {
            following.spawn(card.run(options.clone(), disk));
        }
        tokio::select! {
            () = stop => supervisor::tell_of_stop(),
            never = supervisor::keep_telling(|| dsm::readiness(&cards)) => match never {},
        }
        stopping.cancel();
        registrations.close();
        registrations.wait().await;
        Ok(())
    }
}

impl Ports {
    /// Only once the ports are open.
    fn registration(&self, place: u16, card: &Card) -> anyhow::Result<Option<Registration>> {
        let Some((nrf, port)) = self.nrf.clone().zip(self.eir_port) else { return Ok(None) };
        let connector = || {
            let folder = self.nrf_tls.as_ref().or(self.eir_tls.as_ref());
            Tls::http2_connector_from(folder.context("an NRF at https needs --nrf-tls")?)
        };
        Ok(Some(Registration {
            card: card.clone(),
            connector: nrf.is_https().then(connector).transpose()?,
            nrf,
            address: SocketAddr::new(self.listen, port + place),
            advertised: self.nrf_advertise.clone(),
            is_https: self.eir_tls.is_some(),
            plmns: self.nrf_plmn.clone(),
        }))
    }

    /// Opens the ports of the card at `place` among this process's cards. `threads` is its share of the cores.
    async fn open(
        &self,
        place: u16,
        threads: usize,
        card: &Card,
        eir_log: Option<&EirLog>,
        tls: Option<&Tls>,
    ) -> anyhow::Result<()> {
        let address = |port: u16| {
            anyhow::Ok(SocketAddr::new(
                self.listen,
                port.checked_add(place).context("a card's port would be past 65535")?,
            ))
        };
        let guests = Guests(self.allow.clone());
        let meters = self.http_port.map(|_| Meters::new(card)).transpose()?;
        let lookup = |protocol| Lookup {
            card: card.clone(),
            eir_log: eir_log.cloned(),
            meter: meters.as_ref().map(|meters| meters.of(protocol)).unwrap_or_default(),
        };
        if let Some((port, meters)) = self.http_port.zip(meters.clone()) {
            let guests = if self.insecure { Guests::anyone() } else { guests.clone() };
            let server = Http { card: card.clone(), meters, guests };
            tokio::spawn(server.serve(net::listen("HTTP", address(port)?).await?));
        }
        if let Some(port) = self.lookup_port {
            let access = GrpcAccess::new(self.listen, tls, self.insecure)?;
            let routes = Routes::new(LookupServer::with_interceptor(
                lookup(Protocol::Grpc),
                access.only(&[Role::Card, Role::Admin]),
            ));
            tokio::spawn(access.serve(
                net::listen("look-ups", address(port)?).await?,
                routes,
                std::future::pending(),
            )?);
        }
        if let Some(port) = self.enum_port {
            let address = address(port)?;
            let listener = net::listen("ENUM", address).await?;
            let datagrams = Datagrams::bind(address, threads)
                .with_context(|| format!("cannot listen for ENUM on UDP {address}"))?;
            let zone =
                |name: &String| Zone::new(name, self.enum_rn_context.as_deref(), &self.enum_ns);
            let server = Enum {
                lookup: lookup(Protocol::Enum),
                zones: self.enum_zone.iter().map(zone).collect::<Result<_, _>>()?,
                ttl_s: self.enum_ttl,
                has_plain_sip: self.enum_plain_sip,
                sip_domain: self.enum_sip_domain.clone(),
            };
            server.start(datagrams, listener, guests.clone())?;
        }
        if let Some(port) = self.eir_port {
            let acceptor = |folder| Tls::http2_acceptor_from(folder, self.eir_mutual_tls);
            let tls = self.eir_tls.as_deref().map(acceptor).transpose()?;
            let server = Eir {
                lookup: lookup(Protocol::Eir),
                unlisted_is_unknown: self.eir_unlisted == Unlisted::Unknown,
                tls,
            };
            tokio::spawn(
                server.serve(net::listen("equipment checks", address(port)?).await?, guests),
            );
        }
        Ok(())
    }
}
