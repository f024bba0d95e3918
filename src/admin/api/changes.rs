//! What transactions have changed, and the stream of that.

use std::sync::Arc;

use prost::Message;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::call::Call;
use super::events::{self, Outlet, Seconds};
use super::fields::AnyRecord;
use super::problem::{Problem, Result};
use super::route::Events;
use super::values::{Actor, Level, Time};
use crate::engine::store::{self, Table, View, reading_in_bulk};
use crate::front::catalog::Catalogs;
use crate::front::settings::Settings;
use crate::proto::internal::{Note, past};
use crate::proto::v1::{self as pb, Record};

const STEP_LEVELS: u64 = 1000;
const STEP_BYTES: usize = 256 << 10;

/// One transaction.
#[derive(Serialize, JsonSchema)]
pub(super) struct Transaction {
    level: u64,
    at: Option<Time>,
    actor: Actor,
    /// In its own protocol's words. A long one is cut.
    commands: Vec<String>,
    changes: Vec<Change>,
}

#[derive(Serialize, JsonSchema)]
struct Change {
    kind: String,
    /// The record's fields, or null if it is new.
    before: Option<Map<String, Value>>,
    /// Null if it is deleted.
    after: Option<Map<String, Value>>,
}

impl Transaction {
    pub fn new(catalogs: Catalogs, settings: &Settings, entry: pb::LogEntry) -> Self {
        let change = |pb::log_entry::Change { before, after }| {
            let kind = after.as_ref().or(before.as_ref())?.kind.clone();
            let shown =
                |it: Option<Record>| it.map(|it| AnyRecord::new(catalogs, settings, it).fields);
            Some(Change { kind, before: shown(before), after: shown(after) })
        };
        Self {
            level: entry.position.unwrap_or_default().level,
            at: Time::of_ms(entry.at_ms),
            actor: entry.actor.unwrap_or_default().into(),
            commands: entry.commands,
            changes: entry.changes.into_iter().filter_map(change).collect(),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Following {
    /// The last level that the client has had. Without it, the stream starts now.
    after_level: Option<Level>,
    /// Only the changes to records of this kind.
    kind: Option<String>,
    /// End the stream after so many seconds, once it has caught up.
    for_s: Option<Seconds>,
}

/// The events of some levels that follow `after`, and the last of those levels.
async fn step(call: &Call, view: View, only: Option<Table>, after: u64) -> Result<(String, u64)> {
    if view.head().level == after {
        return Ok((String::new(), after));
    }
    let (catalogs, settings) = (call.admin.catalogs, call.admin.settings.get());
    let read = move || {
        let mut text = String::new();
        let last = view.visit_levels(after, |txn| {
            let (level, mut changes) = (txn.level, Vec::new());
            for past::Change { key, value, before } in txn.changes {
                if only.is_none_or(|table| table == Table::of(&key)) {
                    let [before, after] = [before, value]
                        .map(|it| it.map_or(Ok(None), |it| catalogs.describe(&key, it)));
                    changes.push(pb::log_entry::Change { before: before?, after: after? });
                }
            }
            if only.is_none() || !changes.is_empty() {
                let Note { actor, at_ms, commands } = Note::decode(txn.note)?;
                let position = Some(pb::LogPosition { level, sequence: txn.sequence });
                let entry = pb::LogEntry {
                    position,
                    at_ms,
                    actor,
                    commands,
                    changes,
                    ..Default::default()
                };
                text += &events::event(level, &Transaction::new(catalogs, &settings, entry));
            }
            Ok(level < after + STEP_LEVELS && text.len() < STEP_BYTES)
        })?;
        store::Result::Ok((text, last))
    };
    let gone = || Problem::new(410, format!("the command log no longer has level {}", after + 1));
    Some(reading_in_bulk(read).await?).filter(|(_, last)| *last > after).ok_or_else(gone)
}

pub(super) async fn follow(
    call: Arc<Call>,
    asked: Following,
    (): (),
) -> Result<Events<Transaction>> {
    let only = asked.kind.map(|name| call.editor(&name).map(|it| it.kind.table)).transpose();
    let only = only.map_err(|why| Problem::new(422, why).in_field("kind"))?;
    let after = call.last_level(asked.after_level)?;
    let view = call.view(after).await?;
    let (mut text, mut level) = match after {
        Some(after) => step(&call, view, only, after.0).await?,
        // A client that loses the stream before its first change resumes from here.
        None => (format!("id: {}\n\n", view.head().level), view.head().level),
    };
    events::stream(call.clone(), asked.for_s, move |outlet: Outlet| async move {
        loop {
            if !text.is_empty() {
                outlet.send(text).await;
            }
            if outlet.in_time(call.admin.reach(level + 1)).await.is_none() {
                return Ok(());
            }
            (text, level) = step(&call, call.view(None).await?, only, level).await?;
        }
    })
}
