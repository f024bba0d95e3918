//! Why a request is refused, and the checks that every request gets.

use super::codec::{Avp, Avps, Code, ERROR, Message, VERSION, Writer};
use super::codes::{Outcome, avp};
use crate::dsm::NoAnswer;
use crate::text::{excerpt, printable};

/// Any request may have these.
const USUAL: [Code; 14] = [
    avp::SESSION_ID,
    avp::VENDOR_APPLICATION,
    avp::AUTH_SESSION_STATE,
    avp::ORIGIN_HOST,
    avp::ORIGIN_REALM,
    avp::DESTINATION_REALM,
    avp::DESTINATION_HOST,
    avp::PROXY_INFO,
    avp::ROUTE_RECORD,
    avp::ORIGIN_STATE_ID,
    avp::AUTH_APPLICATION_ID,
    avp::PRIORITY,
    avp::OVERLOAD_FEATURES,
    avp::SUPPORTED_FEATURES,
];

#[derive(Debug)]
pub(super) struct Fault {
    pub outcome: Outcome,
    /// It may be empty.
    pub why: String,
    /// The AVP to blame, if one is.
    pub failed: Vec<u8>,
}

pub(super) type Result<T> = std::result::Result<T, Fault>;

impl Outcome {
    pub(super) fn because(self, why: impl ToString) -> Fault {
        let why = printable(&excerpt(&why.to_string(), 300));
        Fault { outcome: self, why, failed: Vec::new() }
    }

    pub(super) fn blaming(self, avp: Avp, why: impl ToString) -> Fault {
        Fault { failed: avp.whole.into(), ..self.because(why) }
    }

    /// The AVP is shown with a value that is well formed, and says nothing.
    fn showing(self, code: Code, what: &str) -> Fault {
        fn show(writer: &mut Writer, code: Code) {
            let mut holding = |member| _ = writer.group(code, |members| show(members, member));
            match code {
                avp::TERMINAL_INFORMATION => holding(avp::IMEI),
                avp::USER_IDENTITY => holding(avp::PUBLIC_IDENTITY),
                avp::USER_IDENTIFIER => holding(avp::USER_NAME),
                avp::SUBSCRIPTION_ID => holding(avp::SUBSCRIPTION_ID_TYPE),
                avp::VENDOR_APPLICATION | avp::SUPPORTED_FEATURES => holding(avp::VENDOR_ID),
                avp::USER_NAME | avp::IMEI => _ = writer.put(code, "00000000000000"),
                _ => _ = writer.number(code, 0),
            }
        }
        let mut fault = self.because(format_args!("AVP {} {what}", code.0));
        show(&mut Writer(&mut fault.failed), code);
        fault
    }

    /// That of an answer.
    pub(super) fn of(answer: Message) -> Option<Self> {
        answer.number(avp::RESULT_CODE).map(Self::Base).or_else(|| {
            let members = answer.get(avp::EXPERIMENTAL_RESULT)?.members();
            members.get(avp::EXPERIMENTAL_RESULT_CODE)?.number().map(Self::Experimental)
        })
    }
}

impl From<Outcome> for Fault {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, why: String::new(), failed: Vec::new() }
    }
}

impl From<NoAnswer> for Fault {
    fn from(why: NoAnswer) -> Self {
        Outcome::TOO_BUSY.because(why)
    }
}

impl Fault {
    pub fn missing(code: Code) -> Self {
        Outcome::MISSING_AVP.showing(code, "is missing")
    }
}

impl<'a> Avps<'a> {
    pub(super) fn checked(self) -> Result<Self> {
        let false_length = |code| Outcome::INVALID_AVP_LENGTH.showing(code, "has a false length");
        self.broken().map_or(Ok(self), |code| Err(false_length(code)))
    }

    /// Fails for one that has the M flag, and is not `known`.
    pub(super) fn check_known(mut self, known: impl Fn(Code) -> bool) -> Result<()> {
        let unknown = self.find(|it| it.is_mandatory && !known(it.code));
        unknown.map_or(Ok(()), |it| Err(Outcome::AVP_UNSUPPORTED.blaming(it, "it has the M flag")))
    }

    pub(super) fn only(self, code: Code) -> Result<Avp<'a>> {
        let mut all = self.every(code);
        match (all.next(), all.next()) {
            (None, _) => Err(Fault::missing(code)),
            (Some(only), None) => Ok(only),
            (_, Some(second)) => Err(Outcome::AVP_REPEATED.blaming(second, "it may be given once")),
        }
    }
}

impl<'a> Avp<'a> {
    pub(super) fn invalid(self, why: impl ToString) -> Fault {
        Outcome::INVALID_AVP_VALUE.blaming(self, why)
    }

    pub(super) fn checked_text(self) -> Result<&'a str> {
        self.text().ok_or_else(|| self.invalid("it is not UTF-8"))
    }

    pub(super) fn checked_number(self) -> Result<u32> {
        let false_length = || Outcome::INVALID_AVP_LENGTH.showing(self.code, "is not 4 octets");
        self.number().ok_or_else(false_length)
    }

    /// That of a host or a realm, in lower case.
    pub(super) fn checked_name(self) -> Result<String> {
        super::parse_name(self.checked_text()?).map_err(|why| self.invalid(why))
    }
}

impl Message<'_> {
    /// Whether a request can be read at all.
    pub(super) fn check_form(self) -> Result<()> {
        if self.bytes[0] != VERSION {
            Err(Outcome::UNSUPPORTED_VERSION.because("only version 1 is served"))
        } else if !self.has_true_length() {
            Err(Outcome::INVALID_MESSAGE_LENGTH.because("its length is false, or no multiple of 4"))
        } else if self.header.flags & ERROR != 0 {
            Err(Outcome::INVALID_HEADER_BITS.because("a request has no E flag"))
        } else {
            self.avps().checked().map(drop)
        }
    }

    /// For a request that is served here, which may have the AVPs that are `known` besides the usual.
    pub(super) fn check_avps(self, known: impl Fn(Code) -> bool) -> Result<()> {
        self.avps().check_known(|code| USUAL.contains(&code) || known(code))?;
        let needed = [avp::SESSION_ID, avp::ORIGIN_HOST, avp::ORIGIN_REALM, avp::DESTINATION_REALM];
        needed.iter().try_for_each(|code| self.avps().only(*code).map(drop))
    }
}
