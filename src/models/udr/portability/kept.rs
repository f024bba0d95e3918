//! What a profile has that its records do not: entities, other fields, and how its values were spelled.
//!
//! It is a `Profile` in a row beside each record. A spelling counts only while the record has that value.

use prost::Message;

use super::fields::{DIGITS, ON_IMSI, entity_types, is_entity_field, plain};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::epap;
use crate::models::epap::attached;
use crate::models::udr::code::Result;
use crate::models::udr::records::content::value;
use crate::models::udr::records::holder::{self, Holder, Shape, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::{Declared, ENTITY_DATA};
use crate::proto::v1::Profile;
use crate::proto::v1::profile::Field;
use crate::values::Keyword;

/// Those of the keys of the records that a row may be kept beside.
pub(crate) const KEPT_TYPES: &[&str] = &["MSISDN", "IMSI", "IMEI", "RN", "SP", "GRN", "VMS"];
/// Those of a network entity's data that PDBI never has a place for.
pub(crate) const KEPT_ENTITY_FIELDS: [&str; 2] = [DIGITS, "MXSETID"];

pub(crate) fn kept_key(of_type: &str, name: &str) -> Vec<u8> {
    attached::key(of_type, plain(DIGITS, name))
}

pub(crate) fn kept_entity_fields(kept: &Profile) -> Vec<Field> {
    let data = kept.entities.iter().filter(|it| ENTITY_DATA.contains(&&*it.name));
    let fields = data.flat_map(|data| &data.fields);
    fields.filter(|it| KEPT_ENTITY_FIELDS.contains(&&*it.name)).cloned().collect()
}

pub(super) fn read(tables: &dyn Read, of_type: &str, name: &str) -> store::Result<Profile> {
    let row = tables.get(&attached::key(of_type, name))?;
    Ok(row.map(holder::decode).transpose()?.unwrap_or_default())
}

pub(super) fn write(draft: &mut Draft, of_type: &str, name: &str, kept: &Profile) -> Result<()> {
    let row = (*kept != Profile::default()).then(|| kept.encode_to_vec());
    if row.is_some() || draft.rows(attached::TABLE) > 0 {
        draft.set(attached::key(of_type, name), row)?;
    }
    Ok(())
}

/// How a value was given, if it still is the one that its record has.
pub(super) fn spelling<'a>(kept: &'a Profile, name: &str, own: &str) -> Option<&'a str> {
    value(&kept.fields, name).filter(|given| plain(name, given) == own)
}

/// A value as it is shown unless its own record keeps a spelling. An id is spelled as its entity's is.
fn usual(tables: &dyn Read, name: &str, given: &str) -> store::Result<String> {
    let Some(of_type) = Type::from_word(name) else { return Ok(plain(name, given)) };
    let (key, id) = (Key { of_type, value: given.into() }, plain(name, Key::split_id(given).0));
    if id.bytes().all(|it| it.is_ascii_hexdigit()) && !id.bytes().all(|it| it.is_ascii_digit()) {
        for of_type in entity_types(&key) {
            if let Some(spelled) = spelling(&read(tables, of_type, &id)?, name, &id) {
                return Ok(spelled.into());
            }
        }
    }
    Ok(id)
}

fn has_spelling(name: &str) -> bool {
    name != ON_IMSI && Type::from_word(name).is_none_or(Type::is_of_entity)
}

/// The profile of records that have these `fields`.
pub(super) fn holder(
    tables: &dyn Read,
    shape: Shape,
    mut fields: Vec<Field>,
    kept: Profile,
) -> store::Result<Holder> {
    for Field { name, value } in fields.iter_mut().filter(|it| has_spelling(&it.name)) {
        let (own, of_type) = Key::split_id(value);
        let mut shown = match spelling(&kept, name, own) {
            Some(spelled) => spelled.into(),
            None => usual(tables, name, value)?,
        };
        if let Some(of_type) = of_type {
            let other = if of_type == "SP" { "RN" } else { "SP" };
            if epap::record(tables, "entity", [own, other])?.is_some() {
                shown += &format!("({of_type})");
            }
        }
        *value = shown;
    }
    // An entity's other fields have spellings here too.
    let is_shown = |it: &Field| {
        !shape.holds(&it.name) && (shape != Shape::Entity || !is_entity_field(&it.name))
    };
    fields.extend(kept.fields.iter().filter(|it| is_shown(it)).cloned());
    Ok(Holder { sort: Sort::Epap(shape), profile: Profile { fields, ..kept } })
}

/// What must be kept of a profile. Defaults are not, or every number of a UDR's would need a row.
pub(super) fn of(
    tables: &dyn Read,
    settings: &Settings,
    shape: Shape,
    profile: &Profile,
) -> Result<Profile> {
    let mut fields = Vec::new();
    for field @ Field { name, value } in &profile.fields {
        if !shape.holds(name) {
            let declared = Declared::named(settings, Sort::Epap(shape).declared_as())?;
            let default = declared.field(name).ok().and_then(|it| it.default.as_ref());
            fields.extend((default != Some(value)).then(|| field.clone()));
        } else if has_spelling(name) && !value.is_empty() {
            let given = Key::split_id(value).0;
            let is_usual = match shape {
                Shape::Entity => plain(name, given) == given,
                _ => usual(tables, name, value)? == given,
            };
            fields.extend((!is_usual).then(|| Field::new(name, given)));
        }
    }
    Ok(Profile { fields, ..profile.clone() })
}
