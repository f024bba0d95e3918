//! EPAP's records as MNP and EIR profiles. They are read through its catalog and written as PDBI commands,
//! so its rules hold for them too.

use prost::Message;

use super::code::{Code, Result};
use super::content::value;
use super::holder::{self, Holder, Sort};
use super::key::{Key, Type};
use super::schema::{Declared, GRN, SPRN};
use crate::epap::{self, attached};
use crate::keywords::Keyword;
use crate::proto::v1::profile::{Entity, Field};
use crate::proto::v1::{Profile, Record};
use crate::settings::Settings;
use crate::store::{self, Read};
use crate::txn::Draft;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shape {
    /// An IMSI with its DNs, or DNs alone.
    Number,
    Numbers,
    Handset,
    Handsets,
    /// An SP, an RN or a GRN.
    Entity,
}

/// UDR's names and PDBI's. A flag is 1 or 0 in the one, and yes or no in the other.
const ROUTING: [(&str, &str); 3] = [("PType", "pt"), ("ASD", "asd"), ("GRNID", "grn")];
const BARS: [(&str, &str); 2] = [("CLDBL", "cdbl"), ("CLNBL", "cgbl")];
const LISTS: [(&str, &str); 3] = [("WL", "white"), ("BL", "black"), ("GL", "gray")];
const TRANSLATION: [(&str, &str); 5] =
    [("RI", "ri"), ("PC", "pc"), ("PCDom", "pctype"), ("SSN", "ssn"), ("SRFIMSI", "srfimsi")];

impl Shape {
    /// They tell `pdba convert` what a record is.
    pub fn attributes(self) -> &'static str {
        match self {
            Self::Number => " inputType=\"mnpSubscriber\"",
            Self::Numbers => " inputType=\"mnpSubscriber\" type=\"range\"",
            Self::Entity => " inputType=\"mnpSprnId\"",
            Self::Handset | Self::Handsets => "",
        }
    }

    /// Those of a profile's fields that name its record.
    fn keys(self, profile: &Profile) -> Vec<Key> {
        let key = |Field { name, value }: &Field| {
            Some(Key { of_type: Type::from_word(name)?, value: value.clone() })
        };
        let keys = profile.fields.iter().filter_map(key);
        let mut keys =
            Vec::from_iter(keys.filter(|key| self == Self::Entity || key.of_type.is_number()));
        keys.sort_by_key(|key| (key.of_type, key.value.len(), key.value.clone()));
        keys
    }
}

fn label<'a>(record: &'a Record, label: &str) -> Option<&'a str> {
    record.fields.iter().find(|field| field.label == label).map(|field| field.value.as_str())
}

fn entity(tables: &dyn Read, key: &Key) -> store::Result<Option<Record>> {
    let types: &[&str] = if key.of_type == Type::Grn { &["GRN"] } else { &["RN", "SP"] };
    types
        .iter()
        .find_map(|it| epap::record(tables, "entity", [&key.value, it]).transpose())
        .transpose()
}

/// DNs that have an IMSI keep their entities with that, and those that have none with the first of them.
fn attachment_key(
    tables: &dyn Read,
    shape: Shape,
    profile: &Profile,
) -> store::Result<Option<Vec<u8>>> {
    let keys = shape.keys(profile);
    let (Some(first), Some(last)) = (keys.first(), keys.last()) else { return Ok(None) };
    let of = |key: &Key| attached::key(key.of_type.word(), key.value.to_ascii_lowercase());
    Ok(match shape {
        Shape::Entity => entity(tables, first)?
            .and_then(|it| Some(attached::key(label(&it, "type")?, label(&it, "id")?))),
        Shape::Numbers | Shape::Handsets => {
            Some(of(&Key { value: format!("{}-{}", first.value, last.value), ..*first }))
        }
        _ => Some(of(if last.of_type == Type::Msisdn { first } else { last })),
    })
}

fn routing(record: &Record) -> Vec<Field> {
    let named = ROUTING.into_iter().chain([("SPRNID", "sp"), ("SPRNID", "rn")]);
    let mut fields = Vec::from_iter(
        named.filter_map(|(name, pdbi)| Some(Field::new(name, label(record, pdbi)?))),
    );
    fields.extend(BARS.map(|(name, pdbi)| {
        Field::new(name, if label(record, pdbi) == Some("yes") { "1" } else { "0" })
    }));
    fields.extend(label(record, "split").map(|_| Field::new("Split", "0")));
    fields
}

/// `None` for a record that UDR has no form for. A DN that is part of an IMSI's profile gives that profile.
pub(super) fn holder_of(tables: &dyn Read, record: &Record) -> store::Result<Option<Holder>> {
    let keys = |name: &str, labels: &[&str]| {
        let values =
            labels.iter().filter_map(|it| label(record, it)).flat_map(str::split_whitespace);
        Vec::from_iter(values.map(|value| Field::new(name, value)))
    };
    let lists = || {
        LISTS
            .map(|(name, pdbi)| {
                Field::new(name, if label(record, pdbi) == Some("yes") { "1" } else { "0" })
            })
            .into()
    };
    let (shape, fields) = match (record.kind.as_str(), label(record, "type")) {
        ("dn", _) => {
            let imsi = label(record, "imsi")
                .map(|imsi| epap::record(tables, "imsi", [imsi, ""]))
                .transpose()?
                .flatten();
            if let Some(imsi) = imsi.filter(|imsi| routing(imsi) == routing(record)) {
                return holder_of(tables, &imsi);
            }
            (Shape::Number, [keys("MSISDN", &["dn"]), routing(record)].concat())
        }
        ("imsi", _) => {
            let (mut fields, own) = (Vec::new(), routing(record));
            for dn in keys("MSISDN", &["dn"]) {
                let is_alike = epap::record(tables, "dn", [&dn.value, ""])?
                    .is_some_and(|it| routing(&it) == own);
                fields.extend(is_alike.then_some(dn));
            }
            (Shape::Number, [fields, keys("IMSI", &["imsi"]), own].concat())
        }
        ("dnblock", _) => {
            (Shape::Numbers, [keys("MSISDN", &["bdn", "edn"]), routing(record)].concat())
        }
        ("imsirange", _) => {
            (Shape::Numbers, [keys("IMSI", &["bimsi", "eimsi"]), routing(record)].concat())
        }
        ("imei", _) => {
            let version =
                Field::new("SV", &format!("{:0>2}", label(record, "svn").unwrap_or_default()));
            (
                Shape::Handset,
                [keys("IMSI", &["imsi"]), keys("IMEI", &["imei"]), lists(), vec![version]].concat(),
            )
        }
        ("imeiblock", _) => {
            (Shape::Handsets, [keys("IMEI", &["bimei", "eimei"]), lists()].concat())
        }
        (_, Some("SP" | "RN")) => (Shape::Entity, keys("SPRNID", &["id"])),
        (_, Some("GRN")) => (Shape::Entity, keys("GRNID", &["id"])),
        _ => return Ok(None),
    };
    let mut profile = Profile { fields, ..Profile::default() };
    let key = match label(record, "type").zip(label(record, "id")) {
        Some((of_type, id)) => Some(attached::key(of_type, id)),
        None => attachment_key(tables, shape, &profile)?,
    };
    if let Some(row) = key.map(|key| tables.get(&key)).transpose()?.flatten() {
        profile.entities = holder::decode(row)?.entities;
    }
    if shape == Shape::Entity {
        let rest = profile.entities.pop().unwrap_or_default().fields;
        profile.entities.push(entity_data(record, rest));
    }
    Ok(Some(Holder { sort: Sort::Epap(shape), profile }))
}

/// What EPAP has wins over the `rest`, which it had no place for.
fn entity_data(record: &Record, rest: Vec<Field>) -> Entity {
    let of_type = label(record, "type").filter(|it| *it != "GRN");
    let mut fields = Vec::from_iter(of_type.map(|it| Field::new("Type", it)));
    fields.extend(
        value(&rest, "EDigit")
            .or(label(record, "id").filter(|id| id.len() <= 15))
            .map(|it| Field::new("EDigit", it)),
    );
    let is_translated = label(record, "pc").is_some();
    for (name, pdbi) in TRANSLATION.into_iter().chain([("DigAct", "da")]) {
        let own = match label(record, pdbi).filter(|_| is_translated) {
            Some("GT") if name == "RI" => Some("0"),
            Some("SSN") if name == "RI" => Some("1"),
            None if !is_translated || name == "DigAct" => value(&rest, name),
            own => own,
        };
        fields.extend(own.map(|it| Field::new(name, it)));
    }
    Entity { name: if of_type.is_some() { SPRN } else { GRN }.into(), fields, ..Entity::default() }
}

/// `shape` tells a range from two numbers. The IMSIs that go with an IMEI must be its own.
pub(super) fn find(tables: &dyn Read, shape: Shape, keys: &[Key]) -> Result<Holder> {
    let keys = Vec::from_iter(keys.iter().map(|key| Field::new(key.of_type.word(), &key.value)));
    let keys = shape.keys(&Profile { fields: keys, ..Profile::default() });
    let all = String::from_iter(keys.iter().map(Key::to_string));
    let one =
        |kind, ends: [&Key; 2]| epap::record(tables, kind, ends.map(|key| key.value.as_str()));
    let records = match (shape, &keys[..]) {
        (Shape::Entity, [key]) => vec![entity(tables, key)?],
        (Shape::Numbers | Shape::Handsets, [first, last]) => {
            vec![one(range_kind(first, last)?.0, [first, last])?]
        }
        (Shape::Handset, [.., imei]) => vec![one("imei", [imei; 2])?],
        (Shape::Number, _) => {
            let kind = |key: &Key| if key.of_type == Type::Imsi { "imsi" } else { "dn" };
            keys.iter().map(|key| one(kind(key), [key; 2])).collect::<store::Result<_>>()?
        }
        _ => {
            return Err(Code::InvalidInput
                .because(format_args!("a range has two ends, and an entity one id: {all}")));
        }
    };
    let records = records.into_iter().collect::<Option<Vec<_>>>().unwrap_or_default();
    let found = records.first().map(|record| holder_of(tables, record)).transpose()?.flatten();
    let found = found.ok_or_else(|| Code::KeyNotFound.because(&all))?;
    let own = shape.keys(&found.profile);
    Code::KeysDiffer
        .unless(shape == Shape::Entity || keys.iter().all(|key| own.contains(key)), &all)?;
    Ok(found)
}

/// The kind in EPAP's catalog, and what PDBI calls the ends without their `b` and `e`.
fn range_kind(first: &Key, last: &Key) -> Result<(&'static str, &'static str)> {
    match (first.of_type, last.of_type) {
        (Type::Msisdn, Type::Msisdn) => Ok(("dnblock", "dn")),
        (Type::Imsi, Type::Imsi) => Ok(("imsirange", "imsi")),
        (Type::Imei, Type::Imei) => Ok(("imeiblock", "imei")),
        _ => Err(Code::InvalidInput.because("the ends of a range are of one type")),
    }
}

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
    let is_ambiguous = found.as_ref().is_some_and(|it| label(it, "type") == Some("RN"))
        && epap::record(tables, "entity", [&key.value, "SP"])?.is_some();
    Code::NotAllowed.unless(!is_ambiguous, format_args!("{key} names both an SP and an RN"))?;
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

pub(super) fn store(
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
    let key = new.map(|new| attachment_key(draft, shape, new)).transpose()?.flatten();
    let row = (!rest.is_empty())
        .then(|| Profile { entities: rest, ..Profile::default() }.encode_to_vec());
    Ok(key.map_or(Ok(()), |key| draft.set(key, row))?)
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
    // UDR takes point codes that no signalling point could use. An RN or a GRN can do without one.
    let translated = if field("PC").is_some() || of_type == "SP" {
        Some(params.run(draft, settings, verb))
    } else {
        None
    };
    let is_translated = match translated {
        Some(Err(refusal)) if of_type == "SP" || refusal.code == Code::DatabaseError => {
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
