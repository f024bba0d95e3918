//! What the active does about jobs: it runs them and the watches, and deletes what is no longer needed.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::ledger::{self, DEFERRED, Entry, FAILURES, FEEDS, FILES};
use super::{Chore, Error, Jobs, Result, import, jobs, now, routines, utc, watch};
use crate::engine::store::Table;
use crate::engine::txn::Refused;
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{Job, Routine, routine};

const RUNNING_MAX: usize = 16;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// An upload fails, and an old job is deleted, once it has stood so for this long. A clock that is
/// wrong for a while therefore does neither.
const STANDSTILL_MAX: Duration = Duration::from_secs(3600);
const KEPT_S: u64 = 7 * 24 * 3600;
const KEPT_MAX: usize = 1000;
/// How much one transaction deletes.
const TIDY_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Tasks {
    jobs: BTreeMap<u64, AbortOnDropHandle<()>>,
    watches: Vec<(Routine, AbortOnDropHandle<()>)>,
}

/// By job: how much of its file had come, and since when it has been uploading with that or been old.
type Standing = BTreeMap<u64, (u64, Instant)>;

fn spawn(work: impl Future<Output = ()> + Send + 'static) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(work))
}

fn complain(what: &str, result: Result<()>) {
    match result {
        Ok(()) | Err(Error::Ended(_) | Error::Refused(Refused::Standby)) => {}
        Err(error) => tracing::warn!("{what}: {error}"),
    }
}

/// One that has a set time runs once before it, to check its file. From that time on, such jobs take turns.
fn may_run(job: &Job, unfinished: &[Job]) -> bool {
    let is_ahead = |other: &Job| {
        other.not_before() > 0
            && other.state() != State::Uploading
            && (other.not_before(), other.id) < (job.not_before(), job.id)
    };
    match job.not_before() {
        _ if job.state() == State::Uploading => false,
        time if time > now() && job.started == 0 => !job.checked,
        _ => !unfinished.iter().any(is_ahead),
    }
}

impl Jobs {
    pub async fn supervise(&self) -> Infallible {
        let dispatch = async || {
            let mut tasks = Tasks::default();
            loop {
                complain("cannot start jobs", self.dispatch(&mut tasks).await);
                _ = timeout(CHECK_INTERVAL, self.changed.notified()).await;
            }
        };
        let tidy = async || {
            let mut standing = Standing::new();
            loop {
                sleep(CHECK_INTERVAL).await;
                complain("cannot delete old jobs", self.tidy(&mut standing).await);
            }
        };
        loop {
            let stepped_down = self.engine.wait_until_active().await;
            tokio::select! {
                () = stepped_down.cancelled() => {}
                never = dispatch() => return never,
                never = tidy() => return never,
            }
        }
    }

    async fn dispatch(&self, tasks: &mut Tasks) -> Result<()> {
        let routines = self.routines().await?;
        if routines.iter().any(routines::is_due) {
            let jobs = self.clone();
            self.write(move |draft| routines::start_due_exports(&jobs, draft)).await?;
        }
        if routines.iter().any(routines::has_skipped_ahead) {
            self.write(routines::bring_back_schedules).await?;
        }
        let is_watch =
            |it: &Routine| !it.paused && matches!(it.work, Some(routine::Work::Watch(_)));
        let watches = routines.into_iter().filter(is_watch);
        let watches = Vec::from_iter(watches.map(|it| Routine {
            problem: String::new(),
            passed_over: Vec::new(),
            ..it
        }));
        tasks.watches.retain(|(running, _)| watches.contains(running));
        for routine in watches {
            if tasks.watches.iter().all(|(running, _)| *running != routine) {
                tasks.watches.push((routine.clone(), spawn(watch::run(self.clone(), routine))));
            }
        }

        complain("cannot start chores", self.start_due_chores().await);
        let unfinished = self.read(|view| Ok(jobs::unfinished(view)?)).await?;
        let is_unfinished = |id: &u64| unfinished.iter().any(|job| job.id == *id);
        tasks.jobs.retain(|id, task| is_unfinished(id) && !task.is_finished());
        for job in unfinished.iter().rev().filter(|job| may_run(job, &unfinished)) {
            if tasks.jobs.len() < RUNNING_MAX {
                tasks.jobs.entry(job.id).or_insert_with(|| spawn(self.clone().run(job.id)));
            }
        }
        Ok(())
    }

    /// If it returns before the job has ended, it is called again.
    async fn run(self, id: u64) {
        let ran = match self.work(id).await {
            Err(Error::Invalid(why)) => {
                tracing::error!("job {id} has failed: {why}");
                self.end(id, State::Failed, why).await.map(drop)
            }
            Err(error @ (Error::Store(_) | Error::Refused(Refused::Unavailable(_)))) => {
                self.note_waiting(id, error.to_string()).await
            }
            ran => ran,
        };
        complain(&format!("job {id} will be resumed"), ran);
        sleep(CHECK_INTERVAL).await;
    }

    async fn work(&self, id: u64) -> Result<()> {
        let entry = self.read(move |view| Entry::find(view, id)).await?;
        let time = entry.job.not_before();
        if time > now() && entry.job.started == 0 {
            import::check(self, entry).await?;
            let why = format!("its file is checked, and its time is {}", utc(time));
            tracing::info!("job {id} is waiting: {why}");
            let note = self.change(id, |Entry { job, .. }, _| {
                (job.checked, job.problem) = (true, why);
                Ok(())
            });
            return note.await.map(drop);
        }
        let start = self.change(id, |Entry { job, rest }, draft| {
            if Chore::of(job).is_none() && !ledger::is_own(draft, rest.cluster_id)? {
                return Err(Error::Invalid(
                    "it was unfinished in the backup that was restored".into(),
                ));
            }
            if job.started == 0 {
                job.problem.clear();
            }
            job.set_state(State::Running);
            job.started = if job.started == 0 { now() } else { job.started };
            Ok(())
        });
        let entry = start.await?;
        tracing::info!("job {id} on {:?} runs from line {}", entry.job.name, entry.job.lines_done);
        let bytes = match &entry.job.work {
            Some(Work::Import(_) | Work::Undo(_)) => {
                import::run(self, entry.clone()).await.map(|()| entry.job.bytes)?
            }
            Some(Work::Export(request)) => self.deliver(&entry, request).await?,
            Some(Work::Chore(kind)) => {
                let chore = Chore { kind: kind.clone(), name: entry.job.name.clone() };
                self.run_chore(&entry, chore).await.map(|()| 0)?
            }
            None => return Err(Error::Invalid("this version of pdba cannot run it".into())),
        };
        let finish = self.change(id, move |Entry { job, .. }, _| {
            (job.bytes, job.lines_done) = (bytes, job.lines);
            job.end(State::Done, String::new());
            Ok(())
        });
        let job = self.has_ended(finish.await?);
        tracing::info!(job.succeeded, job.failed, "job {id} is done");
        Ok(())
    }

    async fn tidy(&self, standing: &mut Standing) -> Result<()> {
        let entries: Vec<_> =
            self.read(|view| Entry::all(view).map(|it| Ok(it?)).collect()).await?;
        let mut before = std::mem::take(standing);
        for (age, mut entry) in entries.into_iter().enumerate() {
            let id = entry.job.id;
            let seems_old = entry.job.has_ended() && age > 0 && entry.job.ended + KEPT_S < now();
            let (bytes, mut has_stood) = (entry.job.bytes, false);
            if seems_old || entry.job.state() == State::Uploading {
                let earlier = before.remove(&id).filter(|(earlier, _)| *earlier == bytes);
                let (_, since) =
                    standing.entry(id).or_insert(earlier.unwrap_or((bytes, Instant::now())));
                has_stood = since.elapsed() > STANDSTILL_MAX;
            }
            let is_old = age >= KEPT_MAX || has_stood;
            match entry.job.state() {
                State::Uploading if has_stood => {
                    self.end(id, State::Failed, "the rest of its file never came".into()).await?;
                }
                _ if !entry.job.has_ended() => {}
                _ if !entry.rest.tidied => {
                    self.delete_rows(FILES, id).await?;
                    self.delete_rows(DEFERRED, id).await?;
                    self.delete_rows(FEEDS, id).await?;
                    entry.rest.tidied = true;
                    self.write(move |draft| Ok(entry.put(draft)?)).await?;
                }
                _ if is_old => {
                    self.delete_rows(FAILURES, id).await?;
                    self.write(move |draft| Ok(draft.set(Entry::key(id), None)?)).await?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn delete_rows(&self, table: Table, job: u64) -> Result<()> {
        let mut from = 0;
        loop {
            let find = self.read(move |view| {
                let (mut keys, mut bytes) = (Vec::new(), 0);
                let mut rows = ledger::rows(view, table, job, from);
                while bytes < TIDY_BYTES
                    && let Some((key, value)) = rows.next().transpose()?
                {
                    bytes += 256 + value.len();
                    keys.push(key);
                }
                Ok(keys)
            });
            let keys = find.await?;
            let Some(last) = keys.last() else { return Ok(()) };
            from = ledger::number_of(last);
            self.write(|draft| {
                keys.into_iter().try_for_each(|key| Ok(draft.set(key.into(), None)?))
            })
            .await?;
        }
    }
}
