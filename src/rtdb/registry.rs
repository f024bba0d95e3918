//! The cards that are known, and keeping every node's view of them the same.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tonic::Status;

use super::Rtdb;
use super::report::{self, Basis};
use crate::proto::internal::card_relay_client::CardRelayClient;
use crate::proto::internal::{KnownCard, KnownCards};
use crate::proto::v1::{Card, DsmReport};
use crate::store::{self, Read, Table, blocking};
use crate::txn::{Coverage, Draft, Engine, Refused};

const CARDS_MAX: usize = 4096;
/// A card reports every second, so one that has not for this long is silent.
const SILENCE: Duration = Duration::from_secs(5);
const NEWS_INTERVAL: Duration = Duration::from_millis(5);
const STORE_INTERVAL: Duration = Duration::from_secs(1);
/// When a card was last heard is written down again after this long, even if nothing else is new.
const HEARD_AT_REFRESH: Duration = Duration::from_secs(60);

/// CLLI and location.
type Name = (String, u32);

#[derive(Default)]
pub(super) struct Registry {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    known: BTreeMap<Name, KnownCard>,
    /// Those of which the other nodes have not been told the latest.
    news: BTreeSet<Name>,
    /// The table as it was when last read, and its checksum then.
    stored: BTreeMap<Name, KnownCard>,
    stored_checksum: u64,
}

fn now_us() -> u64 {
    crate::clock::since_1970().as_micros() as u64
}

impl Card {
    fn name(&self) -> Name {
        (self.clli.clone(), self.cardloc)
    }

    pub(crate) fn silent_for(&self) -> Duration {
        Duration::from_micros(now_us().saturating_sub(self.heard_at_us))
    }

    pub(crate) fn is_connected(&self) -> bool {
        !self.address.is_empty() && self.silent_for() < SILENCE
    }
}

impl KnownCard {
    fn heard_at_us(&self) -> u64 {
        self.card.as_ref().map_or(0, |card| card.heard_at_us)
    }

    /// What is worth a write to the tables.
    fn essence(&self) -> Option<(bool, i32, u64, u32)> {
        self.card.as_ref().map(|card| (self.removed, card.status, card.level, card.loadperc))
    }
}

fn key((clli, cardloc): &Name) -> Vec<u8> {
    Table::CARDS.key(format!("{clli} {cardloc:04}").as_bytes())
}

impl State {
    /// `None` if it is unknown or has been removed.
    fn card(&self, name: &Name) -> Option<&Card> {
        self.known.get(name).filter(|known| !known.removed)?.card.as_ref()
    }

    fn merge(&mut self, others: impl IntoIterator<Item = KnownCard>) {
        for other in others {
            let known = self
                .known
                .entry(other.card.as_ref().map(Card::name).unwrap_or_default())
                .or_default();
            if other.heard_at_us() > known.heard_at_us() {
                *known = other;
            }
        }
    }

    /// Takes in something that this node has learned at first hand.
    fn note(&mut self, mut card: Card, removed: bool) -> KnownCard {
        let name = card.name();
        // Later than what it replaces, even if this node's clock is behind another's.
        card.heard_at_us =
            now_us().max(self.known.get(&name).map_or(0, KnownCard::heard_at_us) + 1);
        let known = KnownCard { card: Some(card), removed };
        self.news.insert(name.clone());
        self.known.insert(name, known.clone());
        known
    }
}

impl Rtdb {
    /// A card's own report, which came from `address`.
    pub(super) fn hear(&self, card: Card, address: &str) -> Result<(), Status> {
        let mut state = self.registry.state.lock();
        let known = state.card(&card.name());
        if let Some(other) =
            known.filter(|other| other.instance != card.instance && other.is_connected())
        {
            return Err(Status::already_exists(format!(
                "another card, at {}, has this CLLI and location",
                other.address
            )));
        }
        if known.is_none()
            && state.known.values().filter(|known| !known.removed).count() >= CARDS_MAX
        {
            return Err(Status::resource_exhausted(format!(
                "at most {CARDS_MAX} cards can be known; remove some"
            )));
        }
        state.note(Card { node: self.cluster.name(), address: address.into(), ..card }, false);
        self.registry.changed.notify_one();
        Ok(())
    }

    /// The stream from `address` has ended.
    pub(super) fn hang_up(&self, card: &Card, address: &str) {
        let mut state = self.registry.state.lock();
        let known = state.card(&card.name()).cloned();
        if let Some(card) = known.filter(|card| card.address == address) {
            state.note(Card { address: String::new(), ..card }, false);
            self.registry.changed.notify_one();
        }
    }

    pub(super) fn hear_relayed(&self, cards: Vec<KnownCard>) {
        self.registry.state.lock().merge(cards);
        self.registry.changed.notify_one();
    }

    fn is_forgotten(&self) -> impl Fn(&KnownCard) -> bool + use<> {
        let (limit, now) = (self.settings.get().dsm_forget_s, now_us());
        move |known| {
            limit.is_some_and(|limit| {
                now.saturating_sub(known.heard_at_us()) > limit.duration().as_micros() as u64
            })
        }
    }

    /// By CLLI and location, as far as this node has heard.
    pub fn known_cards(&self) -> Vec<Card> {
        let is_forgotten = self.is_forgotten();
        let state = self.registry.state.lock();
        state
            .known
            .values()
            .filter(|known| !known.removed && !is_forgotten(known))
            .filter_map(|known| known.card.clone())
            .collect()
    }

    /// All known cards. A node that has not caught up might miss some, and so refuses.
    pub async fn cards(&self) -> Result<Vec<Card>, Refused> {
        self.cluster.readable().await.map_err(Refused::Unavailable)?;
        self.read_stored().await.map_err(|error| Refused::Unavailable(error.to_string()))?;
        Ok(self.known_cards())
    }

    pub async fn report(&self, basis: Option<Basis>) -> Result<DsmReport, Refused> {
        let basis = basis.unwrap_or(Basis::Percent(self.settings.get().dsmrpt_percent.0 as u32));
        Ok(report::report(self.cards().await?, basis))
    }

    /// Forgets a card. One that is still running comes back with its next report.
    pub async fn remove(&self, engine: &Engine, clli: &str, cardloc: u32) -> Result<(), Status> {
        if !self.cluster.is_active() {
            return Err(Refused::Standby.into());
        }
        let card = self
            .cards()
            .await?
            .into_iter()
            .find(|card| card.clli.eq_ignore_ascii_case(clli) && card.cardloc == cardloc);
        let card =
            card.ok_or_else(|| Status::not_found(format!("there is no card {clli} {cardloc:04}")))?;
        let row = (card.name(), Some(self.registry.state.lock().note(card, true)));
        self.registry.changed.notify_one();
        self.write(engine, vec![row]).await
    }

    async fn write(
        &self,
        engine: &Engine,
        rows: Vec<(Name, Option<KnownCard>)>,
    ) -> Result<(), Status> {
        let write = move |draft: &mut Draft| {
            rows.into_iter().try_for_each(|(name, known)| {
                Ok(draft.set(key(&name), known.map(|known| known.encode_to_vec()))?)
            })
        };
        engine.write_system(self.settings.get().demand(), write).await
    }

    async fn read_stored(&self) -> store::Result<()> {
        let checksum = self.store.head().tallies.checksum_of(|table| table == Table::CARDS);
        if checksum == self.registry.state.lock().stored_checksum {
            return Ok(());
        }
        let view = self.store.view();
        let read = move || {
            let rows = view.scan(&Table::CARDS.start(), &Table::CARDS.end());
            rows.map(|row| Ok(KnownCard::decode(row?.1)?)).collect::<store::Result<Vec<_>>>()
        };
        let cards = blocking(read).await?;
        let mut state = self.registry.state.lock();
        state.stored = cards
            .iter()
            .filter_map(|known| Some((known.card.as_ref()?.name(), known.clone())))
            .collect();
        state.stored_checksum = checksum;
        state.merge(cards);
        self.registry.changed.notify_one();
        Ok(())
    }

    /// Follows the table, and on the active brings it up to date.
    pub(super) async fn keep_registry(&self) -> Infallible {
        loop {
            tokio::time::sleep(STORE_INTERVAL).await;
            if let Err(error) = self.read_stored().await {
                self.cluster.notice(&error);
            }
            let outdated = self.outdated_rows();
            if !outdated.is_empty() {
                // A standby is refused. If the active fails, the next one writes them.
                _ = self.write(&self.engine, outdated).await;
            }
        }
    }

    fn outdated_rows(&self) -> Vec<(Name, Option<KnownCard>)> {
        let is_forgotten = self.is_forgotten();
        let refresh = self
            .settings
            .get()
            .dsm_forget_s
            .map_or(HEARD_AT_REFRESH, |limit| HEARD_AT_REFRESH.min(limit.duration() / 4));
        let mut state = self.registry.state.lock();
        state.known.retain(|_, known| !is_forgotten(known));
        let is_outdated = |name: &Name, known: &KnownCard| {
            state.stored.get(name).is_none_or(|stored| {
                stored.essence() != known.essence()
                    || known.heard_at_us().saturating_sub(stored.heard_at_us())
                        > refresh.as_micros() as u64
            })
        };
        let newer = state.known.iter().filter(|(name, known)| is_outdated(name, known));
        let gone = state.stored.keys().filter(|name| !state.known.contains_key(name));
        newer
            .map(|(name, known)| (name.clone(), Some(known.clone())))
            .chain(gone.map(|name| (name.clone(), None)))
            .collect()
    }

    /// Tells the engine how far the cards are, and the other nodes what is new.
    pub(super) async fn spread_news(&self) -> Infallible {
        loop {
            _ = tokio::time::timeout(STORE_INTERVAL / 10, self.registry.changed.notified()).await;
            let (cards, percent) = (self.known_cards(), self.settings.get().dsm_percent.0 as u32);
            let following = cards.iter().map(|card| card.reached().filter(|_| card.is_connected()));
            let coverage = Coverage {
                level: report::level_of_percent(cards.iter().map(Card::reached), percent)
                    .unwrap_or(0),
                can_rise: report::level_of_percent(following, percent).is_some(),
            };
            self.engine
                .coverage()
                .send_if_modified(|old| std::mem::replace(old, coverage) != coverage);

            let cards: Vec<_> = {
                let mut state = self.registry.state.lock();
                std::mem::take(&mut state.news)
                    .iter()
                    .filter_map(|name| state.known.get(name).cloned())
                    .collect()
            };
            if !cards.is_empty() {
                self.relay(&KnownCards { cards });
            }
            tokio::time::sleep(NEWS_INTERVAL).await;
        }
    }

    /// News that does not arrive is made up for by the cards' next reports, or by the table.
    fn relay(&self, news: &KnownCards) {
        for mate in self.cluster.mates() {
            let (cluster, news) = (self.cluster.clone(), news.clone());
            tokio::spawn(tokio::time::timeout(cluster.lease(), async move {
                let (channel, request) = cluster.call(&mate, news).await.ok()?;
                CardRelayClient::new(channel).relay(request).await.ok()
            }));
        }
    }
}
