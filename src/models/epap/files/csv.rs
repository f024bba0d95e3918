//! Reading a CSV whose header names its columns as PDBI names its parameters.

use std::borrow::Cow;

use super::action::{self, Action};
use super::recent;
use super::{Splitter, WRITE_A_FEED, cell_value, cells_of, columns, is_blank, is_data, malformed};
use crate::front::{Command, Parsed};
use crate::models::epap::code::{Code, Result};
use crate::models::epap::records::LIST_LABELS;
use crate::models::epap::wire::Style;
use crate::models::epap::wire::grammar::Verb;
use crate::proto::v1::ImportOptions;
use crate::text::{Line, cells, excerpt, typed};

/// How many lines, not counting blank ones, the header is looked for in.
const HEADER_WITHIN: usize = 30;
const KEYS: [&str; 9] = ["dn", "bdn", "edn", "imsi", "imei", "bimei", "eimei", "bimsi", "eimsi"];
const PREFIXED: [&str; 7] = ["dn", "bdn", "edn", "nsdn", "imsi", "bimsi", "eimsi"];
const ENTITIES: [&str; 4] = ["sp", "rn", "vms", "grn"];
const ORDERS: [&str; 8] =
    ["action", "operation", "command", "delete", "remove", "status", "type", "force"];
const ALIASES: [(&str, &str); 5] = [
    ("msisdn", "dn"),
    ("number", "dn"),
    ("phonenumber", "dn"),
    ("routingnumber", "rn"),
    ("portabilitytype", "pt"),
];

fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Whether a column that is no field may yet be meant as one, or say what to do with its row.
fn may_matter(verb: &str, name: &str) -> bool {
    let name = name.to_lowercase();
    let mut words = name.split(|c: char| !c.is_alphanumeric());
    let mut labels = Verb::named(verb).into_iter().flat_map(Verb::params).map(|param| param.label);
    words.any(|word| ORDERS.contains(&word) || label(verb, word).is_some())
        || labels
            .any(|label| label.len() > 2 && strsim::damerau_levenshtein(label, &plain(&name)) <= 1)
        || plain(&name).len() <= 2
}

fn label(verb: &str, name: &str) -> Option<&'static str> {
    let name = plain(name);
    let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(&*name, |(_, label)| label);
    let label = Verb::named(verb)?.param(name)?.label;
    (!["iid", "timeout", "force"].contains(&label)).then_some(label)
}

struct Header {
    line: u64,
    splitter: Splitter,
    names: Vec<String>,
    verbs: [&'static str; 2],
}

fn starts_with_number(row: &str) -> bool {
    let digits =
        row.trim_start_matches([' ', '\t', '"', '+']).bytes().take_while(u8::is_ascii_digit);
    digits.count() >= 5
}

/// The line before the rows that names a key and the most columns. A title may name some too.
fn header(start: &[Line]) -> Option<Header> {
    let mut best = (0, None);
    let mut splitters = b",;\t|".map(Splitter::new);
    for line in start.iter().filter(|line| !is_blank(&line.text)).take(HEADER_WITHIN) {
        if best.0 > 0
            && line.text.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.len() >= 5)
        {
            break;
        }
        for splitter in &mut splitters {
            let names = splitter.split(&line.text).unwrap_or_default();
            let is_of_eir = names
                .iter()
                .any(|name| label("ent_eir", name).is_some_and(|it| it.ends_with("imei")));
            let verbs = if is_of_eir { ["ent_eir", "upd_eir"] } else { ["ent_sub", "upd_sub"] };
            let labels = Vec::from_iter(names.iter().filter_map(|name| label(verbs[0], name)));
            let is_remark = super::comment(&line.text).is_some()
                && names[0] != "#"
                && labels.len() < names.len().max(2);
            let score = labels.len() * 1000 + names.len().min(999);
            if score > best.0 && !is_remark && labels.iter().any(|label| KEYS.contains(label)) {
                let names = names.into_iter().map(Cow::into_owned).collect();
                best = (score, Some((line.number, splitter.delimiter, names, verbs)));
            }
        }
    }
    best.1.map(|(line, delimiter, names, verbs)| Header {
        line,
        splitter: Splitter::new(delimiter),
        names,
        verbs,
    })
}

pub(super) fn header_line(start: &[Line]) -> Option<&Line> {
    let number = header(start)?.line;
    start.iter().find(|line| line.number == number)
}

/// Whether the first cells of the first rows count up from 0, 1 or 2.
fn has_row_numbers(start: &[Line], header: &Header) -> bool {
    let rows = start.iter().filter(|line| line.number > header.line && is_data(line));
    let mut splitter = Splitter::new(header.splitter.delimiter);
    let first =
        |line: &Line| splitter.split(&line.text)?[0].trim_end_matches('.').parse::<u64>().ok();
    match Vec::from_iter(rows.take(3).map(first))[..] {
        [Some(first @ 0..=2), ref rest @ ..] => {
            rest.iter().zip(first + 1..).all(|(found, due)| *found == Some(due))
        }
        _ => false,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Param(&'static str),
    Ignored,
    Unnamed,
}

pub(super) struct Csv {
    header: Header,
    columns: Vec<Column>,
    /// Columns that are ignored although nobody said so.
    pub left_out: Vec<String>,
    options: ImportOptions,
    /// A later header could not be used, so what the rows under it mean is not known.
    is_lost: bool,
}

impl Csv {
    pub fn new(start: &[Line], options: &ImportOptions) -> std::result::Result<Self, String> {
        let header =
            header(start).ok_or("the file has no header such as dn,rn,pt near its start")?;
        let (mut columns, mut left_out) = (Vec::new(), Vec::new());
        let is_outcome =
            |label: &str| ["sp", "rn"].contains(&label) || LIST_LABELS.contains(&label);
        let has_outcome =
            header.names.iter().any(|name| label(header.verbs[0], name).is_some_and(is_outcome));
        let is_numbered = has_row_numbers(start, &header);
        for (place, name) in header.names.iter().enumerate() {
            let (shown, line) = (excerpt(name, 40), header.line);
            columns.push(match label(header.verbs[0], name) {
                None if place == 0 && is_numbered => Column::Ignored,
                _ if name.is_empty() => Column::Unnamed,
                _ if options.ignore_columns.iter().any(|it| plain(it) == plain(name)) => {
                    Column::Ignored
                }
                Some(label) if columns.contains(&Column::Param(label)) => {
                    return Err(format!("the header in line {line} has {label} twice"));
                }
                Some(label) => Column::Param(label),
                None if has_outcome && !may_matter(header.verbs[0], name) => {
                    left_out.push(format!("{shown:?}"));
                    Column::Ignored
                }
                None if has_outcome => {
                    let advice = "rename it, or name it in --ignore-columns";
                    return Err(format!(
                        "the column {shown:?} in line {line} is no field; {advice}"
                    ));
                }
                // It may be the one that has the routes.
                None => {
                    let lacks = format!("the header in line {line} has no rn, sp or list");
                    return Err(format!(
                        "{lacks}, and {shown:?} is no field; rename its columns, or {WRITE_A_FEED}"
                    ));
                }
            });
        }
        let is_key =
            |column: &Column| !matches!(column, Column::Param(label) if !KEYS.contains(label));
        let is_ignored =
            |name: &String| options.ignore_columns.iter().any(|it| plain(it) == plain(name));
        if columns.iter().all(is_key) && header.names.iter().any(is_ignored) {
            return Err(format!(
                "the columns that are left would give its numbers no route; {WRITE_A_FEED}"
            ));
        }
        let has = |label| columns.contains(&Column::Param(label));
        if options.update && has("imsi") && (has("dn") || has("imei")) {
            return Err("update cannot change which IMSI a DN or an IMEI has".into());
        }
        left_out.truncate(10);
        Ok(Self { header, columns, left_out, options: options.clone(), is_lost: false })
    }

    /// Whether a line that starts with `#` has the shape of a row, as `#N/A,7001` has.
    pub fn may_be_row(&self, line: &Line, comment: &str) -> bool {
        let has_cells = |cells: Vec<Cow<str>>| {
            cells.len() >= self.columns.len() && cells.iter().skip(1).any(|cell| !cell.is_empty())
        };
        line.number > self.header.line
            && !comment.starts_with([' ', '\t'])
            && Splitter::new(self.header.splitter.delimiter)
                .split(&line.text)
                .is_some_and(has_cells)
    }

    /// `None` for a title, and for a header. Files that were joined may each have their own.
    pub fn row(&mut self, line: &Line, style: Style) -> Option<Parsed> {
        let cells = cells_of(&mut self.header.splitter, &line.text);
        if line.number <= self.header.line {
            let is_row = line.number < self.header.line && starts_with_number(&line.text);
            return is_row.then(|| action::parsed(Err(malformed("Row above the header")), style));
        }
        let mut action = cells.and_then(|cells| self.command(&cells, style));
        let alone = std::slice::from_ref(line);
        // The test for a word is only a quick way to rule most rows out.
        let names_key = || {
            ["dn", "imsi", "imei", "number"]
                .iter()
                .any(|key| line.text.to_ascii_lowercase().contains(key))
        };
        if action.is_err() && names_key() && header(alone).is_some() {
            let is_same = header(alone).is_some_and(|it| it.names == self.header.names);
            match Self::new(alone, &self.options) {
                _ if is_same && !self.is_lost => return None,
                Ok(next) => {
                    *self = next;
                    return None;
                }
                Err(why) => (self.is_lost, action) = (true, Err(Code::ParseFailed.because(why))),
            }
        }
        Some(action.map_err(|refusal| action::failure(&refusal, style)))
    }

    fn command(&self, cells: &[Cow<str>], style: Style) -> Result<Box<dyn Command>> {
        let named = self.columns.iter().rposition(|it| matches!(it, Column::Param(_))).unwrap_or(0);
        if self.is_lost {
            return Err(malformed("The header above it cannot be used"));
        }
        if cells[0].starts_with('#')
            && !typed::is_error_value(&cells[0])
            && self.columns[0] != Column::Ignored
        {
            return Err(malformed("A comment needs a space after its #"));
        }
        // It may have been cut short in the middle of a number.
        if cells.len() <= named {
            return Err(malformed("Too few columns"));
        }
        let mut values = Vec::with_capacity(cells.len());
        for (place, cell) in cells.iter().enumerate() {
            match self.columns.get(place) {
                Some(Column::Param(label)) => values.push((*label, value(label, cell)?)),
                Some(Column::Ignored) => {}
                _ if cell.is_empty() => {}
                _ => return Err(malformed("Value in a column with no name")),
            }
        }
        // All that the row means besides its DN, in a form that no command's text has.
        let (mut dn, mut rest) = ("", String::with_capacity(64));
        rest.push(if self.options.update { 'u' } else { 'e' });
        for (label, value) in &values {
            match *label {
                "dn" => dn = value,
                _ => rest.extend([label, "\n", value, "\n"]),
            }
        }
        recent::parse(dn, &rest, style, || self.action(&values, style))
    }

    fn action(&self, values: &[(&str, Cow<str>)], style: Style) -> Result<Action> {
        let [enter, update] = self.header.verbs;
        let given = values.iter().map(|(label, value)| (*label, &**value));
        let entered = action::write_from(enter, given.clone(), style)?;
        let entered = Action::of_row(entered, None);
        if !self.options.update {
            return Ok(entered);
        }
        let has = |wanted: &[&str]| {
            given.clone().any(|(label, text)| wanted.contains(&label) && !text.is_empty())
        };
        let cleared = given.clone().map(|(label, text)| match label {
            _ if !text.is_empty() || KEYS.contains(&label) => (label, text),
            "sp" | "rn" if has(&["sp", "rn"]) => (label, ""),
            "split" if !has(&["bdn"]) => (label, ""),
            "svn" => (label, if has(&["imei"]) { "0" } else { "" }),
            "white" | "gray" | "black" => (label, "no"),
            _ => (label, "none"),
        });
        Ok(Action::Upsert(Box::new((action::write_from(update, cleared, style)?, entered))))
    }
}

/// A number after a `+` is in full, so no prefix is put before it.
fn value<'a>(label: &str, cell: &'a str) -> Result<Cow<'a, str>> {
    if KEYS.contains(&label) || label == "nsdn" {
        let digits = cells::number(cell, label).map_err(|why| Code::InvalidValue.because(why))?;
        return Ok(match digits.strip_prefix('+') {
            Some(digits) if PREFIXED.contains(&label) => format!("#{digits}").into(),
            _ if label.ends_with("imei") => typed::imei(&digits).to_owned().into(),
            _ => digits,
        });
    }
    let text = cell_value(cell, label)?;
    Ok(
        match text
            .strip_prefix('+')
            .filter(|rest| rest.bytes().all(|it| it.is_ascii_hexdigit()) && !rest.is_empty())
        {
            Some(digits) if ENTITIES.contains(&label) => digits.into(),
            _ => columns::word(label, text).into(),
        },
    )
}
