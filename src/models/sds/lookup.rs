//! From an identity to its destinations, answered from any copy of the tables.

use bytes::Bytes;

use super::records::key::{Key, Kind};
use super::records::{self, Value};
use crate::engine::store::{self, Read, Table};
use crate::models::model::Holding;
use crate::proto::v1::identity::Of;
use crate::proto::v1::{Resolution, resolution};
use crate::values::Keyword;

pub(crate) const DESTINATION_TYPES: &[&str] = records::Type::WORDS;

/// They are large, and are only ever asked for one key.
pub(crate) const SINGLE_NUMBER_TABLES: [Table; 4] = [
    Kind::Imsi.table(),
    Kind::Msisdn.table(),
    Kind::ImsiBlacklist.table(),
    Kind::MsisdnBlacklist.table(),
];

pub(crate) fn is_unserved(key: &[u8]) -> bool {
    matches!(Kind::of(key), Some(Kind::Map | Kind::Host | Kind::Subscriber | Kind::Split))
}

/// Checks that a row can be read, and says how it shares its value.
pub(crate) fn holding(key: &[u8], value: &Bytes) -> store::Result<Option<Holding>> {
    Ok(match Kind::of(key).map(|_| Value::of_row(key, value.clone())).transpose()? {
        // No resolution names a subscriber.
        Some((_, Value::Route(mut route))) => {
            route.subscriber = None;
            Some(Holding::Trimmed(Value::Route(route).encode()))
        }
        Some((_, Value::Mark)) => Some(Holding::Shared),
        _ => None,
    })
}

/// One that is valid.
pub(crate) struct Identity(Key);

impl Identity {
    pub fn new(of: &Of) -> Result<Self, String> {
        match of {
            Of::Imsi(text) => Key::new(Kind::Imsi, text),
            Of::Msisdn(text) => Key::new(Kind::Msisdn, text.strip_prefix('+').unwrap_or(text)),
            Of::Nai(text) => Key::new(Kind::NaiUser, text),
            Of::ExternalId(text) => Key::new(Kind::ExternalId, text),
        }
        .map(Self)
        .map_err(|refusal| refusal.detail)
    }

    pub fn resolve(&self, tables: &dyn Read, level: u64) -> store::Result<Resolution> {
        let mut resolution = Resolution { level, ..Resolution::default() };
        let Some((key, value)) = first_match(tables, &self.0)? else { return Ok(resolution) };
        (resolution.kind, resolution.name) = (key.kind().to_string(), key.to_string());
        resolution.blacklisted = value == Value::Mark;
        for (of_type, name) in value.into_route().unwrap_or_default().destinations.iter() {
            let found = records::destination(tables, name)?;
            let records::Destination { fqdn, realm, .. } =
                found.ok_or_else(|| records::damaged("a link to a destination"))?;
            let (r#type, name) = (of_type.to_string(), name.into());
            resolution.destinations.push(resolution::Destination { r#type, name, fqdn, realm });
        }
        Ok(resolution)
    }
}

/// The keys that may answer for an identity, in the order in which they are tried.
pub(super) fn candidates(exact: &Key) -> impl Iterator<Item = Key> {
    let (kind, (user, host)) = (exact.kind(), exact.halves());
    let (wider, stem, rest) = match kind {
        Kind::Imsi => (Kind::ImsiPrefix, exact.to_string(), String::new()),
        Kind::Msisdn => (Kind::MsisdnPrefix, exact.to_string(), String::new()),
        Kind::NaiUser => (Kind::Wildcard, user.into(), format!("@{host}")),
        _ => (Kind::Domain, String::new(), String::new()),
    };
    let prefix = move |end| Key::new(wider, &[stem.get(..end)?, &rest].concat()).ok();
    let longest = if kind == Kind::NaiUser {
        user.len()
    } else {
        kind.digits().map_or(0, |count| *count.end())
    };
    [Some(exact.clone()), kind.opposite().map(|blacklist| exact.with_kind(blacklist))]
        .into_iter()
        .flatten()
        .chain((1..=longest).rev().filter_map(prefix))
        .chain(exact.parent().filter(|_| kind == Kind::ExternalId))
}

fn first_match(tables: &dyn Read, exact: &Key) -> store::Result<Option<(Key, Value)>> {
    let found = |key: Key| Some(records::find(tables, &key).transpose()?.map(|value| (key, value)));
    candidates(exact).find_map(found).transpose()
}
