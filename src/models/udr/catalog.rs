//! Subscribers and pools as labelled text. They are changed only by files.

use std::ops::Range;

use bytes::Bytes;

use super::portability::ATTACHED;
use super::records::holder::{self, POOLS, SUBSCRIBERS};
use super::records::key::{Key, Type};
use super::rules;
use crate::engine::store::{self, KeyPattern, Read, Table};
use crate::front::Parsed;
use crate::front::catalog::{self, Action, Field, Kind, Reversal, Subject, bare_number};
use crate::proto::internal::past::Change;
use crate::proto::v1::{Profile, Record, profile};
use crate::values::Keyword;

const KINDS: &[Kind] = &[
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
    let lists = fields.chunk_by(|a, b| a.name == b.name);
    let mut labelled = Vec::from_iter(lists.map(|list| {
        (list[0].name.clone(), Vec::from_iter(list.iter().map(|it| &*it.value)).join(" "))
    }));
    labelled.extend([
        ("pool".into(), pool_id),
        ("autoEnrolled".into(), if auto_enrolled { "yes" } else { "" }.into()),
    ]);
    for entity in entities {
        let parts = [&entity.fields].into_iter().chain(entity.rows.iter().map(|row| &row.fields));
        labelled.push((
            entity.name,
            Vec::from_iter(parts.map(|it| in_words(it))).join("; ") + &entity.opaque,
        ));
    }
    Record::new(kind, labelled)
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

    fn describe(&self, key: &[u8], value: Bytes) -> store::Result<Option<Record>> {
        let (Some(kind), mut profile) =
            (KINDS.iter().find(|kind| kind.table == Table::of(key)), holder::decode(value)?)
        else {
            return Ok(None);
        };
        if kind.table == ATTACHED {
            let key = String::from_utf8_lossy(&key[1..]);
            profile.fields.extend(
                key.split_once(' ').map(|(of_type, name)| profile::Field::new(of_type, name)),
            );
        }
        Ok(Some(record(kind.name, profile)))
    }

    /// A subscriber is found by how its first key starts.
    fn starting_with(&self, kind: &Kind, search: &str) -> Vec<Range<Vec<u8>>> {
        if kind.table == ATTACHED {
            let types = ["GRN", "IMEI", "IMSI", "MSISDN", "RN", "SP"];
            return types
                .map(|it| catalog::texts_starting_with(ATTACHED, &format!("{it} {search}")))
                .into();
        }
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
        Type::ALL.iter().flat_map(ranges).collect()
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

    fn edit(&self, _: &Kind, _: Action, _: &[(Field, &str)]) -> Result<(String, Parsed), String> {
        Err("UDR's records are changed by importing a file".into())
    }

    fn row_of(&self, _: &Kind, _: &[(Field, &str)]) -> Option<Vec<u8>> {
        None
    }

    fn named(&self, _: &dyn Read, _: &Kind, _: &[(Field, &str)]) -> store::Result<Option<Record>> {
        Ok(None)
    }

    fn reversals(&self, changes: &[Change]) -> store::Result<Vec<Reversal>> {
        rules::reversals(changes)
    }
}
