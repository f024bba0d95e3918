//! Diameter (RFC 6733): one stack, on which a `card` serves S13 and finds servers, and a node serves `sh`.
//!
//! `connections` opens a `session` for each `peer`. A session answers the base protocol itself, and gives
//! every other request to the `stack`'s service. What always holds:
//!
//! - Every request gets one answer for as long as its connection lasts.
//! - No session waits for another, so a slow peer holds up only itself.

mod asker;
mod capabilities;
mod card;
mod codec;
mod codes;
mod config;
mod connections;
mod fault;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod identities;
mod origin;
mod peer;
mod proxy;
mod routing;
mod s13;
mod session;
mod sh;
mod stack;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::text::excerpt;
pub(crate) use asker::Asker;
pub(crate) use card::{Agent, Mode};
pub(crate) use config::Config;
pub(crate) use connections::Options;
#[cfg(any(test, fuzzing))]
pub(crate) use fuzz::fuzz;
pub(crate) use routing::Interface;
pub(crate) use sh::serve as serve_sh;

/// In the roster.
const PROTOCOL: &str = "diameter";

/// That of a host or a realm. Letter case means nothing in it.
pub(crate) fn parse_name(text: &str) -> Result<String, String> {
    let is_label = |label: &str| {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        !label.is_empty() && label.bytes().all(is_plain)
    };
    match text.len() <= 255 && text.strip_suffix('.').unwrap_or(text).split('.').all(is_label) {
        true => Ok(text.to_ascii_lowercase()),
        false => Err(format!("{:?} is not the name of a host or a realm", excerpt(text, 64))),
    }
}

fn name<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    parse_name(&String::deserialize(from)?).map_err(D::Error::custom)
}
