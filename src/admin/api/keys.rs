//! The text that names a record in a path.

use super::fields::plain;
use super::problem::{Problem, Result};
use crate::engine::store::Read;
use crate::front::catalog::{Editor, Field, Form, Kind, list_of};
use crate::proto::v1::Record;

/// Some of a kind's fields, in their order, each with its value.
pub(super) type Values = Vec<(Field, String)>;

pub(super) fn borrowed(values: &Values) -> Vec<(Field, &str)> {
    values.iter().map(|(field, value)| (*field, &**value)).collect()
}

pub(super) fn value(values: &Values, field: Field) -> Option<&str> {
    values.iter().find(|(own, _)| own.label == field.label).map(|(_, value)| &**value)
}

fn keys_of(kind: &Kind) -> Vec<Field> {
    kind.all_fields().filter(|field| field.is_key).collect()
}

/// What stands between its parts, as people write them anyway. A comma always may.
fn separator(kind: &Kind) -> char {
    match keys_of(kind)[..] {
        _ if kind.is_range() => '-',
        [_, Field { label: "host", .. }] => '@',
        _ => ',',
    }
}

/// For people, such as `bdn-edn`.
pub(super) fn form(kind: &Kind) -> String {
    let names = kind.all_fields().filter(|it| it.is_name).map(|it| format!("{}=VALUE", it.label));
    let keys = Vec::from_iter(keys_of(kind).iter().map(|field| field.label));
    if keys.is_empty() {
        Vec::from_iter(names).join(" or ")
    } else {
        keys.join(&separator(kind).to_string())
    }
}

/// Whether an edit of one touches only a few rows.
pub(super) fn is_single_number(kind: &Kind) -> bool {
    matches!(keys_of(kind)[..], [only] if only.form != Form::Text)
}

/// All that a key could mean. Parts that it lacks may be among the `given` fields.
pub(super) fn readings(kind: &Kind, key: &str, given: &Values) -> Vec<Values> {
    let keys = keys_of(kind);
    if keys.is_empty() {
        let names = kind.all_fields().filter(|field| field.is_name);
        let reading = |field: Field, text| match plain(field, text) {
            text if field.is_list => vec![(field, list_of(&[text]))],
            text => vec![(field, text)],
        };
        let labelled = key.split_once('=').and_then(|(label, text)| {
            kind.all_fields()
                .find(|it| it.is_name && it.is_named(label))
                .map(|it| reading(it, text))
        });
        return labelled
            .map_or_else(|| names.map(|field| reading(field, key)).collect(), |it| vec![it]);
    }
    let own = separator(kind);
    let mut parts =
        Vec::from_iter(key.rsplitn(keys.len(), if key.contains(own) { own } else { ',' }));
    let mut all = vec![Values::new()];
    for field in keys {
        let known =
            parts.pop().or(value(given, field)).or(Some(field.default).filter(|it| !it.is_empty()));
        let choices = known.map_or_else(|| field.choices.to_vec(), |it| vec![it]);
        let longer = |start: &Values| {
            Vec::from_iter(
                choices.iter().map(|it| [&start[..], &[(field, plain(field, it))]].concat()),
            )
        };
        all = all.iter().flat_map(longer).collect();
    }
    all
}

/// The one record that any of the readings names, and that reading's place.
pub(super) fn find(
    tables: &dyn Read,
    Editor { catalog, kind }: Editor,
    readings: &[Values],
) -> Result<Option<(usize, Record)>> {
    let mut found: Option<(usize, Record)> = None;
    for (place, reading) in readings.iter().enumerate() {
        match (catalog.named(tables, kind, &borrowed(reading))?, &found) {
            (Some(record), None) => found = Some((place, record)),
            (Some(record), Some((_, other))) if record != *other => {
                let why = format!("the key fits several records; write it as {}", form(kind));
                return Err(Problem::new(409, why));
            }
            _ => {}
        }
    }
    Ok(found)
}

pub(super) fn missing(kind: &Kind, key: &str) -> Problem {
    let hint = match keys_of(kind).len() {
        1 => String::new(),
        _ => format!("; its key is written as {}", form(kind)),
    };
    Problem::new(404, format!("there is no {} {key}{hint}", kind.name))
}
