//! `ent_entity`, `upd_entity` and `dlt_entity`.

use super::found;
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Detail, Result, bad_arguments, invalid_value};
use crate::models::epap::command::TranslationFields;
use crate::models::epap::records::{
    DigitAction, Entity, EntityKey, EntityType, PcType, Record, RoutingIndicator, Translation,
    Usage, attached,
};

pub(super) fn enter(draft: &mut Draft, entity: &Entity) -> Result<()> {
    Code::ItemExists.unless(Entity::find(draft, entity.key)?.is_none())?;
    Ok(entity.put(draft)?)
}

pub(super) fn update(draft: &mut Draft, key: EntityKey, fields: &TranslationFields) -> Result<()> {
    let old = found(Entity::find(draft, key)?)?;
    Ok(Entity { key, translation: translate(key.kind, old.translation, fields)? }.put(draft)?)
}

pub(super) fn delete(draft: &mut Draft, key: EntityKey) -> Result<()> {
    found(Entity::find(draft, key)?)?;
    let usage = Usage::of(draft, key)?;
    if usage != Usage::default() {
        return Err(Code::ContainsSubscriptions.with(Detail::Usage(usage)));
    }
    attached::delete(draft, &key.kind.to_string(), key.id)?;
    Ok(Entity::delete(draft, key)?)
}

/// `old` with `fields` set, if the result is a translation that a signalling point could use.
pub(crate) fn translate(
    kind: EntityType,
    old: Translation,
    fields: &TranslationFields,
) -> Result<Translation> {
    let pctype = fields.pctype.unwrap_or(old.pctype);
    if pctype == PcType::None {
        if kind == EntityType::Sp {
            return bad_arguments("pctype none is not valid for an SP");
        }
        if *fields != (TranslationFields { pctype: fields.pctype, ..Default::default() }) {
            return bad_arguments("pctype none takes no other parameters");
        }
        return Ok(Translation::default());
    }
    // A point code and its group code mean nothing under another type.
    let (old_pc, old_gc) = if pctype == old.pctype { (old.pc, old.gc) } else { (None, None) };
    let new = Translation {
        pctype,
        pc: fields.pc.clone().or(old_pc),
        gc: fields.gc.unwrap_or(old_gc),
        ri: fields.ri.unwrap_or(old.ri),
        ssn: fields.ssn.unwrap_or(old.ssn),
        ccgt: fields.ccgt.unwrap_or(old.ccgt),
        ntt: fields.ntt.unwrap_or(old.ntt),
        nnai: fields.nnai.unwrap_or(old.nnai),
        nnp: fields.nnp.unwrap_or(old.nnp),
        da: fields.da.unwrap_or(old.da),
        srfimsi: fields.srfimsi.unwrap_or(old.srfimsi),
    };
    let changes_title = new.ntt.or(new.nnai).or(new.nnp).is_some() || new.da != DigitAction::None;
    match &new.pc {
        None => bad_arguments("pc parameter expected"),
        Some(pc) if !pc.fits(pctype) => Err(invalid_value("pc")),
        _ if new.gc.is_some() && pctype != PcType::Natl => bad_arguments("gc needs pctype natl"),
        _ if new.ccgt && new.ri == RoutingIndicator::Gt => bad_arguments("ccgt yes needs ri SSN"),
        _ if new.ccgt && changes_title => bad_arguments("ccgt yes rules out ntt, nnai, nnp and da"),
        _ if new.srfimsi.is_some() && kind != EntityType::Rn => {
            bad_arguments("srfimsi is only for an RN")
        }
        _ => Ok(new),
    }
}
