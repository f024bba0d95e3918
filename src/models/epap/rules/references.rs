//! What a record refers to: its entities, and the DN that stands in for it (`nsdn`).

use prost::Message;

use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::records::{
    Dn, Entity, EntityType, Key, Record, Routing, SUBSTITUTES, SingleDn, Translation, Usage,
    damaged,
};

const ENTITIES_MAX: usize = 2;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Referrer {
    Imsi,
    Dn(Dn),
    Block,
    ImsiRange,
}

/// An RN that does not exist is made. Any other entity must be there.
pub(super) fn require_entities(draft: &mut Draft, routing: Routing) -> Result<()> {
    for key in routing.entities() {
        if draft.get(&key.in_table(Entity::TABLE))?.is_none() {
            if key.kind != EntityType::Rn {
                return Err(Code::EntityNotFound.with(Detail::Entity(key.kind)));
            }
            Entity { key, translation: Translation::default() }.put(draft)?;
        }
    }
    Ok(())
}

/// Checks and counts the references of a record that is made, changed or deleted.
pub(super) fn change(
    draft: &mut Draft,
    referrer: Referrer,
    old: Option<Routing>,
    new: Option<Routing>,
) -> Result<()> {
    check(draft, referrer, old, new)?;
    old.map_or(Ok(()), |old| count(draft, referrer, old, -1))?;
    new.map_or(Ok(()), |new| count(draft, referrer, new, 1))
}

/// Counts the references of so many more records of that kind, or fewer.
pub(super) fn count(
    draft: &mut Draft,
    referrer: Referrer,
    routing: Routing,
    step: i64,
) -> Result<()> {
    let stepped = |count: u64| count.checked_add_signed(step).ok_or_else(|| damaged("count"));
    for entity in routing.entities() {
        let mut usage = Usage::of(draft, entity)?;
        let count = match referrer {
            Referrer::Imsi => &mut usage.imsis,
            Referrer::Dn(_) => &mut usage.dns,
            Referrer::Block => &mut usage.dn_blocks,
            Referrer::ImsiRange => &mut usage.imsi_ranges,
        };
        *count = stepped(*count)?;
        let row = (usage != Usage::default()).then(|| usage.encode_to_vec());
        draft.set(entity.in_table(Usage::TABLE), row)?;
    }
    if let Some(nsdn) = routing.nsdn {
        let count = stepped(referrers(draft, nsdn)?)?;
        draft.set(nsdn.in_table(SUBSTITUTES), (count > 0).then(|| count.encode_to_vec()))?;
    }
    Ok(())
}

fn referrers(draft: &Draft, dn: Dn) -> crate::engine::store::Result<u64> {
    Ok(u64::decode(draft.get(&dn.in_table(SUBSTITUTES))?.unwrap_or_default())?)
}

fn check(
    draft: &Draft,
    referrer: Referrer,
    old: Option<Routing>,
    new: Option<Routing>,
) -> Result<()> {
    let pointing_here = || match referrer {
        Referrer::Dn(dn) => referrers(draft, dn),
        _ => Ok(0),
    };
    let wrong_st = |private| Err(Code::IncompatibleSt.with(Detail::St { private }));
    let Some(new) = new else {
        return match referrer {
            Referrer::Dn(dn) if pointing_here()? > 0 => {
                Err(Code::UnresolvedDependency.with(Detail::Dn(dn)))
            }
            _ => Ok(()),
        };
    };
    let entities = new.entities().count();
    Code::MaxAssociations.unless(new.nsdn.is_none() || entities < ENTITIES_MAX)?;
    Code::EntityLimit.unless(entities <= ENTITIES_MAX)?;

    let keeps_link = new.nsdn.is_some() && old.is_some_and(|old| old.nsdn == new.nsdn);
    if old.is_some_and(|old| old.private != new.private) && (keeps_link || pointing_here()? > 0) {
        return wrong_st(!new.private);
    }
    let Some(nsdn) = new.nsdn.filter(|_| !keeps_link) else { return Ok(()) };
    let target = SingleDn::find(draft, nsdn)?.ok_or(Code::DnNotFound.with(Detail::Nsdn(nsdn)))?;
    if target.routing.private == new.private || referrer == Referrer::Dn(nsdn) {
        return wrong_st(target.routing.private);
    }
    // Links form no chain. Two DNs may point at one another if nothing else points at either.
    Code::MaxAssociations.unless(match target.routing.nsdn {
        Some(onward) => referrer == Referrer::Dn(onward) && pointing_here()? == 1,
        None => pointing_here()? == 0,
    })
}
