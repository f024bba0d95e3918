//! The replicated tables that hold jobs, their files and failures, and routines.

use prost::Message;

use super::{Error, Result, now};
use crate::engine::store::{self, Read, Rows, Table};
use crate::engine::txn::Draft;
use crate::proto::internal::{Failures, StoredJob};
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{ImportFailure, Job};

/// By the complement of the id, so that the newest comes first.
const JOBS: Table = Table::system(3);
/// The rows of these three are keyed by a job and a number: the offset of a piece of its file, the
/// line of a deferred command, and how many failures there are up to the last in the row.
pub(super) const FILES: Table = Table::system(4);
pub(super) const DEFERRED: Table = Table::system(5);
pub(super) const FAILURES: Table = Table::system(6);
/// By name.
pub(super) const ROUTINES: Table = Table::system(7);
/// By place and name, and also by content, to know a file that has been renamed.
pub(super) const SEEN_FILES: Table = Table::system(8);

/// By job, until that ends.
pub(super) const FEEDS: Table = Table::system(11);
/// By the name of a watch.
pub(super) const WATCH_FEEDS: Table = Table::system(12);
/// By the key of a range that a feed has cut out of a wider one.
pub(super) const WIDTHS: Table = Table::system(13);

const REPLY_BYTES: usize = 256 << 10;

impl Job {
    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.state(), State::Done | State::Failed | State::Cancelled)
    }

    /// The time that has been set for it, or 0.
    pub(crate) fn not_before(&self) -> u64 {
        if let Some(Work::Import(options)) = &self.work { options.not_before } else { 0 }
    }

    pub(super) fn end(&mut self, state: State, problem: String) {
        (self.state, self.problem, self.ended) = (state.into(), problem, now());
    }
}

pub(super) fn key(table: Table, job: u64, number: u64) -> Vec<u8> {
    table.key([job.to_be_bytes(), number.to_be_bytes()].as_flattened())
}

pub(super) fn number_of(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |number| u64::from_be_bytes(*number))
}

/// A job's rows from `number` on.
pub(super) fn rows(tables: &dyn Read, table: Table, job: u64, number: u64) -> Rows<'_> {
    tables.scan(&key(table, job, number), &key(table, job, u64::MAX))
}

pub(super) fn get<M: Message + Default>(tables: &dyn Read, key: &[u8]) -> store::Result<Option<M>> {
    Ok(tables.get(key)?.map(M::decode).transpose()?)
}

pub(super) fn all<M: Message + Default>(
    tables: &dyn Read,
    table: Table,
) -> impl Iterator<Item = store::Result<M>> {
    tables.scan(&table.start(), &table.end()).map(|row| Ok(M::decode(row?.1)?))
}

/// Whether the cluster with this id has lived on as this one. One that was restored has not: it may be
/// a rehearsal, or be meant to undo the very import that it would resume.
pub(super) fn is_own(tables: &dyn Read, cluster_id: u64) -> store::Result<bool> {
    let identity = store::identity(tables)?;
    Ok(identity.cluster_id == cluster_id || identity.retired.contains(&cluster_id))
}

/// A job, and what only the node needs to know of it.
#[derive(Clone)]
pub(super) struct Entry {
    pub job: Job,
    pub rest: StoredJob,
}

impl From<StoredJob> for Entry {
    fn from(mut rest: StoredJob) -> Self {
        Self { job: rest.job.take().unwrap_or_default(), rest }
    }
}

impl Entry {
    pub fn key(id: u64) -> Vec<u8> {
        JOBS.key(&(!id).to_be_bytes())
    }

    pub fn find(tables: &dyn Read, id: u64) -> Result<Self> {
        let stored: Option<StoredJob> = get(tables, &Self::key(id))?;
        stored.map(Self::from).ok_or_else(|| Error::NotFound(format!("job {id}")))
    }

    /// The newest first.
    pub fn all(tables: &dyn Read) -> impl Iterator<Item = store::Result<Self>> {
        all::<StoredJob>(tables, JOBS).map(|stored| stored.map(Self::from))
    }

    /// Gives it the next id. The newest job is never deleted, so no id is used twice.
    pub fn add(mut self, draft: &mut Draft) -> store::Result<Job> {
        let newest = Self::all(draft).next().transpose()?;
        self.job.id = newest.map_or(1, |newest| newest.job.id + 1);
        self.rest.cluster_id = store::identity(draft)?.cluster_id;
        (self.job.created, self.rest.touched) = (now(), now());
        self.put(draft).map(|()| self.job)
    }

    pub fn put(&self, draft: &mut Draft) -> store::Result<()> {
        let stored = StoredJob { job: Some(self.job.clone()), ..self.rest.clone() };
        draft.set(Self::key(self.job.id), Some(stored.encode_to_vec()))
    }

    /// Changes a job that has not ended.
    pub fn change(
        draft: &mut Draft,
        id: u64,
        change: impl FnOnce(&mut Self, &mut Draft) -> Result<()>,
    ) -> Result<Self> {
        let mut entry = Self::find(draft, id)?;
        if entry.job.has_ended() {
            return Err(Error::Ended(id));
        }
        change(&mut entry, draft)?;
        entry.put(draft)?;
        Ok(entry)
    }

    pub fn add_failures(
        &mut self,
        draft: &mut Draft,
        failures: Vec<ImportFailure>,
    ) -> store::Result<()> {
        if failures.is_empty() {
            return Ok(());
        }
        self.job.failed += failures.len() as u64;
        let row = Failures { failures }.encode_to_vec();
        draft.set(key(FAILURES, self.job.id, self.job.failed), Some(row))
    }
}

/// Some of the failures that come after the first `seen`.
pub(super) fn failures(
    tables: &dyn Read,
    job: u64,
    seen: u64,
) -> store::Result<Vec<ImportFailure>> {
    let (mut found, mut bytes) = (Vec::new(), 0);
    for row in rows(tables, FAILURES, job, seen.saturating_add(1)) {
        let (key, value) = row?;
        bytes += value.len();
        let failures = Failures::decode(value)?.failures;
        let known = (failures.len() as u64).saturating_sub(number_of(&key) - seen);
        found.extend(failures.into_iter().skip(known as usize));
        if bytes >= REPLY_BYTES {
            break;
        }
    }
    Ok(found)
}
