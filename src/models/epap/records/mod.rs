//! What EPAP stores. Each file uses only those before it: `key`, `label`, `entity`, `routing`, and then
//! the records that hold a routing or a list.

pub(crate) mod attached;
mod entity;
mod handset;
mod key;
mod label;
mod routing;
mod subscription;

pub(crate) use entity::{
    DigitAction, Entity, EntityKey, EntityType, GroupCode, PcType, PointCode, RoutingIndicator,
    Translation, Usage,
};
pub(crate) use handset::{HANDSETS_BY_IMSI, Handset, ImeiBlock, LIST_LABELS, Lists};
pub(crate) use key::{Block, Dn, Imei, Imsi, Key, Kind, Record, damaged};
pub(crate) use label::{Asd, EntityId};
pub(crate) use routing::{EPAP_PT_MAX, Given, Routing, RoutingFields};
pub(crate) use subscription::{
    DnBlock, ImsiRange, Nested, SEAMS, SUBSTITUTES, SingleDn, Subscriber,
};

/// The most DNs on an IMSI, and the most IMSIs on an IMEI.
pub(crate) const LINKS_MAX: usize = 8;
