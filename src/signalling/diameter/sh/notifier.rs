//! Telling subscribers of changes, from the command log of whichever node is the active.
//!
//! A notification has the data as it is when it is sent, so several changes may make one. It is repeated
//! until it is answered. The active notes every second how far each host has been told, and the next
//! goes on from there.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use prost::Message as _;
use tokio::time::sleep;

use super::backlog::{Backlog, Due, OWED_MAX};
use super::{data, subscriptions};
use crate::engine::store::{self, HistoryPosition, Table, View, reading_briefly, reading_in_bulk};
use crate::engine::txn::Draft;
use crate::front::{Front, Interface};
use crate::models::repository::{self, Denial};
use crate::process::clock;
use crate::proto::internal::{Note, ShTold};
use crate::signalling::diameter::codec::Message;
use crate::signalling::diameter::codes::{Outcome, application, avp, command};
use crate::signalling::diameter::fault::Fault;
use crate::signalling::diameter::stack::Stack;
use crate::values::Keyword;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const NOTE_INTERVAL: Duration = Duration::from_secs(1);
const IN_FLIGHT_MAX: usize = 256;
const STEP_LEVELS: u64 = 1000;

pub(super) struct Notifier {
    pub front: Arc<Front>,
    pub stack: Arc<Stack>,
}

/// Each with its host and its level.
type Dues = Vec<(String, u64, Due)>;

impl Notifier {
    pub async fn run(self) -> Infallible {
        loop {
            let term = self.front.engine.wait_until_active().await;
            term.run_until_cancelled(async { self.follow(self.told_before().await).await }).await;
        }
    }

    async fn told_before(&self) -> ShTold {
        loop {
            if let Ok(view) = self.front.view_at(0).await {
                match reading_briefly(move || ShTold::get(&view)).await {
                    Ok(told) => return told,
                    Err(error) => tracing::error!("Sh cannot read how far it has told: {error}"),
                }
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn follow(&self, before: ShTold) -> Infallible {
        let (mut backlogs, mut telling) =
            (BTreeMap::<String, Backlog>::new(), FuturesUnordered::new());
        let mut level = before.least();
        let mut reading = Box::pin(self.dues_after(level));
        let mut noting = Box::pin(self.note(before.clone(), None));
        loop {
            for (host, backlog) in &mut backlogs {
                // Hosts that are away may fill all places, so each has one of its own.
                while (telling.len() < IN_FLIGHT_MAX || backlog.in_flight == 0)
                    && let Some(due) = backlog.next()
                {
                    telling.push(self.try_to_tell(host.clone(), due));
                }
            }
            backlogs.retain(|_, backlog| !backlog.is_empty());
            tokio::select! {
                (dues, reached) = &mut reading => {
                    for (host, level, due) in dues.into_iter().filter(|it| it.1 > before.level_of(&it.0)) {
                        backlogs.entry(host.clone()).or_default().add(&host, level, due);
                    }
                    level = reached;
                    reading.set(self.dues_after(level));
                }
                Some((host, due, is_told)) = telling.next() => {
                    backlogs.entry(host.clone()).or_default().finish(&host, due, is_told);
                }
                noted = &mut noting => {
                    // Until then, the backlogs lack some of what the last active owed.
                    let has_caught_up = level >= before.level;
                    noting.set(self.note(noted, has_caught_up.then(|| told(level, &backlogs))));
                }
            }
        }
    }

    /// Gives what is stored, once it is time for the next note.
    async fn note(&self, mut noted: ShTold, told: Option<ShTold>) -> ShTold {
        if let Some(told) = told.filter(|told| *told != noted) {
            let put = move |draft: &mut Draft| Ok::<_, Fault>(told.put(draft).map(|()| told)?);
            let demand = self.front.settings.get().demand();
            noted = self.front.engine.write_system(demand, put).await.unwrap_or(noted);
        }
        sleep(NOTE_INTERVAL).await;
        noted
    }

    /// Those that the next levels make, and the last of these levels.
    async fn dues_after(&self, level: u64) -> (Dues, u64) {
        loop {
            if let Ok(view) = self.front.view_at(level + 1).await {
                if view.head().tallies.rows(Table::SUBSCRIPTIONS) == 0 {
                    // A later subscription is read from the log, so it is not missed for this pause.
                    sleep(RETRY_INTERVAL / 50).await;
                    return (Vec::new(), view.head().level);
                }
                let stack = self.stack.clone();
                match reading_in_bulk(move || dues_in(&stack, &view, level)).await {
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
                if subscriptions::get(draft, &row)? == Some(subscription) {
                    draft.set(row, None)?;
                }
                Ok::<_, Fault>(())
            };
            _ = self.front.engine.write_system(demand, remove).await;
        }
        Ok(())
    }
}

fn told(level: u64, backlogs: &BTreeMap<String, Backlog>) -> ShTold {
    let behind = backlogs.iter().filter_map(|(host, it)| Some((host.clone(), it.told_level()?)));
    ShTold { level, behind: behind.collect() }
}

/// Where the level that follows `after` is not kept, the last that is not.
fn last_forgotten(view: &View, after: u64) -> store::Result<u64> {
    let mut last = view.head().level;
    view.visit_past(HistoryPosition::before_level(after + 2), None, |txn, made_level| {
        last = if made_level { txn.level - 1 } else { last };
        Ok(!made_level)
    })?;
    tracing::error!("Sh cannot tell of levels {} to {last}: they are not kept", after + 1);
    Ok(last)
}

fn dues_in(stack: &Stack, view: &View, after: u64) -> store::Result<(Dues, u64)> {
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
                    dues.push((subscription.host, txn.level, (row, user.clone())));
                }
            }
            Ok(())
        })?;
        Ok(txn.level < after + STEP_LEVELS && dues.len() < OWED_MAX / 10)
    })?;
    Ok((dues, if reached == after { last_forgotten(view, after)? } else { reached }))
}
