//! Network entities as profiles that have one entity of data.

use super::fields::{
    DIGITS, ENTITY_FIELDS, GROUP_CODE, entity_id, entity_types, find_entity, is_set, plain,
};
use super::pdbi::Params;
use super::{kept, label};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::epap;
use crate::models::udr::code::{Code, Refusal, Result};
use crate::models::udr::records::content::value;
use crate::models::udr::records::holder::{Holder, Shape};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::{ENTITY_DATA, GRN, SPRN, VMS};
use crate::proto::v1::profile::{Entity, Field};
use crate::proto::v1::{Profile, Record};
use crate::values::Keyword;

const DIGITS_MAX: usize = 15;

pub(super) fn is_data(entity: &str) -> bool {
    ENTITY_DATA.contains(&entity)
}

/// The type of its key, and the name of its data.
fn names(of_type: &str) -> (Type, &'static str) {
    match of_type {
        "GRN" => (Type::Grn, GRN),
        "VMS" => (Type::Vms, VMS),
        _ => (Type::Sprn, SPRN),
    }
}

/// The types of entity whose routing digits a card gives.
pub(crate) const ROUTED_TYPES: [&str; 3] = ["RN", "SP", "GRN"];

/// Whether a row is kept beside a record, and has no routing digits.
pub(crate) fn is_kept_for_udr_alone(key: &[u8]) -> bool {
    let is_of = |of_type: &&str| key.starts_with(&epap::attached::key(of_type, ""));
    key.starts_with(&epap::attached::TABLE.start()) && !ROUTED_TYPES.iter().any(is_of)
}

/// The `EDigit` of an entity of EPAP's, if it has one that is not its id.
pub(crate) fn routing_digits(
    tables: &dyn Read,
    of_type: &str,
    id: &str,
) -> store::Result<Option<String>> {
    let fields = kept::read(tables, of_type, id)?.entities.pop().unwrap_or_default().fields;
    Ok(value(&fields, DIGITS).filter(|digits| !digits.is_empty()).map(Into::into))
}

/// Whether PDBI takes this field for an entity that has a point code and these `others`.
/// UDR also takes those that have no effect.
fn has_place(of_type: &str, name: &str, given: &str, others: &[Field]) -> bool {
    let cancels_title = is_set(others, "RI") && is_set(others, "CCGT");
    !given.is_empty()
        && match name {
            "RI" | "PC" | "PCDom" | "SSN" => true,
            "SRFIMSI" => of_type == "RN",
            "DigAct" => !cancels_title && epap::is_digit_action(given),
            "NNP" | "NTT" | "NNAI" => !cancels_title,
            "CCGT" => is_set(others, "RI") && given.parse() == Ok(1),
            GROUP_CODE => value(others, "PCDom").is_some_and(|it| it.eq_ignore_ascii_case("natl")),
            _ => false,
        }
}

fn translation(record: &Record) -> Vec<Field> {
    let field = |(name, pdbi): (&str, Option<&str>)| {
        let value = match (name, label(record, "pc").and(label(record, pdbi?))?) {
            ("CCGT", "no") => return None,
            ("CCGT", _) | ("RI", "SSN") => "1",
            ("RI", _) => "0",
            (_, value) => value,
        };
        Some(Field::new(name, value))
    };
    ENTITY_FIELDS.into_iter().filter_map(field).collect()
}

pub(super) fn holder_of(tables: &dyn Read, record: &Record) -> store::Result<Holder> {
    let [id, of_type] = ["id", "type"].map(|it| label(record, it).unwrap_or_default());
    let ((key_type, name), mut kept) = (names(of_type), kept::read(tables, of_type, id)?);
    let (rest, mut own) = (kept.entities.pop().unwrap_or_default().fields, translation(record));
    let is_translated = !own.is_empty();
    own.extend((name == SPRN).then(|| Field::new("Type", of_type)));
    let spelled_id = kept::spelling(&kept, key_type.word(), id).unwrap_or(id);
    // What PDBI has since made room for is no longer true.
    let is_true = |name, kept: &str| !is_translated || !has_place(of_type, name, kept, &own);
    let field = |(name, _): (&'static str, _)| {
        let shown = match (value(&own, name), value(&rest, name)) {
            (Some(own), _) => kept::spelling(&kept, name, own).unwrap_or(own),
            (None, None) if name == DIGITS && id.len() <= DIGITS_MAX => {
                kept::spelling(&kept, name, id).unwrap_or(spelled_id)
            }
            (None, rest) => rest.filter(|it| is_true(name, it))?,
        };
        Some(Field::new(name, shown))
    };
    let fields = ENTITY_FIELDS.into_iter().filter_map(field).collect();
    kept.entities = vec![Entity { name: name.into(), fields, ..Entity::default() }];
    let id = if name == SPRN { format!("{id}({of_type})") } else { id.into() };
    kept::holder(tables, Shape::Entity, vec![Field::new(key_type.word(), &id)], kept)
}

/// Every field of its translation, with `none` for those that it lacks.
fn params(of_type: &str, data: &[Field]) -> Result<Params> {
    let mut params = Params::default();
    for (name, pdbi) in ENTITY_FIELDS.into_iter().filter_map(|(name, pdbi)| Some((name, pdbi?))) {
        let given = value(data, name).filter(|it| has_place(of_type, name, it, data));
        let text = match name {
            "RI" if is_set(data, name) => "SSN",
            "RI" => "GT",
            "CCGT" => given.is_some().word(),
            _ => given.unwrap_or_default(),
        };
        params.add(pdbi, text)?;
    }
    Ok(params)
}

/// An SPRNID is an RN until its data says that it is an SP.
pub(super) fn store(
    draft: &mut Draft,
    settings: &Settings,
    old: Option<&Profile>,
    new: Option<&Profile>,
) -> Result<()> {
    let one_key = || Code::NotAllowed.because("an entity has one id, which cannot change");
    let key_of = |it: &Profile| <[Key; 1]>::try_from(Shape::Entity.keys(it)).map_err(|_| one_key());
    let [key] = key_of(old.or(new).ok_or_else(one_key)?)?;
    let (id, found) = (entity_id(&key), find_entity(draft, &key)?);
    Code::KeyExists.unless(old.is_some() || found.is_none(), &key)?;
    let named =
        |of_type: &str| Ok::<_, Refusal>(Params::of("id", &id)?.and(Params::of("type", of_type)?));
    let old_type = found.as_ref().and_then(|it| label(it, "type"));
    let Some(new) = new else {
        return old_type.map_or(Ok(()), |it| named(it)?.run(draft, settings, "dlt_entity"));
    };
    let [new_key] = key_of(new)?;
    if (new_key.of_type, entity_id(&new_key)) != (key.of_type, id.clone()) {
        return Err(one_key());
    }
    Key::new(new_key.of_type, &new_key.value)?;
    let data = new.entities.first().map_or(&[][..], |it| &it.fields);
    let given = value(data, "Type").filter(|it| !it.is_empty()).map(str::to_ascii_uppercase);
    let (of_type, (_, name)) =
        (given.as_deref().unwrap_or(entity_types(&key)[0]), names(entity_types(&key)[0]));
    Code::NotAllowed.unless(
        new.entities.iter().all(|it| it.name == name),
        format_args!("its only entity is {name}"),
    )?;
    Code::NotAllowed
        .unless(entity_types(&key).contains(&of_type), format_args!("{key} is no {of_type}"))?;
    let stays = old_type == Some(of_type);
    if let Some(old_type) = old_type.filter(|_| !stays) {
        named(old_type)?.run(draft, settings, "dlt_entity")?;
    }

    let verb = if stays { "upd_entity" } else { "ent_entity" };
    let has_point_code = value(data, "PC").is_some_and(|it| !it.is_empty());
    Code::NotAllowed.unless(has_point_code || of_type != "SP", "an SP needs a PC and its PCDom")?;
    let mut translate = || named(of_type)?.and(params(of_type, data)?).run(draft, settings, verb);
    // UDR takes point codes that no signalling point could use. All but an SP can do without one,
    // but keep any that they have.
    let needs_one = of_type == "SP" || (stays && found.iter().any(|it| label(it, "pc").is_some()));
    let is_translated = match has_point_code.then(&mut translate) {
        Some(Err(refusal)) if needs_one || refusal.code == Code::DatabaseError => {
            return Err(refusal);
        }
        translated => translated.is_some_and(|it| it.is_ok()),
    };
    if !is_translated {
        named(of_type)?.and(Params::of("pctype", "")?).run(draft, settings, verb)?;
    }

    let (mut kept, mut rest) = (kept::of(draft, settings, Shape::Entity, new)?, Vec::new());
    for field @ Field { name, value } in data {
        let usual = match name.as_str() {
            "Type" | GROUP_CODE if value.is_empty() => continue,
            "Type" => of_type.into(),
            DIGITS if plain(name, value) == id => Key::split_id(&new_key.value).0.into(),
            _ if is_translated && has_place(of_type, name, value, data) => plain(name, value),
            _ => {
                rest.push(field.clone());
                continue;
            }
        };
        kept.fields.extend((usual != *value).then(|| field.clone()));
    }
    let rest =
        (!rest.is_empty()).then(|| Entity { name: name.into(), fields: rest, ..Entity::default() });
    kept::write(draft, of_type, &id, &Profile { entities: Vec::from_iter(rest), ..kept })
}
