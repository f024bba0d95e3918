//! The forms of `ent_sub`, `upd_sub` and `dlt_sub` that EPAP lacks: profiles and IMSI ranges.

use super::Args;
use super::routing::{KEY_EXPECTED, block, routing, sp_of_imsi};
use crate::models::epap::code::{Code, Detail, Result, bad_arguments};
use crate::models::epap::command::{ProfileKey, Write};
use crate::models::epap::records::{DnBlock, Imsi, ImsiRange, RoutingFields};
use crate::models::epap::wire::Dialect;
use crate::values::Span;

fn fields(args: &mut Args, of_block: bool) -> Result<RoutingFields> {
    match routing(args, of_block)? {
        fields @ RoutingFields { private: None, nsdn: None, .. } => Ok(fields),
        _ => bad_arguments("a profile has no st or nsdn"),
    }
}

pub(super) fn enter(args: &mut Args) -> Result<Write> {
    if args.has("imsi") || args.has("dn") {
        let (imsi, dns) = (args.take("imsi"), args.all("dn"));
        return Ok(Write::EnterProfile { imsi, dns, routing: fields(args, false)?.values() });
    }
    let Some(span) = block(args)? else { return bad_arguments(KEY_EXPECTED) };
    let routing = fields(args, true)?.values();
    Ok(Write::EnterProfileBlock(DnBlock { span, routing, within: None }))
}

pub(super) fn update(args: &mut Args) -> Result<Write> {
    let key = match args.take("imsi") {
        Some(imsi) => ProfileKey::Imsi(imsi),
        None if args.has("dn") => ProfileKey::Dns(args.all("dn")),
        None => ProfileKey::Block(block(args)?.map_or_else(|| bad_arguments(KEY_EXPECTED), Ok)?),
    };
    match fields(args, matches!(key, ProfileKey::Block(_)))? {
        fields if fields == RoutingFields::default() => bad_arguments("nothing to update"),
        fields => Ok(Write::UpdateProfile { key, fields }),
    }
}

pub(super) fn imsi_span(args: &mut Args) -> Result<Option<Span<Imsi>>> {
    if args.dialect != Dialect::Full && (args.has("bimsi") || args.has("eimsi")) {
        let detail = Detail::Syntax { reason: "Unknown parameter", location: None };
        return Err(Code::ParseFailed.with(detail));
    }
    match args.span::<Imsi>("bimsi", "eimsi")? {
        Some(span) if span.first.number().len() != span.last.number().len() => {
            bad_arguments("bimsi and eimsi must have the same number of digits")
        }
        span => Ok(span),
    }
}

pub(super) fn imsi_range(args: &mut Args) -> Result<Option<ImsiRange>> {
    let Some(span) = imsi_span(args)? else { return Ok(None) };
    match sp_of_imsi(args)? {
        Some(sp) => Ok(Some(ImsiRange { span, sp })),
        None => bad_arguments("sp parameter expected"),
    }
}
