//! IMSI ranges, which give an SP to the IMSIs that have no record of their own.

use super::found;
use super::references::{self, Referrer, require_entities};
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::records::{Block, Imsi, ImsiRange, Record, attached};
use crate::values::Span;

pub(super) fn enter(draft: &mut Draft, new: &ImsiRange) -> Result<()> {
    match ImsiRange::overlapping(draft, new.span)? {
        Some(old) if old != *new => Err(Code::Conflict.with(Detail::ImsiRange(old.span))),
        old => put(draft, old, new),
    }
}

pub(super) fn update(draft: &mut Draft, new: &ImsiRange) -> Result<()> {
    let old = found(ImsiRange::find_exact(draft, new.span)?)?;
    put(draft, Some(old), new)
}

pub(super) fn delete(draft: &mut Draft, span: Span<Imsi>) -> Result<()> {
    let old = found(ImsiRange::find_exact(draft, span)?)?;
    references::change(draft, Referrer::ImsiRange, Some(old.routing()), None)?;
    attached::delete_of_block(draft, "IMSI", span)?;
    Ok(ImsiRange::delete(draft, span.last)?)
}

fn put(draft: &mut Draft, old: Option<ImsiRange>, new: &ImsiRange) -> Result<()> {
    require_entities(draft, new.routing())?;
    let old = old.map(|old| old.routing());
    references::change(draft, Referrer::ImsiRange, old, Some(new.routing()))?;
    Ok(new.put(draft)?)
}
