//! Subscribers, pools and what is kept beside ported numbers, as labelled text.

mod edit;
mod kinds;

use std::ops::Range;

use bytes::Bytes;

use super::portability::{self, ATTACHED};
use super::records::document;
use super::records::holder::{self, MEMBERS_SHOWN, POOLS, SUBSCRIBERS};
use super::records::key::{Key, Type};
use super::rules::{self, POOL_FIELD};
use crate::engine::store::{self, KeyPattern, Read, Table};
use crate::front::catalog::{
    self, Action, Field, Given, Kind, Reversal, Subject, bare_number, list_of,
};
use crate::front::settings::Settings;
use crate::front::{Failure, Parsed};
use crate::proto::internal::past::Change;
use crate::proto::v1::{Profile, Record, profile, record};
use crate::values::Keyword;
use kinds::KINDS;

pub(crate) struct Catalog;

/// Those that have no value are left out.
fn in_words(fields: &[profile::Field]) -> String {
    Vec::from_iter(
        fields
            .iter()
            .filter(|it| !it.value.is_empty())
            .map(|it| format!("{}={}", it.name, it.value)),
    )
    .join(" ")
}

fn record(kind: &str, Profile { fields, entities, pool_id, auto_enrolled }: Profile) -> Record {
    let mut labelled = Vec::new();
    for list in fields.chunk_by(|a, b| a.name == b.name) {
        let (name, items) = (&list[0].name, Vec::from_iter(list.iter().map(|it| it.value.clone())));
        let (field, exact) = (record::Field::new(name, items.join(" ")), list_of(&items));
        let is_plain = exact == field.value || field.value.is_empty();
        labelled
            .push(record::Field { json: if is_plain { String::new() } else { exact }, ..field });
    }
    labelled.push(record::Field::new(POOL_FIELD, pool_id));
    labelled.push(record::Field::new("autoEnrolled", if auto_enrolled { "yes" } else { "" }));
    for entity in entities {
        let parts = [&entity.fields].into_iter().chain(entity.rows.iter().map(|row| &row.fields));
        let value = Vec::from_iter(parts.map(|it| in_words(it))).join("; ") + &entity.opaque;
        labelled.push(record::Field { json: document::write(&entity), label: entity.name, value });
    }
    labelled.retain(|field| !field.value.is_empty() || !field.json.is_empty());
    Record { kind: kind.into(), fields: labelled }
}

/// All that a text could be, unless it says so as `TYPE=VALUE`.
fn readings(text: &str) -> Vec<Key> {
    let typed = text
        .split_once('=')
        .and_then(|(of_type, value)| Key::new(Type::from_word(of_type)?, value).ok());
    if let Some(key) = typed {
        return vec![key];
    }
    let key = |of_type: &Type| {
        Key::new(
            *of_type,
            &if of_type.is_number() { bare_number(text) } else { text.trim().into() },
        )
        .ok()
    };
    Type::ALL.iter().filter(|it| **it <= Type::Pool).filter_map(key).collect()
}

impl catalog::Catalog for Catalog {
    fn kinds(&self) -> &'static [Kind] {
        KINDS
    }

    fn kinds_under(&self, settings: &Settings) -> &'static [Kind] {
        kinds::under(settings)
    }

    fn describe(&self, key: &[u8], value: Bytes) -> store::Result<Option<Record>> {
        let (Some(kind), mut profile) =
            (KINDS.iter().find(|kind| kind.table == Table::of(key)), holder::decode(value)?)
        else {
            return Ok(None);
        };
        let key = String::from_utf8_lossy(&key[1..]);
        if let Some((of_type, id)) = key.split_once(' ').filter(|_| kind.table == ATTACHED) {
            let keys =
                [("type", of_type), ("id", id)].map(|(it, own)| profile::Field::new(it, own));
            let own = portability::kept_entity_fields(&profile);
            profile.fields = [&keys[..], &profile.fields, &own].concat();
            profile.fields.push(profile::Field::new(of_type, id));
        }
        Ok(Some(record(kind.name, profile)))
    }

    fn describe_in(
        &self,
        tables: &dyn Read,
        key: &[u8],
        value: Bytes,
    ) -> store::Result<Option<Record>> {
        let mut record = self.describe(key, value)?;
        if let Some(pool) = record.as_mut().filter(|_| Table::of(key) == POOLS) {
            let members = holder::members(tables, pool.value(Type::Pool.word()));
            let members = members.map(|key| key.map(|it| format!("{}={}", it.of_type, it.value)));
            let mut members = members.take(MEMBERS_SHOWN + 1).collect::<store::Result<Vec<_>>>()?;
            let is_cut = members.len() > MEMBERS_SHOWN;
            members.truncate(MEMBERS_SHOWN);
            let json = serde_json::json!(members).to_string();
            let shown = record::Field { json, ..record::Field::new("members", list_of(&members)) };
            pool.fields.extend((!members.is_empty()).then_some(shown));
            pool.fields.extend(is_cut.then(|| record::Field::new("has_more_members", "yes")));
        }
        Ok(record)
    }

    /// A subscriber is found by how its first key starts.
    fn starting_with(&self, kind: &Kind, search: &str) -> Vec<Range<Vec<u8>>> {
        if kind.table == ATTACHED {
            let types = ["GRN", "IMEI", "IMSI", "MSISDN", "RN", "SP", "VMS"];
            return types
                .map(|it| catalog::texts_starting_with(ATTACHED, &format!("{it} {search}")))
                .into();
        }
        let labelled =
            search.split_once('=').and_then(|(it, rest)| Some((Type::from_word(it)?, rest)));
        let (only, search) = labelled.map_or((None, search), |(it, rest)| (Some(it), rest));
        let ranges = |of_type: &Type| {
            let (lengths, start) = if of_type.is_number() {
                (1..=15, bare_number(search))
            } else {
                (0..=0, search.into())
            };
            let of_type = *of_type as u8;
            lengths.map(move |length| {
                let start = kind.table.key(&[&[of_type, length], start.as_bytes()].concat());
                start.clone()..[start, vec![u8::MAX]].concat()
            })
        };
        Type::ALL
            .iter()
            .filter(|it| only.is_none_or(|only| only == **it))
            .flat_map(ranges)
            .collect()
    }

    fn find(&self, tables: &dyn Read, text: &str) -> store::Result<Vec<Record>> {
        let (mut found, mut pools) = (Vec::new(), Vec::new());
        for key in readings(text) {
            if let Some(first) = holder::owner(tables, &key)? {
                let profile = holder::subscriber(tables, &first)?.profile;
                pools.extend(Key::new(Type::Pool, &profile.pool_id).ok());
                found.push(record(KINDS[0].name, profile));
            }
            pools.extend((key.of_type == Type::Pool).then_some(key));
        }
        for key in pools {
            found.extend(
                holder::pool(tables, &key)?.map(|pool| record(KINDS[1].name, pool.profile)),
            );
        }
        found.dedup();
        Ok(found)
    }

    fn subject(&self, text: &str) -> Subject {
        let keys = readings(text);
        let in_both = |key: &Key| {
            [SUBSCRIBERS, POOLS].map(|table| KeyPattern::InTable(table, key.value.clone().into()))
        };
        let patterns = keys.iter().flat_map(in_both).collect();
        let is_in = move |key: &[u8], value: &Bytes| {
            [SUBSCRIBERS, POOLS].contains(&Table::of(key))
                && holder::decode(value.clone())
                    .is_ok_and(|it| Key::all_of(&it).iter().any(|own| keys.contains(own)))
        };
        Subject { patterns, is_in: Box::new(is_in) }
    }

    fn edit(&self, kind: &Kind, action: Action, given: &Given) -> Result<(String, Parsed), String> {
        Ok((kind.in_words(action, given), edit::command(kind, Some(action), given)))
    }

    fn replace(&self, kind: &Kind, given: &Given) -> Result<Parsed, String> {
        Ok(edit::command(kind, None, given))
    }

    fn row_of(&self, _: &Kind, _: &Given) -> Option<Vec<u8>> {
        None
    }

    fn named(
        &self,
        tables: &dyn Read,
        kind: &Kind,
        given: &Given,
    ) -> Result<Option<Record>, Failure> {
        let Some(key) = edit::row_named(tables, kind, given)? else { return Ok(None) };
        let value = tables.get(&key)?;
        let record = value.map_or(Ok(None), |value| self.describe_in(tables, &key, value))?;
        // A row that is left with nothing but spellings is no record.
        let has = |record: &Record, it: Field| !it.is_key && !record.value_of(it).is_empty();
        Ok(record.filter(|it| kind.table != ATTACHED || kind.all_fields().any(|own| has(it, own))))
    }

    fn reversals(&self, changes: &[Change]) -> store::Result<Vec<Reversal>> {
        rules::reversals(changes)
    }
}
