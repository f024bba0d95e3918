//! How far the cards of a process are from answering, for whoever has started it.

use std::sync::atomic::Ordering;

use super::Card;
use crate::process::supervisor::Readiness;

/// That of a card which is on its way, or else of one that is stuck.
pub(crate) fn readiness(cards: &[Card]) -> Readiness {
    let rank = |it: &Readiness| matches!(it, Readiness::Stuck(_));
    let unready = cards.iter().filter_map(Card::why_unready).min_by_key(rank);
    unready.unwrap_or_else(|| Readiness::Ready("answering look-ups".into()))
}

impl Card {
    fn why_unready(&self) -> Option<Readiness> {
        let (why, report) = (self.readiness().err()?, self.report.borrow().clone());
        let name = report.label();
        Some(match self.freshness.node() {
            _ if !self.has_read_disk.load(Ordering::Relaxed) => {
                Readiness::Nearing(format!("card {name} is reading its disk"))
            }
            _ if !report.refusal.is_empty() => {
                Readiness::Stuck(format!("card {name} {}", report.refusal))
            }
            _ if !report.problem.is_empty() => {
                Readiness::Stuck(format!("card {name}: {}", report.problem))
            }
            Ok(node) => Readiness::Nearing(format!("card {name} is loading from node {node}")),
            Err(_) => Readiness::Stuck(format!("card {name} has no node, and {why}")),
        })
    }
}
