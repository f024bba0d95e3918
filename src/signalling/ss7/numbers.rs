//! Making a number international, and putting a routing number into one.

use std::collections::BTreeMap;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::sccp::nature;
use crate::values::Number;

/// Up to 15 hex digits, which a config file gives as a string.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Digits(pub(super) String);

impl std::str::FromStr for Digits {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = Number::parse(text.strip_prefix('+').unwrap_or(text));
        number
            .map(|it| Self(it.to_string()))
            .ok_or_else(|| format!("{text:?} is not 1 to 15 hex digits"))
    }
}

impl<'de> Deserialize<'de> for Digits {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Nature {
    International,
    National,
    Subscriber,
    /// It counts as international, unless it starts with a prefix.
    #[serde(skip)]
    Unknown,
}

/// Where a routing number stands in a number.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Form {
    #[default]
    RnDn,
    Rn,
    RnNational,
    CcRnNational,
}

/// The `[numbers]` of the config file.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Numbers {
    pub country_code: Option<Digits>,
    pub network_code: Option<Digits>,
    home_rns: Vec<Digits>,
    pub home_rn_form: Form,
    /// What is left of a dialled number without each.
    prefixes: BTreeMap<Digits, Nature>,
}

pub(super) struct International {
    pub digits: String,
    /// Another network has found it to be ours.
    pub had_home_rn: bool,
}

impl Nature {
    pub fn of(number: u8) -> Self {
        match number {
            nature::NATIONAL => Self::National,
            nature::SUBSCRIBER => Self::Subscriber,
            nature::INTERNATIONAL => Self::International,
            _ => Self::Unknown,
        }
    }
}

/// The country code of an international number, by the lengths that ITU-T E.164 has given them, and the rest.
pub(super) fn split_country(digits: &str) -> (&str, &str) {
    let length = match digits.get(..2).and_then(|start| start.parse().ok()) {
        Some(10..=19 | 70..=79) => 1,
        Some(20 | 27 | 30..=34 | 36 | 39..=41 | 43..=49 | 51..=58 | 60..=66) => 2,
        Some(81 | 82 | 84 | 86 | 90..=95 | 98) => 2,
        _ => 3,
    };
    digits.split_at(length.min(digits.len()))
}

/// The entry whose key is the longest that starts `digits`, and the rest of them.
pub(super) fn by_prefix<'a, T>(
    table: &'a BTreeMap<Digits, T>,
    digits: &'a str,
) -> Option<(&'a T, &'a str)> {
    table.iter().rev().find_map(|(prefix, value)| Some((value, digits.strip_prefix(&prefix.0)?)))
}

impl Form {
    /// `dn` is international.
    pub fn join(self, rn: &str, dn: &str) -> String {
        let (country, national) = split_country(dn);
        match self {
            Self::RnDn => [rn, dn].concat(),
            Self::Rn => rn.into(),
            Self::RnNational => [rn, national].concat(),
            Self::CcRnNational => [country, rn, national].concat(),
        }
    }
}

impl Numbers {
    fn without_home_rn<'a>(&self, digits: &'a str) -> Option<(Nature, &'a str)> {
        let (nature, start) = match self.home_rn_form {
            Form::RnDn | Form::Rn => (Nature::International, digits),
            Form::RnNational => (Nature::National, digits),
            Form::CcRnNational => {
                (Nature::National, digits.strip_prefix(&self.country_code.as_ref()?.0)?)
            }
        };
        let rests = self.home_rns.iter().filter_map(|rn| start.strip_prefix(&rn.0));
        rests.min_by_key(|rest| rest.len()).map(|rest| (nature, rest))
    }

    /// `None` if that takes a code which is not set.
    pub fn international(&self, nature: Nature, digits: &str) -> Option<International> {
        let stripped = self.without_home_rn(digits);
        let (nature, rest) = stripped.unwrap_or((nature, digits));
        // There, any other digit starts a country code or the number itself.
        let is_bare = (stripped.is_some() || nature == Nature::International)
            && rest.starts_with(|it| matches!(it, '1'..='9'));
        let dialled = by_prefix(&self.prefixes, rest).filter(|_| !is_bare);
        let (nature, rest) = dialled.map_or((nature, rest), |(it, rest)| (*it, rest));
        let digits = match nature {
            Nature::International | Nature::Unknown => rest.into(),
            Nature::National => [&self.country_code.as_ref()?.0, rest].concat(),
            Nature::Subscriber => {
                [&self.country_code.as_ref()?.0, &self.network_code.as_ref()?.0, rest].concat()
            }
        };
        Some(International { digits, had_home_rn: stripped.is_some() })
    }
}
