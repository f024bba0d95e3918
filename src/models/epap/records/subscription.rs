//! DNs, DN blocks, IMSIs and IMSI ranges.

use bytes::Bytes;
use prost::Message;

use super::key::{Block, Dn, Imsi, Key, Kind, Record, optional_dn, optional_imsi};
use super::label::EntityId;
use super::routing::Routing;
use crate::engine::store::{Result, Table};
use crate::proto::v1 as pb;
use crate::values::Span;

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
        let is_decimal = |dn: Dn| dn.number().is_decimal();
        match self.within {
            Some(entered) if is_decimal(entered.first) && is_decimal(entered.last) => {
                let Span { first, last } = self.span.map(Dn::number).decimal()?;
                Some(Span { first: Dn::new(first)?, last: Dn::new(last)? })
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
