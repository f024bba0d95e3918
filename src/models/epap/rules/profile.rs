//! UDR's rules. To it, an IMSI and its DNs are one profile with one set of fields.

use std::collections::BTreeSet;

use super::{blocks, found, subscription};
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::command::ProfileKey;
use crate::models::epap::records::{
    Dn, DnBlock, Entity, EntityKey, EntityType, Imsi, LINKS_MAX, Record, Routing, RoutingFields,
    SingleDn, Subscriber,
};
use crate::values::Keyword;

/// No RN is made, and an id that only another type of entity has is a bad value.
fn require_entities(draft: &Draft, routing: Routing) -> Result<()> {
    for key in routing.entities() {
        if Entity::find(draft, key)?.is_none() {
            for &kind in EntityType::ALL {
                let other = Entity::find(draft, EntityKey { kind, ..key })?;
                Code::InvalidValue.unless(other.is_none())?;
            }
            return Err(Code::EntityNotFound.into());
        }
    }
    Ok(())
}

pub(super) fn enter(
    draft: &mut Draft,
    imsi: Option<Imsi>,
    dns: &[Dn],
    routing: Routing,
) -> Result<()> {
    if let Some(imsi) = imsi {
        Code::ItemExists.unless(Subscriber::find(draft, imsi)?.is_none())?;
    }
    for &dn in dns {
        Code::ItemExists.unless(SingleDn::find(draft, dn)?.is_none())?;
    }
    Code::ImsiDnLimit.unless(dns.len() <= LINKS_MAX)?;
    require_entities(draft, routing)?;
    if let Some(imsi) = imsi {
        subscription::make_imsi(draft, imsi, routing)?;
    }
    dns.iter().try_for_each(|&dn| subscription::put_dn(draft, SingleDn { dn, imsi, routing }))
}

pub(super) fn enter_block(draft: &mut Draft, block: &DnBlock, may_nest: bool) -> Result<()> {
    Code::ItemExists.unless(blocks::find(draft, block.span)?.is_none())?;
    require_entities(draft, block.routing)?;
    blocks::enter(draft, block, false, may_nest)
}

pub(super) fn update(draft: &mut Draft, key: &ProfileKey, fields: &RoutingFields) -> Result<()> {
    match key {
        ProfileKey::Imsi(imsi) => {
            found(Subscriber::find(draft, *imsi)?)?;
            require_entities(draft, fields.values())?;
            subscription::update_imsi(draft, *imsi, fields)
        }
        ProfileKey::Dns(dns) => {
            let records = subscription::find_all(draft, dns)?;
            Code::ImsiDnLimit.unless(dns.len() <= LINKS_MAX)?;
            require_entities(draft, fields.values())?;
            records.iter().try_for_each(|record| match record.imsi {
                Some(imsi) => subscription::update_imsi(draft, imsi, fields),
                None => subscription::update_dns(draft, &[record.dn], fields),
            })
        }
        ProfileKey::Block(span) => {
            blocks::require(draft, *span)?;
            require_entities(draft, fields.values())?;
            blocks::update(draft, *span, fields)
        }
    }
}

pub(super) fn delete(draft: &mut Draft, dns: &[Dn]) -> Result<()> {
    let records = subscription::find_all(draft, dns)?;
    Code::ImsiDnLimit.unless(dns.len() <= LINKS_MAX)?;
    let imsis = BTreeSet::from_iter(records.iter().filter_map(|record| record.imsi));
    let mut going = dns.to_vec();
    for &imsi in &imsis {
        going.extend(found(Subscriber::find(draft, imsi)?)?.dns);
    }
    subscription::unlink(draft, &going)?;
    imsis.into_iter().try_for_each(|imsi| subscription::delete_imsi(draft, imsi))?;
    let mut alone = records.iter().filter(|record| record.imsi.is_none());
    alone.try_for_each(|record| subscription::delete_dn(draft, record.dn))
}
