//! Finding what lies in a nested block.

use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::models::epap::code::Result;
use crate::models::epap::records::{Dn, DnBlock, Key, Nested, Record};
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
