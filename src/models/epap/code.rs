//! Return codes, and what a refusal says besides its code.

use super::records::{Dn, Imei, Imsi, Usage};
use crate::engine::store;
use crate::engine::txn::{HandOverError, LockHolder, Refused};
use crate::front::Verdict;
use crate::front::refusal::codes;
use crate::values::{Number, Span};

codes! {
    Success = 0 "SUCCESS",
    NotConnected = 1002 "NOT_CONNECTED",
    AlreadyConnected = 1003 "ALREADY_CONNECTED",
    ParseFailed = 1004 "PARSE_FAILED",
    WriteUnavailable = 1005 "WRITE_UNAVAIL",
    NoWritePermission = 1006 "NO_WRITE_PERMISSION",
    NoMate = 1007 "NO_MATE",
    StandbySide = 1008 "STANDBY_SIDE",
    NoActiveTxn = 1009 "NO_ACTIVE_TXN",
    ActiveTxn = 1010 "ACTIVE_TXN",
    WriteInReadTxn = 1011 "WRITE_IN_READ_TXN",
    InvalidValue = 1012 "INVALID_VALUE",
    NotFound = 1013 "NOT_FOUND",
    Conflict = 1014 "CONFLICT_FOUND",
    ItemExists = 1015 "ITEM_EXISTS",
    PartialSuccess = 1016 "PARTIAL_SUCCESS",
    NoUpdates = 1017 "NO_UPDATES",
    BadArguments = 1019 "BAD_ARGS",
    TooManyConnections = 1020 "TOO_MANY_CONNECTIONS",
    EntityNotFound = 1021 "NE_NOT_FOUND",
    ContainsSubscriptions = 1022 "CONTAINS_SUBS",
    UnknownVersion = 1023 "UNKNOWN_VERSION",
    OutcomeUnknown = 1024 "OUTCOME_UNKNOWN",
    MateBusy = 1026 "MATE_BUSY",
    ImsiDnLimit = 1027 "IMSI_DN_LIMIT",
    BadImportCommand = 1028 "BAD_IMPORT_CMD",
    TxnTooBig = 1029 "TXN_TOO_BIG",
    MaintenanceRequired = 1030 "DB_MAINT_REQD",
    DatabaseException = 1031 "DB_EXCEPTION",
    MaxImsiLimit = 1032 "MAX_IMSI_LIMIT",
    MaxDnLimit = 1033 "MAX_DN_LIMIT",
    MaxDnBlockLimit = 1034 "MAX_DNBLK_LIMIT",
    MaxEntityLimit = 1035 "MAX_NE_LIMIT",
    Replicating = 1036 "REPLICATING",
    CheckDigitError = 1037 "CHECK_DIGIT_ERROR",
    ImsiNotFound = 1038 "IMSI_NOT_FOUND",
    ImeiImsiLimit = 1039 "IMEI_IMSI_LIMIT",
    MaxImeiLimit = 1040 "MAX_IMEI_LIMIT",
    MaxImeiBlockLimit = 1041 "MAX_IMEI_BLK_LIMIT",
    NoListForImei = 1042 "NO_LIST_FOR_IMEI",
    EntityLimit = 1044 "SUB_NE_LIMIT",
    DnNotFound = 1047 "DN_NOT_FOUND",
    MaxAssociations = 1048 "MAX_ASSOCIATIONS",
    UnresolvedDependency = 1049 "UNRESOLVED_DEPENDENCY",
    IncompatibleSt = 1050 "INCOMPATIBLE_ST",
    ProvisioningProhibited = 1051 "PROV_PROHIBITED",
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Detail {
    None,
    Reason(String),
    Syntax { reason: &'static str, location: Option<String> },
    Param(&'static str),
    CheckDigit(&'static str, Number),
    Dn(Dn),
    Nsdn(Dn),
    St { private: bool },
    Imsi(Imsi),
    Imei(Imei),
    DnBlock(Span<Dn>),
    ImeiBlock(Span<Imei>),
    ImsiRange(Span<Imsi>),
    Blocklisted(Span<Number>),
    Usage(Usage),
    Holder(LockHolder),
}

/// A command that failed, and so changed nothing.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Refusal {
    pub code: Code,
    pub detail: Detail,
}

pub(crate) type Result<T> = std::result::Result<T, Refusal>;

impl Code {
    pub fn with(self, detail: Detail) -> Refusal {
        Refusal { code: self, detail }
    }

    pub fn because(self, reason: impl Into<String>) -> Refusal {
        self.with(Detail::Reason(reason.into()))
    }

    pub fn verdict(self) -> Verdict {
        match self {
            Self::Success => Verdict::Succeeded,
            Self::WriteUnavailable => Verdict::Locked,
            Self::OutcomeUnknown => Verdict::Unknown,
            Self::DatabaseException => Verdict::DatabaseException,
            _ => Verdict::Refused,
        }
    }

    /// Fails with this code unless `condition` holds.
    pub fn unless(self, condition: bool) -> Result<()> {
        if condition { Ok(()) } else { Err(self.into()) }
    }
}

pub(crate) fn bad_arguments<T>(reason: impl Into<String>) -> Result<T> {
    Err(Code::BadArguments.because(reason))
}

pub(crate) fn invalid_value(label: &'static str) -> Refusal {
    Code::InvalidValue.with(Detail::Param(label))
}

impl From<Code> for Refusal {
    fn from(code: Code) -> Self {
        code.with(Detail::None)
    }
}

impl From<store::Error> for Refusal {
    fn from(error: store::Error) -> Self {
        if let store::Error::Oversized = error {
            return Code::TxnTooBig.into();
        }
        tracing::error!("cannot read the tables: {error}");
        Code::DatabaseException.into()
    }
}

impl From<Refused> for Refusal {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Locked(holder) => Code::WriteUnavailable.with(Detail::Holder(holder)),
            Refused::Standby => Code::StandbySide.into(),
            Refused::Unavailable(reason) => Code::MaintenanceRequired.because(reason),
            Refused::Unknown(reason) => Code::OutcomeUnknown.because(reason),
        }
    }
}

impl From<HandOverError> for Refusal {
    fn from(error: HandOverError) -> Self {
        match error {
            HandOverError::Locked(holder) => Refused::Locked(holder).into(),
            HandOverError::Busy => Code::MateBusy.into(),
            HandOverError::Behind(_) => Code::Replicating.into(),
            HandOverError::Failed(_) => Code::NoMate.into(),
        }
    }
}
