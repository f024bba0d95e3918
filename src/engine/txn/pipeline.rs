//! The commit pipeline of one unbroken stretch as the active, and the task that proposes its transactions.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::lock::{LockHolder, Permit, WriteLock};
use super::tail::Tail;
use super::ticket::{Progress, Spread, Ticket};
use super::{Barrier, Refused};
use crate::engine::cluster::{Batch, Cluster, ProposalError};
use crate::engine::store::Head;
use crate::proto::internal as pb;

/// A batch takes no more transactions once it is this large. Here and below, the rows that a
/// transaction replaces count too.
const BATCH_BYTES: usize = 512 << 10;
/// Writers wait while this much is sequenced but not yet applied.
const BACKLOG_BYTES_MAX: usize = 4 << 20;
/// An entry costs far more than a transaction, so they are kept few. To a far site, they overlap.
const COMMIT_WAIT_MAX: Duration = Duration::from_millis(2);
/// How long after one entry the next may wait for requests that have come already: so long for each of
/// the transactions in the first, within these bounds.
const GATHER_FOR_EACH: Duration = Duration::from_micros(10);
const GATHER_MIN: Duration = Duration::from_millis(1);
const GATHER_MAX: Duration = Duration::from_millis(3);
/// With fewer transactions in an entry, there are too few clients for that to pay.
const GATHER_TXNS_MIN: usize = 4;
/// What a row of creations counts for, which is about what a node needs to apply it.
const CREATION_BYTES: usize = 64;
const BACKLOG_WAIT_MAX: Duration = Duration::from_secs(10);
/// A lease runs out with no event to wait for, so it is polled.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub(super) struct Pipeline {
    pub term: u64,
    /// A transaction that hangs keeps only this pipeline's lock, and so holds up no later one.
    pub lock: WriteLock,
    /// One clone for each switchover that is waiting for the lock.
    pub switchovers: Arc<()>,
    pub tail: Mutex<Tail>,
    /// The tail's, for those who must not wait for its lock.
    pub level: AtomicU64,
    last_logged: Mutex<Option<Arc<Ticket>>>,
    spread: Spread,
    /// `None` once the pipeline has ended.
    outbox: Mutex<Option<VecDeque<Unproposed>>>,
    outbox_filled: Notify,
    /// Until when the next entry may gather, if it has not begun to.
    may_gather_until: Mutex<Option<Instant>>,
    /// Locked while it does.
    gathering: Arc<tokio::sync::Mutex<()>>,
    /// One clone for each piece of work that the writer thread has yet to finish.
    pub unwritten: Arc<()>,
    /// Told of a write that will not wait for its commit, and so must not wait for an earlier one.
    pub propose_now: Notify,
    backlog_bytes: watch::Sender<usize>,
    pub ended: CancellationToken,
}

struct Unproposed {
    batch: Batch,
    bytes: usize,
    txns: usize,
    ticket: Arc<Ticket>,
}

/// The batches that durability `local` may have acknowledged and a failover may lose, and since when.
#[derive(Default)]
struct Exposed(VecDeque<(Instant, Arc<Ticket>)>);

impl Exposed {
    /// Waits while the oldest is a lease old. Heartbeats alone keep the lease, but commit nothing.
    async fn add(&mut self, ticket: Arc<Ticket>, cluster: &Cluster) {
        while let Some((since, oldest)) = self.0.front() {
            let mut progress = oldest.progress.subscribe();
            if *progress.borrow() == Progress::Logged && since.elapsed() < cluster.lease_relied_on()
            {
                break;
            }
            _ = progress.wait_for(|progress| *progress != Progress::Logged).await;
            self.0.pop_front();
        }
        self.0.push_back((Instant::now(), ticket));
    }
}

impl Pipeline {
    pub fn new(term: u64, head: Head, index: u64, spread: Spread) -> Self {
        // What earlier pipelines committed may not have spread yet.
        let inherited = Ticket::new(Progress::Committed { index }, spread.clone());
        Self {
            term,
            lock: WriteLock::default(),
            switchovers: Arc::default(),
            last_logged: Mutex::new(None),
            spread,
            level: head.level.into(),
            tail: Mutex::new(Tail::new(head, inherited)),
            outbox: Mutex::new(Some(VecDeque::new())),
            outbox_filled: Notify::new(),
            may_gather_until: Mutex::default(),
            gathering: Arc::default(),
            unwritten: Arc::default(),
            propose_now: Notify::new(),
            backlog_bytes: watch::Sender::new(0),
            ended: CancellationToken::new(),
        }
    }

    /// Whether, at this instant, this node is the only one that can commit.
    pub fn holds(&self, cluster: &Cluster) -> bool {
        !self.ended.is_cancelled() && cluster.leading() == Some(self.term)
    }

    pub async fn share(&self, wait: Duration) -> Result<Permit, Refused> {
        self.ended.run_until_cancelled(self.lock.share(wait)).await.ok_or(Refused::Standby)?
    }

    pub async fn take(
        &self,
        holder: Option<LockHolder>,
        wait: Duration,
    ) -> Result<Permit, Refused> {
        self.ended
            .run_until_cancelled(self.lock.take(holder, wait))
            .await
            .ok_or(Refused::Standby)?
    }

    /// Covers every write that may have been acknowledged before its commit.
    pub fn last_logged(&self) -> Barrier {
        Barrier::new(self.last_logged.lock().clone(), 0, false)
    }

    pub fn has_switchover(&self) -> bool {
        Arc::strong_count(&self.switchovers) > 1
    }

    pub fn is_backed_up(&self) -> bool {
        *self.backlog_bytes.borrow() >= BACKLOG_BYTES_MAX
    }

    pub async fn wait_for_room(&self) -> Result<(), Refused> {
        if !self.is_backed_up() {
            return Ok(());
        }
        let mut backlog = self.backlog_bytes.subscribe();
        tokio::select! {
            _ = backlog.wait_for(|bytes| *bytes < BACKLOG_BYTES_MAX) => Ok(()),
            () = self.ended.cancelled() => Err(Refused::Standby),
            () = tokio::time::sleep(BACKLOG_WAIT_MAX) => {
                Err(Refused::Unavailable("earlier writes are not being committed".into()))
            }
        }
    }

    /// `created` is how many rows its creations have.
    pub fn enqueue(&self, predecessor: u64, txn: &pb::Txn, created: usize) -> Arc<Ticket> {
        let mut outbox = self.outbox.lock();
        let Some(outbox) = &mut *outbox else {
            return Ticket::new(Progress::Failed(ProposalError::NotWritten), self.spread.clone());
        };
        let mut open = outbox.pop_back_if(|open| open.bytes < BATCH_BYTES).unwrap_or_else(|| {
            let ticket = Ticket::new(Progress::Sequenced, self.spread.clone());
            Unproposed { batch: Batch::new(self.term, predecessor), bytes: 0, txns: 0, ticket }
        });
        let bytes = open.batch.push(txn) + txn.replaced_bytes as usize + created * CREATION_BYTES;
        (open.bytes, open.txns) = (open.bytes + bytes, open.txns + 1);
        self.backlog_bytes.send_if_modified(|backlog| {
            *backlog += bytes;
            // Nobody waits for the backlog to grow.
            false
        });
        let ticket = open.ticket.clone();
        outbox.push_back(open);
        ticket
    }

    pub fn wake_proposer(&self) {
        self.outbox_filled.notify_one();
    }

    /// Holds the next entry back while the other tasks of this thread are adding to it. An entry costs
    /// every node far more than a transaction, and the thread could answer nobody sooner.
    pub fn gather_while_busy(self: &Arc<Self>) {
        let Some(until) = self.may_gather_until.lock().take() else { return };
        let Ok(gathering) = self.gathering.clone().try_lock_owned() else { return };
        let pipeline = self.clone();
        tokio::spawn(async move {
            let (_gathering, mut seen) = (gathering, None);
            while Instant::now() < until {
                let level = Some(pipeline.level.load(Ordering::Relaxed));
                if std::mem::replace(&mut seen, level) == level {
                    break;
                }
                // It comes back once the thread has run the tasks that were ready, and looked for more.
                tokio::task::yield_now().await;
            }
        });
    }

    async fn gathered(&self, until: Instant) {
        drop(self.gathering.lock().await);
        while Arc::strong_count(&self.unwritten) > 1 && Instant::now() < until {
            self.outbox_filled.notified().await;
        }
    }

    /// Proposes a batch each time the one before is committed: that is the group commit.
    pub async fn propose_all(self: &Arc<Self>, cluster: &Cluster) {
        let (mut exposed, mut gather_until) = (Exposed::default(), None);
        loop {
            if let Some(until) = gather_until {
                _ = tokio::time::timeout_at(until, self.gathered(until)).await;
            }
            let next = self.outbox.lock().as_mut().and_then(VecDeque::pop_front);
            let Some(Unproposed { batch, bytes, txns, ticket }) = next else {
                self.outbox_filled.notified().await;
                continue;
            };
            let time = (GATHER_FOR_EACH * txns as u32).clamp(GATHER_MIN, GATHER_MAX);
            gather_until = (txns >= GATHER_TXNS_MIN).then(|| Instant::now() + time);
            *self.may_gather_until.lock() = gather_until;
            let mut proposed = cluster.propose(batch).await;
            let (pipeline, followed) = (self.clone(), ticket.clone());
            tokio::spawn(async move {
                let outcome = proposed.outcome.wait().await;
                if outcome.is_err() {
                    pipeline.ended.cancel();
                }
                followed.progress.send_replace(
                    outcome.map_or_else(Progress::Failed, |index| Progress::Committed { index }),
                );
                pipeline.backlog_bytes.send_modify(|backlog| *backlog -= bytes);
            });
            if proposed.logged.wait_for(|logged| *logged).await.is_err() {
                return;
            }
            exposed.add(ticket.clone(), cluster).await;
            if !self.holds(cluster) {
                return;
            }
            *self.last_logged.lock() = Some(ticket.clone());
            ticket.note_logged();
            let mut progress = ticket.progress.subscribe();
            tokio::select! {
            biased;
            _ = progress.wait_for(|progress| *progress != Progress::Logged) => {}
            () = self.propose_now.notified() => {}
            () = tokio::time::sleep(COMMIT_WAIT_MAX) => {}
            }
        }
    }

    pub async fn lost(&self, cluster: &Cluster) {
        while self.holds(cluster) {
            _ = tokio::time::timeout(POLL_INTERVAL, self.ended.cancelled()).await;
        }
    }

    pub fn end(&self) {
        self.ended.cancel();
        for unproposed in self.outbox.lock().take().into_iter().flatten() {
            unproposed.ticket.progress.send_replace(Progress::Failed(ProposalError::NotWritten));
        }
    }
}
