//! Entities and their fields, as `schema.txt` and the settings declare them.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::key::Type;
use crate::front::settings::{EntityRule, FieldRule, Settings};
use crate::models::udr::code::{Code, Result};
use crate::values::Keyword;

pub(crate) const SUBSCRIBER: &str = "Subscriber";
pub(crate) const POOL: &str = "Pool";
pub(crate) const MNP: &str = "MnpSubscriber";
pub(crate) const EIR: &str = "EirSubscriber";
pub(crate) const SPRN: &str = "MnpDataSPRN";
pub(crate) const GRN: &str = "MnpDataGRN";
pub(crate) const VMS: &str = "MnpDataVMS";
pub(crate) const ENTITY_DATA: [&str; 3] = [SPRN, GRN, VMS];
/// Fields of MNP that a subscriber may be declared to have too, as stored settings may do so already.
const SHARED: [&str; 5] = ["LSBLSET", "NSC", "NSA", "VMSID", "OnIMSI"];

struct Defaults {
    entities: Vec<EntityRule>,
    fields: HashMap<String, Vec<FieldRule>>,
}

static DEFAULTS: LazyLock<Defaults> = LazyLock::new(|| {
    let mut all = Defaults { entities: Vec::new(), fields: HashMap::new() };
    let lines = include_str!("schema.txt").lines().filter(|line| !line.starts_with('#'));
    for item in lines.flat_map(str::split_whitespace) {
        match FieldRule::read(item) {
            Ok(field) => all.fields.entry(field.entity.clone()).or_default().push(field),
            Err(_) => all
                .entities
                .push(EntityRule::read(item, &all.entities).expect("schema.txt is valid")),
        }
    }
    all
});

impl EntityRule {
    pub fn is_profile(&self) -> bool {
        [SUBSCRIBER, POOL, MNP, EIR].contains(&self.name.as_str())
    }
}

impl FieldRule {
    /// Whether spaces around a value are a part of it, as they are not of a key, a number or a keyword.
    pub(crate) fn is_text(&self) -> bool {
        let is_key =
            [SUBSCRIBER, POOL].contains(&&*self.entity) && Type::from_word(&self.name).is_some();
        !is_key && !self.is_constrained() && !is_of_epap(&self.entity)
    }

    pub(crate) fn check(&self, value: &str) -> Result<()> {
        self.allows(value).map_err(|why| Code::FieldValueNotValid.because(why))
    }
}

/// The operator may declare nothing that is built in.
pub(crate) fn check_settings(settings: &Settings) -> std::result::Result<(), String> {
    settings.udr_entities.0.iter().try_for_each(check_entity)?;
    settings.udr_fields.0.iter().try_for_each(check_field)
}

fn check_entity(rule: &EntityRule) -> std::result::Result<(), String> {
    let is_taken = |it: &EntityRule| {
        [&it.name, &it.root]
            .iter()
            .any(|it| [&rule.name, &rule.root].iter().any(|own| own.eq_ignore_ascii_case(it)))
    };
    if DEFAULTS.entities.iter().any(is_taken) || rule.root.eq_ignore_ascii_case("poolId") {
        return Err(format!("the name or root of {} is built in", rule.name));
    }
    Ok(())
}

fn check_field(rule: &FieldRule) -> std::result::Result<(), String> {
    let built_in = DEFAULTS.entities.iter().find(|it| it.name.eq_ignore_ascii_case(&rule.entity));
    if let Some(entity) = built_in.filter(|it| it.like != it.name) {
        return Err(format!("{} has the fields of {}", entity.name, entity.like));
    }
    let is_key =
        built_in.is_some_and(EntityRule::is_profile) && Type::from_word(&rule.name).is_some();
    let is_taken =
        built_in.is_some_and(|it| it.name == SUBSCRIBER) && profile_with(&rule.name).is_some();
    let is_shared = SHARED.iter().any(|it| it.eq_ignore_ascii_case(&rule.name));
    if ((is_key || is_taken) && !is_shared) || built_in.is_some_and(|it| is_of_epap(&it.name)) {
        return Err(format!("{}.{} cannot be declared", rule.entity, rule.name));
    }
    Ok(())
}

/// One entity, with its fields in their order.
pub(crate) struct Declared<'a> {
    pub rule: &'a EntityRule,
    pub fields: Vec<&'a FieldRule>,
    /// How many are its own. The others it may have, but need not.
    pub own: usize,
}

impl<'a> Declared<'a> {
    /// An entity of the operator's is also found by its root, as an export has only that.
    pub fn in_request(settings: &'a Settings, name: &str, is_of_pool: bool) -> Result<Self> {
        let own = settings.udr_entities.0.iter().filter(|it| it.is_of_pool == is_of_pool);
        match &Vec::from_iter(own.filter(|it| it.root.eq_ignore_ascii_case(name)))[..] {
            [] => Self::named(settings, name),
            [only] => Self::named(settings, &only.name),
            _ => Self::named(settings, name)
                .map_err(|it| it.code.because(format_args!("several have the root {name}"))),
        }
    }

    /// In any letter case.
    pub fn named(settings: &'a Settings, name: &str) -> Result<Self> {
        let mut all = DEFAULTS.entities.iter().chain(&settings.udr_entities.0);
        let rule = all.find(|it| it.name.eq_ignore_ascii_case(name));
        let rule = rule.ok_or_else(|| Code::EntityNameNotFound.because(name))?;
        let mut fields = Vec::from_iter(DEFAULTS.fields.get(&rule.like).into_iter().flatten());
        for added in
            settings.udr_fields.0.iter().filter(|it| it.entity.eq_ignore_ascii_case(&rule.like))
        {
            match fields.iter_mut().find(|it| it.name.eq_ignore_ascii_case(&added.name)) {
                Some(replaced) => *replaced = added,
                None => fields.push(added),
            }
        }
        let mut declared = Self { rule, own: fields.len(), fields };
        if [MNP, EIR].contains(&rule.name.as_str()) {
            let mut more = Self::named(settings, SUBSCRIBER)?.fields;
            more.retain(|it| declared.place(&it.name).is_none());
            declared.fields.extend(more);
        }
        Ok(declared)
    }

    pub fn place(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name.eq_ignore_ascii_case(name))
    }

    pub fn required_place(&self, name: &str) -> Result<usize> {
        self.place(name).ok_or_else(|| {
            Code::FieldNotDefined.because(format_args!("{} has no {name}", self.rule.name))
        })
    }

    pub fn field(&self, name: &str) -> Result<&'a FieldRule> {
        self.required_place(name).map(|place| self.fields[place])
    }
}

/// Those that a subscriber may have beside its profile, or that a pool may.
pub(crate) fn entities(settings: &Settings, of_pool: bool) -> impl Iterator<Item = &EntityRule> {
    let all = DEFAULTS.entities.iter().chain(&settings.udr_entities.0);
    all.filter(move |it| it.is_of_pool == of_pool && !it.is_profile() && !is_of_epap(&it.name))
}

fn is_of_epap(entity: &str) -> bool {
    [MNP, EIR].contains(&entity) || ENTITY_DATA.contains(&entity)
}

/// The name of the built-in entity that has this root, or else the root.
pub(crate) fn name_by_root(root: &str, is_of_pool: bool) -> &str {
    let rule = DEFAULTS
        .entities
        .iter()
        .find(|it| it.root.eq_ignore_ascii_case(root) && it.is_of_pool == is_of_pool);
    rule.map_or(root, |rule| &rule.name)
}

/// Whether the operator has given subscribers this field.
pub(crate) fn is_added(settings: &Settings, field: &str) -> bool {
    let mut added = settings.udr_fields.0.iter();
    added
        .any(|it| it.entity.eq_ignore_ascii_case(SUBSCRIBER) && it.name.eq_ignore_ascii_case(field))
}

/// The profile of EPAP's records that has this field, if no key and no other built-in profile has it.
pub(crate) fn profile_with(field: &str) -> Option<&'static str> {
    let has = |profile: &&str| {
        DEFAULTS.fields[*profile].iter().any(|it| it.name.eq_ignore_ascii_case(field))
    };
    [MNP, EIR]
        .into_iter()
        .find(has)
        .filter(|_| !Type::from_word(field).is_some_and(Type::is_of_subscriber))
}
