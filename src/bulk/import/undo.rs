//! Putting back what a job has changed: one step for each of its levels, the latest first.

use bytes::Bytes;
use prost::Message;

use super::apply::{Applier, Sender};
use super::level::Level;
use super::step::{CommandNumber, Task};
use crate::bulk::ledger::Entry;
use crate::bulk::sorter::{Sorted, Sorter};
use crate::bulk::{Error, Jobs, Result};
use crate::engine::store::{self, HistoryPosition, View};
use crate::proto::internal::{Note, StoredJob, past};
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{self as pb, Actor, ImportOptions, Job, Tally};

fn forgotten(job: u64) -> Error {
    Error::Invalid(format!(
        "the command log no longer has all that job {job} changed, so it cannot be undone"
    ))
}

impl Jobs {
    pub async fn start_undo(&self, undo: pb::Undo, started_by: Actor) -> Result<Job> {
        self.admit(&ImportOptions { dry_run: undo.dry_run, ..Default::default() }).await?;
        let check = self.read(move |view| {
            let (id, Entry { job, rest }) = (undo.job, Entry::find(view, undo.job)?);
            let why = match job.work {
                Some(Work::Import(_) | Work::Undo(_)) if !job.has_ended() => {
                    "has not ended; cancel it first"
                }
                Some(Work::Import(_) | Work::Undo(_)) if job.level == 0 => "has changed nothing",
                Some(Work::Import(_) | Work::Undo(_)) if rest.first_level == 0 => {
                    "was run by a release that could not undo it"
                }
                Some(Work::Import(_) | Work::Undo(_)) => {
                    view.history(rest.first_level..rest.first_level + 1)?.ok_or(forgotten(id))?;
                    return Ok((job.name, rest.first_level, job.level));
                }
                _ => "is no import",
            };
            Err(Error::Invalid(format!("job {id} {why}")))
        });
        let (name, undone_first, undone_last) = check.await?;
        let (state, work) = (State::Queued.into(), Some(Work::Undo(undo)));
        let job = Job {
            name,
            state,
            work,
            started_by: Some(started_by),
            tally: Some(Tally::default()),
            ..Job::default()
        };
        self.add(
            Entry { job, rest: StoredJob { undone_first, undone_last, ..Default::default() } },
            None,
        )
        .await
    }
}

/// Copies the job's levels out of the command log, from which the undo's own might push them.
fn gather(
    view: &View,
    mut sorter: Sorter,
    job: u64,
    first: u64,
    last: u64,
) -> Result<(Sorted, u64)> {
    let (mut next, mut count, mut pushed) = (first, 0, Ok(()));
    view.visit_past(HistoryPosition::before_level(first), None, |txn, made_level| {
        if made_level && txn.level == next {
            next += 1;
            let actor = Note::decode(txn.note.clone())?.actor.unwrap_or_default();
            if actor.interface == "job" && actor.id == job {
                count += 1;
                pushed = sorter.push(&(!txn.level).to_be_bytes(), &txn.encode_to_vec());
            }
        }
        Ok(pushed.is_ok() && txn.level < next && next <= last)
    })?;
    pushed?;
    if next <= last { Err(forgotten(job)) } else { Ok((sorter.finish()?, count)) }
}

pub(super) async fn run(jobs: &Jobs, entry: Entry) -> Result<()> {
    let Some(Work::Undo(pb::Undo { job, .. })) = entry.job.work else { return Ok(()) };
    let (StoredJob { undone_first, undone_last, .. }, catalogs) = (entry.rest, jobs.catalogs);
    let scratch = jobs.engine.scratch_folder();
    let (levels, count) = jobs
        .read(move |view| gather(view, Sorter::new(&scratch)?, job, undone_first, undone_last))
        .await?;
    let counted = jobs.change(entry.job.id, move |entry, _| {
        entry.job.lines = count;
        Ok(())
    });
    let mut applier = Applier::new(jobs, counted.await?).await?;
    let send = applier.apply_all(move |steps: &mut Sender| {
        let (mut items, mut count) = (levels.items()?, 0);
        while let Some(item) = items.next()? {
            count += 1;
            let txn = past::Txn::decode(Bytes::copy_from_slice(&item.value))
                .map_err(store::Error::from)?;
            let (line, text) = (txn.level, format!("level {}", txn.level));
            let level = Level { catalogs, changes: txn.changes, bytes: item.value.len() };
            steps.push(CommandNumber::new(count, 0), line, &text, Ok(Task::PutBack(level)));
            steps.send_if_full()?;
        }
        Ok(())
    });
    send.await?;
    applier.finish().await
}
