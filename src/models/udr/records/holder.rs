//! Whatever has a profile and entities: finding it by its keys, and writing it as XML.

use prost::Message;

use super::content::{self, value};
use super::key::{Key, Type};
use super::schema::{self, Declared};
use crate::engine::store::{self, Read, Table};
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::proto::internal::past;
use crate::proto::v1::Profile;
use crate::proto::v1::profile_changes::Change;
use crate::text::xml;
use crate::values::Keyword;

/// By their first key.
pub(crate) const SUBSCRIBERS: Table = Table::data(24);
pub(crate) const POOLS: Table = Table::data(25);
/// From each key of a subscriber to its first.
pub(crate) const INDEX: Table = Table::derived(5);
/// A pool's id, a zero, and a member's first key.
pub(crate) const MEMBERS: Table = Table::derived(6);
/// Of a pool, to one who reads it.
pub(crate) const MEMBERS_SHOWN: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sort {
    Subscriber,
    Pool,
    Epap(Shape),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Holder {
    pub sort: Sort,
    pub profile: Profile,
}

/// Which of EPAP's records a profile stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    /// IMSIs, DNs or both.
    Number,
    Numbers,
    Handset,
    Handsets,
    /// An SP, an RN, a GRN or a VMS.
    Entity,
}

impl Shape {
    /// They tell `pdba convert` what a record is.
    pub fn attributes(self, has_entities: bool) -> &'static str {
        match self {
            Self::Number => " inputType=\"mnpSubscriber\"",
            Self::Numbers => " inputType=\"mnpSubscriber\" type=\"range\"",
            Self::Entity => " inputType=\"mnpSprnId\"",
            Self::Handset | Self::Handsets if has_entities => " inputType=\"eirSubscriber\"",
            Self::Handset | Self::Handsets => "",
        }
    }
}

impl Sort {
    /// The name that its profile is declared under.
    pub fn declared_as(self) -> &'static str {
        match self {
            Self::Subscriber => schema::SUBSCRIBER,
            Self::Pool => schema::POOL,
            Self::Epap(Shape::Handset | Shape::Handsets) => schema::EIR,
            Self::Epap(_) => schema::MNP,
        }
    }
}

pub(crate) fn decode(value: bytes::Bytes) -> store::Result<Profile> {
    Ok(Profile::decode(value)?)
}

/// The first key of the subscriber that has this one.
pub(crate) fn owner(tables: &dyn Read, key: &Key) -> store::Result<Option<Key>> {
    tables.get(&key.in_table(INDEX))?.map(|first| Key::decode(&first)).transpose()
}

/// That of the first of them that any subscriber has.
pub(crate) fn owner_of_any(tables: &dyn Read, keys: &[Key]) -> store::Result<Option<Key>> {
    keys.iter().find_map(|key| owner(tables, key).transpose()).transpose()
}

pub(crate) fn subscriber(tables: &dyn Read, first: &Key) -> store::Result<Holder> {
    let row = tables
        .get(&first.in_table(SUBSCRIBERS))?
        .ok_or(store::Error::Damaged("a link to a subscriber".into()))?;
    Ok(Holder { sort: Sort::Subscriber, profile: decode(row)? })
}

pub(crate) fn pool(tables: &dyn Read, key: &Key) -> store::Result<Option<Holder>> {
    tables
        .get(&key.in_table(POOLS))?
        .map(|row| Ok(Holder { sort: Sort::Pool, profile: decode(row)? }))
        .transpose()
}

/// Their first keys.
pub(crate) fn members<'a>(
    tables: &'a dyn Read,
    pool: &str,
) -> impl Iterator<Item = store::Result<Key>> + use<'a> {
    let [from, until] = [0, 1].map(|end| MEMBERS.key(&[pool.as_bytes(), &[end]].concat()));
    tables.scan(&from, &until).map(move |row| Key::decode(&row?.0[from.len()..]))
}

/// The subscriber or pool that all these keys name.
pub(crate) fn find(tables: &dyn Read, keys: &[Key]) -> Result<Holder> {
    if let [key @ Key { of_type: Type::Pool, .. }] = keys {
        return pool(tables, key)?.ok_or_else(|| Code::KeyNotFound.because(key));
    }
    let owners =
        keys.iter().map(|key| owner(tables, key)?.ok_or_else(|| Code::KeyNotFound.because(key)));
    let owners = owners.collect::<Result<Vec<_>>>()?;
    let first = owners.first().ok_or_else(|| Code::OneKeyRequired.because(""))?;
    Code::KeysDiffer.unless(owners.iter().all(|it| it == first), Key::in_words(keys))?;
    Ok(subscriber(tables, first)?)
}

/// A subscriber whose first key has changed has left one row and made another, which is one change.
pub(crate) fn changes_of(rows: Vec<past::Change>) -> store::Result<Vec<Change>> {
    let mut changes = Vec::new();
    for row in rows.into_iter().filter(|row| [SUBSCRIBERS, POOLS].contains(&Table::of(&row.key))) {
        let [before, after] = [row.before, row.value].map(|it| it.map(decode).transpose());
        changes.push(Change { before: before?, after: after? });
    }
    for gone in Vec::from_iter(changes.extract_if(.., |change| change.after.is_none())) {
        let keys = gone.before.as_ref().map(Key::all_of).unwrap_or_default();
        let is_same = |it: &&mut Change| {
            it.before.is_none()
                && it.after.iter().flat_map(Key::all_of).any(|key| keys.contains(&key))
        };
        match changes.iter_mut().find(is_same) {
            Some(same) => same.before = gone.before,
            None => changes.push(gone),
        }
    }
    Ok(changes)
}

impl Holder {
    pub fn pool_id(&self) -> &str {
        value(&self.profile.fields, Type::Pool.word()).unwrap_or_default()
    }

    pub fn is_enterprise(&self) -> bool {
        value(&self.profile.fields, "Type").is_some_and(|it| !it.is_empty())
    }

    /// Whether it is a pool that another instance hosts.
    pub fn is_remote(&self, settings: &Settings) -> bool {
        let holds = |id: u128| {
            settings.udr_remote_pools.0.iter().any(|span| (span.first..=span.last).contains(&id))
        };
        self.sort == Sort::Pool && self.pool_id().parse().is_ok_and(holds)
    }

    /// A line of an export, without its end.
    pub fn to_xml(&self, settings: &Settings) -> String {
        let Profile { fields, entities, pool_id, auto_enrolled } = &self.profile;
        let root = if self.sort == Sort::Pool { "pool" } else { "subscriber" };
        let attributes = match self.sort {
            Sort::Epap(shape) => shape.attributes(!entities.is_empty()),
            _ => "",
        };
        let enrolment = if *auto_enrolled { " autoEnrolled=\"true\"" } else { "" };
        let mut text = format!("<{root}Record{attributes}{enrolment}>");
        if !pool_id.is_empty() {
            xml::put(&mut text, "poolId", pool_id);
        }
        content::write_profile(&mut text, root, fields);
        for entity in entities.iter().filter(|_| !self.is_remote(settings)) {
            content::write_entity(
                &mut text,
                entity,
                Declared::named(settings, &entity.name).ok().as_ref(),
            );
        }
        text + "</" + root + "Record>"
    }
}
