//! The forms of `ent_entity`, `upd_entity`, `dlt_entity` and `rtrv_entity`.

use super::{Args, Request, write};
use crate::models::epap::code::{Result, bad_arguments, invalid_value};
use crate::models::epap::command::{Query, Select, TranslationFields, Write};
use crate::models::epap::records::{Entity, EntityKey, PcType, Translation};
use crate::models::epap::rules;

fn key(args: &mut Args) -> Result<EntityKey> {
    Ok(EntityKey { id: args.require("id")?, kind: args.require("type")? })
}

fn fields(args: &mut Args) -> Result<TranslationFields> {
    let fields = TranslationFields {
        pctype: args.take("pctype"),
        pc: args.take("pc"),
        gc: args.given("gc"),
        ri: args.take("ri"),
        ssn: args.given("ssn"),
        ccgt: args.take("ccgt"),
        ntt: args.given("ntt"),
        nnai: args.given("nnai"),
        nnp: args.given("nnp"),
        da: args.take("da"),
        srfimsi: args.given("srfimsi"),
    };
    // A bad value is reported before any bad combination.
    match (&fields.pc, fields.pctype) {
        (Some(pc), Some(pctype)) if pctype != PcType::None && !pc.fits(pctype) => {
            Err(invalid_value("pc"))
        }
        _ => Ok(fields),
    }
}

pub(in crate::models::epap::wire) fn ent_entity(args: &mut Args) -> Result<Request> {
    let fields = fields(args)?;
    let key = key(args)?;
    if fields.pctype.is_none() {
        return bad_arguments("pctype parameter expected");
    }
    let translation = rules::translate(key.kind, Translation::default(), &fields)?;
    write(args, Write::EnterEntity(Entity { key, translation }))
}

pub(in crate::models::epap::wire) fn upd_entity(args: &mut Args) -> Result<Request> {
    let fields = fields(args)?;
    let key = key(args)?;
    if fields == TranslationFields::default() {
        return bad_arguments("nothing to update");
    }
    write(args, Write::UpdateEntity { key, fields })
}

pub(in crate::models::epap::wire) fn dlt_entity(args: &mut Args) -> Result<Request> {
    let key = key(args)?;
    write(args, Write::DeleteEntity(key))
}

pub(in crate::models::epap::wire) fn rtrv_entity(args: &mut Args) -> Result<Request> {
    let mut query = Query::from(Select::AllEntities);
    query.extent = args.take("data").unwrap_or_default();
    if let Some(span) = args.span("bid", "eid")? {
        query.select = Select::Entities(span);
        query.filter.entity_type = args.take("type");
    } else if args.has("id") || args.has("type") {
        query.select = Select::Entity(key(args)?);
        return Ok(Request::Query(query));
    }
    query.limit = args.take::<u32>("num").map(u64::from);
    Ok(Request::Query(query))
}
