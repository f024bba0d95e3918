//! Waiting for sequenced transactions to become durable.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::Refused;
use crate::engine::cluster::ProposalError;
use crate::process::faults;
use crate::values::keywords;

keywords! {
    /// What must have happened before a write is acknowledged.
    Durability { Local = "local", Quorum = "quorum", Site = "site", Dsm = "dsm" }
}

/// What a writer waits for, and how long.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// Never [`Durability::Dsm`], which comes on top of any other.
    pub durability: Durability,
    pub on_cards: bool,
    pub timeout: Duration,
}

impl Demand {
    pub fn new(durability: Durability, timeout: Duration) -> Self {
        Self { durability: Durability::Local, on_cards: false, timeout }.and(durability)
    }

    pub fn and(self, more: Durability) -> Self {
        match more {
            Durability::Dsm => Self { on_cards: true, ..self.and(Durability::Quorum) },
            more => Self { durability: self.durability.max(more), ..self },
        }
    }

    fn is_met_once_logged(self) -> bool {
        self.durability == Durability::Local || faults::is_planted("no-quorum")
    }

    /// Committed and applied here, neither more nor less.
    pub fn committed(self) -> Self {
        Self::new(Durability::Quorum, self.timeout)
    }
}

/// How far the set percentage of the cards has come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Coverage {
    pub level: u64,
    /// Whether enough of them are following to go further.
    pub can_rise: bool,
}

/// How far committed writes have spread beyond the majority.
#[derive(Clone)]
pub(super) struct Spread {
    pub site_index: watch::Receiver<u64>,
    pub coverage: watch::Receiver<Coverage>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Progress {
    Sequenced,
    /// On this node's disk, at a time when it held its lease.
    Logged,
    Committed {
        index: u64,
    },
    Failed(ProposalError),
}

/// Follows one batch of transactions.
pub(super) struct Ticket {
    pub progress: watch::Sender<Progress>,
    /// Only then are those who wait woken when it is logged.
    is_wanted_logged: AtomicBool,
    spread: Spread,
}

impl Ticket {
    pub fn new(progress: Progress, spread: Spread) -> Arc<Self> {
        let progress = watch::Sender::new(progress);
        Arc::new(Self { progress, is_wanted_logged: false.into(), spread })
    }

    pub fn note_logged(&self) {
        self.progress.send_if_modified(|progress| {
            let is_news = *progress == Progress::Sequenced;
            if is_news {
                *progress = Progress::Logged;
            }
            is_news && self.is_wanted_logged.load(Ordering::SeqCst)
        });
    }
}

/// Holds an answer back until what it rests on is durable.
#[derive(Clone)]
pub(crate) struct Barrier {
    ticket: Option<Arc<Ticket>>,
    /// The level that the answer rests on.
    level: u64,
    /// Whether the answer is to a write, or only rests on others' writes.
    wrote: bool,
    since: Instant,
}

impl Barrier {
    pub(super) fn new(ticket: Option<Arc<Ticket>>, level: u64, wrote: bool) -> Self {
        Self { ticket, level, wrote, since: Instant::now() }
    }

    /// The same wait, for a later request that must see what this one did.
    pub fn for_read(&self) -> Self {
        Self::new(self.ticket.clone(), self.level, false)
    }

    /// Whether [`Self::wait`] would succeed at once.
    pub fn is_open(&self, demand: Demand) -> bool {
        self.outcome(demand) == Some(Ok(()))
    }

    /// `None` if it is too early to say.
    fn outcome(&self, demand: Demand) -> Option<Result<(), ProposalError>> {
        let Some(ticket) = &self.ticket else { return Some(Ok(())) };
        let progress = *ticket.progress.borrow();
        let met = match progress {
            Progress::Failed(failure) => return Some(Err(failure)),
            Progress::Sequenced => false,
            Progress::Logged => demand.is_met_once_logged(),
            Progress::Committed { index } => {
                (demand.durability != Durability::Site
                    || *ticket.spread.site_index.borrow() >= index)
                    && (!demand.on_cards || ticket.spread.coverage.borrow().level >= self.level)
            }
        };
        met.then_some(Ok(()))
    }

    async fn settled(&self, ticket: &Ticket, demand: Demand) -> Result<(), ProposalError> {
        if demand.is_met_once_logged() {
            ticket.is_wanted_logged.store(true, Ordering::SeqCst);
        }
        let mut progress = ticket.progress.subscribe();
        while !matches!(*progress.borrow_and_update(), Progress::Committed { .. })
            && self.outcome(demand).is_none()
        {
            _ = progress.changed().await;
        }
        if let Some(outcome) = self.outcome(demand) {
            return outcome;
        }
        let mut spread = ticket.spread.clone();
        loop {
            if let Some(outcome) = self.outcome(demand) {
                return outcome;
            }
            tokio::select! {
                Ok(()) = spread.site_index.changed(), if demand.durability == Durability::Site => {}
                Ok(()) = spread.coverage.changed(), if demand.on_cards => {}
                else => std::future::pending().await,
            }
        }
    }

    /// The timeout counts from when the barrier was made.
    pub async fn wait(&self, demand: Demand) -> Result<(), Refused> {
        let Some(ticket) = self.ticket.as_ref().filter(|_| !self.is_open(demand)) else {
            return Ok(());
        };
        let unknown = |why: &str| Refused::Unknown(format!("{why}: the outcome is unknown"));
        let durability = if demand.on_cards { Durability::Dsm } else { demand.durability };
        match (
            timeout_at(self.since + demand.timeout, self.settled(ticket, demand)).await,
            self.wrote,
        ) {
            (Ok(Ok(())), _) => Ok(()),
            (Ok(Err(ProposalError::Unknown)), true) => {
                Err(unknown("this node stopped being the active"))
            }
            (Ok(Err(_)), _) => Err(Refused::Standby),
            (Err(_), true) => {
                Err(unknown(&format!("the write did not reach durability {durability} in time")))
            }
            (Err(_), false) => {
                Err(Refused::Unavailable("earlier writes did not become durable in time".into()))
            }
        }
    }
}
