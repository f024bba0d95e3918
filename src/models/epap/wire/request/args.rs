//! A request's values. Each form takes those that it uses, and whatever is left does not belong.

use crate::models::epap::code::{Result, bad_arguments};
use crate::models::epap::records::{Asd, Dn, EntityId, Given, GroupCode, Imei, Imsi, PointCode};
use crate::models::epap::wire::param::{Param, Value};
use crate::models::epap::wire::{Dialect, Style};
use crate::values::{Keyword, Span};

pub(in crate::models::epap::wire) trait FromValue: Sized {
    fn from_value(value: Value) -> Option<Self>;
}

macro_rules! from_value {
    ($($target:ty: $pattern:pat => $result:expr,)*) => {$(
        impl FromValue for $target {
            fn from_value(value: Value) -> Option<Self> {
                if let $pattern = value { $result } else { None }
            }
        }
    )*};
}

from_value! {
    u32: Value::Integer(integer) => Some(integer),
    u8: Value::Integer(integer) => integer.try_into().ok(),
    String: Value::Text(text) => Some(text),
    Dn: Value::Dn(dn) => Some(dn),
    Imsi: Value::Imsi(imsi) => Some(imsi),
    Imei: Value::Imei(imei) => Some(imei),
    Asd: Value::Asd(asd) => Some(asd),
    EntityId: Value::EntityId(id) => Some(id),
    PointCode: Value::PointCode(pc) => Some(pc),
    GroupCode: Value::GroupCode(gc) => Some(gc),
}

impl FromValue for Value {
    fn from_value(value: Value) -> Option<Self> {
        Some(value)
    }
}

impl<K: Keyword> FromValue for K {
    fn from_value(value: Value) -> Option<Self> {
        if let Value::Keyword(word) = value { K::from_word(word) } else { None }
    }
}

pub(in crate::models::epap::wire) struct Args {
    values: Vec<(&'static str, Value)>,
    pub dialect: Dialect,
}

impl Args {
    pub fn read(params: &[(&'static Param, &str)], style: Style) -> Result<Self> {
        let mut values = Vec::with_capacity(params.len());
        for (param, text) in params {
            let value = param.read(text, style)?;
            if param.label != "iid" {
                values.push((param.label, value));
            }
        }
        Ok(Self { values, dialect: style.dialect })
    }

    pub fn has(&self, label: &str) -> bool {
        self.values.iter().any(|(named, _)| *named == label)
    }

    pub fn has_only(&self, labels: &[&str]) -> bool {
        self.values.iter().all(|(named, _)| labels.contains(named))
    }

    pub fn given<T: FromValue>(&mut self, label: &str) -> Given<T> {
        let position = self.values.iter().position(|(named, _)| *named == label)?;
        Some(T::from_value(self.values.remove(position).1))
    }

    pub fn take<T: FromValue>(&mut self, label: &str) -> Option<T> {
        self.given(label).flatten()
    }

    pub fn require<T: FromValue>(&mut self, label: &str) -> Result<T> {
        self.take(label).map_or_else(|| bad_arguments(format!("{label} parameter expected")), Ok)
    }

    pub fn is(&mut self, label: &str, word: &'static str) -> bool {
        self.take(label) == Some(Value::Keyword(word))
    }

    /// Every value of a repeated parameter, each once.
    pub fn all<T: FromValue + PartialEq>(&mut self, label: &str) -> Vec<T> {
        let mut values = Vec::new();
        while let Some(value) = self.given(label) {
            values.extend(value.filter(|value| !values.contains(value)));
        }
        values
    }

    /// `None` if neither end is named.
    pub fn span<T: FromValue + Ord>(&mut self, first: &str, last: &str) -> Result<Option<Span<T>>> {
        if !self.has(first) && !self.has(last) {
            return Ok(None);
        }
        let span = Span { first: self.require(first)?, last: self.require(last)? };
        if span.first > span.last {
            return bad_arguments(format!("{last} is before {first}"));
        }
        Ok(Some(span))
    }

    pub fn finish(self) -> Result<()> {
        match self.values.first() {
            Some((label, _)) => {
                bad_arguments(format!("{label} cannot be combined with the other parameters"))
            }
            None => Ok(()),
        }
    }
}
