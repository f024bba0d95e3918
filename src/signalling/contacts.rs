//! How a config file says where a peer is.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::net::{self, Address};

#[derive(Deserialize)]
#[serde(untagged, expecting = "a string, or a list of them")]
enum Texts {
    One(String),
    Many(Vec<String>),
}

/// One string, or a list of them.
pub(super) fn each<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, D::Error> {
    let texts = match Texts::deserialize(from)? {
        Texts::One(text) => vec![text],
        Texts::Many(texts) => texts,
    };
    texts.iter().map(|text| parse(text).map_err(D::Error::custom)).collect()
}

pub(super) fn ranges<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<IpNet>, D::Error> {
    each(from, net::parse_range)
}

pub(super) fn addresses<'de, D: Deserializer<'de>, const PORT: u16>(
    from: D,
) -> Result<Vec<Address>, D::Error> {
    each(from, |text| Address::parse(text, PORT))
}

/// Whether a peer that is listed so is at this address. `None` if the list has no address for it.
pub(super) fn is_at(connect: &[Address], from: &[IpNet], ip: IpAddr) -> Option<bool> {
    let own = connect.iter().filter_map(Address::ip).map(IpNet::from);
    let mut ranges = own.chain(from.iter().copied()).peekable();
    ranges.peek().is_some().then(|| ranges.any(|range| range.contains(&ip.to_canonical())))
}
