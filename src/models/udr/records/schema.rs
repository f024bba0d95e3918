//! Entities and their fields, as `schema.txt` and the settings declare them.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use super::key::Type;
use crate::front::settings::{Item, Settings};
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

#[derive(Clone, Debug, Default)]
pub(crate) struct EntityRule {
    text: String,
    pub name: String,
    pub root: String,
    /// The element of its rows. Without one its fields stand in its root.
    pub row: Option<String>,
    /// A new one gets the first.
    pub versions: Vec<String>,
    pub is_of_pool: bool,
    pub is_opaque: bool,
    /// The entity whose fields it has.
    like: String,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct FieldRule {
    text: String,
    entity: String,
    pub name: String,
    pub default: Option<String>,
    pub reset: Option<String>,
    pub is_mandatory: bool,
    pub is_list: bool,
    pub is_fixed: bool,
    pub is_attribute: bool,
    /// It tells rows of one name apart.
    pub is_instance: bool,
    values: Option<String>,
    range: Option<RangeInclusive<u64>>,
    chars_max: Option<usize>,
}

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

fn checked_name(text: &str) -> std::result::Result<String, String> {
    let is_name = text.len() <= 64
        && text.starts_with(|it: char| it.is_ascii_alphabetic())
        && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    is_name
        .then(|| text.into())
        .ok_or_else(|| format!("{text:?} is not a name of letters, digits, - and _"))
}

/// What stands before the first colon, and each `OPTION` or `OPTION=VALUE` after it.
fn parts(text: &str) -> (&str, impl Iterator<Item = (&str, Option<&str>)>) {
    let mut parts = text.split(':');
    (
        parts.next().unwrap_or_default(),
        parts.map(|part| part.split_once('=').map_or((part, None), |(a, b)| (a, Some(b)))),
    )
}

impl EntityRule {
    fn read(text: &str, known: &[Self]) -> std::result::Result<Self, String> {
        let (name, options) = parts(text);
        let mut rule = Self {
            text: text.into(),
            name: checked_name(name)?,
            like: name.into(),
            ..Self::default()
        };
        for option in options {
            match option {
                ("root", Some(root)) => rule.root = checked_name(root)?,
                ("row", Some(row)) => rule.row = Some(checked_name(row)?),
                ("version", Some(all)) => rule.versions = all.split('|').map(Into::into).collect(),
                ("pool", None) => rule.is_of_pool = true,
                ("opaque", None) => rule.is_opaque = true,
                ("like", Some(like))
                    if let Some(like) = known.iter().find(|it| it.name == like) =>
                {
                    rule = Self { text: rule.text, name: rule.name, ..like.clone() };
                }
                (option, _) => {
                    return Err(format!("{option:?} is not root=, row=, version=, pool or opaque"));
                }
            }
        }
        Some(rule)
            .filter(|rule| !rule.root.is_empty())
            .ok_or_else(|| format!("{name} needs :root=ELEMENT"))
    }

    pub fn is_profile(&self) -> bool {
        [SUBSCRIBER, POOL, MNP, EIR].contains(&self.name.as_str())
    }
}

impl Item for EntityRule {
    type Key = String;

    fn parse(text: &str) -> std::result::Result<Self, String> {
        let rule = Self::read(text, &[])?;
        let is_taken = |it: &Self| {
            [&it.name, &it.root]
                .iter()
                .any(|it| [&rule.name, &rule.root].iter().any(|own| own.eq_ignore_ascii_case(it)))
        };
        if DEFAULTS.entities.iter().any(is_taken) || rule.root.eq_ignore_ascii_case("poolId") {
            return Err(format!("the name or root of {} is built in", rule.name));
        }
        Ok(rule)
    }

    fn parse_key(text: &str) -> std::result::Result<String, String> {
        Ok(parts(text).0.to_ascii_lowercase())
    }

    fn key(&self) -> String {
        self.name.to_ascii_lowercase()
    }

    fn show(&self) -> String {
        self.text.clone()
    }
}

impl FieldRule {
    fn read(text: &str) -> std::result::Result<Self, String> {
        let (names, options) = parts(text);
        let (entity, name) =
            names.split_once('.').ok_or_else(|| format!("{names:?} is not ENTITY.FIELD"))?;
        let mut rule = Self {
            text: text.into(),
            entity: checked_name(entity)?,
            name: checked_name(name)?,
            ..Self::default()
        };
        let span = |text: &str| {
            text.split_once('-')
                .and_then(|(first, last)| Some(first.parse().ok()?..=last.parse().ok()?))
        };
        for option in options {
            match option {
                ("default", Some(value)) => rule.default = Some(value.into()),
                ("reset", Some(value)) => rule.reset = Some(value.into()),
                ("values", Some(values)) => rule.values = Some(values.into()),
                ("range", Some(range)) if let Some(range) = span(range) => rule.range = Some(range),
                ("chars", Some(most)) if let Ok(most) = most.parse() => rule.chars_max = Some(most),
                ("mandatory", None) => rule.is_mandatory = true,
                ("list", None) => rule.is_list = true,
                ("fixed", None) => rule.is_fixed = true,
                ("attribute", None) => rule.is_attribute = true,
                ("instance", None) => rule.is_instance = true,
                (option, _) => {
                    let known = "mandatory, list, fixed, attribute, instance, default=, reset=, values=A|B, range=0-9 or chars=9";
                    return Err(format!("{option:?} is not {known}"));
                }
            }
        }
        if rule.is_list && rule.is_attribute {
            return Err("an attribute cannot be a list".into());
        }
        [&rule.default, &rule.reset]
            .into_iter()
            .flatten()
            .try_for_each(|it| rule.check(it))
            .map_err(|it| it.description)?;
        Ok(rule)
    }

    /// Whether spaces around a value are a part of it, as they are not of a key, a number or a keyword.
    pub(crate) fn is_text(&self) -> bool {
        let is_key =
            [SUBSCRIBER, POOL].contains(&&*self.entity) && Type::from_word(&self.name).is_some();
        !is_key && self.range.is_none() && self.values.is_none() && !is_of_epap(&self.entity)
    }

    pub(crate) fn check(&self, value: &str) -> Result<()> {
        let number = || value.parse().ok().filter(|_| value.bytes().all(|it| it.is_ascii_digit()));
        let wanted = match self {
            _ if value.contains('\u{fffd}') => "in UTF-8".into(),
            Self { range: Some(range), .. } if !number().is_some_and(|it| range.contains(&it)) => {
                format!("from {} to {}", range.start(), range.end())
            }
            Self { values: Some(all), .. }
                if !all.split('|').any(|it| it.eq_ignore_ascii_case(value)) =>
            {
                all.trim_end_matches('|').replace('|', " or ")
            }
            Self { chars_max: Some(most), .. } if value.chars().count() > *most => {
                format!("at most {most} characters")
            }
            _ => return Ok(()),
        };
        Err(Code::FieldValueNotValid
            .because(format_args!("{} is not {wanted}: {value}", self.name)))
    }
}

impl Item for FieldRule {
    type Key = String;

    fn parse(text: &str) -> std::result::Result<Self, String> {
        let rule = Self::read(text)?;
        let built_in =
            DEFAULTS.entities.iter().find(|it| it.name.eq_ignore_ascii_case(&rule.entity));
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
        Ok(rule)
    }

    fn parse_key(text: &str) -> std::result::Result<String, String> {
        Ok(parts(text).0.to_ascii_lowercase())
    }

    fn key(&self) -> String {
        parts(&self.text).0.to_ascii_lowercase()
    }

    fn show(&self) -> String {
        self.text.clone()
    }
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
