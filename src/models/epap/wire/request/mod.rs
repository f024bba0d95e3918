//! A request as a typed command, and how each verb makes one, by which parameters it combines.

mod args;
mod eir;
mod entity;
mod profile;
mod routing;
mod subscription;

use std::time::Duration;

pub(super) use args::Args;
pub(super) use eir::{dlt_eir, ent_eir, rtrv_eir, upd_eir};
pub(super) use entity::{dlt_entity, ent_entity, rtrv_entity, upd_entity};
pub(super) use subscription::{dlt_sub, ent_sub, rtrv_sub, upd_sub};

use super::Dialect;
use super::param::Value;
use crate::engine::txn::Durability;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::command::{Query, Write};
use crate::rtdb::{Basis, Status};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Request {
    Connect(Options),
    Disconnect,
    Begin {
        write: bool,
        wait: Duration,
    },
    End,
    Abort,
    /// `wait` is how long to wait for the write lock, if the request says.
    Write {
        write: Write,
        wait: Option<Duration>,
    },
    Query(Query),
    Status,
    CardReport {
        basis: Option<Basis>,
        with_cards: bool,
    },
    CardList {
        filter: CardFilter,
        in_full: bool,
    },
    /// `active` is the side that this node should have. Without it, it takes the other.
    Switchover {
        active: Option<bool>,
        wait: Duration,
        force: bool,
    },
    /// The connections of one type, or all.
    DumpConnections(Option<&'static str>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CardFilter {
    pub clli: Option<String>,
    pub cardloc: Option<u32>,
    pub status: Option<Status>,
}

/// What a client chooses when it connects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Options {
    pub reply_bytes_max: usize,
    pub close_on_switchover: bool,
    pub idle_timeout: Option<Duration>,
    pub single: bool,
    pub wants_reports: bool,
    pub report_percent: Option<u32>,
    pub report_interval: Option<Duration>,
    /// The least that it accepts. The cluster's setting may ask for more.
    pub durability: Durability,
    pub dialect: Dialect,
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

fn write(args: &mut Args, write: Write) -> Result<Request> {
    let may_change_nothing = args.dialect == Dialect::Udr && write.is_update();
    let write = if may_change_nothing { Write::Ensure(Box::new(write)) } else { write };
    Ok(Request::Write { write, wait: args.take("timeout").map(seconds) })
}

pub(super) fn connect(args: &mut Args) -> Result<Request> {
    Code::UnknownVersion.unless(args.take("version") != Some(Value::Version { known: false }))?;
    // See `parse::terminator`.
    args.take::<Value>("endchar");
    let dialect = args.take("dialect").unwrap_or(args.dialect);
    let idle_minutes = args.take::<u32>("idletimeout").filter(|minutes| *minutes > 0);
    Ok(Request::Connect(Options {
        dialect,
        reply_bytes_max: args.take::<u32>("rspsize").unwrap_or(4) as usize * 1024,
        close_on_switchover: args.is("switchactn", "close") || dialect == Dialect::Udr,
        idle_timeout: idle_minutes.map(|minutes| seconds(minutes * 60)),
        single: args.is("txnmode", "single"),
        wants_reports: args.take("dsmrpt").unwrap_or(false),
        report_percent: args.take("dsmrptperc"),
        report_interval: args.take("dsmrptfreq").map(seconds),
        durability: args.take("durability").unwrap_or(Durability::Local),
    }))
}

pub(super) fn begin_txn(args: &mut Args) -> Result<Request> {
    let write = args.require::<Value>("type")? == Value::Keyword("write");
    Ok(Request::Begin { write, wait: seconds(args.take("timeout").unwrap_or(0)) })
}

pub(super) fn switchover(args: &mut Args) -> Result<Request> {
    Ok(Request::Switchover {
        active: args.take::<Value>("side").map(|side| side == Value::Keyword("active")),
        wait: seconds(args.take("timeout").unwrap_or(0)),
        force: args.take("force").unwrap_or(false),
    })
}

pub(super) fn rtrv_dsmrpt(args: &mut Args) -> Result<Request> {
    let basis = args
        .take("percent")
        .map(Basis::Percent)
        .or_else(|| args.take::<u32>("level").map(|level| Basis::Level(level.into())));
    Ok(Request::CardReport { basis, with_cards: !args.is("data", "none") })
}

pub(super) fn rtrv_dsmlist(args: &mut Args) -> Result<Request> {
    let filter = CardFilter {
        clli: args.take("clli"),
        cardloc: args.take("cardloc"),
        status: args.take("status"),
    };
    Ok(Request::CardList { filter, in_full: args.is("data", "all") })
}

pub(super) fn dump_conn(args: &mut Args) -> Result<Request> {
    Ok(Request::DumpConnections(match args.take("type") {
        Some(Value::Keyword(kind)) if kind != "all" => Some(kind),
        _ => None,
    }))
}
