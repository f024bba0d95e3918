//! Writes that name routing entities, and not the subscriber that they may belong to.

use super::subscriber::{self, Owners};
use super::{Done, rows};
use crate::engine::txn::Draft;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::command::{Mode, Wanted};
use crate::models::sds::records::key::Key;
use crate::models::sds::records::{self, Addresses, Destinations, Route};

pub(super) fn update(
    draft: &mut Draft,
    keys: &[Key],
    wanted: &Wanted,
    mode: Mode,
    may_be_bare: bool,
) -> Result<Done> {
    keys.iter().try_for_each(|key| rows::require_parent(draft, key))?;
    rows::require_destinations(draft, &wanted.over(Destinations::default()))?;
    let olds =
        keys.iter().map(|key| Ok(records::route(draft, key)?)).collect::<Result<Vec<_>>>()?;
    keys.iter().zip(&olds).try_for_each(|(key, old)| mode.check(key, old.is_some()))?;
    let owners = Owners::of_routes(olds.iter().flatten());
    if let Some(owner) = owners.only()? {
        Code::RouteTypeMismatch
            .unless(owners.standalone.is_empty() && olds.iter().all(Option::is_some))?;
        let members = records::subscriber(draft, owner)?;
        let destinations = wanted.over(records::destinations_of(draft, &members)?);
        return subscriber::rewrite(draft, &members, members.clone(), destinations);
    }
    let mut affected = 0;
    for (key, old) in keys.iter().zip(olds) {
        let destinations = wanted.over(old.clone().unwrap_or_default().destinations);
        Code::NoDestination.unless(old.is_some() || may_be_bare || !destinations.is_empty())?;
        let new = Route { destinations, subscriber: None };
        if old.as_ref() != Some(&new) {
            rows::set(draft, key, Some(new.into()))?;
            affected += 1;
        }
    }
    Ok(Done::of(affected))
}

pub(super) fn delete(draft: &mut Draft, keys: &[Key]) -> Result<Done> {
    keys.iter()
        .filter(|key| key.kind().is_nai())
        .try_for_each(|key| rows::require_parent(draft, key))?;
    let owners = Owners::of(draft, &Addresses { routes: keys.into(), ..Addresses::default() })?;
    if let Some(owner) = owners.only()? {
        Code::RouteTypeMismatch.unless(owners.standalone.is_empty())?;
        let old = records::subscriber(draft, owner)?;
        let (mut new, destinations) = (old.clone(), records::destinations_of(draft, &old)?);
        new.routes.retain(|key| !keys.contains(key));
        Code::LastRoute.unless(!new.routes.is_empty())?;
        return subscriber::rewrite(draft, &old, new, destinations);
    }
    let mut affected = 0;
    for key in keys {
        affected += usize::from(rows::set(draft, key, None)?.is_some());
    }
    Ok(Done::of(affected))
}
