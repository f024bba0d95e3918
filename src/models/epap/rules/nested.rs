//! Finding what lies in a nested block, and making plain blocks of it.

use super::references::{self, Referrer};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::models::epap::code::Result;
use crate::models::epap::records::{Block, Dn, DnBlock, Key, Nested, Record, attached, damaged};
use crate::values::Span;

/// The rows of `R` from `from` through `through` that belong to the block `span`.
pub(super) fn belonging<R: Record>(
    draft: &Draft,
    span: Span<Dn>,
    (from, through): (R::Key, R::Key),
    block: fn(R) -> DnBlock,
) -> Result<Vec<DnBlock>> {
    let until = store::key_after(&through.in_table(R::TABLE));
    let mut blocks = Vec::new();
    for row in draft.scan(&from.in_table(R::TABLE), &until) {
        let (key, value) = row?;
        blocks.extend(Some(block(R::decode(&key, value)?)).filter(|it| it.within == Some(span)));
    }
    Ok(blocks)
}

pub(super) fn children(draft: &Draft, span: Span<Dn>) -> Result<Vec<DnBlock>> {
    belonging(draft, span, (span, Span::one(span.last)), |Nested(child)| child)
}

/// Makes a plain block of each fragment of the outermost block around `dn`, so that look-ups see no change.
/// It gives each, with the block that it was a fragment of.
pub(crate) fn flatten(draft: &mut Draft, dn: Dn) -> Result<Vec<[Span<Dn>; 2]>> {
    let Some(mut outermost) =
        DnBlock::overlapping(draft, Span::one(dn))?.and_then(|piece| piece.within)
    else {
        return Ok(Vec::new());
    };
    let entered =
        |draft: &Draft, span| Nested::find(draft, span)?.ok_or_else(|| damaged("link to a block"));
    while let Some(outer) = entered(draft, outermost)?.0.within {
        outermost = outer;
    }
    let (mut left, mut pieces) = (vec![outermost], Vec::new());
    while let Some(span) = left.pop() {
        left.extend(children(draft, span)?.iter().map(|child| child.span));
        let routing = entered(draft, span)?.0.routing;
        let own = belonging::<DnBlock>(draft, span, (span.first, span.last), |piece| piece)?;
        if own.iter().all(|piece| piece.span != span) {
            attached::delete_of_block(draft, "MSISDN", span)?;
        }
        for piece in own {
            references::change(draft, Referrer::Block, None, Some(routing))?;
            pieces.push([piece.span, span]);
            DnBlock { within: None, ..piece }.put(draft)?;
        }
        references::change(draft, Referrer::Block, Some(routing), None)?;
        Nested::delete(draft, span)?;
    }
    Ok(pieces)
}
