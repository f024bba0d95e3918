//! What a data model says of a job that its data calls for, such as the start of an NPA split.

use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::proto::v1::Job;
use crate::proto::v1::job::Work;

#[derive(Clone, PartialEq)]
pub(crate) struct Chore {
    pub kind: String,
    /// What it is done to.
    pub name: String,
}

/// What one step did. It counts whatever the chore goes through.
#[derive(Default)]
pub(crate) struct Progress {
    pub done: u64,
    /// Of those that are done.
    pub changed: u64,
    pub left: u64,
    /// The position of the next step, unless this is the last.
    pub next: Option<u64>,
    /// What the user should know, and of what.
    pub reports: Vec<(String, Failure)>,
}

pub(crate) trait Chores: Send + Sync {
    /// Those that should begin, and those that have begun and are not done.
    fn due(&self, tables: &dyn Read) -> store::Result<Vec<Chore>>;

    /// One transaction's worth from `position`, which is 0 at first. `None` if it is no longer due.
    fn step(
        &self,
        chore: &Chore,
        position: u64,
        draft: &mut Draft,
    ) -> std::result::Result<Option<Progress>, Failure>;

    /// Is told of each step once it is committed.
    fn count(&self, chore: &Chore, progress: &Progress);
}

impl Chore {
    pub(super) fn of(job: &Job) -> Option<Self> {
        let Some(Work::Chore(kind)) = &job.work else { return None };
        Some(Self { kind: kind.clone(), name: job.name.clone() })
    }
}
