//! The numbers that name records, and how any record is kept in a table.

use std::fmt;
use std::ops::RangeInclusive;

use bytes::Bytes;

use crate::engine::store::{Error, Read, Result, Table};
use crate::engine::txn::Draft;
use crate::values::{Number, Span, keywords};

keywords! {
    /// The kinds of record, in the order and by the names that `status` counts them.
    Kind { Imsi = "imsi", Dn = "dn", DnBlock = "dnblock", Entity = "ne", Imei = "imei", ImeiBlock = "imeiblock", ImsiRange = "imsirange" }
}

impl Kind {
    pub const fn table(self) -> Table {
        Table::data(self as u8)
    }
}

pub(crate) trait Key: Copy {
    fn in_table(self, table: Table) -> Vec<u8>;
}

pub(crate) trait Record: Sized {
    const TABLE: Table;
    type Key: Key;

    fn key(&self) -> Self::Key;
    fn encode(&self) -> Vec<u8>;
    /// `key` is the whole key, table and all.
    fn decode(key: &[u8], value: Bytes) -> Result<Self>;

    fn find(tables: &dyn Read, key: Self::Key) -> Result<Option<Self>> {
        let key = key.in_table(Self::TABLE);
        tables.get(&key)?.map(|value| Self::decode(&key, value)).transpose()
    }

    fn put(&self, draft: &mut Draft) -> Result<()> {
        draft.set(self.key().in_table(Self::TABLE), Some(self.encode()))
    }

    fn delete(draft: &mut Draft, key: Self::Key) -> Result<()> {
        draft.set(key.in_table(Self::TABLE), None)
    }
}

/// A range of numbers that is one record. Its key is its last number.
pub(crate) trait Block: Record<Key: Ord> {
    fn span(&self) -> Span<Self::Key>;

    /// The lowest block that overlaps `span`.
    fn overlapping(tables: &dyn Read, span: Span<Self::Key>) -> Result<Option<Self>> {
        let next = tables.scan(&span.first.in_table(Self::TABLE), &Self::TABLE.end()).next();
        let block = next.transpose()?.map(|(key, value)| Self::decode(&key, value)).transpose()?;
        Ok(block.filter(|block| block.span().overlaps(span)))
    }

    fn find_exact(tables: &dyn Read, span: Span<Self::Key>) -> Result<Option<Self>> {
        Ok(Self::find(tables, span.last)?.filter(|block| block.span() == span))
    }
}

pub(crate) fn damaged(what: &str) -> Error {
    Error::Damaged(format!("a record has a bad {what}"))
}

macro_rules! number_type {
    ($name:ident, $digits:expr) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name(Number);

        impl $name {
            const DIGITS: RangeInclusive<usize> = $digits;

            pub fn new(number: Number) -> Option<Self> {
                Self::DIGITS.contains(&number.len()).then_some(Self(number))
            }

            pub fn number(self) -> Number {
                self.0
            }

            pub fn bits(self) -> u64 {
                self.0.bits()
            }

            pub fn from_bits(bits: u64) -> Result<Self> {
                Number::from_bits(bits)
                    .and_then(Self::new)
                    .ok_or_else(|| damaged(stringify!($name)))
            }

            /// The number that a key ends with.
            pub fn from_key(key: &[u8]) -> Result<Self> {
                Self::from_bits(key.last_chunk().map_or(0, |bits| u64::from_be_bytes(*bits)))
            }
        }

        impl Key for $name {
            fn in_table(self, table: Table) -> Vec<u8> {
                table.key(&self.bits().to_be_bytes())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number_type!(Dn, 4..=15);
number_type!(Imsi, 5..=15);
number_type!(Imei, 14..=14);

impl Dn {
    /// Only UDR has DNs of four digits.
    pub fn suits_epap(self) -> bool {
        self.0.len() >= 5
    }

    /// The DN of its length that is `by` further on, counted in hex.
    pub fn step(self, by: i64) -> Option<Self> {
        let next = Self::from_bits(self.bits().checked_add_signed(by)?).ok()?;
        (next.0.len() == self.0.len()).then_some(next)
    }
}

pub(crate) fn optional_imsi(bits: u64) -> Result<Option<Imsi>> {
    (bits != 0).then(|| Imsi::from_bits(bits)).transpose()
}

pub(crate) fn optional_dn(bits: u64) -> Result<Option<Dn>> {
    (bits != 0).then(|| Dn::from_bits(bits)).transpose()
}

pub(crate) fn small(value: u32) -> Result<u8> {
    value.try_into().map_err(|_| damaged("number"))
}
