//! From a profile that has changed to PDBI commands.

use prost::Message;

use super::{
    BARS, LISTS, ROUTING, Shape, TRANSLATION, attachment_keys, entity, find, label, range_kind,
};
use crate::epap;
use crate::keywords::Keyword;
use crate::proto::v1::Profile;
use crate::proto::v1::profile::{Entity, Field};
use crate::settings::Settings;
use crate::store::Read;
use crate::txn::Draft;
use crate::udr::code::{Code, Result};
use crate::udr::content::value;
use crate::udr::key::{Key, Type};
use crate::udr::schema::{Declared, GRN, SPRN};

/// The parameters of a PDBI command.
#[derive(Default)]
struct Params(Vec<(String, String)>);

impl Params {
    fn add(&mut self, label: &str, value: &str) -> Result<()> {
        let is_one_value =
            !value.contains(['(', ')', ',', ' ', '\t']) && !value.eq_ignore_ascii_case("none");
        Code::FieldValueNotValid
            .unless(is_one_value, format_args!("PDBI has no form for the {label} {value:?}"))?;
        self.0.push((label.into(), if value.is_empty() { "none" } else { value }.into()));
        Ok(())
    }

    fn flags(&mut self, profile: &Profile, flags: &[(&str, &str)]) {
        let is_set = |name| value(&profile.fields, name).is_some_and(|it| it.parse() == Ok(1));
        self.0.extend(
            flags.iter().map(|(name, pdbi)| (pdbi.to_string(), is_set(name).word().into())),
        );
    }

    fn run(&self, draft: &mut Draft, settings: &Settings, verb: &str) -> Result<()> {
        let params = Vec::from_iter(self.0.iter().map(|(label, value)| format!("{label} {value}")));
        let command = epap::files::parse_in_full(&format!("{verb}({})", params.join(", ")));
        let Err(failure) = command.and_then(|command| command.execute(draft, settings)) else {
            return Ok(());
        };
        let code = match epap::Code::from_number(failure.code) {
            Some(epap::Code::NoUpdates) => return Ok(()),
            Some(epap::Code::DatabaseException) => Code::DatabaseError,
            Some(epap::Code::NotFound | epap::Code::EntityNotFound) => Code::KeyNotFound,
            Some(epap::Code::Conflict | epap::Code::ItemExists) => Code::KeyExists,
            Some(
                epap::Code::InvalidValue | epap::Code::NoListForImei | epap::Code::ParseFailed,
            ) => Code::FieldValueNotValid,
            _ => Code::NotAllowed,
        };
        Err(code.because(format_args!("PDBI's {failure}")))
    }
}

fn key_params(shape: Shape, keys: &[Key]) -> Result<Params> {
    let (mut params, count) =
        (Params::default(), |of_type| keys.iter().filter(|key| key.of_type == of_type).count());
    match (shape, keys) {
        (Shape::Numbers | Shape::Handsets, [first, last]) => {
            let (_, end) = range_kind(first, last)?;
            params.add(&format!("b{end}"), &first.value).and(params.add(&format!("e{end}"), &last.value))?;
        }
        (Shape::Number, [_, ..]) if count(Type::Imei) == 0 && count(Type::Imsi) <= 1 => {
            keys.iter().rev().try_for_each(|key| params.add(if key.of_type == Type::Imsi { "imsi" } else { "dn" }, &key.value))?
        }
        (Shape::Handset, _) if count(Type::Imei) == 1 => {
            keys.iter().rev().try_for_each(|key| params.add(if key.of_type == Type::Imsi { "imsi" } else { "imei" }, &key.value))?
        }
        _ => return Err(Code::NotAllowed.because("a profile of MNP has up to one IMSI, one of EIR has one IMEI, and a range has only its two ends")),
    }
    Ok(params)
}

fn value_params(tables: &dyn Read, shape: Shape, profile: &Profile) -> Result<Params> {
    let (mut params, field) =
        (Params::default(), |name| value(&profile.fields, name).unwrap_or_default());
    if matches!(shape, Shape::Handset | Shape::Handsets) {
        params.flags(profile, &LISTS);
        if shape == Shape::Handset {
            params.add("svn", value(&profile.fields, "SV").unwrap_or("0"))?;
        }
        return Ok(params);
    }
    ROUTING.iter().try_for_each(|(name, pdbi)| params.add(pdbi, field(name)))?;
    params.flags(profile, &BARS);
    let key = Key { of_type: Type::Sprn, value: field("SPRNID").into() };
    let found = (!key.value.is_empty())
        .then(|| entity(tables, &key)?.ok_or_else(|| Code::KeyNotFound.because(&key)))
        .transpose()?;
    for of_type in ["sp", "rn"] {
        let is_its = found
            .as_ref()
            .and_then(|it| label(it, "type"))
            .is_some_and(|it| it.eq_ignore_ascii_case(of_type));
        params.add(of_type, if is_its { &key.value } else { "" })?;
    }
    if shape == Shape::Numbers {
        params.add("split", (field("Split").parse() != Ok(0)).word())?;
    }
    Ok(params)
}

pub(in crate::udr) fn store(
    draft: &mut Draft,
    settings: &Settings,
    shape: Shape,
    old: Option<&Profile>,
    new: Option<&Profile>,
) -> Result<()> {
    let rest = match shape {
        Shape::Entity => store_entity(draft, settings, old, new)?,
        _ => store_record(draft, settings, shape, old, new)
            .map(|()| new.map(|it| it.entities.clone()).unwrap_or_default())?,
    };
    let keys = new.map(|new| attachment_keys(draft, shape, new)).transpose()?.unwrap_or_default();
    let row = (!rest.is_empty())
        .then(|| Profile { entities: rest, ..Profile::default() }.encode_to_vec());
    Ok(keys.into_iter().try_for_each(|key| draft.set(key, row.clone()))?)
}

/// A record whose keys change is made again, which would lose what its profile does not show.
fn refuse_to_lose(tables: &dyn Read, keys: &[Key]) -> Result<()> {
    let is_shown = |dn: &str| keys.iter().any(|key| key.of_type == Type::Msisdn && key.value == dn);
    let mut records = Vec::new();
    for key in keys {
        records.extend(epap::record(
            tables,
            if key.of_type == Type::Imsi { "imsi" } else { "dn" },
            [&key.value, ""],
        )?);
    }
    let hidden =
        records.iter().flat_map(|it| &it.fields).find(|field| match field.label.as_str() {
            "vms" | "st" | "nsdn" | "lsblset" => true,
            "dn" => !field.value.split_whitespace().all(is_shown),
            "imsi" => !keys.iter().any(|key| key.of_type == Type::Imsi && key.value == field.value),
            _ => false,
        });
    hidden.map_or(Ok(()), |it| {
        Err(Code::NotAllowed.because(format_args!(
            "new keys would lose its {} {}; change them through PDBI",
            it.label, it.value
        )))
    })
}

fn refuse_ambiguous(tables: &dyn Read, values: &Params) -> Result<()> {
    let Some((_, id)) = values.0.iter().find(|(label, id)| label == "rn" && id != "none") else {
        return Ok(());
    };
    Code::NotAllowed.unless(
        epap::record(tables, "entity", [id, "SP"])?.is_none(),
        format_args!("{id} names both an SP and an RN"),
    )
}

fn store_record(
    draft: &mut Draft,
    settings: &Settings,
    shape: Shape,
    old: Option<&Profile>,
    new: Option<&Profile>,
) -> Result<()> {
    let verb = |verb| {
        format!(
            "{verb}_{}",
            if matches!(shape, Shape::Handset | Shape::Handsets) { "eir" } else { "sub" }
        )
    };
    let [old_keys, new_keys] = [old, new].map(|it| it.map(|it| shape.keys(it)));
    let main = |keys: &[Key]| {
        key_params(shape, keys).map(|all| {
            Params(
                all.0
                    .into_iter()
                    .take(if matches!(shape, Shape::Numbers | Shape::Handsets) { 2 } else { 1 })
                    .collect(),
            )
        })
    };
    let before = old.map(|old| value_params(draft, shape, old)).transpose()?.unwrap_or_default();
    let mut values =
        new.map(|new| value_params(draft, shape, new)).transpose()?.unwrap_or_default();
    if let Some(keys) = new_keys.as_ref().filter(|_| old_keys == new_keys) {
        // Only what differs is sent, so the fields that UDR does not know stay as they are.
        values.0.retain(|param| !before.0.contains(param));
        refuse_ambiguous(draft, &values)?;
        if values.0.iter().any(|(label, value)| ["sp", "rn"].contains(&&**label) && value != "none")
        {
            values.0.retain(|(label, value)| !["sp", "rn"].contains(&&**label) || value != "none");
        }
        return if values.0.is_empty() {
            Ok(())
        } else {
            Params([main(keys)?.0, values.0].concat()).run(draft, settings, &verb("upd"))
        };
    }
    refuse_ambiguous(draft, &values)?;
    if let (Some(keys), Some(_)) = (&old_keys, new) {
        match shape {
            Shape::Number => refuse_to_lose(draft, keys)?,
            Shape::Numbers => {
                return Err(Code::NotAllowed.because("the ends of a range cannot change"));
            }
            _ => {}
        }
    }
    old_keys.map(|keys| main(&keys)?.run(draft, settings, &verb("dlt"))).transpose()?;
    let Some(keys) = new_keys else { return Ok(()) };
    let ends = if shape == Shape::Number { 1 } else { keys.len().max(1) };
    for one in keys.chunks(ends) {
        let one = if shape == Shape::Handset { &one[one.len() - 1..] } else { one };
        match find(draft, shape, one) {
            Ok(_) => return Err(Code::KeyExists.because(&one[0])),
            Err(refusal) if refusal.code == Code::DatabaseError => return Err(refusal),
            Err(_) => {}
        }
    }
    values.0.retain(|(label, value)| {
        !matches!((&**label, &**value), ("split", "yes") | ("cgbl" | "cdbl", "no") | (_, "none"))
    });
    Params([key_params(shape, &keys)?.0, values.0].concat()).run(draft, settings, &verb("ent"))
}

/// Gives what EPAP has no place for. An SPRNID is an RN until its data says that it is an SP.
fn store_entity(
    draft: &mut Draft,
    settings: &Settings,
    old: Option<&Profile>,
    new: Option<&Profile>,
) -> Result<Vec<Entity>> {
    let keys = new.or(old).map(|it| Shape::Entity.keys(it)).unwrap_or_default();
    let ([key], true) = (&keys[..], old.is_none_or(|old| Shape::Entity.keys(old) == keys)) else {
        return Err(
            Code::NotAllowed.because("an entity has one SPRNID or GRNID, which cannot change")
        );
    };
    let (name, found) = (if key.of_type == Type::Grn { GRN } else { SPRN }, entity(draft, key)?);
    Code::KeyExists.unless(old.is_some() || found.is_none(), key)?;
    let named = |of_type: &str| {
        let mut params = Params::default();
        params.add("id", &key.value).and(params.add("type", of_type)).map(|()| params)
    };
    let data = new.and_then(|new| new.entities.first()).cloned().unwrap_or_default().fields;
    let field = |name| value(&data, name).filter(|it| !it.is_empty());
    let of_type =
        field("Type").unwrap_or(if name == GRN { "GRN" } else { "RN" }).to_ascii_uppercase();
    let old_type = found.as_ref().and_then(|it| label(it, "type"));
    let stays = new.is_some() && old_type == Some(&of_type);
    if let Some(old_type) = old_type.filter(|_| !stays) {
        named(old_type)?.run(draft, settings, "dlt_entity")?;
    }
    let Some(new) = new else { return Ok(Vec::new()) };
    Code::NotAllowed.unless(
        new.entities.iter().all(|it| it.name == name),
        format_args!("its only entity is {name}"),
    )?;

    let (mut params, verb) = (named(&of_type)?, if stays { "upd_entity" } else { "ent_entity" });
    let action = field("DigAct").filter(|it| epap::is_digit_action(it));
    for (name, pdbi) in TRANSLATION {
        let text = if name == "RI" {
            if field(name).is_some_and(|it| it.parse() == Ok(1)) { "SSN" } else { "GT" }
        } else {
            field(name).unwrap_or_default()
        };
        if stays || !text.is_empty() {
            params.add(pdbi, text)?;
        }
    }
    params.0.push(("da".into(), action.unwrap_or("none").into()));
    // UDR takes point codes that no signalling point could use. An RN or a GRN can do without one, but keeps any that it has.
    let translated = if field("PC").is_some() || of_type == "SP" {
        Some(params.run(draft, settings, verb))
    } else {
        None
    };
    let needs_translation =
        of_type == "SP" || (stays && found.as_ref().is_some_and(|it| label(it, "pc").is_some()));
    let is_translated = match translated {
        Some(Err(refusal)) if needs_translation || refusal.code == Code::DatabaseError => {
            return Err(refusal);
        }
        translated => translated.is_some_and(|it| it.is_ok()),
    };
    if !is_translated {
        let mut bare = named(&of_type)?;
        bare.0.push(("pctype".into(), "none".into()));
        bare.run(draft, settings, verb)?;
    }
    let is_kept = |Field { name, value }: &Field| match name.as_str() {
        "Type" => false,
        "EDigit" => !value.eq_ignore_ascii_case(&key.value),
        "DigAct" => !is_translated || action.is_none(),
        _ => !is_translated,
    };
    let fields = Declared::named(settings, name)?
        .complete(data.iter().filter(|it| is_kept(it)).cloned().collect())?;
    Ok(Vec::from_iter((!fields.is_empty()).then(|| Entity {
        name: name.into(),
        fields,
        ..Entity::default()
    })))
}
