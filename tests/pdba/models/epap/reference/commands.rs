//! Random commands over so few numbers that they keep running into one another.

use std::fmt;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::subsequence;

pub const DN_FIRST: u64 = 20_000;
pub const IMSI_FIRST: u64 = 30_000;
pub const IMEI_FIRST: u64 = 40_000_000_000_000;
/// How many DNs, and how many IMEIs, are in play.
pub const NUMBERS: u64 = 24;

pub type Span = (u64, u64);
pub type Lists = [bool; 3];
/// An id, and whether it is an RN rather than an SP.
pub type Entity = (u8, bool);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Route {
    pub pt: Option<u8>,
    pub entity: Option<Entity>,
}

#[derive(Clone, Debug)]
pub enum Command {
    EnterEntity(Entity),
    DeleteEntity(Entity),
    EnterImsi {
        imsi: u64,
        dns: Vec<u64>,
        sp: Option<u8>,
        force: bool,
    },
    EnterDns {
        dns: Vec<u64>,
        route: Route,
        force: bool,
    },
    EnterBlock {
        span: Span,
        route: Route,
        force: bool,
    },
    UpdateImsi {
        imsi: u64,
        sp: u8,
    },
    /// Sets `pt` if there is one, and the entity or else none.
    UpdateDns {
        dns: Vec<u64>,
        route: Route,
    },
    MoveDns {
        dns: Vec<u64>,
        imsi: u64,
    },
    UpdateBlock {
        span: Span,
        route: Route,
    },
    DeleteImsi(u64),
    DeleteDn(u64),
    DeleteBlock(Span),
    EnterImei {
        imei: u64,
        lists: Lists,
        imsis: Vec<u64>,
        force: bool,
    },
    AddImsis {
        imei: u64,
        imsis: Vec<u64>,
    },
    UpdateImei {
        imei: u64,
        lists: Lists,
    },
    DeleteImei(u64),
    RemoveImsi {
        imei: Option<u64>,
        imsi: u64,
    },
    EnterImeiBlock {
        span: Span,
        lists: Lists,
    },
    DeleteImeiBlock(Span),
    FindDn(u64),
    FindImei(u64),
    ListDns(Span),
    ListBlocks(Span),
    ListImsis,
    ListEntities,
    ListImeis(Option<u64>),
    ListImeiBlocks,
}

use Command::*;

impl Command {
    pub fn list_everything() -> impl Iterator<Item = Self> {
        let all = (DN_FIRST, DN_FIRST + 99);
        let by_imsi = (0..10).map(|imsi| ListImeis(Some(IMSI_FIRST + imsi)));
        [ListDns(all), ListBlocks(all), ListImsis, ListEntities, ListImeis(None), ListImeiBlocks]
            .into_iter()
            .chain(by_imsi)
    }
}

fn span(first: u64) -> impl Strategy<Value = Span> {
    (0..NUMBERS / 4, 1..3u64)
        .prop_map(move |(start, length)| (first + start * 4, first + (start + length) * 4 - 1))
}

fn command() -> impl Strategy<Value = Command> {
    let (dn, imsi, imei) = (
        || DN_FIRST..DN_FIRST + NUMBERS,
        || IMSI_FIRST..IMSI_FIRST + 3,
        || IMEI_FIRST..IMEI_FIRST + 6,
    );
    let some = |first: u64, count: u64| {
        let size = prop_oneof![6 => 1..3usize, 1 => 3..10usize];
        size.prop_flat_map(move |size| {
            subsequence(Vec::from_iter(first..first + count), size).prop_shuffle()
        })
    };
    let (dns, imsis) = (|| some(DN_FIRST, NUMBERS), || some(IMSI_FIRST, 10));
    let entity = || (1..4u8, any::<bool>());
    let route = || {
        (option::of(0..2u8), option::weighted(0.8, entity()))
            .prop_map(|(pt, entity)| Route { pt, entity })
    };
    let (force, lists) = (any::<bool>, any::<Lists>);
    let enter_imsi = (imsi(), option::weighted(0.8, dns()), option::of(1..4u8), force()).prop_map(
        |(imsi, dns, sp, force)| EnterImsi {
            imsi,
            sp: if dns.is_some() { sp } else { sp.or(Some(1)) },
            dns: dns.unwrap_or_default(),
            force,
        },
    );
    prop_oneof![
        3 => entity().prop_map(EnterEntity),
        1 => entity().prop_map(DeleteEntity),
        5 => enter_imsi,
        4 => (dns(), route(), force()).prop_map(|(dns, route, force)| EnterDns { dns, route, force }),
        2 => (span(DN_FIRST), route(), force()).prop_map(|(span, route, force)| EnterBlock { span, route, force }),
        2 => (imsi(), 1..4u8).prop_map(|(imsi, sp)| UpdateImsi { imsi, sp }),
        3 => (dns(), route()).prop_map(|(dns, route)| UpdateDns { dns, route }),
        3 => (dns(), imsi()).prop_map(|(dns, imsi)| MoveDns { dns, imsi }),
        2 => (span(DN_FIRST), route()).prop_map(|(span, route)| UpdateBlock { span, route }),
        1 => imsi().prop_map(DeleteImsi),
        5 => dn().prop_map(DeleteDn),
        2 => span(DN_FIRST).prop_map(DeleteBlock),
        2 => (imei(), lists(), option::of(imsis()), force())
            .prop_map(|(imei, lists, imsis, force)| EnterImei { imei, lists, imsis: imsis.unwrap_or_default(), force }),
        2 => (imei(), imsis()).prop_map(|(imei, imsis)| AddImsis { imei, imsis }),
        1 => (imei(), lists()).prop_map(|(imei, lists)| UpdateImei { imei, lists }),
        1 => imei().prop_map(DeleteImei),
        2 => (option::of(imei()), imsi()).prop_map(|(imei, imsi)| RemoveImsi { imei, imsi }),
        1 => (span(IMEI_FIRST), lists()).prop_map(|(span, lists)| EnterImeiBlock { span, lists }),
        1 => span(IMEI_FIRST).prop_map(DeleteImeiBlock),
        2 => dn().prop_map(FindDn),
        1 => (IMEI_FIRST..IMEI_FIRST + NUMBERS).prop_map(FindImei),
        1 => span(DN_FIRST).prop_map(ListDns),
        1 => span(DN_FIRST).prop_map(ListBlocks),
        2 => proptest::sample::select(Vec::from_iter(Command::list_everything())),
    ]
}

/// Each transaction's commands, and whether it is aborted. One command alone goes in single mode.
pub fn transactions(count: usize) -> impl Strategy<Value = Vec<(Vec<Command>, bool)>> {
    let commands = prop_oneof![4 => vec(command(), 1), 1 => vec(command(), 2..12)];
    vec((commands, proptest::bool::weighted(0.25)), 0..count)
}

pub fn yes_no(value: bool) -> &'static str {
    if value { "yes" } else { "no" }
}

pub fn lists_text([white, gray, black]: &Lists) -> String {
    format!("white {}, gray {}, black {}", yes_no(*white), yes_no(*gray), yes_no(*black))
}

pub fn entity_text((id, is_rn): &Entity) -> String {
    if *is_rn {
        format!("id {id}, type RN, pctype none")
    } else {
        format!("id {id}, type SP, pctype natl, pc 1, ri GT, ccgt no")
    }
}

/// `, label value` for each value.
pub fn each<T: fmt::Display>(label: &str, values: impl IntoIterator<Item = T>) -> String {
    values.into_iter().map(|value| format!(", {label} {value}")).collect()
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let entity = self.entity.map(|(id, is_rn)| each(if is_rn { "rn" } else { "sp" }, [id]));
        write!(f, "{}{}", each("pt", self.pt), entity.unwrap_or_default())
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let update = |route: &Route| {
            format!("{route}{}", if route.entity.is_none() { ", sp none, rn none" } else { "" })
        };
        let forced = |force: &bool| each("force", [yes_no(*force)]);
        let dn_block = |(first, last): &Span| format!("bdn {first}, edn {last}");
        let imei_block = |(first, last): &Span| format!("bimei {first}, eimei {last}");
        let all_imeis = imei_block(&(IMEI_FIRST, IMEI_FIRST + 99));
        let (verb, params) = match self {
            EnterEntity(entity) => ("ent_entity", entity_text(entity)),
            DeleteEntity((id, is_rn)) => {
                ("dlt_entity", format!("id {id}, type {}", if *is_rn { "RN" } else { "SP" }))
            }
            EnterImsi { imsi, dns, sp, force } => (
                "ent_sub",
                format!("imsi {imsi}{}{}{}", each("dn", dns), each("sp", sp), forced(force)),
            ),
            EnterDns { dns, route, force } => {
                ("ent_sub", format!("{}{route}{}", each("dn", dns), forced(force)))
            }
            EnterBlock { span, route, force } => {
                ("ent_sub", format!("{}{route}{}", dn_block(span), forced(force)))
            }
            UpdateImsi { imsi, sp } => ("upd_sub", format!("imsi {imsi}, sp {sp}")),
            UpdateDns { dns, route } => ("upd_sub", each("dn", dns) + &update(route)),
            MoveDns { dns, imsi } => ("upd_sub", format!("imsi {imsi}{}", each("dn", dns))),
            UpdateBlock { span, route } => ("upd_sub", dn_block(span) + &update(route)),
            DeleteImsi(imsi) => ("dlt_sub", format!("imsi {imsi}")),
            DeleteDn(dn) => ("dlt_sub", format!("dn {dn}")),
            DeleteBlock(span) => ("dlt_sub", dn_block(span)),
            EnterImei { imei, lists, imsis, force } => (
                "ent_eir",
                format!(
                    "imei {imei}, {}{}{}",
                    lists_text(lists),
                    each("imsi", imsis),
                    forced(force)
                ),
            ),
            AddImsis { imei, imsis } => ("ent_eir", format!("imei {imei}{}", each("imsi", imsis))),
            UpdateImei { imei, lists } => {
                ("upd_eir", format!("imei {imei}, {}", lists_text(lists)))
            }
            DeleteImei(imei) => ("dlt_eir", format!("imei {imei}")),
            RemoveImsi { imei, imsi } => ("dlt_eir", format!("imsi {imsi}{}", each("imei", imei))),
            EnterImeiBlock { span, lists } => {
                ("ent_eir", format!("{}, {}", imei_block(span), lists_text(lists)))
            }
            DeleteImeiBlock(span) => ("dlt_eir", imei_block(span)),
            FindDn(dn) => ("rtrv_sub", format!("dn {dn}")),
            FindImei(imei) => ("rtrv_eir", format!("imei {imei}")),
            ListDns(span) => ("rtrv_sub", dn_block(span)),
            ListBlocks(span) => ("rtrv_sub", dn_block(span) + ", type block"),
            ListImsis => ("rtrv_sub", "bimsi 00000, eimsi 99999".into()),
            ListEntities => ("rtrv_entity", String::new()),
            ListImeis(imsi) => ("rtrv_eir", all_imeis + &each("imsi", imsi)),
            ListImeiBlocks => ("rtrv_eir", all_imeis + ", type block"),
        };
        write!(f, "{verb}({})", params.trim_start_matches(", "))
    }
}
