//! What a data model gives the parts of the program that serve them all.

use bytes::Bytes;

use crate::bulk::{Exporter, Mode, Reader};
use crate::engine::store::{self, Table, Tallies};
use crate::front::catalog::Catalog;
use crate::front::settings::{Capacity, Settings};
use crate::proto::v1::{ExportRequest, ImportOptions, StatusReply};
use crate::text::Line;

/// `None` if the file or the format is another model's. An error is for the user.
pub(super) type IfOwn<T> = Option<Result<T, String>>;

/// How a card holds a row of a table of single numbers.
pub(crate) enum Holding {
    Own,
    /// Many rows are likely to have its very value.
    Shared,
    /// The same, but for this number in it.
    Linked(u64),
    /// Look-ups give the same answers from this value, which many rows are likely to have.
    Trimmed(Vec<u8>),
}

pub(super) trait Model: Sync {
    fn catalog(&self) -> &'static dyn Catalog;

    /// `name` and `start` are the file's name and first lines.
    fn reader(
        &self,
        options: &ImportOptions,
        name: &str,
        start: &[Line],
        settings: &Settings,
    ) -> IfOwn<Box<dyn Reader>>;

    fn exporter(
        &self,
        request: &ExportRequest,
        mode: Mode,
        settings: &Settings,
    ) -> IfOwn<Box<dyn Exporter>>;

    /// Adds how many records it has of each kind.
    fn count(&self, tallies: &Tallies, status: &mut StatusReply) {
        let counts = self
            .catalog()
            .kinds()
            .iter()
            .map(|kind| (format!("{} {}", kind.model, kind.name), tallies.rows(kind.table)));
        status.other_counts.extend(counts.filter(|(_, count)| *count > 0));
    }

    /// Those that have a limit set.
    fn capacities(&self, _settings: &Settings, _tallies: &Tallies) -> Vec<Capacity> {
        Vec::new()
    }

    fn check_settings(&self, _settings: &Settings) -> Result<(), String> {
        Ok(())
    }

    /// Large tables that are only ever asked for one number, which a card packs.
    fn single_number_tables(&self) -> &'static [Table] {
        &[]
    }

    /// Whether a row is its own, and no look-up reads it. A card keeps only the hash of such a row.
    fn is_unserved(&self, key: &[u8]) -> bool;

    /// Checks that a row of its own can be read. `None` unless it can share its value.
    fn holding(&self, _key: &[u8], _value: &Bytes) -> store::Result<Option<Holding>> {
        Ok(None)
    }
}
