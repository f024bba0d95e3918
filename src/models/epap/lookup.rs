//! What the network asks of the data, answered from any copy of the tables.

use super::command::Select;
use super::query::{self, Item};
use super::records::{Dn, Imei, Imsi, Kind, Lists, Nested, Record, Routing, Subscriber};
use crate::engine::store::{self, Read, Table};
use crate::models::model::Holding;
use crate::proto::v1::answer::Found;
use crate::proto::v1::question::About;
use crate::proto::v1::verdict::List;
use crate::proto::v1::{Block, Destination, Verdict};
use crate::text::excerpt;
use crate::values::{Keyword, Number, Span};

/// A question whose numbers are valid.
#[derive(Clone, Copy)]
pub(crate) enum Question {
    Dn(Dn),
    Imsi(Imsi),
    Equipment(Imei, Option<Imsi>),
}

fn parse<T>(text: &str, new: fn(Number) -> Option<T>, what: &str) -> Result<T, String> {
    Number::parse(text)
        .and_then(new)
        .ok_or_else(|| format!("{:?} is not {what}", excerpt(text, 32)))
}

impl Question {
    pub fn new(about: &About) -> Result<Self, String> {
        let imsi = |text: &str| parse(text, Imsi::new, "an IMSI of 5 to 15 hex digits");
        match about {
            About::Dn(dn) => {
                parse(dn.strip_prefix('+').unwrap_or(dn), Dn::new, "a DN of 4 to 15 hex digits")
                    .map(Self::Dn)
            }
            About::Imsi(text) => imsi(text).map(Self::Imsi),
            About::Equipment(equipment) => {
                // A handset sends a zero in place of the check digit, so that is not checked.
                let has_suffix = matches!(equipment.imei.len(), 15 | 16)
                    && equipment.imei.bytes().all(|byte| byte.is_ascii_hexdigit());
                let imei = parse(
                    if has_suffix { &equipment.imei[..14] } else { &equipment.imei },
                    Imei::new,
                    "an IMEI of 14 to 16 hex digits",
                )?;
                Ok(Self::Equipment(
                    imei,
                    Some(&*equipment.imsi).filter(|text| !text.is_empty()).map(imsi).transpose()?,
                ))
            }
        }
    }

    pub fn of_dn(bits: u64) -> Result<Self, String> {
        let dn = Number::from_bits(bits).and_then(Dn::new);
        dn.map(Self::Dn).ok_or_else(|| format!("{bits:#x} is not a DN of 4 to 15 hex digits"))
    }

    pub fn answer(self, tables: &dyn Read) -> store::Result<Option<Found>> {
        let (select, sim) = match self {
            Self::Dn(dn) => (Select::Dn(dn), None),
            Self::Imsi(imsi) => (Select::ImsiOrRange(imsi), None),
            Self::Equipment(imei, sim) => (Select::Imei(imei), sim),
        };
        Ok(query::find(tables, &select)?.and_then(|item| match item {
            Item::Dn(record) => Some(destination(record.routing, record.imsi, None)),
            Item::DnBlock(record) => Some(destination(record.routing, None, block(record.span))),
            Item::Subscriber(record) => Some(destination(record.routing, Some(record.imsi), None)),
            Item::ImsiRange(range) => Some(destination(range.routing(), None, block(range.span))),
            Item::Handset(record) => Some(verdict(
                record.lists,
                sim.is_some_and(|sim| record.imsis.contains(&sim)),
                None,
            )),
            Item::ImeiBlock(record) => Some(verdict(record.lists, false, block(record.span))),
            Item::Entity(..) => None,
        }))
    }
}

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn block(span: Span<impl ToString>) -> Option<Block> {
    Some(Block { first: span.first.to_string(), last: span.last.to_string() })
}

fn destination(routing: Routing, imsi: Option<Imsi>, block: Option<Block>) -> Found {
    Found::Destination(Destination {
        rn: text(routing.rn),
        sp: text(routing.sp),
        pt: routing.pt.map(u32::from),
        imsi: text(imsi),
        block,
        vms: text(routing.vms),
        grn: text(routing.grn),
        asd: text(routing.asd),
        st: routing.private.into(),
        nsdn: text(routing.nsdn),
        cgbl: routing.cgbl,
        cdbl: routing.cdbl,
        lsblset: routing.lsblset.map(u32::from),
    })
}

fn verdict([on_white_list, gray, black]: Lists, has_own_sim: bool, block: Option<Block>) -> Found {
    let list = match (black, gray) {
        (true, _) if !has_own_sim => List::Black,
        (false, true) => List::Gray,
        _ => List::White,
    };
    Found::Verdict(Verdict {
        list: list.into(),
        overridden: black && has_own_sim,
        block,
        on_white_list,
    })
}

/// The tables of single numbers, which are large and are only ever asked for one key. DNs come first.
pub(crate) const SINGLE_NUMBER_TABLES: [Table; 3] =
    [Kind::Dn.table(), Kind::Imsi.table(), Kind::Imei.table()];

/// The pieces of a nested block are among the blocks.
pub(crate) fn is_unserved(key: &[u8]) -> bool {
    Table::of(key) == Nested::TABLE
}

/// Checks that a row can be read, and says how it shares its value.
pub(crate) fn holding(key: &[u8], value: &bytes::Bytes) -> store::Result<Option<Holding>> {
    let but_for = |links: &[u64]| match links {
        [] => Some(Holding::Shared),
        [link] => Some(Holding::Linked(*link)),
        _ => None,
    };
    let kind = Kind::ALL.iter().find(|kind| kind.table() == Table::of(key));
    Ok(match kind.map(|kind| Item::decode_alone(*kind, key, value.clone())).transpose()? {
        Some(Item::Dn(record)) => {
            let links = [record.imsi.map(Imsi::bits), record.routing.nsdn.map(Dn::bits)];
            but_for(&Vec::from_iter(links.into_iter().flatten()))
        }
        // No answer names an IMSI's DNs.
        Some(Item::Subscriber(record)) => {
            Some(Holding::Trimmed(Subscriber { dns: Vec::new(), ..record }.encode()))
        }
        Some(Item::Handset(record)) => {
            but_for(&Vec::from_iter(record.imsis.into_iter().map(Imsi::bits)))
        }
        _ => None,
    })
}
