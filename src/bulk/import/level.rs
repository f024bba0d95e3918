//! Putting back one level. A record goes back only if it is still as that left it, and then by its model's rules.

use bytes::Bytes;

use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::front::Flaw;
use crate::front::catalog::{Catalogs, Reversal};
use crate::front::settings::Settings;
use crate::proto::internal::past;
use crate::proto::pdbi::Code;
use crate::proto::v1::{Record, Tally};

#[derive(Default)]
pub(super) struct PutBack {
    pub tally: Tally,
    /// The records that are left alone, and why.
    pub reports: Vec<(String, Failure)>,
}

/// What one transaction of the job has changed.
pub(super) struct Level {
    pub catalogs: Catalogs,
    pub changes: Vec<past::Change>,
    pub bytes: usize,
}

impl Level {
    pub fn put_back(&self, draft: &mut Draft, settings: &Settings) -> Result<PutBack, Failure> {
        let (mut done, mut waiting) = (PutBack::default(), Vec::new());
        for catalog in self.catalogs.0 {
            for reversal in catalog.reversals(&self.changes)? {
                if self.are(draft, &reversal, |row| &row.value)? {
                    waiting.push(reversal);
                } else if self.are(draft, &reversal, |row| &row.before)? {
                    done.tally.unchanged += self.records(&reversal)?.len() as u64;
                } else {
                    let failure = Failure::of(
                        Code::Conflict,
                        "it has been changed since, and is left alone".into(),
                    );
                    self.report(&reversal, &failure, &mut done)?;
                }
            }
        }
        // One may be in the way of another, until it has gone back itself.
        loop {
            let (tried, mut refused) = (waiting.len(), Vec::new());
            for reversal in waiting {
                match draft.in_part(|draft| self.reverse(&reversal, draft, settings)) {
                    Ok(()) => self.count(&reversal, &mut done.tally)?,
                    Err(failure) if failure.flaw == Flaw::NodeFault => return Err(failure),
                    Err(failure) => refused.push((reversal, failure)),
                }
            }
            if refused.len() == tried {
                refused.iter().try_for_each(|(reversal, failure)| {
                    self.report(reversal, failure, &mut done)
                })?;
                return Ok(done);
            }
            waiting = refused.into_iter().map(|(reversal, _)| reversal).collect();
        }
    }

    fn reverse(
        &self,
        reversal: &Reversal,
        draft: &mut Draft,
        settings: &Settings,
    ) -> Result<(), Failure> {
        match reversal.command.execute(draft, settings) {
            Err(failure) if failure.code != Code::NoUpdates as u32 => Err(failure),
            _ if self.are(draft, reversal, |row| &row.before)? => Ok(()),
            _ => Err(Failure::of(Code::Conflict, "the rules would not leave it as it was".into())),
        }
    }

    fn describe(&self, row: &past::Change, value: &Option<Bytes>) -> store::Result<Option<Record>> {
        value.clone().map_or(Ok(None), |value| self.catalogs.describe(&row.key, value))
    }

    /// Whether the rows are as on that side of the change.
    fn are(
        &self,
        tables: &dyn Read,
        reversal: &Reversal,
        side: fn(&past::Change) -> &Option<Bytes>,
    ) -> store::Result<bool> {
        for row in &reversal.rows {
            if tables.get(&row.key)? != *side(row) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn records<'a>(
        &self,
        reversal: &'a Reversal,
    ) -> store::Result<Vec<(&'a past::Change, Record)>> {
        let mut records = Vec::new();
        for row in &reversal.rows {
            records.extend(
                self.describe(row, if row.value.is_some() { &row.value } else { &row.before })?
                    .map(|record| (row, record)),
            );
        }
        Ok(records)
    }

    fn count(&self, reversal: &Reversal, tally: &mut Tally) -> store::Result<()> {
        for (row, _) in self.records(reversal)? {
            *match (&row.before, &row.value) {
                (None, _) => &mut tally.removed,
                (_, None) => &mut tally.added,
                _ => &mut tally.changed,
            } += 1;
        }
        Ok(())
    }

    fn report(
        &self,
        reversal: &Reversal,
        failure: &Failure,
        done: &mut PutBack,
    ) -> store::Result<()> {
        done.reports.extend(
            self.records(reversal)?
                .into_iter()
                .map(|(_, record)| (record.to_string(), failure.clone())),
        );
        Ok(())
    }
}
