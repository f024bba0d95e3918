//! A command that failed, in the codes of whichever protocol it came by.

use std::fmt::Debug;

use super::Verdict;
use crate::engine::store;
use crate::engine::txn::{LockHolder, Refused};
use crate::proto::pdbi;
use crate::values::Numbered;

/// The codes that every data model has.
pub(crate) trait ModelCode: Numbered + Debug + PartialEq + 'static {
    /// What a refusal says besides its code.
    type Detail: Clone + Debug + PartialEq;

    const TXN_TOO_BIG: Self;
    const TABLES_UNREADABLE: Self;
    /// Those that say that a command is wrong whatever the data is.
    const MALFORMED: &'static [Self];
    /// That which says that a command's own record is not there.
    const MISSING: Self;

    /// For a refusal that is given no detail of its own.
    fn usual_detail(self) -> Self::Detail;
}

/// Those of a protocol whose clients wait for the engine's answer.
pub(crate) trait SessionCode: ModelCode {
    const SUCCESS: Self;
    const LOCKED: Self;
    const STANDBY: Self;
    /// Nothing was written.
    const UNAVAILABLE: Self;
    const OUTCOME_UNKNOWN: Self;

    fn reason(text: String) -> Self::Detail;
    fn locked_by(holder: LockHolder) -> Self::Detail;

    fn verdict(self) -> Verdict {
        match self {
            _ if self == Self::SUCCESS => Verdict::Succeeded,
            _ if self == Self::LOCKED => Verdict::Locked,
            _ if self == Self::OUTCOME_UNKNOWN => Verdict::Unknown,
            _ if self == Self::TABLES_UNREADABLE => Verdict::DatabaseException,
            _ => Verdict::Refused,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Refusal<Code: ModelCode> {
    pub code: Code,
    pub detail: Code::Detail,
}

impl<Code: ModelCode> From<Code> for Refusal<Code> {
    fn from(code: Code) -> Self {
        Self { code, detail: code.usual_detail() }
    }
}

impl<Code: ModelCode> From<store::Error> for Refusal<Code> {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::Oversized => return Code::TXN_TOO_BIG.into(),
            store::Error::Uncached => {}
            error => tracing::error!("cannot read the tables: {error}"),
        }
        Code::TABLES_UNREADABLE.into()
    }
}

impl<Code: SessionCode> From<Refused> for Refusal<Code> {
    fn from(refused: Refused) -> Self {
        let (code, detail) = match refused {
            Refused::Locked(holder) => (Code::LOCKED, Code::locked_by(holder)),
            Refused::Standby => return Code::STANDBY.into(),
            Refused::Unavailable(reason) => (Code::UNAVAILABLE, Code::reason(reason)),
            Refused::Unknown(reason) => (Code::OUTCOME_UNKNOWN, Code::reason(reason)),
        };
        Self { code, detail }
    }
}

/// What kind of thing has gone wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Flaw {
    Malformed,
    Missing,
    TooBig,
    Conflict,
    /// The tables could not be read, so the command must be tried again.
    NodeFault,
}

/// A refusal of any data model, as a result log shows it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    pub code: u32,
    pub name: &'static str,
    pub description: String,
    pub flaw: Flaw,
    /// The label of the one that is at fault. It may be empty.
    pub field: &'static str,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(format!("{} {} {}", self.code, self.name, self.description).trim_end())
    }
}

impl Failure {
    /// For what is found wrong before any model's rules are asked. Every model's files know PDBI's codes.
    pub fn of(code: pdbi::Code, description: String) -> Self {
        let flaw = match code {
            pdbi::Code::DatabaseException => Flaw::NodeFault,
            pdbi::Code::TxnTooBig => Flaw::TooBig,
            _ => Flaw::Malformed,
        };
        Self { code: code.number(), name: code.name(), description, flaw, field: "" }
    }

    pub fn new<Code: ModelCode>(code: Code, description: String) -> Self {
        let flaw = match code {
            _ if code == Code::TABLES_UNREADABLE => Flaw::NodeFault,
            _ if code == Code::TXN_TOO_BIG => Flaw::TooBig,
            _ if code == Code::MISSING => Flaw::Missing,
            _ if Code::MALFORMED.contains(&code) => Flaw::Malformed,
            _ => Flaw::Conflict,
        };
        Self { code: code.number(), name: code.name(), description, flaw, field: "" }
    }
}

impl<Code: ModelCode<Detail = String>> From<Refusal<Code>> for Failure {
    fn from(refusal: Refusal<Code>) -> Self {
        Self::new(refusal.code, refusal.detail)
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        let is_oversized = matches!(error, store::Error::Oversized);
        Self::of(
            if is_oversized { pdbi::Code::TxnTooBig } else { pdbi::Code::DatabaseException },
            error.to_string(),
        )
    }
}
