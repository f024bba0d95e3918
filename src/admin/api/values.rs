//! Values that check themselves as they are read, and describe themselves in the OpenAPI file.

use std::fmt;

use schemars::JsonSchema;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::process::clock;
use crate::proto::v1 as pb;
use crate::values::Keyword;

/// Gives a type a schema that stands in place wherever it is used.
macro_rules! described {
    ([$($generics:tt)*] $type:ty, $schema:tt) => {
        impl<$($generics)*> schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(super) use described;

#[derive(Clone, Copy)]
pub(super) struct Within<const LEAST: u64, const MOST: u64>(pub u64);

pub(super) type Level = Within<0, { i64::MAX as u64 }>;

described!([const LEAST: u64, const MOST: u64] Within<LEAST, MOST>, {
    "type": "integer", "minimum": LEAST, "maximum": MOST
});

impl<'de, const LEAST: u64, const MOST: u64> Deserialize<'de> for Within<LEAST, MOST> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let number = u64::deserialize(from).ok().filter(|it| (LEAST..=MOST).contains(it));
        let wanted =
            || de::Error::custom(format_args!("it is not a number from {LEAST} to {MOST}"));
        number.map(Self).ok_or_else(wanted)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Word<K>(pub K);

described!([K: Keyword] Word<K>, { "type": "string", "enum": K::WORDS });

impl<'de, K: Keyword> Deserialize<'de> for Word<K> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let word = String::deserialize(from)?;
        K::from_word(&word).map(Self).ok_or_else(|| de::Error::unknown_variant(&word, K::WORDS))
    }
}

/// In UTC.
#[derive(Serialize)]
pub(super) struct Time(String);

described!([] Time, { "type": "string", "format": "date-time" });

impl Time {
    /// `None` for 0, which means not yet.
    pub fn of_ms(ms: u64) -> Option<Self> {
        let time = clock::utc(0).checked_add(std::time::Duration::from_millis(ms)).ok()?;
        (ms > 0).then(|| Self(time.to_string()))
    }
}

/// Who has asked for something.
#[derive(Serialize, JsonSchema)]
pub(super) struct Actor {
    /// Such as `pdbi`, `http` or `job`.
    interface: String,
    address: String,
    /// `token:NAME` for a token. It is empty if nobody has proved a name.
    user: String,
}

impl From<pb::Actor> for Actor {
    fn from(pb::Actor { interface, address, user, .. }: pb::Actor) -> Self {
        Self { interface, address, user }
    }
}

/// JSON in which no object has a name twice, as one of the two would be dropped.
pub(super) struct Strict(pub Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(StrictVisitor).map(Self)
    }
}

struct StrictVisitor;

macro_rules! scalars {
    ($($visit:ident: $type:ty),*) => {
        $(fn $visit<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        })*
    };
}

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_bool: bool, visit_u64: u64, visit_i64: i64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .map(|it| it.map(|Strict(it)| it))
            .collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some((name, Strict(value))) = members.next_entry::<String, _>()? {
            if object.contains_key(&name) {
                return Err(de::Error::custom(format_args!("{name:?} is given twice")));
            }
            object.insert(name, value);
        }
        Ok(object.into())
    }
}
