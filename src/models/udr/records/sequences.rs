//! How often each entity has changed, by whatever interface, so that a writer can tell if it is up to date.
//!
//! These numbers are no provisioned data, and so are in no export or checksum. An entity that has not
//! changed since it was made has the number 0, which is not stored.

use std::collections::BTreeSet;

use prost::Message;

use super::holder::Holder;
use super::key::Key;
use crate::engine::store::{self, Read, Table};
use crate::engine::txn::Draft;
use crate::proto::internal::{Sequences, sequences};
use crate::proto::v1::Profile;

/// The name of a profile among its entities.
pub(crate) const PROFILE: &str = "";

pub(crate) fn after(number: u16) -> u16 {
    number.checked_add(1).unwrap_or(1)
}

fn row_of(holder: &Holder) -> Option<Vec<u8>> {
    Key::all_of(&holder.profile).first().map(|key| key.in_table(Table::SEQUENCES))
}

fn read(tables: &dyn Read, holder: &Holder) -> store::Result<Vec<sequences::Entry>> {
    let row = row_of(holder).map(|row| tables.get(&row)).transpose()?.flatten();
    Ok(Sequences::decode(row.unwrap_or_default())?.entries)
}

fn write(
    draft: &mut Draft,
    holder: &Holder,
    mut entries: Vec<sequences::Entry>,
) -> store::Result<()> {
    entries.retain(|entry| entry.number != 0);
    let value = (!entries.is_empty()).then(|| Sequences { entries }.encode_to_vec());
    row_of(holder).map_or(Ok(()), |row| draft.set(row, value))
}

fn number_in<'a>(entries: &'a mut Vec<sequences::Entry>, entity: &str) -> &'a mut u32 {
    let place = entries.iter().position(|it| it.entity == entity).unwrap_or_else(|| {
        entries.push(sequences::Entry { entity: entity.into(), number: 0 });
        entries.len() - 1
    });
    &mut entries[place].number
}

pub(crate) fn get(tables: &dyn Read, holder: &Holder, entity: &str) -> store::Result<u16> {
    Ok(*number_in(&mut read(tables, holder)?, entity) as u16)
}

pub(crate) fn set(
    draft: &mut Draft,
    holder: &Holder,
    entity: &str,
    number: u16,
) -> store::Result<()> {
    let mut entries = read(draft, holder)?;
    *number_in(&mut entries, entity) = number.into();
    write(draft, holder, entries)
}

/// The entities in which two profiles differ.
pub(crate) fn differences<'a>(one: &'a Profile, other: &'a Profile) -> BTreeSet<&'a str> {
    let lacking = |from: &'a Profile, to: &'a Profile| {
        from.entities.iter().filter(|it| !to.entities.contains(it)).map(|it| &*it.name)
    };
    let profile = (one.fields != other.fields).then_some(PROFILE);
    lacking(one, other).chain(lacking(other, one)).chain(profile).collect()
}

/// Counts the change of a subscriber or a pool, or forgets one that goes.
pub(crate) fn follow(draft: &mut Draft, old: &Holder, new: Option<&Holder>) -> store::Result<()> {
    let mut entries = read(draft, old)?;
    if !entries.is_empty() {
        write(draft, old, Vec::new())?;
    }
    let Some(new) = new else { return Ok(()) };
    for entity in differences(&old.profile, &new.profile) {
        let has = |it: &Holder| {
            entity == PROFILE || it.profile.entities.iter().any(|it| it.name == entity)
        };
        let number = number_in(&mut entries, entity);
        *number = if has(old) && has(new) { after(*number as u16).into() } else { 0 };
    }
    if entries.iter().all(|it| it.number == 0) { Ok(()) } else { write(draft, new, entries) }
}
