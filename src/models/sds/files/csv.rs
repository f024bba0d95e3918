//! The rows of CSV files. Each starts with I, U or D, for an insert, an update or a delete.

use std::borrow::Cow;

use crate::bulk::marks::comment;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::command::split::COLUMNS as SPLIT_COLUMNS;
use crate::models::sds::command::{self, Mode, Removed, Write};
use crate::models::sds::records::key::{self, Key, Kind, NONE};
use crate::models::sds::records::split::{self, Split};
use crate::models::sds::records::{Addresses, Destinations, MEMBERS_MAX, Type, Value};
use crate::text::cells::{self, Splitter};
use crate::values::Keyword;

/// Words that a heading may have besides the name of its kind.
const FILLERS: [&str; 10] = [
    "section", "records", "entries", "entry", "data", "table", "list", "rows", "routing",
    "entities",
];
const HEADING_WORDS_MAX: usize = 5;
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// After the first.
fn columns(kind: Kind) -> Vec<&'static str> {
    let own = match kind {
        Kind::Destination => return vec!["name", "type", "fqdn", "realm"],
        Kind::Map => return vec!["name", "e164"],
        Kind::Split => return SPLIT_COLUMNS.into(),
        Kind::Host | Kind::ImsiBlacklist | Kind::MsisdnBlacklist => return vec![kind.label()],
        Kind::NaiUser | Kind::Wildcard => vec!["user", "host"],
        Kind::Subscriber => {
            let members = MEMBERS_MAX
                .iter()
                .flat_map(|(kind, most)| std::iter::repeat_n(kind.label(), *most));
            ["accountId"].into_iter().chain(members).collect()
        }
        _ => vec![kind.label()],
    };
    [&own, Type::WORDS].concat()
}

/// What is left of a row without a column of row numbers.
fn unnumbered(text: &str) -> &str {
    let is_number = |cell: &str| cell.trim_matches([' ', '"', '.']).parse::<u32>().is_ok();
    text.split_once(DELIMITERS).filter(|(first, _)| is_number(first)).map_or(text, |(_, rest)| rest)
}

pub(super) fn is_row(text: &str) -> bool {
    let first =
        unnumbered(text).split_once(DELIMITERS).map(|(first, _)| first.trim_matches([' ', '"']));
    matches!(first, Some("I" | "U" | "D" | "i" | "u" | "d"))
}

fn words_of_comment(text: &str) -> Option<Vec<String>> {
    let words = comment(text)?.split(|it: char| !it.is_alphabetic()).map(str::to_ascii_lowercase);
    Some(words.filter(|word| !word.is_empty() && !FILLERS.contains(&&**word)).collect())
}

fn kind_of(words: &[String]) -> Option<Kind> {
    let name = words.concat();
    let singulars = [Some(&*name), name.strip_suffix('s'), name.strip_suffix("es")];
    singulars.into_iter().flatten().find_map(|name| match name {
        "wildcardnaiuser" | "wildcardednaiuser" => Some(Kind::Wildcard),
        "domain" => Some(Kind::Domain),
        "externalid" | "localidentifier" => Some(Kind::ExternalId),
        "blacklistedimsi" => Some(Kind::ImsiBlacklist),
        "blacklistedmsisdn" => Some(Kind::MsisdnBlacklist),
        name => Kind::from_word(name),
    })
}

/// The kind that a comment names, if it says nothing else.
pub(super) fn heading(text: &str) -> Option<Kind> {
    kind_of(&words_of_comment(text)?)
}

/// The kind that a short comment starts with the name of.
pub(super) fn starts_like_heading(text: &str) -> Option<Kind> {
    let words = words_of_comment(text).filter(|words| words.len() <= HEADING_WORDS_MAX)?;
    (1..words.len()).rev().find_map(|count| kind_of(&words[..count]))
}

/// No first cell has a delimiter in it, so the first that a row has is its own.
fn split(text: &str) -> Result<Vec<Cow<'_, str>>> {
    let delimiter = text.chars().find(|it| DELIMITERS.contains(it)).unwrap_or(',');
    Splitter::new(delimiter as u8)
        .split(text)
        .ok_or_else(|| Code::ParseFailed.because("a quote is not closed"))
}

pub(super) fn row(kind: Kind, text: &str) -> Result<Write> {
    let cells = split(unnumbered(text))?;
    write(kind, &cells[0], &cells[1..], false)
}

/// Its first cell is `#pdba KIND U`.
pub(super) fn directive(text: &str) -> Result<Write> {
    let cells = split(text)?;
    match Vec::from_iter(cells[0].split_whitespace())[..] {
        [_, kind, verb] if let Some(kind) = Kind::from_word(kind) => {
            write(kind, verb, &cells[1..], true)
        }
        _ => Err(Code::ParseFailed.because("it is not #pdba, a kind and a row")),
    }
}

fn write(kind: Kind, verb: &str, cells: &[Cow<str>], is_exported: bool) -> Result<Write> {
    let mode = match verb {
        "I" | "i" => Some(Mode::Insert),
        "U" | "u" => Some(Mode::Update),
        "D" | "d" => None,
        _ => return Err(key::invalid("first cell", verb, "I, U or D")),
    };
    let (columns, mut fields) = (columns(kind), Vec::new());
    for (place, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
        let too_many = || {
            Code::ParseFailed
                .because(format!("a row of {kind} has at most {} cells", columns.len() + 1))
        };
        let label = *columns.get(place).ok_or_else(too_many)?;
        let text = match label {
            "imsi" | "msisdn" | "prefix" | "e164" | "accountId" => {
                let digits =
                    cells::number(cell, label).map_err(|why| Code::InvalidValue.because(why))?;
                digits.strip_prefix('+').map(|rest| Cow::from(rest.to_owned())).unwrap_or(digits)
            }
            _ => cells::unguarded(cell).into(),
        };
        fields.push((label, text));
    }
    let field = |label: &str| fields.iter().find(|(own, _)| *own == label).map(|(_, text)| &**text);
    if kind == Kind::Split {
        return Write::of_split(mode, is_exported, field);
    }
    if kind == Kind::Subscriber {
        let account = field("accountId").map(command::account).transpose()?.unwrap_or_default();
        let mut given = Addresses { account, routes: Vec::new() };
        for (kind, _) in MEMBERS_MAX {
            for (_, text) in fields.iter().filter(|(label, _)| *label == kind.label()) {
                given.add(Key::new(kind, text)?);
            }
        }
        Code::NoAddress.unless(!given.is_empty())?;
        let Some(mode) = mode else { return Ok(Write::DeleteGroup(given)) };
        return Ok(Write::Group {
            given,
            removed: Removed::Others,
            wanted: command::wanted_of(field)?,
            mode,
        });
    }
    let needed = |label| {
        field(label).ok_or_else(|| Code::MissingParameter.because(format!("no {label} is given")))
    };
    let name = needed(kind.label())?;
    let key =
        if kind.is_nai() { Key::nai(kind, name, needed("host")?) } else { Key::new(kind, name) }?;
    match mode {
        Some(mode) => Write::of_fields(key, mode, field),
        None => Ok(Write::Delete(vec![key])),
    }
}

/// The row that makes a record. `destinations` are its own, or its routing entities'.
pub(super) fn row_of(key: &Key, value: &Value, destinations: Option<&Destinations>) -> String {
    let mut cells = Vec::from_iter(key.fields().into_iter().map(|(_, text)| text));
    match value {
        Value::Destination(it) => {
            cells.extend([it.of_type.to_string(), it.fqdn.clone(), it.realm.clone()])
        }
        Value::Map(e164) => cells.push(e164.clone()),
        Value::Subscriber(it) => {
            cells = vec![it.account.clone()];
            for (kind, most) in MEMBERS_MAX {
                cells.extend(
                    it.of(kind)
                        .map(Key::to_string)
                        .chain(std::iter::repeat(String::new()))
                        .take(most),
                );
            }
        }
        Value::Split(Split { new_npa, start, end, phase }) => {
            cells = split::parts(key).into();
            cells.insert(2, new_npa.clone());
            cells.extend([split::time(*start), split::time(*end), phase.to_string()]);
        }
        Value::Mark | Value::Route(_) => {}
    }
    if let Some(destinations) = destinations {
        cells.extend(
            destinations
                .0
                .iter()
                .map(|name| if destinations.is_empty() { NONE } else { name }.to_owned()),
        );
    }
    cells.into_iter().fold("U".into(), |row, cell| row + "," + &cells::guarded(cell))
}
