//! Entities as JSON: an object of their fields, with any rows under `rows`. A repeated field is an array.

use serde_json::{Map, Value};

use super::content::{Content, VERSION};
use super::schema::Declared;
use crate::models::udr::code::{Code, Result};
use crate::proto::v1::profile::{Entity, Field, Row};

const ROWS: &str = "rows";

fn object_of(fields: &[Field]) -> Map<String, Value> {
    let member = |list: &[Field]| match list {
        [one] => (one.name.clone(), one.value.clone().into()),
        _ => (list[0].name.clone(), list.iter().map(|it| &*it.value).collect()),
    };
    fields.chunk_by(|a, b| a.name == b.name).map(member).collect()
}

/// Empty for an opaque one.
pub(crate) fn write(entity: &Entity) -> String {
    let mut object = object_of(&entity.fields);
    if !entity.rows.is_empty() {
        object.insert(ROWS.into(), entity.rows.iter().map(|row| object_of(&row.fields)).collect());
    }
    if entity.opaque.is_empty() { Value::from(object).to_string() } else { String::new() }
}

/// A value that did not come as XML must still be one that an export can hold.
pub(crate) fn checked(name: &str, value: &str) -> Result<Field> {
    let is_foreign =
        |it: char| (it < ' ' && !"\t\n\r".contains(it)) || "\u{fffe}\u{ffff}".contains(it);
    let why = format_args!("{name} has a character that XML cannot hold");
    Code::FieldValueNotValid
        .unless(!value.contains(is_foreign), why)
        .map(|()| Field::new(name, value))
}

fn text_of(name: &str, value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) if !number.is_f64() => Ok(number.to_string()),
        _ => Err(Code::FieldValueNotValid.because(format_args!("{name} is not text: {value}"))),
    }
}

impl Declared<'_> {
    fn fields_in(&self, object: &Value) -> Result<Vec<Field>> {
        let no_object = format_args!("a row of {} is not a JSON object", self.rule.name);
        let mut fields = Vec::new();
        for (name, value) in
            object.as_object().ok_or_else(|| Code::InvalidInput.because(no_object))?
        {
            self.required_place(name)?;
            let items = value.as_array().map_or(std::slice::from_ref(value), |items| items);
            for item in items.iter().filter(|item| !item.is_null()) {
                fields.push(checked(name, &text_of(name, item)?)?);
            }
        }
        self.complete(fields)
    }

    /// An opaque one is given as its XML.
    pub fn read_document(&self, text: &str) -> Result<Entity> {
        let name = &self.rule.name;
        if self.rule.is_opaque {
            return self.read_entity(&Content::parse(text)?);
        }
        let mut object: Map<String, Value> = serde_json::from_str(text).map_err(|error| {
            Code::InvalidInput.because(format_args!("{name} is not a JSON object: {error}"))
        })?;
        if self.rule.row.is_none() {
            let fields = self.fields_in(&object.into())?;
            return Ok(Entity { name: name.clone(), fields, ..Entity::default() });
        }
        let version = object.remove(VERSION).map(|it| text_of(VERSION, &it)).transpose()?;
        let rows = match (object.remove(ROWS), object.keys().next()) {
            (None, None) => Vec::new(),
            (Some(Value::Array(rows)), None) => rows,
            _ => {
                let why = format_args!("{name} has only a {VERSION} and an array of {ROWS}");
                return Err(Code::FieldNotDefined.because(why));
            }
        };
        let rows = rows.iter().map(|row| self.fields_in(row).map(|fields| Row { fields }));
        Ok(Entity { rows: rows.collect::<Result<_>>()?, ..self.new_entity(version.as_deref())? })
    }
}
