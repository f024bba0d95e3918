//! The lines of a file of PDBI commands.

use super::action::{self, Action, Source};
use super::recent;
use crate::front::Parsed;
use crate::models::epap::code::{Result, invalid_value};
use crate::models::epap::command::Write;
use crate::models::epap::records::Dn;
use crate::models::epap::wire::grammar::Verb;
use crate::models::epap::wire::{Dialect, Style, parse};
use crate::values::Number;

/// A command ends at its closing paren. A `#` where one could start begins a comment.
pub(crate) fn split(line: &str) -> impl Iterator<Item = &str> {
    let commands =
        line.split_inclusive(')').map(|text| text.trim_start_matches([' ', '\t', ';']).trim_end());
    commands.take_while(|text| !text.starts_with('#')).filter(|text| !text.is_empty())
}

pub(super) fn is_command(line: &str) -> bool {
    line.split_once('(').is_some_and(|(verb, _)| Verb::named(verb.trim()).is_some())
}

fn action(text: &str, style: Style) -> Result<Action> {
    parse::request(text, style).and_then(action::write_of).map(Action::Write)
}

pub(super) fn parse(text: &str, style: Style, source: Source) -> Parsed {
    recent::parse_command(text, style, || Ok(action(text, style)?.of_file(source)))
}

/// The number in `#pdba seam NUMBER`.
pub(super) fn parse_seam(text: &str) -> Parsed {
    let dn = Number::parse(text).and_then(Dn::new).ok_or(invalid_value("seam"));
    action::parsed(dn.map(Write::NoteSeam).map(Action::Write), Style::default())
}

/// In the full dialect, with no number prefix.
pub(crate) fn parse_in_full(text: &str) -> Parsed {
    let style = Style::plain(Dialect::Full);
    recent::parse_command(text, style, || action(text, style))
}

/// The same for an entry with `force`, except that an IMSI's DNs keep the fields that it does not give.
pub(crate) fn parse_as_whole(text: &str) -> Parsed {
    let style = Style::plain(Dialect::Full);
    let write = parse::request(text, style).and_then(action::write_of).map(|write| match write {
        Write::EnterImsi { imsi, dns, sp, .. } => Write::PlaceImsi { imsi, dns, sp },
        write => write,
    });
    action::parsed(write.map(Action::Write), style)
}
