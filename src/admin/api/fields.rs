//! A record's fields as JSON, both ways, and their schemas.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use xxhash_rust::xxh3::Xxh3;

use super::problem::{Problem, Result};
use super::values::described;
use crate::front::catalog::{Catalogs, Field, Form, Kind, bare_number, items_of, list_of};
use crate::front::settings::Settings;
use crate::proto::v1::Record;
use crate::values::Keyword;

/// In a schema, it stands for the name of whichever kind a path is about.
pub(super) const ANY_KIND: &str = "{Kind}";
/// It counts other records, and so is no part of its own.
pub(super) const USED_BY: &str = "used_by";

/// Of the kind in the path.
#[derive(Serialize)]
pub(super) struct Shown(pub Map<String, Value>);

described!([] Shown, { "$ref": (format!("#/components/schemas/{ANY_KIND}Record")) });

#[derive(Deserialize)]
pub(super) struct Sent(pub Map<String, Value>);

described!([] Sent, { "$ref": (format!("#/components/schemas/{ANY_KIND}Fields")) });

/// A record of any kind.
#[derive(Serialize, JsonSchema)]
pub(super) struct AnyRecord {
    pub kind: String,
    /// As a `GET` of the record has them.
    pub fields: Map<String, Value>,
}

impl AnyRecord {
    pub fn new(catalogs: Catalogs, settings: &Settings, record: Record) -> Self {
        let kind = catalogs.editor(settings, &record.kind).map(|it| it.kind);
        Self {
            fields: kind.map(|kind| show(kind, &record).0).unwrap_or_default(),
            kind: record.kind,
        }
    }
}

pub(super) fn show(kind: &Kind, record: &Record) -> Shown {
    let shown = record.fields.iter().map(|own| {
        let value = match kind.all_fields().find(|field| field.label == own.label) {
            Some(field) if field.is_list => items_of(record.value_of(field)).into(),
            Some(field) if !field.is_document => own.value.clone().into(),
            _ => serde_json::from_str(&own.json).unwrap_or_else(|_| own.value.clone().into()),
        };
        (own.label.clone(), value)
    });
    Shown(shown.collect())
}

pub(super) fn etag(record: &Record) -> String {
    let mut hash = Xxh3::new();
    for field in record.fields.iter().filter(|field| field.label != USED_BY) {
        for part in [&field.label, &field.value, &field.json] {
            hash.update(part.as_bytes());
            hash.update(&[u8::MAX]);
        }
    }
    format!("\"{:016x}\"", hash.digest())
}

/// A number loses the marks that people type in it.
pub(super) fn plain(field: Field, text: &str) -> String {
    match bare_number(text) {
        bare if field.form != Form::Text && !bare.is_empty() => bare.to_ascii_lowercase(),
        _ => text.into(),
    }
}

/// As the catalog takes it. Null gives the empty text, which clears a field.
pub(super) fn text_of(field: Field, value: &Value) -> Result<String> {
    let scalar = |value: &Value| match value {
        Value::String(text) if !field.is_document => Some(plain(field, text)),
        Value::Number(number) if !field.is_document => number.as_u64().map(|it| it.to_string()),
        _ => None,
    };
    let text = match value {
        Value::Null => Some(String::new()),
        Value::Object(_) if field.is_document => Some(value.to_string()),
        Value::Bool(is_so) if field.choices == bool::WORDS => Some(is_so.word().into()),
        Value::Array(items) if field.is_list => {
            items.iter().map(scalar).collect::<Option<Vec<_>>>().map(|items| list_of(&items))
        }
        Value::String(text) if text.is_empty() && field.is_list => Some(String::new()),
        _ if field.is_list => scalar(value).map(|item| list_of(&[item])),
        _ => scalar(value),
    };
    let chosen = |text: String| {
        let is_choice = field.choices.iter().any(|it| it.eq_ignore_ascii_case(&text));
        match field.choices.is_empty() || text.is_empty() || is_choice {
            true => Some(text),
            false => text.eq_ignore_ascii_case("none").then(String::new),
        }
    };
    text.and_then(chosen).ok_or_else(|| {
        let wanted = match field {
            Field { is_document: true, .. } => "an object".into(),
            Field { is_list: true, .. } => "an array of strings".into(),
            Field { choices: [], .. } => "a string".into(),
            Field { choices, .. } => format!("one of {}", choices.join(", ")),
        };
        Problem::new(422, format!("{} must be {wanted}, or null", field.label))
            .in_field(field.label)
    })
}

/// Those of a kind's records as they are shown, and of its fields as they are sent.
pub(super) fn schemas(kind: &Kind) -> [Value; 2] {
    let scalar = json!({ "type": ["string", "integer"] });
    let both = |field: Field| {
        let (mut shown, mut sent) = match field {
            Field { is_document: true, .. } => {
                (json!({ "type": "object" }), json!({ "type": ["object", "null"] }))
            }
            Field { is_list: true, .. } => (
                json!({ "type": "array", "items": { "type": "string" } }),
                json!({ "anyOf": [{ "type": "array", "items": scalar }, { "type": ["string", "integer", "null"] }] }),
            ),
            Field { choices, .. } if choices == bool::WORDS => {
                (json!({ "type": "string" }), json!({ "type": ["boolean", "string", "null"] }))
            }
            _ => (json!({ "type": "string" }), json!({ "type": ["string", "integer", "null"] })),
        };
        let help = match field.choices {
            [] => json!(field.help),
            choices => json!(format!("{}: {}", field.help, choices.join(", "))),
        };
        (shown["description"], sent["description"]) = (help.clone(), help);
        ((field.label.to_owned(), shown), (field.label.to_owned(), sent))
    };
    let (shown, sent): (Map<_, _>, Map<_, _>) = kind.all_fields().map(both).unzip();
    let keys = Vec::from_iter(kind.all_fields().filter(|it| it.is_key).map(|it| it.label));
    [
        json!({ "type": "object", "properties": shown, "required": keys }),
        json!({ "type": "object", "properties": sent, "additionalProperties": false }),
    ]
}
