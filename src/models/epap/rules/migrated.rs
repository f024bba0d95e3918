//! Fragments that an EPAP has cut, and that its export lists as blocks of their own.
//!
//! Which block was cut out of which is not in the file, so they are kept as they came. An import only
//! notes the seams: the places where one such block ends on the very number before the next, counted in
//! hex. A block is put back inside its neighbours just before it is deleted, and so heals as any other.

use super::nested::{belonging, children};
use super::references::{self, Referrer};
use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::records::{
    Block, Dn, DnBlock, Key, Nested, Record, SEAMS, attached, damaged,
};
use crate::values::Span;

const AMBIGUOUS: &str = "the fragments on its two sides differ, and either may have held it; \
                         with self_healing off it can be deleted, and they can be put right by hand";

/// A block, as it was entered, that touches another and lies in none.
struct Neighbour {
    block: DnBlock,
    is_nested: bool,
    /// The first number after the place where the two touch.
    seam: Dn,
    /// No decimal block ends that way, but what is left beside one does.
    touches_with_letter: bool,
    came_together: bool,
}

fn neighbour(draft: &Draft, end: Dn, step: i64) -> Result<Option<Neighbour>> {
    let Some(next) = end.step(step) else { return Ok(None) };
    let Some(mut block) = DnBlock::overlapping(draft, Span::one(next))? else { return Ok(None) };
    let is_nested = block.within.is_some();
    while let Some(outer) = block.within {
        block = Nested::find(draft, outer)?.ok_or_else(|| damaged("link to a block"))?.0;
    }
    let (seam, touches_with_letter) = (end.max(next), !next.number().is_decimal());
    let came_together = draft.get(&seam.in_table(SEAMS))?.is_some();
    Ok(Some(Neighbour { block, is_nested, seam, touches_with_letter, came_together }))
}

/// The numbers at which a block would have a seam.
fn edges(span: Span<Dn>) -> impl Iterator<Item = Dn> {
    [Some(span.first), span.last.step(1)].into_iter().flatten()
}

/// Notes a seam before `dn`, if two blocks touch there.
pub(super) fn note_seam(draft: &mut Draft, dn: Dn) -> Result<bool> {
    let ends = |dn| DnBlock::find(draft, dn);
    let is_there = dn.step(-1).map(ends).transpose()?.flatten().is_some()
        && DnBlock::overlapping(draft, Span::one(dn))?.is_some();
    if is_there {
        draft.set(dn.in_table(SEAMS), Some(Vec::new()))?;
    }
    Ok(is_there)
}

/// For a block that has just been imported.
pub(super) fn note_seams(draft: &mut Draft, span: Span<Dn>) -> Result<()> {
    if DnBlock::find_exact(draft, span)?.is_some_and(|block| block.within.is_none()) {
        edges(span).try_for_each(|dn| note_seam(draft, dn).map(drop))?;
    }
    Ok(())
}

pub(super) fn forget_seams(draft: &mut Draft, span: Span<Dn>) -> Result<()> {
    if draft.rows(SEAMS) > 0 {
        edges(span).try_for_each(|dn| draft.set(dn.in_table(SEAMS), None))?;
    }
    Ok(())
}

/// The neighbours that are what is left of a block that `inner` was cut out of.
fn remains(draft: &Draft, inner: &DnBlock) -> Result<Vec<Neighbour>> {
    let Span { first, last } = inner.span;
    // One with a letter is itself a fragment, and was cut out of nothing.
    if !first.number().is_decimal() || !last.number().is_decimal() {
        return Ok(Vec::new());
    }
    let mut sides = Vec::new();
    for side in [neighbour(draft, first, -1)?, neighbour(draft, last, 1)?].into_iter().flatten() {
        let DnBlock { span, routing, .. } = side.block;
        // What UDR keeps about a block is kept under its ends, and would be lost.
        let name = attached::key("MSISDN", format_args!("{}-{}", span.first, span.last));
        if !routing.whole && routing != inner.routing && draft.get(&name)?.is_none() {
            sides.push(side);
        }
    }
    if let [before, after] = &sides[..]
        && before.block.routing == after.block.routing
        && (before.touches_with_letter
            || after.touches_with_letter
            || (before.came_together && after.came_together))
    {
        return Ok(sides);
    }
    sides.retain(|side| side.came_together && side.touches_with_letter);
    if sides.len() > 1 { Err(Code::Conflict.because(AMBIGUOUS)) } else { Ok(sides) }
}

/// Makes one block of the fragments around `inner` and its range, if there are such, and gives its span.
pub(super) fn make_parent(draft: &mut Draft, inner: &DnBlock) -> Result<Option<Span<Dn>>> {
    let sides = remains(draft, inner)?;
    let Some(routing) = sides.first().map(|side| side.block.routing) else { return Ok(None) };
    let span = sides.iter().fold(inner.span, |span, side| span.joined(side.block.span));
    references::change(draft, Referrer::Block, None, Some(routing))?;
    for Neighbour { block, is_nested, seam, .. } in sides {
        let (own, within) = (block.span, Some(span));
        let mut pieces = vec![block];
        if is_nested {
            pieces = belonging::<DnBlock>(draft, own, (own.first, own.last), |piece| piece)?;
            for child in children(draft, own)? {
                Nested(DnBlock { within, ..child }).put(draft)?;
            }
            Nested::delete(draft, own)?;
        }
        pieces.into_iter().try_for_each(|piece| DnBlock { within, ..piece }.put(draft))?;
        references::change(draft, Referrer::Block, Some(routing), None)?;
        draft.set(seam.in_table(SEAMS), None)?;
    }
    Nested(DnBlock { span, routing, within: None }).put(draft)?;
    Ok(Some(span))
}
