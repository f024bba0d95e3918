//! A job's steps in pieces, running them, and writing down what they did.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::vec;

use bytes::Bytes;

use super::level::{Level, PutBack};
use crate::bulk::feed::{Deed, Feed, MISSING_KEY};
use crate::bulk::ledger::{self, DEFERRED, Entry};
use crate::bulk::{Error, Result};
use crate::engine::store::{self, NumberKey};
use crate::engine::txn::{Changes, Draft, DryRun, Refused};
use crate::front::Flaw;
use crate::front::settings::Settings;
use crate::front::{Command, Failure};
use crate::proto::v1::{ImportFailure, Tally};
use crate::text::excerpt;
use crate::values::Span;

const MISSING_KEYS_MAX: usize = 50;
/// So many share a row of the job's log.
const FAILURES_IN_ROW: usize = 1000;
/// The writer thread takes one piece at a time. Other writers get their turn in between.
pub(super) const PIECE_COMMANDS: usize = 1000;
const PIECE_BYTES: usize = 128 << 10;
/// A transaction takes no more commands once it carries this much.
const TXN_BYTES: usize = 512 << 10;

/// Where a command stands. Those that were deferred come after all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(super) struct CommandNumber(pub u64);

impl CommandNumber {
    const DEFERRED: u64 = 1 << 63;
    /// No line has room for more commands than these bits count.
    const INDEX_BITS: u32 = 16;

    pub fn new(line: u64, index: u64) -> Self {
        Self(line << Self::INDEX_BITS | index)
    }

    pub fn deferred(self) -> Self {
        Self(self.0 | Self::DEFERRED)
    }

    pub fn is_deferred(self) -> bool {
        self == self.deferred()
    }

    pub fn line(self) -> u64 {
        (self.0 & !Self::DEFERRED) >> Self::INDEX_BITS
    }
}

pub(super) enum Task {
    Command(Box<dyn Command>),
    Deed(Arc<Feed>, Deed),
    PutBack(Level),
}

#[derive(Default)]
pub(super) struct Done {
    /// What it leaves until the file's end.
    deferred: Option<String>,
    pub tally: Tally,
    /// The parts of it that have failed, each with its text.
    reports: Vec<(String, Failure)>,
}

type Executed = std::result::Result<Done, Failure>;

impl Task {
    /// Gives `read` the command that it comes to where its record is missing, if it is one.
    pub fn as_command<T>(&self, read: impl FnOnce(&dyn Command) -> Option<T>) -> Option<T> {
        match self {
            Self::Command(command) => read(&**command),
            Self::Deed(feed, deed) => read(&*feed.adding(deed)?),
            Self::PutBack(_) => None,
        }
    }

    pub fn execute(&self, draft: &mut Draft, settings: &Settings) -> Executed {
        Ok(match self {
            Self::Command(command) => {
                Done { deferred: command.execute(draft, settings)?, ..Done::default() }
            }
            Self::Deed(feed, deed) => {
                Done { tally: feed.carry_out(deed, draft, settings)?, ..Done::default() }
            }
            Self::PutBack(level) => {
                let PutBack { tally, reports } = level.put_back(draft, settings)?;
                Done { deferred: None, tally, reports }
            }
        })
    }
}

pub(super) struct Step {
    pub position: CommandNumber,
    pub line: u64,
    text: Range<usize>,
    pub task: std::result::Result<Task, Failure>,
}

/// The rows that the steps of a piece add, in order.
#[derive(Default)]
pub(super) struct NewRows {
    /// Each with the place of its value.
    pub keys: Vec<(NumberKey, usize)>,
    pub values: HashMap<Bytes, usize>,
    pub bytes: usize,
}

impl NewRows {
    fn push(&mut self, key: NumberKey, value: Bytes) {
        self.bytes += key.len() + value.len();
        let next = self.values.len();
        self.keys.push((key, *self.values.entry(value).or_insert(next)));
    }
}

#[derive(Default)]
pub(super) struct Piece {
    texts: String,
    pub steps: Vec<Step>,
    /// Of the levels that it puts back.
    bytes: usize,
    /// The row that each step adds, up to the first step that may do anything else.
    pub new_rows: NewRows,
}

impl Piece {
    pub fn push(
        &mut self,
        position: CommandNumber,
        line: u64,
        text: &str,
        task: std::result::Result<Task, Failure>,
    ) {
        if let Ok(Task::PutBack(level)) = &task {
            self.bytes += level.bytes;
        }
        if self.only_adds()
            && let Ok(task) = &task
            && let Some((key, value)) = task.as_command(|command| command.new_row())
        {
            self.new_rows.push(key, value);
        }
        if self.steps.is_empty() {
            self.steps.reserve(PIECE_COMMANDS);
        }
        let start = self.texts.len();
        self.texts.push_str(text);
        self.steps.push(Step { position, line, text: start..self.texts.len(), task });
    }

    pub fn only_adds(&self) -> bool {
        self.new_rows.keys.len() == self.steps.len()
    }

    pub fn is_full(&self) -> bool {
        self.steps.len() >= PIECE_COMMANDS || self.texts.len() + self.bytes >= PIECE_BYTES
    }

    pub fn last(&self) -> Option<CommandNumber> {
        self.steps.last().map(|step| step.position)
    }

    /// `after` is where the job must stand.
    pub fn run(self, after: CommandNumber) -> Run {
        Run { texts: self.texts, steps: self.steps.into_iter(), position: after }
    }
}

/// What is left of a piece.
pub(super) struct Run {
    texts: String,
    steps: vec::IntoIter<Step>,
    position: CommandNumber,
}

/// What the commands of one transaction did.
#[derive(Default)]
pub(super) struct Outcome {
    after: CommandNumber,
    lines: Option<Span<u64>>,
    through: CommandNumber,
    succeeded: u64,
    pub tally: Tally,
    pub failures: Vec<ImportFailure>,
    deferred: Vec<(CommandNumber, String)>,
}

impl Run {
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Fills the next transaction, if any commands are left.
    pub fn next_txn(
        &mut self,
        settings: &Settings,
        attempt: impl Fn(&mut Changes, &Task) -> Executed,
    ) -> Result<Option<(Changes, Outcome)>> {
        let mut changes = Changes::default();
        let mut outcome = Outcome { after: self.position, ..Outcome::default() };
        while changes.commands() < settings.txn_commands_max.0
            && changes.carried_bytes() < TXN_BYTES
            && let Some(Step { position, line, text, task }) = self.steps.next()
        {
            changes.excuse_so_far();
            let mut fail = |text: &str, failure| {
                outcome.failures.push(ImportFailure::new(line, text, failure))
            };
            match task.and_then(|task| attempt(&mut changes, &task)) {
                Ok(Done { deferred, tally, reports }) => {
                    reports.into_iter().for_each(|(text, failure)| fail(&text, failure));
                    outcome.succeeded += 1 - tally.skipped;
                    outcome.tally += tally;
                    outcome.deferred.extend(deferred.map(|text| (position.deferred(), text)));
                }
                Err(Failure { flaw: Flaw::NodeFault, .. }) => {
                    return Err(Refused::Unavailable("the tables cannot be read".into()).into());
                }
                Err(failure) => fail(&self.texts[text], failure),
            }
            let own = Span { first: line, last: line };
            outcome.lines = Some(outcome.lines.map_or(own, |lines| Span {
                first: lines.first.min(line),
                last: lines.last.max(line),
            }));
            self.position = position;
        }
        outcome.through = self.position;
        Ok((outcome.through > outcome.after).then_some((changes, outcome)))
    }

    /// Runs all that is left on a copy of the tables. It waits for the disk.
    pub fn try_out(mut self, copy: &mut DryRun, settings: &Settings) -> Result<Vec<Outcome>> {
        let mut outcomes = Vec::new();
        while let Some((changes, outcome)) = self.next_txn(settings, |changes, task| {
            copy.attempt(changes, |draft| task.execute(draft, settings))
        })? {
            copy.commit(changes)?;
            outcomes.push(outcome);
        }
        Ok(outcomes)
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.added += more.added;
        self.changed += more.changed;
        self.removed += more.removed;
        self.unchanged += more.unchanged;
        self.skipped += more.skipped;
    }
}

pub(super) fn note_failures(
    entry: &mut Entry,
    draft: &mut Draft,
    failures: Vec<ImportFailure>,
) -> store::Result<()> {
    let known = &mut entry.job.missing_keys;
    for key in failures.iter().filter_map(|failure| failure.description.strip_prefix(MISSING_KEY)) {
        let key = excerpt(key, 100);
        if known.len() < MISSING_KEYS_MAX && !known.contains(&key) {
            known.push(key);
        }
    }
    failures.chunks(FAILURES_IN_ROW).try_for_each(|some| entry.add_failures(draft, some.into()))
}

impl Outcome {
    /// Of so many commands, which have all been good.
    pub fn of_all(after: CommandNumber, through: CommandNumber, count: u64, tally: Tally) -> Self {
        Self { after, through, succeeded: count, tally, ..Self::default() }
    }

    pub fn lines(&self) -> Span<u64> {
        self.lines.unwrap_or(Span { first: 0, last: 0 })
    }

    /// `levels` are those that it has made, if any.
    pub fn record(self, draft: &mut Draft, job: u64, levels: Option<Span<u64>>) -> Result<()> {
        let record = |entry: &mut Entry, draft: &mut Draft| {
            if entry.rest.position != self.after.0 {
                return Err(Error::Refused(Refused::Standby));
            }
            entry.rest.position = self.through.0;
            if entry.job.level == 0 {
                entry.rest.first_level = levels.map_or(0, |it| it.first);
            }
            entry.job.level = levels.map_or(entry.job.level, |it| it.last);
            entry.job.problem.clear();
            if self.through.is_deferred() {
                // Their lines have been counted as good.
                entry.job.succeeded -= self.failures.len() as u64;
            } else {
                entry.job.succeeded += self.succeeded;
                entry.job.lines_done = self.through.line();
            }
            entry.job.tally.iter_mut().for_each(|tally| *tally += self.tally);
            for (position, text) in self.deferred {
                draft.set(ledger::key(DEFERRED, job, position.0), Some(text.into()))?;
            }
            Ok(note_failures(entry, draft, self.failures)?)
        };
        Entry::change(draft, job, record).map(drop)
    }
}
