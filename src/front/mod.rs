//! What every provisioning interface shares: who is let in, who is connected, where connections run,
//! and the count and log of what they meet.
//!
//! A protocol adds only its own conversation. What always holds:
//!
//! - A client's address is checked against the allow-list before anything of its is parsed, and its
//!   connection ends as soon as that list no longer has it.
//! - However a connection ends, its open transaction is rolled back, since that is dropped with it.
//! - A request that waits for the lock stops waiting when its client closes the connection.

pub(crate) mod catalog;
mod command;
mod connections;
mod errors;
mod meters;
mod proxy;
mod refusal;
mod rollback;
mod roster;
pub(crate) mod settings;
mod socket;
mod transact;

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::engine::cluster::Cluster;
use crate::engine::store::Folder;
use crate::engine::txn::{Engine, Refused};
use crate::net::tls::revoked::{self, Serial};
use crate::net::{self, Acceptor, Place, Places};
use crate::process::seldom;
pub(crate) use command::{Command, Parsed};
pub(crate) use connections::{Connections, Interface, Origin, Registration};
pub(crate) use errors::ErrorLog;
pub(crate) use meters::{Exchanges, Meters, OpenTxnGauge, Verdict};
pub(crate) use refusal::{Failure, Flaw, ModelCode, Refusal, SessionCode};
pub(crate) use rollback::{ROLLED_BACK, Trace};
pub(crate) use roster::{PeerState, Roster, Seat};
use settings::Live;
pub(crate) use socket::{Framer, Hangup, Outbox};

/// Sockets that have not connected yet. As many again may be closing, or be tunnels that have not connected.
const UNCONNECTED_MAX: usize = 1024;
/// How long a socket that is being closed gets to do so in order.
pub(crate) const LINGER: Duration = Duration::from_secs(1);
pub(crate) const NOT_IN_TIME: &str = "it did not connect within connect_timeout_s";

pub(crate) struct Front {
    pub engine: Engine,
    pub cluster: Cluster,
    pub settings: Live,
    pub connections: Connections,
    pub roster: Roster,
    pub meters: Meters,
    pub errors: ErrorLog,
    pub stopping: CancellationToken,
    /// Where connections run.
    pub threads: Handle,
    unconnected: Places,
    others: Places,
    conversations: TaskTracker,
    beside_raft: Arc<Semaphore>,
}

/// How a port lets its clients in.
#[derive(Clone)]
pub(crate) struct Entrance {
    pub interface: Interface,
    pub tls: Option<Acceptor>,
    /// Whether its protocol has a way to tell a client that `connections` is off.
    pub tells_when_shut: bool,
}

/// A client that has been let in, and has said nothing yet.
pub(crate) struct Caller {
    pub reader: Box<dyn AsyncRead + Send + Unpin>,
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
    pub hangup: Hangup,
    pub origin: Origin,
    /// The right to hold a socket open until it has connected.
    pub place: Place,
}

impl Front {
    pub fn new(
        engine: Engine,
        cluster: Cluster,
        settings: Live,
        folder: &Folder,
        threads: Handle,
    ) -> Arc<Self> {
        Arc::new(Self {
            engine,
            cluster,
            settings,
            connections: Connections::default(),
            roster: Roster::default(),
            meters: Meters::new(),
            errors: ErrorLog::open(folder),
            stopping: CancellationToken::new(),
            threads,
            unconnected: Places::new(UNCONNECTED_MAX),
            others: Places::new(UNCONNECTED_MAX),
            conversations: TaskTracker::new(),
            beside_raft: Arc::new(Semaphore::new(1)),
        })
    }

    /// Once the node is stopping, returns when every connection has had its replies.
    pub async fn wait_until_idle(&self) {
        self.conversations.close();
        self.conversations.wait().await;
    }

    pub async fn listen<Conversation: Future<Output = ()> + Send>(
        self: Arc<Self>,
        listener: TcpListener,
        entrance: Entrance,
        converse: impl Fn(Caller) -> Conversation + Clone + Send + 'static,
    ) {
        let interface = entrance.interface;
        while let Some((socket, address)) =
            self.stopping.run_until_cancelled(net::accept(&listener)).await
        {
            let (origin, settings) = (Origin::new(interface, address, ""), self.settings.get());
            let is_proxy = settings.proxies.holds(address.ip());
            if !is_proxy && !self.lets_in(&origin, &entrance) {
                continue;
            }
            let place = self.unconnected.take(address, true);
            let (Some(place), Ok(socket)) = (place, socket.into_std()) else { continue };
            if let Some(other) = place.taken_from {
                let why = "too many sockets have yet to connect";
                self.note_failed_connect(&Origin::new(interface, other, ""), why);
            }
            let origin = Origin { closed: place.lost.clone(), ..origin };
            let (front, entrance, converse) = (self.clone(), entrance.clone(), converse.clone());
            self.spawn(async move {
                let greeting = front.greet(socket, origin.clone(), is_proxy, entrance, place);
                let greeting = timeout(settings.connect_timeout_s.duration(), greeting);
                let Some(greeted) = origin.closed.run_until_cancelled(greeting).await else {
                    return;
                };
                match greeted {
                    Ok(Ok(Some(caller))) => converse(caller).await,
                    Ok(Ok(None)) => {}
                    Ok(Err(error)) => front.note_failed_connect(&origin, &error.to_string()),
                    Err(_) => front.note_failed_connect(&origin, NOT_IN_TIME),
                }
            });
        }
    }

    pub fn note_failed_connect(&self, origin: &Origin, why: &str) {
        self.meters.of(origin.interface).connects_failed.inc();
        self.errors.add(origin.actor(0), "connect", why);
    }

    /// Also if it is only to be told that it cannot stay.
    fn lets_in(&self, origin: &Origin, entrance: &Entrance) -> bool {
        let (counts, settings) = (self.meters.of(origin.interface), self.settings.get());
        counts.connects_attempted.inc();
        if origin.access(&settings).is_some() {
            return true;
        }
        counts.connects_denied.inc();
        let why = "it is not let in; see the settings allow and connections";
        self.errors.add(origin.actor(0), "connect", why);
        entrance.tells_when_shut && settings.allow.access(origin.address.ip()).is_some()
    }

    /// `None` if a proxy has no client, or one that is not let in.
    async fn greet(
        &self,
        socket: std::net::TcpStream,
        mut origin: Origin,
        is_proxy: bool,
        entrance: Entrance,
        place: Place,
    ) -> std::io::Result<Option<Caller>> {
        let hangup = Hangup(Some(socket.try_clone()?));
        let mut socket = TcpStream::from_std(socket)?;
        if is_proxy {
            // A proxy's plainest health check opens a socket and closes it.
            if !matches!(socket.peek(&mut [0]).await, Ok(1..)) {
                return Ok(None);
            }
            let client = proxy::read_header(&mut socket).await?.unwrap_or(origin.address);
            origin = Origin { closed: origin.closed, ..Origin::new(origin.interface, client, "") };
            if !self.lets_in(&origin, &entrance) {
                return Ok(None);
            }
        }
        let Some(tls) = entrance.tls else {
            let (reader, writer) = socket.into_split();
            return Ok(Some(Caller { hangup, ..Caller::new(reader, writer, origin, place) }));
        };
        let stream = tls.accept(socket).await?;
        let chain = stream.get_ref().1.peer_certificates();
        if revoked::holds(chain) {
            return Err(std::io::Error::other(revoked::WHY));
        }
        (origin.user, origin.serial) =
            (net::holder_name(chain.unwrap_or_default()), Serial::of(chain));
        let (reader, writer) = tokio::io::split(stream);
        Ok(Some(Caller { hangup, ..Caller::new(reader, writer, origin, place) }))
    }

    /// Connections have threads of their own, so that no number of them can keep Raft waiting. One at a
    /// time stays with Raft, where it cannot do that either, and where each write wakes two threads fewer.
    pub fn spawn(&self, conversation: impl Future<Output = ()> + Send + 'static) {
        match self.beside_raft.clone().try_acquire_owned() {
            Ok(only_one) => tokio::spawn(conversation.map(|()| drop(only_one))),
            Err(_) => self.threads.spawn(conversation),
        };
    }

    /// The right to keep a tunnel open until it has connected, or a socket while it closes.
    pub fn place(&self) -> Option<Place> {
        self.others.take_free()
    }

    /// Runs a conversation to its end, or until an operator closes it or it is no longer let in.
    pub async fn oversee<T>(
        &self,
        origin: &Origin,
        conversation: impl Future<Output = T>,
    ) -> Option<T> {
        let cut_off = async {
            tokio::select! {
                () = origin.closed.cancelled() => {}
                _ = revoked::wait_for(origin.serial.clone()) => {}
                () = self.settings.wait_for(|settings| origin.access(settings).is_none()) => {}
            }
        };
        tokio::select! {
            biased;
            () = seldom(cut_off) => None,
            ended = self.conversations.track_future(conversation) => Some(ended),
        }
    }

    /// Reads to the end, for up to `longest` if bytes keep coming. Closing a socket with input unread
    /// resets it, which can lose replies.
    pub async fn linger(
        &self,
        place: Option<Place>,
        mut reader: impl AsyncRead + Unpin,
        longest: Duration,
    ) {
        let Some(_place) = place.or_else(|| self.place()) else { return };
        let mut unwanted = vec![0; 16 << 10];
        let discard =
            async { while let Ok(Ok(1..)) = timeout(LINGER, reader.read(&mut unwanted)).await {} };
        _ = timeout(longest, discard).await;
    }

    /// Waits for the write lock, but not on behalf of a client that has gone: its write would land
    /// long after it had given up, perhaps on top of a newer one.
    pub async fn wait_for_lock<T, F: Future<Output = Result<T, Refused>>>(
        &self,
        wait: Duration,
        gone: impl Future<Output = ()>,
        acquire: impl Fn(Duration) -> F,
    ) -> Result<T, Refused> {
        if !wait.is_zero() {
            tokio::select! {
                biased;
                acquired = acquire(wait) => return acquired,
                () = gone => {}
                () = self.stopping.cancelled() => {}
            }
        }
        acquire(Duration::ZERO).await
    }

    /// A place among the connections, unless there are too many.
    pub fn register(&self, origin: &Origin) -> Option<Registration> {
        let counts = self.meters.of(origin.interface);
        let registration = self.connections.register(origin, self.settings.get().connections_max.0);
        if registration.is_some() { &counts.connects_accepted } else { &counts.connects_denied }
            .inc();
        registration
    }
}

impl Caller {
    pub fn new(
        reader: impl AsyncRead + Send + Unpin + 'static,
        writer: impl AsyncWrite + Send + Unpin + 'static,
        origin: Origin,
        place: Place,
    ) -> Self {
        let hangup = Hangup::default();
        Self { reader: Box::new(reader), writer: Box::new(writer), hangup, origin, place }
    }
}
