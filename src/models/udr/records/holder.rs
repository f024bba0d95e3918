//! Whatever has a profile and entities: finding it by its keys, storing it, and writing it as XML.

use prost::Message;

use super::content::{self, value};
use super::key::{Key, Type};
use super::schema::{self, Declared};
use crate::engine::store::{self, Read, Table};
use crate::engine::txn::Draft;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Result};
use crate::models::udr::portability::{self, Shape};
use crate::proto::v1::Profile;
use crate::text::xml;
use crate::values::Keyword;

/// By their first key.
pub(crate) const SUBSCRIBERS: Table = Table::data(24);
pub(crate) const POOLS: Table = Table::data(25);
/// From each key of a subscriber to its first.
pub(crate) const INDEX: Table = Table::derived(5);
/// A pool's id, a zero, and a member's first key.
const MEMBERS: Table = Table::derived(6);

const KEYS_OF_A_TYPE_MAX: usize = 3;
pub(crate) const BASIC_POOL_MAX: usize = 25;
/// As XML. It leaves room in a line for the requests that `pdba convert` puts around it.
const RECORD_BYTES_MAX: usize = 128 << 10;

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

/// Takes a holder from `old` to `new`, whose profile must be complete. Both are of one sort.
pub(crate) fn store(
    draft: &mut Draft,
    settings: &Settings,
    old: Option<&Holder>,
    new: Option<&Holder>,
) -> Result<()> {
    // XML is never this many times as long.
    if let Some(new) = new.filter(|new| new.profile.encoded_len() > RECORD_BYTES_MAX / 64) {
        let fits = new.to_xml(settings).len() <= RECORD_BYTES_MAX;
        Code::TooBig
            .unless(fits, format_args!("a record is at most {RECORD_BYTES_MAX} bytes of XML"))?;
    }
    let [old_profile, new_profile] = [old, new].map(|holder| holder.map(|it| &it.profile));
    match new.or(old) {
        _ if old == new => Ok(()),
        Some(Holder { sort: Sort::Epap(shape), .. }) => {
            portability::store(draft, settings, *shape, old_profile, new_profile)
        }
        Some(pool @ Holder { sort: Sort::Pool, .. }) => store_pool(draft, settings, pool, old, new),
        _ => store_subscriber(draft, old_profile, new_profile),
    }
}

fn store_pool(
    draft: &mut Draft,
    settings: &Settings,
    pool: &Holder,
    old: Option<&Holder>,
    new: Option<&Holder>,
) -> Result<()> {
    let (key, is_remote) = (Key::new(Type::Pool, pool.pool_id())?, pool.is_remote(settings));
    let has_more_than =
        |count| members(draft, &key.value).nth(count).transpose().map(|member| member.is_some());
    match (old, new) {
        (_, None) => Code::PoolNotEmpty.unless(!has_more_than(0)?, &key)?,
        (_, Some(new)) if is_remote => Code::NotAllowed
            .unless(!new.is_enterprise(), "another instance hosts this pool, and gives its Type")?,
        (Some(old), Some(new)) if old.is_enterprise() && !new.is_enterprise() => {
            Code::TooManyForBasicPool.unless(!has_more_than(BASIC_POOL_MAX)?, &key)?
        }
        _ => {}
    }
    Code::KeyExists.unless(old.is_some() || draft.get(&key.in_table(POOLS))?.is_none(), &key)?;
    let kept = |new: &Holder| match is_remote {
        true => Profile { entities: Vec::new(), ..new.profile.clone() }.encode_to_vec(),
        false => new.profile.encode_to_vec(),
    };
    Ok(draft.set(key.in_table(POOLS), new.map(kept))?)
}

fn store_subscriber(draft: &mut Draft, old: Option<&Profile>, new: Option<&Profile>) -> Result<()> {
    let [old_keys, new_keys] =
        [old, new].map(|profile| profile.map(Key::all_of).unwrap_or_default());
    Code::OneKeyRequired.unless(new.is_none() || !new_keys.is_empty(), "")?;
    for (place, key) in new_keys.iter().enumerate().filter(|(_, key)| !old_keys.contains(key)) {
        Key::new(key.of_type, &key.value)?;
        let alike = new_keys.iter().filter(|it| it.of_type == key.of_type).count();
        Code::Occurrence.unless(
            alike <= KEYS_OF_A_TYPE_MAX,
            format_args!("there is room for {KEYS_OF_A_TYPE_MAX} of {}", key.of_type),
        )?;
        Code::KeyExists
            .unless(owner(draft, key)?.is_none() && !new_keys[..place].contains(key), key)?;
    }
    for (profile, keys, is_new) in [(old, &old_keys, false), (new, &new_keys, true)] {
        let Some((profile, first)) = profile.zip(keys.first()) else { continue };
        draft.set(first.in_table(SUBSCRIBERS), is_new.then(|| profile.encode_to_vec()))?;
        for key in keys {
            draft.set(key.in_table(INDEX), is_new.then(|| first.bytes()))?;
        }
        if !profile.pool_id.is_empty() {
            draft.set(
                MEMBERS.key(&[profile.pool_id.as_bytes(), &[0], &first.bytes()].concat()),
                is_new.then(Vec::new),
            )?;
        }
    }
    Ok(())
}
