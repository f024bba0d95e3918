//! A write of any data model, as a file or the catalog passes it on.

use super::Failure;
use super::settings::Settings;
use crate::engine::txn::Draft;

pub(crate) type Parsed = Result<Box<dyn Command>, Failure>;

pub(crate) trait Command: Send {
    /// It may leave a part of its work until the file's end, as text that the file's reader parses then.
    fn execute(&self, draft: &mut Draft, settings: &Settings) -> Result<Option<String>, Failure>;
}
