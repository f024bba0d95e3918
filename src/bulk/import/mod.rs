//! Running an import or an undo from where it stands.
//!
//! Each kind of job makes `step`s: of a file's commands (`plain`), of its rows (`fed`), or of the levels that
//! are to be put back (`undo`). All are then applied in one way (`apply`), and those that only add
//! rows in large batches (`creations`).

mod apply;
mod creations;
mod fed;
mod level;
mod plain;
mod step;
mod undo;

use super::ledger::Entry;
use super::{Error, Jobs, Result};
use crate::proto::v1::job::Work;

/// Returns once every step is done, and as durable as the cluster's setting asks.
pub(super) async fn run(jobs: &Jobs, entry: Entry) -> Result<()> {
    let options = entry.reading().0;
    if options.dry_run && entry.rest.position != 0 {
        return Err(Error::Invalid("a dry run cannot resume; start it again".into()));
    }
    match (&entry.job.work, options.feed) {
        (Some(Work::Undo(_)), _) => undo::run(jobs, entry).await,
        (_, Some(_)) => fed::run(jobs, entry).await,
        (_, None) => plain::run(jobs, entry).await,
    }
}

/// Fails if the file would be refused as a whole, whatever the data is by the time that it is applied.
pub(super) async fn check(jobs: &Jobs, entry: Entry) -> Result<()> {
    match entry.reading().0.feed {
        Some(_) => fed::check(jobs, entry).await,
        None => plain::open(jobs, entry).await.map(drop),
    }
}
