//! A card: a compact copy of the data in memory, kept up by the RTDB stream, and the look-ups on it.
//!
//! What always holds:
//!
//! - A look-up sees one whole level, and is told which.
//! - A card answers only from a copy that it has no reason to doubt. Otherwise it refuses, and never
//!   says that a number is unknown.
//! - It needs no node to answer, so it serves on while the cluster is down. With a `disk` it restarts so too.
//! - It takes only its own database, and goes back only for a restore, a recovery or an operator's word.
//! - It checks its checksum against the stream's at every level, and against its rows in the background.

mod card;
mod copy;
mod disk;
mod eir_log;
mod follow;
mod freshness;
mod http;
mod injection;
mod lookup;
mod memo;
mod meters;
mod packed;
mod readiness;

pub(crate) use card::{Card, NoAnswer};
#[cfg(any(test, fuzzing))]
pub(crate) use copy::Copy;
pub(crate) use disk::Disk;
pub(crate) use eir_log::EirLog;
pub(crate) use follow::Options;
pub(crate) use http::Http;
pub(crate) use injection::{Damage, Injection};
pub(crate) use lookup::Lookup;
pub(crate) use memo::Memo;
pub(crate) use meters::{Meters, Outcome, Protocol};
pub(crate) use readiness::readiness;
