//! Keeping out a copy of a member, such as a clone of its machine.
//!
//! A copy has all that the member has, but for its address. So a member is the process that answers at
//! the address which the cluster has for it, and any other that calls in its name is refused. A node
//! also calls its own address as it starts, to learn whether it is a copy itself.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Cluster;
use crate::proto::internal::Hello;

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// A copy pings as any node does, so one that has not for this many leases has gone.
const GONE_LEASES: u32 = 6;

/// Why this node is not the member that its folder says.
#[derive(Clone, PartialEq)]
pub(super) struct Misplaced {
    pub why: String,
    /// Whether the member itself has answered.
    pub has_twin: bool,
}

#[derive(Default)]
pub(super) struct Callers {
    /// The run that last answered at each member's address.
    confirmed: Mutex<BTreeMap<u64, u64>>,
    /// The last other run that called in each member's name.
    strangers: Mutex<BTreeMap<u64, Stranger>>,
    /// Whether this node is known, or may be taken, to be at its own address.
    is_placed: AtomicBool,
    has_twin: AtomicBool,
}

struct Stranger {
    run_id: u64,
    from: Option<SocketAddr>,
    last_call: Instant,
}

impl Callers {
    pub fn confirm(&self, id: u64, run_id: u64) {
        self.confirmed.lock().insert(id, run_id);
        self.strangers.lock().retain(|of, stranger| (*of, stranger.run_id) != (id, run_id));
    }

    /// For a member that has moved.
    pub fn doubt(&self, id: u64, is_own: bool) {
        self.confirmed.lock().remove(&id);
        self.is_placed.fetch_and(!is_own, Ordering::Relaxed);
    }

    pub fn is_placed(&self) -> bool {
        self.is_placed.load(Ordering::Relaxed)
    }

    pub fn has_twin(&self) -> bool {
        self.has_twin.load(Ordering::Relaxed)
    }
}

impl Cluster {
    /// Whether a caller is the member that it says, as far as is known without asking.
    fn is_confirmed(&self, from: &Hello, run_id: u64) -> bool {
        // A node that joins or heals passes through memberships from before its time. The
        // log's addresses may have changed since, which they can only while there is one member.
        let membership = self.membership();
        let knows_address = [from.id, self.id()].iter().all(|id| membership.get_node(id).is_some());
        !knows_address || self.callers.confirmed.lock().get(&from.id) == Some(&run_id)
    }

    /// The same for a ping, which is remembered if it is a stranger's.
    pub(super) fn is_known_caller(
        &self,
        hello: &Hello,
        run_id: u64,
        from: Option<SocketAddr>,
    ) -> bool {
        let is_confirmed = self.is_confirmed(hello, run_id);
        let is_alike = |known: Hello| known.incarnation == hello.incarnation;
        let known = if hello.id == self.id() {
            Some(self.identity.own())
        } else {
            self.identity.known(hello.id)
        };
        if !is_confirmed && known.is_some_and(is_alike) {
            let stranger = Stranger { run_id, from, last_call: Instant::now() };
            self.callers.strangers.lock().insert(hello.id, stranger);
        }
        is_confirmed
    }

    /// Fails unless the caller is the process at its member's address.
    pub(super) async fn check_caller(&self, from: &Hello, run_id: u64) -> Result<(), String> {
        if !self.is_confirmed(from, run_id) {
            _ = self.ping(from.id, Duration::ZERO).await;
        }
        let why = || format!("the caller does not answer at the address of node {}", from.name);
        self.is_confirmed(from, run_id).then_some(()).ok_or_else(why)
    }

    /// The members in whose name another process calls, and what there is to say of each.
    pub fn copies(&self) -> Vec<(String, String)> {
        let (membership, strangers) = (self.membership(), self.callers.strangers.lock());
        let describe = |(id, stranger): (&u64, &Stranger)| {
            let member = membership.get_node(id)?;
            let from = stranger.from.map(|it| format!(" at {}", it.ip())).unwrap_or_default();
            let text = format!(
                "a process{from} says that it is node {}, but is not the one at {}, and is refused; \
                 stop it if it is a copy",
                member.name, member.address
            );
            let is_calling =
                stranger.last_call.elapsed() < self.lease() * GONE_LEASES + RETRY_INTERVAL;
            is_calling.then(|| (member.name.clone(), text))
        };
        strangers.iter().filter_map(describe).collect()
    }

    /// Another node has found this one at its address.
    pub(super) fn note_reached(&self, by: &Hello) {
        if !self.callers.is_placed() && by.is_same_cluster(&self.identity.own()) {
            self.callers.is_placed.store(true, Ordering::Relaxed);
            self.callers.has_twin.store(false, Ordering::Relaxed);
        }
    }

    /// Makes sure that this node is no copy, and lets the others say whether its folder is an old one.
    pub(super) async fn introduce(&self) -> anyhow::Result<Infallible> {
        loop {
            while let Some(misplaced) = self.look_for_self().await {
                if self.health.borrow().misplaced.as_ref() != Some(&misplaced) {
                    tracing::error!("out of service: {}", misplaced.why);
                    let now = (Some(misplaced), false);
                    self.health.send_modify(|it| (it.misplaced, it.is_introduced) = now);
                }
                sleep(RETRY_INTERVAL).await;
            }
            self.callers.is_placed.store(true, Ordering::Relaxed);
            self.callers.has_twin.store(false, Ordering::Relaxed);
            self.health.send_modify(|health| health.misplaced = None);
            _ = timeout(self.lease() / 2, self.ping_members()).await;
            self.health.send_modify(|health| health.is_introduced = true);
            while self.callers.is_placed() {
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    async fn look_for_self(&self) -> Option<Misplaced> {
        let own = self.identity.own();
        let member = self.membership().get_node(&own.id).cloned();
        let (name, address) = member.map(|member| (member.name, member.address))?;
        if self.callers.is_placed() || !self.has_other_members() {
            return None;
        }
        let answer = timeout(self.lease() / 2, self.ping_address(&address)).await;
        let answer = answer.ok().and_then(Result::ok);
        let is_same_member = |it: &Hello| (it.id, it.incarnation) == (own.id, own.incarnation);
        match answer.filter(|report| report.hello.as_ref().is_some_and(is_same_member)) {
            Some(report) if report.run_id == self.run_id() => return None,
            Some(_) => self.callers.has_twin.store(true, Ordering::Relaxed),
            // Behind a NAT a node may not reach its own address.
            None if self.callers.is_placed() => return None,
            None if !self.callers.has_twin() && self.own_member().address == address => {
                return None;
            }
            None => {}
        }
        let has_twin = self.callers.has_twin();
        let why = match has_twin {
            true => format!("this is a copy of node {name}, which has answered at {address}"),
            false => format!(
                "the cluster has node {name} at {address}, and does not reach this one there"
            ),
        };
        let own = self.own_member().address;
        let moving = match has_twin {
            true => String::new(),
            false => {
                format!("start it there, or if it has moved run `pdba member move {name}={own}`; ")
            }
        };
        let advice = "to make it a member of its own, add it and empty its data folder";
        Some(Misplaced { why: format!("{why}; {moving}{advice}"), has_twin })
    }
}
