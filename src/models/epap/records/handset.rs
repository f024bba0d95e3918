//! IMEIs and IMEI blocks, and the lists that they are on.

use bytes::Bytes;
use prost::Message;

use super::key::{Block, Imei, Imsi, Key, Kind, Record, small};
use crate::engine::store::{Read, Result, Table};
use crate::proto::v1 as pb;
use crate::values::Span;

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
