//! Limits that are nearly or wholly reached: on records, on connections, and on a card's memory.

use super::alarms::Severity::{self, Critical, Major, Minor};
use super::alarms::{Condition, Name};
use crate::admin::Admin;
use crate::front::Interface;
use crate::front::settings::Capacity;
use crate::models;
use crate::values::Keyword;

const PERCENTS: [(u64, Severity); 3] = [(100, Critical), (90, Major), (80, Minor)];

/// A limit of 0 bars something, and is not one that fills up.
fn of_use(instance: &str, used: u64, most: u64, text: String) -> Option<Condition> {
    let percent = (u128::from(used) * 100).checked_div(most.into())?;
    let (_, severity) = PERCENTS.into_iter().find(|(least, _)| percent >= u128::from(*least))?;
    Some(Name::Capacity.holds(severity, instance, text))
}

impl Admin {
    pub(super) fn conditions_of_capacities(&self) -> Vec<Condition> {
        let (settings, view, mut all) = (self.settings.get(), self.engine.committed(), Vec::new());
        for Capacity { setting, used, most } in models::capacities(&settings, &view.head().tallies)
        {
            let text = format!("there are {used} records of the {most} that {setting} allows");
            all.extend(of_use(setting, used, most, text));
        }
        for interface in Interface::ALL {
            let used = self.connections.count(|origin| origin.interface == *interface) as u64;
            let most = settings.connections_max.0;
            let text = format!("{interface} has {used} of the {most} that connections_max allows");
            all.extend(of_use(&format!("connections_max {interface}"), used, most, text));
        }
        for card in self.rtdb.known_cards().into_iter().filter(|card| card.is_connected()) {
            let (name, used, most) = (card.label(), card.memory_bytes, card.memory_max_bytes);
            let text = format!("card {name} has filled {} of its {} KiB", used >> 10, most >> 10);
            all.extend(of_use(&name, used, most, text));
        }
        all
    }
}
