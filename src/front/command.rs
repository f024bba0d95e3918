//! A write of any data model, as a file or the catalog passes it on.

use bytes::Bytes;

use super::Failure;
use super::settings::Settings;
use crate::engine::store::NumberKey;
use crate::engine::txn::Draft;

pub(crate) type Parsed = Result<Box<dyn Command>, Failure>;

pub(crate) trait Command: Send {
    /// It may leave a part of its work until the file's end, as text that the file's reader parses then.
    fn execute(&self, draft: &mut Draft, settings: &Settings) -> Result<Option<String>, Failure>;

    /// The row that it adds if that is missing, where the rules treat all commands that add the same value alike.
    fn new_row(&self) -> Option<(NumberKey, Bytes)> {
        None
    }

    /// Once it has added its [row](Self::new_row): does all that commands like it would do for these
    /// keys, but add their rows. If it fails, one of them might, and says nothing of why.
    fn repeat(&self, _: &mut Draft, _: &Settings, _keys: &[NumberKey]) -> Option<()> {
        None
    }
}
