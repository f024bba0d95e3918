//! Choosing among the members of an archive or the sheets of a workbook, and what can go wrong with either.

use std::io;

use wildmatch::WildMatch;

use crate::bulk::{Error, Result};
use crate::text::{excerpt, printable};

const NAMES_SHOWN: usize = 10;

pub(super) fn damaged(error: impl std::fmt::Display) -> Error {
    Error::Invalid(format!(
        "the file is a zip archive or a spreadsheet that cannot be read: {}",
        printable(&error.to_string())
    ))
}

pub(super) fn no_room(error: io::Error) -> Error {
    Error::Invalid(format!("the file cannot be unpacked: {error}"))
}

/// The one that `wanted` matches, or else the only one.
pub(super) fn choose(names: &[&str], wanted: Option<&str>, what: &str) -> Result<usize> {
    let matches = |name: &str| {
        let pattern = wanted.map(WildMatch::new_case_insensitive);
        pattern.is_none_or(|it| {
            it.matches(name) || name.rsplit('/').next().is_some_and(|last| it.matches(last))
        })
    };
    let chosen = Vec::from_iter((0..names.len()).filter(|place| matches(names[*place])));
    let shown = Vec::from_iter(
        names.iter().take(NAMES_SHOWN).map(|name| format!("{:?}", excerpt(name, 80))),
    )
    .join(", ");
    Err(Error::Invalid(match (&chosen[..], wanted) {
        ([only], _) => return Ok(*only),
        _ if names.is_empty() => format!("the file has no {what} with anything in it"),
        ([], Some(wanted)) => format!("the file has no {what} {wanted:?}, but {shown}"),
        _ => {
            format!("the file has more than one {what}: {shown}; name one as the member in a feed")
        }
    }))
}
