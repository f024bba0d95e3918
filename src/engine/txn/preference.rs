//! The node or site where the operator wants the active.
//!
//! A switchover by hand to anywhere else leaves a **hold**, which is a row with the preference that it
//! overrode. The active then stays where it is, or goes where failovers take it, until the hold is
//! released, the preference changes, or the active is at the preferred place again.

use std::time::Duration;

use super::{Demand, Draft, Durability, Engine, Refused};
use crate::engine::cluster::Peer;
use crate::engine::store::{self, Read, Table, blocking};

const COMMIT_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq)]
pub(crate) struct Preference {
    /// Of a node or a site.
    pub name: String,
    /// How long a node there must have been sound.
    pub delay: Duration,
}

impl Preference {
    pub fn is_met_by(&self, peer: &Peer) -> bool {
        peer.is_full_voter() && [&peer.name, &peer.site].contains(&&self.name)
    }
}

fn hold_key() -> Vec<u8> {
    Table::HOLD.key(&[])
}

pub(super) fn write_hold(draft: &mut Draft, hold: Option<String>) -> store::Result<()> {
    draft.set(hold_key(), hold.map(String::into_bytes))
}

impl Engine {
    pub fn preference(&self) -> Option<Preference> {
        (self.preference)()
    }

    /// The hold that a switchover by hand to `target` leaves, or `None` with no preference.
    pub(super) fn hold_for(&self, target: &Peer) -> Option<Option<String>> {
        self.preference().map(|it| (!it.is_met_by(target)).then_some(it.name))
    }

    pub(super) async fn hold(&self) -> Option<String> {
        let view = self.store.view();
        if view.head().tallies.rows(Table::HOLD) == 0 {
            return None;
        }
        let row = blocking(move || view.get(&hold_key())).await.ok().flatten()?;
        Some(String::from_utf8_lossy(&row).into())
    }

    /// The preference that a switchover by hand has overridden.
    pub async fn overridden_preference(&self) -> Option<String> {
        self.hold().await.filter(|held| self.preference().is_some_and(|it| it.name == *held))
    }

    pub async fn set_hold(&self, hold: Option<String>) -> Result<(), Refused> {
        let write = |draft: &mut Draft| {
            write_hold(draft, hold).map_err(|error| Refused::Unavailable(error.to_string()))
        };
        self.write_system(Demand::new(Durability::Quorum, COMMIT_WAIT), write).await
    }
}
