//! A file's commands in pieces, running them, and writing down what they did.

use std::ops::Range;
use std::vec;

use super::ledger::{self, DEFERRED, Entry};
use super::{Error, Result};
use crate::engine::txn::{Changes, Draft, Refused};
use crate::front::settings::Settings;
use crate::front::{Command, Failure, Parsed};
use crate::proto::v1::ImportFailure;
use crate::text::printable;
use crate::values::Span;

/// The writer thread takes one piece at a time. Other writers get their turn in between.
const PIECE_COMMANDS: usize = 1000;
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

    fn line(self) -> u64 {
        (self.0 & !Self::DEFERRED) >> Self::INDEX_BITS
    }
}

struct Step {
    position: CommandNumber,
    text: Range<usize>,
    command: Parsed,
}

#[derive(Default)]
pub(super) struct Piece {
    texts: String,
    steps: Vec<Step>,
}

impl Piece {
    pub fn push(&mut self, position: CommandNumber, text: &str, command: Parsed) {
        let start = self.texts.len();
        self.texts.push_str(text);
        self.steps.push(Step { position, text: start..self.texts.len(), command });
    }

    pub fn is_full(&self) -> bool {
        self.steps.len() >= PIECE_COMMANDS || self.texts.len() >= PIECE_BYTES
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
    first: Option<CommandNumber>,
    through: CommandNumber,
    succeeded: u64,
    failures: Vec<ImportFailure>,
    deferred: Vec<(CommandNumber, String)>,
}

type Executed = std::result::Result<Option<String>, Failure>;

impl Run {
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Fills the next transaction, if any commands are left.
    pub fn next_txn(
        &mut self,
        settings: &Settings,
        attempt: impl Fn(&mut Changes, &dyn Command) -> Executed,
    ) -> Result<Option<(Changes, Outcome)>> {
        let mut changes = Changes::default();
        let mut outcome = Outcome { after: self.position, ..Outcome::default() };
        while changes.commands() < settings.txn_commands_max.0
            && changes.carried_bytes() < TXN_BYTES
            && let Some(Step { position, text, command }) = self.steps.next()
        {
            changes.excuse_so_far();
            match command.and_then(|command| attempt(&mut changes, &*command)) {
                Ok(deferred) => {
                    outcome.succeeded += 1;
                    outcome.deferred.extend(deferred.map(|text| (position.deferred(), text)));
                }
                Err(Failure { is_node_fault: true, .. }) => {
                    return Err(Refused::Unavailable("the tables cannot be read".into()).into());
                }
                Err(Failure { code, name, description, .. }) => {
                    let (line, text) = (position.line(), printable(self.texts[text].trim()));
                    let name = name.into();
                    outcome.failures.push(ImportFailure { line, code, name, description, text });
                }
            }
            outcome.first.get_or_insert(position);
            self.position = position;
        }
        outcome.through = self.position;
        Ok((outcome.through > outcome.after).then_some((changes, outcome)))
    }
}

impl Outcome {
    pub fn lines(&self) -> Span<u64> {
        Span { first: self.first.unwrap_or(self.through).line(), last: self.through.line() }
    }

    /// `level` is that of its transaction, if that has one.
    pub fn record(self, draft: &mut Draft, job: u64, level: Option<u64>) -> Result<()> {
        let record = |entry: &mut Entry, draft: &mut Draft| {
            if entry.rest.position != self.after.0 {
                return Err(Error::Refused(Refused::Standby));
            }
            entry.rest.position = self.through.0;
            entry.job.level = level.unwrap_or(entry.job.level);
            entry.job.problem.clear();
            if self.through.is_deferred() {
                // Their lines have been counted as good.
                entry.job.succeeded -= self.failures.len() as u64;
            } else {
                entry.job.succeeded += self.succeeded;
                entry.job.lines_done = self.through.line();
            }
            for (position, text) in self.deferred {
                draft.set(ledger::key(DEFERRED, job, position.0), Some(text.into()))?;
            }
            Ok(entry.add_failures(draft, self.failures)?)
        };
        Entry::change(draft, job, record).map(drop)
    }
}
