//! `ent_sub`, `upd_sub` and `dlt_sub`, for DN blocks.
//!
//! With self-healing on, a block may be entered inside another. The table of blocks then holds the
//! pieces that are left, so that look-ups need know nothing of it, and [`Nested`] holds each block as
//! it was entered. Entities and `nsdn` count blocks as they were entered.

use super::migrated;
use super::nested::{belonging, children};
use super::references::{self, Referrer, require_entities};
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Detail, Result};
use crate::models::epap::records::{
    Block, Dn, DnBlock, Nested, Record, Routing, RoutingFields, attached, damaged,
};
use crate::values::Span;

const SAME_AS_PARENT: &str = "a block must differ from the block that it lies in";
const PARENT_IS_WHOLE: &str = "a block with split no can have no other inside it";

fn refuse_if(condition: bool, reason: &str) -> Result<()> {
    if condition { Err(Code::Conflict.because(reason)) } else { Ok(()) }
}

/// A block as it was entered, and whether it is nested.
pub(super) fn find(draft: &Draft, span: Span<Dn>) -> Result<Option<(DnBlock, bool)>> {
    let plain = DnBlock::find_exact(draft, span)?.filter(|block| block.within.is_none());
    Ok(match plain {
        Some(block) => Some((block, false)),
        None => Nested::find(draft, span)?.map(|Nested(block)| (block, true)),
    })
}

pub(super) fn require(draft: &Draft, span: Span<Dn>) -> Result<(DnBlock, bool)> {
    let Some(found) = find(draft, span)? else {
        let is_piece = DnBlock::find_exact(draft, span)?.is_some();
        refuse_if(is_piece, "that is only a fragment; name the block as it was entered")?;
        return Err(Code::NotFound.into());
    };
    Ok(found)
}

fn parent_of(draft: &Draft, block: &DnBlock) -> Result<Option<DnBlock>> {
    let find = |span| Nested::find(draft, span)?.ok_or_else(|| damaged("link to a block"));
    Ok(block.within.map(find).transpose()?.map(|Nested(parent)| parent))
}

/// The number just before or after `dn`, unless that is outside `span`.
fn beside(dn: Dn, step: i64, span: Span<Dn>) -> Option<Dn> {
    dn.step(step).filter(|next| span.overlaps(Span::one(*next)))
}

pub(super) fn enter(draft: &mut Draft, new: &DnBlock, force: bool, may_nest: bool) -> Result<()> {
    let in_the_way = |span| Err(Code::Conflict.with(Detail::DnBlock(span)));
    match DnBlock::overlapping(draft, new.span)? {
        None => {
            refer(draft, None, new.routing)?;
            Ok(new.put(draft)?)
        }
        Some(piece) => match find(draft, new.span)? {
            Some((old, _)) if old.routing != new.routing && !force => in_the_way(old.span),
            Some((old, is_nested)) => replace(draft, old, is_nested, new.routing),
            None if may_nest => nest(draft, piece, new),
            None => in_the_way(piece.span),
        },
    }
}

pub(super) fn update(draft: &mut Draft, span: Span<Dn>, fields: &RoutingFields) -> Result<()> {
    let (old, is_nested) = require(draft, span)?;
    let routing = fields.update(old.routing);
    replace(draft, old, is_nested, routing)
}

fn refer(draft: &mut Draft, old: Option<Routing>, new: Routing) -> Result<()> {
    require_entities(draft, new)?;
    references::change(draft, Referrer::Block, old, Some(new))
}

fn replace(draft: &mut Draft, old: DnBlock, is_nested: bool, routing: Routing) -> Result<()> {
    refer(draft, Some(old.routing), routing)?;
    let new = DnBlock { routing, ..old };
    if !is_nested {
        return Ok(new.put(draft)?);
    }
    // What could not have been entered this way could not be imported from an export either.
    let (span, children) = (new.span, children(draft, new.span)?);
    refuse_if(routing.whole && !children.is_empty(), PARENT_IS_WHOLE)?;
    let mut relatives = children.into_iter().chain(parent_of(draft, &new)?);
    refuse_if(relatives.any(|relative| relative.routing == routing), SAME_AS_PARENT)?;
    for piece in belonging::<DnBlock>(draft, span, (span.first, span.last), |piece| piece)? {
        DnBlock { routing, ..piece }.put(draft)?;
    }
    Ok(Nested(new).put(draft)?)
}

/// Cuts `new` out of `piece`, the lowest that it overlaps.
fn nest(draft: &mut Draft, piece: DnBlock, new: &DnBlock) -> Result<()> {
    let is_inside = piece.span.first <= new.span.first && new.span.last <= piece.span.last;
    refuse_if(!is_inside, "a block must lie inside one block or fragment, or overlap none")?;
    refuse_if(piece.routing.whole, PARENT_IS_WHOLE)?;
    refuse_if(piece.routing == new.routing, SAME_AS_PARENT)?;
    refer(draft, None, new.routing)?;

    if piece.within.is_none() {
        Nested(piece.clone()).put(draft)?;
    }
    let within = piece.within.or(Some(piece.span));
    let before = beside(new.span.first, -1, piece.span).map(|last| Span { last, ..piece.span });
    let after = beside(new.span.last, 1, piece.span).map(|first| Span { first, ..piece.span });
    // One of these three takes the piece's key.
    for span in before.into_iter().chain(after) {
        DnBlock { span, routing: piece.routing, within }.put(draft)?;
    }
    DnBlock { within: Some(new.span), ..*new }.put(draft)?;
    Ok(Nested(DnBlock { within, ..*new }).put(draft)?)
}

pub(super) fn delete(draft: &mut Draft, span: Span<Dn>, may_heal: bool) -> Result<()> {
    let (mut old, is_nested) = require(draft, span)?;
    refuse_if(
        is_nested && !children(draft, span)?.is_empty(),
        "delete the blocks inside it first",
    )?;
    if may_heal && !is_nested {
        old.within = migrated::make_parent(draft, &old)?;
    }
    references::change(draft, Referrer::Block, Some(old.routing), None)?;
    attached::delete_of_block(draft, "MSISDN", span)?;
    DnBlock::delete(draft, span.last)?;
    let Some(parent) = parent_of(draft, &old)? else { return migrated::forget_seams(draft, span) };
    Nested::delete(draft, span)?;

    let mut joined = span;
    for neighbour in [beside(span.first, -1, parent.span), beside(span.last, 1, parent.span)] {
        let piece = neighbour.map(|dn| DnBlock::overlapping(draft, Span::one(dn))).transpose()?;
        if let Some(piece) = piece.flatten().filter(|piece| piece.within == old.within) {
            DnBlock::delete(draft, piece.span.last)?;
            joined = joined.joined(piece.span);
        }
    }
    let is_plain_again = joined == parent.span && parent.within.is_none();
    if is_plain_again {
        Nested::delete(draft, parent.span)?;
    }
    let within = old.within.filter(|_| !is_plain_again);
    Ok(DnBlock { span: joined, routing: parent.routing, within }.put(draft)?)
}
