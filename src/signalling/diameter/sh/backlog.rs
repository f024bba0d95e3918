//! What one host has yet to be told.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::models::repository::User;
use crate::text::printable;

/// How long a notification is kept for a peer that does not take it.
const PATIENCE: Duration = Duration::from_secs(600);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);
pub(super) const OWED_MAX: usize = 250_000;
/// So that one which does not answer holds up no other.
const IN_FLIGHT_MAX: usize = 32;

/// A subscription's row, and its subscriber.
pub(super) type Due = (Vec<u8>, User);

/// The latest change, which stands for those before it.
struct Owed {
    level: u64,
    since: Instant,
    is_sent: bool,
}

#[derive(Default)]
pub(super) struct Backlog {
    owed: BTreeMap<Vec<u8>, Owed>,
    unsent: VecDeque<Due>,
    pub in_flight: usize,
    complained_at: Option<Instant>,
}

impl Backlog {
    pub fn add(&mut self, host: &str, level: u64, (row, user): Due) {
        let is_full = self.owed.len() >= OWED_MAX;
        let new = Owed { level, since: Instant::now(), is_sent: false };
        match self.owed.entry(row.clone()) {
            Entry::Occupied(mut owed) => _ = owed.insert(new),
            Entry::Vacant(_) if is_full => self.miss(host, "is too far behind"),
            Entry::Vacant(place) => {
                place.insert(new);
                self.unsent.push_back((row, user));
            }
        }
    }

    pub fn next(&mut self) -> Option<Due> {
        let due = self.unsent.pop_front_if(|_| self.in_flight < IN_FLIGHT_MAX)?;
        self.owed.entry(due.0.clone()).and_modify(|owed| owed.is_sent = true);
        self.in_flight += 1;
        Some(due)
    }

    pub fn finish(&mut self, host: &str, due: Due, is_told: bool) {
        self.in_flight -= 1;
        match self.owed.get(&due.0) {
            Some(owed) if is_told && owed.is_sent => {}
            Some(owed) if owed.since.elapsed() < PATIENCE => return self.unsent.push_back(due),
            _ => self.miss(host, "has long taken none"),
        }
        self.owed.remove(&due.0);
    }

    fn miss(&mut self, host: &str, why: &str) {
        if self.complained_at.is_none_or(|since| since.elapsed() >= COMPLAINT_INTERVAL) {
            self.complained_at = Some(Instant::now());
            tracing::error!("Sh peer {} misses notifications: it {why}", printable(host));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// The level before the first that it is owed.
    pub fn told_level(&self) -> Option<u64> {
        self.owed.values().map(|owed| owed.level - 1).min()
    }
}
