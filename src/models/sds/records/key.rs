//! The kinds of record, and the names that each takes.

use std::fmt;
use std::ops::RangeInclusive;

use crate::engine::store::{self, Table};
use crate::models::sds::code::{Code, Refusal, Result};
use crate::text::excerpt;
use crate::values::{Keyword, Number, keywords};

keywords! {
    /// Each names only those before it, but for a subscriber's routing entities. The words end the
    /// names of CSV files.
    Kind {
        Destination = "destination", Map = "destinationmap", Host = "naihost", Domain = "domainidentifier",
        Imsi = "imsi", Msisdn = "msisdn", ExternalId = "externalidentifier",
        NaiUser = "naiuser", Wildcard = "wcnaiuser", ImsiPrefix = "imsiprefix", MsisdnPrefix = "msisdnprefix",
        ImsiBlacklist = "imsiblacklist", MsisdnBlacklist = "msisdnblacklist", Subscriber = "subscriber",
        Split = "npasplit",
    }
}

/// The word for no destination.
pub(crate) const NONE: &str = "none";

impl Kind {
    pub const fn table(self) -> Table {
        Table::data(8 + self as u8)
    }

    pub fn of(key: &[u8]) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.table() == Table::of(key))
    }

    /// How many digits its names have, if they are numbers.
    pub fn digits(self) -> Option<RangeInclusive<usize>> {
        match self {
            Self::Imsi | Self::ImsiBlacklist => Some(10..=15),
            Self::Msisdn | Self::MsisdnBlacklist => Some(8..=15),
            Self::ImsiPrefix | Self::MsisdnPrefix => Some(1..=15),
            Self::Split => Some(7..=9),
            _ => None,
        }
    }

    pub fn is_nai(self) -> bool {
        matches!(self, Self::NaiUser | Self::Wildcard)
    }

    /// What requests call its name.
    pub const fn label(self) -> &'static str {
        match self {
            Self::Destination | Self::Map => "name",
            Self::Host => "host",
            Self::Domain => "domain",
            Self::Imsi | Self::ImsiBlacklist => "imsi",
            Self::Msisdn | Self::MsisdnBlacklist => "msisdn",
            Self::ExternalId => "externalId",
            Self::NaiUser | Self::Wildcard => "user",
            Self::ImsiPrefix | Self::MsisdnPrefix => "prefix",
            Self::Subscriber => "subscriber",
            Self::Split => "split",
        }
    }

    pub fn not_found(self) -> Refusal {
        match self {
            Self::Destination => Code::DestinationNotFound,
            Self::Host => Code::HostNotFound,
            Self::Domain => Code::DomainNotFound,
            Self::Imsi => Code::ImsiNotFound,
            Self::Msisdn => Code::MsisdnNotFound,
            Self::ExternalId => Code::ExternalIdNotFound,
            Self::NaiUser | Self::Wildcard => Code::NaiNotFound,
            Self::Subscriber => Code::SubscriberNotFound,
            Self::Split => return Code::NotFound.because("there is no such split"),
            _ => Code::NotFound,
        }
        .into()
    }

    /// The blacklist of a kind of routing entity, and the other way round.
    pub fn opposite(self) -> Option<Self> {
        match self {
            Self::Imsi => Some(Self::ImsiBlacklist),
            Self::Msisdn => Some(Self::MsisdnBlacklist),
            Self::ImsiBlacklist => Some(Self::Imsi),
            Self::MsisdnBlacklist => Some(Self::Msisdn),
            _ => None,
        }
    }
}

pub(crate) fn invalid(label: &str, text: &str, wanted: impl fmt::Display) -> Refusal {
    Code::InvalidValue.because(format!("the {label} {:?} is not {wanted}", excerpt(text, 40)))
}

pub(crate) fn digits<'a>(
    label: &str,
    text: &'a str,
    count: RangeInclusive<usize>,
) -> Result<&'a str> {
    if count.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(text);
    }
    match count.into_inner() {
        (least, most) if least == most => Err(invalid(label, text, format_args!("{most} digits"))),
        (least, most) => Err(invalid(label, text, format_args!("{least} to {most} digits"))),
    }
}

/// What cannot be seen is refused, and so is the mark that a wrong encoding leaves.
pub(crate) fn word<'a>(
    label: &str,
    text: &'a str,
    chars_max: usize,
    also_not: &str,
) -> Result<&'a str> {
    let is_visible = |it: char| {
        !it.is_control()
            && (it == ' ' || !it.is_whitespace())
            && !matches!(it, '\u{200b}' | '\u{feff}' | '\u{fffd}'..='\u{ffff}')
    };
    if !(1..=chars_max).contains(&text.chars().count()) {
        return Err(invalid(label, text, format_args!("1 to {chars_max} characters")));
    }
    match text.chars().find(|it| !is_visible(*it) || also_not.contains(*it)) {
        Some('\u{fffd}') => Err(invalid(label, text, "in UTF-8")),
        Some(it) => Err(invalid(label, text, format_args!("valid, as it has {it:?}"))),
        None => Ok(text),
    }
}

/// The name of a record. Keys are ordered as their rows are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(Vec<u8>);

impl Key {
    /// An NAI or an external id is written `USER@HOST`.
    pub fn new(kind: Kind, text: &str) -> Result<Self> {
        let label = kind.label();
        if let Some(count) = kind.digits() {
            let number = Number::parse(digits(label, text, count)?).ok_or(Code::InvalidValue)?;
            return Ok(Self(kind.table().key(&number.bits().to_be_bytes())));
        }
        match (kind, text.rsplit_once('@')) {
            (Kind::Destination | Kind::Map, _) if text.eq_ignore_ascii_case(NONE) => {
                return Err(invalid(label, text, "a name, but the word for no destination"));
            }
            (Kind::Destination | Kind::Map, _) => word(label, text, 32, "")?,
            (Kind::Host, _) => word(label, text, 64, " @")?,
            (Kind::Domain, _) => word(label, text, 128, " @")?,
            (Kind::ExternalId, Some((local, domain))) => {
                word("local id", local, 128, " ").and(word("domain", domain, 128, " "))?
            }
            (Kind::NaiUser | Kind::Wildcard, Some((user, host))) => {
                word(label, user, 64, " ").and(word("host", host, 64, " "))?
            }
            _ => return Err(invalid(label, text, "NAME@DOMAIN")),
        };
        Ok(Self(kind.table().key(text.as_bytes())))
    }

    pub fn nai(kind: Kind, user: &str, host: &str) -> Result<Self> {
        Self::new(kind, &format!("{user}@{}", word("host", host, 64, " @")?))
    }

    /// Of the subscriber that has this routing entity as its first.
    pub fn subscriber(&self) -> Self {
        Self(Kind::Subscriber.table().key(&self.0))
    }

    /// For a name that has been checked before.
    pub fn named(kind: Kind, name: &str) -> Self {
        Self(kind.table().key(name.as_bytes()))
    }

    pub fn decode(bytes: &[u8]) -> store::Result<Self> {
        let is_valid = match Kind::of(bytes) {
            Some(Kind::Subscriber) => {
                matches!(Kind::of(&bytes[1..]), Some(Kind::Imsi | Kind::Msisdn | Kind::ExternalId))
                    && Self::decode(&bytes[1..]).is_ok()
            }
            Some(kind) if kind.digits().is_some() => number(bytes).is_some(),
            Some(_) => str::from_utf8(&bytes[1..]).is_ok(),
            None => false,
        };
        is_valid
            .then(|| Self(bytes.into()))
            .ok_or_else(|| store::Error::Damaged("a key of SDS".into()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.0).unwrap_or_default()
    }

    /// The same name in a table of the same sort.
    pub fn with_kind(&self, kind: Kind) -> Self {
        Self(kind.table().key(&self.0[1..]))
    }

    /// What stands before and after the last `@`.
    pub fn halves(&self) -> (&str, &str) {
        str::from_utf8(&self.0[1..]).ok().and_then(|name| name.rsplit_once('@')).unwrap_or_default()
    }

    /// The record without which this one cannot be.
    pub fn parent(&self) -> Option<Self> {
        match self.kind() {
            Kind::Map => Some(self.with_kind(Kind::Destination)),
            Kind::ExternalId => Some(Self::named(Kind::Domain, self.halves().1)),
            Kind::NaiUser | Kind::Wildcard => Some(Self::named(Kind::Host, self.halves().1)),
            _ => None,
        }
    }

    /// Its name as labelled fields: two for an NAI, and otherwise one.
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let (kind, (user, host)) = (self.kind(), self.halves());
        if kind.is_nai() {
            return vec![("user", user.into()), ("host", host.into())];
        }
        vec![(kind.label(), self.to_string())]
    }
}

fn number(key: &[u8]) -> Option<Number> {
    Number::from_bits(u64::from_be_bytes(key[1..].try_into().ok()?))
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.kind(), number(&self.0)) {
            (Kind::Subscriber, _) => Self(self.0[1..].into()).fmt(f),
            (kind, Some(number)) if kind.digits().is_some() => number.fmt(f),
            _ => f.write_str(&String::from_utf8_lossy(&self.0[1..])),
        }
    }
}
