//! Imports and exports. A data model plugs in its [`Formats`], which know its lines and their rules.
//!
//! An import is a job. Its file is first stored in replicated tables (`ledger`), and whichever node
//! is the active works through it (`supervisor`, `import`), in a model's format or by a `feed`.
//! Routines start jobs by themselves: a `watch` for each file that appears in a `place`, and a schedule
//! at set times. So does the data, for its chores (`upkeep`). What always holds:
//!
//! - A job's position, counts and failures are written in the transaction whose commands they tell
//!   of, and that transaction is made only if the job is still where it began. So each command is
//!   applied once, whatever crashes.
//! - No line is applied unless the whole file has come, and can be read.
//! - Memory does not grow with the file.

mod chore;
mod export;
mod feed;
mod import;
mod jobs;
mod ledger;
pub(crate) mod log;
pub(crate) mod marks;
mod place;
mod routines;
mod sorter;
mod source;
mod supervisor;
mod upkeep;
mod watch;

use crate::engine::store::{self, View};
use crate::engine::txn::Refused;
use crate::front::Parsed;
use crate::front::settings::Settings;
use crate::process::clock::{now_s as now, utc};
use crate::proto::v1::{ExportRequest, ImportOptions};
use crate::text::Line;
pub(crate) use chore::{Chore, Chores, Progress};
pub(crate) use export::Mode;
#[cfg(any(test, fuzzing))]
pub(crate) use feed::Feed;
pub(crate) use feed::{guess, table_files};
pub(crate) use jobs::Jobs;
pub(crate) use source::{Content, Packer, Source};

/// A longer line of a file is refused. A format may have a lower limit.
pub(crate) const LINE_BYTES_MAX: usize = 256 << 10;

/// Of one piece of a file on its way to the active.
const UPLOAD_BYTES_MAX: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// Trying again would not help.
    #[error("{0}")]
    Invalid(String),
    #[error("there is no {0}")]
    NotFound(String),
    #[error("job {0} has ended")]
    Ended(u64),
    #[error(transparent)]
    Refused(#[from] Refused),
    #[error(transparent)]
    Store(#[from] store::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// Reads one file. It is given every line from the first, also when a job resumes.
pub(crate) trait Reader: Send {
    /// Passes on each command of the line with its text.
    fn read(&mut self, line: &Line, found: &mut dyn FnMut(&str, Parsed));

    fn read_deferred(&self, _text: &str) -> Parsed {
        unreachable!("no command of this format defers anything")
    }

    /// What the user should know of how the file is read, if anything.
    fn remark(&self) -> String {
        String::new()
    }

    /// Whether its lines may have XML's comments.
    fn has_comments(&self) -> bool {
        false
    }

    /// How some line must start if the file is whole.
    fn end_mark(&self) -> Option<&'static str>;
}

pub(crate) trait Exporter: Send {
    /// Adds a bounded piece to `text`, and says whether more follows. It may wait for the disk.
    fn write(&mut self, tables: &View, text: &mut String) -> store::Result<bool>;
    /// How the names of such files end.
    fn extension(&self) -> &'static str;
}

/// Errors are for the user, and say what is wrong with the options or the file.
pub(crate) trait Formats: Sync {
    /// `name` and `start` are the file's name and first lines, which may be none.
    fn reader(
        &self,
        options: &ImportOptions,
        name: &str,
        start: &[Line],
        settings: &Settings,
    ) -> std::result::Result<Box<dyn Reader>, String>;

    fn exporter(
        &self,
        request: &ExportRequest,
        mode: Mode,
        settings: &Settings,
    ) -> std::result::Result<Box<dyn Exporter>, String>;
}

impl ImportOptions {
    pub(crate) fn refuse_those_of_epap(&self) -> std::result::Result<(), String> {
        let has_none = !self.update && self.dialect.is_empty() && self.ignore_columns.is_empty();
        has_none
            .then_some(())
            .ok_or("only EPAP's files take a dialect, update or columns to ignore".into())
    }
}

impl ExportRequest {
    pub(crate) fn refuse_range(&self) -> std::result::Result<(), String> {
        self.range.is_empty().then_some(()).ok_or("only exml has a range".into())
    }

    pub(crate) fn refuse_columns(&self) -> std::result::Result<(), String> {
        self.columns
            .is_empty()
            .then_some(())
            .ok_or("only EPAP's delimited text has a choice of columns".into())
    }
}
