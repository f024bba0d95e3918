//! Whom a request is about: a subscriber, a pool, or one of EPAP's records.

use crate::engine::store::Read;
use crate::front::settings::Settings;
use crate::models::udr::code::{Code, Refusal, Result};
use crate::models::udr::portability;
use crate::models::udr::records::holder::{self, Holder, Shape, Sort};
use crate::models::udr::records::key::{Key, Type};
use crate::models::udr::records::schema::{self, EIR, MNP};

/// What shows that a request means one of EPAP's records.
#[derive(Default)]
pub(crate) struct Signs {
    /// The profile that its `inputType` names.
    pub marked: Option<&'static str>,
    pub is_range: bool,
    pub is_link: bool,
    /// Those of its fields that are MNP's or EIR's, and whose.
    fields: Vec<(String, &'static str)>,
}

impl Signs {
    pub fn of_fields<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let fields =
            names.filter_map(|name| schema::profile_with(name).map(|it| (name.into(), it)));
        Self { fields: fields.collect(), ..Self::default() }
    }

    pub fn shape(&self, settings: &Settings, keys: &[Key]) -> Option<Shape> {
        let telling = self.fields.iter().find(|(name, _)| !schema::is_added(settings, name));
        let imeis = keys.iter().filter(|key| key.of_type == Type::Imei).count();
        match telling.map(|(_, profile)| *profile).or(self.marked) {
            _ if keys.iter().any(|key| key.of_type.is_of_entity()) => Some(Shape::Entity),
            Some(EIR) => Some(if imeis > 1 { Shape::Handsets } else { Shape::Handset }),
            _ if self.is_range => Some(if imeis > 1 { Shape::Handsets } else { Shape::Numbers }),
            profile => (profile == Some(MNP)).then_some(Shape::Number),
        }
    }
}

pub(crate) struct Target {
    pub keys: Vec<Key>,
    pub signs: Signs,
}

impl Target {
    pub fn new(keys: Vec<Key>, signs: Signs) -> Result<Self> {
        Code::InvalidXml.unless(!keys.is_empty(), "<key> is empty")?;
        let is_alone = keys.len() == 1 || keys.iter().all(|key| key.of_type.is_of_subscriber());
        Code::InvalidInput.unless(is_alone, "a PoolID or an entity's id goes with no other key")?;
        Ok(Self { keys, signs })
    }

    /// That of a new one. Only EPAP's records have the wider keys of PDBI.
    pub fn sort(&self, settings: &Settings) -> Result<Sort> {
        if self.keys[0].of_type == Type::Pool {
            return Ok(Sort::Pool);
        }
        if let Some(shape) = self.signs.shape(settings, &self.keys) {
            return Ok(Sort::Epap(shape));
        }
        self.keys.iter().try_for_each(|key| Key::new(key.of_type, &key.value).map(drop))?;
        Ok(Sort::Subscriber)
    }

    /// A request must say that it means a ported number, or deleting a subscriber twice would undo a port.
    pub fn find(&self, tables: &dyn Read, settings: &Settings) -> Result<Holder> {
        if let Sort::Epap(shape) = self.sort(settings)? {
            return portability::find(tables, shape, &self.keys);
        }
        match subscriber_or_handset(tables, &self.keys) {
            Err(Refusal { code: Code::KeyNotFound, detail })
                if portability::find(tables, Shape::Number, &self.keys).is_ok() =>
            {
                Err(Code::KeyNotFound.because(format_args!(
                    "{detail} is a ported number; name it with the inputType mnpSubscriber"
                )))
            }
            found => found,
        }
    }
}

/// An IMEI that no subscriber has may be a handset's, since a request for one need not say so.
fn subscriber_or_handset(tables: &dyn Read, keys: &[Key]) -> Result<Holder> {
    let imeis = Vec::from_iter(keys.iter().filter(|key| key.of_type == Type::Imei));
    match holder::find(tables, keys) {
        Err(Refusal { code: Code::KeyNotFound, .. })
            if !imeis.is_empty()
                && keys.iter().all(|key| matches!(key.of_type, Type::Imei | Type::Imsi))
                && holder::owner(tables, imeis[0])?.is_none() =>
        {
            let shape = if imeis.len() == 2 { Shape::Handsets } else { Shape::Handset };
            portability::find(tables, shape, keys)
        }
        found => found,
    }
}

/// Whatever has this key, for one who only reads it.
pub(crate) fn any(tables: &dyn Read, key: &Key) -> Result<Holder> {
    let keys = std::slice::from_ref(key);
    match (subscriber_or_handset(tables, keys), key.of_type) {
        (_, of_type) if of_type.is_of_entity() => portability::find(tables, Shape::Entity, keys),
        (Err(Refusal { code: Code::KeyNotFound, .. }), Type::Msisdn | Type::Imsi) => {
            portability::find(tables, Shape::Number, keys)
        }
        (found, _) => found,
    }
}
