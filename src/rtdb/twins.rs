//! Telling two cards with one name from one that has restarted.
//!
//! Both are fed, and their name counts as far as the one that is further behind. One that falls silent
//! still counts for a while, by the end of which it has stopped answering.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::known::{Known, Name, SILENCE};
use crate::proto::v1::Card;

/// Reports that were relayed late make a restart look like an overlap, but not like one this long.
const OVERLAP: Duration = Duration::from_secs(2);
const PROCESSES_OF_A_NAME_MAX: usize = 16;

struct Process {
    known: Known,
    first_heard: Instant,
    last_heard: Instant,
    is_twin: bool,
}

/// Those that have lately reported under each name.
#[derive(Default)]
pub(super) struct Processes(BTreeMap<Name, BTreeMap<u64, Process>>);

impl Processes {
    pub fn note(&mut self, known: &Known, now: Instant) {
        let Some(card) = known.card() else { return };
        let (all, is_report) = (self.0.entry(card.name()).or_default(), !card.address.is_empty());
        let has_room = all.len() < PROCESSES_OF_A_NAME_MAX;
        match all.get_mut(&card.instance) {
            Some(process) if known.is_later_than(&process.known) => {
                process.known = known.clone();
                process.last_heard = if is_report { now } else { process.last_heard };
            }
            None if is_report && has_room => {
                let (known, is_twin) = (known.clone(), false);
                all.insert(
                    card.instance,
                    Process { known, first_heard: now, last_heard: now, is_twin },
                );
            }
            _ => {}
        }
        let spans = Vec::from_iter(all.iter().map(|(id, it)| (*id, it.first_heard, it.last_heard)));
        for (id, own) in all {
            own.is_twin = spans.iter().any(|(other, first, last)| {
                other != id && own.last_heard.min(*last) >= own.first_heard.max(*first) + OVERLAP
            });
        }
    }

    pub fn forget_silent(&mut self, now: Instant) {
        self.0.retain(|_, all| {
            all.retain(|_, process| now < process.last_heard + SILENCE);
            !all.is_empty()
        });
    }

    fn of(&self, name: &Name) -> impl Iterator<Item = (&Process, Card)> {
        let all = self.0.get(name).into_iter().flat_map(BTreeMap::values);
        all.filter_map(|process| Some((process, process.known.card()?)))
    }

    pub fn latest_of(&self, card: &Card) -> Option<Card> {
        self.0.get(&card.name())?.get(&card.instance)?.known.card()
    }

    /// Of those that may be answering, the one that is furthest behind.
    pub fn hindmost(&self, name: &Name) -> Option<Card> {
        let answering = self.of(name).filter(|(it, card)| it.is_twin || !card.address.is_empty());
        answering.map(|(_, card)| card).min_by_key(Card::reached)
    }

    /// Empty, or two or more.
    pub fn twins(&self, name: &Name) -> Vec<Card> {
        let twins =
            Vec::from_iter(self.of(name).filter(|(it, _)| it.is_twin).map(|(_, card)| card));
        if twins.len() > 1 { twins } else { Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rtdb::Status;

    #[test]
    fn a_twin_counts_until_it_has_long_been_silent_and_a_restart_makes_none() {
        let (mut processes, mut last, start) = (Processes::default(), None, Instant::now());
        let mut at = |second, instance, level, address: &str| {
            let (status, address) = (Status::Coherent as i32, address.into());
            let card = Card { instance, level, status, address, ..Card::default() };
            let (name, now) = (card.name(), start + Duration::from_secs(second));
            let known = Known::after(last.as_ref(), card, false, 2);
            processes.forget_silent(now);
            processes.note(last.insert(known), now);
            (processes.hindmost(&name).map(|card| card.level), processes.twins(&name).len())
        };
        assert_eq!([at(0, 1, 5, "a"), at(1, 1, 5, "")], [(Some(5), 0), (None, 0)]);
        assert_eq!([at(1, 2, 6, "a"), at(4, 2, 7, "a")], [(Some(6), 0), (Some(7), 0)]);

        assert_eq!([at(5, 3, 8, "b"), at(7, 3, 8, "b")], [(Some(7), 0); 2]);
        assert_eq!([at(7, 2, 8, "a"), at(7, 2, 8, ""), at(11, 3, 9, "b")], [(Some(8), 2); 3]);
        assert_eq!(at(12, 3, 9, "b"), (Some(9), 0));
    }
}
