//! Finding records, a bounded step at a time.

use bytes::Bytes;

use super::code::{Code, Result};
use super::command::{Extent, Filter, Query, Select, lists_over};
use super::records::{
    Block, DnBlock, Entity, EntityKey, EntityType, HANDSETS_BY_IMSI, Handset, Imei, ImeiBlock,
    ImsiRange, Key, Kind, Record, SingleDn, Subscriber, Usage, damaged,
};
use crate::engine::store::{self, Read, Table};
use crate::values::{Number, Span};

/// How many rows one step looks at, whether or not they match.
const STEP_ROWS: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Item {
    Subscriber(Subscriber),
    Dn(SingleDn),
    DnBlock(DnBlock),
    Entity(Entity, Usage),
    Handset(Handset),
    ImeiBlock(ImeiBlock),
    ImsiRange(ImsiRange),
}

impl Item {
    /// Just the one row, and so an entity without its usage.
    pub fn decode_alone(kind: Kind, key: &[u8], value: Bytes) -> store::Result<Self> {
        Ok(match kind {
            Kind::Imsi => Self::Subscriber(Record::decode(key, value)?),
            Kind::Dn => Self::Dn(Record::decode(key, value)?),
            Kind::DnBlock => Self::DnBlock(Record::decode(key, value)?),
            Kind::Entity => Self::Entity(Record::decode(key, value)?, Usage::default()),
            Kind::Imei => Self::Handset(Record::decode(key, value)?),
            Kind::ImeiBlock => Self::ImeiBlock(Record::decode(key, value)?),
            Kind::ImsiRange => Self::ImsiRange(Record::decode(key, value)?),
        })
    }

    fn decode(tables: &dyn Read, kind: Kind, key: &[u8], value: Bytes) -> store::Result<Self> {
        if Table::of(key) == HANDSETS_BY_IMSI {
            let handset = Handset::find(tables, Imei::from_key(key)?)?;
            return handset.map(Self::Handset).ok_or_else(|| damaged("link to an IMEI"));
        }
        match Self::decode_alone(kind, key, value)? {
            Self::Entity(entity, _) => Self::entity(tables, entity),
            item => Ok(item),
        }
    }

    fn entity(tables: &dyn Read, entity: Entity) -> store::Result<Self> {
        Usage::of(tables, entity.key).map(|usage| Self::Entity(entity, usage))
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Subscriber(_) => Kind::Imsi,
            Self::Dn(_) => Kind::Dn,
            Self::DnBlock(_) => Kind::DnBlock,
            Self::Entity(..) => Kind::Entity,
            Self::Handset(_) => Kind::Imei,
            Self::ImeiBlock(_) => Kind::ImeiBlock,
            Self::ImsiRange(_) => Kind::ImsiRange,
        }
    }

    fn block_start(&self) -> Option<Number> {
        match self {
            Self::DnBlock(block) => Some(block.span.first.number()),
            Self::ImeiBlock(block) => Some(block.span.first.number()),
            Self::ImsiRange(range) => Some(range.span.first.number()),
            _ => None,
        }
    }

    fn passes(&self, filter: &Filter) -> bool {
        let routed = |routing| filter.routing.over(routing) == routing;
        match self {
            Self::Subscriber(subscriber) => routed(subscriber.routing),
            Self::ImsiRange(range) => routed(range.routing()),
            Self::DnBlock(block) if filter.is_decimal && block.decimal_span().is_none() => false,
            Self::Dn(SingleDn { routing, .. }) | Self::DnBlock(DnBlock { routing, .. }) => {
                routed(*routing)
            }
            Self::Entity(entity, _) => {
                filter.entity_type.is_none_or(|kind| kind == entity.key.kind)
            }
            Self::Handset(Handset { lists, .. }) | Self::ImeiBlock(ImeiBlock { lists, .. }) => {
                lists_over(filter.lists, *lists) == *lists
            }
        }
    }
}

/// A query's place in the tables. Every step must be given the same snapshot.
pub(crate) struct Cursor {
    kind: Kind,
    source: Source,
    filter: Filter,
    wanted: u64,
}

enum Source {
    One(Option<Item>),
    Rows { from: Vec<u8>, until: Vec<u8>, blocks_start_by: Option<Number> },
}

impl Source {
    fn singles<K: Key>(table: Table, span: Span<K>) -> Self {
        let until = store::key_after(&span.last.in_table(table));
        Self::Rows { from: span.first.in_table(table), until, blocks_start_by: None }
    }

    fn blocks(table: Table, first: impl Key, last: Number) -> Self {
        Self::Rows {
            from: first.in_table(table),
            until: table.end().into(),
            blocks_start_by: Some(last),
        }
    }
}

impl Cursor {
    pub fn open(tables: &dyn Read, query: &Query) -> Result<Self> {
        let filter = query.filter.clone();
        for entity in filter.routing.values().entities() {
            Code::EntityNotFound.unless(Entity::find(tables, entity)?.is_some())?;
        }
        if let Some(imsi) = filter.imsi {
            Code::ImsiNotFound
                .unless(Handset::listing(tables, imsi).next().transpose()?.is_some())?;
        }
        let (kind, source) = source(tables, &query.select, &filter)?;
        let wanted = query.limit.filter(|_| query.extent != Extent::Count).unwrap_or(u64::MAX);
        Ok(Self { kind, source, filter, wanted })
    }

    /// What a range holds. A look-up of one number may find a block instead.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Passes on the next matches, and says whether there may be more.
    pub fn step(&mut self, tables: &dyn Read, mut visit: impl FnMut(Item)) -> store::Result<bool> {
        let (from, until, blocks_start_by) = match &mut self.source {
            Source::One(item) => {
                item.take().into_iter().for_each(visit);
                return Ok(false);
            }
            Source::Rows { from, until, blocks_start_by } => (from, until, *blocks_start_by),
        };
        for (seen, row) in tables.scan(from, until).enumerate() {
            let (key, value) = row?;
            if self.wanted == 0 {
                break;
            }
            if seen == STEP_ROWS {
                *from = key.into();
                return Ok(true);
            }
            let item = Item::decode(tables, self.kind, &key, value)?;
            if blocks_start_by.is_some() && item.block_start() > blocks_start_by {
                break;
            }
            if item.passes(&self.filter) {
                self.wanted -= 1;
                visit(item);
            }
        }
        Ok(false)
    }
}

/// The record that one number or id selects. A range selects none.
pub(crate) fn find(tables: &dyn Read, select: &Select) -> store::Result<Option<Item>> {
    let (_, source) = source(tables, select, &Filter::default())?;
    Ok(if let Source::One(item) = source { item } else { None })
}

/// A single number is an exception to the block around it.
fn single_or_block<S: Record, B: Block<Key = S::Key>>(
    tables: &dyn Read,
    number: S::Key,
    single: fn(S) -> Item,
    block: fn(B) -> Item,
) -> store::Result<Source>
where
    S::Key: Ord,
{
    Ok(Source::One(match S::find(tables, number)? {
        Some(record) => Some(single(record)),
        None => B::overlapping(tables, Span::one(number))?.map(block),
    }))
}

fn source(tables: &dyn Read, select: &Select, filter: &Filter) -> store::Result<(Kind, Source)> {
    Ok(match *select {
        Select::Dn(dn) => (Kind::Dn, single_or_block(tables, dn, Item::Dn, Item::DnBlock)?),
        Select::Imei(imei) => {
            (Kind::Imei, single_or_block(tables, imei, Item::Handset, Item::ImeiBlock)?)
        }
        Select::Imsi(imsi) => {
            (Kind::Imsi, Source::One(Subscriber::find(tables, imsi)?.map(Item::Subscriber)))
        }
        Select::ImsiOrRange(imsi) => {
            (Kind::Imsi, single_or_block(tables, imsi, Item::Subscriber, Item::ImsiRange)?)
        }
        Select::Entity(key) => {
            let item = Entity::find(tables, key)?.map(|entity| Item::entity(tables, entity));
            (Kind::Entity, Source::One(item.transpose()?))
        }
        Select::Dns(span) => (Kind::Dn, Source::singles(SingleDn::TABLE, span)),
        Select::Imsis(span) => (Kind::Imsi, Source::singles(Subscriber::TABLE, span)),
        Select::Imeis(span) => match filter.imsi {
            Some(imsi) => {
                (Kind::Imei, Source::singles(HANDSETS_BY_IMSI, span.map(|imei| (imsi, imei))))
            }
            None => (Kind::Imei, Source::singles(Handset::TABLE, span)),
        },
        Select::DnBlocks(span) => {
            (Kind::DnBlock, Source::blocks(DnBlock::TABLE, span.first, span.last.number()))
        }
        Select::ImeiBlocks(span) => {
            (Kind::ImeiBlock, Source::blocks(ImeiBlock::TABLE, span.first, span.last.number()))
        }
        Select::ImsiRanges(span) => {
            (Kind::ImsiRange, Source::blocks(ImsiRange::TABLE, span.first, span.last.number()))
        }
        Select::Entities(span) => {
            let from =
                EntityKey { id: span.first, kind: EntityType::default() }.in_table(Entity::TABLE);
            let until = span.last.key_after_all_types();
            (Kind::Entity, Source::Rows { from, until, blocks_start_by: None })
        }
        Select::AllEntities => {
            let (from, until) = (Entity::TABLE.start().into(), Entity::TABLE.end().into());
            (Kind::Entity, Source::Rows { from, until, blocks_start_by: None })
        }
    })
}
