//! The UDR data model: subscribers' profiles, quotas and pools.
//!
//! The [`schema`] declares entities and their fields. A line of a file is parsed into a [`request`], and the
//! [`rules`] load the one [`holder`] that it names, change that, check it and store it. What they keep true:
//!
//! - Each key belongs to one subscriber, whose row is keyed by its first. The index has them all.
//! - A subscriber names a pool exactly when that pool lists it, and a basic pool has at most 25.
//! - A ported number or a barred handset has no row here. It is EPAP's record, seen through [`portability`].

mod catalog;
mod code;
mod command;
pub(crate) mod files;
mod portability;
pub(crate) mod records;
mod rules;
mod wire;

pub(crate) use catalog::Catalog;
pub(crate) use portability::routing_digits;
pub(crate) use wire::Profiles;
