//! Applying a job's steps: one thread makes them, ahead of the writer that applies them.

use std::mem::take;
use std::time::Duration;

use tokio::sync::mpsc;

use super::creations;
use super::step::{CommandNumber, Piece, Run, Task};
use crate::bulk::ledger::Entry;
use crate::bulk::{Error, Jobs, Result};
use crate::engine::store::blocking;
use crate::engine::txn::{
    Author, Barrier, Demand, DryRun, LockHolder, Note, Refused, WriteGuard, Writer,
};
use crate::front::Failure;
use crate::front::settings::Settings;
use crate::process::{faults, memory};
use crate::proto::v1::ImportOptions;
use crate::proto::v1::job::Work;
use crate::text::printable;
use crate::values::Span;

const PIECES_AHEAD: usize = 2;
/// After this long in the queue for the write lock, a job says what it is waiting for.
const LOCK_WAIT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(200);

/// Gathers the steps that are still to do into pieces.
pub(super) struct Sender {
    job: u64,
    pub done: CommandNumber,
    piece: Piece,
    /// Full pieces that only add rows, and go together.
    adding: Vec<Piece>,
    pieces: mpsc::Sender<Vec<Piece>>,
}

impl Sender {
    pub fn push(
        &mut self,
        position: CommandNumber,
        line: u64,
        text: &str,
        task: std::result::Result<Task, Failure>,
    ) {
        if position > self.done {
            self.piece.push(position, line, text, task);
        }
    }

    pub fn send_if_full(&mut self) -> Result<()> {
        if self.piece.is_full() || self.pieces.is_closed() { self.end_piece() } else { Ok(()) }
    }

    fn end_piece(&mut self) -> Result<()> {
        let piece = take(&mut self.piece);
        let bytes: usize = self.adding.iter().chain([&piece]).map(|it| it.new_rows.bytes).sum();
        if !piece.only_adds() || bytes > creations::BYTES_MAX || self.pieces.is_closed() {
            self.send()?;
        }
        let may_wait = piece.only_adds() && self.adding.len() + 1 < creations::PIECES_MAX;
        self.adding.extend(piece.last().map(|_| piece));
        if may_wait { Ok(()) } else { self.send() }
    }

    fn send(&mut self) -> Result<()> {
        self.pieces.blocking_send(take(&mut self.adding)).map_err(|_| Error::Ended(self.job))
    }
}

pub(super) struct Applier<'a> {
    jobs: &'a Jobs,
    entry: Entry,
    options: ImportOptions,
    pub position: CommandNumber,
    /// The write lock, while a blocking import has it.
    held: Option<WriteGuard>,
    /// Where a dry run's changes go.
    dry_run: Option<DryRun>,
    last_write: Option<Barrier>,
    /// How many pieces it tries together. That doubles for as long as it goes well.
    reach: usize,
}

impl<'a> Applier<'a> {
    pub async fn new(jobs: &'a Jobs, entry: Entry) -> Result<Self> {
        let (options, position) = (entry.reading().0, CommandNumber(entry.rest.position));
        let dry_run = if options.dry_run { Some(jobs.engine.dry_run().await?) } else { None };
        Ok(Self { jobs, entry, options, position, held: None, dry_run, last_write: None, reach: 1 })
    }

    /// Returns once all that the job has done is as durable as the cluster's setting asks.
    pub async fn finish(mut self) -> Result<()> {
        if self.last_write.is_none() && self.entry.job.level > 0 {
            self.last_write = Some(self.lock().await?.run(|writer| writer.barrier()).await?);
        }
        self.held = None;
        self.wait_until(|demand| demand).await
    }

    pub async fn apply_all<T: Send + 'static>(
        &mut self,
        make: impl FnOnce(&mut Sender) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (pieces, mut parsed) = mpsc::channel(PIECES_AHEAD);
        let (job, done, (piece, adding)) = (self.entry.job.id, self.position, Default::default());
        let mut sender = Sender { job, done, piece, adding, pieces };
        let parse = blocking(move || {
            let made = make(&mut sender)?;
            sender.end_piece()?;
            sender.send().map(|()| made)
        });
        let apply = async {
            while let Some(mut pieces) = self.while_idle(parsed.recv()).await? {
                while !pieces.is_empty() {
                    pieces = self.apply_some(pieces).await?;
                    self.while_idle(faults::stall("import-stalls")).await?;
                }
            }
            Ok(())
        };
        Ok(tokio::try_join!(parse, apply)?.0)
    }

    /// A blocking import gives way to a switchover also while it has nothing to write.
    async fn while_idle<T>(&mut self, event: impl Future<Output = T>) -> Result<T> {
        let mut event = std::pin::pin!(event);
        loop {
            match tokio::time::timeout(PAUSE, &mut event).await {
                Ok(outcome) => return Ok(outcome),
                Err(_) if self.held.is_some() => _ = self.lock().await?,
                Err(_) => {}
            }
        }
    }

    /// Applies at least the first piece, and gives those that are left.
    async fn apply_some(&mut self, mut pieces: Vec<Piece>) -> Result<Vec<Piece>> {
        memory::wait_for_room().await;
        let may_create = self.dry_run.is_none() && !faults::is_planted("no-shortcuts");
        while may_create && pieces[0].only_adds() {
            let count = self.reach.min(pieces.len());
            let is_done;
            (is_done, pieces) = self.create(pieces, count).await?;
            if is_done {
                self.reach = (2 * self.reach).min(creations::PIECES_MAX);
                return Ok(pieces);
            }
            self.reach = 1;
            if count == 1 {
                break;
            }
        }
        let piece = pieces.remove(0);
        let last = piece.last().unwrap_or(self.position);
        self.apply(piece.run(self.position)).await?;
        self.position = last;
        Ok(pieces)
    }

    /// Applies all of the first `count` pieces or none. Says which, and gives those that are left.
    async fn create(&mut self, mut pieces: Vec<Piece>, count: usize) -> Result<(bool, Vec<Piece>)> {
        let (label, place) = (self.label(), (self.entry.job.id, self.position));
        let create = move |writer: &mut Writer, settings: &Settings| {
            let note = |lines| label.note(lines).stamped();
            (creations::sequence(writer, settings, place, &pieces[..count], note), pieces)
        };
        let barrier;
        (barrier, pieces) = self.run(create).await?;
        let Some(barrier) = barrier? else { return Ok((false, pieces)) };
        faults::crash_point("after-creations");
        self.last_write = Some(barrier);
        for piece in pieces.drain(..count) {
            self.jobs.front.meters.imported.inc_by(piece.steps.len() as u64);
            self.position = piece.last().unwrap_or(self.position);
        }
        Ok((true, pieces))
    }

    fn label(&self) -> Label {
        let what = match self.entry.job.work {
            Some(Work::Undo(undo)) => format!("undo job {}, levels", undo.job),
            _ => format!("import {}, lines", printable(&self.entry.job.name)),
        };
        Label { what, author: self.entry.actor().into() }
    }

    async fn apply(&mut self, run: Run) -> Result<()> {
        let id = self.entry.job.id;
        let Some(mut dry_run) = self.dry_run.take() else {
            return self.sequence(run).await;
        };
        let settings = self.jobs.settings.get();
        let try_out = blocking(move || {
            run.try_out(&mut dry_run, &settings).map(|outcomes| (dry_run, outcomes))
        });
        let (dry_run, outcomes) = try_out.await?;
        self.dry_run = Some(dry_run);
        self.jobs
            .write(move |draft| outcomes.into_iter().try_for_each(|it| it.record(draft, id, None)))
            .await
    }

    /// It may take the lock several times, since a few lines can change much.
    async fn sequence(&mut self, mut run: Run) -> Result<()> {
        let id = self.entry.job.id;
        self.jobs.front.meters.imported.inc_by(run.len() as u64);
        loop {
            let label = self.label();
            let sequence = move |writer: &mut Writer, settings: &Settings| {
                (sequence(writer, settings, id, &label, &mut run), run)
            };
            let barrier;
            (barrier, run) = self.run(sequence).await?;
            self.last_write = Some(barrier?);
            if run.len() == 0 {
                return Ok(());
            }
            memory::wait_for_room().await;
        }
    }

    /// Runs `work` under the settings that hold at its place in the sequence.
    ///
    /// A job is far ahead of the commits. If it went by the committed settings alone, many of its levels
    /// would follow a change that forbids them.
    async fn run<T: Send + 'static>(
        &mut self,
        mut work: impl FnOnce(&mut Writer, &Settings) -> T + Send + 'static,
    ) -> Result<T> {
        loop {
            let (checksum, settings) = self.jobs.settings.get_with_checksum();
            let demand = settings.demand().committed();
            let attempt = move |writer: &mut Writer| match writer.settings_checksum() == checksum {
                true => Ok(work(writer, &settings)),
                false => Err((work, writer.barrier())),
            };
            let change;
            (work, change) = match self.lock().await?.run(attempt).await? {
                Ok(done) => return Ok(done),
                Err(undone) => undone,
            };
            if let Err(refused) = change.wait(demand).await {
                self.pause(refused).await?;
            }
        }
    }

    /// Waits for as long as writes are refused.
    async fn lock(&mut self) -> Result<WriteGuard> {
        loop {
            match self.try_lock().await {
                Err(Error::Refused(refused)) => self.pause(refused).await?,
                guard => return guard,
            }
        }
    }

    async fn try_lock(&mut self) -> Result<WriteGuard> {
        let engine = &self.jobs.engine;
        self.held.take_if(|held| held.is_in_the_way_of_a_switchover());
        let guard = match self.held.take() {
            Some(held) => held,
            None if self.options.blocking => {
                self.jobs.admit(&self.options).await?;
                engine.lock_exclusive(LockHolder::JOB, LOCK_WAIT).await?
            }
            None => engine.lock_shared(LOCK_WAIT).await?,
        };
        self.jobs.admit(&self.options).await?;
        self.held = self.options.blocking.then(|| guard.clone());
        Ok(guard)
    }

    pub async fn wait_until(&mut self, demand: fn(Demand) -> Demand) -> Result<()> {
        while let Some(barrier) = &self.last_write
            && let Err(refused) =
                barrier.for_read().wait(demand(self.jobs.settings.get().demand())).await
        {
            self.pause(refused).await?;
        }
        Ok(())
    }

    async fn pause(&mut self, refused: Refused) -> Result<()> {
        if refused == Refused::Standby {
            return Err(refused.into());
        }
        self.jobs.note_waiting(self.entry.job.id, refused.to_string()).await?;
        tokio::time::sleep(PAUSE).await;
        Ok(())
    }
}

/// What the command log says of a job's transactions.
struct Label {
    author: Author,
    what: String,
}

impl Label {
    fn note(&self, lines: Span<u64>) -> Note {
        let mut note = Note::default();
        note.add(&self.author, &format!("{} {} to {}", self.what, lines.first, lines.last));
        note
    }
}

fn sequence(
    writer: &mut Writer,
    settings: &Settings,
    job: u64,
    label: &Label,
    run: &mut Run,
) -> Result<Barrier> {
    while let Some((mut changes, outcome)) = run.next_txn(settings, |changes, task| {
        writer.attempt(changes, |draft| task.execute(draft, settings))
    })? {
        let level = (changes.carried_bytes() > 0).then(|| Span::one(writer.level() + 1));
        let lines = outcome.lines();
        writer.attempt(&mut changes, |draft| outcome.record(draft, job, level))?;
        if level.is_some() {
            writer.commit(changes.noting(label.note(lines)));
        } else {
            writer.commit_system(changes);
        }
        if writer.is_backed_up() {
            break;
        }
    }
    Ok(writer.barrier())
}
