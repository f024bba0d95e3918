//! The steps of a file that is read through a feed: one a row, or for a sync one a difference.

use std::path::Path;
use std::sync::Arc;

use super::apply::{Applier, Sender};
use super::step::{CommandNumber, Piece, Task, note_failures};
use crate::bulk::feed::sync::{Findings, Plan, Planner};
use crate::bulk::feed::{Asked, BadRow, Feed, Mode, Row};
use crate::bulk::ledger::{self, Entry, FEEDS};
use crate::bulk::source::Content;
use crate::bulk::{Error, Jobs, Result, now, utc};
use crate::engine::store::{View, blocking};
use crate::engine::txn::{Changes, DryRun};
use crate::front::Failure;
use crate::front::settings::Settings;
use crate::proto::internal::StoredFeeds;
use crate::proto::pdbi::Code;
use crate::proto::v1::{ImportFailure, ImportOptions};

const ROWS_PREVIEWED: u64 = 10;
/// A sync that has so many bad rows is tried no further.
const FAILURES_REHEARSED: usize = 1000;

#[derive(Clone)]
struct Fed {
    feed: Arc<Feed>,
    content: Arc<Content>,
    /// The same after a failover, so that each row keeps its meaning.
    today: String,
}

#[derive(Default)]
struct Survey {
    rows: u64,
    remark: String,
    preview: Vec<String>,
}

type Reading = std::result::Result<(Asked, Row), BadRow>;

impl Fed {
    async fn open(jobs: &Jobs, entry: &Entry) -> Result<Self> {
        let (engine, catalogs, entry) = (jobs.engine.clone(), jobs.catalogs, entry.clone());
        blocking(move || {
            let stored: Option<StoredFeeds> =
                ledger::get(&engine.committed(), &ledger::key(FEEDS, entry.job.id, 0))?;
            let source =
                stored.and_then(|mut it| it.feeds.pop()).ok_or(Error::Ended(entry.job.id))?;
            let feed = Feed::parse(&source, catalogs).map_err(Error::Invalid)?;
            let content = Content::of_job(&engine, &entry, feed.layout.member.as_deref())?;
            let start = if entry.job.started == 0 {
                now().max(entry.reading().0.not_before)
            } else {
                entry.job.started
            };
            Ok(Self {
                feed: feed.into(),
                content: content.into(),
                today: utc(start).strftime("%F").to_string(),
            })
        })
        .await
    }

    /// Goes through the file, and fails unless it is whole. Without `take`, it reads only the first rows as records.
    fn survey(&self, mut take: Option<&mut dyn FnMut(Reading) -> Result<()>>) -> Result<Survey> {
        let (mut rows, mut claimed) = (self.feed.rows(&self.content)?, None);
        let mut survey = Survey { remark: rows.remark(), ..Survey::default() };
        while let Some(row) = rows.next()? {
            survey.rows += 1;
            if let (Ok(row), None) = (&row, claimed) {
                claimed = Some(self.feed.row_count(row.clone(), &self.today)?);
            }
            if take.is_none() && survey.rows > ROWS_PREVIEWED {
                continue;
            }
            let reading = self.read(row)?;
            if let (Ok((asked, row)), ..=ROWS_PREVIEWED) = (&reading, survey.rows) {
                survey.preview.push(format!("line {}: {}", row.line, self.feed.in_words(asked)));
            }
            take.iter_mut().zip([reading]).try_for_each(|(take, reading)| take(reading))?;
        }
        match claimed.flatten().filter(|claimed| *claimed != survey.rows) {
            Some(claimed) => Err(Error::Invalid(format!(
                "the file says that it has {claimed} rows, and has {}",
                survey.rows
            ))),
            None => Ok(survey),
        }
    }

    fn read(&self, row: std::result::Result<Row, BadRow>) -> Result<Reading> {
        row.map_or_else(|bad| Ok(Err(bad)), |row| self.feed.ask(row, &self.today))
    }

    fn send_rows(&self, steps: &mut Sender) -> Result<()> {
        let (mut rows, mut count) = (self.feed.rows(&self.content)?, 0);
        while let Some(row) = rows.next()? {
            count += 1;
            let position = CommandNumber::new(count, 0);
            if position > steps.done {
                match self.read(row)? {
                    Ok((asked, row)) => steps.push(
                        position,
                        row.line,
                        &row.text,
                        Ok(Task::Deed(self.feed.clone(), asked.into())),
                    ),
                    Err(BadRow { line, text, failure }) => {
                        steps.push(position, line, &text, Err(failure))
                    }
                }
            }
            steps.send_if_full()?;
        }
        Ok(())
    }

    async fn plan(&self, jobs: &Jobs) -> Result<(Survey, Plan, Findings)> {
        // The tables are read later, and have by then all that an earlier active has done for this job.
        jobs.read(|_| Ok(())).await?;
        let (fed, engine) = (self.clone(), jobs.engine.clone());
        blocking(move || fed.compare(&engine.scratch_folder(), || engine.committed())).await
    }

    /// It takes the tables only once the file is sorted.
    fn compare(
        &self,
        scratch: &Path,
        tables: impl FnOnce() -> View,
    ) -> Result<(Survey, Plan, Findings)> {
        let mut planner = Planner::new(&self.feed, scratch)?;
        let survey = self.survey(Some(&mut |reading| {
            match reading {
                Ok((asked, row)) => planner.add(row.line, &row.text, asked)?,
                Err(bad) => planner.findings.add_bad(bad),
            }
            Ok(())
        }))?;
        let (plan, findings) = planner.compare(&tables())?;
        Ok((survey, plan, findings))
    }

    /// The steps that the rules refuse on a copy of the tables, or that others undo. It waits for the disk.
    fn rehearse(
        &self,
        plan: &Plan,
        mut copy: DryRun,
        settings: &Settings,
        scratch: &Path,
    ) -> Result<Vec<ImportFailure>> {
        let (mut piece, mut failures, mut count) = (Piece::default(), Vec::new(), 0);
        let mut try_out = |piece: Piece| {
            if failures.len() < FAILURES_REHEARSED {
                let outcomes = piece.run(CommandNumber::default()).try_out(&mut copy, settings)?;
                failures.extend(outcomes.into_iter().flat_map(|outcome| outcome.failures));
            }
            Ok(())
        };
        plan.for_each(&self.feed, |line, text, deed| {
            count += 1;
            piece.push(
                CommandNumber::new(count, 0),
                line,
                text,
                Ok(Task::Deed(self.feed.clone(), deed)),
            );
            if piece.is_full() { try_out(std::mem::take(&mut piece)) } else { Ok(()) }
        })?;
        try_out(piece)?;
        if failures.is_empty() && self.feed.gives_lists() {
            let (_, left, _) = self.compare(scratch, || copy.tables().clone())?;
            left.for_each(&self.feed, |line, text, deed| {
                let again = copy.attempt(&mut Changes::default(), |draft| {
                    self.feed.carry_out(&deed, draft, settings)
                });
                if !again.is_ok_and(|it| it.added + it.changed == 0)
                    && failures.len() < FAILURES_REHEARSED
                {
                    let why = Failure::of(
                        Code::Conflict,
                        "another row gives an item of its list to another record".into(),
                    );
                    failures.push(failure(BadRow { line, text: text.into(), failure: why }));
                }
                Ok(())
            })?;
        }
        failures.sort_by_key(|failure| failure.line);
        Ok(failures)
    }
}

impl Survey {
    fn note(self, entry: &mut Entry) {
        (entry.job.lines, entry.job.remark) = (self.rows, self.remark);
        if entry.reading().0.dry_run {
            entry.job.preview = self.preview;
        }
        entry.job.tally.get_or_insert_default();
    }
}

async fn note_survey(jobs: &Jobs, id: u64, survey: Survey) -> Result<Entry> {
    jobs.change(id, move |entry, _| {
        survey.note(entry);
        Ok(())
    })
    .await
}

pub(super) async fn check(jobs: &Jobs, entry: Entry) -> Result<()> {
    let (fed, id) = (Fed::open(jobs, &entry).await?, entry.job.id);
    if fed.feed.mode != Mode::Sync {
        return note_survey(jobs, id, blocking(move || fed.survey(None)).await?).await.map(drop);
    }
    let (survey, _, findings) = fed.plan(jobs).await?;
    note_survey(jobs, id, survey).await?;
    refuse_bad_rows(jobs, id, findings.bad_count, findings.bad.into_iter().map(failure).collect())
        .await
}

pub(super) async fn run(jobs: &Jobs, mut entry: Entry) -> Result<()> {
    let fed = Fed::open(jobs, &entry).await?;
    if fed.feed.mode == Mode::Sync {
        return sync(jobs, entry, fed).await;
    }
    if entry.job.lines == 0 {
        let surveyed = fed.clone();
        entry =
            note_survey(jobs, entry.job.id, blocking(move || surveyed.survey(None)).await?).await?;
    }
    let mut applier = Applier::new(jobs, entry).await?;
    applier.apply_all(move |steps| fed.send_rows(steps)).await?;
    applier.finish().await
}

/// After a failover it plans again, and so finds what is left to do. The dump has been judged by then.
async fn sync(jobs: &Jobs, entry: Entry, fed: Fed) -> Result<()> {
    let (id, ImportOptions { dry_run, force, .. }) = (entry.job.id, entry.reading().0);
    let (done, (survey, plan, findings)) =
        (CommandNumber(entry.rest.position).line(), fed.plan(jobs).await?);
    let Findings { tally, steps, stored, removed, bad, bad_count } = findings;
    let noted = jobs.change(id, move |entry, _| {
        if done == 0 {
            survey.note(entry);
            entry.job.tally = Some(tally);
        }
        entry.job.lines = done + steps;
        Ok(())
    });
    let entry = noted.await?;
    let percent = removed as f64 * 100.0 / stored.max(1) as f64;
    let too_many = (done == 0 && !force && percent > fed.feed.remove_percent_max).then(|| {
        Error::Invalid(format!(
            "it would remove {removed} of the {stored} records in its scope, which is {percent:.1}% and more than \
             the feed's remove_percent_max of {}; if the file is whole, use --force",
            fed.feed.remove_percent_max
        ))
    });
    if done == 0 {
        refuse_bad_rows(jobs, id, bad_count, bad.into_iter().map(failure).collect()).await?;
        if steps > 0 && !dry_run && too_many.is_none() {
            let (copy, settings) = (jobs.engine.dry_run().await?, jobs.settings.get());
            let (fed, plan, scratch) = (fed.clone(), plan.clone(), jobs.engine.scratch_folder());
            let failures = blocking(move || fed.rehearse(&plan, copy, &settings, &scratch)).await?;
            refuse_bad_rows(jobs, id, failures.len() as u64, failures).await?;
        }
    }
    // A dry run still counts what it would do.
    if dry_run || too_many.is_none() {
        let mut applier = Applier::new(jobs, entry).await?;
        let send = applier.apply_all(move |steps| {
            let mut count = done;
            plan.for_each(&fed.feed, |line, text, deed| {
                count += 1;
                steps.push(
                    CommandNumber::new(count, 0),
                    line,
                    text,
                    Ok(Task::Deed(fed.feed.clone(), deed)),
                );
                steps.send_if_full()
            })
        });
        send.await?;
        applier.finish().await?;
    }
    if dry_run {
        refuse_bad_rows(jobs, id, jobs.get(id, u64::MAX).await?.0.failed, Vec::new()).await?;
    }
    too_many.map_or(Ok(()), Err)
}

fn failure(BadRow { line, text, failure }: BadRow) -> ImportFailure {
    ImportFailure::new(line, &text, failure)
}

/// `failures` are those of the `count` that the job does not have yet.
async fn refuse_bad_rows(
    jobs: &Jobs,
    id: u64,
    count: u64,
    failures: Vec<ImportFailure>,
) -> Result<()> {
    if count == 0 {
        return Ok(());
    }
    let noted = jobs.change(id, move |entry, draft| match entry.job.failed {
        0 => Ok(note_failures(entry, draft, failures)?),
        _ => Ok(()),
    });
    noted.await?;
    Err(Error::Invalid(format!(
        "a sync changes nothing unless every row is good; bad rows: {count}"
    )))
}
