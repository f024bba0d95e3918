//! Importing the files that appear in a place, the oldest first, and leaving a log beside each.
//!
//! A file is written down as seen in the transaction that queues its job, so it gets just one. A file that
//! fails as a whole holds up the later ones until it is replaced or removed, and then goes first.

mod memory;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use futures::stream::{self, StreamExt};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::sleep;
use xxhash_rust::xxh3::Xxh3;

use super::ledger::{self, Entry};
use super::place::{Listed, Place};
use super::{Error, Jobs, Packer, log, now, routines};
use crate::engine::store::{Read, blocking};
use crate::proto::internal::{SeenFile, StoredRoutine};
use crate::proto::v1::job::State;
use crate::proto::v1::routine::{self, Work};
use crate::proto::v1::{self as pb, ImportOptions, Routine, UploadRequest};
use crate::text::printable;
use memory::{Look, content_key, name_key};
use wildmatch::WildMatch;

const JOB_CHECK_INTERVAL: Duration = Duration::from_millis(100);
const PASSED_OVER_MAX: usize = 20;
const HAS_GROWN: &str = "the file has been imported already, and has grown since; \
                         put the new lines in a file of their own";
const IS_RENAMED: &str = "the file has been imported already, as";
const IS_LATE: &str = "it would undo the changes of a later file, which has been imported already:";

struct Watch {
    jobs: Jobs,
    name: String,
    place: pb::Place,
    watch: routine::Watch,
    /// What the last look found.
    listed: BTreeSet<Listed>,
    /// Those of them that it has not taken, each with the reason.
    passed_over: Vec<String>,
}

pub(super) async fn run(jobs: Jobs, routine: Routine) {
    let Routine { name, place: Some(place), work: Some(Work::Watch(watch)), .. } = routine else {
        return;
    };
    let interval = Duration::from_secs(watch.interval_s.into());
    let mut watch =
        Watch { jobs, name, place, watch, listed: BTreeSet::new(), passed_over: Vec::new() };
    loop {
        let problem = watch.look().await.err().map(|error| printable(&format!("{error:#}")));
        // If this fails, the node is about to stop being the active.
        _ = watch.report(problem.unwrap_or_default()).await;
        sleep(interval).await;
    }
}

fn feed_for<'a>(feeds: &'a [pb::Feed], file: &Listed) -> Option<&'a pb::Feed> {
    feeds.iter().find(|feed| {
        feed.pattern.is_empty()
            || WildMatch::new_case_insensitive(&feed.pattern).matches(&file.name)
    })
}

async fn read_piece(file: &mut (impl AsyncRead + Unpin)) -> anyhow::Result<Vec<u8>> {
    let mut piece = Vec::new();
    file.take(Packer::PIECE_BYTES as u64).read_to_end(&mut piece).await?;
    Ok(piece)
}

impl Watch {
    async fn report(&self, problem: String) -> super::Result<()> {
        let (name, mut passed_over) = (self.name.clone(), self.passed_over.clone());
        if let more @ 1.. =
            passed_over.drain(..passed_over.len().saturating_sub(PASSED_OVER_MAX)).count()
        {
            passed_over.push(format!("and {more} older ones"));
        }
        let routines = self.jobs.routines().await?;
        let is_outdated = |it: &&Routine| {
            it.name == name && (it.problem != problem || it.passed_over != passed_over)
        };
        let Some(reported) = routines.iter().find(is_outdated) else { return Ok(()) };
        for file in passed_over.iter().filter(|file| !reported.passed_over.contains(file)) {
            tracing::warn!("the watch {name} has not taken {file}");
        }
        match problem.as_str() {
            _ if problem == reported.problem => {}
            "" => tracing::info!("the watch {name} works again"),
            problem => tracing::error!("the watch {name} is held up: {problem}"),
        }
        let change = move |stored: &mut StoredRoutine| {
            let routine = stored.routine.get_or_insert_default();
            (routine.problem, routine.passed_over) = (problem, passed_over);
        };
        self.jobs.write(move |draft| routines::change(draft, &name, change)).await
    }

    /// A file that cannot be taken holds up the later ones, since their order may matter.
    async fn look(&mut self) -> anyhow::Result<()> {
        let place = Place::open(&self.place).await?;
        self.write_log(&place).await?;
        for job in self.jobs.list().await? {
            if job.routine == self.name && job.state() == State::Uploading {
                self.jobs
                    .end(job.id, State::Failed, "the copying of its file broke off".into())
                    .await?;
            }
        }
        let (files, location) =
            (BTreeSet::from_iter(place.list().await?), self.place.location.clone());
        let earlier = std::mem::replace(&mut self.listed, files.clone());
        let look = self.jobs.read(move |view| Ok(Look::new(view, &location, files)?)).await?;
        for (name, seen) in look.newly_gone().into_iter().chain(look.newly_begun()) {
            self.remember(&name, seen).await?;
        }
        let mut queue = self.sort_out(&look);
        queue.sort_by_key(|file| {
            (look.failed_job(file).is_none(), look.begun_ns(file), file.name_in_order())
        });
        for file in queue {
            if look.is_known(file) {
                if let Some(seen) = look.seen.get(&file.name).filter(|seen| seen.is_gone) {
                    self.remember(&file.name, SeenFile { is_gone: false, ..*seen }).await?;
                }
            } else if !earlier.contains(file) {
                return Ok(());
            } else if !self.take(&place, file, &look).await.with_context(|| file.name.clone())? {
                self.pass_over(file, "it is still being written, and later files wait for it");
                return Ok(());
            } else {
                self.write_log(&place).await.with_context(|| file.name.clone())?;
            }
            if !look.is_known(file) || look.failed_job(file).is_some() {
                self.stop_if_failed(file).await?;
            }
        }
        Ok(())
    }

    async fn stop_if_failed(&self, file: &Listed) -> anyhow::Result<()> {
        let key = name_key(&self.place.location, &file.name);
        let seen: Option<SeenFile> =
            self.jobs.read(move |view| Ok(ledger::get(view, &key)?)).await?;
        if let Some(job @ 1..) = seen.filter(|seen| !seen.is_void).map(|seen| seen.failed_job) {
            bail!(
                "{} has failed, as job {job}; later files wait until it is replaced, touched or removed",
                file.name
            );
        }
        Ok(())
    }

    fn pass_over(&mut self, file: &Listed, why: &str) {
        self.passed_over.push(printable(&format!("{}: {why}", file.name)));
    }

    /// Gives the files that are for importing, and notes the others.
    fn sort_out<'a>(&mut self, look: &'a Look) -> Vec<&'a Listed> {
        self.passed_over.clear();
        let mut queue = Vec::new();
        for file in look.files.iter().filter(|file| !look.is_own(file)) {
            let lacks_feed =
                !self.watch.feeds.is_empty() && feed_for(&self.watch.feeds, file).is_none();
            let reason = file
                .reason_to_pass_over()
                .or(lacks_feed.then_some("no feed's pattern fits its name"));
            match reason.or(look.reason_to_leave(file)) {
                Some(why) => self.pass_over(file, why),
                None => queue.push(file),
            }
        }
        queue
    }

    async fn remember(&self, name: &str, seen: SeenFile) -> super::Result<()> {
        let key = name_key(&self.place.location, name);
        self.jobs.write(move |draft| Ok(draft.set(key, Some(seen.encode_to_vec()))?)).await
    }

    async fn options_for(&self, file: &Listed) -> super::Result<ImportOptions> {
        let name = self.name.clone();
        let feeds = self.jobs.read(move |view| routines::feeds(view, &name)).await?;
        Ok(ImportOptions {
            feed: feed_for(&feeds, file).cloned(),
            ..self.watch.options.clone().unwrap_or_default()
        })
    }

    /// Says whether the file was at rest. If so it has a job now, or needs none.
    async fn take(&self, place: &Place, file: &Listed, look: &Look) -> anyhow::Result<bool> {
        if !place.is_at_rest(file).await? {
            return Ok(false);
        }
        let stamped = |seen| SeenFile {
            size: file.size,
            modified_ns: file.modified_ns,
            is_gone: false,
            ..seen
        };
        let before = look.seen.get(&file.name).copied().filter(|_| !look.has_come_again(file));
        let mut imported = None;
        if let Some(before) = before
            .filter(|it| !it.had_no_effect && it.failed_job == 0 && it.imported_bytes <= file.size)
        {
            let mut start = place.read(&file.name).await?.take(before.imported_bytes);
            let mut hash = Xxh3::new();
            while let piece @ [_, ..] = &read_piece(&mut start).await?[..] {
                hash.update(piece);
            }
            imported = Some(before).filter(|_| hash.digest() == before.hash);
        }
        if let Some(seen) = imported.filter(|it| it.imported_bytes == file.size).map(stamped) {
            self.remember(&file.name, SeenFile { is_repeat: true, ..seen }).await?;
            return Ok(true);
        }

        let (content, options) = (place.read(&file.name).await?, self.options_for(file).await?);
        let id = self.jobs.start_import(&file.name, options, &self.name, None).await?.id;
        let seen = match imported {
            Some(seen) => seen,
            None => self.upload(id, content).await?,
        };
        if imported.is_none()
            && (seen.imported_bytes != file.size || !place.is_at_rest(file).await?)
        {
            self.jobs.end(id, State::Failed, "its file changed while it was read".into()).await?;
            return Ok(false);
        }
        // One that stands in for a failed file keeps that one's place in the order, whatever its time.
        let (failed_job, begun_ns) = (look.failed_job(file).unwrap_or(0), look.begun_ns(file));
        let (name, key) = (self.name.clone(), name_key(&self.place.location, &file.name));
        let seen = SeenFile { failed_job, is_repeat: false, ..stamped(seen) };
        let queue = self.jobs.change(id, move |Entry { job, .. }, draft| {
            let StoredRoutine { latest_name, latest_modified_ns, latest_job, .. } =
                routines::find(draft, &name)?;
            let is_late = if failed_job == 0 {
                begun_ns < latest_modified_ns
            } else {
                failed_job < latest_job
            };
            match (imported, draft.get(&content_key(&seen))?.filter(|other| *other != job.name)) {
                (Some(_), _) => job.end(State::Failed, HAS_GROWN.into()),
                (None, Some(other)) => job.end(
                    State::Failed,
                    format!("{IS_RENAMED} {:?}", String::from_utf8_lossy(&other)),
                ),
                _ if is_late => job.end(
                    State::Failed,
                    format!("{IS_LATE} {latest_name:?}; to import it all the same, touch it"),
                ),
                _ => job.set_state(State::Queued),
            }
            draft.set(key, Some(seen.encode_to_vec()))?;
            routines::change(draft, &name, |routine| routine.unlogged_job = id)
        });
        let entry = queue.await?;
        if entry.job.has_ended() {
            self.jobs.has_ended(entry);
        }
        self.jobs.changed.notify_one();
        Ok(true)
    }

    async fn upload(&self, job: u64, mut file: impl AsyncRead + Unpin) -> anyhow::Result<SeenFile> {
        let (mut hash, mut packer, mut imported_bytes, mut offset) =
            (Xxh3::new(), Packer::default(), 0, 0);
        loop {
            let data = read_piece(&mut file).await?;
            if data.is_empty() {
                return Ok(SeenFile { imported_bytes, hash: hash.digest(), ..Default::default() });
            }
            hash.update(&data);
            imported_bytes += data.len() as u64;
            let packed;
            (packed, packer) = blocking(move || (packer.pack(data), packer)).await;
            let piece = UploadRequest { job, offset, data: packed?, last: false };
            self.jobs.engine.admit(self.jobs.settings.get().demand().committed()).await?;
            offset =
                self.jobs.change(job, |entry, draft| entry.upload(draft, piece)).await?.job.bytes;
        }
    }

    /// Waits for the end of the job that has no log yet, if there is one, and writes that.
    async fn write_log(&self, place: &Place) -> anyhow::Result<()> {
        let name = self.name.clone();
        let id = self.jobs.read(move |view| routines::find(view, &name)).await?.unlogged_job;
        let job = loop {
            match self.jobs.get(id, u64::MAX).await {
                Err(Error::NotFound(_)) => return Ok(()),
                Ok((job, _)) if !job.has_ended() => sleep(JOB_CHECK_INTERVAL).await,
                found => break found?.0,
            }
        };
        let content = || {
            let failures =
                stream::try_unfold((self.jobs.clone(), 0), move |(jobs, seen)| async move {
                    let (_, failures) = jobs.get(id, seen).await?;
                    let (text, seen) =
                        (Bytes::from(log::failures(&failures)), seen + failures.len() as u64);
                    Ok((!failures.is_empty()).then_some((text, (jobs, seen))))
                });
            let [start, end] =
                [log::start(&job), log::end(&job)].map(|text| stream::iter([Ok(text.into())]));
            start.chain(failures).chain(end).boxed()
        };
        place.write_whole(&format!("{}.log", job.name), content).await?;

        let (name, key) = (self.name.clone(), name_key(&self.place.location, &job.name));
        let is_known = job.problem == HAS_GROWN || job.problem.starts_with(IS_RENAMED);
        let is_late = job.problem.starts_with(IS_LATE);
        let has_failed = job.state() != State::Done && !is_known && !is_late;
        let is_void = job.state() == State::Done && job.succeeded == 0 && job.failed > 0;
        let logged = self.jobs.write(move |draft| {
            let mut latest = None;
            if let Some(seen) = ledger::get::<SeenFile>(draft, &key)? {
                if job.level > 0 {
                    draft.set(content_key(&seen), Some(job.name.clone().into()))?;
                    // A time in the future would make every later file a late one.
                    latest =
                        (seen.failed_job == 0).then(|| seen.modified_ns.min(now() * 1_000_000_000));
                }
                let (had_no_effect, failed_job) =
                    (job.level == 0 && !is_known, if has_failed || is_void { id } else { 0 });
                draft.set(
                    key,
                    Some(
                        SeenFile { had_no_effect, failed_job, is_late, is_void, ..seen }
                            .encode_to_vec(),
                    ),
                )?;
            }
            routines::change(draft, &name, |routine| {
                routine.unlogged_job = 0;
                if let Some(modified_ns) = latest {
                    (routine.latest_name, routine.latest_modified_ns, routine.latest_job) =
                        (job.name, modified_ns, id);
                }
            })
        });
        Ok(logged.await?)
    }
}
