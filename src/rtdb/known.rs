//! What is known of one card: which of two records is the later, and how old it is.
//!
//! No wall clock says either. A record has a version above any that its writer knew, and travels with
//! its age, which each node then counts on by itself.

use std::time::{Duration, Instant};

use crate::process::clock;
use crate::proto::internal::KnownCard;
use crate::proto::v1::Card;

/// A card reports every second, so one that has not for this long is silent.
pub(super) const SILENCE: Duration = Duration::from_secs(5);
/// Before it, nodes order records by their time of day alone, and drop their versions.
const VERSIONS_FROM_LEVEL: u32 = 2;

/// CLLI and location.
pub(super) type Name = (String, u32);

impl Card {
    pub(super) fn name(&self) -> Name {
        (self.clli.clone(), self.cardloc)
    }

    /// As operators write it.
    pub(crate) fn label(&self) -> String {
        format!("{} {:04}", self.clli, self.cardloc)
    }

    pub(crate) fn silent_for(&self) -> Duration {
        // A node of format 1 gives only the time of day.
        let by_clock =
            || clock::since_1970().saturating_sub(Duration::from_micros(self.heard_at_us));
        self.silent_ms.map_or_else(by_clock, Duration::from_millis)
    }

    pub(crate) fn is_connected(&self) -> bool {
        !self.address.is_empty() && self.silent_for() < SILENCE
    }
}

#[derive(Clone)]
pub(super) struct Known {
    /// Its `silent_ms` is as of `since`.
    card: Card,
    removed: bool,
    version: u64,
    since: Instant,
}

impl From<KnownCard> for Known {
    fn from(KnownCard { card, removed, version }: KnownCard) -> Self {
        Self { card: card.unwrap_or_default(), removed, version, since: Instant::now() }
    }
}

impl Known {
    /// What this node has just learned at first hand, which is later than what it knew `before`.
    pub fn after(before: Option<&Self>, card: Card, removed: bool, feature_level: u32) -> Self {
        let (version, time) = before.map_or((0, 0), Self::order);
        let now = clock::since_1970().as_micros() as u64;
        let (version, heard_at_us) = match feature_level >= VERSIONS_FROM_LEVEL || version > 0 {
            true => (version + 1, now),
            false => (0, now.max(time + 1)),
        };
        let card = Card { heard_at_us, silent_ms: Some(0), ..card };
        KnownCard { card: Some(card), removed, version }.into()
    }

    /// A stored record of unknown age. Its stream may have ended long ago.
    pub fn from_the_past(record: KnownCard) -> Self {
        let mut known = Self::from(record);
        known.card.address.clear();
        known
    }

    pub fn name(&self) -> Name {
        self.card.name()
    }

    /// The time only settles a tie, so that all nodes keep the same one of two.
    fn order(&self) -> (u64, u64) {
        (self.version, self.card.heard_at_us)
    }

    pub fn is_later_than(&self, other: &Self) -> bool {
        self.order() > other.order()
    }

    /// Whether both were made from the same row.
    pub fn has_record_of(&self, other: &Self) -> bool {
        (self.order(), self.card.silent_ms) == (other.order(), other.card.silent_ms)
    }

    pub fn instance(&self) -> u64 {
        self.card.instance
    }

    pub fn is_removed(&self) -> bool {
        self.removed
    }

    pub fn silent_for(&self) -> Duration {
        Duration::from_millis(self.card.silent_ms()).saturating_add(self.since.elapsed())
    }

    fn aged(&self) -> Card {
        Card { silent_ms: Some(self.silent_for().as_millis() as u64), ..self.card.clone() }
    }

    /// For other nodes, and for the table.
    pub fn record(&self) -> KnownCard {
        KnownCard { card: Some(self.aged()), removed: self.removed, version: self.version }
    }

    /// For clients. `None` if it has been removed.
    pub fn card(&self) -> Option<Card> {
        let heard_at = clock::since_1970().saturating_sub(self.silent_for());
        (!self.removed).then(|| Card { heard_at_us: heard_at.as_micros() as u64, ..self.aged() })
    }

    /// A silent card's record is written again as its silence doubles, so that a restart forgets at
    /// most half of that.
    pub fn is_worth_storing_over(&self, stored: &Self, refresh: Duration) -> bool {
        let essence = |it: &Self| (it.removed, it.card.status, it.card.level, it.card.loadperc);
        let stored_silence = Duration::from_millis(stored.card.silent_ms());
        let refresh =
            if self.is_later_than(stored) { refresh } else { refresh.max(stored_silence) };
        essence(self) != essence(stored) || stored.since.elapsed() > refresh
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_from_a_clock_far_ahead_is_neither_the_latest_nor_fresh_for_that() {
        let card = Card { address: "somewhere".into(), ..Card::default() };
        for feature_level in [1, 2] {
            let mut ahead = Known::after(None, card.clone(), false, feature_level).record();
            let of_ahead = ahead.card.as_mut().unwrap();
            (of_ahead.heard_at_us, of_ahead.silent_ms) = (u64::MAX / 2, Some(6000));
            let ahead = Known::from(ahead);
            assert!(!ahead.card().unwrap().is_connected());
            let next = Known::after(Some(&ahead), card.clone(), false, feature_level);
            assert!(next.is_later_than(&ahead) && next.card().unwrap().is_connected());
            assert_eq!(next.record().version == 0, feature_level == 1);
        }
    }
}
