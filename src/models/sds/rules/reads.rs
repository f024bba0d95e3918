//! What each query finds.

use super::subscriber::Owners;
use super::{Done, rows};
use crate::engine::store::Read;
use crate::models::sds::code::{Code, Result};
use crate::models::sds::command::Query;
use crate::models::sds::records::key::Key;
use crate::models::sds::records::{self, Addresses, Destinations};

#[derive(Clone, Debug)]
pub(in crate::models::sds) enum Found {
    Route(Key, Destinations),
    Subscriber(Addresses, Destinations),
}

pub(in crate::models::sds) fn read(tables: &dyn Read, query: &Query) -> Result<Done> {
    let mut found = Vec::new();
    match query {
        Query::Routes(keys) => {
            for key in keys {
                let route = records::route(tables, key)?;
                found.extend(route.map(|route| Found::Route(key.clone(), route.destinations)));
            }
            if found.is_empty() {
                return rows::require_parent(tables, &keys[0]).and(Err(keys[0].kind().not_found()));
            }
        }
        Query::Group(given) => {
            let owners = Owners::of(tables, given)?;
            let subscriber =
                records::subscriber(tables, owners.only()?.ok_or(Code::SubscriberNotFound)?)?;
            Code::RouteTypeMismatch.unless(owners.standalone.is_empty())?;
            let destinations = records::destinations_of(tables, &subscriber)?;
            found.push(Found::Subscriber(subscriber, destinations));
        }
    }
    Ok(Done { affected: found.len(), found, ..Done::default() })
}
