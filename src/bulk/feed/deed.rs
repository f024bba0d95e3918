//! One step of a job with a feed, and what it comes to.

use std::borrow::Cow;

use super::ranges::{span_of, unhealing};
use super::{Asked, Feed, Mode, Overlap};
use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::front::catalog::Action;
use crate::front::settings::Settings;
use crate::front::{Command, Failure};
use crate::proto::v1::Tally;
use crate::values::{Number, Span};

/// What one step of a job does.
#[derive(Clone)]
pub(in crate::bulk) enum Deed {
    Skip,
    Put(Vec<String>),
    Delete(Vec<String>),
    /// These three are those of a sync. Its ranges are apart, and each is a part of one that was so wide.
    PutRange(Vec<String>, u64),
    RemoveRow(Vec<u8>),
    RemoveRange(Span<Number>),
}

impl From<Asked> for Deed {
    fn from(asked: Asked) -> Self {
        match asked {
            Asked::Skip => Self::Skip,
            Asked::Put(values) => Self::Put(values),
            Asked::Delete(values) => Self::Delete(values),
        }
    }
}

impl Feed {
    /// The one command that a deed comes to if its record is missing, unless it may take more.
    pub(in crate::bulk) fn adding(&self, deed: &Deed) -> Option<Box<dyn Command>> {
        let Deed::Put(values) = deed else { return None };
        if self.kind.is_range() || self.gives_lists() {
            return None;
        }
        self.editor().command(Action::Add, &self.given(values)).ok()
    }

    pub(in crate::bulk) fn carry_out(
        &self,
        deed: &Deed,
        draft: &mut Draft,
        settings: &Settings,
    ) -> Result<Tally, Failure> {
        let settings =
            &*if self.kind.is_range() { unhealing(settings) } else { Cow::Borrowed(settings) };
        // Ends that are not valid are left to the rules, which say why.
        let span = |values: &[String]| {
            self.kind.is_range().then(|| span_of([&values[0], &values[1]])).flatten()
        };
        let (was_there, is_there) = match deed {
            Deed::Skip => return Ok(Tally { skipped: 1, ..Tally::default() }),
            Deed::PutRange(values, width) if let Some(span) = span(values) => {
                (self.lay(draft, settings, &self.given(values), span, *width)?, true)
            }
            Deed::Put(values)
                if let Some(span) = span(values).filter(|_| self.overlap != Overlap::Fail) =>
            {
                (self.lay(draft, settings, &self.given(values), span, span.width())?, true)
            }
            Deed::Put(values) | Deed::PutRange(values, _) => {
                (self.put(draft, settings, &self.given(values), self.mode)?, true)
            }
            Deed::Delete(values) => {
                let is_there = match span(values).filter(|_| self.overlap != Overlap::Fail) {
                    Some(_) => false,
                    None => self.delete(draft, settings, &self.given(values))?,
                };
                if let Some(span) = span(values).filter(|_| !draft.has_effect()) {
                    self.erase(draft, settings, span)?;
                }
                (true, is_there)
            }
            Deed::RemoveRange(span) => (true, self.erase(draft, settings, *span).map(|()| false)?),
            Deed::RemoveRow(key) => {
                let record =
                    draft.get(key)?.map(|value| self.catalog.describe(key, value)).transpose()?;
                record
                    .flatten()
                    .iter()
                    .try_for_each(|record| self.editor().remove(draft, settings, record))?;
                (true, false)
            }
        };
        let mut tally = Tally::default();
        *match (was_there, is_there) {
            // A sync may find that an earlier step has done its work.
            _ if !draft.has_effect() && self.mode == Mode::Sync && !is_there => return Ok(tally),
            _ if !draft.has_effect() => &mut tally.unchanged,
            (false, _) => &mut tally.added,
            (true, true) => &mut tally.changed,
            (true, false) => &mut tally.removed,
        } = 1;
        Ok(tally)
    }
}
