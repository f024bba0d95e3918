//! The fields of MNP and EIR profiles, and those of PDBI that they stand for.

use super::label;
use super::pdbi::Params;
use crate::engine::store::{self, Read};
use crate::models::epap;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::records::content::value;
use crate::models::udr::records::holder::Shape;
use crate::models::udr::records::key::{Key, Type};
use crate::proto::v1::profile::Field;
use crate::proto::v1::{Profile, Record};
use crate::values::Keyword;

pub(super) const NSC: &str = "NSC";
pub(in crate::models::udr) const NSA: &str = "NSA";
/// The IMSI of a DN that is not part of that one's profile.
pub(in crate::models::udr) const ON_IMSI: &str = "OnIMSI";
const SPLIT: &str = "Split";
const VERSION: &str = "SV";

/// UDR's names and PDBI's. A flag is 1 or 0 in the one, and yes or no in the other.
type Names<const COUNT: usize> = [(&'static str, &'static str); COUNT];
const ROUTING: Names<3> = [("PType", "pt"), ("ASD", "asd"), ("GRNID", "grn")];
const BARS: Names<2> = [("CLDBL", "cdbl"), ("CLNBL", "cgbl")];
const LATER: Names<2> = [("LSBLSET", "lsblset"), ("VMSID", "vms")];
const LISTS: Names<3> = [("WL", "white"), ("BL", "black"), ("GL", "gray")];

impl Shape {
    /// Whether its records have a place for this field.
    pub(super) fn holds(self, name: &str) -> bool {
        let among = |names: &[(&str, &str)]| names.iter().any(|(own, _)| *own == name);
        let is_routing = || {
            among(&ROUTING)
                || among(&BARS)
                || among(&LATER)
                || [Type::Sprn.word(), NSC, NSA].contains(&name)
        };
        Type::from_word(name).is_some_and(|it| self.is_named_by(it))
            || match self {
                Self::Number => is_routing() || name == ON_IMSI,
                Self::Numbers => is_routing() || name == SPLIT,
                Self::Handset => among(&LISTS) || name == VERSION,
                Self::Handsets => among(&LISTS),
                Self::Entity => false,
            }
    }
}

/// A value as PDBI shows it.
pub(super) fn plain(name: &str, value: &str) -> String {
    let number = |text: &str| text.parse::<u32>().map_or(text.into(), |it| it.to_string());
    match name {
        "SPRNID" | "GRNID" | "VMSID" | "ASD" | "EDigit" | "SRFIMSI" | NSA | ON_IMSI => {
            let is_hex = value.bytes().all(|it| it.is_ascii_hexdigit());
            if is_hex { value.to_ascii_lowercase() } else { value.into() }
        }
        "Type" => value.to_ascii_uppercase(),
        VERSION => format!("{:0>2}", number(value)),
        _ => Vec::from_iter(value.to_ascii_lowercase().split('-').map(number)).join("-"),
    }
}

pub(super) fn is_set(fields: &[Field], name: &str) -> bool {
    value(fields, name).is_some_and(|it| it.parse() == Ok(1))
}

fn texts(record: &Record, names: &[(&str, &str)]) -> Vec<Field> {
    names.iter().filter_map(|(name, pdbi)| Some(Field::new(name, label(record, pdbi)?))).collect()
}

fn flags(record: &Record, names: &[(&str, &str)]) -> Vec<Field> {
    let flag = |pdbi: &str| if label(record, pdbi) == Some("yes") { "1" } else { "0" };
    names.iter().map(|(name, pdbi)| Field::new(name, flag(pdbi))).collect()
}

/// Those that an IMSI can have too. The `SPRNID` always says its type.
pub(super) fn routing(record: &Record) -> Vec<Field> {
    let mut fields = texts(record, &ROUTING);
    for (of_type, pdbi) in [("SP", "sp"), ("RN", "rn")] {
        let id = label(record, pdbi).map(|id| format!("{id}({of_type})"));
        fields.extend(id.map(|id| Field::new(Type::Sprn.word(), &id)));
    }
    fields.extend(flags(record, &BARS));
    fields.extend(label(record, "split").map(|_| Field::new(SPLIT, "0")));
    fields.extend(texts(record, &LATER));
    fields
}

/// Those of number substitution, which no IMSI has.
pub(super) fn substitution(record: &Record) -> Vec<Field> {
    let mut fields = texts(record, &[(NSA, "nsdn")]);
    let category = label(record, "st").or((!fields.is_empty()).then_some("0"));
    fields.splice(..0, category.map(|it| Field::new(NSC, it)));
    fields
}

pub(super) fn lists(record: &Record) -> Vec<Field> {
    let mut fields = flags(record, &LISTS);
    fields.extend(label(record, "svn").map(|it| Field::new(VERSION, &plain(VERSION, it))));
    fields
}

/// Every field of its record but the keys.
pub(super) fn params(tables: &dyn Read, shape: Shape, profile: &Profile) -> Result<Params> {
    let (mut params, fields) = (Params::default(), &profile.fields);
    let field = |name| plain(name, value(fields, name).unwrap_or_default());
    if matches!(shape, Shape::Handset | Shape::Handsets) {
        LISTS.iter().try_for_each(|(name, pdbi)| params.add(pdbi, is_set(fields, name).word()))?;
        if shape == Shape::Handset {
            params.add("svn", &field(VERSION))?;
        }
        return Ok(params);
    }
    for (name, pdbi) in ROUTING.into_iter().chain(LATER).chain([(NSA, "nsdn")]) {
        params.add(pdbi, &field(name))?;
    }
    BARS.iter().try_for_each(|(name, pdbi)| params.add(pdbi, is_set(fields, name).word()))?;
    params.add("st", if is_set(fields, NSC) { "1" } else { "0" })?;
    let key = Key { of_type: Type::Sprn, value: field(Type::Sprn.word()) };
    let found = (!key.value.is_empty())
        .then(|| find_entity(tables, &key)?.ok_or_else(|| Code::KeyNotFound.because(&key)))
        .transpose()?;
    for (of_type, pdbi) in [("SP", "sp"), ("RN", "rn")] {
        let own = found.as_ref().filter(|it| label(it, "type") == Some(of_type));
        params.add(pdbi, own.and_then(|it| label(it, "id")).unwrap_or_default())?;
    }
    if shape == Shape::Numbers {
        params.add("split", (field(SPLIT) != "0").word())?;
    }
    Ok(params)
}

pub(super) const GROUP_CODE: &str = "GC";
pub(super) const DIGITS: &str = "EDigit";

/// Those of an entity's data, in the order that they are shown in, and with PDBI's names.
pub(super) const ENTITY_FIELDS: [(&str, Option<&str>); 14] = [
    ("Type", None),
    (DIGITS, None),
    ("RI", Some("ri")),
    ("PC", Some("pc")),
    ("PCDom", Some("pctype")),
    ("SSN", Some("ssn")),
    ("SRFIMSI", Some("srfimsi")),
    ("DigAct", Some("da")),
    ("NNP", Some("nnp")),
    ("NTT", Some("ntt")),
    ("NNAI", Some("nnai")),
    ("CCGT", Some("ccgt")),
    ("MXSETID", None),
    (GROUP_CODE, Some("gc")),
];

pub(super) fn is_entity_field(name: &str) -> bool {
    ENTITY_FIELDS.iter().any(|(own, _)| *own == name)
}

/// The types of entity that a key can name. A new entity gets the first.
pub(super) fn entity_types(key: &Key) -> &'static [&'static str] {
    match (key.of_type, Key::split_id(&key.value).1) {
        (Type::Grn, _) => &["GRN"],
        (Type::Vms, _) => &["VMS"],
        (_, Some("SP")) => &["SP"],
        (_, Some(_)) => &["RN"],
        (_, None) => &["RN", "SP"],
    }
}

pub(super) fn entity_id(key: &Key) -> String {
    plain(key.of_type.word(), Key::split_id(&key.value).0)
}

pub(super) fn find_entity(tables: &dyn Read, key: &Key) -> Result<Option<Record>> {
    let id = entity_id(key);
    let found = entity_types(key)
        .iter()
        .filter_map(|it| epap::record(tables, "entity", [&id, it]).transpose());
    let mut found = found.collect::<store::Result<Vec<_>>>()?;
    Code::NotAllowed.unless(
        found.len() <= 1,
        format_args!("{id} names both an SP and an RN; write {id}(SP) or {id}(RN)"),
    )?;
    Ok(found.pop())
}
