//! Short values that are hex digits in EPAP, and any text in UDR: entity ids and `asd`.

use std::cmp::Ordering;
use std::fmt;

use arrayvec::ArrayString;
use bytes::Bytes;

use super::key::damaged;
use crate::engine::store::Result;
use crate::values::Number;

/// Ordered as numbers are: by length, then by characters. Hex digits alone are kept in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Label<const CHARS_MAX: usize>(ArrayString<CHARS_MAX>);

pub(crate) type EntityId = Label<21>;
pub(crate) type Asd = Label<10>;

impl<const CHARS_MAX: usize> Label<CHARS_MAX> {
    pub const CHARS_MAX: usize = CHARS_MAX;

    /// Printable characters, except those that a PDBI request could not carry.
    pub fn parse(text: &str) -> Option<Self> {
        let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"(),".contains(&byte);
        let mut label = ArrayString::from(text).ok()?;
        if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            label.make_ascii_lowercase();
        } else if !text.bytes().all(is_allowed) || text.eq_ignore_ascii_case("none") {
            return None;
        }
        (!text.is_empty()).then_some(Self(label))
    }

    /// Whether an EPAP could hold it.
    pub fn is_number(&self) -> bool {
        Number::parse(&self.0).is_some()
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(crate) fn encode(label: Option<Self>) -> Bytes {
        label.map(|label| Bytes::copy_from_slice(label.as_bytes())).unwrap_or_default()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        str::from_utf8(bytes).ok().and_then(Self::parse).ok_or_else(|| damaged("id"))
    }

    pub(crate) fn decode_optional(bytes: &[u8]) -> Result<Option<Self>> {
        (!bytes.is_empty()).then(|| Self::decode(bytes)).transpose()
    }
}

impl<const CHARS_MAX: usize> Ord for Label<CHARS_MAX> {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.0.len(), self.0).cmp(&(other.0.len(), other.0))
    }
}

impl<const CHARS_MAX: usize> PartialOrd for Label<CHARS_MAX> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const CHARS_MAX: usize> fmt::Display for Label<CHARS_MAX> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
