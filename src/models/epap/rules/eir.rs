//! `ent_eir`, `upd_eir` and `dlt_eir`.

use super::found;
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::command::lists_over;
use crate::models::epap::records::{
    Block, HANDSETS_BY_IMSI, Handset, Imei, ImeiBlock, Imsi, Key, LINKS_MAX, Lists, Record,
    attached,
};
use crate::values::Span;

pub(super) fn enter(draft: &mut Draft, handset: &Handset, force: bool) -> Result<()> {
    let old = Handset::find(draft, handset.imei)?;
    let mut new = handset.clone();
    new.imsis.sort();
    if !force && old.as_ref().is_some_and(|old| *old != new) {
        return Err(Code::Conflict.with(Detail::Imei(new.imei)));
    }
    put(draft, &old.map(|old| old.imsis).unwrap_or_default(), new)
}

pub(super) fn add_imsis(draft: &mut Draft, imei: Imei, imsis: &[Imsi]) -> Result<()> {
    // With no such IMEI, this is a new one that is on no list.
    let old = Handset::find(draft, imei)?.ok_or(Code::NoListForImei)?;
    let mut imsis = [&old.imsis, imsis].concat();
    imsis.sort();
    imsis.dedup();
    put(draft, &old.imsis, Handset { imsis, ..old })
}

pub(super) fn update(
    draft: &mut Draft,
    imei: Imei,
    svn: Option<u8>,
    lists: Lists<Option<bool>>,
) -> Result<()> {
    let old = found(Handset::find(draft, imei)?)?;
    let new =
        Handset { svn: svn.unwrap_or(old.svn), lists: lists_over(lists, old.lists), ..old.clone() };
    put(draft, &old.imsis, new)
}

pub(super) fn delete(draft: &mut Draft, imei: Imei) -> Result<()> {
    let old = found(Handset::find(draft, imei)?)?;
    reindex(draft, imei, &old.imsis, &[])?;
    attached::delete(draft, "IMEI", imei)?;
    Ok(Handset::delete(draft, imei)?)
}

/// With no `imsis`, removes all that there are.
pub(super) fn remove_imsis(draft: &mut Draft, imei: Imei, imsis: Option<&[Imsi]>) -> Result<()> {
    let old = found(Handset::find(draft, imei)?)?;
    let going = imsis.unwrap_or(&old.imsis);
    Code::ImeiImsiLimit.unless(going.len() <= LINKS_MAX)?;
    Code::ImsiNotFound.unless(going.iter().all(|imsi| old.imsis.contains(imsi)))?;
    let imsis = old.imsis.iter().copied().filter(|imsi| !going.contains(imsi)).collect();
    put(draft, &old.imsis, Handset { imsis, ..old })
}

pub(super) fn remove_everywhere(draft: &mut Draft, imsis: &[Imsi]) -> Result<()> {
    /// More than fit in one transaction, so that the size limit ends the work and not memory.
    const HANDSETS_MAX: usize = 250_000;
    Code::ImeiImsiLimit.unless(imsis.len() <= LINKS_MAX)?;
    for &imsi in imsis {
        let listing = Handset::listing(draft, imsi).take(HANDSETS_MAX);
        let imeis = listing.collect::<crate::engine::store::Result<Vec<_>>>()?;
        Code::ImsiNotFound.unless(!imeis.is_empty())?;
        Code::TxnTooBig.unless(imeis.len() < HANDSETS_MAX)?;
        for imei in imeis {
            remove_imsis(draft, imei, Some(&[imsi]))?;
        }
    }
    Ok(())
}

pub(super) fn enter_block(draft: &mut Draft, block: &ImeiBlock, force: bool) -> Result<()> {
    // Only an exact match can be replaced.
    if let Some(old) = ImeiBlock::overlapping(draft, block.span)?
        && old != *block
        && !(force && old.span == block.span)
    {
        return Err(Code::Conflict.with(Detail::ImeiBlock(old.span)));
    }
    put_block(draft, block)
}

pub(super) fn update_block(
    draft: &mut Draft,
    span: Span<Imei>,
    lists: Lists<Option<bool>>,
) -> Result<()> {
    let old = found(ImeiBlock::find_exact(draft, span)?)?;
    put_block(draft, &ImeiBlock { span, lists: lists_over(lists, old.lists) })
}

pub(super) fn delete_block(draft: &mut Draft, span: Span<Imei>) -> Result<()> {
    found(ImeiBlock::find_exact(draft, span)?)?;
    attached::delete_of_block(draft, "IMEI", span)?;
    Ok(ImeiBlock::delete(draft, span.last)?)
}

fn put(draft: &mut Draft, old_imsis: &[Imsi], new: Handset) -> Result<()> {
    Code::ImeiImsiLimit.unless(new.imsis.len() <= LINKS_MAX)?;
    Code::NoListForImei.unless(new.lists.contains(&true))?;
    reindex(draft, new.imei, old_imsis, &new.imsis)?;
    Ok(new.put(draft)?)
}

fn put_block(draft: &mut Draft, block: &ImeiBlock) -> Result<()> {
    Code::NoListForImei.unless(block.lists.contains(&true))?;
    Ok(block.put(draft)?)
}

fn reindex(draft: &mut Draft, imei: Imei, old: &[Imsi], new: &[Imsi]) -> Result<()> {
    for imsi in old.iter().chain(new).filter(|imsi| old.contains(imsi) != new.contains(imsi)) {
        draft.set((*imsi, imei).in_table(HANDSETS_BY_IMSI), new.contains(imsi).then(Vec::new))?;
    }
    Ok(())
}
