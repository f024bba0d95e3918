//! One Diameter node: its name, its open peers, and the service that their requests go to.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::codec::Message;
use super::codes::{Outcome, avp};
use super::config::Config;
use super::fault::Result;
use super::origin::Origin;
use super::peer::{Peer, Pending, Waiter};
use crate::front::Roster;

pub(super) trait Service: Send + Sync + 'static {
    fn applications(&self) -> Vec<u32>;

    /// Whether a peer may be at this address without being listed.
    fn admits(&self, address: SocketAddr) -> bool;

    /// It answers into `out` or refuses, or else sees to it that `from` is answered later. It never waits.
    fn take(
        self: Arc<Self>,
        stack: &Arc<Stack>,
        from: &Arc<Peer>,
        request: Message,
        out: &mut Vec<u8>,
    ) -> Result<()>;

    /// Counts a request that could not be read.
    fn note_malformed(&self);
}

pub(super) struct Stack {
    pub origin: Origin,
    pub config: Config,
    /// With no name from the operator, it cannot know which realm is meant to be its own.
    pub serves_any_realm: bool,
    /// The oldest come first. A host with several processes may have a connection for each.
    pub peers: RwLock<Vec<Arc<Peer>>>,
    pub roster: Roster,
    pub stopping: CancellationToken,
}

impl Stack {
    /// Its newest connection that is fit for requests.
    pub fn peer(&self, host: &str, is_allowed: impl Fn(&Peer) -> bool) -> Option<Arc<Peer>> {
        let suits = |it: &&Arc<Peer>| it.told.host.eq_ignore_ascii_case(host) && it.is_usable();
        self.peers.read().iter().rev().filter(suits).find(|peer| is_allowed(peer)).cloned()
    }

    /// `None` if no answer comes in time.
    pub async fn ask(&self, peer: &Peer, request: Vec<u8>) -> Option<Vec<u8>> {
        let (waiter, answer) = oneshot::channel();
        peer.ask(Pending { request, sent_at: Instant::now(), waiter: Waiter::Own(waiter) }).ok()?;
        answer.await.ok()
    }

    pub fn check_for_loop(&self, request: Message) -> Result<()> {
        let mut passed = request.avps().every(avp::ROUTE_RECORD);
        match passed.any(|host| self.origin.is_named(host)) {
            true => Err(Outcome::LOOP_DETECTED.because("it has been here before")),
            false => Ok(()),
        }
    }

    /// Fails if a request is for some other host or realm.
    pub fn check_destination(&self, request: Message) -> Result<()> {
        let is_ours = |realm: &[u8]| {
            let mut ours = [&self.origin.realm].into_iter().chain(&self.config.other_realms);
            self.serves_any_realm || ours.any(|it| it.as_bytes().eq_ignore_ascii_case(realm))
        };
        match request.get(avp::DESTINATION_HOST).map(|host| self.origin.is_named(host)) {
            Some(false) => Err(Outcome::UNABLE_TO_DELIVER.because("it is for another host")),
            None if request.get(avp::DESTINATION_REALM).is_some_and(|it| !is_ours(it.data)) => {
                let why = format_args!("this is the realm {}", self.origin.realm);
                Err(Outcome::REALM_NOT_SERVED.because(why))
            }
            _ => Ok(()),
        }
    }
}
