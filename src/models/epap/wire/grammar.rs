//! Every verb, its parameters and the values that they take. The parser and the shell share it.

use super::Dialect;
use super::param::{Form, Param, integer, param, words, yes_no};
use super::request::{self, Args, Request};
use crate::engine::txn::Durability;
use crate::models::epap::code::Result;
use crate::models::epap::command::Extent;
use crate::models::epap::records::{
    DigitAction, EPAP_PT_MAX, EntityType, PcType, RoutingIndicator,
};
use crate::rtdb::{CARDLOC_MAX, Status};
use crate::values::Keyword;

const ALIASES: &[(&str, &str)] = &[
    ("rpsize", "rspsize"),
    ("grey", "gray"),
    ("allow", "white"),
    ("block", "black"),
    ("cli", "clli"),
    ("rsplit", "split"),
];

pub(crate) struct Verb {
    pub name: &'static str,
    groups: &'static [&'static [Param]],
    pub(super) build: fn(&mut Args) -> Result<Request>,
}

const IID: Param = integer("iid", 1, u32::MAX);
const TIMEOUT: Param = integer("timeout", 0, 3600);
const FORCE: Param = yes_no("force");
pub(super) const DN: Param = param("dn", Form::Dn);
const IMSI: Param = param("imsi", Form::Imsi);
const PT: Param = integer("pt", 0, EPAP_PT_MAX as u32).wider(0, 40).or("none");
const SP: Param = param("sp", Form::EntityId);
const RN: Param = param("rn", Form::EntityId);
const SVN: Param = integer("svn", 0, 99);
const DATA: Param = words("data", Extent::WORDS);
const BLOCK_OR_SINGLE: Param = words("type", &["single", "block"]);
const ROWS_MAX: u32 = 40_000_000;

const DN_BLOCK: &[Param] = &[param("bdn", Form::Dn), param("edn", Form::Dn)];
const IMSI_RANGE: &[Param] = &[param("bimsi", Form::Imsi), param("eimsi", Form::Imsi)];
const ROUTING_OR_NONE: &[Param] = &[PT, SP.or("none"), RN.or("none")];
const LATER_ROUTING: &[Param] = &[
    param("vms", Form::EntityId).or("none"),
    param("grn", Form::EntityId).or("none"),
    param("asd", Form::Asd).or("none"),
    integer("st", 0, 1).or("none"),
    param("nsdn", Form::Dn).or("none"),
    yes_no("cgbl").or("none"),
    yes_no("cdbl").or("none"),
    integer("lsblset", 0, 255).or("none"),
    yes_no("split").or("none"),
];
const ENTITY: &[Param] = &[param("id", Form::EntityId), words("type", EntityType::WORDS)];
const TRANSLATION: &[Param] = &[
    words("pctype", PcType::WORDS),
    param("pc", Form::PointCode),
    param("gc", Form::GroupCode).or("none"),
    words("ri", RoutingIndicator::WORDS),
    integer("ssn", 0, 255).or("none"),
    yes_no("ccgt"),
    integer("ntt", 0, 255).or("none"),
    integer("nnai", 0, 127).or("none"),
    integer("nnp", 0, 15).or("none"),
    words("da", DigitAction::WORDS),
];
const SRFIMSI: Param = param("srfimsi", Form::PlainImsi).or("none");
const IMEIS: &[Param] =
    &[param("imei", Form::Imei), param("bimei", Form::Imei), param("eimei", Form::Imei)];
const LISTS: &[Param] = &[yes_no("white"), yes_no("gray"), yes_no("black")];
const CONNECT: &[Param] = &[
    param("version", Form::Version),
    integer("rspsize", 1, 32),
    words("switchactn", &["none", "close"]),
    words("endchar", &["null", "newline"]),
    integer("idletimeout", 1, 44640).wider(0, 44640).or("none"),
    words("txnmode", &["normal", "single"]),
    words("durability", Durability::WORDS),
    words("dialect", Dialect::WORDS),
    yes_no("dsmrpt"),
    integer("dsmrptperc", 1, 100),
    integer("dsmrptfreq", 1, 86400),
];

const fn verb(
    name: &'static str,
    groups: &'static [&'static [Param]],
    build: fn(&mut Args) -> Result<Request>,
) -> Verb {
    Verb { name, groups, build }
}

#[rustfmt::skip]
pub(crate) const VERBS: &[Verb] = &[
    verb("ent_sub", &[&[DN.repeated(), IMSI, PT, SP, RN, FORCE, TIMEOUT], DN_BLOCK, IMSI_RANGE, LATER_ROUTING], request::ent_sub),
    verb("upd_sub", &[&[DN.repeated(), IMSI, TIMEOUT], DN_BLOCK, IMSI_RANGE, ROUTING_OR_NONE, LATER_ROUTING], request::upd_sub),
    verb("dlt_sub", &[&[Param { repeats_for_udr: true, ..DN }, IMSI, TIMEOUT], DN_BLOCK, IMSI_RANGE], request::dlt_sub),
    verb("rtrv_sub", &[
        &[DN, IMSI], IMSI_RANGE, DN_BLOCK, ROUTING_OR_NONE, LATER_ROUTING,
        &[BLOCK_OR_SINGLE, DATA, integer("num", 1, ROWS_MAX)],
    ], request::rtrv_sub),
    verb("ent_entity", &[ENTITY, TRANSLATION, &[SRFIMSI, TIMEOUT]], request::ent_entity),
    verb("upd_entity", &[ENTITY, TRANSLATION, &[Param { bare_is_none: true, ..SRFIMSI }, TIMEOUT]], request::upd_entity),
    verb("dlt_entity", &[ENTITY, &[TIMEOUT]], request::dlt_entity),
    verb("rtrv_entity", &[
        ENTITY, &[param("bid", Form::EntityId), param("eid", Form::EntityId), DATA, integer("num", 1, 150_000)],
    ], request::rtrv_entity),
    verb("ent_eir", &[IMEIS, LISTS, &[SVN, IMSI.repeated(), FORCE, TIMEOUT]], request::ent_eir),
    verb("upd_eir", &[IMEIS, LISTS, &[SVN, TIMEOUT]], request::upd_eir),
    verb("dlt_eir", &[IMEIS, &[IMSI.or("all").repeated(), TIMEOUT]], request::dlt_eir),
    verb("rtrv_eir", &[
        IMEIS, LISTS, &[IMSI, BLOCK_OR_SINGLE, words("data", &["all", "count"]), integer("num", 0, ROWS_MAX)],
    ], request::rtrv_eir),
    verb("begin_txn", &[&[words("type", &["read", "write"]), TIMEOUT]], request::begin_txn),
    verb("end_txn", &[], |_| Ok(Request::End)),
    verb("abort_txn", &[], |_| Ok(Request::Abort)),
    verb("connect", &[CONNECT], request::connect),
    verb("disconnect", &[], |_| Ok(Request::Disconnect)),
    verb("switchover", &[&[words("side", &["active", "standby"]), TIMEOUT, FORCE]], request::switchover),
    verb("rtrv_dsmrpt", &[
        &[integer("percent", 1, 100), integer("level", 1, u32::MAX), words("data", &["status", "except", "none"])],
    ], request::rtrv_dsmrpt),
    verb("rtrv_dsmlist", &[
        &[param("clli", Form::Clli), integer("cardloc", 0, CARDLOC_MAX), words("status", Status::WORDS), words("data", &["status", "all"])],
    ], request::rtrv_dsmlist),
    verb("status", &[], |_| Ok(Request::Status)),
    verb("dump_conn", &[&[words("type", &["all", "PDBI", "RTDB", "MAINT", "MATE"])]], request::dump_conn),
];

impl Verb {
    pub fn named(name: &str) -> Option<&'static Self> {
        VERBS.iter().find(|verb| verb.name.eq_ignore_ascii_case(name))
    }

    pub fn params(&self) -> impl Iterator<Item = &'static Param> + use<> {
        self.groups.iter().copied().flatten().chain([&IID])
    }

    pub fn param(&self, label: &str) -> Option<&'static Param> {
        let find =
            |label: &str| self.params().find(|param| param.label.eq_ignore_ascii_case(label));
        find(label).or_else(|| {
            find(ALIASES.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(label))?.1)
        })
    }
}
