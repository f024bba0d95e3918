//! Comparing a dump of ranges. Its rows are first made into ranges that lie apart, as stored ones do.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use super::{REMOVE, Steps, Wanted};
use crate::bulk::feed::Overlap;
use crate::bulk::feed::ranges::span_of;
use crate::bulk::sorter::{Items, Sorted, Sorter};
use crate::bulk::{Error, Result};
use crate::engine::store::Read;
use crate::values::{Number, Span};

/// Rows that have begun, and may not have ended.
const OPEN_MAX: usize = 200_000;

type Range = (Span<Number>, Wanted);

fn next(items: &mut Items) -> Result<Option<Range>> {
    let with_span = |row: Wanted| {
        let values = row.values();
        Some((span_of([&values[0], &values[1]])?, row))
    };
    Ok(items.next()?.and_then(|item| with_span(Wanted::decode(&item.value))))
}

/// Goes along the numbers, and gives each to the row that wins there.
struct Sweep {
    /// The winner is the last. The key is the width if that counts, the line, and the count of rows before it.
    open: BTreeMap<(Reverse<u64>, u64, u64), Range>,
    /// The bits of the first number that has not been given out.
    at: u128,
    /// The row that has won last, and from where to where.
    won: Option<(u64, Range, u128, u128)>,
    pieces: Sorter,
}

impl Sweep {
    fn advance_to(&mut self, until: u128) -> Result<()> {
        while let Some(winner) = self.open.last_entry().filter(|_| self.at < until) {
            let (id, end) = (winner.key().2, winner.get().0.bounds().1);
            if end <= self.at {
                winner.remove();
                continue;
            }
            let (from, range) =
                (std::mem::replace(&mut self.at, end.min(until)), winner.get().clone());
            match &mut self.won {
                Some((same, _, _, so_far)) if *same == id && *so_far == from => *so_far = self.at,
                _ => self.start(Some((id, range, from, self.at)))?,
            }
        }
        self.at = until;
        Ok(())
    }

    fn start(&mut self, next: Option<(u64, Range, u128, u128)>) -> Result<()> {
        let Some((_, (span, mut row), from, until)) = std::mem::replace(&mut self.won, next) else {
            return Ok(());
        };
        let Some(part) = span.part(from, until).filter(|_| !row.deletes) else { return Ok(()) };
        let (mut values, mut bytes) = (row.values(), Vec::new());
        (values[0], values[1], row.width) =
            (part.first.to_string(), part.last.to_string(), span.width());
        row.set_values(&values);
        row.encode(&mut bytes);
        self.pieces.push(&[], &bytes)
    }
}

/// `rows` are in the order of their first numbers.
pub(super) fn flatten(rows: &Sorted, scratch: &Path, steps: &mut Steps) -> Result<Sorted> {
    let (mut rows, overlap) = (rows.items()?, steps.feed.overlap);
    let mut sweep =
        Sweep { open: BTreeMap::new(), at: 0, won: None, pieces: Sorter::new(scratch)? };
    for id in 0.. {
        let Some((span, row)) = next(&mut rows)? else { break };
        sweep.advance_to(span.bounds().0)?;
        if overlap == Overlap::Fail
            && let Some((_, other)) = sweep.open.values().find(|(other, _)| other.overlaps(span))
        {
            if (&other.joined, other.deletes) != (&row.joined, row.deletes) {
                steps.clash(
                    &row,
                    format!("it overlaps line {}; give the feed an overlap", other.line),
                );
            }
            continue;
        }
        if sweep.open.len() == OPEN_MAX {
            sweep.open.retain(|_, (other, _)| other.overlaps(span));
            if sweep.open.len() > OPEN_MAX / 2 {
                return Err(Error::Invalid(format!(
                    "more than {} rows overlap at {}",
                    OPEN_MAX / 2,
                    span.first
                )));
            }
        }
        let width = if overlap == Overlap::Narrower { span.width() } else { 0 };
        sweep.open.insert((Reverse(width), row.line, id), (span, row));
    }
    sweep.advance_to(u128::MAX)?;
    sweep.start(None)?;
    sweep.pieces.finish()
}

/// The bits of the first number whose key is not before `key`.
fn bound(key: &[u8], table: &[u8]) -> u128 {
    match key.strip_prefix(table).map(<[u8]>::split_first_chunk) {
        Some(Some((bits, more))) => {
            u128::from(u64::from_be_bytes(*bits)) + u128::from(!more.is_empty())
        }
        Some(None) => 0,
        None => u128::MAX,
    }
}

pub(super) fn compare(pieces: &Sorted, tables: &dyn Read, steps: &mut Steps) -> Result<()> {
    let (feed, mut pieces) = (steps.feed, pieces.items()?);
    let mut ahead = next(&mut pieces)?;
    for keys in &feed.scope {
        let [from, until] =
            [&keys.start, &keys.end].map(|key| bound(key, &feed.kind.table.start()));
        for stored in feed.ranges_from(tables, &keys.start) {
            let stored = stored?;
            let (start, end) = stored.span.bounds();
            if start >= until {
                break;
            }
            let (mut at, end, mut gaps) = (start.max(from), end.min(until), Vec::new());
            while let Some((span, row)) = ahead.as_ref().filter(|(span, _)| span.bounds().0 < end) {
                gaps.extend(stored.span.part(at, span.bounds().0));
                at = at.max(span.bounds().1);
                // The next stored range may lie in it too.
                if span.bounds().1 > end {
                    break;
                }
                if *span == stored.span
                    && !stored.is_nested()
                    && feed.is_just_so(&stored.record, &row.values())
                {
                    steps.findings.tally.unchanged += 1;
                } else {
                    steps.put(row)?;
                }
                ahead = next(&mut pieces)?;
            }
            gaps.extend(stored.span.part(at, end));
            steps.findings.stored += 1;
            steps.findings.removed += u64::from(gaps.iter().any(|gap| gap.decimal().is_some()));
            for gap in gaps {
                steps.add(
                    REMOVE,
                    [gap.first, gap.last].map(|it| it.bits().to_be_bytes()).as_flattened(),
                )?;
            }
        }
    }
    while let Some((_, row)) = ahead {
        steps.put(&row)?;
        ahead = next(&mut pieces)?;
    }
    Ok(())
}
