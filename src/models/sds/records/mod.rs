//! The values of records, and their rows.

pub(super) mod key;
pub(super) mod split;

use bytes::Bytes;
use prost::Message;

use crate::engine::store::{Error, Read, Result, Table, Tallies};
use crate::front::settings::{Capacity, Settings};
use crate::proto::v1 as pb;
use crate::values::{Keyword, keywords};
use key::{Key, Kind};
use split::Split;

/// For each destination, host and domain, how many records name it.
pub(crate) const USAGE: Table = Table::derived(3);
/// From an account id to the key of its subscriber.
pub(crate) const ACCOUNTS: Table = Table::derived(4);

/// The kinds that a subscriber can have, and how many of each.
pub(crate) const MEMBERS_MAX: [(Kind, usize); 3] =
    [(Kind::Imsi, 6), (Kind::Msisdn, 6), (Kind::ExternalId, 10)];

keywords! {
    Type {
        ImsHss = "imshss", LteHss = "ltehss", Pcrf = "pcrf", Ocs = "ocs", Ofcs = "ofcs", Aaa = "aaa",
        UserDef1 = "userdef1", UserDef2 = "userdef2", MtcHss = "mtchss",
    }
}

pub(crate) const TYPES: usize = Type::ALL.len();

/// A name for each type. An empty one is none.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Destinations(pub [String; TYPES]);

impl Destinations {
    pub fn iter(&self) -> impl Iterator<Item = (Type, &str)> {
        let all = Type::ALL.iter().copied().zip(self.0.iter().map(String::as_str));
        all.filter(|(_, name)| !name.is_empty())
    }

    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Destination {
    pub of_type: Type,
    pub fqdn: String,
    pub realm: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Route {
    pub destinations: Destinations,
    pub subscriber: Option<Key>,
}

/// Far more addresses than any subscriber has. Looking for repeats among more would take long.
const DISTINCT_MAX: usize = 256;

/// Those of a subscriber, or those that a request gives.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Addresses {
    /// Empty if there is none.
    pub account: String,
    /// Up to [`DISTINCT_MAX`], none is there twice. A subscriber has them in ascending order.
    pub routes: Vec<Key>,
}

impl Addresses {
    pub fn of(&self, kind: Kind) -> impl Iterator<Item = &Key> {
        self.routes.iter().filter(move |key| key.kind() == kind)
    }

    /// Whether one subscriber can have them all.
    pub fn fit(&self) -> bool {
        MEMBERS_MAX.iter().all(|(kind, most)| self.of(*kind).count() <= *most)
    }

    /// The same, were each MSISDN there twice.
    pub fn fits_with_twins(&self) -> bool {
        MEMBERS_MAX
            .iter()
            .all(|(kind, most)| *kind != Kind::Msisdn || 2 * self.of(*kind).count() <= *most)
    }

    pub fn is_empty(&self) -> bool {
        self.account.is_empty() && self.routes.is_empty()
    }

    pub fn add(&mut self, key: Key) {
        if self.routes.len() > DISTINCT_MAX || !self.routes.contains(&key) {
            self.routes.push(key);
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Destination(Destination),
    /// A destination's E.164 address.
    Map(String),
    /// A host or a blacklisted number, which is only its name.
    Mark,
    Route(Box<Route>),
    Subscriber(Addresses),
    Split(Split),
}

pub(crate) fn damaged(what: &str) -> Error {
    Error::Damaged(format!("{what} of SDS"))
}

impl Value {
    pub fn decode(kind: Kind, bytes: Bytes) -> Result<Self> {
        Ok(match kind {
            Kind::Destination => {
                let pb::SdsDestinationRecord { r#type, fqdn, realm } = Message::decode(bytes)?;
                let of_type = Type::at(r#type as usize).ok_or_else(|| damaged("a type"))?;
                Self::Destination(Destination { of_type, fqdn, realm })
            }
            Kind::Map => Self::Map(pb::SdsMapRecord::decode(bytes)?.e164),
            Kind::Host | Kind::ImsiBlacklist | Kind::MsisdnBlacklist => Self::Mark,
            Kind::Split => Self::Split(Split::decode(bytes)?),
            Kind::Subscriber => {
                let pb::SdsSubscriberRecord { account_id, routes } = Message::decode(bytes)?;
                let routes = routes.iter().map(|key| Key::decode(key)).collect::<Result<_>>()?;
                Self::Subscriber(Addresses { account: account_id, routes })
            }
            _ => {
                let pb::SdsRouteRecord { destinations, subscriber } = Message::decode(bytes)?;
                let mut names = destinations.into_iter();
                Self::Route(Box::new(Route {
                    destinations: Destinations(std::array::from_fn(|_| {
                        names.next().unwrap_or_default()
                    })),
                    subscriber: (!subscriber.is_empty())
                        .then(|| Key::decode(&subscriber))
                        .transpose()?,
                }))
            }
        })
    }

    pub fn encode(self) -> Vec<u8> {
        let bytes = |key: &Key| Bytes::copy_from_slice(key.bytes());
        match self {
            Self::Destination(Destination { of_type, fqdn, realm }) => {
                pb::SdsDestinationRecord { r#type: of_type as u32, fqdn, realm }.encode_to_vec()
            }
            Self::Map(e164) => pb::SdsMapRecord { e164 }.encode_to_vec(),
            Self::Mark => Vec::new(),
            Self::Split(split) => split.encode(),
            Self::Route(route) => {
                let subscriber = route.subscriber.as_ref().map(bytes).unwrap_or_default();
                let mut destinations = Vec::from(route.destinations.0);
                while destinations.pop_if(|name| name.is_empty()).is_some() {}
                pb::SdsRouteRecord { destinations, subscriber }.encode_to_vec()
            }
            Self::Subscriber(Addresses { account, routes }) => {
                let routes = routes.iter().map(bytes).collect();
                pb::SdsSubscriberRecord { account_id: account, routes }.encode_to_vec()
            }
        }
    }

    pub fn of_row(key: &[u8], bytes: Bytes) -> Result<(Key, Self)> {
        let key = Key::decode(key)?;
        Self::decode(key.kind(), bytes).map(|value| (key, value))
    }

    pub fn into_split(self) -> Option<Split> {
        if let Self::Split(split) = self { Some(split) } else { None }
    }

    pub fn into_route(self) -> Option<Route> {
        if let Self::Route(route) = self { Some(*route) } else { None }
    }
}

impl From<Route> for Value {
    fn from(route: Route) -> Self {
        Self::Route(Box::new(route))
    }
}

pub(crate) fn find(tables: &dyn Read, key: &Key) -> Result<Option<Value>> {
    tables.get(key.bytes())?.map(|bytes| Value::decode(key.kind(), bytes)).transpose()
}

pub(crate) fn route(tables: &dyn Read, key: &Key) -> Result<Option<Route>> {
    Ok(find(tables, key)?.and_then(Value::into_route))
}

pub(crate) fn destination(tables: &dyn Read, name: &str) -> Result<Option<Destination>> {
    match find(tables, &Key::named(Kind::Destination, name))? {
        Some(Value::Destination(destination)) => Ok(Some(destination)),
        _ => Ok(None),
    }
}

/// For a key that another row has given.
pub(crate) fn subscriber(tables: &dyn Read, key: &Key) -> Result<Addresses> {
    match find(tables, key)? {
        Some(Value::Subscriber(addresses)) => Ok(addresses),
        _ => Err(damaged("a link to a subscriber")),
    }
}

pub(crate) fn destinations_of(tables: &dyn Read, subscriber: &Addresses) -> Result<Destinations> {
    let first = subscriber.routes.first().map(|key| route(tables, key)).transpose()?.flatten();
    Ok(first.ok_or_else(|| damaged("a link to a routing entity"))?.destinations)
}

pub(crate) fn account_owner(tables: &dyn Read, account: &str) -> Result<Option<Key>> {
    if account.is_empty() {
        return Ok(None);
    }
    tables.get(&ACCOUNTS.key(account.as_bytes()))?.map(|key| Key::decode(&key)).transpose()
}

pub(crate) fn usage(tables: &dyn Read, key: &Key) -> Result<u64> {
    Ok(u64::decode(tables.get(&USAGE.key(key.bytes()))?.unwrap_or_default())?)
}

pub(crate) fn capacity(settings: &Settings, tallies: &Tallies) -> Option<Capacity> {
    let used = Kind::ALL.iter().map(|kind| tallies.rows(kind.table())).sum();
    Some(Capacity { setting: "sds_records_max", used, most: settings.sds_records_max?.0 })
}
