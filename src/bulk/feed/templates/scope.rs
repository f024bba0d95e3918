//! What a template can see: `row`, `cell`, `tables` and `today`.
//!
//! Jinja lets a look-up only succeed or be undefined, so what is wrong with one is noted beside it.

use std::sync::Arc;

use arrayvec::ArrayString;
use minijinja::Value;
use minijinja::value::{Enumerator, Object, ObjectRepr};
use parking_lot::Mutex;

use super::{Table, Trouble};
use crate::bulk::feed::rows::{Lacking, Row};
use crate::text::{cells, excerpt, typed};

pub(super) const NAMES: [&str; 4] = ["row", "cell", "tables", "today"];

pub(super) struct Tables(Vec<(String, Table)>);

impl Tables {
    pub fn new(tables: Vec<(String, Table)>) -> Self {
        Self(tables)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| own == name)
    }
}

pub(super) struct Scope {
    pub row: Row,
    tables: Arc<Tables>,
    today: ArrayString<16>,
    findings: Mutex<Findings>,
}

/// Of one template's run.
#[derive(Default)]
pub(super) struct Findings {
    /// The first.
    pub trouble: Option<Trouble>,
    /// The latest key that a table lacked.
    pub miss: Option<String>,
    /// Whether it has read an empty cell, and whether any other.
    pub has_read_nothing: bool,
    pub has_read_text: bool,
    /// The place of one with a date that does not compare as text.
    pub odd_date: Option<usize>,
}

/// Such as `31/01/2027`, `2027.01.31` or `20270131`.
fn is_odd_date(cell: &str) -> bool {
    let day = cell.split([' ', 'T']).next().unwrap_or_default();
    let parts = day.split(['/', '.', '-']).count();
    let is_iso = day.as_bytes().get(4) == Some(&b'-');
    !is_iso
        && day.starts_with(|it: char| it.is_ascii_digit())
        && (parts == 3 || (day.len() == 8 && day.starts_with("20")))
}

impl std::fmt::Debug for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "line {}", self.row.line)
    }
}

#[derive(Debug)]
enum Piece {
    Row(Arc<Scope>),
    Cells(Arc<Scope>),
    Tables(Arc<Scope>),
    Table(Arc<Scope>, usize),
}

impl Scope {
    pub fn new(row: Row, tables: Arc<Tables>, today: &str) -> Self {
        Self {
            row,
            tables,
            today: ArrayString::from(today).unwrap_or_default(),
            findings: Mutex::default(),
        }
    }

    pub fn take_findings(&self) -> Findings {
        std::mem::take(&mut self.findings.lock())
    }

    fn note(&self, trouble: Trouble) -> Option<Value> {
        self.findings.lock().trouble.get_or_insert(trouble);
        None
    }

    /// No template can make sense of a cell that has lost its value.
    fn cell(&self, place: usize) -> Option<Value> {
        let name = || self.row.header.name_of(place);
        if let Some(cell) = self.row.cell(place) {
            let mut findings = self.findings.lock();
            findings.has_read_text |= !cell.is_empty();
            findings.has_read_nothing |= cell.is_empty();
            findings.odd_date =
                findings.odd_date.or((cell.len() <= 30 && is_odd_date(cell)).then_some(place));
        }
        match self.row.cell(place) {
            None => self.note(Trouble::OfRow(format!(
                "the row has only {} cells, and so no {}",
                self.row.cells(),
                name()
            ))),
            Some(cell) if typed::is_error_value(cell) => {
                self.note(Trouble::OfRow(format!("{} is a spreadsheet's error value", name())))
            }
            Some(cell) if typed::has_exponent(cell) => self.note(Trouble::OfRow(format!(
                "{} has an exponent, so a spreadsheet has rounded it; save the column as text",
                name()
            ))),
            Some(cell) => Some(
                if cell.starts_with('=') || cell.ends_with(|it: char| it.is_ascii_digit()) {
                    cells::unguarded(cell)
                } else {
                    cell
                }
                .into(),
            ),
        }
    }

    fn named(&self, name: &str) -> Option<Value> {
        match self.row.header.place(name) {
            Ok(place) => self.cell(place),
            Err(Lacking::Absent) if self.row.header.is_of_one_row => {
                self.findings.lock().has_read_nothing = true;
                Some("".into())
            }
            Err(lacking) if self.row.header.is_of_one_row => {
                self.note(Trouble::OfRow(self.row.header.explain(name, &lacking)))
            }
            Err(lacking) => self.note(Trouble::OfFeed(self.row.header.explain(name, &lacking))),
        }
    }

    fn entry(&self, table: usize, key: &Value) -> Option<Value> {
        let (name, entries) = &self.tables.0[table];
        let key = key.as_str().map_or_else(|| key.to_string().into(), std::borrow::Cow::Borrowed);
        let found = entries.get(&*key).or_else(|| entries.get(typed::whole(&key))).cloned();
        if found.is_none() {
            self.findings.lock().miss = Some(format!("{name} {:?}", excerpt(&key, 100)));
        }
        found
    }
}

impl Object for Scope {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    fn get_value_by_str(self: &Arc<Self>, key: &str) -> Option<Value> {
        let piece = match key {
            "row" => Piece::Row,
            "cell" => Piece::Cells,
            "tables" => Piece::Tables,
            "today" => return Some(self.today.as_str().into()),
            _ => return None,
        };
        Some(Value::from_object(piece(self.clone())))
    }
}

impl Object for Piece {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if let Self::Cells(_) = **self { ObjectRepr::Seq } else { ObjectRepr::Map }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        match &**self {
            Self::Row(scope) => scope.named(key.as_str()?),
            Self::Cells(scope) => match (key.as_usize()?, scope.row.header.differs_from) {
                (place, Some(from)) if place >= from => scope.note(Trouble::OfRow(format!(
                    "cell[{place}] is another element here than in the first row"
                ))),
                (place, _) => scope.cell(place),
            },
            Self::Tables(scope) => {
                let table =
                    scope.tables.0.iter().position(|(name, _)| key.as_str() == Some(name))?;
                Some(Value::from_object(Self::Table(scope.clone(), table)))
            }
            Self::Table(scope, table) => scope.entry(*table, key),
        }
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        if let Self::Cells(scope) = &**self {
            Enumerator::Seq(scope.row.cells())
        } else {
            Enumerator::NonEnumerable
        }
    }
}
