//! Keeping a card's copy up: choosing a node, moving to another, loading again after a fault.
//!
//! The `scouts` hear what each node has. From that follow the card's `database` and the `node` to get
//! it from, and the `stream` brings the data.

mod clones;
mod database;
mod node;
mod scouts;
mod stream;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::card::Fault;
use super::{Card, Disk, Injection};
use crate::net::{Address, Dialer};
use crate::process::{clock, faults};
use crate::proto::internal::Served;
use crate::proto::v1::Descent;
use crate::rtdb::Status;
use clones::Clones;
use database::Allegiance;
use node::Nodes;
use scouts::{Heard, Sight};

const RETRY_INTERVAL: Duration = Duration::from_millis(200);
/// How much longer than after other faults a card waits to see whether the database now fits.
const FULL_DELAY_FACTOR: u32 = 5;

#[derive(Clone)]
pub(crate) struct Options {
    pub nodes: Vec<Address>,
    pub prefer: Option<String>,
    pub database: Option<u64>,
    pub dialer: Dialer,
    pub bytes_max: usize,
    pub audit_interval: Duration,
    pub reload_delay: Duration,
    pub injection: Injection,
}

enum Stop {
    /// Another node will do.
    Lost(String),
    /// Another will do better.
    Left(&'static str),
    /// The node's data is not that which the card has had.
    Forked(String),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

struct Follower {
    card: Card,
    disk: Option<Disk>,
    options: Options,
    sights: watch::Receiver<Vec<Sight>>,
    allegiance: Allegiance,
    nodes: Nodes,
    clones: Clones,
    /// The cluster to follow now, which is the card's own unless it is to change.
    wanted: Option<Descent>,
    /// The level that it last served and its checksum, even if it has had to drop that copy.
    served: (u64, u64),
    /// Whether the next stream must start with a load, even if there is a copy to serve meanwhile.
    needs_load: bool,
    /// The rows and bytes at which the card last ran out of memory.
    full_at: Option<(u64, usize)>,
    /// Since it last followed a node, so that each is logged once.
    complaints: Vec<String>,
}

impl Card {
    pub async fn run(self, options: Options, disk: Option<Disk>) -> Infallible {
        let (now, first) = (Instant::now(), self.report.borrow().cardloc as usize);
        if options.bytes_max < usize::MAX {
            self.report.send_modify(|report| report.memory_max_bytes = options.bytes_max as u64);
        }
        let sight = |address: &Address| Sight::new(address.clone(), now);
        let sights = watch::Sender::new(options.nodes.iter().map(sight).collect());
        let mut follower = Follower {
            card: self.clone(),
            disk: disk.clone(),
            sights: sights.subscribe(),
            allegiance: Allegiance::new(options.database, now),
            nodes: Nodes::new(options.nodes.len(), first, options.prefer.clone(), now),
            clones: Clones::default(),
            options: options.clone(),
            wanted: None,
            served: (0, 0),
            needs_load: true,
            full_at: None,
            complaints: Vec::new(),
        };
        follower.start_from_disk().await;
        self.has_read_disk.store(true, Ordering::Relaxed);
        let audit = async {
            loop {
                self.audit(options.audit_interval).await;
                // That wakes the follower.
                sights.send_modify(|_| ());
            }
        };
        let tend = async {
            match &disk {
                Some(disk) => disk.tend().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            never = follower.run() => never,
            never = scouts::scout(&self, &options.dialer, &sights) => never,
            never = self.log_age() => never,
            never = self.report_surroundings() => never,
            never = audit => never,
            never = tend => never,
        }
    }
}

impl Follower {
    async fn start_from_disk(&mut self) {
        let disk = self.disk.as_ref().filter(|_| !faults::is_planted("forgetful-card"));
        let Some(disk) = disk else { return };
        let (Served { descent, level, checksum, rivals, current_at_s, has_twin, .. }, copy) =
            disk.read().await;
        let Some(own) = descent else { return };
        if !self.allegiance.fits_pin(&own) {
            return self.complain(format!(
                "its copy on disk is of database {}, and not that of --database",
                own.name()
            ));
        }
        self.card.set_database(&own);
        self.card.set_twin(has_twin);
        (self.allegiance.own, self.allegiance.rivals, self.served) =
            (Some(own), rivals, (level, checksum));
        self.card
            .freshness
            .start_at_age(Duration::from_secs(clock::now_s().saturating_sub(current_at_s)));
        match copy {
            Some(copy) if copy.bytes() <= self.options.bytes_max => {
                self.card.take(copy);
                self.needs_load = false;
                tracing::info!(
                    dblevel = level,
                    "card {} answers from its copy on disk",
                    self.card.name()
                );
                self.card.set_status(Status::Resync, 0);
            }
            Some(_) => self.complain("its copy on disk does not fit in its memory limit".into()),
            None => {}
        }
    }

    async fn run(&mut self) -> Infallible {
        // The first to answer may be a node that lags, or one of another database.
        let has_asked_all =
            |all: &Vec<Sight>| all.iter().all(|it| !matches!(it.heard, Heard::NotYet));
        _ = self.sights.wait_for(has_asked_all).await;
        loop {
            let Some(node) = self.choose() else {
                self.explain();
                if let Err(fault) = self.check_copy() {
                    self.sit_out(fault).await;
                }
                _ = timeout(RETRY_INTERVAL, self.sights.changed()).await;
                continue;
            };
            let Err(stop) = self.follow(node).await;
            self.card.freshness.lose_node();
            let address = self.options.nodes[node].clone();
            if !matches!(stop, Stop::Left(_)) {
                // Even a fault of the card's may have been the node's.
                self.nodes.note_failure(node, Instant::now());
            }
            match stop {
                Stop::Left(why) => {
                    tracing::info!("card {} leaves {address}: {why}", self.card.name())
                }
                Stop::Lost(why) => self.complain(format!("cannot follow {address}: {why}")),
                Stop::Forked(why) => self.nodes.set_fork(node, Some((Instant::now(), why))),
                Stop::Fault(fault) => self.sit_out(fault).await,
            }
            sleep(RETRY_INTERVAL / self.options.nodes.len() as u32).await;
        }
    }

    fn choose(&mut self) -> Option<usize> {
        self.reconsider();
        self.nodes.best(Instant::now())
    }

    /// Takes in the latest offers.
    fn reconsider(&mut self) {
        let (mut sights, now) = (self.sights.borrow_and_update().clone(), Instant::now());
        let has_forked = self.clones.observe(&sights) || self.nodes.any_fork().is_some();
        let of_clone = self.clones.refusal(&sights);
        for (_, sight) in sights.iter_mut().enumerate().filter(|(place, _)| self.clones.has(*place))
        {
            sight.heard = Heard::Closed(String::new());
        }
        let before = self.to_remember();
        let verdict = self.allegiance.judge(&sights, has_forked, now);
        if let Some(disk) = self.disk.as_ref().filter(|_| before != self.to_remember()) {
            disk.remember(self.to_remember());
        }
        let id = verdict.follow.as_ref().map(|it| it.database_id);
        let takes_unknown = id == self.allegiance.own_id() || self.allegiance.own.is_none();
        self.nodes.update(&sights, id, takes_unknown, now);
        self.wanted = verdict.follow;

        let is_stranded = self.card.freshness.node().is_err() && self.allegiance.adopted.is_none();
        let fork = self.nodes.any_fork().filter(|_| is_stranded).map(|(node, why)| {
            let at = &self.options.nodes[node];
            format!("refuses the node at {at}: {why}; `pdba cards adopt` there changes that")
        });
        self.card.set_refusal(fork.or(of_clone).unwrap_or(verdict.refusal));
        self.allegiance.own.iter().for_each(|own| self.card.set_database(own));
    }

    fn to_remember(&self) -> Served {
        let Allegiance { own, rivals, .. } = &self.allegiance;
        Served { descent: own.clone(), rivals: rivals.clone(), ..Served::default() }
    }

    /// Whether the next load starts a history of its own, whatever level the card has served.
    fn starts_anew(&self) -> bool {
        let (own, wanted) = (self.allegiance.own_id(), self.wanted.as_ref());
        own.is_none() || own != wanted.map(|it| it.database_id) || self.allegiance.adopted.is_some()
    }

    /// Fails once the audit has dropped the copy.
    fn check_copy(&self) -> Result<(), Fault> {
        if self.needs_load || self.card.level().is_some() { Ok(()) } else { Err(Fault::Corrupt) }
    }

    /// Logs why no node will do.
    fn explain(&mut self) {
        let sights = self.sights.borrow().clone();
        for Sight { address, heard, .. } in sights {
            let why = match heard {
                Heard::Closed(why) | Heard::Silent(why) => why,
                Heard::Offer(offer) if !offer.problem.is_empty() => offer.problem,
                _ => continue,
            };
            self.complain(format!("cannot follow {address}: {why}"));
        }
    }

    fn complain(&mut self, complaint: String) {
        if !self.complaints.contains(&complaint)
            && self.complaints.len() < 4 * self.options.nodes.len()
        {
            tracing::warn!("card {}: {complaint}", self.card.name());
            self.complaints.push(complaint);
        }
    }

    /// Reports a fault for a while, before the card loads again.
    async fn sit_out(&mut self, fault: Fault) {
        let mut delay = self.options.reload_delay;
        let (status, why) = match fault {
            Fault::Unreadable(why) => {
                (Status::Incoherent, format!("an update cannot be applied: {why}"))
            }
            Fault::Full { rows, bytes } => {
                (self.full_at, delay) = (Some((rows, bytes)), delay * FULL_DELAY_FACTOR);
                (Status::Incoherent, "the database does not fit in its memory limit".into())
            }
            Fault::Inconsistent => {
                (Status::Inconsistent, "its checksum differs from the stream's".into())
            }
            Fault::Corrupt => (Status::Corrupt, "its audit has found a damaged row".into()),
        };
        self.card.report_status(status, 0, &why);
        self.complain(why);
        self.needs_load = true;
        let until = Instant::now() + delay;
        while Instant::now() < until {
            if let Some(node) = self.choose() {
                match self.open(node, false).await {
                    Ok((mut replies, _reporting)) => {
                        let ends = async { while let Ok(Some(_)) = replies.message().await {} };
                        _ = timeout_at(until, ends).await;
                    }
                    Err(_) => self.nodes.note_failure(node, Instant::now()),
                }
            }
            sleep(RETRY_INTERVAL.min(until.saturating_duration_since(Instant::now()))).await;
        }
    }
}
