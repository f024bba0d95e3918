//! Error codes, and what a refusal says besides its code.

use crate::engine::txn::LockHolder;
use crate::front::{self, ModelCode, SessionCode};
use crate::values::codes;

codes! {
    Success = 0 "SUCCESS",
    NotProcessed = 1 "NOT_PROCESSED",
    ParseFailed = 1004 "PARSE_FAILED",
    WriteUnavailable = 1005 "WRITE_UNAVAILABLE",
    NoWritePermission = 1006 "NO_WRITE_PERMISSION",
    StandbySide = 1008 "STANDBY_SIDE",
    NoActiveTxn = 1009 "NO_ACTIVE_TXN",
    ActiveTxn = 1010 "ACTIVE_TXN",
    InvalidValue = 1012 "INVALID_VALUE",
    NotFound = 1013 "NOT_FOUND",
    Conflict = 1014 "CONFLICT_FOUND",
    NoUpdates = 1017 "NO_UPDATES",
    DurabilityTimeout = 1024 "DURABILITY_TIMEOUT",
    BadImportCommand = 1028 "BAD_IMPORT_CMD",
    TxnTooBig = 1029 "TXN_TOO_BIG",
    DurabilityDegraded = 1030 "DURABILITY_DEGRADED",
    DatabaseException = 1031 "DB_EXCEPTION",
    ProvisioningProhibited = 1051 "PROV_PROHIBITED",
    SplitNotActive = 1061 "NPA_SPLIT_NOT_ACTIVE",
    SplitActive = 1062 "NPA_SPLIT_ACTIVE",
    SplitCompleted = 1063 "NPA_SPLIT_COMPLETE",
    SplitLimit = 1064 "NPA_SPLIT_LIMIT",
    TypeChanged = 1065 "DEST_TYPE_MISMATCH",
    InUse = 1066 "IN_USE",
    InvalidRequestName = 2001 "INV_REQUEST_NAME",
    InvalidXml = 2002 "INVALID_XML",
    MissingParameter = 2003 "MISSING_PARAMETER",
    MultipleInstances = 2004 "INVALID_MULT_INST",
    UnknownParameter = 2005 "UNKNOWN_PARAM_NAME",
    DestinationNotFound = 2006 "DEST_NOT_FOUND",
    ImsiNotFound = 2007 "IMSI_NOT_FOUND",
    MsisdnNotFound = 2008 "MSISDN_NOT_FOUND",
    NaiNotFound = 2009 "NAI_NOT_FOUND",
    HostNotFound = 2010 "NAI_HOST_NOT_FOUND",
    TxnTimedOut = 2011 "TXN_TIMED_OUT",
    TooManyAddresses = 2012 "TOO_MANY_ADDR",
    NoDestination = 2013 "NO_DEST_VAL",
    NoAddress = 2014 "NO_ADDR_VAL",
    TooManyNais = 2015 "TOO_MANY_NAI",
    NoNai = 2016 "NO_NAI_VAL",
    TypeMismatch = 2017 "DEST_TYPE_MISMATCH",
    InvalidArgument = 2018 "INVALID_ARG",
    InstanceLimit = 2019 "INSTANCE_LIMIT",
    InvalidInBlock = 2020 "INV_REQ_IN_BLOCK_TX",
    InvalidInNormalTxn = 2021 "INV_REQ_IN_NORMAL_TX",
    SubscriberNotFound = 2022 "SUBSCRIBER_NOT_FOUND",
    MultipleSubscribers = 2023 "MULTIPLE_SUBSCRIBERS",
    SubscriberTooBig = 2024 "SUBSCRIBER_TOO_BIG",
    AccountUpdateProhibited = 2025 "ACCTID_UPDATE_PROHIBITED",
    RouteTypeMismatch = 2026 "ROUTE_TYPE_MISMATCH",
    LastRoute = 2027 "DEL_ROUTE_NOT_PERMITTED",
    NoRoutes = 2028 "NO_ROUTES_SPECIFIED",
    DestinationsDiffer = 2029 "ROUTE_DEST_MISMATCH",
    DomainNotFound = 2032 "DOMAIN_IDENTIFIER_NOT_FOUND",
    ExternalIdNotFound = 2033 "EXTERNAL_IDENTIFIER_NOT_FOUND",
    TooManyExternalIds = 2034 "TOO_MANY_EXTERNAL_IDENTIFIER",
    NoDomain = 2035 "NO_DOMAIN_VAL",
}

pub(crate) type Refusal = front::Refusal<Code>;
pub(crate) type Result<T> = std::result::Result<T, Refusal>;

impl Code {
    pub fn because(self, description: impl Into<String>) -> Refusal {
        Refusal { code: self, detail: description.into() }
    }

    /// Fails with this code unless `condition` holds.
    pub fn unless(self, condition: bool) -> Result<()> {
        if condition { Ok(()) } else { Err(self.into()) }
    }
}

impl ModelCode for Code {
    type Detail = String;

    const TXN_TOO_BIG: Self = Self::TxnTooBig;
    const TABLES_UNREADABLE: Self = Self::DatabaseException;
    const MALFORMED: &'static [Self] = &[
        Self::ParseFailed,
        Self::InvalidValue,
        Self::MissingParameter,
        Self::InvalidArgument,
        Self::NoDestination,
        Self::NoAddress,
        Self::NoRoutes,
    ];
    const MISSING: Self = Self::NotFound;

    fn usual_detail(self) -> String {
        let text = match self {
            Self::DestinationNotFound => "destination not found",
            Self::ImsiNotFound => "imsi not found",
            Self::MsisdnNotFound => "msisdn not found",
            Self::NaiNotFound => "nai not found",
            Self::HostNotFound => "host not found",
            Self::DomainNotFound => "domain id not found",
            Self::ExternalIdNotFound => "external id not found",
            Self::SubscriberNotFound => "subscriber not found",
            Self::NoDestination => "at least one destination must be specified",
            Self::LastRoute => "cannot delete the last route from subscriber",
            Self::MultipleSubscribers => "the addresses belong to more than one subscriber",
            Self::SubscriberTooBig => {
                "a subscriber has at most 6 IMSIs, 6 MSISDNs and 10 external ids"
            }
            Self::AccountUpdateProhibited => "the subscriber has another account id",
            Self::RouteTypeMismatch => "only some of the addresses belong to a subscriber",
            Self::DestinationsDiffer => "the addresses have different destinations",
            Self::TxnTimedOut => "the transaction took too long, and has been rolled back",
            _ => "",
        };
        text.into()
    }
}

impl SessionCode for Code {
    const SUCCESS: Self = Self::Success;
    const LOCKED: Self = Self::WriteUnavailable;
    const STANDBY: Self = Self::StandbySide;
    const UNAVAILABLE: Self = Self::DurabilityDegraded;
    const OUTCOME_UNKNOWN: Self = Self::DurabilityTimeout;

    fn reason(text: String) -> String {
        text
    }

    fn locked_by(_: LockHolder) -> String {
        String::new()
    }
}
