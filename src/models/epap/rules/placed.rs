//! A DN or an IMSI that is given whole, as UDR's profiles and feeds give them.

use super::references::require_entities;
use super::{check_singles, subscription};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::records::{
    Dn, EntityId, Imsi, LINKS_MAX, Record, RoutingFields, SingleDn, Subscriber,
};

/// Makes the DN or replaces it. What points at it, and what is attached to it, stays.
pub(super) fn put(draft: &mut Draft, settings: &Settings, new: &SingleDn) -> Result<()> {
    if SingleDn::find(draft, new.dn)?.is_none() {
        check_singles(settings, None, &[new.dn])?;
    }
    if let Some(imsi) = new.imsi {
        let Subscriber { routing, dns, .. } =
            Subscriber::find(draft, imsi)?.ok_or(Code::NotFound.with(Detail::Imsi(imsi)))?;
        if (routing.sp, routing.rn) != (new.routing.sp, new.routing.rn) {
            return Err(Code::BadArguments.because("a DN is on the SP or RN of its IMSI"));
        }
        Code::ImsiDnLimit.unless(dns.contains(&new.dn) || dns.len() < LINKS_MAX)?;
    }
    require_entities(draft, new.routing)?;
    subscription::put_dn(draft, new.clone())
}

pub(super) fn put_imsi(
    draft: &mut Draft,
    settings: &Settings,
    imsi: Imsi,
    dns: &[Dn],
    sp: Option<EntityId>,
) -> Result<()> {
    Code::ImsiDnLimit.unless(dns.len() <= LINKS_MAX)?;
    let Some(old) = Subscriber::find(draft, imsi)? else {
        check_singles(settings, Some(imsi), &[])?;
        subscription::enter_imsi(draft, imsi, &[], sp, false)?;
        return put_imsi(draft, settings, imsi, dns, sp);
    };
    let going = Vec::from_iter(old.dns.iter().copied().filter(|dn| !dns.contains(dn)));
    subscription::unlink(draft, &going)?;
    going.into_iter().try_for_each(|dn| subscription::delete_dn(draft, dn))?;
    if sp.is_some() {
        subscription::update_imsi(
            draft,
            imsi,
            &RoutingFields { sp: Some(sp), ..Default::default() },
        )?;
    }
    for &dn in dns.iter().filter(|dn| !old.dns.contains(dn)) {
        if SingleDn::find(draft, dn)?.is_some() {
            subscription::move_dns(draft, &[dn], imsi)?;
        } else {
            check_singles(settings, None, &[dn])?;
            subscription::enter_imsi(draft, imsi, &[dn], None, false)?;
        }
    }
    Ok(())
}
