//! Most templates only copy a cell. For a cell of plain digits, that needs no Jinja.

use super::names::Token::{self, Mark, Text, Word};
use crate::bulk::feed::rows::Row;

/// Such as `44{{ row.Number | digits }}`.
pub(super) struct CellCopy {
    before: String,
    column: String,
}

impl CellCopy {
    pub fn of(source: &str, code: &[Token]) -> Option<Self> {
        let (before, _) = source.split_once("{{")?;
        let (column, rest) = match code {
            [Word(row), Mark('.'), Word(name), rest @ ..]
            | [Word(row), Mark('['), Text(name), Mark(']'), rest @ ..]
                if row == "row" && !source.contains('\\') =>
            {
                (name.clone(), rest)
            }
            _ => return None,
        };
        // After a dot, a number is a place.
        column.starts_with(|it: char| !it.is_ascii_digit()).then_some(())?;
        let is_copy = match rest {
            [Mark('|'), Word(filter), Mark('}')] => filter == "digits",
            rest => matches!(rest, [Mark('}')]),
        };
        let is_all = source.ends_with("}}") && source.matches(['{', '}']).count() == 4;
        (is_copy && is_all).then(|| Self { before: before.into(), column })
    }

    /// `None` unless the row has such a cell.
    pub fn render(&self, row: &Row) -> Option<String> {
        let cell = row.cell(row.header.place(&self.column).ok()?)?;
        let is_plain = !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit());
        is_plain.then(|| [&*self.before, cell].concat())
    }
}
