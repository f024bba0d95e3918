//! Listening and connecting.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use oxirush_sctp::ConnectedSocket;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::link::Link;
use super::{Framing, Transport, sctp};
use crate::net::{self, Acceptor, Address, Connector, Tls};

/// For each address of a peer, so that one which is silent leaves time for the next.
const CONNECT_WAIT: Duration = Duration::from_secs(2);

/// This side of a protocol's connections.
#[derive(Clone)]
pub(crate) struct Ends {
    framing: &'static Framing,
    /// TCP has only the first.
    addresses: Vec<IpAddr>,
    tls: Option<(Acceptor, Connector)>,
}

pub(crate) enum Listener {
    Tcp(TcpListener, Option<Acceptor>),
    Sctp(oxirush_sctp::Listener),
}

/// A connection whose handshake, if it needs one, has not been made.
pub(crate) enum Caller {
    Tcp(TcpStream, Option<Acceptor>),
    Sctp(ConnectedSocket, SocketAddr),
}

impl Ends {
    /// Over TLS, both sides show a certificate from the authority in the folder `tls`.
    pub fn new(
        framing: &'static Framing,
        addresses: Vec<IpAddr>,
        tls: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let both = |it| anyhow::Ok((Tls::acceptor_from(it, true)?, Tls::connector_from(it)?));
        Ok(Self { framing, addresses, tls: tls.map(both).transpose()? })
    }

    fn tls(&self) -> io::Result<&(Acceptor, Connector)> {
        self.tls.as_ref().ok_or_else(|| io::Error::other("TLS needs a folder of certificates"))
    }

    pub async fn listen(
        &self,
        service: &str,
        transport: Transport,
        port: u16,
    ) -> anyhow::Result<Listener> {
        let address = SocketAddr::new(*self.addresses.first().context("no address")?, port);
        let tls = match transport {
            Transport::Tcp => None,
            Transport::Tls => Some(self.tls()?.0.clone()),
            Transport::Sctp => {
                let listener =
                    sctp::bound(&self.addresses, port, false).and_then(|it| it.listen(128));
                let failure = || format!("cannot listen for {service} on SCTP {address}");
                return listener.map(Listener::Sctp).with_context(failure);
            }
        };
        Ok(Listener::Tcp(net::listen(service, address).await?, tls))
    }

    /// To one peer, at any of its addresses. Over TLS, its certificate must have the `name`.
    pub async fn connect(
        &self,
        transport: Transport,
        addresses: &[Address],
        local_port: u16,
        name: &str,
    ) -> io::Result<Link> {
        let (mut remotes, mut failure) = (Vec::new(), io::Error::other("it has no address"));
        for Address { host, port } in addresses {
            match tokio::net::lookup_host((&**host, *port)).await {
                Ok(found) => remotes.extend(found),
                Err(error) => failure = io::Error::other(format!("{host}: {error}")),
            }
        }
        if let (Transport::Sctp, Some(first)) = (transport, remotes.first()) {
            let local =
                Vec::from_iter(self.addresses.iter().copied().filter(|it| suits(it, first)));
            let socket = sctp::bound(&local, local_port, remotes.iter().any(SocketAddr::is_ipv6))?;
            return Link::over_sctp(socket.connectx(&remotes).await?.0, *first, self.framing);
        }
        for remote in remotes {
            match self.connect_over_tcp(remote, local_port).await {
                Ok(socket) if transport == Transport::Tls => {
                    let stream = self.tls()?.1.connect(name, socket).await?;
                    return Link::over_tls(stream.into(), self.framing);
                }
                Ok(socket) => return Link::over_tcp(socket, self.framing),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn connect_over_tcp(&self, remote: SocketAddr, port: u16) -> io::Result<TcpStream> {
        let (socket, any) = match remote {
            SocketAddr::V4(_) => (TcpSocket::new_v4()?, IpAddr::from([0; 4])),
            SocketAddr::V6(_) => (TcpSocket::new_v6()?, IpAddr::from([0; 16])),
        };
        socket.set_reuseaddr(true)?;
        socket.set_nodelay(true)?;
        let local = self.addresses.iter().find(|ip| suits(ip, &remote));
        socket.bind(SocketAddr::new(*local.unwrap_or(&any), port))?;
        tokio::time::timeout(CONNECT_WAIT, socket.connect(remote)).await?
    }

    pub async fn open(&self, caller: Caller) -> io::Result<Link> {
        match caller {
            Caller::Tcp(socket, None) => Link::over_tcp(socket, self.framing),
            Caller::Tcp(socket, Some(tls)) => {
                Link::over_tls(tls.accept(socket).await?.into(), self.framing)
            }
            Caller::Sctp(socket, remote) => Link::over_sctp(socket, remote, self.framing),
        }
    }
}

/// Whether a connection to `remote` can come from `local`.
fn suits(local: &IpAddr, remote: &SocketAddr) -> bool {
    local.is_ipv4() == remote.is_ipv4() && (remote.ip().is_loopback() || !local.is_loopback())
}

impl Listener {
    pub async fn accept(&self) -> (Caller, SocketAddr) {
        loop {
            match self {
                Self::Tcp(listener, tls) => {
                    let (socket, address) = net::accept(listener).await;
                    return (Caller::Tcp(socket, tls.clone()), address);
                }
                Self::Sctp(listener) => match listener.accept().await {
                    Ok((socket, address)) => return (Caller::Sctp(socket, address), address),
                    Err(error) => net::pause_after(&error).await,
                },
            }
        }
    }
}
