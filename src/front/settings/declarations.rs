//! Declarations of XML entities and their fields, written `NAME:OPTION:OPTION=VALUE`.
//!
//! Only their form is checked here. The data model that uses them says which names are taken.

use std::ops::RangeInclusive;

use super::values::Item;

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
    pub like: String,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct FieldRule {
    text: String,
    pub entity: String,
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

fn checked_name(text: &str) -> Result<String, String> {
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
    pub fn read(text: &str, known: &[Self]) -> Result<Self, String> {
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
}

impl Item for EntityRule {
    type Key = String;

    fn parse(text: &str) -> Result<Self, String> {
        Self::read(text, &[])
    }

    fn parse_key(text: &str) -> Result<String, String> {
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
    pub fn read(text: &str) -> Result<Self, String> {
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
        [&rule.default, &rule.reset].into_iter().flatten().try_for_each(|it| rule.allows(it))?;
        Ok(rule)
    }

    /// Whether it takes only numbers or only certain words.
    pub fn is_constrained(&self) -> bool {
        self.range.is_some() || self.values.is_some()
    }

    pub fn allows(&self, value: &str) -> Result<(), String> {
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
        Err(format!("{} is not {wanted}: {value}", self.name))
    }
}

impl Item for FieldRule {
    type Key = String;

    fn parse(text: &str) -> Result<Self, String> {
        Self::read(text)
    }

    fn parse_key(text: &str) -> Result<String, String> {
        Ok(parts(text).0.to_ascii_lowercase())
    }

    fn key(&self) -> String {
        parts(&self.text).0.to_ascii_lowercase()
    }

    fn show(&self) -> String {
        self.text.clone()
    }
}
