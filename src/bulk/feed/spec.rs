//! Reading a feed's TOML, and saying where it is wrong.

use std::collections::BTreeMap;
use std::ops::Range;

use encoding_rs::Encoding;
use serde::Deserialize;
use toml::Spanned;

use super::templates::{Part, Table, Templates};
use super::{Feed, Layout, Mode, Overlap};
use crate::front::catalog::{Catalog, Catalogs, Field, Kind};
use crate::proto::v1 as pb;
use crate::text::cells::Splitter;
use crate::text::printable;
use crate::values::Keyword;

const TEXT_BYTES_MAX: usize = 1 << 20;
const REMOVE_PERCENT: f64 = 5.0;

type Given<T> = Option<Spanned<T>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Spec {
    mode: Given<String>,
    kind: Given<String>,
    scope: Given<Vec<String>>,
    remove_percent_max: Given<f64>,
    skip_if: Given<String>,
    delete_if: Given<String>,
    overlap: Given<String>,
    row_count: Given<String>,
    #[serde(default)]
    file: File,
    #[serde(default)]
    fields: BTreeMap<String, Spanned<toml::Value>>,
    #[serde(default)]
    tables: BTreeMap<String, Spanned<toml::Value>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    member: Option<String>,
    delimiter: Given<String>,
    header: Option<bool>,
    encoding: Given<String>,
    element: Option<String>,
}

/// Where it is in the text, if it is at one place, and what it is.
struct Mistake(Option<usize>, String);

fn at<T, U>(place: &Spanned<T>, why: impl Into<String>) -> Result<U, Mistake> {
    Err(Mistake(Some(place.span().start), why.into()))
}

fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

fn explain(feed: &pb::Feed, Mistake(offset, why): Mistake) -> String {
    let line =
        offset.map(|offset| format!(", line {}", line_of(&feed.text, offset))).unwrap_or_default();
    printable(&format!("the feed {}{line}: {}", feed.name, why.trim().replace('\n', "; ")))
}

fn read(text: &str) -> Result<Spec, Mistake> {
    if text.len() > TEXT_BYTES_MAX {
        return Err(Mistake(None, "it is longer than 1 MiB; put its tables in files".into()));
    }
    toml::from_str(text)
        .map_err(|error| Mistake(error.span().map(|span| span.start), error.message().into()))
}

/// The names of the files that a feed has as tables.
pub(crate) fn table_files(feed: &pb::Feed) -> Result<Vec<String>, String> {
    let tables = read(&feed.text).map_err(|mistake| explain(feed, mistake))?.tables;
    Ok(tables.values().filter_map(|table| table.get_ref().as_str().map(Into::into)).collect())
}

fn keyword<K: Keyword>(name: &str, word: &Given<String>) -> Result<K, Mistake> {
    let text = word.as_ref().map_or("", |word| word.get_ref());
    K::from_option(name, text).map_err(|why| Mistake(word.as_ref().map(|it| it.span().start), why))
}

fn scalar(value: &toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text.clone()),
        toml::Value::Integer(number) => Some(number.to_string()),
        toml::Value::Boolean(yes) => Some(yes.word().into()),
        _ => None,
    }
}

impl Feed {
    pub fn parse(feed: &pb::Feed, catalogs: Catalogs) -> Result<Self, String> {
        read(&feed.text)
            .and_then(|spec| spec.into_feed(feed, catalogs))
            .map_err(|mistake| explain(feed, mistake))
    }
}

impl Spec {
    fn into_feed(mut self, source: &pb::Feed, catalogs: Catalogs) -> Result<Feed, Mistake> {
        let (mode, overlap): (Mode, Overlap) =
            (keyword("mode", &self.mode)?, keyword("overlap", &self.overlap)?);
        let (catalog, kind) = self.kind(catalogs)?;
        let mut templates = Templates::new(self.tables(source)?);
        let mut add = |part, start: usize, text: &str| {
            let place =
                format!("line {} of the feed {}", line_of(&source.text, start), source.name);
            templates.add(part, text, place).map_err(|why| Mistake(Some(start), why))
        };
        let mut fields = Vec::new();
        for field in kind.all_fields() {
            let mut given =
                self.fields.iter().filter(|(name, _)| field.is_named(name)).map(|(_, value)| value);
            let (start, text) = match (given.next(), given.next()) {
                (_, Some(again)) => return at(again, format!("{} is given twice", field.label)),
                (Some(value), _) => match scalar(value.get_ref()) {
                    Some(text) => (value.span().start, text),
                    None => return at(value, format!("{} must be text in quotes", field.label)),
                },
                (None, _) if field.is_key => (0, String::new()),
                (None, _) => continue,
            };
            add(Part::Field(fields.len()), start, &text)?;
            fields.push(field);
        }
        for (part, text) in [
            (Part::SkipIf, &self.skip_if),
            (Part::DeleteIf, &self.delete_if),
            (Part::RowCount, &self.row_count),
        ] {
            text.iter().try_for_each(|text| add(part, text.span().start, text.get_ref()))?;
        }
        let of_sync = self
            .scope
            .as_ref()
            .map(Spanned::span)
            .or(self.remove_percent_max.as_ref().map(Spanned::span));
        if let Some(span) = of_sync.filter(|_| mode != Mode::Sync) {
            return Err(Mistake(Some(span.start), "that is only for mode = \"sync\"".into()));
        }
        let remove_percent_max = match &self.remove_percent_max {
            Some(percent) if !(0.0..=100.0).contains(percent.get_ref()) => {
                return at(percent, "a percentage is from 0 to 100");
            }
            percent => percent.as_ref().map_or(REMOVE_PERCENT, |it| *it.get_ref()),
        };
        let (scope, layout) = (self.scope(catalog, kind)?, self.file.into_layout()?);
        let feed = Feed {
            mode,
            overlap,
            scope,
            remove_percent_max,
            layout,
            catalog,
            kind,
            fields,
            templates,
        };
        if mode != Mode::Delete
            && feed.is_of_numbers()
            && feed.fields.iter().all(|field| field.is_key)
        {
            return Err(Mistake(None, "it gives its numbers no route: add rn or sp to [fields], or rn = \"none\" to mean that".into()));
        }
        Ok(feed)
    }

    fn kind(
        &mut self,
        catalogs: Catalogs,
    ) -> Result<(&'static dyn Catalog, &'static Kind), Mistake> {
        let in_fields = self
            .fields
            .remove("kind")
            .map(|it| Spanned::new(it.span(), scalar(it.get_ref()).unwrap_or_default()));
        let has = |field: Field| self.fields.keys().any(|name| field.is_named(name));
        let foreign = |kind: &Kind| {
            self.fields.iter().find(|(name, _)| !kind.all_fields().any(|it| it.is_named(name)))
        };
        let lacking = |kind: &Kind| {
            kind.all_fields().find(|field| field.is_key && field.default.is_empty() && !has(*field))
        };
        let is_named = |kind: &Kind| {
            kind.all_fields().any(|field| (field.is_key || field.is_name) && has(field))
        };
        let writable = || catalogs.kinds().filter(|(_, kind)| !kind.fields.is_empty());
        let found @ (_, kind) = match in_fields.as_ref().or(self.kind.as_ref()) {
            Some(name) => match catalogs.named(name.get_ref()).or_else(|why| at(name, why))? {
                (_, kind) if kind.fields.is_empty() => {
                    return at(name, format!("no feed can write a {}", kind.name));
                }
                found => found,
            },
            None => {
                let mut fitting = Vec::from_iter(writable().filter(|(_, kind)| {
                    foreign(kind).is_none() && lacking(kind).is_none() && is_named(kind)
                }));
                if fitting.iter().any(|(_, kind)| kind.all_fields().any(|field| field.is_key)) {
                    fitting.retain(|(_, kind)| kind.all_fields().any(|field| field.is_key));
                }
                if let [_, _, ..] = fitting[..] {
                    let names =
                        Vec::from_iter(fitting.iter().map(|(_, kind)| kind.name)).join(", ");
                    return Err(Mistake(
                        None,
                        format!(
                            "its fields fit several kinds of record; give kind as one of {names}"
                        ),
                    ));
                }
                let likeness = |(_, kind): &(_, &Kind)| {
                    std::cmp::Reverse(
                        kind.all_fields()
                            .map(|it| usize::from(has(it)) * (1 + usize::from(it.is_key)))
                            .sum::<usize>(),
                    )
                };
                fitting
                    .pop()
                    .or_else(|| writable().min_by_key(likeness))
                    .ok_or(Mistake(None, String::new()))?
            }
        };
        let labels = Vec::from_iter(kind.all_fields().map(|field| field.label)).join(", ");
        match (foreign(kind), lacking(kind)) {
            (Some((name, value)), _) => {
                at(value, format!("{name:?} is no field of a {}, which has {labels}", kind.name))
            }
            (_, Some(key)) => Err(Mistake(
                None,
                format!("[fields] needs {}, the key of a {}", key.label, kind.name),
            )),
            _ if !is_named(kind) => {
                Err(Mistake(None, format!("[fields] has nothing that names a {}", kind.name)))
            }
            _ => Ok(found),
        }
    }

    fn scope(&self, catalog: &dyn Catalog, kind: &Kind) -> Result<Vec<Range<Vec<u8>>>, Mistake> {
        let whole = kind.table.start().to_vec()..kind.table.end().to_vec();
        let Some(scope) = &self.scope else { return Ok(vec![whole]) };
        let mut ranges = Vec::new();
        for prefix in scope.get_ref() {
            match if prefix.is_empty() {
                vec![whole.clone()]
            } else {
                catalog.starting_with(kind, prefix)
            } {
                found if found.is_empty() => {
                    return at(scope, format!("no {} can start with {prefix:?}", kind.name));
                }
                found => ranges.extend(found),
            }
        }
        ranges.sort_by(|a, b| a.start.cmp(&b.start));
        ranges.dedup_by(|next, before| {
            let overlaps = next.start <= before.end;
            if overlaps && next.end > before.end {
                before.end = std::mem::take(&mut next.end);
            }
            overlaps
        });
        if ranges.is_empty() {
            at(scope, "the scope has no prefix; leave it out to own every record of the kind")
        } else {
            Ok(ranges)
        }
    }

    fn tables(&self, source: &pb::Feed) -> Result<Vec<(String, Table)>, Mistake> {
        let table = |(name, given): (&String, &Spanned<toml::Value>)| {
            let table = match given.get_ref() {
                toml::Value::Table(entries) => {
                    entries.iter().map(|(key, value)| (key.clone(), value_of(value))).collect()
                }
                toml::Value::String(file) => {
                    match source.tables.get(file).map(|text| table_in(text)) {
                        Some(table) => table.or_else(|why| at(given, format!("{file}, {why}")))?,
                        None => {
                            return at(
                                given,
                                format!("the file {file} has not come with the feed"),
                            );
                        }
                    }
                }
                _ => {
                    return at(
                        given,
                        "a table is a [tables.NAME] section, or the name of a CSV file",
                    );
                }
            };
            Ok((name.clone(), table))
        };
        self.tables.iter().map(table).collect()
    }
}

fn value_of(value: &toml::Value) -> minijinja::Value {
    match value {
        toml::Value::Array(items) => items.iter().map(value_of).collect::<Vec<_>>().into(),
        toml::Value::Table(entries) => {
            BTreeMap::from_iter(entries.iter().map(|(key, value)| (key.clone(), value_of(value))))
                .into()
        }
        toml::Value::Boolean(yes) => (*yes).into(),
        value => scalar(value).unwrap_or_else(|| value.to_string()).into(),
    }
}

/// Each row has a key and a value. A header is then only an entry that no row asks for.
fn table_in(text: &str) -> Result<Table, String> {
    let is_row = |(_, line): &(usize, &str)| {
        !line.trim().is_empty() && !line.starts_with("# ") && !line.starts_with("sep=")
    };
    let rows = (1..).zip(text.trim_start_matches('\u{feff}').lines()).filter(is_row);
    let pairs = |delimiter: &u8| {
        let mut splitter = Splitter::new(*delimiter);
        rows.clone()
            .take(100)
            .filter(|(_, line)| splitter.split(line).is_some_and(|cells| cells.len() == 2))
            .count()
    };
    let (mut splitter, mut table) =
        (Splitter::new(b"|\t;,".iter().copied().max_by_key(pairs).unwrap_or(b',')), Table::new());
    for (number, line) in rows.clone() {
        let cells = splitter.split(line).unwrap_or_default();
        let ([key, value, rest @ ..], false) =
            (&cells[..], line.contains(char::REPLACEMENT_CHARACTER))
        else {
            return Err(format!("line {number}: it is not a key and a value, in UTF-8"));
        };
        if rest.iter().any(|cell| !cell.is_empty()) {
            return Err(format!("line {number}: it has more than a key and a value"));
        }
        let value = minijinja::Value::from(&**value);
        if table
            .insert(crate::text::plain(key), value.clone())
            .is_some_and(|earlier| earlier != value)
        {
            return Err(format!("line {number}: {key:?} has had another value above"));
        }
    }
    Ok(table)
}

impl File {
    fn into_layout(self) -> Result<Layout, Mistake> {
        let Self { member, delimiter, header, encoding, element } = self;
        let known = |label: &Spanned<String>| {
            let text = label.get_ref().to_ascii_lowercase().replace('_', "-");
            let spellings = [
                text.clone(),
                text.replace("latin-", "latin"),
                text.replace("cp", "windows-"),
                text.replace("-sig", ""),
            ];
            match spellings.iter().find_map(|it| Encoding::for_label_no_replacement(it.as_bytes()))
            {
                Some(encoding) => Ok(encoding),
                None => at(
                    label,
                    format!(
                        "{text:?} is no encoding such as utf-8, utf-16, windows-1251 or iso-8859-2"
                    ),
                ),
            }
        };
        if let Some(delimiter) =
            delimiter.as_ref().filter(|it| it.get_ref().contains(['"', '\n', '\r']))
        {
            return at(delimiter, "a quote or a line end cannot be the delimiter");
        }
        let delimiter = delimiter.map(|it| {
            if ["tab", "\\t"].contains(&&**it.get_ref()) { "\t".into() } else { it.into_inner() }
        });
        Ok(Layout {
            member,
            delimiter,
            has_header: header,
            encoding: encoding.as_ref().map(known).transpose()?,
            element,
        })
    }
}
