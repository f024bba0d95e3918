//! Records of any data model as labelled text, for the console, the command log, feeds and `pdba records`.

mod editor;
mod field;
mod reversal;

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use super::Parsed;
use crate::engine::store::{self, KeyPattern, Read, Table};
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::front::settings::Settings;
use crate::proto::internal::past::Change;
use crate::proto::v1::{Record, RecordKind, record, record_kind};
use crate::values::{Number, Span, keywords};
pub(crate) use editor::{Editor, Given};
pub(crate) use field::{Field, Form, field, items_of, list_of};
pub(crate) use reversal::{Reversal, tied};

keywords! { Action { Add = "add", Change = "change", Delete = "delete" } }

pub(crate) struct Kind {
    pub model: &'static str,
    pub name: &'static str,
    pub title: &'static str,
    pub table: Table,
    pub fields: &'static [&'static [Field]],
}

type RowTest = dyn Fn(&[u8], &Bytes) -> bool + Send;

/// The rows that tell of one number or name.
pub(crate) struct Subject {
    /// They hold every such row, and may hold others.
    pub patterns: Vec<KeyPattern>,
    pub is_in: Box<RowTest>,
}

/// What a data model tells of its records.
pub(crate) trait Catalog: Sync {
    /// One whose fields depend on the settings has none here.
    fn kinds(&self) -> &'static [Kind];

    /// The same, each with all its fields.
    fn kinds_under(&self, _: &Settings) -> &'static [Kind] {
        self.kinds()
    }

    /// Whether its records may show `used_by`.
    fn counts_users(&self, _: &Kind) -> bool {
        false
    }

    /// `None` for a row that is no record of its own.
    fn describe(&self, key: &[u8], value: Bytes) -> store::Result<Option<Record>>;

    /// The same for a row that is in `tables` now, which may know more of it.
    fn describe_in(
        &self,
        _tables: &dyn Read,
        key: &[u8],
        value: Bytes,
    ) -> store::Result<Option<Record>> {
        self.describe(key, value)
    }

    /// The keys of the records whose names start with `search`, in ascending order. It is not empty.
    fn starting_with(&self, kind: &Kind, search: &str) -> Vec<Range<Vec<u8>>>;

    /// The records that `text` names, or lies in.
    fn find(&self, tables: &dyn Read, text: &str) -> store::Result<Vec<Record>>;

    fn subject(&self, text: &str) -> Subject;

    /// The command that makes an edit, and its text for the log. An empty value clears its field.
    ///
    /// The fields are the kind's own, each at most once and in its order, with all its keys among them.
    /// With one item of a fixed list and nothing else, an add or a delete is about that item alone.
    fn edit(
        &self,
        kind: &Kind,
        action: Action,
        fields: &[(Field, &str)],
    ) -> Result<(String, Parsed), String>;

    /// For a kind with a fixed field or a list: makes the record just as given, whether or not it exists.
    fn replace(&self, kind: &Kind, fields: &[(Field, &str)]) -> Result<Parsed, String> {
        self.edit(kind, Action::Add, fields).map(|(_, command)| command)
    }

    /// The key of the row that a record with these fields has. `None` if they are not valid.
    fn row_of(&self, kind: &Kind, fields: &[(Field, &str)]) -> Option<Vec<u8>>;

    /// The record that these fields name.
    fn named(
        &self,
        tables: &dyn Read,
        kind: &Kind,
        fields: &[(Field, &str)],
    ) -> Result<Option<Record>, Failure>;

    /// If the range that holds `number` is nested, makes plain ranges of it and of all that it is nested with.
    /// It gives each of those, with the range that it was a part of.
    fn flatten(
        &self,
        _draft: &mut Draft,
        _number: Number,
    ) -> Result<Vec<[Span<Number>; 2]>, Failure> {
        Ok(Vec::new())
    }

    /// For those of a transaction's changes that are to its own tables.
    fn reversals(&self, changes: &[Change]) -> store::Result<Vec<Reversal>>;
}

/// Those of all data models.
#[derive(Clone, Copy)]
pub(crate) struct Catalogs(pub &'static [&'static dyn Catalog]);

impl Catalogs {
    pub fn kinds(self) -> impl Iterator<Item = (&'static dyn Catalog, &'static Kind)> {
        self.0.iter().flat_map(|catalog| catalog.kinds().iter().map(|kind| (*catalog, kind)))
    }

    pub fn named(self, name: &str) -> Result<(&'static dyn Catalog, &'static Kind), String> {
        self.kinds().find(|(_, kind)| kind.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names = Vec::from_iter(self.kinds().map(|(_, kind)| kind.name)).join(", ");
            format!("the kind {name:?} is not one of {names}")
        })
    }

    pub fn editors(self, settings: &Settings) -> impl Iterator<Item = Editor> {
        self.0.iter().flat_map(|&catalog| {
            catalog.kinds_under(settings).iter().map(move |kind| Editor { catalog, kind })
        })
    }

    pub fn editor(self, settings: &Settings, name: &str) -> Result<Editor, String> {
        let (catalog, plain) = self.named(name)?;
        let kind = catalog.kinds_under(settings).iter().find(|it| it.name == plain.name);
        Ok(Editor { catalog, kind: kind.unwrap_or(plain) })
    }

    pub fn describe(self, key: &[u8], value: Bytes) -> store::Result<Option<Record>> {
        let owner = self.kinds().find(|(_, kind)| kind.table == Table::of(key));
        owner.map_or(Ok(None), |(catalog, _)| catalog.describe(key, value))
    }

    pub fn find(self, tables: &dyn Read, text: &str) -> store::Result<Vec<Record>> {
        let found = self.0.iter().map(|catalog| catalog.find(tables, text));
        Ok(found.collect::<store::Result<Vec<_>>>()?.concat())
    }
}

impl Kind {
    pub fn all_fields(&self) -> impl Iterator<Item = Field> + use<> {
        self.fields.iter().copied().flatten().copied()
    }

    /// Whether its first two fields are the ends of a range. Its rows are keyed by the second.
    pub fn is_range(&self) -> bool {
        self.all_fields().take(2).filter(|field| field.is_key && field.form != Form::Text).count()
            == 2
    }

    pub fn describe(&self, count: u64) -> RecordKind {
        let describe = |field: Field| record_kind::Field {
            label: field.label.into(),
            help: field.help.into(),
            is_key: field.is_key,
            is_fixed: field.is_fixed,
            is_name: field.is_name,
            takes_json: field.takes_json(),
            default_value: field.default.into(),
            choices: field.choices.iter().map(|choice| choice.to_string()).collect(),
        };
        let fields = self.all_fields().map(describe).collect();
        let [model, name, title] = [self.model, self.name, self.title].map(Into::into);
        RecordKind { model, name, title, count, fields }
    }

    /// An edit as the arguments of `pdba records`, for the log.
    pub fn in_words(&self, action: Action, given: &[(Field, &str)]) -> String {
        let fields = given.iter().map(|(field, value)| format!(" {}={value}", field.label));
        format!("records {action} {}{}", self.name, String::from_iter(fields))
    }

    /// The given fields, checked as [`Catalog::edit`] needs them.
    pub fn check<'a>(
        &self,
        action: Action,
        given: &'a [record::Field],
    ) -> Result<Vec<(Field, &'a str)>, String> {
        let is_named = |it: &record::Field, field: Field| field.is_named(&it.label);
        if let Some(unknown) =
            given.iter().find(|it| !self.all_fields().any(|field| is_named(it, field)))
        {
            let labels = Vec::from_iter(self.all_fields().map(|field| field.label)).join(", ");
            return Err(format!("the field {:?} is not one of {labels}", unknown.label));
        }
        let mut fields = Vec::new();
        for field @ Field { label, .. } in self.all_fields() {
            let values = given.iter().filter(|it| is_named(it, field)).map(|it| it.value.trim());
            match (&Vec::from_iter(values)[..], action) {
                ([] | [""], _) if !field.default.is_empty() => fields.push((field, field.default)),
                ([] | [""], _) if field.is_key => return Err(format!("{label} must be given")),
                ([], _) | ([""], Action::Add) => {}
                ([value], _) if field.is_key || action == Action::Add => {
                    fields.push((field, *value))
                }
                ([value], Action::Change) if !field.is_fixed => fields.push((field, *value)),
                ([value], Action::Delete) if field.is_name || field.is_checked => {
                    fields.push((field, *value))
                }
                ([_], _) => return Err(format!("{label} cannot be given to {action} a record")),
                _ => return Err(format!("{label} is given twice")),
            }
        }
        Ok(fields)
    }
}

impl Record {
    /// Fields with no value are left out.
    pub(crate) fn new<Label: Into<String>>(
        kind: &str,
        fields: impl IntoIterator<Item = (Label, String)>,
    ) -> Self {
        let fields = fields.into_iter().filter(|(_, value)| !value.is_empty());
        let fields = fields.map(|(label, value)| record::Field::new(label, value));
        Self { kind: kind.into(), fields: fields.collect() }
    }

    /// Empty if it has none.
    pub(crate) fn value(&self, label: &str) -> &str {
        self.fields.iter().find(|field| field.label == label).map_or("", |field| &field.value)
    }

    /// The same, as an edit would give it.
    pub(crate) fn value_of(&self, field: Field) -> &str {
        match self.fields.iter().find(|own| own.label == field.label) {
            Some(own) if field.takes_json() && !own.json.is_empty() => &own.json,
            own => own.map_or("", |own| &own.value),
        }
    }
}

impl record::Field {
    pub(crate) fn new(label: impl Into<String>, value: impl Into<String>) -> Self {
        Self { label: label.into(), value: value.into(), json: String::new() }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let fields = self.fields.iter().map(|field| format!("{} {}", field.label, field.value));
        write!(f, "{}: {}", self.kind, Vec::from_iter(fields).join(", "))
    }
}

/// The keys of a table of numbers that start with these hex digits.
pub(crate) fn numbers_starting_with(table: Table, digits: &str) -> Vec<Range<Vec<u8>>> {
    let key = |number: Number| table.key(&number.bits().to_be_bytes());
    let of_length = |length: usize| {
        let [first, last] = [format!("{digits:0<length$}"), format!("{digits:f<length$}")];
        Some(key(Number::parse(&first)?)..store::key_after(&key(Number::parse(&last)?)))
    };
    (digits.len()..=Number::DIGITS_MAX).filter_map(of_length).collect()
}

/// The keys of a table of texts that start so.
pub(crate) fn texts_starting_with(table: Table, start: &str) -> Range<Vec<u8>> {
    // No text has this byte.
    table.key(start.as_bytes())..table.key(&[start.as_bytes(), &[u8::MAX]].concat())
}

/// The keys of a table of numbers.
pub(crate) fn any_number_in(table: Table) -> KeyPattern {
    KeyPattern::InTable(table, Vec::new())
}

/// A number as people write it, without its plus sign and the marks between its digits.
pub(crate) fn bare_number(text: &str) -> String {
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return text.into();
    }
    text.trim().trim_start_matches(['+', '#']).replace([' ', '-', '(', ')'], "")
}
