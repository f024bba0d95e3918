//! The config file: links, selectors, and the options of each service.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::NonZeroU16;

use anyhow::ensure;
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::numbers::{Digits, Form, Nature, Numbers};
use super::sccp::{Address, nature, plan};
use crate::net::{self, M3UA_PORT};
use crate::signalling::contacts;
use crate::values::keywords;

pub(super) const POINT_CODES: usize = 1 << 14;

/// One of ITU's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PointCode(pub(super) u16);

impl PointCode {
    pub const LAST: Self = Self(POINT_CODES as u16 - 1);
}

impl std::str::FromStr for PointCode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split('-').map(str::parse).collect::<Result<Vec<u16>, _>>().as_deref() {
            Ok([number]) if usize::from(*number) < POINT_CODES => Ok(Self(*number)),
            Ok([zone @ 0..8, area @ 0..256, point @ 0..8]) => {
                Ok(Self(zone << 11 | area << 3 | point))
            }
            _ => Err(format!(
                "{text:?} is no point code: a number up to 16383, or z-a-i up to 7-255-7"
            )),
        }
    }
}

impl<'de> Deserialize<'de> for PointCode {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let value = toml::Value::deserialize(from)?;
        value
            .as_str()
            .map_or_else(|| value.to_string().parse(), str::parse)
            .map_err(D::Error::custom)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    /// For SCTP, besides that of `--listen`.
    pub(super) more_addresses: Vec<IpAddr>,
    pub(super) heartbeat_s: Option<NonZeroU16>,
    pub(super) reconnect_s: Option<NonZeroU16>,
    /// For a link that has none of its own.
    pub(super) routing_context: Option<u32>,
    #[serde(rename = "link")]
    pub(super) links: Vec<Listed>,
    #[serde(rename = "selector")]
    pub(super) selectors: Vec<Selector>,
    pub(super) default_route: Option<DefaultRoute>,
    pub(super) numbers: Numbers,
    pub(super) gport: GPort,
    pub(super) gflex: GFlex,
    pub(super) inp: Inp,
    pub(super) ati: Ati,
}

/// A link that is meant to be there.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Listed {
    pub name: String,
    /// With none, the other side connects.
    #[serde(default, deserialize_with = "contacts::addresses::<_, M3UA_PORT>")]
    pub connect: Vec<net::Address>,
    #[serde(default, deserialize_with = "contacts::ranges")]
    pub from: Vec<IpNet>,
    #[serde(default)]
    pub local_port: u16,
    pub routing_context: Option<u32>,
    #[serde(default)]
    pub traffic_mode: TrafficMode,
    /// Those that are relayed to over this link, in preference to any other.
    #[serde(default)]
    pub point_codes: Vec<PointCode>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum TrafficMode {
    Override = 1,
    #[default]
    LoadShare = 2,
}

keywords! {
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    Service { GPort = "gport", GFlex = "gflex", Inp = "inp", Eir = "eir" }
}

/// It takes the messages whose called address has all that it names.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Selector {
    pub service: Service,
    form: Option<u8>,
    translation_type: Option<u8>,
    plan: Option<u8>,
    nature: Option<u8>,
    pub ssn: Option<u8>,
    /// What the title's digits are, whatever it says.
    pub as_plan: Option<u8>,
    pub as_nature: Option<Nature>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct DefaultRoute {
    pub point_code: PointCode,
    pub translation_type: u8,
}

/// Where a message's number is taken from.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Source {
    #[default]
    Map,
    Title,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum NotFound {
    /// Or refuse, if there is no default route.
    #[default]
    PassOn,
    Refuse,
    Answer,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct GPort {
    pub sri_number: Source,
    pub sri_sm_number: Source,
    pub digits: Form,
    /// MAP's number for that of a roaming number with a routing number in it.
    pub nature: Option<u8>,
    pub default_imsi: Option<Digits>,
    pub not_found: NotFound,
    pub indirect_routing: bool,
    pub omit_status: bool,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct GFlex {
    /// From how an E.214 title starts to how its IMSI does.
    pub mobile_titles: BTreeMap<Digits, Digits>,
    pub imsi_from_map: bool,
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Inp {
    pub digits: Form,
    pub nature: u8,
    pub plan: u8,
    /// Whether a number that has an SP is connected to that, rather than continued.
    pub connect_own_numbers: bool,
    pub release_cause: u8,
}

impl Default for Inp {
    fn default() -> Self {
        let (nature, plan) = (nature::NATIONAL, plan::E164);
        Self { digits: Form::RnDn, nature, plan, connect_own_numbers: false, release_cause: 31 }
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Ati {
    pub omit_rn: bool,
    pub omit_imsi: bool,
    pub omit_msisdn: bool,
    /// Whether a number with no record is not known to be ported, rather than unknown.
    pub answer_not_found: bool,
}

impl Listed {
    pub fn is_at(&self, ip: IpAddr) -> bool {
        contacts::is_at(&[], &self.from, ip) == Some(true)
    }
}

impl Selector {
    pub fn takes(&self, called: &Address) -> bool {
        let title = called.title.as_ref();
        let pairs = [
            (self.form, Some(title.map_or(0, |it| it.form))),
            (self.translation_type, title.and_then(|it| it.translation_type)),
            (self.plan, title.and_then(|it| it.plan)),
            (self.nature, title.and_then(|it| it.nature)),
            (self.ssn, Some(called.ssn.unwrap_or(0))),
        ];
        pairs.iter().all(|(wanted, had)| wanted.is_none() || wanted == had)
    }
}

impl Config {
    pub fn check(&self) -> anyhow::Result<()> {
        for (place, link @ Listed { name, .. }) in self.links.iter().enumerate() {
            net::check_name(name).map_err(anyhow::Error::msg)?;
            ensure!(
                self.links[..place].iter().all(|it| it.name != *name),
                "the link {name} is listed twice"
            );
            ensure!(
                link.connect.is_empty() != link.from.is_empty(),
                "the link {name} needs either connect or from"
            );
        }
        ensure!(
            self.default_route.is_none_or(|it| it.translation_type != 0),
            "the default route needs a translation-type that no question has, and 0 is the usual one"
        );
        let Self { numbers, gport, inp, .. } = self;
        let needs_country = numbers.network_code.is_some() || numbers.home_rn_form != Form::RnDn;
        ensure!(numbers.country_code.is_some() || !needs_country, "[numbers] needs a country-code");
        ensure!(gport.nature.is_none_or(|it| it < 8), "the nature of [gport] is up to 7");
        ensure!(
            gport.default_imsi.as_ref().is_none_or(|it| it.0.len() >= 5),
            "an IMSI has at least 5 digits"
        );
        ensure!(
            inp.nature < 128 && inp.release_cause < 128,
            "the nature and the cause of [inp] are up to 127"
        );
        ensure!(inp.plan < 8, "the plan of [inp] is up to 7");
        Ok(())
    }
}
