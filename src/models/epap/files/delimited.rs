//! Reading raw delimited text, in which a comment line heads each kind of record.

use std::borrow::Cow;

use super::action::{self, Action, Source};
use super::{Splitter, cell_value, cells_of, columns, malformed};
use crate::front::Parsed;
use crate::models::epap::code::{Result, invalid_value};
use crate::models::epap::command::Write;
use crate::models::epap::records::{Imsi, Kind};
use crate::models::epap::wire::{Dialect, Style};
use crate::values::Number;

/// Words that a heading may have besides the name of its kind.
const FILLERS: [&str; 8] =
    ["section", "single", "individual", "network", "nested", "records", "data", "table"];

/// Only a comment that says nothing else is a heading. Rows under one that is not recognised do not
/// fit the columns above them, and so fail.
fn heading(comment: &str) -> Option<Kind> {
    let comment = comment.to_ascii_lowercase();
    let words =
        comment.split(|c: char| !c.is_ascii_alphabetic()).filter(|it| !FILLERS.contains(it));
    match String::from_iter(words).trim_end_matches('s') {
        "entitie" | "entity" | "ne" => Some(Kind::Entity),
        "imsi" => Some(Kind::Imsi),
        "imsirange" => Some(Kind::ImsiRange),
        "dn" => Some(Kind::Dn),
        "dnblock" | "dnblk" | "blockdn" => Some(Kind::DnBlock),
        "imei" => Some(Kind::Imei),
        "imeiblock" | "imeiblk" | "blockimei" => Some(Kind::ImeiBlock),
        _ => None,
    }
}

pub(super) fn is_heading(line: &str) -> bool {
    super::comment(line).and_then(heading).is_some()
}

/// Whatever follows the first cell. A first cell with a delimiter in it is quoted.
fn delimiter(row: &str) -> u8 {
    let mut is_quoted = false;
    let end = row.bytes().position(|byte| {
        is_quoted ^= byte == b'"';
        !is_quoted && b",|; \t".contains(&byte)
    });
    let rest = &row[end.unwrap_or(row.len())..];
    match rest.trim_start().bytes().next() {
        Some(next @ (b',' | b'|' | b';')) => next,
        _ if rest.starts_with('\t') => b'\t',
        _ => b' ',
    }
}

#[derive(Default)]
pub(super) struct Delimited {
    kind: Option<Kind>,
    splitter: Option<Splitter>,
}

impl Delimited {
    pub fn take_heading(&mut self, comment: &str) {
        self.kind = heading(comment).or(self.kind);
    }

    /// Its numbers are in full, so no prefix applies.
    pub fn row(&mut self, row: &str, dialect: Dialect, source: Source) -> Parsed {
        let is_wide = dialect != Dialect::Epap || self.kind == Some(Kind::ImsiRange);
        let style = Style::plain(if is_wide { Dialect::Full } else { Dialect::Epap });
        let action = self.action(row.trim_start(), style).map(|action| match action {
            Action::Write(Write::EnterDnBlock { block, .. }) if source == Source::OwnExport => {
                Action::EnterOrShowBlock(block)
            }
            action => action.of_file(source),
        });
        action::parsed(action, style)
    }

    fn action(&mut self, row: &str, style: Style) -> Result<Action> {
        let kind =
            self.kind.ok_or(malformed("No heading, such as # Single DNs, comes before it"))?;
        let delimiter = delimiter(row);
        self.splitter.take_if(|splitter| splitter.delimiter != delimiter);
        let mut cells =
            cells_of(self.splitter.get_or_insert_with(|| Splitter::new(delimiter)), row)?;
        let (verb, labels) = columns::of(kind);
        if kind == Kind::Entity {
            mend_entity(&mut cells);
        }
        if cells.iter().skip(labels.len()).any(|cell| !cell.is_empty()) {
            return Err(malformed("Too many columns"));
        }
        if cells.len() < 2 {
            return Err(malformed("Too few columns"));
        }
        let mut values = Vec::with_capacity(labels.len());
        for (label, cell) in labels.iter().zip(&cells) {
            values.push((*label, columns::word(label, cell_value(cell, label)?)));
        }
        let imsi = (kind == Kind::Dn).then(|| values.remove(1).1).filter(|text| !text.is_empty());
        let imsi = imsi
            .map(|text| Number::parse(text).and_then(Imsi::new).ok_or(invalid_value("imsi")))
            .transpose()?;
        Ok(Action::of_row(action::write_from(verb, values, style)?, imsi))
    }
}

/// Allows for the ways in which an entity's row is written other than by its list of columns.
fn mend_entity(cells: &mut Vec<Cow<str>>) {
    const PCTYPE: usize = 2;
    const GC: usize = 4;
    const CCGT: usize = 7;
    const DA: usize = 11;
    // With no column for the group code, which has two letters, the routing indicator stands there.
    if cells.get(GC).is_some_and(|cell| cell.len() == 1) {
        cells.insert(GC, "".into());
        let is_da = |cell: &Cow<str>| cell.len() == 1;
        if cells.get(DA + 1).is_some_and(is_da) && cells[CCGT..=DA].iter().all(|it| it.is_empty()) {
            cells.remove(DA);
        }
    }
    cells.resize(cells.len().max(GC), "".into());
    // `natl` and `nl24` share their first letter, but not the shape of their point codes.
    if cells[PCTYPE].eq_ignore_ascii_case("n") && cells[PCTYPE + 1].matches('-').count() == 2 {
        cells[PCTYPE] = "nl24".into();
    }
    // With no point code, the defaults of the other columns say nothing.
    if cells[PCTYPE].is_empty() {
        for (place, default) in [(GC + 1, "g"), (CCGT, "n")] {
            if let Some(cell) = cells.get_mut(place).filter(|it| it.eq_ignore_ascii_case(default)) {
                *cell = "".into();
            }
        }
    }
}
