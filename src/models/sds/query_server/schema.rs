//! The SQL tables, and the rows in them that a record makes. Ids follow from names, so no record needs another.

use mysql_async::Value as Sql;
use xxhash_rust::xxh3::xxh3_64;

use crate::models::sds::records::key::{Key, Kind};
use crate::models::sds::records::{Addresses, Destination, Value};

pub(super) struct Table {
    pub name: &'static str,
    pub columns: &'static str,
    /// The records of this kind make its rows.
    pub kind: Kind,
    /// The columns that find the rows of one record. They come first.
    pub owner: &'static str,
}

macro_rules! routed {
    ($own:literal) => {
        concat!(
            $own,
            ", destIdImsHss BIGINT NOT NULL, destIdLteHss BIGINT NOT NULL, destIdPcrf BIGINT NOT NULL, \
             destIdOcs BIGINT NOT NULL, destIdOfcs BIGINT NOT NULL, destIdAaa BIGINT NOT NULL, \
             destIdUserDef1 BIGINT NOT NULL, destIdUserDef2 BIGINT NOT NULL, destIdMtcHss BIGINT NOT NULL"
        )
    };
}

const fn table(
    kind: Kind,
    name: &'static str,
    owner: &'static str,
    columns: &'static str,
) -> Table {
    Table { name, columns, kind, owner }
}

#[rustfmt::skip]
pub(super) const TABLES: &[Table] = &[
    table(Kind::Destination, "Destination", "name",
        "name VARCHAR(32) PRIMARY KEY, id BIGINT NOT NULL UNIQUE, type VARCHAR(8) NOT NULL, fqdn VARCHAR(255), realm VARCHAR(255)"),
    table(Kind::Map, "DestinationMap", "name", "name VARCHAR(32) PRIMARY KEY, service VARCHAR(15) NOT NULL"),
    table(Kind::Host, "NaiHost", "host", "host VARCHAR(64) PRIMARY KEY, id BIGINT NOT NULL UNIQUE"),
    table(Kind::Domain, "Domain", "DomainIdentifier", routed!("DomainIdentifier VARCHAR(128) PRIMARY KEY, DomainId BIGINT NOT NULL UNIQUE")),
    table(Kind::Imsi, "Imsi", "imsi", routed!("imsi VARCHAR(15) PRIMARY KEY")),
    table(Kind::Msisdn, "Msisdn", "msisdn", routed!("msisdn VARCHAR(15) PRIMARY KEY")),
    table(Kind::ExternalId, "LocalIdentifier", "LocalIdentifier, DomainId",
        routed!("LocalIdentifier VARCHAR(128), DomainId BIGINT, SubId BIGINT NOT NULL, PRIMARY KEY (DomainId, LocalIdentifier)")),
    table(Kind::NaiUser, "NaiUser", "user, hostId", routed!("user VARCHAR(64), hostId BIGINT, PRIMARY KEY (user, hostId)")),
    table(Kind::Wildcard, "WildcardNaiUser", "wildcardUser, hostId",
        routed!("wildcardUser VARCHAR(64), hostId BIGINT, PRIMARY KEY (wildcardUser, hostId)")),
    table(Kind::ImsiPrefix, "ImsiPrefix", "imsiPrefix", routed!("imsiPrefix VARCHAR(15) PRIMARY KEY")),
    table(Kind::MsisdnPrefix, "MsisdnPrefix", "msisdnPrefix", routed!("msisdnPrefix VARCHAR(15) PRIMARY KEY")),
    table(Kind::ImsiBlacklist, "ImsiBlacklist", "imsi", "imsi VARCHAR(15) PRIMARY KEY"),
    table(Kind::MsisdnBlacklist, "MsisdnBlacklist", "msisdn", "msisdn VARCHAR(15) PRIMARY KEY"),
    table(Kind::Subscriber, "Subscriber", "subId",
        "subId BIGINT PRIMARY KEY, subIdKey VARCHAR(19) NOT NULL, accountId VARCHAR(26), msisdnList VARCHAR(191) NOT NULL, \
         imsiList VARCHAR(95) NOT NULL, numMsisdn TINYINT NOT NULL, numImsi TINYINT NOT NULL"),
    table(Kind::Subscriber, "AccountToSubscriber", "subId", "subId BIGINT NOT NULL UNIQUE, accountId VARCHAR(26) PRIMARY KEY"),
    table(Kind::Subscriber, "MsisdnToSubscriber", "subId", "subId BIGINT NOT NULL, msisdn VARCHAR(15) PRIMARY KEY, KEY (subId)"),
    table(Kind::Subscriber, "ImsiToSubscriber", "subId", "subId BIGINT NOT NULL, imsi VARCHAR(15) PRIMARY KEY, KEY (subId)"),
    table(Kind::Subscriber, "SubscriberToExternalId", "subId", "subId BIGINT PRIMARY KEY, ExternalIdentifierList VARCHAR(2580) NOT NULL"),
];

/// Counted when it is asked for, so that no level has to.
pub(super) const VIEW: &str = "CREATE OR REPLACE SQL SECURITY INVOKER VIEW DomainIdentifier AS SELECT Domain.*, \
    (SELECT COUNT(*) FROM LocalIdentifier WHERE LocalIdentifier.DomainId = Domain.DomainId) AS domainToLocalRefCount FROM Domain";

/// Finds a table that an earlier release made, with no room for the twins of an NPA split, and widens it.
pub(super) const WIDENING: [&str; 2] = [
    "SELECT 1 FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = 'Subscriber' \
     AND COLUMN_NAME = 'msisdnList' AND CHARACTER_MAXIMUM_LENGTH < 191",
    "ALTER TABLE Subscriber MODIFY msisdnList VARCHAR(191) NOT NULL",
];

/// 0 for no name. All others lie above what [`subscriber_id`] makes of a number.
fn id(name: &str) -> u64 {
    if name.is_empty() { 0 } else { xxh3_64(name.as_bytes()) >> 2 | 1 << 62 }
}

/// 1 and then its first IMSI, or else 2 and then its first MSISDN.
fn subscriber_id(key: &Key) -> u64 {
    let first = match Kind::of(&key.bytes()[1..]) {
        Some(Kind::Imsi) => format!("1{key}").parse().ok(),
        Some(Kind::Msisdn) => format!("2{key}").parse().ok(),
        _ => None,
    };
    first.unwrap_or_else(|| id(&key.to_string()))
}

fn or_null(text: &str) -> Sql {
    Some(text).filter(|text| !text.is_empty()).into()
}

/// The values of [`Table::owner`].
pub(super) fn owner(key: &Key) -> Vec<Sql> {
    match (key.kind(), key.halves()) {
        (Kind::Subscriber, _) => vec![subscriber_id(key).into()],
        (Kind::ExternalId | Kind::NaiUser | Kind::Wildcard, (user, host)) => {
            vec![user.into(), id(host).into()]
        }
        _ => vec![key.to_string().into()],
    }
}

impl Table {
    pub fn rows(&self, key: &Key, value: &Value) -> Vec<Vec<Sql>> {
        let (mut row, own_id) = (owner(key), || Sql::from(id(&key.to_string())));
        match value {
            Value::Destination(Destination { of_type, fqdn, realm }) => {
                let types = [
                    "imsHss", "lteHss", "pcrf", "ocs", "ofcs", "aaa", "userDef1", "userDef2",
                    "mtcHss",
                ];
                row.extend([
                    own_id(),
                    types[*of_type as usize].into(),
                    or_null(fqdn),
                    or_null(realm),
                ]);
            }
            Value::Split(_) => return Vec::new(),
            Value::Map(e164) => row.push(e164.into()),
            Value::Mark => row.extend((self.kind == Kind::Host).then(own_id)),
            Value::Route(route) => {
                match self.kind {
                    Kind::Domain => row.push(own_id()),
                    Kind::ExternalId => {
                        row.push(route.subscriber.as_ref().map_or(0, subscriber_id).into())
                    }
                    _ => {}
                }
                row.extend(route.destinations.0.iter().map(|name| Sql::from(id(name))));
            }
            Value::Subscriber(it) => {
                return self
                    .of_subscriber(key, it)
                    .into_iter()
                    .map(|rest| [row.clone(), rest].concat())
                    .collect();
            }
        }
        vec![row]
    }

    fn of_subscriber(&self, key: &Key, subscriber: &Addresses) -> Vec<Vec<Sql>> {
        let [imsis, msisdns] = [Kind::Imsi, Kind::Msisdn]
            .map(|kind| Vec::from_iter(subscriber.of(kind).map(Key::to_string)));
        let values = match self.name {
            "Subscriber" => {
                let (id, account) =
                    (subscriber_id(key).to_string().into(), or_null(&subscriber.account));
                return vec![vec![
                    id,
                    account,
                    msisdns.join(",").into(),
                    imsis.join(",").into(),
                    msisdns.len().into(),
                    imsis.len().into(),
                ]];
            }
            "AccountToSubscriber" => vec![subscriber.account.clone()],
            "MsisdnToSubscriber" => msisdns,
            "ImsiToSubscriber" => imsis,
            _ => vec![external_ids(subscriber)],
        };
        values
            .into_iter()
            .filter(|value| !value.is_empty())
            .map(|value| vec![value.into()])
            .collect()
    }
}

/// As in `DOMAINID>local,local;DOMAINID>local`.
fn external_ids(subscriber: &Addresses) -> String {
    let mut domains = std::collections::BTreeMap::<_, Vec<_>>::new();
    for (local, domain) in subscriber.of(Kind::ExternalId).map(Key::halves) {
        domains.entry(domain).or_default().push(local);
    }
    Vec::from_iter(
        domains.iter().map(|(domain, locals)| format!("{}>{}", id(domain), locals.join(","))),
    )
    .join(";")
}
