//! `ent_sub`, `upd_sub` and `dlt_sub`, for IMSIs and single DNs.

use super::found;
use super::references::{self, Referrer, require_entities};
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Detail, Result, bad_arguments};
use crate::models::epap::records::{
    Dn, EntityId, Imsi, LINKS_MAX, Record, Routing, RoutingFields, SUBSTITUTES, SingleDn,
    Subscriber, attached, damaged,
};

pub(super) fn enter_imsi(
    draft: &mut Draft,
    imsi: Imsi,
    dns: &[Dn],
    sp: Option<EntityId>,
    force: bool,
) -> Result<()> {
    let old = Subscriber::find(draft, imsi)?;
    let routing = match (&old, sp) {
        (_, Some(_)) if force || old.is_none() => Routing { sp, ..Routing::default() },
        (Some(old), _) => old.routing,
        (None, _) => return bad_arguments("sp parameter expected for a new IMSI"),
    };
    let kept = old.as_ref().filter(|_| !force).map_or(&[][..], |old| &old.dns);
    let new_dns: Vec<Dn> = dns.iter().copied().filter(|dn| !kept.contains(dn)).collect();
    if !force {
        if sp.is_some() && sp != routing.sp {
            return Err(Code::Conflict.with(Detail::Imsi(imsi)));
        }
        refuse_existing(draft, &new_dns)?;
    }
    Code::ImsiDnLimit.unless(kept.len() + new_dns.len() <= LINKS_MAX)?;
    require_entities(draft, routing)?;

    if force {
        unlink(draft, dns)?;
    }
    if force && old.is_some() {
        delete_imsi(draft, imsi)?;
    }
    if force || old.is_none() {
        make_imsi(draft, imsi, routing)?;
    }
    new_dns.iter().try_for_each(|&dn| put_dn(draft, SingleDn { dn, imsi: Some(imsi), routing }))
}

pub(super) fn make_imsi(draft: &mut Draft, imsi: Imsi, routing: Routing) -> Result<()> {
    references::change(draft, Referrer::Imsi, None, Some(routing))?;
    Ok(Subscriber { imsi, routing, dns: Vec::new() }.put(draft)?)
}

pub(super) fn enter_dns(
    draft: &mut Draft,
    dns: &[Dn],
    routing: Routing,
    force: bool,
) -> Result<()> {
    let new = |dn| SingleDn { dn, imsi: None, routing };
    if !force {
        let mut all_there = true;
        for &dn in dns {
            all_there = all_there && SingleDn::find(draft, dn)? == Some(new(dn));
        }
        if !all_there {
            refuse_existing(draft, dns)?;
        }
    }
    Code::ImsiDnLimit.unless(dns.len() <= LINKS_MAX)?;
    require_entities(draft, routing)?;
    if force {
        unlink(draft, dns)?;
    }
    dns.iter().try_for_each(|&dn| put_dn(draft, new(dn)))
}

pub(super) fn update_imsi(draft: &mut Draft, imsi: Imsi, fields: &RoutingFields) -> Result<()> {
    let old = found(Subscriber::find(draft, imsi)?)?;
    let new = Subscriber { routing: fields.update(old.routing), ..old.clone() };
    require_entities(draft, new.routing)?;
    references::change(draft, Referrer::Imsi, Some(old.routing), Some(new.routing))?;
    new.put(draft)?;
    for dn in new.dns {
        let mut record = SingleDn::find(draft, dn)?.ok_or_else(|| damaged("link to a DN"))?;
        record.routing = fields.update(record.routing);
        put_dn(draft, record)?;
    }
    Ok(())
}

/// A DN that is given another entity leaves its IMSI.
pub(super) fn update_dns(draft: &mut Draft, dns: &[Dn], fields: &RoutingFields) -> Result<()> {
    let is_new = |new: Option<EntityId>, old| new.is_some() && new != old;
    change_dns(draft, dns, fields, |new, old| is_new(new.vms, old.vms) || is_new(new.grn, old.grn))
}

pub(super) fn amend_dns(draft: &mut Draft, dns: &[Dn], fields: &RoutingFields) -> Result<()> {
    change_dns(draft, dns, fields, |_, _| false)
}

/// A DN leaves its IMSI when its SP or RN changes, or `also_leaves` says so of its new fields and its old.
fn change_dns(
    draft: &mut Draft,
    dns: &[Dn],
    fields: &RoutingFields,
    also_leaves: impl Fn(Routing, Routing) -> bool,
) -> Result<()> {
    let records = find_all(draft, dns)?;
    Code::ImsiDnLimit.unless(dns.len() <= LINKS_MAX)?;
    require_entities(draft, fields.values())?;
    if fields.nsdn == Some(None) {
        unlink(draft, dns)?;
    }
    for SingleDn { dn, imsi, routing: old } in records {
        let routing = fields.update(old);
        let leaves = (routing.sp, routing.rn) != (old.sp, old.rn) || also_leaves(routing, old);
        put_dn(draft, SingleDn { dn, imsi: imsi.filter(|_| !leaves), routing })?;
    }
    Ok(())
}

pub(super) fn move_dns(draft: &mut Draft, dns: &[Dn], imsi: Imsi) -> Result<()> {
    let records = find_all(draft, dns)?;
    let subscriber = found(Subscriber::find(draft, imsi)?)?;
    let joining = records.iter().filter(|record| record.imsi != Some(imsi)).count();
    Code::ImsiDnLimit.unless(subscriber.dns.len() + joining <= LINKS_MAX)?;
    // An IMSI of EPAP's has only an SP, so its new DNs lose their other entities.
    let Routing { sp, rn, vms, grn, .. } = subscriber.routing;
    for old in records.into_iter().filter(|record| record.imsi != Some(imsi)) {
        let routing = Routing { sp, rn, vms, grn, ..old.routing };
        put_dn(draft, SingleDn { dn: old.dn, imsi: Some(imsi), routing })?;
    }
    Ok(())
}

pub(super) fn delete_imsi(draft: &mut Draft, imsi: Imsi) -> Result<()> {
    let old = found(Subscriber::find(draft, imsi)?)?;
    unlink(draft, &old.dns)?;
    old.dns.iter().try_for_each(|dn| delete_dn(draft, *dn))?;
    references::change(draft, Referrer::Imsi, Some(old.routing), None)?;
    attached::delete(draft, "IMSI", imsi)?;
    Ok(Subscriber::delete(draft, imsi)?)
}

pub(super) fn delete_dn(draft: &mut Draft, dn: Dn) -> Result<()> {
    let old = found(SingleDn::find(draft, dn)?)?;
    relink(draft, dn, old.imsi, None)?;
    references::change(draft, Referrer::Dn(dn), Some(old.routing), None)?;
    attached::delete(draft, "MSISDN", dn)?;
    Ok(SingleDn::delete(draft, dn)?)
}

/// Drops the `nsdn` of DNs that all lose it in one request, so that their order does not matter.
pub(super) fn unlink(draft: &mut Draft, dns: &[Dn]) -> Result<()> {
    if draft.rows(SUBSTITUTES) == 0 {
        return Ok(());
    }
    for &dn in dns {
        if let Some(old) = SingleDn::find(draft, dn)?.filter(|old| old.routing.nsdn.is_some()) {
            put_dn(draft, SingleDn { routing: Routing { nsdn: None, ..old.routing }, ..old })?;
        }
    }
    Ok(())
}

pub(super) fn find_all(draft: &Draft, dns: &[Dn]) -> Result<Vec<SingleDn>> {
    dns.iter().map(|dn| found(SingleDn::find(draft, *dn)?)).collect()
}

fn refuse_existing(draft: &Draft, dns: &[Dn]) -> Result<()> {
    for &dn in dns {
        if SingleDn::find(draft, dn)?.is_some() {
            return Err(Code::Conflict.with(Detail::Dn(dn)));
        }
    }
    Ok(())
}

pub(super) fn put_dn(draft: &mut Draft, new: SingleDn) -> Result<()> {
    let old = SingleDn::find(draft, new.dn)?;
    relink(draft, new.dn, old.as_ref().and_then(|old| old.imsi), new.imsi)?;
    references::change(draft, Referrer::Dn(new.dn), old.map(|old| old.routing), Some(new.routing))?;
    Ok(new.put(draft)?)
}

/// Moves a DN from one IMSI's list to another's.
fn relink(draft: &mut Draft, dn: Dn, from: Option<Imsi>, to: Option<Imsi>) -> Result<()> {
    if from == to {
        return Ok(());
    }
    for imsi in [from, to].into_iter().flatten() {
        let mut subscriber =
            Subscriber::find(draft, imsi)?.ok_or_else(|| damaged("link to an IMSI"))?;
        subscriber.dns.retain(|listed| *listed != dn);
        if Some(imsi) == to {
            subscriber.dns.push(dn);
            subscriber.dns.sort();
        }
        subscriber.put(draft)?;
    }
    Ok(())
}
