//! The difference between a dump and the records in its scope.
//!
//! The rows are sorted on disk by the keys that their records have in the tables, and both are then read side by
//! side. A row that says just what is stored is never parsed. Nothing here writes, so a plan can be made again at any
//! time, and is then what is still to do.

mod ranges;
mod records;
mod wanted;

use std::path::Path;

use super::ranges::span_of;
use super::{Asked, BadRow, Deed, Feed};
use crate::bulk::Result;
use crate::bulk::sorter::{Sorted, Sorter};
use crate::engine::store::Read;
use crate::front::catalog::Action;
use crate::proto::pdbi::Code;
use crate::proto::v1::Tally;
use crate::values::{Number, Span};
use wanted::Wanted;

/// No more are kept for the result log.
const BAD_ROWS_KEPT: usize = 1000;

/// What a step's key starts with. Nothing is removed before all that stays is in place.
const PUT: u8 = 0;
const REMOVE: u8 = 1;

#[derive(Default)]
pub(in crate::bulk) struct Findings {
    /// Of what needs no step.
    pub tally: Tally,
    pub steps: u64,
    /// How many records are in the scope, and how many of them lose any number.
    pub stored: u64,
    pub removed: u64,
    pub bad: Vec<BadRow>,
    pub bad_count: u64,
}

impl Findings {
    pub fn add_bad(&mut self, row: BadRow) {
        self.bad_count += 1;
        if self.bad.len() < BAD_ROWS_KEPT {
            self.bad.push(row);
        }
    }
}

pub(in crate::bulk) struct Planner<'a> {
    feed: &'a Feed,
    scratch: &'a Path,
    rows: Sorter,
    buffer: Vec<u8>,
    pub findings: Findings,
}

/// The steps, as they are found.
struct Steps<'a> {
    feed: &'a Feed,
    sorter: Sorter,
    findings: Findings,
}

impl Steps<'_> {
    fn add(&mut self, phase: u8, value: &[u8]) -> Result<()> {
        self.findings.steps += 1;
        self.sorter.push(&[phase], value)
    }

    fn put(&mut self, wanted: &Wanted) -> Result<()> {
        let mut value = Vec::new();
        wanted.encode(&mut value);
        self.add(PUT, &value)
    }

    fn clash(&mut self, row: &Wanted, why: String) {
        let text = self.feed.record(&row.values()).to_string();
        self.findings.add_bad(BadRow::new(row.line, &text, Code::Conflict, why));
    }
}

impl<'a> Planner<'a> {
    pub fn new(feed: &'a Feed, scratch: &'a Path) -> Result<Self> {
        Ok(Self {
            feed,
            scratch,
            rows: Sorter::new(scratch)?,
            buffer: Vec::new(),
            findings: Findings::default(),
        })
    }

    pub fn add(&mut self, line: u64, text: &str, asked: Asked) -> Result<()> {
        let (values, deletes) = match asked {
            Asked::Skip => {
                self.findings.tally.skipped += 1;
                return Ok(());
            }
            Asked::Put(values) => (values, false),
            Asked::Delete(values) => (values, true),
        };
        let (feed, given) = (self.feed, self.feed.given(&values));
        let keys = match feed.kind.is_range() {
            true => span_of([&values[0], &values[1]])
                .map(|span| (feed.key_of(span.first), Some(feed.key_of(span.last)))),
            false => feed.catalog.row_of(feed.kind, &given).map(|key| (key, None)),
        };
        let is_in_scope = |key: &Vec<u8>| {
            feed.scope
                .get(feed.scope.partition_point(|range| range.end <= *key))
                .is_some_and(|range| range.contains(key))
        };
        let bad = |why: &str| BadRow::new(line, text, Code::InvalidValue, why.into());
        match keys {
            Some((key, last)) if is_in_scope(&key) && last.as_ref().is_none_or(is_in_scope) => {
                self.buffer.clear();
                Wanted::encode_parts(line, deletes, 0, &values, &mut self.buffer);
                return self.rows.push(&key, &self.buffer);
            }
            Some(_) => self
                .findings
                .add_bad(bad(&format!("{} is outside the feed's scope", feed.record(&values)))),
            None => {
                let names = Vec::from_iter(
                    given.into_iter().filter(|(field, _)| field.is_key || field.is_name),
                );
                let refused = feed
                    .catalog
                    .edit(feed.kind, Action::Delete, &names)
                    .ok()
                    .and_then(|(_, command)| command.err());
                let row = bad("its key is not valid");
                self.findings.add_bad(BadRow { failure: refused.unwrap_or(row.failure), ..row });
            }
        }
        Ok(())
    }

    pub fn compare(self, tables: &dyn Read) -> Result<(Plan, Findings)> {
        let (rows, feed) = (self.rows.finish()?, self.feed);
        let mut steps = Steps { feed, sorter: Sorter::new(self.scratch)?, findings: self.findings };
        match feed.kind.is_range() {
            true => ranges::compare(
                &ranges::flatten(&rows, self.scratch, &mut steps)?,
                tables,
                &mut steps,
            )?,
            false => records::compare(&rows, tables, &mut steps)?,
        }
        steps.findings.bad.sort_by_key(|row| row.line);
        Ok((Plan(steps.sorter.finish()?), steps.findings))
    }
}

#[derive(Clone)]
pub(in crate::bulk) struct Plan(Sorted);

impl Plan {
    /// Gives each step with its line, which is 0 for a removal, and its text for a report.
    pub fn for_each(
        &self,
        feed: &Feed,
        mut take: impl FnMut(u64, &str, Deed) -> Result<()>,
    ) -> Result<()> {
        let mut items = self.0.items()?;
        while let Some(item) = items.next()? {
            let end = |bits: Option<&[u8; 8]>| Number::from_bits(u64::from_be_bytes(*bits?));
            if item.key == [PUT] {
                let wanted = Wanted::decode(&item.value);
                let (values, is_range) = (wanted.values(), feed.kind.is_range());
                let text = feed.record(&values).to_string();
                take(
                    wanted.line,
                    &text,
                    if is_range { Deed::PutRange(values, wanted.width) } else { Deed::Put(values) },
                )?;
            } else if let (true, Some(first), Some(last)) =
                (feed.kind.is_range(), end(item.value.first_chunk()), end(item.value.last_chunk()))
            {
                take(
                    0,
                    &format!("remove {first}-{last}"),
                    Deed::RemoveRange(Span { first, last }),
                )?;
            } else {
                let (key, value) = records::removed(&item.value);
                let record = feed.catalog.describe(key, value.to_vec().into())?.unwrap_or_default();
                take(0, &format!("remove {record}"), Deed::RemoveRow(key.into()))?;
            }
        }
        Ok(())
    }
}
