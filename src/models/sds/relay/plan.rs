//! Which numbers the relay sends next. It waits for the disk.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;

use super::{KINDS, Map};
use crate::engine::store::{HistoryPosition, Read, Result, View};
use crate::models::sds::records::key::{Key, Kind};
use crate::models::sds::records::{self, Destinations, Value};
use crate::proto::internal::{Note, RelayState, past};

const STEP_NUMBERS: usize = 1000;
const STEP_LEVELS: u64 = 10_000;

pub(super) struct Step {
    /// Each with the SP that it should be on, or with none if it should go.
    pub numbers: BTreeMap<Key, Option<String>>,
    /// Once those are sent.
    pub state: RelayState,
    /// Nothing more is left to do for now.
    pub is_last: bool,
    /// When the last of the levels that it covers was made.
    pub reached_ms: Option<u64>,
    /// Levels were missing from the log, so deletions may have been missed.
    pub has_gap: bool,
}

pub(super) fn sweep_start() -> Bytes {
    KINDS[0].table().start().to_vec().into()
}

type Route = (Key, Destinations);

/// The routing entities from `from` on, and the key of the next if there are more.
pub(super) fn page(tables: &dyn Read, from: &[u8]) -> Result<(Vec<Route>, Option<Bytes>)> {
    let (mut rows, mut routes) = (tables.scan(from, &KINDS[1].table().end()), Vec::new());
    for row in rows.by_ref().take(STEP_NUMBERS) {
        let (key, value) = row.and_then(|(key, value)| Value::of_row(&key, value))?;
        routes.push((key, value.into_route().unwrap_or_default().destinations));
    }
    Ok((routes, rows.next().transpose()?.map(|(key, _)| key)))
}

pub(super) fn next(view: &View, state: RelayState) -> Result<Step> {
    let mut step =
        Step { numbers: BTreeMap::new(), state, is_last: true, reached_ms: None, has_gap: false };
    if step.state.level >= view.head().level && step.state.sweep_from.is_empty() {
        return Ok(step);
    }
    let map = Map::of(view)?;
    map.0.keys().for_each(|name| step.note_mapped(name));
    let mut routes = step.read_log(view)?;
    if !step.state.sweep_from.is_empty() {
        let (swept, next) = page(view, &step.state.sweep_from)?;
        routes.extend(swept);
        step.state.sweep_from = next.unwrap_or_default();
    }
    // A number that never had a mapped destination is somebody else's, even if the server has it.
    for (key, destinations) in routes {
        if destinations.iter().any(|(_, name)| step.state.once_mapped.iter().any(|it| it == name)) {
            let now = records::route(view, &key)?.unwrap_or_default().destinations;
            step.numbers.insert(key, map.e164(&now).map(Into::into));
        }
    }
    step.is_last = step.state.level >= view.head().level && step.state.sweep_from.is_empty();
    if step.is_last && step.numbers.is_empty() {
        step.state.once_mapped.retain(|name| map.0.contains_key(name));
    }
    Ok(step)
}

impl Step {
    fn note_mapped(&mut self, name: &str) {
        if !self.state.once_mapped.iter().any(|known| known == name) {
            self.state.once_mapped.push(name.into());
        }
    }

    /// The numbers that the next levels changed, with their destinations before and after.
    fn read_log(&mut self, view: &View) -> Result<Vec<(Key, Destinations)>> {
        let (first, head, mut routes) = (self.state.level + 1, view.head().level, Vec::new());
        view.visit_past(HistoryPosition::before_level(first), None, |txn, made_level| {
            if made_level && txn.level == self.state.level + 1 {
                txn.changes.into_iter().try_for_each(|change| self.take(change, &mut routes))?;
                (self.state.level, self.reached_ms) =
                    (txn.level, Some(Note::decode(txn.note)?.at_ms));
            } else if made_level {
                return Ok(false);
            }
            Ok(routes.len() < STEP_NUMBERS && self.state.level < first + STEP_LEVELS)
        })?;
        if self.state.level < first && first <= head {
            (self.has_gap, self.state.level, self.state.sweep_from) = (true, head, sweep_start());
        }
        Ok(routes)
    }

    fn take(&mut self, change: past::Change, routes: &mut Vec<(Key, Destinations)>) -> Result<()> {
        match Kind::of(&change.key) {
            Some(Kind::Map) => {
                self.note_mapped(&Key::decode(&change.key)?.to_string());
                self.state.sweep_from = sweep_start();
            }
            Some(kind) if KINDS.contains(&kind) => {
                for value in [change.before, change.value].into_iter().flatten() {
                    let (key, value) = Value::of_row(&change.key, value)?;
                    routes.push((key, value.into_route().unwrap_or_default().destinations));
                }
            }
            _ => {}
        }
        Ok(())
    }
}
