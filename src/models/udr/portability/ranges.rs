//! The profiles that are one record: ranges of DNs, IMSIs and IMEIs, and handsets.

use super::pdbi::Params;
use super::{fields, kept, label, single};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::epap;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::records::holder::{Holder, Shape};
use crate::models::udr::records::key::{Key, Type};
use crate::proto::v1::profile::Field;
use crate::proto::v1::{Profile, Record};
use crate::values::Keyword;

/// The type of the ends, the kind in EPAP's catalog, and what PDBI calls the ends.
const KINDS: [(Type, &str, [&str; 2]); 3] = [
    (Type::Msisdn, "dnblock", ["bdn", "edn"]),
    (Type::Imsi, "imsirange", ["bimsi", "eimsi"]),
    (Type::Imei, "imeiblock", ["bimei", "eimei"]),
];

fn kind_of(first: &Key, last: &Key) -> Result<(&'static str, [&'static str; 2])> {
    let found = KINDS.iter().find(|it| it.0 == first.of_type && it.0 == last.of_type);
    let found =
        found.ok_or_else(|| Code::InvalidInput.because("the ends of a range are of one type"));
    found.map(|&(_, kind, ends)| (kind, ends))
}

pub(super) fn find(tables: &dyn Read, first: &Key, last: &Key) -> Result<Option<Record>> {
    Ok(epap::record(tables, kind_of(first, last)?.0, [&first.value, &last.value])?)
}

pub(super) fn holder_of(tables: &dyn Read, record: &Record) -> store::Result<Holder> {
    let own = |pdbi| label(record, pdbi).unwrap_or_default();
    let Some(&(of_type, _, ends)) = KINDS.iter().find(|it| it.1 == record.kind) else {
        let imsis = own("imsi").split_whitespace().map(|it| Field::new(Type::Imsi.word(), it));
        let keys = imsis.chain([Field::new(Type::Imei.word(), own("imei"))]);
        let kept = kept::read(tables, Type::Imei.word(), own("imei"))?;
        let fields = keys.chain(fields::lists(record)).collect();
        return kept::holder(tables, Shape::Handset, fields, kept);
    };
    let (shape, rest) = match of_type {
        Type::Imei => (Shape::Handsets, fields::lists(record)),
        _ => (Shape::Numbers, [fields::routing(record), fields::substitution(record)].concat()),
    };
    let ends = ends.map(own);
    let keys = ends.iter().map(|end| Field::new(of_type.word(), end));
    let kept = kept::read(tables, of_type.word(), &ends.join("-"))?;
    kept::holder(tables, shape, keys.chain(rest).collect(), kept)
}

/// The record of a profile.
struct Named {
    params: Params,
    /// A handset's.
    imsis: Params,
    /// That of what is kept beside it.
    key: Key,
    exists: bool,
}

impl Named {
    fn of(tables: &dyn Read, shape: Shape, profile: &Profile) -> Result<Self> {
        let (keys, mut imsis) = (shape.keys(profile), Params::default());
        match (shape, &keys[..]) {
            (Shape::Numbers | Shape::Handsets, [first, last]) => {
                let (_, [from, through]) = kind_of(first, last)?;
                Ok(Self {
                    params: Params::of(from, &first.value)?.and(Params::of(through, &last.value)?),
                    imsis,
                    key: Key { value: format!("{}-{}", first.value, last.value), ..*first },
                    exists: find(tables, first, last)?.is_some(),
                })
            }
            (Shape::Handset, [rest @ .., imei @ Key { of_type: Type::Imei, .. }])
                if rest.iter().all(|key| key.of_type == Type::Imsi) =>
            {
                // PDBI would take a fifteenth digit, which is no part of the key.
                Code::KeyInvalid.unless(
                    imei.value.len() == 14,
                    format_args!("a handset's IMEI has 14 digits: {}", imei.value),
                )?;
                rest.iter().try_for_each(|key| imsis.add("imsi", &key.value))?;
                let (params, exists) = (Params::of("imei", &imei.value)?, single(tables, imei)?);
                Ok(Self { params, imsis, key: imei.clone(), exists: exists.is_some() })
            }
            (Shape::Handset, _) => Err(Code::NotAllowed.because("a handset has one IMEI")),
            _ => Err(Code::NotAllowed.because("a range has its two ends, and no other number")),
        }
    }
}

pub(super) fn store(
    draft: &mut Draft,
    settings: &Settings,
    shape: Shape,
    old: Option<&Profile>,
    new: Option<&Profile>,
) -> Result<()> {
    let verb = |verb| format!("{verb}_{}", if shape == Shape::Numbers { "sub" } else { "eir" });
    let has_same_keys = old.map(|it| shape.keys(it)) == new.map(|it| shape.keys(it));
    if let Some(old) = old.filter(|_| !has_same_keys) {
        Code::NotAllowed.unless(
            shape != Shape::Numbers || new.is_none(),
            "the ends of a range cannot change",
        )?;
        Named::of(draft, shape, old)?.params.run(draft, settings, &verb("dlt"))?;
    }
    let Some(new) = new else { return Ok(()) };
    let (Named { params, imsis, key, exists }, values) =
        (Named::of(draft, shape, new)?, fields::params(draft, shape, new)?);
    Code::NotAllowed.unless(
        key.of_type != Type::Imsi
            || (values.get("sp").is_some() && values.clone().of_new().without(&["sp"]).is_empty()),
        "an IMSI range has the SPRNID of an SP, and no other field of MNP",
    )?;
    if let Some(old) = old.filter(|_| has_same_keys) {
        let changed = values.changed_from(&fields::params(draft, shape, old)?);
        if !changed.is_empty() {
            params.and(changed).run(draft, settings, &verb("upd"))?;
        }
    } else {
        Code::KeyExists.unless(!exists, &key)?;
        params.and(imsis).and(values.of_new()).run(draft, settings, &verb("ent"))?;
    }
    let kept = kept::of(draft, settings, shape, new)?;
    kept::write(draft, key.of_type.word(), &key.value, &kept)
}
