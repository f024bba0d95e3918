//! The subscriber and handset records, and how any record is kept in a table.

pub(crate) mod attached;
mod entity;
mod label;
mod routing;

use std::fmt;
use std::ops::RangeInclusive;

use bytes::Bytes;
use prost::Message;

use crate::engine::store::{Error, Read, Result, Table};
use crate::engine::txn::Draft;
use crate::proto::v1 as pb;
use crate::values::{Number, Span, keywords};
pub(crate) use entity::{
    DigitAction, Entity, EntityKey, EntityType, GroupCode, PcType, PointCode, RoutingIndicator,
    Translation, Usage,
};
pub(crate) use label::{Asd, EntityId};
pub(crate) use routing::{EPAP_PT_MAX, Routing, RoutingFields};

/// The most DNs on an IMSI, and the most IMSIs on an IMEI.
pub(crate) const LINKS_MAX: usize = 8;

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

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SingleDn {
    pub dn: Dn,
    pub imsi: Option<Imsi>,
    pub routing: Routing,
}

impl Record for SingleDn {
    const TABLE: Table = Kind::Dn.table();
    type Key = Dn;

    fn key(&self) -> Dn {
        self.dn
    }

    fn encode(&self) -> Vec<u8> {
        pb::DnRecord { imsi: self.imsi.map_or(0, Imsi::bits), ..self.routing.to_record() }
            .encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let record = pb::DnRecord::decode(value)?;
        let routing = Routing::decode(&record)?;
        Ok(Self { dn: Dn::from_key(key)?, imsi: optional_imsi(record.imsi)?, routing })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DnBlock {
    pub span: Span<Dn>,
    pub routing: Routing,
    /// The [`Nested`] block that this is all of, or a piece of.
    pub within: Option<Span<Dn>>,
}

impl DnBlock {
    /// Its ends for a client that counts in decimal. `None` for a fragment with no decimal number in it.
    pub fn decimal_span(&self) -> Option<Span<Dn>> {
        let is_decimal = |dn: Dn| dn.0.is_decimal();
        match self.within {
            Some(entered) if is_decimal(entered.first) && is_decimal(entered.last) => {
                Some(self.span.map(Dn::number).decimal()?.map(Dn))
            }
            _ => Some(self.span),
        }
    }

    fn from_record(last: Dn, record: &pb::DnRecord) -> Result<Self> {
        let span = Span { first: Dn::from_bits(record.first)?, last };
        let within = optional_dn(record.within_first)?.zip(optional_dn(record.within_last)?);
        let within = within.map(|(first, last)| Span { first, last });
        Ok(Self { span, routing: Routing::decode(record)?, within })
    }
}

impl Record for DnBlock {
    const TABLE: Table = Kind::DnBlock.table();
    type Key = Dn;

    fn key(&self) -> Dn {
        self.span.last
    }

    fn encode(&self) -> Vec<u8> {
        let (within_first, within_last) =
            self.within.map_or((0, 0), |it| (it.first.bits(), it.last.bits()));
        let first = self.span.first.bits();
        pb::DnRecord { first, within_first, within_last, ..self.routing.to_record() }
            .encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        Self::from_record(Dn::from_key(key)?, &pb::DnRecord::decode(value)?)
    }
}

impl Block for DnBlock {
    fn span(&self) -> Span<Dn> {
        self.span
    }
}

/// A block, as it was entered, that lies in another or has another in it. `within` is its parent.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Nested(pub DnBlock);

/// Sorts a block before those that lie in it.
impl Key for Span<Dn> {
    fn in_table(self, table: Table) -> Vec<u8> {
        table.key(
            [self.first.bits().to_be_bytes(), (!self.last.bits()).to_be_bytes()].as_flattened(),
        )
    }
}

impl Record for Nested {
    const TABLE: Table = Table::data(7);
    type Key = Span<Dn>;

    fn key(&self) -> Span<Dn> {
        self.0.span
    }

    fn encode(&self) -> Vec<u8> {
        self.0.encode()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let last = Dn::from_bits(key.last_chunk().map_or(0, |bits| !u64::from_be_bytes(*bits)))?;
        DnBlock::from_record(last, &pb::DnRecord::decode(value)?).map(Self)
    }
}

/// The DNs before which two blocks that came in an EPAP's export touch. Cards have no use for them.
pub(crate) const SEAMS: Table = Table::derived(15);

/// How many records have a DN as their `nsdn`, if any do.
pub(crate) const SUBSTITUTES: Table = Table::derived(2);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subscriber {
    pub imsi: Imsi,
    /// EPAP gives an IMSI an SP and nothing else. It never has `st` or `nsdn`.
    pub routing: Routing,
    /// In ascending order.
    pub dns: Vec<Dn>,
}

impl Subscriber {
    pub fn has_only_sp(&self) -> bool {
        self.routing.sp.is_some() && Routing { sp: None, ..self.routing } == Routing::default()
    }
}

impl Record for Subscriber {
    const TABLE: Table = Kind::Imsi.table();
    type Key = Imsi;

    fn key(&self) -> Imsi {
        self.imsi
    }

    fn encode(&self) -> Vec<u8> {
        let dns = self.dns.iter().map(|dn| dn.bits()).collect();
        let rest = Routing { sp: None, ..self.routing };
        let profile = (rest != Routing::default()).then(|| rest.to_record());
        pb::ImsiRecord { sp: EntityId::encode(self.routing.sp), dns, profile, first: 0 }
            .encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let record = pb::ImsiRecord::decode(value)?;
        let dns = record.dns.into_iter().map(Dn::from_bits).collect::<Result<_>>()?;
        let routing =
            Routing::decode(&pb::DnRecord { sp: record.sp, ..record.profile.unwrap_or_default() })?;
        Ok(Self { imsi: Imsi::from_key(key)?, routing, dns })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ImsiRange {
    pub span: Span<Imsi>,
    pub sp: EntityId,
}

impl ImsiRange {
    pub fn routing(&self) -> Routing {
        Routing { sp: Some(self.sp), ..Routing::default() }
    }
}

impl Record for ImsiRange {
    const TABLE: Table = Kind::ImsiRange.table();
    type Key = Imsi;

    fn key(&self) -> Imsi {
        self.span.last
    }

    fn encode(&self) -> Vec<u8> {
        let (sp, first) = (EntityId::encode(Some(self.sp)), self.span.first.bits());
        pb::ImsiRecord { sp, first, ..Default::default() }.encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let record = pb::ImsiRecord::decode(value)?;
        let span = Span { first: Imsi::from_bits(record.first)?, last: Imsi::from_key(key)? };
        Ok(Self { span, sp: EntityId::decode(&record.sp)? })
    }
}

impl Block for ImsiRange {
    fn span(&self) -> Span<Imsi> {
        self.span
    }
}

/// Something for each of the white, gray and black lists, in that order.
pub(crate) type Lists<T = bool> = [T; 3];
pub(crate) const LIST_LABELS: Lists<&str> = ["white", "gray", "black"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Handset {
    pub imei: Imei,
    pub svn: u8,
    pub lists: Lists,
    /// In ascending order. They are the EIR's own, unrelated to [`Subscriber`]s.
    pub imsis: Vec<Imsi>,
}

/// Finds the handsets that list an IMSI. Its keys are the IMSI and then the IMEI.
pub(crate) const HANDSETS_BY_IMSI: Table = Table::derived(1);

impl Key for (Imsi, Imei) {
    fn in_table(self, table: Table) -> Vec<u8> {
        table.key([self.0.bits().to_be_bytes(), self.1.bits().to_be_bytes()].as_flattened())
    }
}

impl Handset {
    /// The IMEIs that list `imsi`, in ascending order.
    pub fn listing(tables: &dyn Read, imsi: Imsi) -> impl Iterator<Item = Result<Imei>> {
        let from = imsi.in_table(HANDSETS_BY_IMSI);
        let until = [&from[..], &[u8::MAX]].concat();
        tables.scan(&from, &until).map(|row| Imei::from_key(&row?.0))
    }
}

impl Record for Handset {
    const TABLE: Table = Kind::Imei.table();
    type Key = Imei;

    fn key(&self) -> Imei {
        self.imei
    }

    fn encode(&self) -> Vec<u8> {
        let [white, gray, black] = self.lists;
        let imsis = self.imsis.iter().map(|imsi| imsi.bits()).collect();
        pb::ImeiRecord { white, gray, black, svn: self.svn.into(), imsis, first: 0 }.encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let record = pb::ImeiRecord::decode(value)?;
        Ok(Self {
            imei: Imei::from_key(key)?,
            svn: small(record.svn)?,
            lists: [record.white, record.gray, record.black],
            imsis: record.imsis.into_iter().map(Imsi::from_bits).collect::<Result<_>>()?,
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ImeiBlock {
    pub span: Span<Imei>,
    pub lists: Lists,
}

impl Record for ImeiBlock {
    const TABLE: Table = Kind::ImeiBlock.table();
    type Key = Imei;

    fn key(&self) -> Imei {
        self.span.last
    }

    fn encode(&self) -> Vec<u8> {
        let [white, gray, black] = self.lists;
        let first = self.span.first.bits();
        pb::ImeiRecord { white, gray, black, first, ..Default::default() }.encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let record = pb::ImeiRecord::decode(value)?;
        let span = Span { first: Imei::from_bits(record.first)?, last: Imei::from_key(key)? };
        Ok(Self { span, lists: [record.white, record.gray, record.black] })
    }
}

impl Block for ImeiBlock {
    fn span(&self) -> Span<Imei> {
        self.span
    }
}
