//! Running the jobs that the data itself calls for.
//!
//! A data model says which are due, and does one step at a time. Whether one is due follows from the data
//! alone, so it cannot be dropped: it waits rather than fails, is not cancelled, and goes on after a restore.

use std::time::Duration;

use super::ledger::Entry;
use super::{Chore, Chores, Error, Jobs, Progress, Result, jobs};
use crate::engine::store::{self, Read};
use crate::engine::txn::{Barrier, Changes, Draft, Refused, Writer};
use crate::process::{faults, memory};
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{ImportFailure, ImportOptions, Job};

/// Leaves room for imports and exports, however many fall due at once.
const UNFINISHED_MAX: usize = 4;
const LOCK_WAIT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(200);
/// Of one step's reports, so many go to the error log, and so many share a row of the job's own log.
const REPORTS_LOGGED: usize = 100;

/// Those that should get a job now.
fn unclaimed(chores: &dyn Chores, tables: &dyn Read) -> store::Result<Vec<Chore>> {
    let mut due = chores.due(tables)?;
    if !due.is_empty() {
        let claimed = Vec::from_iter(jobs::unfinished(tables)?.iter().filter_map(Chore::of));
        due.retain(|chore| claimed.iter().all(|other| other.name != chore.name));
        due.truncate(UNFINISHED_MAX.saturating_sub(claimed.len()));
    }
    Ok(due)
}

impl Jobs {
    pub(super) async fn start_due_chores(&self) -> Result<()> {
        let (chores, again) = (self.chores.clone(), self.chores.clone());
        if self.read(move |view| Ok(unclaimed(&*chores, view)?)).await?.is_empty() {
            return Ok(());
        }
        self.write(move |draft| {
            for Chore { kind, name } in unclaimed(&*again, draft)? {
                let (state, work) = (State::Queued.into(), Some(Work::Chore(kind)));
                let job = Job { name, state, work, ..Job::default() };
                Entry { job, rest: Default::default() }.add(draft)?;
            }
            Ok(())
        })
        .await
    }

    /// Returns once it is no longer due, and that is as durable as the cluster's setting asks.
    pub(super) async fn run_chore(&self, entry: &Entry, chore: Chore) -> Result<()> {
        loop {
            match self.take_step(entry, &chore).await {
                Ok(false) => return Ok(()),
                Ok(true) => faults::stall("chore-stalls").await,
                Err(Error::Refused(refused)) if refused != Refused::Standby => {
                    self.note_waiting(entry.job.id, refused.to_string()).await?;
                    tokio::time::sleep(PAUSE).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Says whether more follow.
    async fn take_step(&self, entry: &Entry, chore: &Chore) -> Result<bool> {
        memory::wait_for_room().await;
        let guard = self.engine.lock_shared(LOCK_WAIT).await?;
        self.admit(&ImportOptions::default()).await?;
        let (chores, own, id) = (self.chores.clone(), chore.clone(), entry.job.id);
        let (progress, barrier) =
            guard.run(move |writer| sequence(writer, &*chores, &own, id)).await??;
        let demand = self.settings.get().demand();
        barrier.wait(demand.committed()).await?;
        if let Some(progress) = &progress {
            self.chores.count(chore, progress);
            for (subject, failure) in progress.reports.iter().take(REPORTS_LOGGED) {
                let command = format!("{} {}: {subject}", chore.kind, chore.name);
                self.front.errors.add(entry.actor(), &command, &failure.to_string());
            }
        }
        barrier.wait(demand).await?;
        Ok(progress.is_some_and(|progress| progress.next.is_some()))
    }
}

/// The job's position is read and moved in the transaction of the step itself.
fn sequence(
    writer: &mut Writer,
    chores: &dyn Chores,
    chore: &Chore,
    id: u64,
) -> Result<(Option<Progress>, Barrier)> {
    let (mut changes, mut progress, level) = (Changes::default(), None, writer.level() + 1);
    let entry = writer.attempt(&mut changes, |draft| {
        Entry::change(draft, id, |entry, draft| {
            let step = chores.step(chore, entry.rest.position, draft);
            progress = step.map_err(|failure| Refused::Unavailable(failure.to_string()))?;
            progress.iter().try_for_each(|progress| Ok(entry.record(draft, progress, level)?))
        })
    })?;
    let Some(Progress { done, .. }) = progress else { return Ok((None, writer.barrier())) };
    let (kind, Job { name, lines, lines_done, .. }) = (&chore.kind, &entry.job);
    let text = format!("{kind} {name}, {done} more, {lines_done} of {lines}");
    changes.note(&entry.actor().into(), &text);
    Ok((progress, writer.commit(changes).1))
}

impl Entry {
    fn record(&mut self, draft: &mut Draft, progress: &Progress, level: u64) -> store::Result<()> {
        self.rest.position = progress.next.unwrap_or_default();
        self.job.lines_done += progress.done;
        self.job.lines = self.job.lines_done + progress.left;
        self.job.succeeded += progress.changed;
        (self.job.level, self.job.problem) = (level, String::new());
        for reports in progress.reports.chunks(REPORTS_LOGGED) {
            let lines = (self.job.failed + 1..).zip(reports);
            let failures = lines.map(|(line, (subject, failure))| {
                ImportFailure::new(line, subject, failure.clone())
            });
            self.add_failures(draft, failures.collect())?;
        }
        Ok(())
    }
}
