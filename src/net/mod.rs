//! Sockets and addresses, and who is let in over gRPC.

mod datagrams;
mod grpc;
mod guests;
mod places;
pub(crate) mod tls;
mod twin;
mod wire;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use anyhow::Context;
use ipnet::IpNet;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};

pub(crate) use datagrams::Datagrams;
pub(crate) use grpc::{Dialer, GrpcAccess, MESSAGE_BYTES_MAX, describe};
pub(crate) use guests::{Guests, limit_stalls};
pub(crate) use places::{Place, Places};
pub(crate) use tls::{Acceptor, Certificate, Connector, Role, Tls, has_name, holder_name};
pub(crate) use twin::{TwinPort, TwinService};
pub(crate) use wire::Wire;

pub(crate) const M3UA_PORT: u16 = 2905;
pub(crate) const DIAMETER_PORT: u16 = 3868;
pub(crate) const SIP_PORT: u16 = 5060;
pub(crate) const PDBI_PORT: u16 = 5873;
pub(crate) const GRPC_PORT: u16 = 5874;
pub(crate) const XML_PORT: u16 = 5875;
pub(crate) const SOAP_PORT: u16 = 5876;
pub(crate) const SOAP_TLS_PORT: u16 = 5877;
pub(crate) const HTTP_PORT: u16 = 5880;
pub(crate) const LOOKUP_PORT: u16 = 5890;

/// With the usual 128, a burst of connections has the kernel drop a health check.
const BACKLOG: i32 = 4096;
/// A peer that has vanished is noticed after about a minute.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(10))
    .with_retries(3);

pub(crate) async fn listen(service: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener
        .and_then(|listener| SockRef::from(&listener).listen(BACKLOG).map(|()| listener))
        .with_context(|| format!("cannot listen for {service} on {address}"))
}

/// The next connection. Failures, such as running out of file descriptors, pass with time.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((socket, address)) => {
                // These fail only on a socket that is already dead.
                _ = socket.set_nodelay(true);
                _ = SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE);
                return (socket, address);
            }
            Err(error) => pause_after(&error).await,
        }
    }
}

/// For a failure to accept a connection.
pub(crate) async fn pause_after(error: &std::io::Error) {
    tracing::warn!("cannot accept a connection: {error}");
    tokio::time::sleep(Duration::from_millis(100)).await;
}

/// A node's gRPC port, written `HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address {
    pub host: String,
    pub port: u16,
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, GRPC_PORT)
    }
}

impl Address {
    pub fn is_wildcard(&self) -> bool {
        self.ip().is_some_and(|ip| ip.is_unspecified())
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    pub fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let text = text.trim();
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(address) =
            text.parse().or(bare.parse().map(|ip: IpAddr| SocketAddr::new(ip, default_port)))
        {
            return Ok(Self::from(address));
        }
        let (host, port) = text
            .split_once(':')
            .map_or((text, Ok(default_port)), |(host, port)| (host, port.parse()));
        let is_name = !host.is_empty()
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        match port {
            Ok(port) if is_name => Ok(Self { host: host.to_ascii_lowercase(), port }),
            _ if text.contains('@') => Err("HOST or HOST:PORT takes no user or password".into()),
            _ => Err(format!("{text:?} is not HOST or HOST:PORT")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// Checks the name of a node, a site or a certificate. Names appear in logs, tables and file names.
pub(crate) fn check_name(text: &str) -> Result<String, String> {
    let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if plain && text.len() <= 63 && text.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Ok(text.into());
    }
    Err(format!(
        "{text:?} is not a name: use up to 63 letters, digits, dots, hyphens and underscores"
    ))
}

/// A node's name and address, written `NAME=HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Named {
    pub name: String,
    pub address: Address,
}

impl FromStr for Named {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, address) =
            text.split_once('=').ok_or_else(|| format!("{text:?} is not NAME=HOST[:PORT]"))?;
        Ok(Self { name: check_name(name.trim())?, address: address.parse()? })
    }
}

/// `ADDRESS` or `ADDRESS/BITS`.
pub(crate) fn parse_range(text: &str) -> Result<IpNet, String> {
    let range =
        text.parse().or_else(|_| text.parse().map(|address: IpAddr| address.to_canonical().into()));
    range
        .map(|range: IpNet| range.trunc())
        .map_err(|_| format!("{text:?} is not an IP address or ADDRESS/BITS"))
}
