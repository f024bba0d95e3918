//! Writes and queries, with their values already checked.

pub(super) mod split;

use super::code::{Code, Result};
use super::records::key::{self, Key, Kind, NONE};
use super::records::{Addresses, Destinations, TYPES, Type};
use crate::values::Keyword;
use split::Asked;

/// For each type: no change, a destination's name, or an empty name for none.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Wanted([Option<String>; TYPES]);

impl Wanted {
    pub fn set(&mut self, of_type: Type, name: &str) -> Result<()> {
        let is_none = name.eq_ignore_ascii_case(NONE);
        let name = if is_none { "" } else { key::word(of_type.word(), name, 32, "")? };
        match self.0[of_type.position()].replace(name.into()) {
            Some(_) => Err(Code::MultipleInstances.because(format!("{of_type} is given twice"))),
            None => Ok(()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    /// Which is how an export writes a record that has lost all its destinations.
    pub(crate) fn is_none_of_each(&self) -> bool {
        self.0.iter().all(|name| name.as_deref() == Some(""))
    }

    pub(crate) fn over(&self, mut destinations: Destinations) -> Destinations {
        for (name, wanted) in destinations.0.iter_mut().zip(&self.0) {
            wanted.iter().for_each(|wanted| name.clone_from(wanted));
        }
        destinations
    }
}

/// What a write asks of the records that it names.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    /// None may exist.
    Insert,
    /// Those that do not exist are made.
    Update,
    /// All must exist.
    Change,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Edit {
    /// What is not given stays as it is.
    Destination {
        of_type: Option<Type>,
        fqdn: Option<String>,
        realm: Option<String>,
    },
    Map(String),
    Mark,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Removed {
    These(Addresses),
    /// All that the write does not give.
    Others,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Write {
    Put {
        key: Key,
        edit: Edit,
        mode: Mode,
    },
    Route {
        keys: Vec<Key>,
        wanted: Wanted,
        mode: Mode,
    },
    Group {
        given: Addresses,
        removed: Removed,
        wanted: Wanted,
        mode: Mode,
    },
    Delete(Vec<Key>),
    /// If none of them exists, that is an error of its own, and not just no change.
    DeleteKnown(Vec<Key>),
    DeleteGroup(Addresses),
    Split {
        key: Key,
        asked: Asked,
        mode: Mode,
    },
    DeleteSplit {
        key: Key,
        new_npa: Option<String>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Query {
    Routes(Vec<Key>),
    Group(Addresses),
}

pub(crate) fn account(text: &str) -> Result<String> {
    key::digits("accountId", text, 1..=26).map(Into::into)
}

impl Write {
    /// That of an NPA split. With no `mode`, it is a delete.
    pub(crate) fn of_split<'a>(
        mode: Option<Mode>,
        is_exported: bool,
        field: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<Self> {
        let key = split::key_of(&field)?;
        Ok(match mode {
            Some(mode) => Self::Split { key, asked: Asked::of_fields(field, is_exported)?, mode },
            None => Self::DeleteSplit { key, new_npa: split::new_npa(field)? },
        })
    }

    /// The write of one record from its labelled fields, for files and the console. A field that is
    /// not given is `None`.
    pub(crate) fn of_fields<'a>(
        key: Key,
        mode: Mode,
        field: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<Self> {
        let host_name = |label| {
            let check = |text: &str| match text.eq_ignore_ascii_case(NONE) {
                true => Ok(String::new()),
                false => key::word(label, text, 255, " ").map(Into::into),
            };
            field(label).map(check).transpose()
        };
        let edit = match key.kind() {
            Kind::Destination => {
                let of_type = |text| {
                    let words = Type::WORDS.join(", ");
                    Type::from_word(text)
                        .ok_or_else(|| key::invalid("type", text, format!("one of {words}")))
                };
                let of_type = field("type").map(of_type).transpose()?;
                Edit::Destination { of_type, fqdn: host_name("fqdn")?, realm: host_name("realm")? }
            }
            Kind::Map => {
                Edit::Map(key::digits("e164", field("e164").unwrap_or_default(), 8..=15)?.into())
            }
            Kind::Host | Kind::ImsiBlacklist | Kind::MsisdnBlacklist => Edit::Mark,
            _ => {
                let wanted = wanted_of(field)?;
                Code::NoDestination.unless(!wanted.is_empty())?;
                return Ok(Self::Route { keys: vec![key], wanted, mode });
            }
        };
        Ok(Self::Put { key, edit, mode })
    }
}

pub(crate) fn wanted_of<'a>(field: impl Fn(&str) -> Option<&'a str>) -> Result<Wanted> {
    let mut wanted = Wanted::default();
    for of_type in Type::ALL {
        field(of_type.word()).map(|name| wanted.set(*of_type, name)).transpose()?;
    }
    Ok(wanted)
}
