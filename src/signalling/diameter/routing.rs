//! Which identity and which type of destination each request is looked up by.

use anyhow::ensure;
use serde::Deserialize;
use serde::de::{Deserializer, Error};

use super::codec::{Header, Message};
use super::codes::{Outcome, application};
use super::fault::Result;
use super::identities::{self, Kind, Source};
use crate::dsm::Lookup;
use crate::models::{self, Identity};
use crate::values::{Keyword, keywords};

/// How many of a request's identities are looked up.
const IDENTITIES_MAX: usize = 8;

keywords! {
    Interface { Cx = "cx", Sh = "sh", S6a = "s6a", Gx = "gx", Gy = "gy", Rx = "rx", S6m = "s6m", S6t = "s6t" }
}

/// Either name may be empty.
#[derive(Clone)]
pub(super) struct Server {
    pub host: String,
    pub realm: String,
}

#[derive(Clone)]
pub(super) struct Route {
    pub application: u32,
    /// With none, it is for any.
    pub commands: Vec<u32>,
    pub sources: Vec<Source>,
    /// Those that are used, in the order in which they are tried. With none, all are, as they come.
    kinds: Vec<Kind>,
    destination: String,
    /// For a subscriber that has none.
    default: Option<Server>,
    unknown: Outcome,
}

/// A `[[route]]` of the config file. What it leaves out stays as the application's default has it.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct RouteChange {
    #[serde(deserialize_with = "application_id")]
    application: u32,
    commands: Option<Vec<u32>>,
    avps: Option<Vec<Source>>,
    identities: Option<Vec<Kind>>,
    destination: Option<String>,
    #[serde(default, deserialize_with = "super::name")]
    default_host: String,
    #[serde(default, deserialize_with = "super::name")]
    default_realm: String,
    unknown_result: Option<u32>,
    unknown_experimental_result: Option<u32>,
}

fn application_id<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<u32, D::Error> {
    let id = match toml::Value::deserialize(from)? {
        toml::Value::String(name) => Interface::from_word(&name).map(|it| it.route().application),
        value => value.as_integer().and_then(|id| id.try_into().ok()),
    };
    let wanted = || format!("it is a number, or one of {}", Interface::WORDS.join(", "));
    id.filter(|id| ![application::BASE, application::RELAY].contains(id))
        .ok_or_else(|| D::Error::custom(wanted()))
}

impl Interface {
    pub(super) fn route(self) -> Route {
        use Source::{PublicIdentity, SubscriptionId, UserIdentifier, UserIdentity, UserName};
        let (application, commands, sources, destination): (_, &[_], &[_], _) = match self {
            Self::Cx => {
                (application::CX, &[302, 300, 301, 303], &[PublicIdentity, UserName], "imshss")
            }
            Self::Sh => (application::SH, &[306, 307, 308], &[UserIdentity], "imshss"),
            Self::S6a => (application::S6A, &[318, 316, 321, 323], &[UserName], "ltehss"),
            Self::Gx => (application::GX, &[272], &[SubscriptionId], "pcrf"),
            Self::Gy => (application::GY, &[272], &[SubscriptionId], "ocs"),
            Self::Rx => (application::RX, &[265], &[SubscriptionId], "pcrf"),
            Self::S6m => (application::S6M, &[], &[UserIdentifier], "mtchss"),
            Self::S6t => (application::S6T, &[], &[UserIdentifier], "mtchss"),
        };
        let is_of_hss = application::is_stateless(application);
        Route {
            application,
            commands: commands.into(),
            sources: sources.into(),
            kinds: Vec::new(),
            destination: destination.into(),
            default: None,
            unknown: if is_of_hss { Outcome::USER_UNKNOWN } else { Outcome::SUBSCRIBER_UNKNOWN },
        }
    }
}

fn defaults() -> impl Iterator<Item = Route> {
    Interface::ALL.iter().map(|interface| interface.route())
}

impl RouteChange {
    pub fn check(&self) -> anyhow::Result<()> {
        let (route, types) = (self.route(), models::DESTINATION_TYPES);
        let id = route.application;
        ensure!(!route.sources.is_empty(), "the route of application {id} needs avps");
        ensure!(
            types.contains(&&*route.destination),
            "the route of application {id} needs a destination, which is one of {}",
            types.join(", ")
        );
        ensure!(
            self.unknown_result.and(self.unknown_experimental_result).is_none(),
            "the route of application {id} has two results for an unknown subscriber"
        );
        let (Outcome::Base(result) | Outcome::Experimental(result)) = route.unknown;
        ensure!((3000..6000).contains(&result), "{result} is no result of a failure");
        Ok(())
    }

    fn route(&self) -> Route {
        let own = self.clone();
        let usual = defaults().find(|it| it.application == own.application).unwrap_or_else(|| {
            let (commands, sources, destination) = Default::default();
            Route { commands, sources, destination, ..Interface::Gy.route() }
        });
        let unknown = own.unknown_experimental_result.map(Outcome::Experimental);
        let default = Server { host: own.default_host, realm: own.default_realm };
        Route {
            application: own.application,
            commands: own.commands.unwrap_or(usual.commands),
            sources: own.avps.unwrap_or(usual.sources),
            kinds: own.identities.unwrap_or_default(),
            destination: own.destination.unwrap_or(usual.destination),
            default: Some(default).filter(|it| !it.host.is_empty() || !it.realm.is_empty()),
            unknown: unknown.or(own.unknown_result.map(Outcome::Base)).unwrap_or(usual.unknown),
        }
    }
}

/// The first that suits a request counts.
pub(super) fn table(changes: &[RouteChange]) -> Vec<Route> {
    changes.iter().map(RouteChange::route).chain(defaults()).collect()
}

impl Route {
    pub fn suits(&self, header: Header) -> bool {
        self.application == header.application
            && (self.commands.is_empty() || self.commands.contains(&header.command))
    }

    /// The first identity that has a server of this type, or is blacklisted, decides.
    pub fn server(&self, request: Message, lookup: &Lookup) -> Result<Server> {
        let mut found = identities::of(request, &self.sources)?;
        if !self.kinds.is_empty() {
            let rank = |identity: &_| self.kinds.iter().position(|it| *it == Kind::of(identity));
            found.retain(|identity| rank(identity).is_some());
            found.sort_by_key(rank);
        }
        let valid = found.iter().filter_map(|identity| Identity::new(identity).ok());
        for resolution in lookup.resolve_aliases(&Vec::from_iter(valid.take(IDENTITIES_MAX)))? {
            if resolution.blacklisted {
                return Err(self.unknown.into());
            }
            let mut destinations = resolution.destinations.into_iter();
            if let Some(it) = destinations.find(|it| it.r#type == self.destination) {
                return match it.fqdn.is_empty() && it.realm.is_empty() {
                    false => Ok(Server { host: it.fqdn, realm: it.realm }),
                    true => Err(Outcome::UNABLE_TO_DELIVER
                        .because(format_args!("the destination {} has no FQDN or realm", it.name))),
                };
            }
        }
        self.default.clone().ok_or(self.unknown.into())
    }
}
