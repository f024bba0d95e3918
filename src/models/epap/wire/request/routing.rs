//! The parameters that every form of a subscription has.

use super::Args;
use crate::models::epap::code::{Result, bad_arguments, invalid_value};
use crate::models::epap::records::{Dn, EntityId, RoutingFields};
use crate::values::Span;

pub(super) const KEY_EXPECTED: &str = "dn, imsi or bdn and edn parameter expected";
pub(super) const NOT_BOTH: &str = "sp and rn cannot both be given";

pub(super) fn block(args: &mut Args) -> Result<Option<Span<Dn>>> {
    match args.span::<Dn>("bdn", "edn")? {
        Some(span) if span.first.number().len() != span.last.number().len() => {
            bad_arguments("bdn and edn must have the same number of digits")
        }
        span => Ok(span),
    }
}

pub(super) fn routing(args: &mut Args, of_block: bool) -> Result<RoutingFields> {
    let fields = RoutingFields {
        pt: args.given("pt"),
        sp: args.given("sp"),
        rn: args.given("rn"),
        vms: args.given("vms"),
        grn: args.given("grn"),
        asd: args.given("asd"),
        private: args.given("st").map(|st| st == Some(1u8)),
        nsdn: args.given("nsdn"),
        cgbl: args.given("cgbl").map(|on| on == Some(true)),
        cdbl: args.given("cdbl").map(|on| on == Some(true)),
        lsblset: args.given("lsblset"),
        whole: of_block.then(|| args.given("split")).flatten().map(|split| split == Some(false)),
    };
    match (fields.sp, fields.rn) {
        (Some(Some(_)), Some(Some(_))) => bad_arguments(NOT_BOTH),
        _ => Ok(fields),
    }
}

/// An IMSI is always on an SP, so `sp none` is no value for one.
pub(super) fn sp_of_imsi(args: &mut Args) -> Result<Option<EntityId>> {
    args.given("sp").map(|sp| sp.ok_or_else(|| invalid_value("sp"))).transpose()
}
