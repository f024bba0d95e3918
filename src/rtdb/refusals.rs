//! Cards that refuse the data of some node, and an operator's word that they shall take this cluster's.
//!
//! Such a card may follow another database, so it counts in no report. It repeats itself every
//! second, so nothing here is stored.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tonic::Status;

use super::Rtdb;
use super::known::{Name, SILENCE};
use super::registry::CARDS_MAX;
use crate::proto::internal::KnownCards;
use crate::proto::v1::Card;

/// How long a card has to learn that it is adopted.
const ADOPTION: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Refusals {
    /// With when each was last heard.
    cards: BTreeMap<Name, (Card, Instant)>,
    adopted: BTreeMap<Name, Instant>,
}

impl Refusals {
    fn forget_old(&mut self) {
        self.cards.retain(|_, (_, heard)| heard.elapsed() < SILENCE);
        self.adopted.retain(|_, since| since.elapsed() < ADOPTION);
    }

    pub fn hear(&mut self, KnownCards { refusing, adopted, .. }: &KnownCards) {
        for card in refusing {
            let key = card.name();
            if self.cards.len() < CARDS_MAX || self.cards.contains_key(&key) {
                self.cards.insert(key, (card.clone(), Instant::now()));
            }
        }
        self.adopted.extend(adopted.iter().map(|card| (card.name(), Instant::now())));
    }
}

impl Rtdb {
    fn spread(&self, news: &KnownCards) {
        self.refusals.lock().hear(news);
        self.relay(news);
    }

    /// Takes in a card's refusal, and says whether the card has been adopted.
    pub(super) fn hear_refusal(&self, card: Card) -> bool {
        let (is_news, is_adopted) = {
            let refusals = self.refusals.lock();
            let known = refusals.cards.get(&card.name());
            let adopted = refusals.adopted.get(&card.name());
            (
                known.is_none_or(|(_, heard)| heard.elapsed() > SILENCE / 5),
                adopted.is_some_and(|since| since.elapsed() < ADOPTION),
            )
        };
        if is_news {
            self.spread(&KnownCards { refusing: vec![card], ..KnownCards::default() });
        }
        is_adopted
    }

    /// By CLLI and location.
    pub fn refusing_cards(&self) -> Vec<Card> {
        let mut refusals = self.refusals.lock();
        refusals.forget_old();
        refusals.cards.values().map(|(card, _)| card.clone()).collect()
    }

    /// Tells one refusing card, or all, to follow this cluster, and gives their names.
    pub fn adopt(&self, only: Option<Name>) -> Result<Vec<String>, Status> {
        let mut cards = self.refusing_cards();
        cards.retain(|card| only.as_ref().is_none_or(|name| *name == card.name()));
        if cards.is_empty() {
            let which = only.map(|(clli, cardloc)| format!(" {clli} {cardloc:04}"));
            return Err(Status::not_found(format!(
                "no card{} tells this cluster of a refusal; it must have one of these nodes in its --from",
                which.unwrap_or_default()
            )));
        }
        let names = cards.iter().map(Card::label).collect();
        self.spread(&KnownCards { adopted: cards, ..KnownCards::default() });
        Ok(names)
    }
}
