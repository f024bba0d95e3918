//! What UDR keeps about a record that has no place for it. It goes when the record does.

use std::fmt::Display;

use crate::engine::store::{Result, Table};
use crate::engine::txn::Draft;
use crate::values::Span;

pub(crate) const TABLE: Table = Table::data(26);

/// `of_type` is UDR's name for the record's key. A block's `name` is `FIRST-LAST`.
pub(crate) fn key(of_type: &str, name: impl Display) -> Vec<u8> {
    TABLE.key(format!("{of_type} {name}").as_bytes())
}

pub(crate) fn delete(draft: &mut Draft, of_type: &str, name: impl Display) -> Result<()> {
    if draft.rows(TABLE) == 0 { Ok(()) } else { draft.set(key(of_type, name), None) }
}

pub(crate) fn delete_of_block(
    draft: &mut Draft,
    of_type: &str,
    span: Span<impl Display>,
) -> Result<()> {
    delete(draft, of_type, format_args!("{}-{}", span.first, span.last))
}
