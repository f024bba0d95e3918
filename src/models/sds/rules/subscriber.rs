//! Writes with `group="y"`, which make, change and delete subscribers.

use super::description::Description;
use super::{Done, rows};
use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::command::{Mode, Removed, Wanted};
use crate::models::sds::records::key::Key;
use crate::models::sds::records::{self, Addresses, Destinations, Route, Value, split};

/// Whose some addresses are. Those that do not exist are left out.
#[derive(Default)]
pub(super) struct Owners {
    subscribers: Vec<Key>,
    /// Of the routing entities that belong to none.
    pub standalone: Vec<Destinations>,
}

impl Owners {
    pub fn of_routes<'a>(routes: impl IntoIterator<Item = &'a Route>) -> Self {
        let mut owners = Self::default();
        for route in routes {
            match &route.subscriber {
                Some(subscriber) => owners.subscribers.push(subscriber.clone()),
                None => owners.standalone.push(route.destinations.clone()),
            }
        }
        owners
    }

    pub fn of(tables: &dyn Read, addresses: &Addresses) -> Result<Self> {
        let routes = addresses.routes.iter().map(|key| Ok(records::route(tables, key)?));
        let mut owners = Self::of_routes(routes.collect::<Result<Vec<_>>>()?.iter().flatten());
        owners.subscribers.extend(records::account_owner(tables, &addresses.account)?);
        Ok(owners)
    }

    pub fn only(&self) -> Result<Option<&Key>> {
        let first = self.subscribers.first();
        Code::MultipleSubscribers.unless(self.subscribers.iter().all(|it| Some(it) == first))?;
        Ok(first)
    }
}

pub(super) fn update(
    draft: &mut Draft,
    given: &Addresses,
    removed: &Removed,
    wanted: &Wanted,
    mode: Mode,
    may_be_bare: bool,
) -> Result<Done> {
    given.routes.iter().try_for_each(|key| rows::require_parent(draft, key))?;
    rows::require_destinations(draft, &wanted.over(Destinations::default()))?;
    let mut owners = Owners::of(draft, given)?;
    if mode == Mode::Insert && !(owners.subscribers.is_empty() && owners.standalone.is_empty()) {
        return Err(Code::Conflict.because("one of the addresses exists"));
    }
    if let Removed::These(removed) = removed {
        let of_removed = Owners::of(draft, removed)?;
        Code::RouteTypeMismatch.unless(of_removed.standalone.is_empty())?;
        owners.subscribers.extend(of_removed.subscribers);
    }
    let old = owners.only()?.map(|key| records::subscriber(draft, key)).transpose()?;
    Code::SubscriberNotFound.unless(old.is_some() || mode != Mode::Change)?;
    let own = old.as_ref().map(|old| records::destinations_of(draft, old)).transpose()?;
    let before = own.or(owners.standalone.first().cloned()).unwrap_or_default();
    Code::DestinationsDiffer.unless(owners.standalone.iter().all(|other| *other == before))?;

    let old = old.unwrap_or_default();
    let new = members(&old, given, removed)?;
    Code::SubscriberTooBig.unless(split::within_limits(draft, &new)?.fit())?;
    let destinations = wanted.over(before);
    if destinations.is_empty() && !may_be_bare {
        for key in &given.routes {
            Code::NoDestination.unless(draft.get(key.bytes())?.is_some())?;
        }
    }
    Ok(Done { affected: 1, ..rewrite(draft, &old, new, destinations)? })
}

fn members(old: &Addresses, given: &Addresses, removed: &Removed) -> Result<Addresses> {
    let mut new = Addresses::default();
    if let Removed::These(removed) = removed {
        new.routes.extend(old.routes.iter().filter(|key| !removed.routes.contains(key)).cloned());
        if old.account != removed.account {
            new.account.clone_from(&old.account);
        }
    }
    if !given.account.is_empty() {
        Code::AccountUpdateProhibited
            .unless(new.account.is_empty() || new.account == given.account)?;
        new.account.clone_from(&given.account);
    }
    given.routes.iter().for_each(|key| new.add(key.clone()));
    if old.is_empty() { Code::NoRoutes } else { Code::LastRoute }.unless(!new.routes.is_empty())?;
    Ok(new)
}

pub(super) fn delete(draft: &mut Draft, given: &Addresses) -> Result<Done> {
    let owners = Owners::of(draft, given)?;
    let owner = owners.only()?;
    Code::RouteTypeMismatch.unless(owners.standalone.is_empty())?;
    let old = records::subscriber(draft, owner.ok_or(Code::NoUpdates)?)?;
    Ok(Done { affected: 1, ..rewrite(draft, &old, Addresses::default(), Destinations::default())? })
}

/// Takes a subscriber from `old` to `new`, either of which may be empty. It counts routing entities.
pub(super) fn rewrite(
    draft: &mut Draft,
    old: &Addresses,
    mut new: Addresses,
    destinations: Destinations,
) -> Result<Done> {
    new.routes.sort();
    let route = Route { destinations, subscriber: new.routes.first().map(Key::subscriber) };
    let (mut deleted, mut created, mut changed) = (Vec::new(), Vec::new(), Vec::new());
    for key in old.routes.iter().filter(|key| !new.routes.contains(key)) {
        rows::set(draft, key, None)?;
        deleted.push(key);
    }
    for key in &new.routes {
        match rows::set(draft, key, Some(route.clone().into()))?.and_then(Value::into_route) {
            None => created.push(key),
            Some(before) if before.destinations != route.destinations => changed.push(key),
            Some(_) => {}
        }
    }
    if let Some(first) = old.routes.first().filter(|first| new.routes.first() != Some(first)) {
        rows::set(draft, &first.subscriber(), None)?;
    }
    if let Some(key) = &route.subscriber {
        rows::set(draft, key, Some(Value::Subscriber(new.clone())))?;
    }

    let lists =
        [deleted, created, changed].map(|keys| keys.into_iter().cloned().collect::<Vec<_>>());
    let affected = lists.iter().map(Vec::len).sum();
    Ok(Done {
        affected,
        description: Description { lists, destinations: route.destinations },
        found: Vec::new(),
    })
}
