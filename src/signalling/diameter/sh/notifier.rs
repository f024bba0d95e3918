//! Telling subscribers of changes, from the command log of whichever node is the active.
//!
//! A notification has the data as it is when it is sent, so several changes may make one. It is repeated
//! until it is answered. A new active tells again of the last changes, which the old one may not have.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use prost::Message as _;
use tokio::time::{interval, sleep};

use super::{data, subscriptions};
use crate::engine::store::{self, Table, View, reading_briefly, reading_in_bulk};
use crate::engine::txn::{Draft, Refused};
use crate::front::{Front, Interface};
use crate::models::repository::{self, Denial, User};
use crate::process::clock;
use crate::proto::internal::Note;
use crate::signalling::diameter::codec::Message;
use crate::signalling::diameter::codes::{Outcome, application, avp, command};
use crate::signalling::diameter::fault::Fault;
use crate::signalling::diameter::stack::Stack;
use crate::values::Keyword;

/// How many seconds of changes a new active tells again.
const OVERLAP_S: usize = 10;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a notification is kept for a peer that does not take it.
const PATIENCE: Duration = Duration::from_secs(600);
const OWED_MAX: usize = 250_000;
const IN_FLIGHT_MAX: usize = 256;
/// So that one which does not answer holds up no other.
const IN_FLIGHT_TO_ONE_MAX: usize = 32;
const STEP_LEVELS: u64 = 1000;

pub(super) struct Notifier {
    pub front: Arc<Front>,
    pub stack: Arc<Stack>,
}

/// A subscription's row, and its subscriber.
type Due = (Vec<u8>, User);

/// What one host has yet to be told.
#[derive(Default)]
struct Backlog {
    /// With when each came about, and whether it has changed again since it was sent.
    owed: BTreeMap<Vec<u8>, (Instant, bool)>,
    unsent: VecDeque<Due>,
    in_flight: usize,
    has_overflowed: bool,
}

impl Backlog {
    fn add(&mut self, host: &str, (row, user): Due) {
        let is_full = self.owed.len() >= OWED_MAX;
        match self.owed.entry(row.clone()) {
            Entry::Occupied(mut owed) => owed.get_mut().1 = true,
            Entry::Vacant(_) if is_full => {
                if !std::mem::replace(&mut self.has_overflowed, true) {
                    tracing::error!("Sh peer {host} is too far behind, and misses notifications");
                }
            }
            Entry::Vacant(place) => {
                place.insert((Instant::now(), false));
                self.unsent.push_back((row, user));
            }
        }
    }

    fn next(&mut self) -> Option<Due> {
        let due = self.unsent.pop_front_if(|_| self.in_flight < IN_FLIGHT_TO_ONE_MAX)?;
        self.owed.entry(due.0.clone()).and_modify(|owed| owed.1 = false);
        self.in_flight += 1;
        Some(due)
    }

    fn finish(&mut self, due: Due, is_told: bool) {
        self.in_flight -= 1;
        let is_owed =
            |(since, again): &(Instant, bool)| *again || (!is_told && since.elapsed() < PATIENCE);
        match self.owed.get(&due.0).is_some_and(is_owed) {
            true => self.unsent.push_back(due),
            false => _ = self.owed.remove(&due.0),
        }
    }
}

impl Notifier {
    pub async fn run(self) -> Infallible {
        let engine = &self.front.engine;
        loop {
            let (mut levels, mut ticks) = (VecDeque::new(), interval(Duration::from_secs(1)));
            let term = loop {
                levels.push_front(engine.committed().head().level);
                tokio::select! {
                    biased;
                    term = engine.wait_until_active() => break term,
                    _ = ticks.tick() => {}
                }
                // While there is no active, the last changes stay the last.
                if self.front.cluster.has_active() {
                    levels.truncate(OVERLAP_S)
                } else {
                    levels.pop_front();
                }
            };
            term.run_until_cancelled(self.follow(levels.pop_back().unwrap_or_default())).await;
        }
    }

    async fn follow(&self, mut level: u64) -> Infallible {
        let (mut backlogs, mut telling) =
            (BTreeMap::<String, Backlog>::new(), FuturesUnordered::new());
        let mut reading = Box::pin(self.dues_after(level));
        loop {
            for (host, backlog) in &mut backlogs {
                while telling.len() < IN_FLIGHT_MAX.max(backlog.in_flight + 1)
                    && let Some(due) = backlog.next()
                {
                    telling.push(self.try_to_tell(host.clone(), due));
                }
            }
            backlogs.retain(|_, backlog| !backlog.owed.is_empty());
            tokio::select! {
                (dues, reached) = &mut reading => {
                    for (host, due) in dues {
                        backlogs.entry(host.clone()).or_default().add(&host, due);
                    }
                    level = reached;
                    reading.set(self.dues_after(level));
                }
                Some((host, due, is_told)) = telling.next() => {
                    backlogs.entry(host).or_default().finish(due, is_told);
                }
            }
        }
    }

    /// Those that the next levels make, each with its host, and the last of these levels.
    async fn dues_after(&self, level: u64) -> (Vec<(String, Due)>, u64) {
        loop {
            if let Ok(view) = self.front.view_at(level + 1).await {
                let (stack, latest) = (self.stack.clone(), view.head().level);
                if view.head().tallies.rows(Table::SUBSCRIPTIONS) == 0 {
                    // A later subscription is read from the log, so it is not missed for this pause.
                    sleep(RETRY_INTERVAL / 50).await;
                    return (Vec::new(), latest);
                }
                match reading_in_bulk(move || dues_in(&stack, &view, level)).await {
                    Ok((_, reached)) if reached == level => {
                        tracing::error!(
                            "Sh cannot tell of levels {} to {latest}: they are not kept",
                            level + 1
                        );
                        return (Vec::new(), latest);
                    }
                    Ok(found) => return found,
                    Err(error) => tracing::error!("Sh cannot read the command log: {error}"),
                }
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn try_to_tell(&self, host: String, due: Due) -> (String, Due, bool) {
        let is_told = self.tell(due.clone()).await.is_ok();
        if !is_told {
            sleep(RETRY_INTERVAL).await;
        }
        (host, due, is_told)
    }

    async fn tell(&self, (row, user): Due) -> Result<(), Fault> {
        let (settings, stack, key) = (self.front.settings.get(), self.stack.clone(), row.clone());
        let (demand, view) = (settings.demand(), self.front.engine.view(settings.demand()).await?);
        let read = move || {
            let Some(subscription) = subscriptions::get(&view, &key)? else { return Ok(None) };
            let entity = data::entity(&stack.config, &subscription.indication);
            match user.read(&view, &settings, entity) {
                Ok(document) => Ok(Some((subscription, document, false))),
                Err(Denial::NoUser | Denial::NoSuchEntity) => Ok(Some((subscription, None, true))),
                Err(denial) => Err(denial),
            }
        };
        let Some((subscription, document, mut is_over)) = reading_briefly(read).await? else {
            return Ok(());
        };
        if !subscription.has_expired(clock::now_s()) {
            let (stack, unsent) = (&self.stack, || Fault::from(Outcome::UNABLE_TO_DELIVER));
            let peer = [&subscription.host, &subscription.via]
                .into_iter()
                .find_map(|it| stack.peer(it, |_| true));
            let relay = || {
                stack.peers.read().iter().find(|it| it.is_usable() && it.told.is_relay()).cloned()
            };
            let request = stack.origin.request(application::SH, command::NOTIFY, |writer| {
                writer.put(avp::DESTINATION_HOST, &subscription.host);
                writer
                    .put(avp::DESTINATION_REALM, &subscription.realm)
                    .copy(&subscription.identity);
                let all = [(&*subscription.indication, document.as_ref())];
                writer.put(avp::USER_DATA, data::write(&stack.config, all));
            });
            let answer = stack.ask(&*peer.or_else(relay).ok_or_else(unsent)?, request).await;
            match answer.as_deref().and_then(Message::new).and_then(Outcome::of) {
                None | Some(Outcome::Base(3000..5000)) => return Err(unsent()),
                Some(Outcome::USER_UNKNOWN | Outcome::NO_SUBSCRIPTION) => is_over = true,
                Some(_) => {}
            }
        }
        if is_over || subscription.has_expired(clock::now_s()) {
            let remove = move |draft: &mut Draft| {
                let removed = subscriptions::get(draft, &row).and_then(|now| {
                    if now == Some(subscription) { draft.set(row, None) } else { Ok(()) }
                });
                removed.map_err(|error| Refused::Unavailable(error.to_string()))
            };
            _ = self.front.engine.write_system(demand, remove).await;
        }
        Ok(())
    }
}

fn dues_in(stack: &Stack, view: &View, after: u64) -> store::Result<(Vec<(String, Due)>, u64)> {
    let mut dues = Vec::new();
    let reached = view.visit_levels(after, |txn| {
        let actor = Note::decode(txn.note)?.actor.filter(|it| it.interface == Interface::Sh.word());
        repository::visit_changed(view, txn.changes, |user, entities| {
            for (row, subscription) in subscriptions::all_of(view, &user)? {
                let entity = data::entity(&stack.config, &subscription.indication);
                // Whoever has made a change is not told of it (TS 29.328, 6.1.2.1).
                if entities.is_none_or(|all| all.iter().any(|it| it.eq_ignore_ascii_case(entity)))
                    && subscription.since_level < txn.level
                    && actor.as_ref().is_none_or(|it| it.user != subscription.host)
                {
                    dues.push((subscription.host, (row, user.clone())));
                }
            }
            Ok(())
        })?;
        Ok(txn.level < after + STEP_LEVELS && dues.len() < OWED_MAX / 10)
    })?;
    Ok((dues, reached))
}
