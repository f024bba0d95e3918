//! Every verb, its parameters and the values that they take. The parser and the shell share it.

use super::request::{self, Args, Request};
use super::syntax::is_decimal;
use super::{Dialect, Style};
use crate::engine::txn::Durability;
use crate::models::epap::code::{Code, Detail, Result, invalid_value};
use crate::models::epap::command::Extent;
use crate::models::epap::records::{
    Asd, DigitAction, Dn, EPAP_PT_MAX, EntityId, EntityType, GroupCode, Imei, Imsi, PcType,
    PointCode, RoutingIndicator,
};
use crate::rtdb::{CARDLOC_MAX, Status, check_clli};
use crate::values::{Keyword, Number};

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

#[derive(Clone, Copy)]
pub(crate) struct Param {
    pub label: &'static str,
    pub(super) form: Form,
    /// What it takes in the other dialects, if that is more.
    wider: Option<Form>,
    /// A word that may stand in place of a value, such as `none`.
    or_word: Option<&'static str>,
    pub(super) repeats: bool,
    pub(super) repeats_for_udr: bool,
    pub(super) bare_is_none: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Form {
    Integer(u32, u32),
    Words(&'static [&'static str]),
    Dn,
    Imsi,
    /// An IMSI that takes no number prefix.
    PlainImsi,
    Imei,
    Asd,
    EntityId,
    PointCode,
    GroupCode,
    Clli,
    Version,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    /// The parameter's `or_word`.
    Word,
    Integer(u32),
    Keyword(&'static str),
    Dn(Dn),
    Imsi(Imsi),
    Imei(Imei),
    Asd(Asd),
    EntityId(EntityId),
    PointCode(PointCode),
    GroupCode(GroupCode),
    Text(String),
    Version {
        known: bool,
    },
}

const fn param(label: &'static str, form: Form) -> Param {
    Param {
        label,
        form,
        wider: None,
        or_word: None,
        repeats: false,
        repeats_for_udr: false,
        bare_is_none: false,
    }
}

const fn integer(label: &'static str, min: u32, max: u32) -> Param {
    param(label, Form::Integer(min, max))
}

const fn words(label: &'static str, words: &'static [&'static str]) -> Param {
    param(label, Form::Words(words))
}

const fn yes_no(label: &'static str) -> Param {
    words(label, bool::WORDS)
}

impl Param {
    const fn or(self, word: &'static str) -> Self {
        Self { or_word: Some(word), ..self }
    }

    const fn wider(self, min: u32, max: u32) -> Self {
        Self { wider: Some(Form::Integer(min, max)), ..self }
    }

    const fn repeated(self) -> Self {
        Self { repeats: true, ..self }
    }
}

const IID: Param = integer("iid", 1, u32::MAX);
const TIMEOUT: Param = integer("timeout", 0, 3600);
const FORCE: Param = yes_no("force");
const DN: Param = param("dn", Form::Dn);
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

impl Param {
    /// The words that it takes, besides any numbers.
    pub fn keywords(&self) -> impl Iterator<Item = &'static str> + use<> {
        let words = if let Form::Words(words) = self.form { words } else { &[] };
        words.iter().copied().chain(self.or_word)
    }

    pub(super) fn read(&self, text: &str, style: Style) -> Result<Value> {
        if self.or_word.is_some_and(|word| word.eq_ignore_ascii_case(text)) {
            return Ok(Value::Word);
        }
        let is_wide = style.dialect != Dialect::Epap;
        let value = match self.wider.filter(|_| is_wide).unwrap_or(self.form) {
            Form::Integer(min, max) => {
                // Subsystem 1 is SCCP's own management.
                let reserved = |value: &u32| self.label == "ssn" && *value == 1;
                let valid = |value: &u32| {
                    is_decimal(text) && (min..=max).contains(value) && !reserved(value)
                };
                text.parse().ok().filter(valid).map(Value::Integer)
            }
            Form::Words(words) => words
                .iter()
                .find(|word| word.eq_ignore_ascii_case(text))
                .map(|word| Value::Keyword(word)),
            Form::Dn => prefixed(text, style.dn_prefix)
                .and_then(Dn::new)
                .filter(|dn| is_wide || dn.suits_epap())
                .map(Value::Dn),
            Form::Imsi => prefixed(text, style.imsi_prefix).and_then(Imsi::new).map(Value::Imsi),
            Form::PlainImsi => Number::parse(text).and_then(Imsi::new).map(Value::Imsi),
            Form::Imei => return self.imei(text).map(Value::Imei),
            Form::Asd => Asd::parse(text).filter(|asd| is_wide || asd.is_number()).map(Value::Asd),
            Form::EntityId => {
                EntityId::parse(text).filter(|id| is_wide || id.is_number()).map(Value::EntityId)
            }
            Form::PointCode => PointCode::parse(text).map(Value::PointCode),
            Form::GroupCode => {
                let letters =
                    text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
                GroupCode::from(&text.to_ascii_lowercase())
                    .ok()
                    .filter(|_| letters)
                    .map(Value::GroupCode)
            }
            Form::Clli => check_clli(text).ok().map(Value::Text),
            Form::Version => Some(Value::Version { known: text == "1.0" }),
        };
        value.ok_or_else(|| invalid_value(self.label))
    }

    fn imei(&self, text: &str) -> Result<Imei> {
        const DIGITS: usize = 14;
        let sent = Number::parse(text).ok_or_else(|| invalid_value(self.label))?;
        let imei = text.get(..DIGITS).and_then(Number::parse).and_then(Imei::new);
        let imei = imei.ok_or_else(|| invalid_value(self.label))?;
        let (digits, check) = text.split_at(DIGITS);
        match check.chars().next() {
            Some(check) if check.to_digit(16) != Some(check_digit(digits)) => {
                Err(Code::CheckDigitError.with(Detail::CheckDigit(self.label, sent)))
            }
            _ => Ok(imei),
        }
    }
}

fn prefixed(text: &str, prefix: Option<Number>) -> Option<Number> {
    match (text.strip_prefix('#'), prefix) {
        (Some(whole), _) => Number::parse(whole),
        (None, Some(prefix)) => Number::parse(text)?.with_prefix(prefix),
        (None, None) => Number::parse(text),
    }
}

/// Luhn's check digit for an even number of digits: in base 16 if any is a letter, as for an MEID.
fn check_digit(digits: &str) -> u32 {
    let base = if is_decimal(digits) { 10 } else { 16 };
    let weighted =
        digits.chars().filter_map(|digit| digit.to_digit(16)).zip([1, 2].into_iter().cycle());
    let sum: u32 =
        weighted.map(|(digit, weight)| digit * weight / base + digit * weight % base).sum();
    (base - sum % base) % base
}
