//! Writing one record, and keeping true what it names and what names it.

use prost::Message;

use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::records::key::{Key, Kind};
use crate::models::sds::records::split::EXCHANGES;
use crate::models::sds::records::{self, ACCOUNTS, Destinations, USAGE, Value};

/// The records that a record names.
fn references(key: &Key, value: Option<&Value>) -> Vec<Key> {
    let mut named = Vec::from_iter(value.and_then(|_| key.parent()));
    if let Some(Value::Route(route)) = value {
        named
            .extend(route.destinations.iter().map(|(_, name)| Key::named(Kind::Destination, name)));
    }
    named
}

pub(super) fn require_parent(tables: &dyn Read, key: &Key) -> Result<()> {
    match key.parent() {
        Some(parent) if tables.get(parent.bytes())?.is_none() => Err(parent.kind().not_found()),
        _ => Ok(()),
    }
}

pub(super) fn require_destinations(tables: &dyn Read, destinations: &Destinations) -> Result<()> {
    for (wanted, name) in destinations.iter() {
        let found = records::destination(tables, name)?.ok_or(Code::DestinationNotFound)?.of_type;
        if found != wanted {
            return Err(
                Code::TypeMismatch.because(format!("{name} is of type {found}, not {wanted}"))
            );
        }
    }
    Ok(())
}

/// Writes a record, or with `None` deletes it, and gives what it was. Its destinations must have been checked.
pub(super) fn set(draft: &mut Draft, key: &Key, new: Option<Value>) -> Result<Option<Value>> {
    let old = records::find(draft, key)?;
    match (&old, &new) {
        _ if old == new => return Ok(old),
        (None, _) => make_room(draft, key)?,
        (_, None) => check_unused(draft, key)?,
        _ => {}
    }
    let (before, after) = (references(key, old.as_ref()), references(key, new.as_ref()));
    for (these, not_those, change) in [(&before, &after, -1), (&after, &before, 1)] {
        for named in these.iter().filter(|named| !not_those.contains(named)) {
            let count = records::usage(draft, named)?.saturating_add_signed(change);
            draft.set(USAGE.key(named.bytes()), (count > 0).then(|| count.encode_to_vec()))?;
        }
    }
    for (value, owner) in [(&old, None), (&new, Some(key))] {
        if let Some(Value::Subscriber(subscriber)) = value
            && !subscriber.account.is_empty()
        {
            draft.set(
                ACCOUNTS.key(subscriber.account.as_bytes()),
                owner.map(|key| key.bytes().into()),
            )?;
        }
        if let Some(Value::Split(split)) = value {
            for exchange in split.exchanges(key)? {
                draft.set(EXCHANGES.key(exchange.bytes()), owner.map(|key| key.bytes().into()))?;
            }
        }
    }
    draft.set(key.bytes().into(), new.map(Value::encode))?;
    Ok(old)
}

/// A number that becomes a routing entity leaves the blacklist. The other way round is refused.
fn make_room(draft: &mut Draft, key: &Key) -> Result<()> {
    require_parent(draft, key)?;
    let Some(other) = key.kind().opposite().map(|kind| key.with_kind(kind)) else { return Ok(()) };
    match records::find(draft, &other)? {
        Some(Value::Mark) => Ok(draft.set(other.bytes().into(), None)?),
        Some(_) => Err(Code::Conflict.because(format!("{key} is a routing entity"))),
        None => Ok(()),
    }
}

fn check_unused(draft: &Draft, key: &Key) -> Result<()> {
    if !matches!(key.kind(), Kind::Destination | Kind::Host | Kind::Domain) {
        return Ok(());
    }
    match records::usage(draft, key)? {
        0 => Ok(()),
        count => Err(Code::InUse.because(format!("records that name {key}: {count}"))),
    }
}
