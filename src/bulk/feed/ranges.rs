//! Ranges that overlap. Stored ranges never do, so the one that loses is cut, in the transaction of the one that wins.
//!
//! What is left of a range has that range's width noted beside it, so that `narrower` decides alike whatever the
//! order of the rows, and in later files too.

use std::borrow::Cow;

use prost::Message;

use super::{Feed, Mode, Overlap};
use crate::bulk::ledger::{self, WIDTHS};
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::front::catalog::{Action, Given};
use crate::front::settings::Settings;
use crate::proto::internal::RangeWidth;
use crate::proto::pdbi::Code;
use crate::proto::v1::Record;
use crate::values::{Number, Span};

/// That is about what one transaction can delete.
const OVERLAPPED_MAX: usize = 100_000;

pub(super) struct Stored {
    pub span: Span<Number>,
    pub record: Record,
}

impl Stored {
    pub fn is_nested(&self) -> bool {
        !self.record.value("within").is_empty()
    }
}

/// `None` unless they are two numbers of one length, in order.
pub(super) fn span_of([first, last]: [&str; 2]) -> Option<Span<Number>> {
    let span = Span { first: Number::parse(first)?, last: Number::parse(last)? };
    (span.first.len() == span.last.len() && span.first <= span.last).then_some(span)
}

/// Blocks neither nest nor heal by themselves here.
pub(super) fn unhealing(settings: &Settings) -> Cow<'_, Settings> {
    match settings.self_healing {
        true => Cow::Owned(Settings { self_healing: false, ..settings.clone() }),
        false => Cow::Borrowed(settings),
    }
}

impl Feed {
    pub(super) fn key_of(&self, number: Number) -> Vec<u8> {
        self.kind.table.key(&number.bits().to_be_bytes())
    }

    /// As look-ups see them, from the first that ends at or after `key`.
    pub(super) fn ranges_from<'a>(
        &'a self,
        tables: &'a dyn Read,
        key: &[u8],
    ) -> impl Iterator<Item = store::Result<Stored>> + use<'a> {
        tables.scan(key, &self.kind.table.end()).map(|row| {
            let (key, value) = row?;
            let record = self.catalog.describe(&key, value)?.unwrap_or_default();
            let span = span_of([0, 1].map(|end| record.value(self.fields[end].label)));
            Ok(Stored {
                span: span.ok_or_else(|| store::Error::Damaged("the ends of a range".into()))?,
                record,
            })
        })
    }

    fn overlapping(&self, tables: &dyn Read, span: Span<Number>) -> store::Result<Vec<Stored>> {
        let all = self.ranges_from(tables, &self.key_of(span.first));
        let all = all.take_while(|it| it.as_ref().map_or(true, |it| it.span.overlaps(span)));
        let all = all.take(OVERLAPPED_MAX + 1).collect::<store::Result<Vec<_>>>()?;
        if all.len() > OVERLAPPED_MAX { Err(store::Error::Oversized) } else { Ok(all) }
    }

    /// The same, once none of them is nested.
    fn plain_overlapping(
        &self,
        draft: &mut Draft,
        span: Span<Number>,
    ) -> Result<Vec<Stored>, Failure> {
        let found = self.overlapping(draft, span)?;
        if !found.iter().any(Stored::is_nested) {
            return Ok(found);
        }
        for nested in found.iter().filter(|it| it.is_nested()) {
            for [piece, whole] in self.catalog.flatten(draft, nested.span.first)? {
                self.note_width(draft, piece, whole.width())?;
            }
        }
        Ok(self.overlapping(draft, span)?)
    }

    fn width(&self, tables: &dyn Read, span: Span<Number>) -> store::Result<u64> {
        let noted: Option<RangeWidth> = ledger::get(tables, &WIDTHS.key(&self.key_of(span.last)))?;
        Ok(noted
            .filter(|it| it.first == span.first.bits())
            .map_or_else(|| span.width(), |it| it.width))
    }

    fn note_width(&self, draft: &mut Draft, span: Span<Number>, width: u64) -> store::Result<()> {
        let noted = (width != span.width())
            .then(|| RangeWidth { first: span.first.bits(), width }.encode_to_vec());
        draft.set(WIDTHS.key(&self.key_of(span.last)), noted)
    }

    /// Leaves of a stored range what lies outside `hole`.
    fn cut(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        stored: &Stored,
        hole: Span<Number>,
    ) -> Result<(), Failure> {
        let width = self.width(draft, stored.span)?;
        self.editor().remove(draft, settings, &stored.record)?;
        self.note_width(draft, stored.span, stored.span.width())?;
        for part in stored.span.without([hole]) {
            with_ends(&self.editor().fields_of(&stored.record), part, |given| {
                self.editor().edit(draft, settings, Action::Add, given)
            })?;
            self.note_width(draft, part, width)?;
        }
        Ok(())
    }

    /// `width` is that of the row. Says whether any range was in its way.
    pub(super) fn lay(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        given: &Given,
        span: Span<Number>,
        width: u64,
    ) -> Result<bool, Failure> {
        let (mut winners, mut losers) = (Vec::new(), Vec::new());
        for stored in self.plain_overlapping(draft, span)? {
            let wins = self.mode != Mode::Sync
                && self.overlap == Overlap::Narrower
                && self.width(draft, stored.span)? < width;
            if wins { winners.push(stored.span) } else { losers.push(stored) }
        }
        let parts = span.without(winners.iter().copied());
        for loser in losers.iter().filter(|it| parts.binary_search(&it.span).is_err()) {
            self.cut(draft, settings, loser, span)?;
        }
        for part in parts {
            let mode = if self.mode == Mode::Update { Mode::Update } else { Mode::Sync };
            with_ends(given, part, |given| self.put(draft, settings, given, mode))?;
            self.note_width(
                draft,
                part,
                if self.overlap == Overlap::Narrower { width } else { part.width() },
            )?;
        }
        Ok(!(winners.is_empty() && losers.is_empty()))
    }

    /// Takes the numbers of a row out of the stored ranges, as far as `overlap` lets it.
    pub(super) fn erase(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        span: Span<Number>,
    ) -> Result<(), Failure> {
        if self.overlap == Overlap::Fail && self.mode != Mode::Sync {
            let Some(Stored { span, .. }) = self.overlapping(draft, span)?.pop() else {
                return Ok(());
            };
            let why = format!(
                "it is a part of the range {}-{}; with overlap = \"later\" it would be cut out",
                span.first, span.last
            );
            return Err(Failure::of(Code::Conflict, why));
        }
        for stored in self.plain_overlapping(draft, span)? {
            // With `narrower` a row stands for its own range, and not for those around it or in it.
            if self.overlap != Overlap::Narrower
                || self.mode == Mode::Sync
                || self.width(draft, stored.span)? == span.width()
            {
                self.cut(draft, settings, &stored, span)?;
            }
        }
        Ok(())
    }
}

fn with_ends<T>(given: &Given, span: Span<Number>, then: impl FnOnce(&Given) -> T) -> T {
    let (ends, mut given) = ([span.first, span.last].map(|it| it.to_string()), given.to_vec());
    (given[0].1, given[1].1) = (&ends[0], &ends[1]);
    then(&given)
}
