//! The forms of `ent_eir`, `upd_eir`, `dlt_eir` and `rtrv_eir`.

use super::args::FromValue;
use super::{Args, Request, write};
use crate::models::epap::code::{Result, bad_arguments};
use crate::models::epap::command::{Filter, Query, Select, Write, lists_over};
use crate::models::epap::records::{Handset, Imei, ImeiBlock, Imsi, LIST_LABELS, Lists};
use crate::models::epap::wire::param::Value;
use crate::values::Span;

const NO_LISTS: Lists<Option<bool>> = [None; 3];

fn lists(args: &mut Args) -> Lists<Option<bool>> {
    LIST_LABELS.map(|label| args.take(label))
}

fn block(args: &mut Args) -> Result<Span<Imei>> {
    let span = args.span("bimei", "eimei")?;
    span.map_or_else(|| bad_arguments("imei or bimei and eimei parameter expected"), Ok)
}

pub(in crate::models::epap::wire) fn ent_eir(args: &mut Args) -> Result<Request> {
    let force = args.take("force").unwrap_or(false);
    let named = lists(args);
    let lists = lists_over(named, [false; 3]);
    let command = match args.take("imei") {
        Some(imei) if named == NO_LISTS && args.has("imsi") && !args.has("svn") => {
            Write::AddImsis { imei, imsis: args.all("imsi") }
        }
        Some(imei) => {
            let (svn, imsis) = (args.take("svn").unwrap_or(0), args.all("imsi"));
            Write::EnterImei { handset: Handset { imei, svn, lists, imsis }, force }
        }
        None => Write::EnterImeiBlock { block: ImeiBlock { span: block(args)?, lists }, force },
    };
    write(args, command)
}

pub(in crate::models::epap::wire) fn upd_eir(args: &mut Args) -> Result<Request> {
    let lists = lists(args);
    let changes_something = lists != NO_LISTS || args.has("svn");
    let command = match args.take("imei") {
        Some(imei) => Write::UpdateImei { imei, svn: args.take("svn"), lists },
        None => Write::UpdateImeiBlock { span: block(args)?, lists },
    };
    if changes_something { write(args, command) } else { bad_arguments("nothing to update") }
}

pub(in crate::models::epap::wire) fn dlt_eir(args: &mut Args) -> Result<Request> {
    let named: Vec<Value> = args.all("imsi");
    let imsis: Option<Vec<Imsi>> = named.iter().cloned().map(Imsi::from_value).collect();
    let command = match (args.take("imei"), imsis) {
        (Some(imei), _) if named.is_empty() => Write::DeleteImei(imei),
        (None, _) if named.is_empty() => Write::DeleteImeiBlock(block(args)?),
        (Some(imei), Some(imsis)) => Write::RemoveImsis { imei, imsis },
        (None, Some(imsis)) => Write::RemoveImsisEverywhere(imsis),
        (Some(imei), None) if named.len() == 1 => Write::RemoveAllImsis(imei),
        (_, None) => return bad_arguments("imsi all needs an imei and no other imsi"),
    };
    write(args, command)
}

pub(in crate::models::epap::wire) fn rtrv_eir(args: &mut Args) -> Result<Request> {
    if let Some(imei) = args.take("imei") {
        return Ok(Request::Query(Select::Imei(imei).into()));
    }
    let span = block(args)?;
    let (select, imsi) = if args.is("type", "block") {
        (Select::ImeiBlocks(span), None)
    } else {
        (Select::Imeis(span), args.take("imsi"))
    };
    Ok(Request::Query(Query {
        select,
        filter: Filter { lists: lists(args), imsi, ..Filter::default() },
        extent: args.take("data").unwrap_or_default(),
        limit: args.take::<u32>("num").map(u64::from),
    }))
}
