//! The peers in the network that a card or a node speaks with, and how each stands.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::process::clock;
use crate::proto::v1::SignallingPeer;
use crate::values::{Keyword, keywords};

/// Of those that are turned away, one is logged in this time.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(10);

keywords! {
    /// An inactive one is connected, and carries no traffic.
    PeerState { Closed = "closed", Inactive = "inactive", Suspect = "suspect", Open = "open" }
}

/// A protocol, and the peer's name in it.
type Name = (&'static str, String);

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Roster(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    peers: BTreeMap<Name, Entry>,
    last_seat: u64,
    refusal_logged_at: Option<Instant>,
}

#[derive(Default)]
struct Entry {
    is_listed: bool,
    seats: BTreeMap<u64, (PeerState, SocketAddr)>,
    problem: String,
    since_ms: u64,
}

/// One connection's place, until it is dropped.
pub(crate) struct Seat {
    roster: Roster,
    name: Name,
    number: u64,
    address: SocketAddr,
}

impl Entry {
    fn best(&self) -> Option<(PeerState, SocketAddr)> {
        self.seats.values().copied().max()
    }
}

impl Roster {
    fn change(&self, name: &Name, change: impl FnOnce(&mut Entry)) {
        let mut state = self.0.lock();
        let entry = state.peers.entry(name.clone()).or_default();
        let before = entry.best().map(|it| it.0);
        change(entry);
        if entry.since_ms == 0 || before != entry.best().map(|it| it.0) {
            entry.since_ms = clock::now_ms();
        }
        if !entry.is_listed && entry.seats.is_empty() {
            state.peers.remove(name);
        }
    }

    /// It stays on the roster while it is away.
    pub fn expect(&self, protocol: &'static str, name: &str) {
        self.change(&(protocol, name.into()), |entry| entry.is_listed = true);
    }

    /// Says why a listed peer is away. The same reason is logged once.
    pub fn note(&self, protocol: &'static str, name: &str, problem: &str) {
        self.change(&(protocol, name.into()), |entry| {
            if std::mem::replace(&mut entry.problem, problem.into()) != problem {
                tracing::warn!("{protocol} peer {name}: {problem}");
            }
        });
    }

    pub fn turn_away(&self, protocol: &str, address: SocketAddr, why: &str) {
        let logged_at = &mut self.0.lock().refusal_logged_at;
        if logged_at.is_none_or(|it| it.elapsed() >= REFUSAL_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!("{protocol} peer at {address} is turned away: {why}");
        }
    }

    /// It counts once it is given a state.
    pub fn seat(&self, protocol: &'static str, name: &str, address: SocketAddr) -> Seat {
        let last = &mut self.0.lock().last_seat;
        *last += 1;
        Seat { roster: self.clone(), name: (protocol, name.into()), number: *last, address }
    }

    pub fn list(&self) -> Vec<SignallingPeer> {
        let peer = |((protocol, name), entry): (&Name, &Entry)| {
            let (state, address) = entry.best().unzip();
            SignallingPeer {
                protocol: protocol.to_string(),
                name: name.clone(),
                address: address.map(|it| it.to_string()).unwrap_or_default(),
                state: state.unwrap_or_default().to_string(),
                is_listed: entry.is_listed,
                problem: if state == Some(PeerState::Open) { "" } else { &entry.problem }.into(),
                since_ms: entry.since_ms,
            }
        };
        self.0.lock().peers.iter().map(peer).collect()
    }
}

impl Seat {
    /// `problem` says why it is not open.
    pub fn set(&self, state: PeerState, problem: &str) {
        let ((protocol, name), address) = (&self.name, self.address);
        self.roster.change(&self.name, |entry| {
            entry.problem = problem.into();
            if entry.seats.insert(self.number, (state, address)) != Some((state, address)) {
                let text = format!("{protocol} peer {name} at {address} is {state}: {problem}");
                tracing::info!("{}", text.trim_end_matches([':', ' ']));
            }
        });
    }

    pub fn end(&self, why: &str) {
        self.set(PeerState::Closed, why);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.roster.change(&self.name, |entry| _ = entry.seats.remove(&self.number));
    }
}

impl SignallingPeer {
    pub(crate) fn is_open(&self) -> bool {
        self.state == PeerState::Open.word()
    }

    /// What is wrong, if it is meant to be open and is not.
    pub(crate) fn trouble(&self) -> Option<String> {
        let Self { protocol, name, state, problem, .. } = self;
        let text = format!("{protocol} peer {name} is {state}: {problem}");
        (self.is_listed && !self.is_open()).then(|| text.trim_end_matches([':', ' ']).into())
    }
}
