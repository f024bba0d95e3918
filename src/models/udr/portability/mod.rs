//! EPAP's records as MNP and EIR profiles. They are read through its catalog and written as PDBI commands,
//! so its rules hold for them too. What always holds:
//!
//! - Profiles show all that those records have, so that storing what is shown makes the same records.
//! - What a profile has beyond that is [`kept`] beside each of its records, and never overrides them.

mod entity;
mod fields;
mod kept;
mod numbers;
mod pdbi;
mod ranges;

use bytes::Bytes;

use super::code::{Code, Result};
use super::records::content::value;
use super::records::holder::{Holder, Shape};
use super::records::key::{Key, Type};
use crate::engine::store::{self, Read, Table};
use crate::engine::txn::Draft;
use crate::front::catalog::Catalog as _;
use crate::front::settings::Settings;
use crate::models::epap;
use crate::proto::v1::profile::Field;
use crate::proto::v1::{Profile, Record};
use crate::values::Keyword;
pub(crate) use entity::{ROUTED_TYPES, is_kept_for_udr_alone, routing_digits};
pub(super) use fields::{NSA, ON_IMSI};
pub(super) use kept::{KEPT_ENTITY_FIELDS, KEPT_TYPES, kept_entity_fields, kept_key};
pub(super) use numbers::link;

/// Blocks as they were entered, if they are nested.
pub(super) const NESTED_BLOCKS: Table = epap::NESTED_BLOCKS;
/// What profiles have beyond their records.
pub(super) const ATTACHED: Table = epap::attached::TABLE;

impl Shape {
    fn is_named_by(self, of_type: Type) -> bool {
        match self {
            Self::Number | Self::Numbers => matches!(of_type, Type::Msisdn | Type::Imsi),
            Self::Handset | Self::Handsets => matches!(of_type, Type::Imei | Type::Imsi),
            Self::Entity => of_type.is_of_entity(),
        }
    }

    /// Those of these keys that name its records, in order.
    fn naming(self, keys: impl Iterator<Item = Key>) -> Vec<Key> {
        let mut keys = Vec::from_iter(keys.filter(|key| self.is_named_by(key.of_type)));
        for key in keys.iter_mut().filter(|key| key.of_type.is_number()) {
            key.value.make_ascii_lowercase();
        }
        keys.sort_by(|a, b| a.order().cmp(&b.order()));
        keys
    }

    fn keys(self, profile: &Profile) -> Vec<Key> {
        self.naming(profile.fields.iter().filter_map(Key::of_field))
    }
}

fn label<'a>(record: &'a Record, label: &str) -> Option<&'a str> {
    record.fields.iter().find(|field| field.label == label).map(|field| field.value.as_str())
}

/// The DN, IMSI or IMEI of a key.
fn single(tables: &dyn Read, key: &Key) -> store::Result<Option<Record>> {
    let kind = match key.of_type {
        Type::Imsi => "imsi",
        Type::Imei => "imei",
        _ => "dn",
    };
    epap::record(tables, kind, [&key.value, ""])
}

/// Of a kind in EPAP's catalog.
pub(super) fn table_of(kind: &str) -> Table {
    epap::Catalog.kinds().iter().find(|it| it.name == kind).expect("EPAP has this kind").table
}

/// The record that a row of those tables has. A block counts as it was entered, and not by its fragments.
pub(super) fn record_in_row(key: &[u8], value: Bytes) -> store::Result<Option<Record>> {
    match Table::of(key) {
        NESTED_BLOCKS => epap::nested_block(key, value).map(Some),
        _ => Ok(epap::Catalog.describe(key, value)?.filter(|it| !epap::is_fragment(it))),
    }
}

/// The profile that a record is part of. An IMSI's is followed by those of its DNs that differ from it.
pub(super) fn holders_of(tables: &dyn Read, record: &Record) -> store::Result<Vec<Holder>> {
    match record.kind.as_str() {
        "dn" | "imsi" => numbers::holders_of(tables, record),
        "entity" => Ok(vec![entity::holder_of(tables, record)?]),
        _ => Ok(vec![ranges::holder_of(tables, record)?]),
    }
}

/// `shape` tells a range from two numbers. Every key must be the profile's own.
pub(super) fn find(tables: &dyn Read, shape: Shape, given: &[Key]) -> Result<Holder> {
    let (keys, all) = (shape.naming(given.iter().cloned()), Key::in_words(given));
    let records = match (shape, &keys[..]) {
        (Shape::Entity, [key]) => vec![fields::find_entity(tables, key)?],
        (Shape::Numbers | Shape::Handsets, [first, last]) => {
            vec![ranges::find(tables, first, last)?]
        }
        (Shape::Handset, [.., imei @ Key { of_type: Type::Imei, .. }]) => {
            vec![single(tables, imei)?]
        }
        (Shape::Number, [_, ..]) => {
            keys.iter().map(|key| single(tables, key)).collect::<store::Result<_>>()?
        }
        _ => {
            let wanted = match shape {
                Shape::Number => "a ported number is named by an MSISDN or an IMSI",
                Shape::Handset => "a handset is named by its IMEI",
                Shape::Entity => "an entity is named by one id",
                _ => "a range is named by its two ends",
            };
            return Err(Code::InvalidInput.because(format_args!("{wanted}: {all}")));
        }
    };
    let records = records.into_iter().collect::<Option<Vec<_>>>();
    let records = records.ok_or_else(|| Code::KeyNotFound.because(&all))?;
    let has_all = |holder: &Holder| {
        let own = Key::all_of(&holder.profile);
        shape == Shape::Entity || given.iter().all(|key| own.contains(key))
    };
    let found = holders_of(tables, &records[0])?.into_iter().find(has_all);
    found.ok_or_else(|| Code::KeysDiffer.because(&all))
}

/// The profile of the record that a row of [`ATTACHED`] is kept beside.
pub(super) fn find_by_kept(tables: &dyn Read, of_type: &str, id: &str) -> Result<Holder> {
    let ends = Vec::from_iter(id.split('-'));
    let numbers =
        |of_type| ends.iter().map(|end| Key::of_epap(of_type, end)).collect::<Result<_>>();
    let (shape, keys) = match (Type::from_word(of_type), of_type, ends.len()) {
        (_, "RN" | "SP", _) => {
            (Shape::Entity, vec![Key::new(Type::Sprn, &format!("{id}({of_type})"))?])
        }
        (_, "GRN", _) => (Shape::Entity, vec![Key::new(Type::Grn, id)?]),
        (_, "VMS", _) => (Shape::Entity, vec![Key::new(Type::Vms, id)?]),
        (Some(it @ Type::Imei), _, 1) => (Shape::Handset, numbers(it)?),
        (Some(it @ Type::Imei), _, _) => (Shape::Handsets, numbers(it)?),
        (Some(it), _, 1) if it.is_number() => (Shape::Number, numbers(it)?),
        (Some(it), _, _) if it.is_number() => (Shape::Numbers, numbers(it)?),
        _ => {
            let why = format_args!("the type is not one of {}", KEPT_TYPES.join(", "));
            return Err(Code::KeyInvalid.because(why));
        }
    };
    find(tables, shape, &keys)
}

/// A client of UDR's cannot give what only PDBI has, so that stays when it replaces a profile or an entity.
pub(super) fn carry_over(old: &Profile, new: &mut Profile) {
    let carry = |old: &[Field], new: &mut Vec<Field>, name| {
        if let (Some(kept), None) = (value(old, name), value(new, name)) {
            new.push(Field::new(name, kept));
        }
    };
    for name in [Type::Vms.word(), ON_IMSI] {
        carry(&old.fields, &mut new.fields, name);
    }
    if let ([old], [new]) = (&old.entities[..], &mut new.entities[..])
        && entity::is_data(&old.name)
    {
        carry(&old.fields, &mut new.fields, fields::GROUP_CODE);
    }
    let had = value(&old.fields, Type::Sprn.word()).unwrap_or_default();
    for field in new.fields.iter_mut().filter(|it| it.name == Type::Sprn.word()) {
        if field.value == Key::split_id(had).0 {
            field.value = had.into();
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
    for key in new.map(Key::all_of).unwrap_or_default() {
        Key::of_epap(key.of_type, &key.value)?;
        Code::NotAllowed.unless(
            shape != Shape::Entity,
            format_args!("an entity has no key but its id: {key}"),
        )?;
    }
    match shape {
        Shape::Number => numbers::store(draft, settings, old, new),
        Shape::Entity => entity::store(draft, settings, old, new),
        _ => ranges::store(draft, settings, shape, old, new),
    }
}
