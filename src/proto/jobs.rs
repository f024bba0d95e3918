//! What a job is and how it stands, in words.

use super::v1::Job;
use super::v1::job::{State, Work};

impl Job {
    pub(crate) fn kind(&self) -> &str {
        match &self.work {
            Some(Work::Import(options)) if options.dry_run => "dry run",
            Some(Work::Import(_)) => "import",
            Some(Work::Undo(undo)) if undo.dry_run => "dry undo",
            Some(Work::Undo(_)) => "undo",
            Some(Work::Export(_)) => "export",
            Some(Work::Chore(kind)) => kind,
            None => "",
        }
    }

    pub(crate) fn state_in_words(&self) -> &'static str {
        match self.state() {
            State::Uploading => "uploading",
            State::Queued => "queued",
            State::Running if self.problem.is_empty() => "running",
            State::Running => "waiting",
            State::Done => "done",
            State::Failed => "failed",
            State::Cancelled => "cancelled",
        }
    }
}
