//! From a request's text to a typed command, by which parameters it combines.

mod args;
mod eir;
mod entity;
mod profile;
mod subscription;

use std::time::Duration;

pub(super) use args::Args;
pub(super) use eir::{dlt_eir, ent_eir, rtrv_eir, upd_eir};
pub(super) use entity::{dlt_entity, ent_entity, rtrv_entity, upd_entity};
pub(super) use subscription::{dlt_sub, ent_sub, rtrv_sub, upd_sub};

use super::grammar::{Param, Value, Verb};
use super::{Dialect, Style, syntax};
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

/// The request's `iid`, which even a refusal carries, and what it asks for.
pub(crate) fn parse(text: &str, style: Style) -> (Option<u32>, Result<Request>) {
    (syntax::find_iid(text), read(text, style))
}

/// What ends the replies from a `connect` on, which even its refusal must heed.
pub(crate) fn terminator(text: &str) -> Option<u8> {
    syntax::has_verb(text, "connect").then(|| match syntax::find_value(text, "endchar") {
        Some(word) if word.eq_ignore_ascii_case("newline") => b'\n',
        _ => 0,
    })
}

pub(crate) fn read(text: &str, style: Style) -> Result<Request> {
    let (verb, params) = syntax::parse(text, style.dialect)?;
    build(verb, &params, style)
}

/// The request that a verb makes with these values.
pub(crate) fn build(
    verb: &Verb,
    params: &[(&'static Param, &str)],
    style: Style,
) -> Result<Request> {
    let mut args = Args::read(params, style)?;
    let request = (verb.build)(&mut args)?;
    args.finish().map(|()| request)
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
    // See `terminator`.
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

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::models::epap::wire::grammar::VERBS;
    use crate::values::{Keyword, Number};

    /// Near enough to a request to reach every stage of the parser.
    fn near_request() -> impl Strategy<Value = String> {
        let value = prop_oneof![
            4 => "#?[0-9a-f]{1,16}",
            2 => "[0-9]{1,2}",
            1 => "[0-9]{14,15}",
            1 => "(s-)?[0-9]{1,6}(-[0-9]{0,3}){0,3}",
            2 => select(&["none", "all", "yes", "SP", "RN", "natl", "block", "count"][..]).prop_map(String::from),
            1 => "\\PC{0,16}",
        ];
        (0..VERBS.len(), vec((any::<Index>(), value), 0..5)).prop_map(|(verb, params)| {
            let labels: Vec<_> = VERBS[verb].params().map(|param| param.label).collect();
            let params: Vec<_> = params
                .iter()
                .map(|(label, value)| format!("{} {value}", label.get(&labels)))
                .collect();
            format!("{}({})", VERBS[verb].name, params.join(", "))
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_parses_or_gets_a_printable_refusal(
            text in prop_oneof![8 => near_request(), 1 => ".*"],
            cut in proptest::option::weighted(0.2, any::<Index>()),
            prefix in proptest::option::of("[0-9]{1,15}"),
            dialect in select(Dialect::ALL),
        ) {
            let text = cut.map_or(&*text, |cut| &text[..text.floor_char_boundary(cut.index(text.len() + 1))]);
            let dn_prefix = prefix.and_then(|prefix| Number::parse(&prefix));
            let style = Style { dn_prefix, ..Style::plain(dialect) };
            if let (iid, Err(refusal)) = parse(text, style) {
                let mut reply = String::new();
                style.refusal(&refusal).render("rsp", iid, &mut reply);
                prop_assert!([1004, 1012, 1019, 1023, 1037].contains(&(refusal.code as u32)), "{}", reply);
                prop_assert!(reply.bytes().all(|byte| (32..127).contains(&byte)), "{}", reply);
            }
        }
    }

    #[test]
    fn idletimeout_is_in_minutes() {
        let Ok(Request::Connect(options)) = parse("connect(idletimeout 2)", Style::default()).1
        else {
            panic!()
        };
        assert_eq!(options.idle_timeout, Some(Duration::from_secs(120)));
    }
}
