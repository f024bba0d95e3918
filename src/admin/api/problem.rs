//! Failures as problem details (RFC 9457).

use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use crate::admin::cluster::MAY_HAVE_HAPPENED;
use crate::engine::store;
use crate::engine::txn::Refused;
use crate::front::{Failure, Flaw, Verdict};
use crate::process::secrets;
use crate::proto::internal::HttpReply;
use crate::proto::pdbi::Code;
use crate::text::excerpt;
use crate::values::Numbered;

const DETAIL_CHARS_MAX: usize = 1000;

/// Why a call has failed.
#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub(crate) struct Details {
    /// Always `about:blank`. The status and the code tell problems apart.
    r#type: &'static str,
    title: &'static str,
    pub status: u16,
    pub detail: String,
    /// The return code: PDBI's, or SDS's or UDR's for their records.
    pub code: u32,
    /// The name of that code.
    pub name: &'static str,
    /// The field or parameter that is at fault, if one is.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// In a transaction, the place of the operation that has failed, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    operation: Option<usize>,
    /// If this is false, the call has changed nothing. If it is true, repeat it with its Idempotency-Key.
    pub may_have_happened: bool,
}

#[derive(Debug)]
pub(crate) struct Problem(pub Box<Details>);

pub(super) type Result<T> = std::result::Result<T, Problem>;

impl Problem {
    /// With the return code that is nearest to the status.
    pub fn new(status: u16, detail: impl ToString) -> Self {
        let code = match status {
            400 => Code::ParseFailed,
            401 | 403 => Code::NoWritePermission,
            404 | 410 => Code::NotFound,
            409 | 412 => Code::Conflict,
            413 => Code::TxnTooBig,
            422 => Code::InvalidValue,
            429 => Code::TooManyConnections,
            500 => Code::DatabaseException,
            503 => Code::MaintenanceRequired,
            504 => Code::OutcomeUnknown,
            _ => Code::BadArguments,
        };
        let title = StatusCode::from_u16(status).ok().and_then(|it| it.canonical_reason());
        Self(Box::new(Details {
            r#type: "about:blank",
            title: title.unwrap_or_default(),
            status,
            detail: excerpt(&secrets::hide(&detail.to_string()), DETAIL_CHARS_MAX),
            code: code.number(),
            name: code.name(),
            field: None,
            operation: None,
            may_have_happened: code == Code::OutcomeUnknown,
        }))
    }

    pub fn with_code(mut self, code: Code) -> Self {
        (self.0.code, self.0.name) = (code.number(), code.name());
        self
    }

    pub fn in_field(mut self, field: &str) -> Self {
        self.0.field = Some(excerpt(field, DETAIL_CHARS_MAX)).filter(|it| !it.is_empty());
        self
    }

    pub fn in_operation(mut self, place: usize) -> Self {
        self.0.operation = Some(place);
        self
    }

    pub fn is_of_standby(&self) -> bool {
        self.0.code == Code::StandbySide.number()
    }

    pub fn verdict(&self) -> Verdict {
        match self.0.status {
            _ if self.0.code == Code::WriteUnavailable.number() => Verdict::Locked,
            500 => Verdict::DatabaseException,
            504 => Verdict::Unknown,
            _ => Verdict::Refused,
        }
    }
}

impl From<Problem> for HttpReply {
    fn from(problem: Problem) -> Self {
        let reply = Self::json(problem.0.status, &problem.0);
        Self { is_from_standby: problem.is_of_standby(), ..reply }
    }
}

impl HttpReply {
    pub(super) fn json(status: u16, value: &impl Serialize) -> Self {
        let mut body = serde_json::to_vec(value).expect("its keys are strings");
        body.push(b'\n');
        Self { status: status.into(), body: body.into(), ..Self::default() }
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let status = match failure.flaw {
            Flaw::Malformed => 422,
            Flaw::Missing => 404,
            Flaw::TooBig => 413,
            Flaw::Conflict => 409,
            Flaw::NodeFault => 500,
        };
        let mut problem = Self::new(status, &failure);
        (problem.0.code, problem.0.name) = (failure.code, failure.name);
        problem.in_field(failure.field)
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        Failure::from(error).into()
    }
}

impl From<Refused> for Problem {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Locked(_) => Self::new(503, refused).with_code(Code::WriteUnavailable),
            Refused::Standby => Self::new(503, refused).with_code(Code::StandbySide),
            Refused::Unavailable(why) => Self::new(503, why),
            Refused::Unknown(why) => Self::new(504, why),
        }
    }
}

/// That of a call of the admin API.
impl From<tonic::Status> for Problem {
    fn from(status: tonic::Status) -> Self {
        let own = match status.code() {
            _ if status.metadata().contains_key(MAY_HAVE_HAPPENED) => 504,
            tonic::Code::FailedPrecondition => return Refused::Standby.into(),
            tonic::Code::InvalidArgument => 422,
            tonic::Code::Unauthenticated => 401,
            tonic::Code::NotFound => 404,
            tonic::Code::Aborted => 409,
            tonic::Code::ResourceExhausted => 429,
            tonic::Code::Unavailable => 503,
            tonic::Code::Unknown => 504,
            _ => 500,
        };
        Self::new(own, status.message())
    }
}
