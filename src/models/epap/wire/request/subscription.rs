//! The forms of `ent_sub`, `upd_sub`, `dlt_sub` and `rtrv_sub`.

use super::routing::{KEY_EXPECTED, NOT_BOTH, block, routing, sp_of_imsi};
use super::{Args, Request, profile, write};
use crate::models::epap::code::{Result, bad_arguments, invalid_value};
use crate::models::epap::command::{Extent, Filter, Query, Select, Write};
use crate::models::epap::records::{DnBlock, RoutingFields};
use crate::models::epap::wire::Dialect;

fn routing_update(args: &mut Args, of_block: bool) -> Result<RoutingFields> {
    let fields = routing(args, of_block)?;
    if fields == RoutingFields::default() { bad_arguments("nothing to update") } else { Ok(fields) }
}

pub(in crate::models::epap::wire) fn ent_sub(args: &mut Args) -> Result<Request> {
    if let Some(range) = profile::imsi_range(args)? {
        return write(args, Write::EnterImsiRange(range));
    }
    let is_epap_form = || {
        (args.has("sp") || args.has("dn"))
            && args.has_only(&["imsi", "dn", "sp", "force", "timeout"])
    };
    if args.dialect == Dialect::Udr
        || (args.dialect == Dialect::Full && args.has("imsi") && !is_epap_form())
    {
        let command = profile::enter(args)?;
        return write(args, command);
    }
    let force = args.take("force").unwrap_or(false);
    let command = if let Some(imsi) = args.take("imsi") {
        let dns = args.all("dn");
        let sp = if dns.is_empty() { Some(args.require("sp")?) } else { args.take("sp") };
        Write::EnterImsi { imsi, dns, sp, force }
    } else if args.has("dn") {
        Write::EnterDns { dns: args.all("dn"), routing: routing(args, false)?.values(), force }
    } else if let Some(span) = block(args)? {
        Write::EnterDnBlock {
            block: DnBlock { span, routing: routing(args, true)?.values(), within: None },
            force,
        }
    } else {
        return bad_arguments(KEY_EXPECTED);
    };
    write(args, command)
}

pub(in crate::models::epap::wire) fn upd_sub(args: &mut Args) -> Result<Request> {
    if let Some(range) = profile::imsi_range(args)? {
        return write(args, Write::UpdateImsiRange(range));
    }
    let is_of_profile = match args.dialect {
        Dialect::Epap => false,
        Dialect::Udr => !(args.has("imsi") && args.has("dn")),
        Dialect::Full => args.has("imsi") && !args.has("dn"),
    };
    if is_of_profile {
        let command = profile::update(args)?;
        return write(args, command);
    }
    let dns = args.all("dn");
    let command = match args.take("imsi") {
        Some(imsi) if dns.is_empty() => match sp_of_imsi(args)? {
            Some(sp) => Write::UpdateImsi { imsi, sp },
            None => return bad_arguments("sp parameter expected"),
        },
        Some(imsi) => Write::MoveDns { dns, imsi },
        None if !dns.is_empty() => Write::UpdateDns { dns, fields: routing_update(args, false)? },
        None => match block(args)? {
            Some(span) => Write::UpdateDnBlock { span, fields: routing_update(args, true)? },
            None => return bad_arguments(KEY_EXPECTED),
        },
    };
    write(args, command)
}

pub(in crate::models::epap::wire) fn dlt_sub(args: &mut Args) -> Result<Request> {
    let command = if let Some(span) = profile::imsi_span(args)? {
        Write::DeleteImsiRange(span)
    } else if let Some(imsi) = args.take("imsi") {
        Write::DeleteImsi(imsi)
    } else if args.dialect == Dialect::Udr && args.has("dn") {
        Write::DeleteProfiles(args.all("dn"))
    } else if let Some(dn) = args.take("dn") {
        Write::DeleteDn(dn)
    } else if let Some(span) = block(args)? {
        Write::DeleteDnBlock(span)
    } else {
        return bad_arguments(KEY_EXPECTED);
    };
    write(args, command)
}

pub(in crate::models::epap::wire) fn rtrv_sub(args: &mut Args) -> Result<Request> {
    let extent = args.take("data").unwrap_or_default();
    let one = args.take("dn").map(Select::Dn).or_else(|| args.take("imsi").map(Select::Imsi));
    if let Some(select) = one {
        if extent == Extent::Count {
            return Err(invalid_value("data"));
        }
        return Ok(Request::Query(Query { extent, ..select.into() }));
    }
    let (select, routing) = if let Some(span) = args.span("bdn", "edn")? {
        if args.has("sp") && args.has("rn") {
            return bad_arguments(NOT_BOTH);
        }
        let of_block =
            if args.has("type") { args.is("type", "block") } else { args.dialect == Dialect::Udr };
        (
            if of_block { Select::DnBlocks(span) } else { Select::Dns(span) },
            routing(args, of_block)?,
        )
    } else if let Some(span) = args.span("bimsi", "eimsi")? {
        let of_ranges = args.dialect == Dialect::Full && args.is("type", "block");
        (
            if of_ranges { Select::ImsiRanges(span) } else { Select::Imsis(span) },
            RoutingFields { sp: sp_of_imsi(args)?.map(Some), ..Default::default() },
        )
    } else {
        return bad_arguments("dn, imsi, bdn and edn, or bimsi and eimsi parameter expected");
    };
    let filter = Filter { routing, is_decimal: args.dialect == Dialect::Udr, ..Filter::default() };
    Ok(Request::Query(Query {
        select,
        filter,
        extent,
        limit: args.take::<u32>("num").map(u64::from),
    }))
}
