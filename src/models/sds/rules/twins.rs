//! Making a write reach both twins of an NPA split.
//!
//! The write is first made to name numbers that exist. It then runs by the usual rules, and what it did
//! to one twin is done to the other. So it does not matter how far a job has come.

use std::collections::VecDeque;

use super::subscriber::{self, Owners};
use super::{Done, routes, rows};
use crate::engine::store::Read;
use crate::engine::txn::Draft;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::command::{Mode, Removed, Write};
use crate::models::sds::records::key::{Key, Kind};
use crate::models::sds::records::split::{EXCHANGES, Pair};
use crate::models::sds::records::{self, Addresses, Route};

/// A pair that a write may reach, and how it stood before.
struct Link {
    pair: Pair,
    /// Whether the old number existed, and the new.
    existed: [bool; 2],
    is_named: bool,
}

pub(super) struct Twins {
    /// What is to run in place of the write that was given.
    pub write: Write,
    links: Vec<Link>,
}

/// Makes a number with the destinations and the subscriber of its twin, however many that has.
pub(super) fn copy(draft: &mut Draft, twin: Route, number: &Key) -> Result<Done> {
    let Some(owner) = &twin.subscriber else {
        return rows::set(draft, number, Some(twin.into())).map(|_| Done::of(1));
    };
    let old = records::subscriber(draft, owner)?;
    let mut new = old.clone();
    new.add(number.clone());
    subscriber::rewrite(draft, &old, new, twin.destinations)
}

/// The pair of a number, its own route and its twin's. The numbers of two subscribers are no twins, or
/// a write for one would move the calls of the other.
fn look_up(tables: &dyn Read, number: &Key) -> Result<Option<(Pair, [Option<Route>; 2])>> {
    let Some(pair) = Pair::of(tables, number)? else { return Ok(None) };
    let both = [records::route(tables, number)?, records::route(tables, pair.other(number))?];
    let are_twins = Owners::of_routes(both.iter().flatten()).only().is_ok();
    Ok(are_twins.then_some((pair, both)))
}

/// Lets a number that is missing be named by its twin. With `as_group`, a twin is named as well if it
/// would otherwise end up in another subscriber, or in none.
fn rename(tables: &dyn Read, keys: &mut Vec<Key>, as_group: bool) -> Result<()> {
    let mut renamed = Addresses::default();
    for key in keys.drain(..) {
        match look_up(tables, &key)? {
            Some((pair, [None, twin])) if twin.is_some() || !pair.may_make(&key) => {
                renamed.add(pair.other(&key).clone())
            }
            Some((pair, [Some(own), Some(twin)]))
                if as_group && (own.subscriber.is_none() || own.subscriber == twin.subscriber) =>
            {
                renamed.add(pair.old);
                renamed.add(pair.new);
            }
            _ => renamed.add(key),
        }
    }
    *keys = renamed.routes;
    Ok(())
}

/// The pairs of the numbers that are named, and of all that share a subscriber with any of them.
fn links(tables: &dyn Read, named: &Addresses) -> Result<Vec<Link>> {
    let (mut links, mut owners) = (Vec::<Link>::new(), Vec::new());
    let mut queue = VecDeque::from(named.routes.clone());
    if let Some(owner) = records::account_owner(tables, &named.account)? {
        queue.extend(records::subscriber(tables, &owner)?.routes);
    }
    while let Some(key) = queue.pop_front() {
        if let Some(owner) = records::route(tables, &key)?.and_then(|route| route.subscriber)
            && !owners.contains(&owner)
        {
            queue.extend(records::subscriber(tables, &owner)?.of(Kind::Msisdn).cloned());
            owners.push(owner);
        }
        if let Some((pair, both)) = look_up(tables, &key)?
            && links.iter().all(|link| link.pair != pair)
        {
            let mut existed = both.map(|route| route.is_some());
            existed.rotate_left(usize::from(key == pair.new));
            queue.push_back(pair.other(&key).clone());
            links.push(Link { pair, existed, is_named: named.routes.contains(&key) });
        }
    }
    Ok(links)
}

impl Twins {
    /// `None` if the write can have nothing to do with a split.
    pub fn of(draft: &Draft, write: &Write) -> Result<Option<Self>> {
        if draft.rows(EXCHANGES) == 0 {
            return Ok(None);
        }
        let mut write = write.clone();
        let named = match &mut write {
            Write::Route { keys, .. } | Write::Delete(keys) | Write::DeleteKnown(keys) => {
                rename(draft, keys, false)?;
                Addresses { routes: keys.clone(), ..Addresses::default() }
            }
            Write::DeleteGroup(given) => {
                rename(draft, &mut given.routes, false)?;
                given.clone()
            }
            Write::Group { given, removed, .. } => {
                rename(draft, &mut given.routes, true)?;
                let mut named = given.clone();
                if let Removed::These(removed) = removed {
                    rename(draft, &mut removed.routes, true)?;
                    named.routes.extend(removed.routes.iter().cloned());
                    if records::account_owner(draft, &named.account)?.is_none() {
                        named.account.clone_from(&removed.account);
                    }
                }
                named
            }
            Write::Put { key, .. } if key.kind() == Kind::MsisdnBlacklist => {
                return check_blacklisting(draft, &key.with_kind(Kind::Msisdn)).map(|()| None);
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { links: links(draft, &named)?, write }))
    }

    /// Comes after the write. It gives how many twins it made for numbers that were there before.
    pub fn follow(&self, draft: &mut Draft, done: &mut Done) -> Result<u64> {
        let wanted = match &self.write {
            Write::Route { wanted, .. } | Write::Group { wanted, .. } => Some(wanted),
            _ => None,
        };
        let (wanted, mut owed) = (wanted.filter(|wanted| !wanted.is_empty()), 0);
        for Link { pair, existed, is_named } in &self.links {
            for (side, (number, twin)) in
                [(&pair.old, &pair.new), (&pair.new, &pair.old)].into_iter().enumerate()
            {
                let Some(route) = records::route(draft, number)? else { continue };
                let only = std::slice::from_ref(number);
                let more = match (draft.get(twin.bytes())?, wanted) {
                    (None, _) if existed[1 - side] => routes::delete(draft, only)?,
                    (None, _) if (*is_named || wanted.is_some()) && pair.may_make(twin) => {
                        owed += u64::from(existed[side]);
                        copy(draft, route, twin)?
                    }
                    (Some(_), Some(wanted)) => {
                        routes::update(draft, only, wanted, Mode::Change, false)?
                    }
                    _ => continue,
                };
                self.add(done, more);
            }
        }
        Ok(owed)
    }

    fn add(&self, done: &mut Done, more: Done) {
        // The others count subscribers.
        if matches!(self.write, Write::Route { .. } | Write::Delete(_)) {
            done.affected += more.affected;
        }
        done.description.extend(more.description);
    }
}

/// The next write to its twin, or the job, would take it off the blacklist again.
fn check_blacklisting(tables: &dyn Read, number: &Key) -> Result<()> {
    match look_up(tables, number)? {
        Some((pair, [None, Some(_)])) if pair.may_make(number) => Err(Code::Conflict
            .because(format!("{number} is the twin of the routing entity {}", pair.other(number)))),
        _ => Ok(()),
    }
}
