//! Network entities: the signalling points and routing numbers that other records name.

use std::fmt;
use std::ops::Range;

use arrayvec::{ArrayString, ArrayVec};
use bytes::Bytes;
use prost::Message;

use super::key::{Imsi, Key, Kind, Record, damaged, optional_imsi, small};
use super::label::EntityId;
use crate::engine::store::{Read, Result, Table};
use crate::proto::v1 as pb;
use crate::values::{Keyword, keywords};

keywords! { EntityType { Sp = "SP", Rn = "RN", Vms = "VMS", Grn = "GRN" } }
keywords! { PcType { None = "none", Intl = "intl", Natl = "natl", Nl24 = "nl24", Ansi = "ansi" } }
keywords! { RoutingIndicator { Gt = "GT", Ssn = "SSN" } }
keywords! {
    DigitAction {
        None = "none", Replace = "replace", Prefix = "prefix", Insert = "insert",
        DelccPrefix = "delccprefix", Delcc = "delcc", Spare1 = "spare1", Spare2 = "spare2",
    }
}

impl EntityType {
    /// That of the field which names one of this type.
    pub fn label(self) -> &'static str {
        match self {
            Self::Sp => "sp",
            Self::Rn => "rn",
            Self::Vms => "vms",
            Self::Grn => "grn",
        }
    }
}

impl EntityId {
    /// A key after those of all entities with this id, and before those with any later id.
    pub fn key_after_all_types(self) -> Vec<u8> {
        self.key_with(Entity::TABLE, u8::MAX)
    }

    /// The keys of the entities whose ids start with this one.
    pub fn keys_of_longer(self) -> Vec<Range<Vec<u8>>> {
        let of_length = |length: usize| {
            let start = [&Entity::TABLE.start(), &[length as u8], self.as_bytes()].concat();
            start.clone()..[start, vec![u8::MAX]].concat()
        };
        (self.as_bytes().len()..=Self::CHARS_MAX).map(of_length).collect()
    }

    fn key_with(self, table: Table, kind: u8) -> Vec<u8> {
        let id = self.as_bytes();
        [&table.start(), &[id.len() as u8], id, &[kind]].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct EntityKey {
    pub id: EntityId,
    pub kind: EntityType,
}

impl Key for EntityKey {
    fn in_table(self, table: Table) -> Vec<u8> {
        self.id.key_with(table, self.kind as u8)
    }
}

impl EntityKey {
    fn decode(key: &[u8]) -> Result<Self> {
        let [_table, _length, id @ .., kind] = key else { return Err(damaged("entity key")) };
        Ok(Self { id: EntityId::decode(id)?, kind: keyword((*kind).into())? })
    }
}

fn keyword<K: Keyword>(position: u32) -> Result<K> {
    K::at(position as usize).ok_or_else(|| damaged("keyword"))
}

/// An SS7 address. Whether it is a valid one depends on its [`PcType`].
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PointCode {
    spare: bool,
    fields: ArrayVec<u16, 3>,
}

impl PointCode {
    pub fn parse(text: &str) -> Option<Self> {
        let after_mark = text.strip_prefix(['s', 'S']).and_then(|rest| rest.strip_prefix('-'));
        let mut fields = ArrayVec::new();
        for field in after_mark.unwrap_or(text).split('-') {
            let digits_only = field.bytes().all(|byte| byte.is_ascii_digit());
            fields.try_push(field.parse().ok().filter(|_| digits_only)?).ok()?;
        }
        Some(Self { spare: after_mark.is_some(), fields })
    }

    pub fn fits(&self, pctype: PcType) -> bool {
        match (pctype, &self.fields[..]) {
            (PcType::Intl, [0, 0, 0]) | (PcType::Ansi, [0..=5, 0, _]) => false,
            (PcType::Intl, [0..=7, 0..=255, 0..=7]) | (PcType::Natl, [1..=16383]) => true,
            (PcType::Nl24, [0..=255, 0..=255, 0..=255])
            | (PcType::Ansi, [1..=255, 0..=255, 0..=255]) => !self.spare,
            _ => false,
        }
    }
}

impl fmt::Display for PointCode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut separator = if self.spare { "s-" } else { "" };
        for field in &self.fields {
            write!(f, "{separator}{field}")?;
            separator = "-";
        }
        Ok(())
    }
}

/// Two lower-case letters.
pub(crate) type GroupCode = ArrayString<2>;

/// How messages for an entity are addressed.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Translation {
    pub pctype: PcType,
    pub pc: Option<PointCode>,
    pub gc: Option<GroupCode>,
    pub ri: RoutingIndicator,
    pub ssn: Option<u8>,
    pub ccgt: bool,
    pub ntt: Option<u8>,
    pub nnai: Option<u8>,
    pub nnp: Option<u8>,
    pub da: DigitAction,
    pub srfimsi: Option<Imsi>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entity {
    pub key: EntityKey,
    pub translation: Translation,
}

impl Translation {
    /// `None` unless it is of 14 bits. A spare one is in another network, where its number means another node.
    pub fn itu_point_code(&self) -> Option<u16> {
        match (self.pctype, &self.pc.as_ref().filter(|pc| !pc.spare)?.fields[..]) {
            (PcType::Intl, [zone, area, point]) => Some(zone << 11 | area << 3 | point),
            (PcType::Natl, [number]) => Some(*number),
            _ => None,
        }
    }
}

impl Record for Entity {
    const TABLE: Table = Kind::Entity.table();
    type Key = EntityKey;

    fn key(&self) -> EntityKey {
        self.key
    }

    fn encode(&self) -> Vec<u8> {
        let translation = &self.translation;
        let record = pb::EntityRecord {
            pctype: translation.pctype as u32,
            pc: translation.pc.as_ref().map(PointCode::to_string).unwrap_or_default(),
            gc: translation.gc.unwrap_or_default().to_string(),
            ri: translation.ri as u32,
            ssn: translation.ssn.map(u32::from),
            ccgt: translation.ccgt,
            ntt: translation.ntt.map(u32::from),
            nnai: translation.nnai.map(u32::from),
            nnp: translation.nnp.map(u32::from),
            da: translation.da as u32,
            srfimsi: translation.srfimsi.map_or(0, Imsi::bits),
        };
        record.encode_to_vec()
    }

    fn decode(key: &[u8], value: Bytes) -> Result<Self> {
        let record = pb::EntityRecord::decode(value)?;
        let translation = Translation {
            pctype: keyword(record.pctype)?,
            pc: PointCode::parse(&record.pc),
            gc: GroupCode::from(&record.gc).ok().filter(|gc| !gc.is_empty()),
            ri: keyword(record.ri)?,
            ssn: record.ssn.map(small).transpose()?,
            ccgt: record.ccgt,
            ntt: record.ntt.map(small).transpose()?,
            nnai: record.nnai.map(small).transpose()?,
            nnp: record.nnp.map(small).transpose()?,
            da: keyword(record.da)?,
            srfimsi: optional_imsi(record.srfimsi)?,
        };
        Ok(Self { key: EntityKey::decode(key)?, translation })
    }
}

/// How many records name an entity. An entity that none names has no row.
pub(crate) type Usage = pb::UsageRecord;

impl Usage {
    pub const TABLE: Table = Table::derived(0);

    pub fn of(tables: &dyn Read, entity: EntityKey) -> Result<Self> {
        Ok(Self::decode(tables.get(&entity.in_table(Self::TABLE))?.unwrap_or_default())?)
    }

    pub fn counts(self) -> [(Kind, u64); 4] {
        [
            (Kind::Imsi, self.imsis),
            (Kind::Dn, self.dns),
            (Kind::DnBlock, self.dn_blocks),
            (Kind::ImsiRange, self.imsi_ranges),
        ]
    }
}
