//! What one host has yet to be told.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::models::repository::User;

/// How long a notification is kept for a peer that does not take it.
const PATIENCE: Duration = Duration::from_secs(600);
pub(super) const OWED_MAX: usize = 250_000;
/// So that one which does not answer holds up no other.
const IN_FLIGHT_MAX: usize = 32;

/// A subscription's row, and its subscriber.
pub(super) type Due = (Vec<u8>, User);

struct Owed {
    /// That of the first change which has not been told.
    level: u64,
    since: Instant,
    /// That of the first change since it was sent.
    again: Option<u64>,
}

impl Owed {
    fn new(level: u64) -> Self {
        Self { level, since: Instant::now(), again: None }
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    owed: BTreeMap<Vec<u8>, Owed>,
    unsent: VecDeque<Due>,
    pub in_flight: usize,
    has_overflowed: bool,
}

impl Backlog {
    pub fn add(&mut self, host: &str, level: u64, (row, user): Due) {
        let is_full = self.owed.len() >= OWED_MAX;
        match self.owed.entry(row.clone()) {
            Entry::Occupied(mut owed) => _ = owed.get_mut().again.get_or_insert(level),
            Entry::Vacant(_) if is_full => {
                if !std::mem::replace(&mut self.has_overflowed, true) {
                    tracing::error!("Sh peer {host} is too far behind, and misses notifications");
                }
            }
            Entry::Vacant(place) => {
                place.insert(Owed::new(level));
                self.unsent.push_back((row, user));
            }
        }
    }

    pub fn next(&mut self) -> Option<Due> {
        let due = self.unsent.pop_front_if(|_| self.in_flight < IN_FLIGHT_MAX)?;
        self.owed.entry(due.0.clone()).and_modify(|owed| owed.again = None);
        self.in_flight += 1;
        Some(due)
    }

    pub fn finish(&mut self, due: Due, is_told: bool) {
        self.in_flight -= 1;
        let Entry::Occupied(mut owed) = self.owed.entry(due.0.clone()) else { return };
        if is_told || owed.get().since.elapsed() >= PATIENCE {
            let Some(level) = owed.get().again else {
                owed.remove();
                return;
            };
            owed.insert(Owed::new(level));
        }
        self.unsent.push_back(due);
    }

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// The level before the first that it is owed.
    pub fn told_level(&self) -> Option<u64> {
        self.owed.values().map(|owed| owed.level - 1).min()
    }
}
