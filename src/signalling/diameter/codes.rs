//! The numbers of applications, commands, AVPs and results.

pub(super) const THREE_GPP: u32 = 10415;

pub(super) mod application {
    pub const BASE: u32 = 0;
    pub const GY: u32 = 4;
    pub const CX: u32 = 16_777_216;
    pub const SH: u32 = 16_777_217;
    pub const RX: u32 = 16_777_236;
    pub const GX: u32 = 16_777_238;
    pub const S6A: u32 = 16_777_251;
    pub const S13: u32 = 16_777_252;
    pub const S6M: u32 = 16_777_310;
    pub const S6T: u32 = 16_777_345;
    pub const RELAY: u32 = u32::MAX;

    /// Whether its messages name it with 3GPP as its vendor, and keep no session.
    pub fn is_stateless(id: u32) -> bool {
        [CX, SH, S6A, S13, S6M, S6T].contains(&id)
    }
}

pub(super) mod command {
    pub const CAPABILITIES: u32 = 257;
    pub const WATCHDOG: u32 = 280;
    pub const DISCONNECT: u32 = 282;
    pub const USER_DATA: u32 = 306;
    pub const PROFILE_UPDATE: u32 = 307;
    pub const SUBSCRIBE: u32 = 308;
    pub const NOTIFY: u32 = 309;
    pub const IDENTITY_CHECK: u32 = 324;
}

pub(super) mod avp {
    use super::THREE_GPP;
    use crate::signalling::diameter::codec::Code;

    pub const USER_NAME: Code = Code(1, 0);
    pub const HOST_IP_ADDRESS: Code = Code(257, 0);
    pub const AUTH_APPLICATION_ID: Code = Code(258, 0);
    pub const ACCT_APPLICATION_ID: Code = Code(259, 0);
    pub const VENDOR_APPLICATION: Code = Code(260, 0);
    pub const REDIRECT_HOST_USAGE: Code = Code(261, 0);
    pub const REDIRECT_MAX_CACHE_TIME: Code = Code(262, 0);
    pub const SESSION_ID: Code = Code(263, 0);
    pub const ORIGIN_HOST: Code = Code(264, 0);
    pub const SUPPORTED_VENDOR_ID: Code = Code(265, 0);
    pub const VENDOR_ID: Code = Code(266, 0);
    pub const RESULT_CODE: Code = Code(268, 0);
    pub const PRODUCT_NAME: Code = Code(269, 0);
    pub const DISCONNECT_CAUSE: Code = Code(273, 0);
    pub const AUTH_SESSION_STATE: Code = Code(277, 0);
    pub const ORIGIN_STATE_ID: Code = Code(278, 0);
    pub const FAILED_AVP: Code = Code(279, 0);
    pub const ERROR_MESSAGE: Code = Code(281, 0);
    pub const ROUTE_RECORD: Code = Code(282, 0);
    pub const DESTINATION_REALM: Code = Code(283, 0);
    pub const PROXY_INFO: Code = Code(284, 0);
    pub const REDIRECT_HOST: Code = Code(292, 0);
    pub const DESTINATION_HOST: Code = Code(293, 0);
    pub const ORIGIN_REALM: Code = Code(296, 0);
    pub const EXPERIMENTAL_RESULT: Code = Code(297, 0);
    pub const EXPERIMENTAL_RESULT_CODE: Code = Code(298, 0);
    pub const INBAND_SECURITY_ID: Code = Code(299, 0);
    pub const PRIORITY: Code = Code(301, 0);
    pub const CC_REQUEST_NUMBER: Code = Code(415, 0);
    pub const CC_REQUEST_TYPE: Code = Code(416, 0);
    pub const SUBSCRIPTION_ID: Code = Code(443, 0);
    pub const SUBSCRIPTION_ID_DATA: Code = Code(444, 0);
    pub const SUBSCRIPTION_ID_TYPE: Code = Code(450, 0);
    pub const OVERLOAD_FEATURES: Code = Code(621, 0);

    pub const PUBLIC_IDENTITY: Code = Code(601, THREE_GPP);
    pub const CX_USER_DATA: Code = Code(606, THREE_GPP);
    pub const SUPPORTED_FEATURES: Code = Code(628, THREE_GPP);
    pub const USER_IDENTITY: Code = Code(700, THREE_GPP);
    pub const MSISDN: Code = Code(701, THREE_GPP);
    pub const USER_DATA: Code = Code(702, THREE_GPP);
    pub const DATA_REFERENCE: Code = Code(703, THREE_GPP);
    pub const SERVICE_INDICATION: Code = Code(704, THREE_GPP);
    pub const SUBS_REQ_TYPE: Code = Code(705, THREE_GPP);
    pub const EXPIRY_TIME: Code = Code(709, THREE_GPP);
    pub const SEND_DATA_INDICATION: Code = Code(710, THREE_GPP);
    pub const TERMINAL_INFORMATION: Code = Code(1401, THREE_GPP);
    pub const IMEI: Code = Code(1402, THREE_GPP);
    pub const SOFTWARE_VERSION: Code = Code(1403, THREE_GPP);
    pub const EQUIPMENT_STATUS: Code = Code(1445, THREE_GPP);
    pub const MEID: Code = Code(1471, THREE_GPP);
    pub const USER_IDENTIFIER: Code = Code(3102, THREE_GPP);
    pub const EXTERNAL_IDENTIFIER: Code = Code(3111, THREE_GPP);
}

/// A Result-Code, or an Experimental-Result of 3GPP's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Base(u32),
    Experimental(u32),
}

macro_rules! outcomes {
    ($($name:ident = $kind:ident $number:literal,)*) => {
        impl Outcome {
            $(pub const $name: Self = Self::$kind($number);)*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

outcomes! {
    SUCCESS = Base 2001,
    COMMAND_UNSUPPORTED = Base 3001,
    UNABLE_TO_DELIVER = Base 3002,
    REALM_NOT_SERVED = Base 3003,
    TOO_BUSY = Base 3004,
    LOOP_DETECTED = Base 3005,
    REDIRECT = Base 3006,
    APPLICATION_UNSUPPORTED = Base 3007,
    INVALID_HEADER_BITS = Base 3008,
    UNKNOWN_PEER = Base 3010,
    ELECTION_LOST = Base 4003,
    AVP_UNSUPPORTED = Base 5001,
    INVALID_AVP_VALUE = Base 5004,
    MISSING_AVP = Base 5005,
    AVP_REPEATED = Base 5009,
    NO_COMMON_APPLICATION = Base 5010,
    UNSUPPORTED_VERSION = Base 5011,
    UNABLE_TO_COMPLY = Base 5012,
    INVALID_AVP_LENGTH = Base 5014,
    INVALID_MESSAGE_LENGTH = Base 5015,
    NO_COMMON_SECURITY = Base 5017,
    SUBSCRIBER_UNKNOWN = Base 5030,
    USER_UNKNOWN = Experimental 5001,
    TOO_MUCH_DATA = Experimental 5008,
    DATA_NOT_RECOGNIZED = Experimental 5100,
    OPERATION_NOT_ALLOWED = Experimental 5101,
    CANNOT_BE_READ = Experimental 5102,
    CANNOT_BE_MODIFIED = Experimental 5103,
    CANNOT_BE_NOTIFIED = Experimental 5104,
    OUT_OF_SEQUENCE = Experimental 5105,
    DATA_ABSENT = Experimental 5106,
    NO_SUBSCRIPTION = Experimental 5107,
    EQUIPMENT_UNKNOWN = Experimental 5422,
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Base(number) => write!(f, "{number}")?,
            Self::Experimental(number) => write!(f, "experimental {number}")?,
        }
        self.name().map_or(Ok(()), |name| write!(f, " {}", name.to_lowercase().replace('_', " ")))
    }
}
