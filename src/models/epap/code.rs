//! What a refusal says besides its return code.

use super::records::{Dn, EntityType, Imei, Imsi, Usage};
use crate::engine::txn::{HandOverError, LockHolder, Refused};
use crate::front::{self, ModelCode, SessionCode};
pub(crate) use crate::proto::pdbi::Code;
use crate::values::{Number, Span};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Detail {
    None,
    Reason(String),
    Syntax {
        reason: &'static str,
        location: Option<String>,
    },
    Param(&'static str),
    CheckDigit(&'static str, Number),
    /// The type of the one that is missing, which PDBI does not say.
    Entity(EntityType),
    Dn(Dn),
    Nsdn(Dn),
    St {
        private: bool,
    },
    Imsi(Imsi),
    Imei(Imei),
    DnBlock(Span<Dn>),
    ImeiBlock(Span<Imei>),
    ImsiRange(Span<Imsi>),
    Blocklisted(Span<Number>),
    Usage(Usage),
    Holder(LockHolder),
}

pub(crate) type Refusal = front::Refusal<Code>;
pub(crate) type Result<T> = std::result::Result<T, Refusal>;

impl Code {
    pub fn with(self, detail: Detail) -> Refusal {
        Refusal { code: self, detail }
    }

    pub fn because(self, reason: impl Into<String>) -> Refusal {
        self.with(Detail::Reason(reason.into()))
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

impl ModelCode for Code {
    type Detail = Detail;

    const TXN_TOO_BIG: Self = Self::TxnTooBig;
    const TABLES_UNREADABLE: Self = Self::DatabaseException;
    const MALFORMED: &'static [Self] = &[
        Self::ParseFailed,
        Self::InvalidValue,
        Self::BadArguments,
        Self::CheckDigitError,
        Self::NoListForImei,
    ];
    const MISSING: Self = Self::NotFound;

    fn usual_detail(self) -> Detail {
        Detail::None
    }
}

impl SessionCode for Code {
    const SUCCESS: Self = Self::Success;
    const LOCKED: Self = Self::WriteUnavailable;
    const STANDBY: Self = Self::StandbySide;
    const UNAVAILABLE: Self = Self::MaintenanceRequired;
    const OUTCOME_UNKNOWN: Self = Self::OutcomeUnknown;

    fn reason(text: String) -> Detail {
        Detail::Reason(text)
    }

    fn locked_by(holder: LockHolder) -> Detail {
        Detail::Holder(holder)
    }
}

impl From<HandOverError> for Refusal {
    fn from(error: HandOverError) -> Self {
        match error {
            HandOverError::Locked(holder) => Refused::Locked(holder).into(),
            HandOverError::Busy => Code::MateBusy.into(),
            HandOverError::Behind(_) => Code::Replicating.into(),
            HandOverError::Failed(_) | HandOverError::Unknown(_) => Code::NoMate.into(),
        }
    }
}
