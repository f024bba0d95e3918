//! UDR's kinds, whose fields are those that the schema and the settings declare.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::front::catalog::{Field, Form, Kind, field};
use crate::front::settings::{EntityRule, FieldRule, Settings};
use crate::models::udr::portability::{ATTACHED, KEPT_ENTITY_FIELDS, KEPT_TYPES};
use crate::models::udr::records::holder::{POOLS, SUBSCRIBERS};
use crate::models::udr::records::key::Type;
use crate::models::udr::records::schema::{self, Declared};
use crate::models::udr::rules::POOL_FIELD;
use crate::values::Keyword;

pub(super) const KINDS: &[Kind] = &[
    Kind { model: "UDR", name: "profile", title: "Subscribers", table: SUBSCRIBERS, fields: &[] },
    Kind { model: "UDR", name: "pool", title: "Pools", table: POOLS, fields: &[] },
    Kind {
        model: "UDR",
        name: "mnpdata",
        title: "Entities of MNP records",
        table: ATTACHED,
        fields: &[],
    },
];

fn of_rule(rule: &FieldRule) -> Field {
    let plain = field(rule.name.clone().leak(), "A field of the profile");
    let plain = if rule.is_list { plain.list() } else { plain };
    match Type::from_word(&rule.name) {
        Some(Type::Pool) => field(plain.label, "Its number").key(),
        Some(it) if it.is_number() => Field { help: "A key", ..plain }.name().form(Form::Number),
        Some(it) if it.is_of_subscriber() => Field { help: "A key", ..plain }.name(),
        _ => plain,
    }
}

fn of_entity(rule: &EntityRule) -> Field {
    match rule.is_opaque {
        true => field(rule.name.clone().leak(), "An entity, as XML"),
        false => field(rule.name.clone().leak(), "An entity, as JSON").document(),
    }
}

fn declared(settings: &Settings) -> Vec<Kind> {
    let all_of = |profile| {
        let own = Declared::named(settings, profile).map(|it| it.fields).unwrap_or_default();
        let entities = schema::entities(settings, profile == schema::POOL);
        Vec::from_iter(own.into_iter().map(of_rule).chain(entities.map(of_entity)))
    };
    let subscriber = all_of(schema::SUBSCRIBER);
    let keys = [
        field("type", "The type of its record's key").key().of(KEPT_TYPES),
        field("id", "That record's number, FIRST-LAST or id").key(),
    ];
    let of_entities = KEPT_ENTITY_FIELDS.map(|label| field(label, "Of a network entity"));
    let beside = subscriber.iter().copied().filter(|field| !field.is_name);
    let fields = [
        [&subscriber[..], &[field(POOL_FIELD, "The pool that it is in")]].concat(),
        all_of(schema::POOL),
        keys.into_iter().chain(of_entities).chain(beside).collect(),
    ];
    let kind = |(kind, all): (&Kind, Vec<Field>)| {
        // Of two that are spelled alike, only files can give the second.
        let is_first =
            |(place, it): &(usize, Field)| !all[..*place].iter().any(|own| own.is_named(it.label));
        let fields = all.iter().copied().enumerate().filter(is_first).map(|(_, field)| field);
        Kind { fields: vec![&*Vec::from_iter(fields).leak()].leak(), ..*kind }
    };
    KINDS.iter().zip(fields).map(kind).collect()
}

/// Those of each set of declarations are made once, and kept for as long as the process lives.
pub(super) fn under(settings: &Settings) -> &'static [Kind] {
    static MADE: Mutex<BTreeMap<String, &'static [Kind]>> = Mutex::new(BTreeMap::new());
    let declarations = format!("{:?} {:?}", settings.udr_entities, settings.udr_fields);
    MADE.lock().entry(declarations).or_insert_with(|| declared(settings).leak())
}
