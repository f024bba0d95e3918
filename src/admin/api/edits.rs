//! A put, a patch or a delete of one record, as edits of the catalog.

use serde_json::{Map, Value};

use super::fields::{self, USED_BY, etag, text_of};
use super::keys::{self, Values, borrowed, value};
use super::problem::{Problem, Result};
use super::writes::Outcome;
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::front::catalog::{Action, Editor, Field, items_of};
use crate::front::settings::Settings;
use crate::proto::v1::Record;
use crate::values::keywords;

keywords! { Verb { Put = "put", Patch = "patch", Delete = "delete" } }

pub(super) struct Edit {
    verb: Verb,
    editor: Editor,
    key: String,
    given: Values,
    /// Those that are no fields of the kind. A record that was read may be sent back with them unchanged.
    others: Map<String, Value>,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    /// For the command log.
    pub text: String,
}

/// Whether a header's list of entity tags has that of this record. A weak one never counts.
fn lists(tags: &str, record: Option<&Record>) -> bool {
    let is_own =
        |own: &str, tag: &str| tag == "*" || tag.trim_matches('"') == own.trim_matches('"');
    record.map(etag).is_some_and(|own| tags.split(',').any(|tag| is_own(&own, tag.trim())))
}

fn has_all(list: &str, of: &str) -> bool {
    let all = items_of(list);
    items_of(of).iter().all(|item| all.contains(item))
}

impl Edit {
    pub fn new(
        verb: Verb,
        editor: Editor,
        key: String,
        mut sent: Map<String, Value>,
    ) -> Result<Self> {
        let mut text = format!("{verb} {} {key}", editor.kind.name);
        if !sent.is_empty() {
            text = format!("{text} {}", serde_json::to_string(&sent).unwrap_or_default());
        }
        let mut given = Values::new();
        for field in editor.kind.all_fields() {
            let names = Vec::from_iter(sent.keys().filter(|name| field.is_named(name)).cloned());
            match (&names[..], verb) {
                ([], _) => {}
                ([name], Verb::Put | Verb::Patch) => {
                    given.push((field, text_of(field, &sent.remove(name).unwrap_or_default())?))
                }
                ([_], _) => {
                    return Err(Problem::new(422, "a delete takes no fields").in_field(field.label));
                }
                _ => {
                    return Err(Problem::new(422, format!("{} is given twice", field.label))
                        .in_field(field.label));
                }
            }
        }
        Ok(Self {
            verb,
            editor,
            key,
            given,
            others: sent,
            if_match: None,
            if_none_match: None,
            text,
        })
    }

    pub fn is_brief(&self) -> bool {
        keys::is_single_number(self.editor.kind) && self.text.len() < 1024
    }

    pub fn apply(&self, draft: &mut Draft, settings: &Settings) -> Result<Outcome> {
        let readings = keys::readings(self.editor.kind, &self.key, &self.given);
        let found = keys::find(draft, self.editor, &readings)?;
        let old = found.as_ref().map(|(_, record)| record);
        if old.is_none() && self.verb != Verb::Put {
            return Err(keys::missing(self.editor.kind, &self.key));
        }
        self.check_guards(old)?;
        self.check_others(old)?;
        let reading = match &found {
            Some((place, _)) => &readings[*place],
            None => self.reading_of_new(&readings)?,
        };
        let wanted = self.wanted(reading, old)?;
        let edited = match old {
            Some(old) if self.verb == Verb::Delete => self.editor.remove(draft, settings, old),
            Some(old) => self.change(draft, settings, old, &wanted),
            None => self.editor.edit(draft, settings, Action::Add, &borrowed(&wanted)),
        };
        edited.map_err(|failure| blame(failure, &wanted))?;
        let new = self.editor.catalog.named(draft, self.editor.kind, &borrowed(reading))?;
        Ok(Outcome {
            is_new: old.is_none() && new.is_some(),
            etag: new.as_ref().map(etag).unwrap_or_default(),
        })
    }

    fn check_others(&self, old: Option<&Record>) -> Result<()> {
        if self.others.is_empty() {
            return Ok(());
        }
        let Editor { catalog, kind } = self.editor;
        let shown = old.map(|old| fields::show(kind, old).0);
        let is_shown = |(name, value): &(&String, &Value)| {
            let is_count = *name == USED_BY && catalog.counts_users(kind);
            shown.as_ref().is_some_and(|shown| is_count || shown.get(*name) == Some(value))
        };
        let Some((name, _)) = self.others.iter().find(|it| !is_shown(it)) else { return Ok(()) };
        let labels = Vec::from_iter(kind.all_fields().map(|field| field.label)).join(", ");
        let why =
            format!("the field {name:?} cannot be given; those of {} are {labels}", kind.name);
        Err(Problem::new(422, why).in_field(name))
    }

    fn check_guards(&self, old: Option<&Record>) -> Result<()> {
        let why = match old {
            _ if self.if_none_match.as_ref().is_some_and(|tags| lists(tags, old)) => {
                "exists already"
            }
            _ if self.if_match.as_ref().is_none_or(|tags| lists(tags, old)) => return Ok(()),
            Some(_) => "has changed since it was read",
            None => "is not there",
        };
        Err(Problem::new(412, format!("the {} {} {why}", self.editor.kind.name, self.key)))
    }

    /// Where a key could mean several things, the fields must show which.
    fn reading_of_new<'a>(&self, readings: &'a [Values]) -> Result<&'a Values> {
        let is_given = |reading: &&Values| {
            let agrees = |(field, own): &(Field, String)| {
                value(&self.given, *field).is_some_and(|it| has_all(it, own))
            };
            readings.len() == 1 || reading.iter().all(agrees)
        };
        readings.iter().find(is_given).ok_or_else(|| {
            let kind = self.editor.kind;
            Problem::new(
                422,
                format!("write the key of a new {} as {}", kind.name, keys::form(kind)),
            )
        })
    }

    /// Every field as it is to be.
    fn wanted(&self, reading: &Values, old: Option<&Record>) -> Result<Values> {
        let one = |field: Field| {
            let had = old.map_or("", |old| old.value_of(field));
            // What a put cannot change stays, though it is left out.
            let stays =
                self.verb == Verb::Patch || field.is_state || (field.is_fixed && !field.is_list);
            Ok((
                field,
                match (value(reading, field), value(&self.given, field)) {
                    (Some(named), Some(given)) if field.is_list && has_all(given, named) => given,
                    (Some(named), Some(given))
                        if !field.is_list
                            && (given == had || given.eq_ignore_ascii_case(named))
                            && !given.is_empty() =>
                    {
                        named
                    }
                    (Some(_), Some(_)) => {
                        let why =
                            format!("{} does not agree with the key {}", field.label, self.key);
                        return Err(Problem::new(422, why).in_field(field.label));
                    }
                    (Some(_), None) if field.is_name && stays => had,
                    (Some(given), None) | (None, Some(given)) => given,
                    (None, None) if stays => had,
                    (None, None) => "",
                }
                .to_owned(),
            ))
        };
        self.editor.kind.all_fields().map(one).collect()
    }

    fn change(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        old: &Record,
        wanted: &Values,
    ) -> std::result::Result<(), Failure> {
        let wanted = borrowed(wanted);
        let differs = |(field, value): &(Field, &str)| {
            !field.is_key && !field.is_same(value, old.value_of(*field))
        };
        let (lists, others): (Vec<_>, Vec<_>) =
            wanted.iter().copied().filter(differs).partition(|(it, _)| it.is_fixed && it.is_list);
        self.editor.amend(
            draft,
            settings,
            &wanted,
            &Vec::from_iter(others.iter().map(|it| it.0)),
        )?;
        lists.into_iter().try_for_each(|list| self.editor.relist(draft, settings, old, list))
    }
}

/// A refusal that does not carry the field at fault has its label, or else its value, in its words.
fn blame(failure: Failure, wanted: &Values) -> Problem {
    let words = Vec::from_iter(
        failure.description.split([' ', ',', ':', '"', '[', ']', '(', ')', '<', '>']),
    );
    let is_said =
        |text: &str| !text.is_empty() && words.iter().any(|word| word.eq_ignore_ascii_case(text));
    let weight = |(field, value): &&(Field, String)| {
        2 * u8::from(is_said(field.label)) + u8::from(items_of(value).iter().any(|it| is_said(it)))
    };
    let said = wanted.iter().rev().filter(|it| weight(it) > 0).max_by_key(weight);
    let known = wanted.iter().find(|(field, _)| field.label == failure.field);
    let label = known.or(said).map_or("", |(field, _)| field.label);
    Problem::from(failure).in_field(label)
}
