//! Importing the files that appear in a place, the oldest first, and leaving a log beside each.
//!
//! A file is written down as seen in the transaction that queues its job, so it gets just one.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use futures::stream::{self, StreamExt};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::sleep;
use xxhash_rust::xxh3::Xxh3;

use super::ledger::{self, Entry, SEEN_FILES};
use super::place::{Listed, Place};
use super::{Error, Jobs, Packer, log, routines};
use crate::engine::store::{Read, blocking};
use crate::proto::internal::SeenFile;
use crate::proto::v1::job::State;
use crate::proto::v1::routine::{self, Work};
use crate::proto::v1::{self as pb, Routine, UploadRequest};
use crate::text::printable;

const JOB_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Our own logs, and what programs call a file until it is whole.
const IGNORED_ENDINGS: [&str; 7] =
    [".log", ".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];
const HAS_GROWN: &str = "the file has been imported already, and has grown since; \
                         put the new lines in a file of their own";

const IS_RENAMED: &str = "the file has been imported already, as";

struct Watch {
    jobs: Jobs,
    name: String,
    place: pb::Place,
    watch: routine::Watch,
    /// What the last look found.
    listed: BTreeSet<Listed>,
}

pub(super) async fn run(jobs: Jobs, routine: Routine) {
    let Routine { name, place: Some(place), work: Some(Work::Watch(watch)), .. } = routine else {
        return;
    };
    let interval = Duration::from_secs(watch.interval_s.into());
    let mut watch = Watch { jobs, name, place, watch, listed: BTreeSet::new() };
    loop {
        let problem = watch.look().await.err().map(|error| printable(&format!("{error:#}")));
        // If this fails, the node is about to stop being the active.
        _ = watch.report(problem.unwrap_or_default()).await;
        sleep(interval).await;
    }
}

/// The same for a file that has been moved or renamed, which keeps its time.
fn content_key(seen: &SeenFile) -> Vec<u8> {
    let numbers = [0, seen.size, seen.modified_ns / 1_000_000_000, seen.hash];
    SEEN_FILES.key(numbers.map(u64::to_be_bytes).as_flattened())
}

fn is_candidate(file: &Listed) -> bool {
    let name = file.name.to_ascii_lowercase();
    let is_ignored =
        name.starts_with(['.', '~']) || IGNORED_ENDINGS.iter().any(|it| name.ends_with(it));
    file.size > 0 && !is_ignored
}

async fn read_piece(file: &mut (impl AsyncRead + Unpin)) -> anyhow::Result<Vec<u8>> {
    let mut piece = Vec::new();
    file.take(Packer::PIECE_BYTES as u64).read_to_end(&mut piece).await?;
    Ok(piece)
}

impl Watch {
    async fn report(&self, problem: String) -> super::Result<()> {
        let name = self.name.clone();
        let routines = self.jobs.routines().await?;
        if routines.iter().all(|it| it.name != name || it.problem == problem) {
            return Ok(());
        }
        match problem.as_str() {
            "" => tracing::info!("the watch {name} works again"),
            problem => tracing::error!("the watch {name} is held up: {problem}"),
        }
        self.jobs
            .write(move |draft| {
                routines::change(draft, &name, |it| {
                    it.routine.get_or_insert_default().problem = problem
                })
            })
            .await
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
        let files = BTreeSet::from_iter(place.list().await?.into_iter().filter(is_candidate));
        let earlier = std::mem::replace(&mut self.listed, files);
        for file in self.listed.intersection(&earlier) {
            let taken = async {
                if self.take(&place, file).await? { self.write_log(&place).await } else { Ok(()) }
            };
            taken.await.with_context(|| file.name.clone())?;
        }
        Ok(())
    }

    fn seen_key(&self, name: &str) -> Vec<u8> {
        SEEN_FILES.key(format!("{}\0{name}", self.place.location).as_bytes())
    }

    /// Says whether it has made a job.
    async fn take(&self, place: &Place, file: &Listed) -> anyhow::Result<bool> {
        let key = self.seen_key(&file.name);
        let of_file = key.clone();
        let before: Option<SeenFile> =
            self.jobs.read(move |view| Ok(ledger::get(view, &of_file)?)).await?;
        let stamped = |seen| SeenFile { size: file.size, modified_ns: file.modified_ns, ..seen };
        if before.is_some_and(|before| before == stamped(before)) || !place.is_at_rest(file).await?
        {
            return Ok(false);
        }
        let mut imported = None;
        if let Some(before) =
            before.filter(|it| !it.had_no_effect && it.imported_bytes <= file.size)
        {
            let mut start = place.read(&file.name).await?.take(before.imported_bytes);
            let mut hash = Xxh3::new();
            while let piece @ [_, ..] = &read_piece(&mut start).await?[..] {
                hash.update(piece);
            }

            imported = Some(before).filter(|_| hash.digest() == before.hash);
        }
        if let Some(seen) = imported.filter(|it| it.imported_bytes == file.size).map(stamped) {
            self.jobs.write(move |draft| Ok(draft.set(key, Some(seen.encode_to_vec()))?)).await?;
            return Ok(false);
        }

        let content = place.read(&file.name).await?;
        let options = self.watch.options.clone().unwrap_or_default();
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
        let (name, seen) = (self.name.clone(), stamped(seen));
        let queue = self.jobs.change(id, move |Entry { job, .. }, draft| {
            match (imported, draft.get(&content_key(&seen))?) {
                (Some(_), _) => job.end(State::Failed, HAS_GROWN.into()),
                (None, Some(name)) => job.end(
                    State::Failed,
                    format!("{IS_RENAMED} {:?}", String::from_utf8_lossy(&name)),
                ),
                (None, None) => job.set_state(State::Queued),
            }
            draft.set(key, Some(seen.encode_to_vec()))?;
            routines::change(draft, &name, |routine| routine.unlogged_job = id)
        });
        queue.await?;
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
        let failures = stream::try_unfold((self.jobs.clone(), 0), move |(jobs, seen)| async move {
            let (_, failures) = jobs.get(id, seen).await?;
            let (text, seen) =
                (Bytes::from(log::failures(&failures)), seen + failures.len() as u64);
            Ok((!failures.is_empty()).then_some((text, (jobs, seen))))
        });
        let [start, end] =
            [log::start(&job), log::end(&job)].map(|text| stream::iter([Ok(text.into())]));
        place
            .write_whole(&format!("{}.log", job.name), start.chain(failures).chain(end).boxed())
            .await?;

        let (name, key) = (self.name.clone(), self.seen_key(&job.name));
        let had_no_effect =
            job.level == 0 && job.problem != HAS_GROWN && !job.problem.starts_with(IS_RENAMED);
        let logged = self.jobs.write(move |draft| {
            if let Some(seen) = ledger::get::<SeenFile>(draft, &key)? {
                if job.level > 0 {
                    draft.set(content_key(&seen), Some(job.name.into()))?;
                }
                draft.set(key, Some(SeenFile { had_no_effect, ..seen }.encode_to_vec()))?;
            }
            routines::change(draft, &name, |routine| routine.unlogged_job = 0)
        });
        Ok(logged.await?)
    }
}
