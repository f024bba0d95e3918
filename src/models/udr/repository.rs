//! A subscriber's profile and entities, and those of its pool, as documents with sequence numbers.

use super::code::Refusal;
use super::command::target::{Signs, Target};
use super::command::{Edit, Request};
use super::records::content::{self, Content};
use super::records::holder::{self, Holder, Sort};
use super::records::key::{Key, Type};
use super::records::schema::{self, Declared};
use super::records::sequences::{self, PROFILE};
use super::rules;
use crate::engine::store::{self, Read};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::front::{Failure, Flaw};
use crate::proto::internal::past;
use crate::proto::v1::identity::Of;

/// One of a subscriber's keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct User(Key);

pub(crate) struct Document {
    pub sequence: u16,
    pub xml: String,
}

#[derive(Debug)]
pub(crate) enum Denial {
    NoUser,
    NoSuchEntity,
    /// With the number that a write must have.
    OutOfSequence(u16),
    TooBig(String),
    Malformed(String),
    NotAllowed(String),
    Unreadable(String),
}

type Result<T> = std::result::Result<T, Denial>;

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        let failure = Failure::from(refusal);
        match failure.flaw {
            Flaw::Missing => Self::NoUser,
            Flaw::TooBig => Self::TooBig(failure.to_string()),
            Flaw::Malformed => Self::Malformed(failure.to_string()),
            Flaw::Conflict => Self::NotAllowed(failure.to_string()),
            Flaw::NodeFault => Self::Unreadable(failure.to_string()),
        }
    }
}

impl From<store::Error> for Denial {
    fn from(error: store::Error) -> Self {
        Refusal::from(error).into()
    }
}

impl std::fmt::Display for User {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl User {
    /// The first of these that a subscriber has.
    pub fn find(tables: &dyn Read, identities: &[Of]) -> Result<Self> {
        for identity in identities {
            let key = match identity {
                Of::Msisdn(text) => Key::new(Type::Msisdn, text),
                Of::Imsi(text) => Key::new(Type::Imsi, text),
                Of::Nai(text) | Of::ExternalId(text) => Key::new(Type::Nai, text),
            };
            if let Ok(key) = key
                && holder::owner(tables, &key)?.is_some()
            {
                return Ok(Self(key));
            }
        }
        Err(Denial::NoUser)
    }

    /// They hold no 0xff.
    pub fn bytes(&self) -> Vec<u8> {
        self.0.bytes()
    }

    /// The subscriber, or for an entity of a pool, its pool if it is in one.
    fn holder_of(&self, tables: &dyn Read, declared: &Declared) -> Result<Option<Holder>> {
        let subscriber = holder::find(tables, std::slice::from_ref(&self.0))?;
        if !declared.rule.is_of_pool {
            return Ok(Some(subscriber));
        }
        let pool = Key::new(Type::Pool, &subscriber.profile.pool_id).ok();
        Ok(pool.map(|key| holder::pool(tables, &key)).transpose()?.flatten())
    }

    pub fn read(
        &self,
        tables: &dyn Read,
        settings: &Settings,
        entity: &str,
    ) -> Result<Option<Document>> {
        let declared = declared(settings, entity)?;
        let Some(holder) = self.holder_of(tables, &declared)? else { return Ok(None) };
        let (mut xml, name) = (String::new(), stored_name(&declared));
        match holder.profile.entities.iter().find(|it| it.name == name) {
            Some(entity) => content::write_entity(&mut xml, entity, Some(&declared)),
            None if name == PROFILE => {
                content::write_profile(&mut xml, &declared.rule.root, &holder.profile.fields)
            }
            None => return Ok(None),
        }
        Ok(Some(Document { sequence: sequences::get(tables, &holder, name)?, xml }))
    }

    /// Makes, replaces or, with no `xml`, deletes an entity. `sequence` is 0 to make it, or else the next.
    pub fn write(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        entity: &str,
        (sequence, xml): (u16, Option<&str>),
    ) -> Result<()> {
        let declared = declared(settings, entity)?;
        let not_allowed = |why: &str| Denial::NotAllowed(why.into());
        let holder = self.holder_of(draft, &declared)?.ok_or(not_allowed("it is in no pool"))?;
        if holder.is_remote(settings) {
            return Err(not_allowed("another instance hosts its pool"));
        }
        let old = self.read(draft, settings, entity)?;
        let expected = old.as_ref().map_or(0, |old| sequences::after(old.sequence));
        if sequence != expected {
            return Err(Denial::OutOfSequence(expected));
        }
        let key = match holder.sort {
            Sort::Pool => Key::new(Type::Pool, holder.pool_id())?,
            _ => self.0.clone(),
        };
        let target = Target::new(vec![key], Signs::default())?;
        let edit = |target, edit| {
            let (entity, path) = (declared.rule.name.clone(), String::new());
            Request::Edit { target, entity, path, version: None, edit }
        };
        let request = match xml.map(Content::parse).transpose()? {
            None if old.is_none() => return Err(not_allowed("there is nothing to delete")),
            None => edit(target, Edit::Delete),
            Some(content) if declared.rule.is_profile() => {
                Request::Replace { target, listed: None, content, clears: false }
            }
            Some(content) => edit(
                target,
                Edit::Set { content, makes_entity: true, makes_row: false, clears: false },
            ),
        };
        rules::execute(draft, settings, &request)?;
        // The number goes up even if the document is the same.
        match self.holder_of(draft, &declared)?.filter(|_| xml.is_some()) {
            Some(new) => Ok(sequences::set(draft, &new, stored_name(&declared), sequence)?),
            None => Ok(()),
        }
    }
}

fn declared<'a>(settings: &'a Settings, entity: &str) -> Result<Declared<'a>> {
    let is_own = |it: &Declared| {
        let name = &*it.rule.name;
        [schema::SUBSCRIBER, schema::POOL].contains(&name)
            || schema::entities(settings, it.rule.is_of_pool).any(|rule| rule.name == name)
    };
    Declared::named(settings, entity).ok().filter(is_own).ok_or(Denial::NoSuchEntity)
}

fn stored_name<'a>(declared: &Declared<'a>) -> &'a str {
    if declared.rule.is_profile() { PROFILE } else { &declared.rule.name }
}

/// Calls `visit` with each key by which a level has changed what can be read, and with the names of the
/// entities that it has changed. With no names, any may have.
pub(crate) fn visit_changed(
    tables: &dyn Read,
    rows: Vec<past::Change>,
    mut visit: impl FnMut(User, Option<&[&str]>) -> store::Result<()>,
) -> store::Result<()> {
    for change in holder::changes_of(rows)? {
        let [before, after] = [change.before, change.after].map(Option::unwrap_or_default);
        let [old_keys, new_keys] = [&before, &after].map(Key::all_of);
        let pool = old_keys.iter().chain(&new_keys).find(|key| key.of_type == Type::Pool);
        let own = if pool.is_some() { schema::POOL } else { schema::SUBSCRIBER };
        let names = sequences::differences(&before, &after).into_iter();
        let names = Vec::from_iter(names.map(|name| if name == PROFILE { own } else { name }));
        if let Some(pool) = pool {
            for member in holder::members(tables, &pool.value) {
                let profile = holder::subscriber(tables, &member?)?.profile;
                Key::all_of(&profile)
                    .into_iter()
                    .try_for_each(|it| visit(User(it), Some(&names)))?;
            }
            continue;
        }
        for key in old_keys.iter().chain(new_keys.iter().filter(|key| !old_keys.contains(key))) {
            let stays =
                old_keys.contains(key) && new_keys.contains(key) && before.pool_id == after.pool_id;
            visit(User(key.clone()), stays.then_some(&names))?;
        }
    }
    Ok(())
}
