//! EPAP's records as MNP and EIR profiles. They are read through its catalog and written as PDBI commands,
//! so its rules hold for them too.

mod write;

use super::code::{Code, Result};
use super::content::value;
use super::holder::{self, Holder, Sort};
use super::key::{Key, Type};
use super::schema::{GRN, SPRN};
use crate::epap::{self, attached};
use crate::keywords::Keyword;
use crate::proto::v1::profile::{Entity, Field};
use crate::proto::v1::{Profile, Record};
use crate::store::{self, Read};
pub(super) use write::store;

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
    pub fn attributes(self, has_entities: bool) -> &'static str {
        match self {
            Self::Number => " inputType=\"mnpSubscriber\"",
            Self::Numbers => " inputType=\"mnpSubscriber\" type=\"range\"",
            Self::Entity => " inputType=\"mnpSprnId\"",
            Self::Handset | Self::Handsets if has_entities => " inputType=\"eirSubscriber\"",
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

/// DNs that have an IMSI keep their entities with that. Those that have none are a record each.
fn attachment_keys(
    tables: &dyn Read,
    shape: Shape,
    profile: &Profile,
) -> store::Result<Vec<Vec<u8>>> {
    let keys = shape.keys(profile);
    let (Some(first), Some(last)) = (keys.first(), keys.last()) else { return Ok(Vec::new()) };
    let of = |key: &Key| attached::key(key.of_type.word(), key.value.to_ascii_lowercase());
    Ok(match shape {
        Shape::Entity => {
            Vec::from_iter(entity(tables, first)?.as_ref().and_then(attachment_key_of_entity))
        }
        Shape::Numbers | Shape::Handsets => {
            vec![of(&Key { value: format!("{}-{}", first.value, last.value), ..*first })]
        }
        _ => keys.iter().filter(|key| key.of_type == last.of_type).map(of).collect(),
    })
}

fn attachment_key_of_entity(record: &Record) -> Option<Vec<u8>> {
    Some(attached::key(label(record, "type")?, label(record, "id")?))
}

/// The `EDigit` of an entity of EPAP's, if it has one that is not its id.
pub(crate) fn routing_digits(
    tables: &dyn Read,
    of_type: &str,
    id: &str,
) -> store::Result<Option<String>> {
    let Some(row) = tables.get(&attached::key(of_type, id))? else { return Ok(None) };
    let fields = holder::decode(row)?.entities.pop().unwrap_or_default().fields;
    Ok(value(&fields, "EDigit").filter(|digits| !digits.is_empty()).map(Into::into))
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
    let key = match shape {
        Shape::Entity => attachment_key_of_entity(record),
        _ => attachment_keys(tables, shape, &profile)?.pop(),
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
