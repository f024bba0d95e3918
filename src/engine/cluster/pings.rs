//! Asking the other members how they are.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, MissedTickBehavior};

use super::links::{Link, client};
use super::peers::PING_INTERVAL;
use super::{Cluster, Member, Peer, Report, is_majority};
use crate::net;
use crate::process::faults;
use crate::proto::internal::PingRequest;

const REASONS_LOGGED_MAX: usize = 16;

impl Cluster {
    /// Asks every member how it is now.
    pub async fn ping_members(&self) -> Vec<Peer> {
        join_all(self.other_ids().into_iter().map(|id| self.ping(id, Duration::ZERO))).await;
        self.members()
    }

    /// Runs `check`, which rests on the last pings. If it fails, they get two round trips to be
    /// renewed, so that nothing is refused on old news.
    pub async fn check_on_fresh_news<E>(&self, check: impl Fn() -> Result<(), E>) -> Result<(), E> {
        if check().is_ok() {
            return Ok(());
        }
        let mut pings: FuturesUnordered<_> =
            self.other_ids().into_iter().map(|id| self.ping(id, Duration::ZERO)).collect();
        let renew = async { while pings.next().await.is_some() && check().is_err() {} };
        _ = tokio::time::timeout(self.lease() / 5, renew).await;
        check()
    }

    /// Each member is asked on its own, so that a silent one delays no news of the others.
    pub(super) async fn keep_pinging(&self) -> anyhow::Result<Infallible> {
        let (mut pings, mut unanswered) = (FuturesUnordered::new(), BTreeSet::new());
        let mut rounds = tokio::time::interval(PING_INTERVAL);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(id) = pings.next() => { unanswered.remove(&id); }
                _ = rounds.tick() => {
                    self.note_full_disks();
                    for id in self.other_ids() {
                        if !faults::is_planted("no-routine-pings") && unanswered.insert(id) {
                            pings.push(async move { (id, self.ping(id, Duration::ZERO).await).0 });
                        }
                    }
                }
            }
        }
    }

    fn note_full_disks(&self) {
        let voters = self.members().into_iter().filter(|peer| peer.voter);
        let (full, others): (Vec<_>, Vec<_>) = voters.partition(Peer::is_disk_full);
        let with_room = others.iter().filter(|peer| peer.in_service().is_some()).count();
        let is_stuck = !full.is_empty() && !is_majority(with_room, full.len() + others.len());
        *self.peers.full.lock() = is_stuck.then(|| full[0].name.clone());
    }

    /// The answer comes at once, unless the member has `await_active` to become the active.
    pub async fn ping(&self, id: u64, await_active: Duration) -> Result<Arc<Report>, String> {
        let member = self.membership().get_node(&id).cloned().ok_or("it is not a member")?;
        let heard = async {
            let link = self.link(id, &member.address)?;
            let report = self.call_ping(&link, await_active).await?;
            self.hear(id, &report).await.map(|()| Arc::new(report))
        };
        let (asked_at, heard) = (Instant::now(), heard.await);
        self.record(id, &member, asked_at, &heard);
        if self.peers.full.lock().is_some() {
            self.note_full_disks();
        }
        heard
    }

    fn record(
        &self,
        id: u64,
        member: &Member,
        asked_at: Instant,
        heard: &Result<Arc<Report>, String>,
    ) {
        let mut contacts = self.peers.contacts.lock();
        let contact = contacts.entry(id).or_default();
        // A ping that times out says nothing against a later one that was answered.
        if heard.is_err() && contact.asked_at > Some(asked_at) {
            return;
        }
        contact.asked_at = contact.asked_at.max(Some(asked_at));
        contact.silent_since = heard.is_err().then(|| contact.silent_since.unwrap_or(asked_at));
        let patience = self.options.dialer.patience;
        if contact.silent_since.take_if(|since| since.elapsed() > patience).is_some() {
            contact.link.take().inspect(|link| link.lost.cancel());
        }
        if let Ok(report) = heard {
            (contact.level, contact.last_index) = (report.level, report.last_index());
        }
        let before = contact.report.replace(heard.clone());
        match heard {
            Ok(_) if matches!(before, Some(Ok(_))) => {}
            Ok(_) => {
                tracing::info!("in contact with node {}", member.name);
                contact.logged.clear();
            }
            Err(why)
                if contact.logged.len() < REASONS_LOGGED_MAX
                    && contact.logged.insert(why.clone()) =>
            {
                tracing::warn!("no contact with node {} at {}: {why}", member.name, member.address);
            }
            Err(_) => {}
        }
    }

    /// Asks whichever node is at an address, and takes in nothing that it says.
    pub(super) async fn ping_address(&self, address: &str) -> Result<Report, String> {
        self.call_ping(&self.new_link(0, address)?, Duration::ZERO).await
    }

    pub(super) async fn call_ping(
        &self,
        link: &Link,
        await_active: Duration,
    ) -> Result<Report, String> {
        let request = PingRequest {
            from: Some(self.identity.own()),
            await_active_ms: await_active.as_millis() as u32,
            to: link.id,
            feature_level: self.feature_level(),
            run_id: self.run_id(),
            seen: self.seen.of(link.id),
            moves: self.identity.state().moves.clone(),
        };
        match tokio::time::timeout(
            await_active + self.lease() * 2,
            client(&link.control).ping(request),
        )
        .await
        {
            Ok(answer) => answer
                .map(tonic::Response::into_inner)
                .map_err(|status| net::describe(status).to_string()),
            Err(_) => Err("it does not answer".into()),
        }
    }
}
