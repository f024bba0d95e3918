//! The ports on which a card is asked.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use ipnet::IpNet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;

use crate::cli::config::keyword;
use crate::cli::diameter::Diameter;
use crate::dsm::{Card, EirLog, Http, Lookup, Meters, Protocol};
use crate::net::{self, Address, GrpcAccess, Guests, Role, Tls, TwinPort};
use crate::proto::internal::ss7_explainer_server::Ss7ExplainerServer;
use crate::proto::v1::lookup_server::LookupServer;
use crate::signalling::diameter::{Agent, Mode, Options};
use crate::signalling::eir5g::Eir;
use crate::signalling::eir5g::nrf::{self, Plmn, Registration};
use crate::signalling::r#enum::{Enum, Zone};
use crate::signalling::equipment::{Register, Standing, Unlisted};
use crate::signalling::sip::Sip;
use crate::signalling::ss7::{Ss7, Trace};

#[derive(Args)]
#[command(next_help_heading = "Look-ups")]
pub(super) struct Ports {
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
    /// Redirect SIP calls on this port, over UDP and TCP
    #[arg(long, value_name = "PORT")]
    sip_port: Option<u16>,
    /// Take Diameter peers on this port, for S13 and for --diameter-route
    #[arg(long, value_name = "PORT")]
    diameter_port: Option<u16>,
    /// Serve /healthz, /readyz and /metrics on this port
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// Who may use the signalling ports and have the metrics, besides loopback addresses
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
    /// The host in a redirect's Contact [default: --enum-sip-domain, or that of the request]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = host_and_port)]
    sip_domain: Option<String>,
    /// What its routing number is local to, or global [default: as for ENUM]
    #[arg(long, value_name = "CONTEXT", value_parser = rn_context)]
    sip_rn_context: Option<String>,
    /// Find each subscriber's server from SDS's data, and name it or send the request to it
    #[arg(long, value_name = "MODE", value_parser = keyword::<Mode>())]
    diameter_route: Option<Mode>,
    #[command(flatten)]
    diameter: Diameter,
    /// A folder with cert.pem and key.pem, to answer 5G equipment checks over TLS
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
    /// The answer for a handset that is on no list, or with the last, not on the white one
    #[arg(long, value_name = "ANSWER", default_value = "white", value_parser = keyword::<Unlisted>())]
    eir_unlisted: Unlisted,
    /// Give every handset this answer, whatever the lists say
    #[arg(long, value_name = "ANSWER", value_parser = keyword::<Standing>())]
    eir_answer: Option<Standing>,
    /// Bar a handset on the black list even with one of its own IMSIs
    #[arg(long)]
    eir_ignore_imsi: bool,
    /// Write a line to this file for every equipment check
    #[arg(long, value_name = "FILE")]
    pub eir_log: Option<PathBuf>,
    #[command(flatten)]
    pub ss7: super::ss7::Flags,
}

/// What the cards of one process have in common.
pub(super) struct Shared {
    /// Each card's share of the cores.
    pub threads: usize,
    pub eir_log: Option<EirLog>,
    pub trace: Option<Trace>,
    pub tls: Option<Tls>,
    /// They end once the network has been told of the stop.
    pub farewells: TaskTracker,
    pub stopping: CancellationToken,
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

fn host_and_port(text: &str) -> Result<String, String> {
    let address = Address::parse(text, 0)?.to_string();
    Ok(address.strip_suffix(":0").unwrap_or(&address).into())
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

    /// Opens the ports of the card at `place` among this process's cards.
    pub async fn open(&self, place: u16, card: &Card, shared: &Shared) -> anyhow::Result<()> {
        let Shared { threads, eir_log, trace, tls, farewells, stopping } = shared;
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
            eir_log: eir_log.clone(),
            meter: meters.as_ref().map(|meters| meters.of(protocol)).unwrap_or_default(),
        };
        let register = |protocol| Register {
            lookup: lookup(protocol),
            unlisted: self.eir_unlisted,
            forced: self.eir_answer,
            ignores_imsi: self.eir_ignore_imsi,
        };
        if let Some((port, meters)) = self.http_port.zip(meters.clone()) {
            let guests = if self.insecure { Guests::anyone() } else { guests.clone() };
            let server = Http { card: card.clone(), meters, guests };
            tokio::spawn(server.serve(net::listen("HTTP", address(port)?).await?));
        }
        let mut explainer = None;
        if let Some(point_code) = self.ss7.point_code {
            let server = Ss7 {
                config: self.ss7.config()?,
                point_code,
                title: self.ss7.global_title.clone(),
                lookup: lookup(Protocol::Ss7),
                register: register(Protocol::Ss7),
                trace: trace.clone(),
                transport: self.ss7.m3ua_transport,
                address: self.listen,
                port: self.ss7.m3ua_port.map(address).transpose()?.map(|it| it.port()),
                place,
                guests: guests.clone(),
            };
            explainer = Some(server.start(stopping.clone(), farewells).await?);
        }
        if let Some(port) = self.lookup_port {
            let access = GrpcAccess::new(self.listen, tls.as_ref(), self.insecure)?;
            let only = || access.only(&[Role::Card, Role::Admin]);
            let mut routes =
                Routes::new(LookupServer::with_interceptor(lookup(Protocol::Grpc), only()));
            if let Some(explainer) = explainer {
                routes =
                    routes.add_service(Ss7ExplainerServer::with_interceptor(explainer, only()));
            }
            tokio::spawn(access.serve(
                net::listen("look-ups", address(port)?).await?,
                routes,
                std::future::pending(),
            )?);
        }
        if let Some(port) = self.enum_port {
            let port = TwinPort::open("ENUM", address(port)?, *threads).await?;
            let zone =
                |name: &String| Zone::new(name, self.enum_rn_context.as_deref(), &self.enum_ns);
            let server = Enum {
                lookup: lookup(Protocol::Enum),
                zones: self.enum_zone.iter().map(zone).collect::<Result<_, _>>()?,
                ttl_s: self.enum_ttl,
                has_plain_sip: self.enum_plain_sip,
                sip_domain: self.enum_sip_domain.clone(),
            };
            port.serve(server, guests.clone())?;
        }
        if let Some(port) = self.sip_port {
            let port = TwinPort::open("SIP", address(port)?, *threads).await?;
            let context = self.sip_rn_context.as_deref().or(self.enum_rn_context.as_deref());
            let server = Sip {
                lookup: lookup(Protocol::Sip),
                domain: self.sip_domain.clone().or(self.enum_sip_domain.clone()),
                rn_context: Zone::new(&self.enum_zone[0], context, &[])?.rn_context,
            };
            port.serve(server, guests.clone())?;
        }
        let port = self.diameter_port.map(address).transpose()?.map(|it| it.port());
        if let Some(options) = self.diameter_options(place, card, port)? {
            let routing = self.diameter_route.map(|mode| (mode, lookup(Protocol::Diameter)));
            let agent =
                Agent { register: register(Protocol::S13), routing, guests: guests.clone() };
            agent.start(options.open("Diameter").await?, stopping.clone(), farewells);
        }
        if let Some(port) = self.eir_port {
            let acceptor = |folder| Tls::http2_acceptor_from(folder, self.eir_mutual_tls);
            let tls = self.eir_tls.as_deref().map(acceptor).transpose()?;
            let server = Eir { register: register(Protocol::Eir), tls };
            tokio::spawn(
                server.serve(net::listen("equipment checks", address(port)?).await?, guests),
            );
        }
        if let Some(registration) = self.registration(place, card)? {
            farewells.spawn(registration.run(stopping.clone()));
        }
        Ok(())
    }

    /// Cards after the first have their number after the first label of their name.
    fn diameter_options(
        &self,
        place: u16,
        card: &Card,
        port: Option<u16>,
    ) -> anyhow::Result<Option<Options>> {
        let mut options =
            self.diameter.clone().options(&card.name().replace(' ', "-"), self.listen, port)?;
        ensure!(
            options.is_some() || self.diameter_route.is_none(),
            "--diameter-route needs --diameter-port, or peers in --diameter-config"
        );
        if let Some(Options { host, is_named: true, .. }) = options.as_mut().filter(|_| place > 0) {
            host.insert_str(host.find('.').unwrap_or(host.len()), &format!("-{}", place + 1));
        }
        Ok(options)
    }
}
