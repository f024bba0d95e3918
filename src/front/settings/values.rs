//! The kinds of value that settings have, as text and back.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::net::{self, Address};
use crate::values::{Keyword, Number, Span};

const NONE: &str = "none";
const LIST_ITEMS_MAX: usize = 1000;

/// Errors say what was expected.
pub(super) trait Value: Sized {
    const IS_SECRET: bool = false;

    fn parse(text: &str) -> Result<Self, String>;
    fn show(&self) -> String;

    fn add(&mut self, _items: &str) -> Result<(), String> {
        Err("it is not a list; use set".into())
    }

    fn remove(&mut self, items: &str) -> Result<(), String> {
        self.add(items)
    }
}

impl Value for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "on" | "yes" | "true" => Ok(true),
            "off" | "no" | "false" => Ok(false),
            _ => Err(format!("{text:?} is neither on nor off")),
        }
    }

    fn show(&self) -> String {
        if *self { "on" } else { "off" }.into()
    }
}

macro_rules! keyword_values {
    ($($kind:ty),*) => {$(
        impl Value for $kind {
            fn parse(text: &str) -> Result<Self, String> {
                Self::from_word(text).ok_or_else(|| format!("{text:?} is not one of {}", Self::WORDS.join(", ")))
            }

            fn show(&self) -> String {
                self.to_string()
            }
        }
    )*};
}

keyword_values!(super::Failover, crate::engine::txn::Durability);

impl<V: Value> Value for Option<V> {
    fn parse(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case(NONE) {
            return Ok(None);
        }
        V::parse(text).map(Some).map_err(|why| format!("{why}, or {NONE}"))
    }

    fn show(&self) -> String {
        self.as_ref().map_or(NONE.into(), V::show)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Count<const MIN: u64 = 0, const MAX: u64 = 1_000_000_000_000>(pub u64);

/// Up to 31 days.
pub(crate) type Seconds = Count<1, 2_678_400>;

impl Seconds {
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0)
    }
}

impl<const MIN: u64, const MAX: u64> Value for Count<MIN, MAX> {
    fn parse(text: &str) -> Result<Self, String> {
        let count = text.parse().ok().filter(|count| (MIN..=MAX).contains(count));
        count.map(Self).ok_or_else(|| format!("{text:?} is not a whole number from {MIN} to {MAX}"))
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

impl Value for Number {
    fn parse(text: &str) -> Result<Self, String> {
        Self::parse(text).ok_or_else(|| format!("{text:?} is not 1 to 15 hex digits"))
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// Of a node or a site.
#[derive(Clone, Debug)]
pub(crate) struct Name(pub String);

impl Value for Name {
    fn parse(text: &str) -> Result<Self, String> {
        net::check_name(text).map(Self)
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Secret(pub String);

impl Value for Secret {
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let is_valid =
            (1..=64).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_graphic());
        is_valid
            .then(|| Self(text.into()))
            .ok_or("it must be 1 to 64 characters, with no spaces".into())
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

/// An item of a [`List`]. Adding one replaces any other with the same key.
pub(crate) trait Item: Sized {
    type Key: Ord;

    fn parse(text: &str) -> Result<Self, String>;
    fn parse_key(text: &str) -> Result<Self::Key, String>;
    fn key(&self) -> Self::Key;
    fn show(&self) -> String;
}

/// In order of key.
#[derive(Clone, Debug)]
pub(crate) struct List<T>(pub Vec<T>);

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ' ', '\t', '\n', '\r']).filter(|item| !item.is_empty())
}

impl<T: Item> Value for List<T> {
    fn parse(text: &str) -> Result<Self, String> {
        let mut list = Self(Vec::new());
        if !text.eq_ignore_ascii_case(NONE) {
            list.add(text)?;
        }
        Ok(list)
    }

    fn show(&self) -> String {
        if self.0.is_empty() {
            NONE.into()
        } else {
            self.0.iter().map(T::show).collect::<Vec<_>>().join(",")
        }
    }

    fn add(&mut self, text: &str) -> Result<(), String> {
        if items(text).next().is_none() {
            return Err(format!("no item is given; an empty list is written {NONE}"));
        }
        for item in items(text) {
            let item = T::parse(item)?;
            match self.0.binary_search_by_key(&item.key(), T::key) {
                Ok(same) => self.0[same] = item,
                Err(place) if self.0.len() < LIST_ITEMS_MAX => self.0.insert(place, item),
                Err(_) => return Err(format!("a list holds at most {LIST_ITEMS_MAX} items")),
            }
        }
        Ok(())
    }

    fn remove(&mut self, text: &str) -> Result<(), String> {
        for item in items(text) {
            let place = self.0.binary_search_by_key(&T::parse_key(item)?, T::key);
            self.0.remove(place.map_err(|_| format!("{item} is not on the list"))?);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if *self == Self::Read { "read" } else { "write" })
    }
}

pub(crate) type AllowList = List<(IpNet, Access)>;

impl AllowList {
    /// The narrowest range that holds the address decides.
    pub fn access(&self, address: IpAddr) -> Option<Access> {
        let holding = self.0.iter().filter(|(range, _)| range.contains(&address));
        holding.max_by_key(|(range, _)| range.prefix_len()).map(|(_, access)| *access)
    }
}

impl Item for (IpNet, Access) {
    type Key = IpNet;

    fn parse(text: &str) -> Result<Self, String> {
        let range = Self::parse_key(text)?;
        match text.split_once('=').map(|(_, access)| access.to_ascii_lowercase()).as_deref() {
            Some("read") => Ok((range, Access::Read)),
            Some("write") => Ok((range, Access::Write)),
            _ => Err(format!("{text:?} must end in =read or =write")),
        }
    }

    fn parse_key(text: &str) -> Result<IpNet, String> {
        net::parse_range(text.split_once('=').map_or(text, |(range, _)| range))
    }

    fn key(&self) -> IpNet {
        self.0
    }

    fn show(&self) -> String {
        format!("{}={}", self.0, self.1)
    }
}

/// An item that is its own key.
pub(crate) trait Plain: Clone + Ord {
    fn read(text: &str) -> Result<Self, String>;
    fn text(&self) -> String;
}

impl<T: Plain> Item for T {
    type Key = Self;

    fn parse(text: &str) -> Result<Self, String> {
        Self::read(text)
    }

    fn parse_key(text: &str) -> Result<Self, String> {
        Self::read(text)
    }

    fn key(&self) -> Self {
        self.clone()
    }

    fn show(&self) -> String {
        self.text()
    }
}

pub(crate) type Blocklist = List<Span<Number>>;

impl Plain for Span<Number> {
    fn read(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let span: Self = Span { first: Value::parse(first)?, last: Value::parse(last)? };
        if span.first.len() != span.last.len() || span.first > span.last {
            return Err(format!("the ends of {text} must be of one length, the lower first"));
        }
        Ok(span)
    }

    fn text(&self) -> String {
        let Self { first, last } = self;
        if first == last { first.to_string() } else { format!("{first}-{last}") }
    }
}

impl Plain for Span<u128> {
    fn read(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let ends = first.parse().ok().zip(last.parse().ok()).filter(|(first, last)| first <= last);
        ends.map(|(first, last)| Self { first, last })
            .ok_or(format!("{text:?} is not a number or FIRST-LAST, the lower first"))
    }

    fn text(&self) -> String {
        format!("{}-{}", self.first, self.last)
    }
}

pub(crate) type Ranges = List<IpNet>;

impl Ranges {
    pub fn holds(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address.to_canonical()))
    }
}

impl Plain for IpNet {
    fn read(text: &str) -> Result<Self, String> {
        net::parse_range(text)
    }

    fn text(&self) -> String {
        self.to_string()
    }
}

/// In lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HostName(pub String);

impl Plain for HostName {
    fn read(text: &str) -> Result<Self, String> {
        let address = Address::parse(text, 0).ok().filter(|address| address.port == 0);
        address.map(|address| Self(address.host)).ok_or(format!("{text:?} is not a host name"))
    }

    fn text(&self) -> String {
        self.0.clone()
    }
}

/// With the port that it has unless one is given.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Server<const PORT: u16>(pub Address);

pub(crate) type TrapTarget = Server<162>;
pub(crate) type PdbiServer = Server<{ net::PDBI_PORT }>;

impl<const PORT: u16> Plain for Server<PORT> {
    fn read(text: &str) -> Result<Self, String> {
        Address::parse(text, PORT).map(Self)
    }

    fn text(&self) -> String {
        self.0.to_string()
    }
}
