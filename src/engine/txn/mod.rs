//! Transactions: the write lock, drafts, and the pipeline that commits them.
//!
//! A data model's rules run against a [`Draft`]: the committed tables, then the changes still in
//! flight, then its own. Committing a draft only *sequences* it, which gives it its level and frees
//! the lock. Transactions that pile up while the log is being written travel in one entry. A
//! [`Barrier`] tells when one has become durable. What always holds:
//!
//! - All rules run under one lock, one after another, so transactions are serial.
//! - Nothing that rests on a change in flight is told to a client before that change is durable.
//! - All of this state belongs to a [`Pipeline`], which lasts while this node is the active without a break.
//!   If any proposal fails the pipeline ends, and the next starts from the tables alone.

mod active;
mod draft;
mod dry_run;
mod failback;
mod handover;
mod key;
mod lock;
mod note;
mod pipeline;
mod preference;
mod tail;
mod ticket;
mod writer;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::engine::cluster::Cluster;
use crate::engine::store::{self, Head, Store, View, blocking};
use crate::proto::internal::Identity;
pub(crate) use draft::{Changes, Draft, Layered};
pub(crate) use dry_run::DryRun;
pub(crate) use handover::{HandOverError, HandOverOptions};
pub(crate) use lock::LockHolder;
use lock::Permit;
pub(crate) use note::{Author, COMMAND_BYTES_MAX, Note};
use pipeline::Pipeline;
pub(crate) use preference::Preference;
use ticket::Spread;
pub(crate) use ticket::{Barrier, Coverage, Demand, Durability};
pub(crate) use writer::Writer;

const JOBS_MAX: usize = 1024;

/// Why the engine did not do what it was asked, or cannot say that it did.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refused {
    #[error("{0} has a write transaction open")]
    Locked(LockHolder),
    #[error("this node is not the active")]
    Standby,
    /// Nothing was written.
    #[error("{0}")]
    Unavailable(String),
    /// The write may have happened, or may yet.
    #[error("{0}")]
    Unknown(String),
}

type Job = Box<dyn FnOnce() + Send>;

/// Clones share the engine.
#[derive(Clone)]
pub(crate) struct Engine {
    store: Store,
    cluster: Cluster,
    pipeline: watch::Receiver<Option<Arc<Pipeline>>>,
    jobs: mpsc::Sender<Job>,
    coverage: watch::Sender<Coverage>,
    note: Note,
    preference: Arc<dyn Fn() -> Option<Preference> + Send + Sync>,
}

impl Engine {
    /// `preference` gives where the active should be now.
    pub fn start(
        store: Store,
        cluster: Cluster,
        preference: impl Fn() -> Option<Preference> + Send + Sync + 'static,
    ) -> std::io::Result<Self> {
        let (jobs, mut queue) = mpsc::channel::<Job>(JOBS_MAX);
        std::thread::Builder::new().name("writer".into()).spawn(move || {
            while let Some(job) = queue.blocking_recv() {
                job();
            }
        })?;
        let (publish, pipeline) = watch::channel(None);
        let coverage = watch::Sender::default();
        let spread = Spread { site_index: cluster.site_index(), coverage: coverage.subscribe() };
        tokio::spawn(active::run_while_active(store.clone(), cluster.clone(), spread, publish));
        let (note, preference) = (Note::default(), Arc::new(preference));
        Ok(Self { store, cluster, pipeline, jobs, coverage, note, preference })
    }

    /// A clone whose writes to system tables and whose handovers put `note` in the command log.
    pub fn noting(&self, note: Note) -> Self {
        Self { note, ..self.clone() }
    }

    pub fn note(&self) -> &Note {
        &self.note
    }

    /// Who has a write transaction open, on the active.
    pub fn holder(&self) -> Option<LockHolder> {
        self.pipeline().ok()?.lock.holder()
    }

    /// How many transactions have a level, but are not committed yet.
    pub fn in_flight(&self) -> u64 {
        let sequenced =
            self.pipeline().map_or(0, |pipeline| pipeline.level.load(Ordering::Relaxed));
        sequenced.saturating_sub(self.store.head().level)
    }

    fn pipeline(&self) -> Result<Arc<Pipeline>, Refused> {
        let pipeline =
            self.pipeline.borrow().clone().filter(|pipeline| pipeline.holds(&self.cluster));
        pipeline.ok_or_else(|| self.cluster.fault().map_or(Refused::Standby, Refused::Unavailable))
    }

    /// Waits until this node is the active, and gives what tells when it no longer is.
    pub async fn wait_until_active(&self) -> CancellationToken {
        let mut pipelines = self.pipeline.clone();
        let lasts = |pipeline: &Option<Arc<Pipeline>>| {
            pipeline.as_ref().is_some_and(|it| !it.ended.is_cancelled())
        };
        let pipeline = pipelines.wait_for(lasts).await.ok().and_then(|pipeline| pipeline.clone());
        match pipeline {
            Some(pipeline) => pipeline.ended.child_token(),
            None => std::future::pending().await,
        }
    }

    /// Refuses now, while nothing is written, a write that could not become this durable.
    pub async fn admit(&self, demand: Demand) -> Result<(), Refused> {
        let pipeline = self.pipeline()?;
        if demand.durability == Durability::Local {
            pipeline.propose_now.notify_one();
        }
        self.cluster.check_on_fresh_news(|| self.check_members(demand)).await?;
        if demand.on_cards {
            self.cluster.note_cards_awaited();
        }
        if demand.on_cards && !self.coverage.borrow().can_rise {
            return Err(Refused::Unavailable(
                "durability dsm cannot be met: too few cards are following".into(),
            ));
        }
        Ok(())
    }

    fn check_members(&self, demand: Demand) -> Result<(), Refused> {
        if let Some(name) = self.cluster.full_disk() {
            return Err(Refused::Unavailable(format!("the disk of node {name} is full")));
        }
        if demand.durability == Durability::Site && !self.cluster.reaches_other_site() {
            return Err(Refused::Unavailable(
                "durability site cannot be met: no node at another site is in service".into(),
            ));
        }
        Ok(())
    }

    /// The committed tables. On the active they hold every write acknowledged so far.
    pub async fn view(&self, demand: Demand) -> Result<View, Refused> {
        if demand.durability == Durability::Local
            && let Ok(pipeline) = self.pipeline()
        {
            pipeline.last_logged().wait(demand.committed()).await?;
        }
        self.cluster.readable().await.map_err(Refused::Unavailable)?;
        Ok(self.store.view())
    }

    /// The same, for a reader that may take long.
    pub async fn long_read_view(&self, demand: Demand) -> Result<View, Refused> {
        self.view(demand).await?;
        let view = self
            .store
            .long_read_view()
            .await
            .map_err(|error| Refused::Unavailable(error.to_string()))?;
        self.cluster.problem().map_or(Ok(view), |problem| Err(Refused::Unavailable(problem)))
    }

    /// The committed tables, for the active's own work.
    pub fn committed(&self) -> View {
        self.store.view()
    }

    /// A folder on the tables' disk, for files that have no name.
    pub fn scratch_folder(&self) -> std::path::PathBuf {
        self.store.root().into()
    }

    /// What the tables hold now, whether or not the node takes reads.
    pub async fn summary(&self) -> store::Result<(Arc<Head>, Identity)> {
        let view = self.store.view();
        blocking(move || Ok((view.head().clone(), store::identity(&view)?))).await
    }

    /// The write lock, shared with other single writes. It waits up to `wait` for an open transaction.
    pub async fn lock_shared(&self, wait: Duration) -> Result<WriteGuard, Refused> {
        let pipeline = self.pipeline()?;
        let permit = Arc::new(pipeline.share(wait).await?);
        Ok(WriteGuard { engine: self.clone(), pipeline, permit })
    }

    /// The write lock, which keeps all other writers out for as long as a clone of it lives.
    pub async fn lock_exclusive(
        &self,
        holder: LockHolder,
        wait: Duration,
    ) -> Result<WriteGuard, Refused> {
        let pipeline = self.pipeline()?;
        let permit = Arc::new(pipeline.take(Some(holder), wait).await?);
        Ok(WriteGuard { engine: self.clone(), pipeline, permit })
    }

    /// Changes system tables, which no open transaction can hold up, and waits for the commit.
    ///
    /// It never waits for more, or a durability that cannot be met could not be lowered.
    pub async fn write_system<T: Send + 'static, E: From<Refused> + Send + 'static>(
        &self,
        demand: Demand,
        write: impl FnOnce(&mut Draft) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let (pipeline, mut changes) =
            (self.pipeline()?, Changes::default().noting(self.note.clone()));
        let sequenced = self.run(&pipeline, move |writer| {
            writer.attempt(&mut changes, write).map(|value| (value, writer.commit_system(changes)))
        });
        let (value, barrier) = sequenced.await??;
        barrier.wait(demand.committed()).await?;
        Ok(value)
    }

    /// The cards say here how far they are.
    pub fn coverage(&self) -> &watch::Sender<Coverage> {
        &self.coverage
    }

    /// Opens a transaction that keeps the lock until it ends.
    pub async fn begin(&self, holder: LockHolder, wait: Duration) -> Result<WriteTxn, Refused> {
        Ok(WriteTxn {
            guard: self.lock_exclusive(holder, wait).await?,
            changes: Some(Changes::default()),
        })
    }

    async fn run<T: Send + 'static>(
        &self,
        pipeline: &Arc<Pipeline>,
        work: impl FnOnce(&mut Writer) -> T + Send + 'static,
    ) -> Result<T, Refused> {
        pipeline.wait_for_room().await?;
        let (reply, result) = oneshot::channel();
        let (pipeline, store, cluster) =
            (pipeline.clone(), self.store.clone(), self.cluster.clone());
        let unwritten = pipeline.unwritten.clone();
        let job = move || {
            // Checked here, so that the rules see the latest data there is anywhere.
            let outcome = pipeline.holds(&cluster).then(|| {
                let mut writer = Writer::new(&pipeline, &store);
                // Before the writer is dropped, which wakes the proposer.
                (work(&mut writer), drop(unwritten)).0
            });
            _ = reply.send(outcome);
        };
        self.jobs.send(Box::new(job)).await.map_err(|_| Refused::Standby)?;
        let stopped = |_| Refused::Unknown("the writer has stopped".into());
        result.await.map_err(stopped)?.ok_or(Refused::Standby)
    }
}

/// The right to run rules and sequence transactions.
#[derive(Clone)]
pub(crate) struct WriteGuard {
    engine: Engine,
    pipeline: Arc<Pipeline>,
    permit: Arc<Permit>,
}

impl WriteGuard {
    pub fn is_in_the_way_of_a_switchover(&self) -> bool {
        self.pipeline.has_switchover()
    }

    /// The same for work of microseconds, which is spared the way to the writer thread if it can be.
    pub async fn run_briefly<T: Send + 'static>(
        self,
        work: impl FnOnce(&mut Writer) -> T + Send + 'static,
    ) -> Result<T, Refused> {
        self.pipeline.wait_for_room().await?;
        if let Some(mut writer) = Writer::on_runtime(&self.pipeline, &self.engine.store) {
            self.pipeline.gather_while_busy();
            return self
                .pipeline
                .holds(&self.engine.cluster)
                .then(|| work(&mut writer))
                .ok_or(Refused::Standby);
        }
        self.run(work).await
    }

    /// Runs `work`, which may commit any number of transactions, with no other writer in between.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&mut Writer) -> T + Send + 'static,
    ) -> Result<T, Refused> {
        let permit = self.permit;
        let work = move |writer: &mut Writer| {
            let _held_until_sequenced = permit;
            work(writer)
        };
        self.engine.run(&self.pipeline, work).await
    }
}

/// An open transaction. It owns the write lock, and dropping it rolls it back.
pub(crate) struct WriteTxn {
    guard: WriteGuard,
    /// `None` once the transaction has failed.
    changes: Option<Changes>,
}

impl WriteTxn {
    /// Tells when the transaction can no longer commit, since its pipeline has ended.
    pub fn broken_off(&self) -> CancellationToken {
        self.guard.pipeline.ended.child_token()
    }

    pub async fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&Writer, &mut Changes) -> T + Send + 'static,
    ) -> Result<T, Refused> {
        let mut changes = self.changes.take().ok_or(Refused::Standby)?;
        let work = move |writer: &mut Writer| (work(writer, &mut changes), changes);
        let (result, changes) = self.guard.engine.run(&self.guard.pipeline, work).await?;
        self.changes = Some(changes);
        Ok(result)
    }

    /// The tables as this transaction sees them.
    pub async fn view(&mut self, demand: Demand) -> Result<Layered, Refused> {
        let (barrier, changes) =
            self.run(|writer, changes| (writer.barrier(), changes.clone())).await?;
        barrier.wait(demand.committed()).await?;
        let view = self.guard.engine.store.view();
        // Had another node taken over, the view could hold writes that this transaction never saw.
        let unbroken = self.guard.pipeline.holds(&self.guard.engine.cluster);
        unbroken.then(|| Layered::new(view, changes)).ok_or(Refused::Standby)
    }

    /// Gives the transaction's level, or `None` if no command in it succeeded.
    pub async fn commit(self) -> Result<(Option<u64>, Barrier), Refused> {
        let changes = self.changes.ok_or(Refused::Standby)?;
        self.guard.run(|writer| writer.commit(changes)).await
    }
}
