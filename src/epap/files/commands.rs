//! The lines of a file of PDBI commands.

use super::action::{self, Action};
use crate::bulk::Parsed;
use crate::epap::pdbi::grammar::Verb;
use crate::epap::pdbi::{Dialect, Style, request};

/// A command ends at its closing paren. A `#` where one could start begins a comment.
pub(crate) fn split(line: &str) -> impl Iterator<Item = &str> {
    let commands =
        line.split_inclusive(')').map(|text| text.trim_start_matches([' ', '\t', ';']).trim_end());
    commands.take_while(|text| !text.starts_with('#')).filter(|text| !text.is_empty())
}

pub(super) fn is_command(line: &str) -> bool {
    line.split_once('(').is_some_and(|(verb, _)| Verb::named(verb.trim()).is_some())
}

pub(super) fn parse(text: &str, style: Style) -> Parsed {
    action::parsed(request::read(text, style).and_then(action::write_of).map(Action::Write), style)
}

/// In the full dialect, with no number prefix.
pub(crate) fn parse_in_full(text: &str) -> Parsed {
    parse(text, Style::plain(Dialect::Full))
}
