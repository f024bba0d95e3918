//! SDS's records as labelled text. This is where destinations, their map and hosts are kept up.

use std::ops::Range;

use bytes::Bytes;

use super::code::Result;
use super::command::split::COUNTRY_CODE;
use super::command::{self, Mode, Removed, Write};
use super::lookup::candidates;
use super::records::key::{Key, Kind, NONE};
use super::records::split::{self, Split};
use super::records::{self, Addresses, Destinations, MEMBERS_MAX, Type, Value};
use super::rules;
use crate::engine::store::{self, KeyPattern, Read};
use crate::front::catalog::{
    self, Action, Field, Form, Reversal, Subject, bare_number, field, numbers_starting_with,
};
use crate::front::{Failure, Parsed};
use crate::proto::internal::past::Change;
use crate::proto::v1::Record;
use crate::values::Keyword;

const ROUTE: &[Field] = &[
    field("imshss", "IMS HSS"),
    field("ltehss", "LTE HSS"),
    field("pcrf", "Policy server"),
    field("ocs", "Online charging"),
    field("ofcs", "Offline charging"),
    field("aaa", "AAA server"),
    field("userdef1", "First of your own"),
    field("userdef2", "Second of your own"),
    field("mtchss", "MTC HSS"),
];
const NAME: Field = field("name", "The destination's name").key();
const HOST: Field = field("host", "What follows the @").key();
const IMSI: Field = field("imsi", "Subscriber identity").key().form(Form::Number);
const MSISDN: Field = field("msisdn", "Phone number").key().form(Form::Number);
const PREFIX: Field = field("prefix", "How the numbers start").key().form(Form::Number);

const fn kind(
    of: Kind,
    name: &'static str,
    title: &'static str,
    fields: &'static [&'static [Field]],
) -> catalog::Kind {
    catalog::Kind { model: "SDS", name, title, table: of.table(), fields }
}

/// In the order of [`Kind`].
#[rustfmt::skip]
const KINDS: &[catalog::Kind] = &[
    kind(Kind::Destination, "destination", "Destinations", &[&[
        NAME, field("type", "What kind of server it is").fixed().of(Type::WORDS),
        field("fqdn", "Its Diameter host name"), field("realm", "Its Diameter realm"),
    ]]),
    kind(Kind::Map, "destinationmap", "E.164 map", &[&[NAME, field("e164", "Its SP in the relay's server")]]),
    kind(Kind::Host, "naihost", "NAI hosts", &[&[HOST]]),
    kind(Kind::Domain, "domain", "Domains", &[&[field("domain", "What follows the @").key()], ROUTE]),
    kind(Kind::Imsi, "sdsimsi", "IMSIs", &[&[IMSI], ROUTE]),
    kind(Kind::Msisdn, "msisdn", "MSISDNs", &[&[MSISDN], ROUTE]),
    kind(Kind::ExternalId, "externalid", "External ids", &[&[field("externalId", "NAME@DOMAIN").key()], ROUTE]),
    kind(Kind::NaiUser, "naiuser", "NAI users", &[&[field("user", "What stands before the @").key(), HOST], ROUTE]),
    kind(Kind::Wildcard, "wcnaiuser", "Wildcards", &[&[field("user", "How the users start").key(), HOST], ROUTE]),
    kind(Kind::ImsiPrefix, "imsiprefix", "IMSI prefixes", &[&[PREFIX], ROUTE]),
    kind(Kind::MsisdnPrefix, "msisdnprefix", "MSISDN prefixes", &[&[PREFIX], ROUTE]),
    kind(Kind::ImsiBlacklist, "imsiblacklist", "IMSI blacklist", &[&[IMSI]]),
    kind(Kind::MsisdnBlacklist, "msisdnblacklist", "MSISDN blacklist", &[&[MSISDN]]),
    kind(Kind::Subscriber, "subscriber", "Subscribers", &[&[
        field("imsi", "Up to 6 IMSIs").name().list().form(Form::Number), field("msisdn", "Up to 6 numbers").name().list().form(Form::Number),
        field("externalId", "Up to 10 external ids").name().list(), field("accountId", "Your own number for it").name(),
    ], ROUTE]),
    kind(Kind::Split, "npasplit", "NPA splits", &[&[
        field("oldNpa", "The area code that is divided").key(), field("nxx", "The exchange that moves").key(),
        field("countryCode", "What stands before the NPA").key().or(COUNTRY_CODE),
        field("newNpa", "The area code that it moves to").checked(),
        field("start", "When the new numbers come: a date or time in UTC, or now"),
        field("end", "When the old numbers go: a date or time in UTC"),
        field("state", "Set it to completed to end an active split now").of(&["pending", "active", "completed"]).state(),
    ]]),
];

pub(crate) struct Catalog;

fn record(key: &Key, value: Value, tables: Option<&dyn Read>) -> store::Result<Record> {
    let named = |all: &Destinations| {
        Vec::from_iter(all.iter().map(|(it, name)| (it.word(), name.to_owned())))
    };
    let mut fields = key.fields();
    match value {
        Value::Destination(it) => fields.extend([
            ("type", it.of_type.to_string()),
            ("fqdn", it.fqdn),
            ("realm", it.realm),
        ]),
        Value::Map(e164) => fields.push(("e164", e164)),
        Value::Mark => {}
        Value::Split(Split { new_npa, start, end, phase }) => {
            let [code, old_npa, nxx] = split::parts(key);
            fields =
                vec![("oldNpa", old_npa), ("nxx", nxx), ("countryCode", code), ("newNpa", new_npa)];
            fields.extend([("start", split::time(start)), ("end", split::time(end))]);
            fields.push(("state", phase.state().to_string()));
            fields.extend((phase != phase.state()).then(|| ("step", phase.to_string())));
        }
        Value::Route(route) => {
            fields.extend(named(&route.destinations));
            fields.extend(route.subscriber.map(|key| ("subscriber", key.to_string())));
        }
        Value::Subscriber(it) => {
            let list = |kind: Kind| Vec::from_iter(it.of(kind).map(Key::to_string)).join(" ");
            fields = MEMBERS_MAX.map(|(kind, _)| (kind.label(), list(kind))).into();
            fields.push(("accountId", it.account.clone()));
            if let Some(tables) = tables {
                fields.extend(named(&records::destinations_of(tables, &it)?));
            }
        }
    }
    if let Some(tables) = tables.filter(|_| has_users(key.kind())) {
        fields.extend(
            Some(records::usage(tables, key)?)
                .filter(|count| *count > 0)
                .map(|it| ("used_by", it.to_string())),
        );
    }
    Ok(Record::new(KINDS[key.kind().position()].name, fields))
}

fn describe(key: &[u8], value: Bytes, tables: Option<&dyn Read>) -> store::Result<Option<Record>> {
    let (key, value) = Value::of_row(key, value)?;
    record(&key, value, tables).map(Some)
}

/// The keys of all that a text could name or lie in.
fn readings(text: &str) -> Vec<Key> {
    let (text, mut keys) = (text.trim(), Vec::new());
    for &kind in Kind::ALL.iter().filter(|kind| !matches!(kind, Kind::Subscriber | Kind::Split)) {
        let text = if kind.digits().is_some() { &bare_number(text) } else { text };
        match (kind, Key::new(kind, text)) {
            (Kind::Imsi | Kind::Msisdn | Kind::NaiUser | Kind::ExternalId, Ok(key)) => {
                keys.extend(candidates(&key))
            }
            (_, key) => keys.extend(key.ok().filter(|key| !keys.contains(key))),
        }
    }
    keys
}

fn raw<'a>(given: &[(Field, &'a str)], label: &str) -> Option<&'a str> {
    given.iter().find(|(field, _)| field.label == label).map(|(_, value)| *value)
}

fn key_of(kind: Kind, text: &str, given: &[(Field, &str)]) -> Result<Key> {
    match kind.digits() {
        Some(_) => Key::new(kind, &bare_number(text)),
        None if kind.is_nai() => Key::nai(kind, text, raw(given, "host").unwrap_or_default()),
        None => Key::new(kind, text),
    }
}

/// For any kind but a subscriber.
fn key_in(kind: Kind, given: &[(Field, &str)]) -> Result<Key> {
    match kind {
        Kind::Split => command::split::key_of(|label| raw(given, label)),
        _ => key_of(kind, raw(given, kind.label()).unwrap_or_default(), given),
    }
}

fn addresses(given: &[(Field, &str)]) -> Result<Addresses> {
    let account = raw(given, "accountId")
        .filter(|text| !text.is_empty())
        .map(command::account)
        .transpose()?;
    let mut all = Addresses { account: account.unwrap_or_default(), routes: Vec::new() };
    for (kind, _) in MEMBERS_MAX {
        for text in raw(given, kind.label()).unwrap_or_default().split_whitespace() {
            all.add(key_of(kind, text, given)?);
        }
    }
    Ok(all)
}

/// With no `mode` it is a delete. An update replaces the whole record.
fn write(kind: Kind, mode: Option<Mode>, given: &[(Field, &str)]) -> Result<Write> {
    let is_whole = mode == Some(Mode::Update);
    let field = |label: &str| {
        let value = raw(given, label).or(Some("").filter(|_| is_whole && label != "type"));
        value.map(|value| if value.is_empty() { NONE } else { value })
    };
    Ok(match (kind, mode) {
        (Kind::Split, _) => Write::of_split(mode, false, |label| raw(given, label))?,
        (Kind::Subscriber, None) => Write::DeleteGroup(addresses(given)?),
        (Kind::Subscriber, Some(mode)) => Write::Group {
            given: addresses(given)?,
            removed: if is_whole { Removed::Others } else { Removed::These(Addresses::default()) },
            wanted: command::wanted_of(field)?,
            mode,
        },
        (_, None) => Write::Delete(vec![key_in(kind, given)?]),
        (_, Some(mode)) => Write::of_fields(key_in(kind, given)?, mode, field)?,
    })
}

fn has_users(kind: Kind) -> bool {
    matches!(kind, Kind::Destination | Kind::Host | Kind::Domain)
}

fn own(kind: &catalog::Kind) -> Kind {
    Kind::of(&kind.table.start()).unwrap_or_default()
}

fn parsed(write: Result<Write>) -> Parsed {
    write.map(|it| Box::new(it) as _).map_err(Into::into)
}

impl catalog::Catalog for Catalog {
    fn kinds(&self) -> &'static [catalog::Kind] {
        KINDS
    }

    fn counts_users(&self, kind: &catalog::Kind) -> bool {
        has_users(own(kind))
    }

    fn describe(&self, key: &[u8], value: Bytes) -> store::Result<Option<Record>> {
        describe(key, value, None)
    }

    fn describe_in(
        &self,
        tables: &dyn Read,
        key: &[u8],
        value: Bytes,
    ) -> store::Result<Option<Record>> {
        describe(key, value, Some(tables))
    }

    fn starting_with(&self, kind: &catalog::Kind, search: &str) -> Vec<Range<Vec<u8>>> {
        let ranges = |kind: Kind| match kind.digits() {
            Some(_) => numbers_starting_with(kind.table(), &bare_number(search)),
            None => vec![catalog::texts_starting_with(kind.table(), search)],
        };
        match own(kind) {
            Kind::Subscriber => {
                let of_firsts = MEMBERS_MAX.iter().flat_map(|(kind, _)| ranges(*kind));
                of_firsts
                    .map(|range| kind.table.key(&range.start)..kind.table.key(&range.end))
                    .collect()
            }
            kind => ranges(kind),
        }
    }

    fn find(&self, tables: &dyn Read, text: &str) -> store::Result<Vec<Record>> {
        let (mut found, mut owners) =
            (Vec::new(), Vec::from_iter(records::account_owner(tables, text.trim())?));
        for key in readings(text) {
            let Some(value) = records::find(tables, &key)? else { continue };
            let owner = value.clone().into_route().and_then(|route| route.subscriber);
            owners.extend(owner.filter(|owner| !owners.contains(owner)));
            found.push(record(&key, value, Some(tables))?);
        }
        for key in owners {
            found.push(record(
                &key,
                Value::Subscriber(records::subscriber(tables, &key)?),
                Some(tables),
            )?);
        }
        for row in Split::all(tables) {
            let (key, split) = row?;
            if split.concerns(&key, &bare_number(text)) {
                found.push(record(&key, Value::Split(split), None)?);
            }
        }
        Ok(found)
    }

    fn subject(&self, text: &str) -> Subject {
        let keys = readings(text);
        let mut patterns =
            Vec::from_iter(keys.iter().map(|key| KeyPattern::Exactly(key.bytes().into())));
        let digits = bare_number(text);
        patterns.extend(split::pattern(&digits));
        Subject {
            patterns,
            is_in: Box::new(move |key, value| match Kind::of(key) {
                Some(Kind::Split) => {
                    matches!(Value::of_row(key, value.clone()), Ok((key, Value::Split(split))) if split.concerns(&key, &digits))
                }
                _ => keys.iter().any(|own| own.bytes() == key),
            }),
        }
    }

    fn edit(
        &self,
        kind: &catalog::Kind,
        action: Action,
        given: &[(Field, &str)],
    ) -> std::result::Result<(String, Parsed), String> {
        let mode = [Some(Mode::Insert), Some(Mode::Change), None][action.position()];
        Ok((kind.in_words(action, given), parsed(write(own(kind), mode, given))))
    }

    fn replace(
        &self,
        kind: &catalog::Kind,
        given: &[(Field, &str)],
    ) -> std::result::Result<Parsed, String> {
        Ok(parsed(write(own(kind), Some(Mode::Update), given)))
    }

    fn row_of(&self, kind: &catalog::Kind, given: &[(Field, &str)]) -> Option<Vec<u8>> {
        let key = match own(kind) {
            Kind::Subscriber => addresses(given).ok()?.routes.iter().min()?.subscriber(),
            kind => key_in(kind, given).ok()?,
        };
        Some(key.bytes().into())
    }

    fn named(
        &self,
        tables: &dyn Read,
        kind: &catalog::Kind,
        given: &[(Field, &str)],
    ) -> std::result::Result<Option<Record>, Failure> {
        let key = match own(kind) {
            Kind::Subscriber => {
                let Addresses { account, routes } = addresses(given).unwrap_or_default();
                let mut owner = records::account_owner(tables, &account)?;
                for route in &routes {
                    owner =
                        owner.or(records::route(tables, route)?.and_then(|route| route.subscriber));
                }
                owner
            }
            kind => key_in(kind, given).ok(),
        };
        let Some(key) = key else { return Ok(None) };
        Ok(records::find(tables, &key)?.map(|it| record(&key, it, Some(tables))).transpose()?)
    }

    fn reversals(&self, changes: &[Change]) -> store::Result<Vec<Reversal>> {
        rules::reversals(changes)
    }
}
