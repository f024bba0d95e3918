//! The SDS data model: which Diameter servers serve each subscriber.
//!
//! Every record is a [`key`] and a value. Text from the [`wire`], the [`files`] or the console is
//! parsed into a [`command`], and the [`rules`] turn that into changes to a draft. What they keep true:
//!
//! - Every destination, host and domain that a record names exists, and its usage counts those records.
//! - A routing entity names a subscriber exactly when that subscriber lists it, and all that one
//!   subscriber lists have the same destinations.
//! - A subscriber is keyed by its first routing entity. No id is made up, so equal data has equal rows.
//! - No number is both a routing entity and on the blacklist.

mod catalog;
mod chores;
mod code;
mod command;
pub(crate) mod files;
pub(crate) mod lookup;
pub(crate) mod query_server;
mod records;
pub(crate) mod relay;
mod rules;
pub(crate) mod wire;

pub(crate) use catalog::Catalog;
pub(crate) use chores::Splits;
pub(crate) use records::capacity;
