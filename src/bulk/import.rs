//! Running one import from where it stands: one thread parses, ahead of the writer that applies.

use std::mem::take;
use std::time::Duration;

use tokio::sync::mpsc;

use super::ledger::{self, DEFERRED, Entry};
use super::source::{self, Source};
use super::step::{CommandNumber, Piece, Run};
use super::{Error, Jobs, Reader, Result};
use crate::engine::store::blocking;
use crate::engine::txn::{
    Author, Barrier, Demand, DryRun, Engine, LockHolder, Refused, WriteGuard, Writer,
};
use crate::front::settings::Settings;
use crate::process::{faults, memory};
use crate::proto::v1::ImportOptions;
use crate::text::printable;

const PIECES_AHEAD: usize = 2;
/// After this long in the queue for the write lock, a job says what it is waiting for.
const LOCK_WAIT: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(200);

/// Gathers the commands that are still to do into pieces.
struct Feeder {
    job: u64,
    done: CommandNumber,
    piece: Piece,
    pieces: mpsc::Sender<Piece>,
}

type Feed = fn(&mut Feeder, &Engine, &Entry, &mut dyn Reader) -> Result<()>;

impl Feeder {
    fn file(&mut self, engine: &Engine, entry: &Entry, reader: &mut dyn Reader) -> Result<()> {
        let mut source = Source::of(engine, entry)?;
        while let Some(lines) = source.next()? {
            for line in lines {
                let mut index = 0;
                reader.read(&line, &mut |text, command| {
                    let position = CommandNumber::new(line.number, index);
                    index += 1;
                    if position > self.done {
                        self.piece.push(position, text, command);
                    }
                });
                self.send_if_full()?;
            }
        }
        Ok(())
    }

    fn deferred(&mut self, engine: &Engine, _: &Entry, reader: &mut dyn Reader) -> Result<()> {
        for row in ledger::rows(&engine.committed(), DEFERRED, self.job, self.done.0 + 1) {
            let (key, value) = row?;
            let text = String::from_utf8_lossy(&value);
            self.piece.push(
                CommandNumber(ledger::number_of(&key)),
                &text,
                reader.read_deferred(&text),
            );
            self.send_if_full()?;
        }
        Ok(())
    }

    fn send_if_full(&mut self) -> Result<()> {
        if self.piece.is_full() || self.pieces.is_closed() { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<()> {
        self.pieces.blocking_send(take(&mut self.piece)).map_err(|_| Error::Ended(self.job))
    }
}

struct Import<'a> {
    jobs: &'a Jobs,
    entry: Entry,
    options: ImportOptions,
    position: CommandNumber,
    /// The write lock, while a blocking import has it.
    held: Option<WriteGuard>,
    /// Where a dry run's changes go.
    dry_run: Option<DryRun>,
    last_write: Option<Barrier>,
}

/// Returns once every line is done, and as durable as the cluster's setting asks.
pub(super) async fn run(jobs: &Jobs, entry: Entry) -> Result<()> {
    let (id, (options, _)) = (entry.job.id, entry.reading());
    let position = CommandNumber(entry.rest.position);
    if options.dry_run && position != CommandNumber::default() {
        return Err(Error::Invalid("a dry run cannot resume; start it again".into()));
    }
    let (formats, engine, surveyed) = (jobs.formats, jobs.engine.clone(), entry.clone());
    let (mut reader, lines) = blocking(move || source::survey(formats, &engine, &surveyed)).await?;
    let remark = reader.remark();
    let count = jobs.change(id, move |entry, _| {
        (entry.job.lines, entry.job.remark) = (lines, remark);
        Ok(())
    });
    let entry = count.await?;
    let dry_run = if options.dry_run { Some(jobs.engine.dry_run().await?) } else { None };
    let mut import =
        Import { jobs, entry, options, position, held: None, dry_run, last_write: None };
    if !position.is_deferred() {
        reader = import.apply_all(reader, Feeder::file).await?;
        import.wait_until(Demand::committed).await?;
    }
    import.apply_all(reader, Feeder::deferred).await?;
    if import.last_write.is_none() && import.entry.job.level > 0 {
        import.last_write = Some(import.lock().await?.run(|writer| writer.barrier()).await?);
    }
    import.held = None;
    import.wait_until(|demand| demand).await
}

impl Import<'_> {
    async fn apply_all(
        &mut self,
        mut reader: Box<dyn Reader>,
        feed: Feed,
    ) -> Result<Box<dyn Reader>> {
        let (pieces, mut parsed) = mpsc::channel(PIECES_AHEAD);
        let (engine, entry) = (self.jobs.engine.clone(), self.entry.clone());
        let mut feeder =
            Feeder { job: entry.job.id, done: self.position, piece: Piece::default(), pieces };
        let parse = blocking(move || {
            feed(&mut feeder, &engine, &entry, &mut *reader)?;
            feeder.send().map(|()| reader)
        });
        let apply = async {
            while let Some(piece) = self.while_idle(parsed.recv()).await? {
                let Some(last) = piece.last() else { continue };
                self.apply(piece.run(self.position)).await?;
                self.position = last;
                self.while_idle(faults::stall("import-stalls")).await?;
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

    async fn apply(&mut self, mut run: Run) -> Result<()> {
        let id = self.entry.job.id;
        memory::wait_for_room().await;
        let Some(mut dry_run) = self.dry_run.take() else {
            return self.sequence(run).await;
        };
        let settings = self.jobs.settings.get();
        let try_out = blocking(move || {
            let mut outcomes = Vec::new();
            while let Some((changes, outcome)) = run.next_txn(&settings, |changes, command| {
                dry_run.attempt(changes, |draft| command.execute(draft, &settings))
            })? {
                dry_run.commit(changes)?;
                outcomes.push(outcome);
            }
            Result::Ok((dry_run, outcomes))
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
            let (guard, settings) = (self.lock().await?, self.jobs.settings.get());
            let (author, name) = (self.entry.actor().into(), printable(&self.entry.job.name));
            let sequence = move |writer: &mut Writer| {
                (sequence(writer, &settings, (id, &name), &author, &mut run), run)
            };
            let barrier;
            (barrier, run) = guard.run(sequence).await?;
            self.last_write = Some(barrier?);
            if run.len() == 0 {
                return Ok(());
            }
            memory::wait_for_room().await;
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

    async fn wait_until(&mut self, demand: fn(Demand) -> Demand) -> Result<()> {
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

fn sequence(
    writer: &mut Writer,
    settings: &Settings,
    (job, name): (u64, &str),
    author: &Author,
    run: &mut Run,
) -> Result<Barrier> {
    while let Some((mut changes, outcome)) = run.next_txn(settings, |changes, command| {
        writer.attempt(changes, |draft| command.execute(draft, settings))
    })? {
        let level = (changes.commands() > 0).then(|| writer.level() + 1);
        let lines = outcome.lines();
        writer.attempt(&mut changes, |draft| outcome.record(draft, job, level))?;
        if level.is_some() {
            changes
                .note(author, &format!("import {name}, lines {} to {}", lines.first, lines.last));
            writer.commit(changes);
        } else {
            writer.commit_system(changes);
        }
        if writer.is_backed_up() {
            break;
        }
    }
    Ok(writer.barrier())
}
