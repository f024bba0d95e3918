//! Who is let in, connecting to the listed peers, and the election when both sides connect at once.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::PROTOCOL;
use super::capabilities::Capabilities;
use super::codec::{FRAMING, Message};
use super::codes::{Outcome, command};
use super::config::{Config, Listed};
use super::fault::Result;
use super::origin::{Origin, explain};
use super::peer::Peer;
use super::session::{End, Session};
use super::stack::{Service, Stack};
use crate::front::Roster;
use crate::net::{self, Places};
use crate::signalling::transport::{Ends, Link, Listener, Transport};

const CONNECTIONS_MAX: usize = 1024;
/// For a connection that we make. One that we take gets twice that, as it may wait for an election.
const HANDSHAKE_WAIT: Duration = Duration::from_secs(5);
/// Before we connect again to a peer that has said that it is busy, or does not want us.
const DISMISSED_WAIT: Duration = Duration::from_secs(30);

/// All that the operator says about a stack.
#[derive(Clone)]
pub(crate) struct Options {
    pub host: String,
    pub is_named: bool,
    pub realm: Option<String>,
    pub address: IpAddr,
    pub port: Option<u16>,
    pub transport: Transport,
    pub tls: Option<PathBuf>,
    pub config: Config,
}

/// A stack whose port is open, and which has not started.
pub(crate) struct Door {
    options: Options,
    realm: String,
    ends: Ends,
    listener: Option<Listener>,
}

/// Our attempts to connect to one peer.
#[derive(Default)]
struct Dial {
    /// Held while one is under way.
    turn: Mutex<()>,
    called_off: Notify,
}

struct Connections {
    stack: Arc<Stack>,
    service: Arc<dyn Service>,
    applications: Vec<u32>,
    ends: Ends,
    dials: HashMap<String, Dial>,
}

impl Options {
    pub async fn open(self, service: &str) -> anyhow::Result<Door> {
        let rest = self.host.split_once('.').map(|(_, rest)| rest.to_owned());
        let realm = self.realm.clone().or(rest);
        let realm = realm.context("--diameter-host has no dot, so give --diameter-realm")?;
        let peers = &self.config.peers;
        let mut transports = peers.iter().filter_map(|it| it.transport).chain([self.transport]);
        ensure!(
            self.tls.is_some() || !transports.any(|it| it == Transport::Tls),
            "Diameter over TLS needs --diameter-tls"
        );
        ensure!(
            self.config.listed(&self.host).is_none(),
            "{} is listed as its own peer",
            self.host
        );
        let addresses = [&[self.address], &self.config.more_addresses[..]].concat();
        let ends = Ends::new(&FRAMING, addresses, self.tls.as_deref())?;
        let listener = match self.port {
            Some(port) => Some(ends.listen(service, self.transport, port).await?),
            None => None,
        };
        Ok(Door { options: self, realm, ends, listener })
    }
}

impl Door {
    pub(super) fn config(&self) -> &Config {
        &self.options.config
    }

    /// `tasks` end once every peer has been told of the stop.
    pub(super) fn start(
        self,
        service: Arc<dyn Service>,
        roster: Roster,
        stopping: CancellationToken,
        tasks: &TaskTracker,
    ) -> Arc<Stack> {
        let Options { host, is_named, realm, transport, config, .. } = self.options;
        config.peers.iter().for_each(|peer| roster.expect(PROTOCOL, &peer.host));
        let (origin, peers) = (Origin::new(host, self.realm), Default::default());
        let serves_any_realm = !is_named && realm.is_none();
        let stack = Arc::new(Stack { origin, config, serves_any_realm, peers, roster, stopping });
        let dialled = || stack.config.peers.iter().filter(|peer| !peer.connect.is_empty());
        let connections = Arc::new(Connections {
            stack: stack.clone(),
            applications: service.applications(),
            service,
            ends: self.ends,
            dials: dialled().map(|peer| (peer.host.clone(), Dial::default())).collect(),
        });
        for peer in dialled() {
            tasks.spawn(connections.clone().keep_connected(peer.clone(), transport));
        }
        if let Some(listener) = self.listener {
            tasks.spawn(connections.listen(listener, tasks.clone()));
        }
        stack
    }
}

impl Connections {
    fn open(&self, told: Capabilities, link: &Link) -> Session {
        let is_listed = self.stack.config.listed(&told.host).is_some();
        Session::open(self.stack.clone(), self.service.clone(), Peer::new(told, link, is_listed))
    }

    fn is_connected(&self, host: &str) -> bool {
        self.stack.peers.read().iter().any(|peer| peer.told.host == host)
    }

    async fn keep_connected(self: Arc<Self>, peer: Listed, usual: Transport) {
        let (stack, dial) = (&self.stack, &self.dials[&peer.host]);
        while !stack.stopping.is_cancelled() {
            let (called_off, mut pause) = (dial.called_off.notified(), stack.config.reconnect());
            let turn = dial.turn.lock().await;
            let connected = tokio::select! {
                biased;
                () = std::future::ready(()), if self.is_connected(&peer.host) => None,
                () = called_off => None,
                () = stack.stopping.cancelled() => None,
                it = timeout(HANDSHAKE_WAIT, self.connect(&peer, usual)) => {
                    Some(it.unwrap_or_else(|_| Err("it does not answer".into())))
                }
            };
            let opened = connected.map(|it| it.map(|(told, link)| (self.open(told, &link), link)));
            drop(turn);
            match opened {
                Some(Ok((session, link))) => {
                    if let End::Dismissed(1..) = session.run(link).await {
                        pause = pause.max(DISMISSED_WAIT);
                    }
                }
                Some(Err(why)) => stack.roster.note(PROTOCOL, &peer.host, &why),
                None => {}
            }
            stack.stopping.run_until_cancelled(sleep(pause)).await;
        }
    }

    async fn connect(
        &self,
        peer: &Listed,
        usual: Transport,
    ) -> std::result::Result<(Capabilities, Link), String> {
        let transport = peer.transport.unwrap_or(usual);
        let link = self.ends.connect(transport, &peer.connect, peer.local_port, &peer.host).await;
        let mut link = link.map_err(|error| format!("cannot connect: {error}"))?;
        match self.stack.origin.greet(&mut link, &self.applications).await? {
            told if told.host == peer.host => Ok((told, link)),
            told => Err(format!("{} answers at its address", told.host)),
        }
    }

    async fn listen(self: Arc<Self>, listener: Listener, tasks: TaskTracker) {
        let (places, stopping) = (Places::new(CONNECTIONS_MAX), &self.stack.stopping);
        while let Some((caller, address)) = stopping.run_until_cancelled(listener.accept()).await {
            let is_listed = |peer: &Listed| peer.is_at(address.ip()) == Some(true);
            let is_known =
                self.service.admits(address) || self.stack.config.peers.iter().any(is_listed);
            let (Some(place), this) = (places.take(address, is_known), self.clone()) else {
                continue;
            };
            tasks.spawn(place.hold_for(async move {
                let greeting = async { this.greet(this.ends.open(caller).await.ok()?).await };
                let greeting = this.stack.stopping.run_until_cancelled(greeting);
                if let Ok(Some(Some((session, link)))) = timeout(HANDSHAKE_WAIT * 2, greeting).await
                {
                    session.run(link).await;
                }
            }));
        }
    }

    /// Anything but a peer's capabilities ends the connection with no answer.
    async fn greet(&self, mut link: Link) -> Option<(Session, Link)> {
        let first = link.inbox.next().await.ok()?.to_vec();
        let request = Message::new(&first)
            .filter(|it| it.is_request() && it.header.command == command::CAPABILITIES)?;
        let admitted = match self.admit(request, link.remote, link.certificate.as_ref()) {
            Ok(told) => self.elect(&told.host).await.map(|turn| (told, turn)),
            Err(fault) => Err(fault),
        };
        let (origin, mut answer) = (&self.stack.origin, Vec::new());
        let outcome = admitted.as_ref().err().map_or(Outcome::SUCCESS, |fault| fault.outcome);
        origin.answer(request, outcome, &mut answer, |writer| {
            origin.tell_capabilities(writer, &link.local, &self.applications);
            admitted.as_ref().err().inspect(|fault| explain(fault, writer));
        });
        link.outbox.send(&answer);
        match admitted {
            Ok((told, _turn)) => Some((self.open(told, &link), link)),
            Err(fault) => {
                self.stack.roster.turn_away(PROTOCOL, link.remote, &fault.why);
                link.close().await;
                None
            }
        }
    }

    fn admit(
        &self,
        request: Message,
        address: SocketAddr,
        certificate: Option<&net::Certificate>,
    ) -> Result<Capabilities> {
        request.check_form()?;
        let told = Capabilities::read(request, &self.applications, certificate.is_some())?;
        let (host, listed) = (&told.host, self.stack.config.listed(&told.host));
        let why = match listed.and_then(|peer| peer.is_at(address.ip())) {
            _ if *host == self.stack.origin.host => "is our own name",
            _ if certificate.is_some_and(|it| !net::has_name(it, host)) => {
                "is not in its certificate"
            }
            Some(false) => "is listed at another address",
            Some(true) => return Ok(told),
            None if self.service.admits(address) || listed.and(certificate).is_some() => {
                return Ok(told);
            }
            None => "is at an address that is not let in",
        };
        Err(Outcome::UNKNOWN_PEER.because(format_args!("{host} {why}")))
    }

    /// If we are connecting to a peer that has connected to us, the side with the higher name gives its
    /// own connection up (RFC 6733, 5.6.4). No new attempt starts while the guard is held.
    async fn elect(&self, host: &str) -> Result<Option<MutexGuard<'_, ()>>> {
        let Some(dial) = self.dials.get(host) else { return Ok(None) };
        if let Ok(turn) = dial.turn.try_lock() {
            return Ok(Some(turn));
        }
        let has_won = *self.stack.origin.host > *host;
        if has_won {
            dial.called_off.notify_waiters();
        }
        let turn = dial.turn.lock().await;
        match !has_won && self.is_connected(host) {
            true => {
                Err(Outcome::ELECTION_LOST.because(format_args!("we have connected to {host}")))
            }
            false => Ok(Some(turn)),
        }
    }
}
