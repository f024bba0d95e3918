//! A DN that is given whole, as UDR's profiles give it.

use super::references::require_entities;
use super::{check_singles, subscription};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::records::{LINKS_MAX, Record, SingleDn, Subscriber};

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
