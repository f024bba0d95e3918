//! An open connection to a peer, and the requests that it has yet to answer.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::capabilities::Capabilities;
use super::codec::{Message, set_hop};
use super::codes::Outcome;
use super::fault::Fault;
use crate::signalling::transport::{Link, Outbox};

const PENDING_MAX: usize = 16_384;
const PENDING_BYTES_MAX: usize = 32 << 20;
/// The size of its own requests that a service may be working on. Each counts as at least 1 KiB.
const WORK_KIB_MAX: usize = 4096;

pub(super) struct Peer {
    /// No other connection of this process has it.
    pub id: u64,
    pub told: Capabilities,
    pub address: SocketAddr,
    /// Ours, on this connection.
    pub local: Vec<IpAddr>,
    pub is_listed: bool,
    pub outbox: Outbox,
    /// It has been silent for too long, and gets no requests.
    pub is_suspect: AtomicBool,
    /// It has asked for a subscriber's server, and so is none itself.
    pub is_client: AtomicBool,
    work: Arc<Semaphore>,
    owed: Mutex<Owed>,
}

#[derive(Default)]
struct Owed {
    by_hop: HashMap<u32, Pending>,
    bytes: usize,
    last_hop: u32,
}

/// A request that we have sent, or are about to.
pub(super) struct Pending {
    pub request: Vec<u8>,
    pub sent_at: Instant,
    pub waiter: Waiter,
}

pub(super) enum Waiter {
    /// It is another peer's request, which had the hop-by-hop id `hop`.
    Peer {
        from: Arc<Peer>,
        hop: u32,
        tried: Vec<u64>,
        /// The request as it was before it was addressed to a stand-in.
        meant: Option<Vec<u8>>,
    },
    Own(oneshot::Sender<Vec<u8>>),
}

impl Peer {
    pub fn new(told: Capabilities, link: &Link, is_listed: bool) -> Self {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed),
            told,
            address: link.remote,
            local: link.local.clone(),
            is_listed,
            outbox: link.outbox.clone(),
            is_suspect: false.into(),
            is_client: false.into(),
            work: Arc::new(Semaphore::new(WORK_KIB_MAX)),
            owed: Owed { last_hop: rand::random(), ..Owed::default() }.into(),
        }
    }

    pub fn is_usable(&self) -> bool {
        !self.is_suspect.load(Ordering::Relaxed)
    }

    /// The right to work on a request of its own, until that is dropped.
    pub fn admit_work(&self, request: Message) -> Result<OwnedSemaphorePermit, Fault> {
        let place =
            self.work.clone().try_acquire_many_owned(request.bytes.len().div_ceil(1024) as u32);
        place.map_err(|_| Outcome::TOO_BUSY.because("it has too many requests under way"))
    }

    /// Whether it owes no answer, and a service owes it none.
    pub fn is_idle(&self) -> bool {
        self.owed.lock().by_hop.is_empty() && self.work.available_permits() == WORK_KIB_MAX
    }

    /// Gives the request back if the peer has too much to do, or has gone.
    pub fn ask(&self, mut pending: Pending) -> Result<(), Pending> {
        let mut owed = self.owed.lock();
        let hop = owed.last_hop.wrapping_add(1);
        set_hop(&mut pending.request, hop);
        let has_room = owed.by_hop.len() < PENDING_MAX && owed.bytes < PENDING_BYTES_MAX;
        // The outbox is closed before the last requests are taken back, so none is left behind.
        if !has_room || !self.outbox.offer(&pending.request) {
            return Err(pending);
        }
        (owed.last_hop, owed.bytes) = (hop, owed.bytes + pending.request.len());
        owed.by_hop.insert(hop, pending);
        Ok(())
    }

    /// The request that an answer is for.
    pub fn settle(&self, hop: u32) -> Option<Pending> {
        let mut owed = self.owed.lock();
        owed.by_hop.remove(&hop).inspect(|pending| owed.bytes -= pending.request.len())
    }

    /// Stops waiting for some answers, and gives their requests in the order in which they were sent.
    pub fn take_back(&self, is_taken: impl Fn(&Pending) -> bool) -> Vec<Pending> {
        let mut owed = self.owed.lock();
        let mut taken = Vec::from_iter(owed.by_hop.extract_if(|_, it| is_taken(it)).map(|it| it.1));
        owed.bytes -= taken.iter().map(|it| it.request.len()).sum::<usize>();
        taken.sort_by_key(|pending| pending.sent_at);
        taken
    }
}
