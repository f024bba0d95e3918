//! How one connection or file spells things: its dialect, and the number prefixes.

use std::fmt::{self, Display};

use crate::front::settings::Settings;
use crate::models::epap::records::{Dn, Imsi};
use crate::values::{Number, keywords};

keywords! {
    /// `Full` has EPAP's rules and UDR's values, and can name everything that the database holds.
    Dialect { Epap = "epap", Udr = "udr", Full = "full" }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Style {
    pub dialect: Dialect,
    pub dn_prefix: Option<Number>,
    pub imsi_prefix: Option<Number>,
    /// Whether every number is written in full, so that it means the same under any prefix or none.
    pub in_full: bool,
}

impl Style {
    pub fn new(settings: &Settings, dialect: Dialect) -> Self {
        let Settings { dn_prefix, imsi_prefix, .. } = *settings;
        Self { dialect, dn_prefix, imsi_prefix, in_full: false }
    }

    /// With no number prefixes.
    pub fn plain(dialect: Dialect) -> Self {
        Self { dialect, ..Self::default() }
    }

    pub fn dn(self, dn: Dn) -> impl Display {
        self.number(dn.number(), self.dn_prefix)
    }

    pub fn imsi(self, imsi: Imsi) -> impl Display {
        self.number(imsi.number(), self.imsi_prefix)
    }

    fn number(self, number: Number, prefix: Option<Number>) -> impl Display {
        fmt::from_fn(move |f| match prefix.map(|prefix| number.strip_prefix(prefix)) {
            None => number.fmt(f),
            Some(Some(rest)) if !self.in_full => rest.fmt(f),
            Some(_) => write!(f, "#{number}"),
        })
    }
}
