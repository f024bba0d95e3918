//! The peers in the network, of this node and of the cards: their alarms and their metrics.

use std::time::Duration;

use super::alarms::Severity::Major;
use super::alarms::{Condition, Name};
use crate::admin::Admin;
use crate::process::gauges::Gauges;
use crate::proto::v1::SignallingPeer;

/// A peer that restarts is back sooner.
const PATIENCE: Duration = Duration::from_secs(5);

impl Admin {
    /// Each with the name of its card, or with none if it is this node's.
    fn peers(&self) -> Vec<(String, SignallingPeer)> {
        let cards = self.rtdb.known_cards().into_iter().filter(|card| card.is_connected());
        let of_cards = cards.flat_map(|card| std::iter::repeat(card.label()).zip(card.peers));
        std::iter::repeat(String::new()).zip(self.roster.list()).chain(of_cards).collect()
    }

    pub(super) fn conditions_of_peers(&self) -> Vec<Condition> {
        let condition = |(card, peer): (String, SignallingPeer)| {
            let text = match &*card {
                "" => peer.trouble()?,
                card => format!("card {card}: {}", peer.trouble()?),
            };
            let about = format!("{card} {} {}", peer.protocol, peer.name);
            Some(Name::PeerDown.holds(Major, about.trim_start(), text).after(PATIENCE))
        };
        self.peers().into_iter().filter_map(condition).collect()
    }

    pub(super) fn of_peers(&self, gauges: &Gauges) -> prometheus::Result<()> {
        let row = |(card, peer): (String, SignallingPeer)| {
            let is_open = peer.is_open();
            ([card, peer.protocol, peer.name], is_open.into())
        };
        let help = "1 for a signalling peer that is open, of this node or of a card";
        gauges.each(
            "peer_up",
            help,
            ["card", "protocol", "peer"],
            self.peers().into_iter().map(row),
        )
    }
}
