//! Doing what a row asks to one record, through the catalog and so by the usual rules.

use super::{Feed, Mode};
use crate::engine::txn::Draft;
use crate::front::Failure;
use crate::front::catalog::{Action, Editor, Field, Given};
use crate::front::settings::Settings;
use crate::proto::v1::Record;

impl Feed {
    pub(super) fn editor(&self) -> Editor {
        Editor { catalog: self.catalog, kind: self.kind }
    }

    /// Each field as it is to be. A list only grows, and a field that is not given stays, unless `is_whole`.
    fn wanted(&self, old: &Record, given: &Given, is_whole: bool) -> Vec<(Field, String)> {
        let value = |field: Field| {
            let had = old.value(field.label);
            match given.iter().find(|(own, _)| own.label == field.label).map(|(_, value)| *value) {
                Some(items) if field.is_list && !is_whole => joined(had, items),
                Some(value) => value.into(),
                None if is_whole => String::new(),
                None => had.into(),
            }
        };
        self.kind.all_fields().map(|field| (field, value(field))).collect()
    }

    /// Whether a record plainly has these values and no others.
    pub(super) fn is_just_so(&self, record: &Record, values: &[String]) -> bool {
        let wanted = self.wanted(record, &self.given(values), true);
        wanted.iter().all(|(field, value)| {
            field.is_key
                || self.is_derived(field)
                || field.is_same(value, record.value(field.label))
        })
    }

    /// Whether the product sets it by itself, unless the feed gives it.
    fn is_derived(&self, field: &Field) -> bool {
        field.is_state && self.fields.iter().all(|own| own.label != field.label)
    }

    /// Says whether the record was there before.
    pub(super) fn put(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        given: &Given,
        mode: Mode,
    ) -> Result<bool, Failure> {
        let Some(old) = self.catalog.named(draft, self.kind, given)? else {
            // An item of its list may have to leave another record.
            let takes_items = mode != Mode::Add
                && given.iter().any(|(field, items)| field.is_list && !items.is_empty());
            if takes_items {
                self.editor().replace(draft, settings, given)
            } else {
                self.editor().edit(draft, settings, Action::Add, given)
            }?;
            return Ok(false);
        };
        let wanted = self.wanted(&old, given, mode == Mode::Sync);
        let wanted = Vec::from_iter(wanted.iter().map(|(field, value)| (*field, &**value)));
        let differs = |(field, value): &(Field, &str)| {
            !field.is_key
                && !self.is_derived(field)
                && !field.is_same(value, old.value(field.label))
        };
        let differing = Vec::from_iter(wanted.iter().copied().filter(differs).map(|(it, _)| it));
        match mode {
            Mode::Add if differing.is_empty() || !differing.iter().all(|field| field.is_list) => {
                self.editor().edit(draft, settings, Action::Add, given)
            }
            _ => self.editor().amend(draft, settings, &wanted, &differing),
        }?;
        Ok(true)
    }

    /// A row that gives items of a fixed list takes only those off it. Says whether the record is still there.
    pub(super) fn delete(
        &self,
        draft: &mut Draft,
        settings: &Settings,
        given: &Given,
    ) -> Result<bool, Failure> {
        let Some(old) = self.catalog.named(draft, self.kind, given)? else {
            // What is not there is good, but what could not be there is not.
            let names = given.iter().copied().filter(|(field, _)| field.is_key || field.is_name);
            return self.editor().command(Action::Delete, &Vec::from_iter(names)).map(|_| false);
        };
        let Some((list, items)) = given
            .iter()
            .find(|(field, items)| field.is_list && field.is_fixed && !items.is_empty())
        else {
            return self.editor().remove(draft, settings, &old).map(|()| false);
        };
        let left =
            old.value(list.label).split(' ').filter(|had| !items.split(' ').any(|it| it == *had));
        let (left, mut whole) = (Vec::from_iter(left).join(" "), self.editor().fields_of(&old));
        whole
            .iter_mut()
            .filter(|(field, _)| field.label == list.label)
            .for_each(|(_, value)| *value = &left);
        self.editor().replace(draft, settings, &whole).map(|()| true)
    }
}

/// The items of both lists, once each.
pub(super) fn joined(one: &str, other: &str) -> String {
    let more = other.split_whitespace().filter(|item| !one.split(' ').any(|it| it == *item));
    Vec::from_iter(one.split_whitespace().chain(more)).join(" ")
}
