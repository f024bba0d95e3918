//! Feeds: how to read a file in someone else's layout as records of any kind in the catalog.
//!
//! A feed is parsed by `spec`. Its `rows` come from delimited text, a sheet or XML, and its `templates` make
//! of each what it [`Asked`] for. That `deed` is done by the usual rules (`writes`, `ranges`), or is
//! first compared with what is stored (`sync`). What always holds:
//!
//! - A row becomes a record, is skipped because the feed says so, or is reported with its line.
//! - A feed reads nothing but its row, its tables and the date, and its work for a row is bounded.

mod deed;
mod guess;
mod ranges;
mod rows;
mod spec;
pub(super) mod sync;
mod templates;
mod values;
mod writes;

use std::ops::Range;

use encoding_rs::Encoding;

use super::{Error, Result};
use crate::front::catalog::{Catalog, Field, Kind};
use crate::proto::v1::Record;
use crate::text::printable;
use crate::values::keywords;
pub(super) use deed::Deed;
pub(crate) use guess::guess;
pub(super) use rows::{BadRow, Row, Rows};
pub(crate) use spec::table_files;
pub(super) use templates::MISSING_KEY;
use templates::{Part, Templates, Trouble};

keywords! { Mode { Add = "add", Update = "update", Delete = "delete", Sync = "sync" } }
keywords! { Overlap { Fail = "fail", Later = "later", Narrower = "narrower" } }

/// What is `None` is worked out from the file.
#[derive(Clone, Default)]
pub(crate) struct Layout {
    pub member: Option<String>,
    delimiter: Option<String>,
    has_header: Option<bool>,
    encoding: Option<&'static Encoding>,
    element: Option<String>,
}

pub(crate) struct Feed {
    pub(super) mode: Mode,
    overlap: Overlap,
    /// The keys that a sync owns, in order and apart.
    scope: Vec<Range<Vec<u8>>>,
    pub(super) remove_percent_max: f64,
    pub(super) layout: Layout,
    catalog: &'static dyn Catalog,
    kind: &'static Kind,
    /// Those that it gives, in their kind's order, which has the keys first.
    fields: Vec<Field>,
    templates: Templates,
}

/// The values are those of the feed's fields. An empty one is none.
pub(super) enum Asked {
    Skip,
    Put(Vec<String>),
    Delete(Vec<String>),
}

impl Feed {
    /// The inner error fails the row, and the outer one the whole file. `today` is a date in ISO's form.
    pub(super) fn ask(
        &self,
        row: Row,
        today: &str,
    ) -> Result<std::result::Result<(Asked, Row), BadRow>> {
        let context = self.templates.context(row, today);
        let asked = self.asked(&context);
        let row = context.into_row();
        match asked {
            Ok(asked) => Ok(Ok((asked, row))),
            Err(Trouble::OfRow(why)) => Ok(Err(BadRow::of_value(row, why))),
            Err(Trouble::OfFeed(why)) => {
                Err(Error::Invalid(printable(&format!("at line {} of the file: {why}", row.line))))
            }
        }
    }

    fn asked(&self, context: &templates::Context) -> std::result::Result<Asked, Trouble> {
        if context.holds(Part::SkipIf)? {
            return Ok(Asked::Skip);
        }
        let deletes = self.mode == Mode::Delete || context.holds(Part::DeleteIf)?;
        let (mut all, mut routes) = (Vec::with_capacity(self.fields.len()), None);
        for (place, field) in self.fields.iter().enumerate() {
            let is_needed = !deletes || field.is_key || field.is_name || field.is_list;
            let text = if is_needed {
                context.render_as(Part::Field(place), field.is_key || field.is_route)?
            } else {
                String::new()
            };
            if field.is_route && !deletes {
                *routes.get_or_insert(0) += usize::from(!text.trim().is_empty());
            }
            all.push(values::clean(self.kind, field, text).map_err(Trouble::OfRow)?);
        }
        if routes == Some(0) && self.is_of_numbers() {
            let why =
                "the row gives its number no route; to mean that, have the template give none";
            return Err(Trouble::OfRow(why.into()));
        }
        Ok(if deletes { Asked::Delete(all) } else { Asked::Put(all) })
    }

    /// Whether a record of its kind would, with no route, hide the one that routes its number.
    fn is_of_numbers(&self) -> bool {
        self.kind.all_fields().filter(|field| field.is_route).count() > 1
    }

    /// How many rows the file says that it has, if the feed asks that.
    pub(super) fn row_count(&self, first: Row, today: &str) -> Result<Option<u64>> {
        let context = self.templates.context(first, today);
        let text = context.render(Part::RowCount).map_err(
            |(Trouble::OfRow(why) | Trouble::OfFeed(why))| Error::Invalid(printable(&why)),
        )?;
        match text.trim() {
            _ if !self.templates.has(Part::RowCount) => Ok(None),
            text => text.parse().map(Some).map_err(|_| {
                Error::Invalid(format!(
                    "the row count in the first row is {text:?}, which is no number"
                ))
            }),
        }
    }

    pub(super) fn rows(&self, content: &super::Content) -> Result<Rows> {
        Rows::open(content, &self.layout, self.templates.columns())
    }

    #[cfg(any(test, fuzzing))]
    pub fn read_through(&self, content: &super::Content) -> Result<()> {
        let mut rows = self.rows(content)?;
        while let Some(row) = rows.next()? {
            row.ok().map(|row| self.ask(row, "2027-01-31")).transpose()?;
        }
        Ok(())
    }

    /// Whether one of its rows may take an item from the record of another.
    pub(super) fn gives_lists(&self) -> bool {
        self.fields.iter().any(|field| field.is_list)
    }

    fn given<'a>(&self, values: &'a [String]) -> Vec<(Field, &'a str)> {
        self.fields.iter().copied().zip(values.iter().map(String::as_str)).collect()
    }

    fn record(&self, values: &[String]) -> Record {
        Record::new(
            self.kind.name,
            self.fields.iter().map(|field| field.label).zip(values.iter().cloned()),
        )
    }

    /// A line of a preview.
    pub(super) fn in_words(&self, asked: &Asked) -> String {
        printable(&match asked {
            Asked::Skip => "skipped".into(),
            Asked::Put(values) => self.record(values).to_string(),
            Asked::Delete(values) => format!("delete {}", self.record(values)),
        })
    }
}
