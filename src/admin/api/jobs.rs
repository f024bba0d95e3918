//! Uploading an import, and following jobs.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use schemars::{JsonSchema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout, timeout_at};

use super::call::Call;
use super::operations::unless_empty;
use super::problem::{Problem, Result};
use super::receipts::Claim;
use super::route::{Input, NoQuery, Sent};
use super::values::{Level, Time};
use crate::engine::txn::Draft;
use crate::proto::internal::HttpReply;
use crate::proto::v1::job::State;
use crate::proto::v1::jobs_server::Jobs;
use crate::proto::v1::{self as pb, ImportOptions, UploadRequest};

const CATCH_UP_WAIT: std::time::Duration = std::time::Duration::from_secs(3);
const PIECE_BYTES: usize = 512 << 10;

#[derive(Serialize, JsonSchema)]
pub(super) struct Job {
    id: u64,
    /// Such as `import`, `dry run` or `export`.
    kind: String,
    name: String,
    /// uploading, queued, running or waiting, and at last done, failed or cancelled. A job is done though lines have failed.
    state: &'static str,
    /// Why it has failed, or what it is waiting for.
    problem: Option<String>,
    /// What is worth knowing of how its file is read.
    remark: Option<String>,
    created: Option<Time>,
    ended: Option<Time>,
    bytes: u64,
    lines: u64,
    lines_done: u64,
    /// Commands. All that are counted are committed.
    succeeded: u64,
    failed: u64,
    /// Of its latest transaction, or 0 if it has changed nothing.
    level: u64,
}

impl From<pb::Job> for Job {
    fn from(job: pb::Job) -> Self {
        let (kind, state) = (job.kind().into(), job.state_in_words());
        let [created, ended] = [job.created, job.ended].map(|it| Time::of_ms(it * 1000));
        let pb::Job { id, name, bytes, lines, lines_done, succeeded, failed, level, .. } = job;
        let (problem, remark) = (unless_empty(job.problem), unless_empty(job.remark));
        Self {
            id,
            kind,
            name,
            state,
            problem,
            remark,
            created,
            ended,
            bytes,
            lines,
            lines_done,
            succeeded,
            failed,
            level,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    /// The file's name, which may tell its format.
    name: Option<String>,
    /// As for `pdba import`. Unless it is given, the file's name and start decide.
    format: Option<String>,
    /// epap, udr or full.
    dialect: Option<String>,
    /// In a CSV, a row whose record exists updates it.
    update: Option<bool>,
    /// Columns of a CSV to leave out, with commas between them.
    ignore_columns: Option<String>,
    /// Report what would happen, and change nothing.
    dry_run: Option<bool>,
    /// Keep the write lock from the first line to the last.
    blocking: Option<bool>,
    /// The text of a feed that needs no table in a file of its own.
    feed: Option<String>,
    /// Let a sync remove more than its feed allows.
    force: Option<bool>,
}

/// The call keeps it until the job is there.
pub(super) struct File;

impl Input for File {
    fn read(call: &Call) -> Result<Self> {
        let why = "send the file itself as the body, not a form: curl --data-binary @FILE";
        (!call.media_type().starts_with("multipart/"))
            .then_some(Self)
            .ok_or_else(|| Problem::new(415, why))
    }

    fn content(_: &mut SchemaGenerator) -> Option<Value> {
        Some(
            json!({ "application/octet-stream": { "schema": { "type": "string", "format": "binary" } } }),
        )
    }
}

/// It is seen through even if its client goes, so that no job is left waiting for its file.
pub(super) async fn import(call: Arc<Call>, asked: Options, _: File) -> Result<Sent<Job>> {
    let claim = Claim::of(&call)?;
    let columns = asked.ignore_columns.iter().flat_map(|all| all.split(','));
    let options = ImportOptions {
        format: asked.format.unwrap_or_default(),
        dialect: asked.dialect.unwrap_or_default(),
        update: asked.update.unwrap_or_default(),
        ignore_columns: columns.map(Into::into).collect(),
        dry_run: asked.dry_run.unwrap_or_default(),
        blocking: asked.blocking.unwrap_or_default(),
        feed: asked.feed.map(|text| pb::Feed { name: "feed".into(), text, ..Default::default() }),
        force: asked.force.unwrap_or_default(),
        not_before: 0,
    };
    let name = asked.name.unwrap_or_else(|| "upload".into());
    let all = tokio::spawn(async move {
        let request = call.request(pb::StartImportRequest { name, options: Some(options) });
        let id = match (call.admin.start_import(request).await.map_err(Problem::from), &claim) {
            (Err(problem), Some(claim)) => {
                return Err(claim.clone().unless_done(Claim::may_be_repeat, &call, problem).await);
            }
            (job, _) => job?.into_inner().id,
        };
        let (has_key, meant) = (claim.is_some(), upload(&call, id, claim).await);
        // If a receipt may name the job, a repeat will run it.
        let may_be_meant = |problem: &Problem| has_key && problem.0.may_have_happened;
        if !meant.as_ref().map_or_else(may_be_meant, |meant| *meant == id) {
            _ = call.admin.jobs.cancel(id).await;
        }
        let meant = meant?;
        // Only this lets the job run, so a repeat does it too if the first call did not get so far.
        let offset = job(&call, meant, u64::MAX).await?.0.bytes;
        let last = UploadRequest { job: meant, offset, data: Bytes::new(), last: true };
        let queued = call.admin.upload(call.request(last)).await?.into_inner();
        let (location, is_replayed) = (format!("/v1/jobs/{meant}"), meant != id);
        Ok(HttpReply { location, is_replayed, ..HttpReply::json(202, &Job::from(queued)) }.into())
    });
    all.await.map_err(|error| Problem::new(504, error))?
}

/// Gives the job that the call stands for, which is an earlier one if it is a repeat.
async fn upload(call: &Call, id: u64, mut claim: Option<Claim>) -> Result<u64> {
    let (mut file, settings) = (call.file.lock().take(), call.admin.settings.get());
    let (mut buffer, mut offset) = (BytesMut::new(), 0);
    claim.iter_mut().for_each(|claim| claim.cover(call.head.query.as_bytes()));
    while file.is_some() || !buffer.is_empty() {
        if let Some(pieces) = file.as_mut().filter(|_| buffer.len() < PIECE_BYTES) {
            let next = timeout(settings.stall_timeout_s.duration(), pieces.next()).await;
            match next.map_err(|_| Call::stalled())?.transpose()? {
                Some(piece) => buffer.extend_from_slice(&piece),
                None => file = None,
            }
            continue;
        }
        let data = buffer.split_to(buffer.len().min(PIECE_BYTES)).freeze();
        claim.iter_mut().for_each(|claim| claim.cover(&data));
        let piece = call.request(UploadRequest { job: id, offset, data, last: false });
        let job = call.admin.upload(piece).await?.into_inner();
        match job.state() {
            State::Uploading => offset = job.bytes,
            State::Failed => return Err(Problem::new(422, job.problem)),
            _ => return Err(Problem::new(409, format!("job {id} has been cancelled"))),
        }
    }
    let Some(claim) = claim else { return Ok(id) };
    let keep = move |draft: &mut Draft| match claim.earlier(draft)? {
        Some(receipt) => Ok(receipt.job),
        None => Ok(claim.keep(draft, None, id).map(|()| id)?),
    };
    call.admin.engine.write_system(settings.demand(), keep).await
}

async fn job(call: &Call, id: u64, seen: u64) -> Result<(pb::Job, Vec<pb::ImportFailure>)> {
    // A job makes no level that a client could wait for, and a standby may be about to hear of it.
    let mut heads = call.admin.cluster.store().watch_head();
    let deadline = Instant::now() + CATCH_UP_WAIT;
    loop {
        let found = call.admin.jobs.get(id, seen).await;
        if found.is_ok() || call.admin.cluster.is_active() || Instant::now() >= deadline {
            return Ok(found.map_err(tonic::Status::from)?);
        }
        _ = timeout_at(deadline, heads.changed()).await;
    }
}

fn id_in(call: &Call) -> Result<u64> {
    call.names[0]
        .parse()
        .map_err(|_| Problem::new(404, format!("there is no job {}", call.names[0])))
}

#[derive(Serialize, JsonSchema)]
pub(super) struct JobList {
    jobs: Vec<Job>,
}

pub(super) async fn list(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<JobList>> {
    let jobs = call.admin.jobs.list().await.map_err(tonic::Status::from)?;
    Sent::ok(JobList { jobs: jobs.into_iter().map(Into::into).collect() })
}

pub(super) async fn get(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<Job>> {
    Sent::ok(job(&call, id_in(&call)?, u64::MAX).await?.0.into())
}

pub(super) async fn cancel(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<Job>> {
    let id = id_in(&call)?;
    let cancelled = call.admin.cancel_job(call.request(pb::CancelJobRequest { id })).await;
    match (job(&call, id, u64::MAX).await?.0, cancelled) {
        (job, _) if job.state() == State::Cancelled => Sent::ok(job.into()),
        (_, Err(status)) if status.code() != tonic::Code::InvalidArgument => Err(status.into()),
        (job, _) => Err(Problem::new(
            409,
            format!("job {id} is {}, and cannot be cancelled", job.state_in_words()),
        )),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Seen {
    /// How many the client has had.
    seen: Option<Level>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Failures {
    /// Some of those that come next. There are none once all have been seen.
    failures: Vec<FailedLine>,
}

#[derive(Serialize, JsonSchema)]
struct FailedLine {
    /// Counted from 1.
    line: u64,
    code: u32,
    name: String,
    description: String,
    /// The command or row.
    text: String,
}

pub(super) async fn failures(call: Arc<Call>, asked: Seen, (): ()) -> Result<Sent<Failures>> {
    let (_, all) = job(&call, id_in(&call)?, asked.seen.map_or(0, |seen| seen.0)).await?;
    let own = |pb::ImportFailure { line, code, name, description, text }| FailedLine {
        line,
        code,
        name,
        description,
        text,
    };
    Sent::ok(Failures { failures: all.into_iter().map(own).collect() })
}
