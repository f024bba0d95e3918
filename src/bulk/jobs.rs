//! What can be asked of jobs: starting one, giving it its file, looking at it and cancelling it.

use std::sync::Arc;

use tokio::sync::Notify;

use super::feed::{Feed, Mode};
use super::ledger::{self, Entry, FEEDS, FILES};
use super::{Chore, Chores, Error, Formats, Result, UPLOAD_BYTES_MAX, now, source};
use crate::engine::store::{self, Read, View, blocking};
use crate::engine::txn::{Draft, Engine, Refused};
use crate::front::Front;
use crate::front::catalog::Catalogs;
use crate::front::settings::{Live, Settings};
use crate::proto::internal::{StoredFeeds, StoredJob};
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{self as pb, Actor, ImportFailure, ImportOptions, Job, UploadRequest};
use crate::text::{excerpt, printable};
use crate::values::Number;
use prost::Message;

const UNFINISHED_MAX: usize = 256;
const NAME_CHARS_MAX: usize = 255;
const OPTIONS_BYTES_MAX: usize = 1024;
/// Of the feeds of one job or watch, with their tables.
pub(super) const FEEDS_BYTES_MAX: usize = 3 << 20;
/// The feature level from which every node knows feeds, set times and undoing.
const FEEDS_FROM_LEVEL: u32 = 2;

/// Clones share the jobs.
#[derive(Clone)]
pub(crate) struct Jobs {
    pub(super) front: Arc<Front>,
    pub(super) engine: Engine,
    pub(super) settings: Live,
    pub(super) formats: &'static dyn Formats,
    pub(super) catalogs: Catalogs,
    pub(super) chores: Arc<dyn Chores>,
    /// Tells the supervisor to look at the tables now.
    pub(super) changed: Arc<Notify>,
}

impl Entry {
    /// What its file is read with.
    pub(super) fn reading(&self) -> (ImportOptions, Settings) {
        let options = match &self.job.work {
            Some(Work::Import(options)) => options.clone(),
            Some(Work::Undo(undo)) => ImportOptions { dry_run: undo.dry_run, ..Default::default() },
            _ => ImportOptions::default(),
        };
        let [dn_prefix, imsi_prefix] =
            [self.rest.dn_prefix, self.rest.imsi_prefix].map(Number::from_bits);
        (options, Settings { dn_prefix, imsi_prefix, ..Settings::default() })
    }

    /// Who the command log names for its changes.
    pub(super) fn actor(&self) -> Actor {
        let by_routine = || Actor { user: self.job.routine.clone(), ..Actor::default() };
        let starter = self.job.started_by.clone().unwrap_or_else(by_routine);
        Actor { interface: "job".into(), id: self.job.id, ..starter }
    }

    /// Takes a piece of the file, unless it has it already.
    pub(super) fn upload(&mut self, draft: &mut Draft, piece: UploadRequest) -> Result<()> {
        let (job, length) = (&mut self.job, piece.data.len() as u64);
        if job.state() == State::Uploading && piece.offset == job.bytes {
            if length > 0 {
                draft.set(ledger::key(FILES, job.id, job.bytes), Some(piece.data.into()))?;
            }
            (job.bytes, self.rest.touched) = (job.bytes + length, now());
            job.set_state(if piece.last { State::Queued } else { State::Uploading });
        } else if piece.offset.saturating_add(length) > job.bytes {
            let why = format!("job {} takes no piece at offset {}", job.id, piece.offset);
            return Err(Error::Invalid(why));
        }
        Ok(())
    }
}

impl Jobs {
    pub fn new(
        front: Arc<Front>,
        formats: &'static dyn Formats,
        catalogs: Catalogs,
        chores: Arc<dyn Chores>,
    ) -> Self {
        let (engine, settings) = (front.engine.clone(), front.settings.clone());
        Self { front, engine, settings, formats, catalogs, chores, changed: Arc::default() }
    }

    /// A clone that writes through `engine`, which may carry a note for the command log.
    pub fn through(&self, engine: Engine) -> Self {
        Self { engine, ..self.clone() }
    }

    /// Returns once the change is committed.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        write: impl FnOnce(&mut Draft) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.engine.write_system(self.settings.get().demand(), write).await
    }

    pub(super) async fn change(
        &self,
        id: u64,
        change: impl FnOnce(&mut Entry, &mut Draft) -> Result<()> + Send + 'static,
    ) -> Result<Entry> {
        self.write(move |draft| Entry::change(draft, id, change)).await
    }

    pub(super) async fn end(&self, id: u64, state: State, problem: String) -> Result<Job> {
        let ended = self.change(id, move |entry, _| {
            if let Some(Chore { kind, name }) = Chore::of(&entry.job) {
                let why =
                    format!("job {id} is the {kind} of {name}, which cannot be left half done");
                return Err(Error::Invalid(why));
            }
            entry.job.end(state, printable(&problem));
            Ok(())
        });
        Ok(self.has_ended(ended.await?))
    }

    /// Tells whoever watches.
    pub(super) fn has_ended(&self, entry: Entry) -> Job {
        let (Front { meters, errors, .. }, actor, job) = (&*self.front, entry.actor(), entry.job);
        let (kind, ended) = match job.work {
            Some(Work::Export(_)) => ("export", &meters.exports),
            Some(Work::Chore(ref kind)) => {
                if job.failed > 0 {
                    let result = format!("reports: {}; see `pdba jobs log {}`", job.failed, job.id);
                    errors.add(actor, &format!("{kind} {}", job.name), &result);
                }
                self.changed.notify_one();
                return job;
            }
            Some(Work::Undo(_)) => ("undo", &meters.imports),
            _ => ("import", &meters.imports),
        };
        let command = format!("{kind} {}", job.name);
        match job.state() {
            State::Done => ended.succeeded.inc(),
            State::Failed => {
                ended.failed.inc();
                errors.add(actor.clone(), &command, &job.problem);
            }
            _ => {}
        }
        if job.failed > 0 {
            let result =
                format!("{} lines have failed; see `pdba jobs log {}`", job.failed, job.id);
            errors.add(actor, &command, &result);
        }
        self.changed.notify_one();
        job
    }

    pub(super) async fn note_waiting(&self, id: u64, why: String) -> Result<()> {
        if self.get(id, u64::MAX).await?.0.problem != why {
            tracing::warn!("job {id} is waiting: {why}");
            let note = self.change(id, |entry, _| {
                entry.job.problem = why;
                Ok(())
            });
            note.await?;
        }
        Ok(())
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let view = self.engine.view(self.settings.get().demand().committed()).await?;
        blocking(move || read(&view)).await
    }

    /// Fails while an import could apply no line.
    pub(super) async fn admit(&self, options: &ImportOptions) -> Result<()> {
        let settings = self.settings.get();
        if options.dry_run {
            return Ok(self.engine.admit(settings.demand().committed()).await?);
        }
        if !settings.provisioning {
            return Err(Refused::Unavailable("provisioning is switched off".into()).into());
        }
        Ok(self.engine.admit(settings.demand()).await?)
    }

    pub(super) fn check_options(&self, options: &ImportOptions) -> Result<()> {
        let invalid = |why: &str| Err(Error::Invalid(why.into()));
        let mut bare = options.clone();
        let feed = bare.feed.as_mut().map(pb::Feed::take_text);
        if bare.encoded_len() > OPTIONS_BYTES_MAX {
            return invalid("the options are longer than 1 KiB");
        }
        let mode = match feed {
            None => self.formats.reader(options, "", &[], &self.settings.get()).map(|_| Mode::Add),
            Some(feed) if feed.encoded_len() > FEEDS_BYTES_MAX => {
                return invalid("a feed with its tables is at most 3 MiB");
            }
            Some(_) if !options.format.is_empty() || options.refuse_those_of_epap().is_err() => {
                return invalid(
                    "a feed itself says how its file is read, so it takes no format, dialect, update or columns to ignore",
                );
            }
            Some(feed) => Feed::parse(&feed, self.catalogs).map(|feed| feed.mode),
        };
        match mode.map_err(Error::Invalid)? {
            mode if options.force && mode != Mode::Sync => {
                invalid("only a feed that syncs can be forced")
            }
            _ => Ok(()),
        }
    }

    /// Either a `routine` is named, or the user that it is `started_by`.
    pub async fn start_import(
        &self,
        name: &str,
        mut options: ImportOptions,
        routine: &str,
        started_by: Option<Actor>,
    ) -> Result<Job> {
        self.check_options(&options)?;
        self.admit(&options).await?;
        let settings = self.settings.get();
        let [dn_prefix, imsi_prefix] =
            [settings.dn_prefix, settings.imsi_prefix].map(|prefix| prefix.map_or(0, Number::bits));
        let feed = options.feed.as_mut().map(pb::Feed::take_text);
        let job = Job {
            name: excerpt(name, NAME_CHARS_MAX),
            routine: routine.into(),
            started_by,
            work: Some(Work::Import(options)),
            ..Job::default()
        };
        let entry = Entry { job, rest: StoredJob { dn_prefix, imsi_prefix, ..Default::default() } };
        self.add(entry, feed).await
    }

    pub(super) async fn add(&self, entry: Entry, feed: Option<pb::Feed>) -> Result<Job> {
        let added = self.write(|draft| {
            if unfinished(draft)?.len() >= UNFINISHED_MAX {
                let why = format!("{UNFINISHED_MAX} jobs are unfinished; see `pdba jobs`");
                return Err(Refused::Unavailable(why).into());
            }
            if feed.is_some()
                || entry.job.not_before() > 0
                || matches!(entry.job.work, Some(Work::Undo(_)))
            {
                require_upgrade(draft)?;
            }
            let job = entry.add(draft)?;
            if let Some(feed) = feed {
                draft.set(
                    ledger::key(FEEDS, job.id, 0),
                    Some(StoredFeeds { feeds: vec![feed] }.encode_to_vec()),
                )?;
            }
            Ok(job)
        });
        added.await.inspect(|_| self.changed.notify_one())
    }

    pub async fn upload(&self, piece: UploadRequest) -> Result<Job> {
        let id = piece.job;
        if piece.data.len() > UPLOAD_BYTES_MAX {
            return Err(Error::Invalid("a piece of a file is at most 1 MiB".into()));
        }
        self.engine.admit(self.settings.get().demand().committed()).await?;
        if piece.offset == 0 && !piece.last {
            // Spares the sender of a large file of the wrong kind the rest of it.
            let (formats, start) = (self.formats, piece.data.clone());
            let check =
                move |view: &View| source::check_start(formats, &Entry::find(view, id)?, &start);
            match self.read(check).await {
                Err(Error::Invalid(why)) => return self.end(id, State::Failed, why).await,
                checked => checked?,
            }
        }
        let job = match self.change(id, |entry, draft| entry.upload(draft, piece)).await {
            Err(Error::Ended(_)) => self.get(id, u64::MAX).await?.0,
            entry => entry?.job,
        };
        self.changed.notify_one();
        Ok(job)
    }

    /// The job, and some of its failures after the first `seen`.
    pub async fn get(&self, id: u64, seen: u64) -> Result<(Job, Vec<ImportFailure>)> {
        self.read(move |view| Ok((Entry::find(view, id)?.job, ledger::failures(view, id, seen)?)))
            .await
    }

    pub async fn list(&self) -> Result<Vec<Job>> {
        self.read(|view| Entry::all(view).map(|entry| Ok(entry?.job)).collect()).await
    }

    pub async fn cancel(&self, id: u64) -> Result<Job> {
        self.end(id, State::Cancelled, String::new()).await
    }
}

impl pb::Feed {
    /// Gives all of it, and leaves only its name and its pattern.
    pub(super) fn take_text(&mut self) -> Self {
        let bare = Self {
            name: excerpt(&self.name, NAME_CHARS_MAX),
            pattern: self.pattern.clone(),
            ..Self::default()
        };
        std::mem::replace(self, bare)
    }
}

/// A node of the first release would read such a job as another, if it became the active.
pub(super) fn require_upgrade(tables: &dyn Read) -> Result<()> {
    match tables.feature_level() >= FEEDS_FROM_LEVEL {
        true => Ok(()),
        false => Err(Error::Invalid(
            "feeds, set times and undoing must wait until every node has been upgraded".into(),
        )),
    }
}

/// The newest first.
pub(super) fn unfinished(tables: &dyn Read) -> store::Result<Vec<Job>> {
    let jobs = Entry::all(tables).map(|entry| entry.map(|entry| entry.job));
    jobs.filter(|job| !job.as_ref().is_ok_and(Job::has_ended)).collect()
}
