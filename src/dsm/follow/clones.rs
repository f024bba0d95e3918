//! Telling a node from a copy of its folder that runs beside it.
//!
//! Both have the same database and name, and if the whole cluster was copied, neither knows of the other.

use std::collections::BTreeMap;

use super::scouts::Sight;

#[derive(Default)]
pub(super) struct Clones {
    /// The place in `--from` of the node that the card has followed last.
    pub followed: Option<usize>,
    /// By place: the database and the name of the node that it is a copy of. That outlasts restarts of both.
    found: BTreeMap<usize, (u64, String)>,
}

fn identity(sight: &Sight) -> Option<(u64, String)> {
    sight.offer().map(|(offer, descent)| (descent.database_id, offer.node.clone()))
}

/// Whether two processes have both been in service as one node, at the same time.
fn run_side_by_side(one: &Sight, other: &Sight) -> bool {
    let instance =
        |sight: &Sight| Some(sight.sound_offer().filter(|(it, _)| it.has_active)?.0.instance);
    instance(one).zip(instance(other)).is_some_and(|(one, other)| one != other)
        && identity(one) == identity(other)
        && one.asked_at > other.since
        && other.asked_at > one.since
}

impl Clones {
    pub fn has(&self, place: usize) -> bool {
        self.found.contains_key(&place)
    }

    /// Whether an operator has chosen a copy. It then counts as the original, and the original as its copy.
    pub fn observe(&mut self, sights: &[Sight]) -> bool {
        self.found.retain(|place, of| identity(&sights[*place]).is_none_or(|now| now == *of));
        let adopts = |place: &usize| sights[*place].offer().is_some_and(|(offer, _)| offer.adopts);
        let chosen = self.found.keys().copied().find(adopts);
        if let Some(place) = chosen {
            self.found.retain(|place, _| !adopts(place));
            self.followed = Some(place);
        }
        let Some(followed) = self.followed else { return false };
        let rank = |place: usize| (!adopts(&place), place != followed, sights[place].since, place);
        for (place, sight) in sights.iter().enumerate() {
            let is_original = |other: usize| {
                !self.has(other)
                    && rank(other) < rank(place)
                    && run_side_by_side(sight, &sights[other])
            };
            if (0..sights.len()).any(is_original) {
                self.found.extend(identity(sight).map(|of| (place, of)));
            }
        }
        chosen.is_some()
    }

    /// Of a copy that is running.
    pub fn refusal(&self, sights: &[Sight]) -> Option<String> {
        let (place, (_, name)) =
            self.found.iter().find(|(place, _)| sights[**place].offer().is_some())?;
        Some(format!(
            "refuses the node at {}: it is a copy of node {name} that has run beside it; \
             `pdba cards adopt` there changes that",
            sights[*place].address
        ))
    }
}
