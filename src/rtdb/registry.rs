//! The cards that are known, and keeping every node's view of them the same. What is known of each
//! is in `known`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tonic::Status;

use super::Rtdb;
use super::known::{Known, Name};
use super::report::{self, Basis};
use super::twins::Processes;
use crate::engine::store::{self, Read, Table, blocking};
use crate::engine::txn::{Coverage, Draft, Engine, Refused};
use crate::proto::internal::card_relay_client::CardRelayClient;
use crate::proto::internal::{KnownCard, KnownCards};
use crate::proto::v1::{Card, CardStatus, DsmReport};

pub(super) const CARDS_MAX: usize = 4096;
/// News gathers for this long, unless writers are waiting for it.
const NEWS_INTERVAL: Duration = Duration::from_millis(5);
/// Going through so few cards costs less than taking in one report.
const FEW_CARDS: usize = 64;
const STORE_INTERVAL: Duration = Duration::from_secs(1);
/// When a card was last heard is written down again after this long, even if nothing else is new.
const HEARD_AT_REFRESH: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Registry {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    known: BTreeMap<Name, Known>,
    processes: Processes,
    /// What the other nodes have not been told yet, by name and instance.
    news: BTreeMap<(Name, u64), Known>,
    /// The table as it was when last read, and its checksum then.
    stored: BTreeMap<Name, Known>,
    stored_checksum: u64,
    /// Whether the node was up to date then, so that whatever has changed since is news.
    was_current: bool,
}

fn key((clli, cardloc): &Name) -> Vec<u8> {
    Table::CARDS.key(format!("{clli} {cardloc:04}").as_bytes())
}

impl State {
    /// `None` if it is unknown or has been removed.
    fn card(&self, name: &Name) -> Option<Card> {
        self.known.get(name)?.card()
    }

    fn merge(&mut self, others: impl IntoIterator<Item = Known>) {
        for other in others {
            if self.known.get(&other.name()).is_none_or(|known| other.is_later_than(known)) {
                self.known.insert(other.name(), other);
            }
        }
    }

    /// Takes in something that this node has learned at first hand.
    fn note(&mut self, card: Card, removed: bool, feature_level: u32) -> KnownCard {
        let name = card.name();
        let known = Known::after(self.known.get(&name), card, removed, feature_level);
        self.processes.note(&known, Instant::now());
        self.news.insert((name.clone(), known.instance()), known.clone());
        self.known.entry(name).insert_entry(known).get().record()
    }
}

impl Rtdb {
    /// A card's own report, which came from `address`.
    pub(super) fn hear(&self, card: Card, address: &str) -> Result<(), Status> {
        let mut state = self.registry.state.lock();
        let known = state.card(&card.name());
        if known.is_none()
            && state.known.values().filter(|known| !known.is_removed()).count() >= CARDS_MAX
        {
            return Err(Status::resource_exhausted(format!(
                "at most {CARDS_MAX} cards can be known; remove some"
            )));
        }
        let card = Card { node: self.cluster.name(), address: address.into(), ..card };
        state.note(card, false, self.cluster.feature_level());
        self.registry.changed.notify_one();
        Ok(())
    }

    /// The stream from `address` has ended.
    pub(super) fn hang_up(&self, card: &Card, address: &str) {
        let mut state = self.registry.state.lock();
        let known =
            state.card(&card.name()).map(|it| state.processes.latest_of(card).unwrap_or(it));
        if let Some(card) = known.filter(|card| card.address == address) {
            state.note(
                Card { address: String::new(), ..card },
                false,
                self.cluster.feature_level(),
            );
            self.registry.changed.notify_one();
        }
    }

    /// The card serves another cluster's data, and so has none of the levels that it had reached here.
    pub(super) fn hear_that_it_has_left(&self, card: &Card) {
        let mut state = self.registry.state.lock();
        let counts = |known: &Card| known.reached().is_some() && !known.is_connected();
        if let Some(known) = state.card(&card.name()).filter(counts) {
            let left = Card {
                status: CardStatus::Loading.into(),
                level: 0,
                address: String::new(),
                ..known
            };
            state.note(left, false, self.cluster.feature_level());
            self.registry.changed.notify_one();
        }
    }

    pub(super) fn hear_relayed(&self, news: KnownCards) {
        self.refusals.lock().hear(&news);
        let mut state = self.registry.state.lock();
        for known in news.cards.into_iter().map(Known::from) {
            state.processes.note(&known, Instant::now());
            state.merge([known]);
        }
        self.registry.changed.notify_one();
    }

    fn is_forgotten(&self) -> impl Fn(&Known) -> bool + use<> {
        let limit = self.settings.get().dsm_forget_s;
        move |known| limit.is_some_and(|limit| known.silent_for() > limit.duration())
    }

    /// By CLLI and location, as far as this node has heard.
    pub fn known_cards(&self) -> Vec<Card> {
        let is_forgotten = self.is_forgotten();
        let mut state = self.registry.state.lock();
        state.processes.forget_silent(Instant::now());
        let known =
            state.known.iter().filter(|(_, known)| !is_forgotten(known) && !known.is_removed());
        known
            .filter_map(|(name, known)| state.processes.hindmost(name).or_else(|| known.card()))
            .collect()
    }

    pub(super) fn has_twins(&self, name: &Name) -> bool {
        !self.registry.state.lock().processes.twins(name).is_empty()
    }

    /// All that have this card's name, or none if it is the only one.
    pub fn twins_of(&self, card: &Card) -> Vec<Card> {
        self.registry.state.lock().processes.twins(&card.name())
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
        let feature_level = self.cluster.feature_level();
        let row = (card.name(), Some(self.registry.state.lock().note(card, true, feature_level)));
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
        let was_current = {
            let mut state = self.registry.state.lock();
            let is_current = self.cluster.problem().is_none();
            let was_current = std::mem::replace(&mut state.was_current, is_current);
            if checksum == state.stored_checksum {
                return Ok(());
            }
            was_current
        };
        let view = self.store.view();
        let read = move || {
            let rows = view.scan(&Table::CARDS.start(), &Table::CARDS.end());
            rows.map(|row| Ok(KnownCard::decode(row?.1)?)).collect::<store::Result<Vec<_>>>()
        };
        let cards = blocking(read).await?;
        let mut state = self.registry.state.lock();
        let mut before = std::mem::take(&mut state.stored);
        for record in cards {
            let read = if was_current { Known::from(record) } else { Known::from_the_past(record) };
            let unchanged = before.remove(&read.name()).filter(|old| old.has_record_of(&read));
            if unchanged.is_none() {
                state.merge([read.clone()]);
            }
            state.stored.insert(read.name(), unchanged.unwrap_or(read));
        }
        state.stored_checksum = checksum;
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
        let is_outdated = |name: &Name, known: &Known| {
            state.stored.get(name).is_none_or(|stored| known.is_worth_storing_over(stored, refresh))
        };
        let newer = state.known.iter().filter(|(name, known)| is_outdated(name, known));
        let gone = state.stored.keys().filter(|name| !state.known.contains_key(name));
        newer
            .map(|(name, known)| (name.clone(), Some(known.record())))
            .chain(gone.map(|name| (name.clone(), None)))
            .collect()
    }

    /// Tells the engine how far the cards are, and the other nodes what is new.
    pub(super) async fn spread_news(&self) -> Infallible {
        let mut relayed = Instant::now();
        loop {
            let has_news = !self.registry.state.lock().news.is_empty();
            let patience = if has_news { NEWS_INTERVAL } else { STORE_INTERVAL / 10 };
            _ = tokio::time::timeout(patience, self.registry.changed.notified()).await;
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

            let connected = cards.iter().filter(|card| card.is_connected());
            self.cluster.note_feeding(connected.map(|card| &*card.node));

            // No writer waits for what the active tells the others.
            let is_awaited = self.cluster.are_cards_awaited() && cards.len() <= FEW_CARDS;
            if relayed.elapsed() >= 10 * NEWS_INTERVAL || !(is_awaited && self.cluster.is_active())
            {
                let news = std::mem::take(&mut self.registry.state.lock().news);
                if !news.is_empty() {
                    let cards = news.values().map(Known::record).collect();
                    self.relay(&KnownCards { cards, ..KnownCards::default() });
                    relayed = Instant::now();
                }
            }
            if !is_awaited {
                tokio::time::sleep(NEWS_INTERVAL).await;
            }
        }
    }

    /// News that does not arrive is made up for by the cards' next reports, or by the table.
    pub(super) fn relay(&self, news: &KnownCards) {
        for mate in self.cluster.mates() {
            let (cluster, news) = (self.cluster.clone(), news.clone());
            tokio::spawn(tokio::time::timeout(cluster.lease(), async move {
                let (channel, request) = cluster.call(&mate, news).await.ok()?;
                CardRelayClient::new(channel).relay(request).await.ok()
            }));
        }
    }
}
