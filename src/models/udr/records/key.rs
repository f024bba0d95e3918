//! The keys that name a subscriber, a pool or a network entity.

use std::fmt;

use crate::engine::store::{self, Table};
use crate::models::udr::code::{Code, Result};
use crate::proto::v1::Profile;
use crate::proto::v1::profile::Field;
use crate::values::{Keyword, Number, keywords};

keywords! {
    Type {
        Msisdn = "MSISDN", Imsi = "IMSI", Imei = "IMEI", Nai = "NAI", Account = "AccountId",
        Pool = "PoolID", Sprn = "SPRNID", Grn = "GRNID", Vms = "VMSID",
    }
}

impl Type {
    pub fn is_number(self) -> bool {
        self <= Self::Imei
    }

    pub fn is_of_subscriber(self) -> bool {
        self <= Self::Account
    }

    pub fn is_of_entity(self) -> bool {
        self > Self::Pool
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub of_type: Type,
    pub value: String,
}

fn is_nai(text: &str) -> bool {
    let (user, domain) = text.split_once('@').unwrap_or((text, ""));
    let is_of = |text: &str, marks: &[u8]| {
        text.bytes().all(|it| it.is_ascii_alphanumeric() || marks.contains(&it))
    };
    (1..=63).contains(&(user.len() + domain.len()))
        && is_of(user, b"!%$.-_/*=^`|#'+?{}~")
        && is_of(domain, b".-_")
}

impl Key {
    pub fn new(of_type: Type, value: &str) -> Result<Self> {
        let digits = |least, most| {
            (least..=most).contains(&value.len()) && value.bytes().all(|it| it.is_ascii_digit())
        };
        let text = |value: &str, most| {
            (1..=most).contains(&value.len()) && value.bytes().all(|it| (b' '..=b'~').contains(&it))
        };
        let (is_valid, wanted) = match of_type {
            Type::Msisdn => (digits(8, 15), "8 to 15 digits"),
            Type::Imsi => (digits(10, 15), "10 to 15 digits"),
            Type::Imei => (digits(8, 14), "8 to 14 digits"),
            Type::Nai => (is_nai(value), "USER, @DOMAIN or both, of up to 63 characters"),
            Type::Account => (text(value, 255), "1 to 255 printable characters"),
            Type::Pool => (
                digits(1, 22) && value.bytes().any(|it| it != b'0'),
                "a number from 1, of up to 22 digits",
            ),
            Type::Sprn => (text(Self::split_id(value).0, 21), "1 to 21 printable characters"),
            Type::Grn | Type::Vms => (
                text(value, 21) && Self::split_id(value).1.is_none(),
                "1 to 21 printable characters, with no type after them",
            ),
        };
        Code::KeyInvalid
            .unless(is_valid, format_args!("the {of_type} is not {wanted}: {value}"))?;
        Ok(Self { of_type, value: value.into() })
    }

    /// For a ported number or a handset, which may be any that PDBI can have written.
    pub fn of_epap(of_type: Type, value: &str) -> Result<Self> {
        if of_type.is_number() && Number::parse(value).is_some() {
            return Ok(Self { of_type, value: value.to_ascii_lowercase() });
        }
        Self::new(of_type, value)
    }

    /// An `SPRNID` may say its type after its id, as `491(SP)` does. No id has a paren itself.
    pub fn split_id(value: &str) -> (&str, Option<&'static str>) {
        let typed = |(end, of_type)| Some((value.strip_suffix(end)?, Some(of_type)));
        [("(SP)", "SP"), ("(RN)", "RN")].into_iter().find_map(typed).unwrap_or((value, None))
    }

    /// Its value is not checked.
    pub fn of_field(Field { name, value }: &Field) -> Option<Self> {
        Some(Self { of_type: Type::from_word(name)?, value: value.trim().into() })
    }

    /// Those that name a profile with these fields. The `SPRNID` of a number is no key.
    pub fn naming(fields: &[Field]) -> Vec<Self> {
        let (ids, own): (Vec<_>, Vec<_>) =
            fields.iter().filter_map(Self::of_field).partition(|key| key.of_type.is_of_entity());
        if own.is_empty() { ids } else { own }
    }

    /// The hex digits of a number, and of an entity's id, are the same in either case.
    pub fn is(&self, other: &Self) -> bool {
        let is_hex = (self.of_type.is_number() || self.of_type.is_of_entity())
            && self.value.bytes().all(|it| it.is_ascii_hexdigit());
        self == other
            || (is_hex
                && self.of_type == other.of_type
                && self.value.eq_ignore_ascii_case(&other.value))
    }

    pub fn in_words(keys: &[Self]) -> String {
        keys.iter().map(Self::to_string).collect()
    }

    /// Those among a profile's fields, in the order of their rows.
    pub fn all_of(profile: &Profile) -> Vec<Self> {
        let keys = profile.fields.iter().filter_map(Self::of_field);
        let mut keys = Vec::from_iter(keys.filter(|key| !key.of_type.is_of_entity()));
        keys.sort_by(|a, b| a.order().cmp(&b.order()));
        keys
    }

    /// Numbers are ordered by their length first.
    pub fn order(&self) -> (u8, u8, &[u8]) {
        let length = if self.of_type.is_number() { self.value.len() as u8 } else { 0 };
        (self.of_type as u8, length, self.value.as_bytes())
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (of_type, length, value) = self.order();
        [&[of_type, length], value].concat()
    }

    pub fn in_table(&self, table: Table) -> Vec<u8> {
        table.key(&self.bytes())
    }

    pub fn decode(bytes: &[u8]) -> store::Result<Self> {
        let decode = || {
            Some(Self {
                of_type: Type::at((*bytes.first()?).into())?,
                value: String::from_utf8(bytes.get(2..)?.into()).ok()?,
            })
        };
        decode().ok_or_else(|| store::Error::Damaged("a key of UDR".into()))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "[{}:{}]", self.of_type, self.value)
    }
}
