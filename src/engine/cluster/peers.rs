//! The other members: connections to them, and what their last pings said.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use super::{Cluster, Member, Report};
use crate::net::{self, Address, Dialer};
use crate::process::faults;
use crate::proto::internal::replication_client::ReplicationClient;
use crate::proto::internal::{Envelope, PingRequest};

pub(super) const ENVELOPE_KEY: &str = "pdba-bin";
pub(super) const FOR_ANOTHER_NODE: &str = "the message is meant for another node";
const REASONS_LOGGED_MAX: usize = 16;
/// On a slow link the transport's own pings wait behind the data, so they get long.
const DATA_PATIENCE: Duration = Duration::from_secs(120);
const PING_INTERVAL: Duration = Duration::from_millis(200);

/// A member as this node sees it. The node itself is one too.
#[derive(Clone)]
pub(crate) struct Peer {
    pub id: u64,
    pub name: String,
    pub address: String,
    pub site: String,
    pub voter: bool,
    pub is_witness: bool,
    /// Its answer to the last ping, or why there was none.
    pub report: Result<Arc<Report>, String>,
    /// Where its last ping to this node came from.
    pub seen_at: Option<SocketAddr>,
}

impl Peer {
    /// Its report, if it can be reached and takes part.
    pub fn in_service(&self) -> Option<&Report> {
        self.report.as_deref().ok().filter(|report| report.fault.is_empty())
    }

    /// Whether it can be reached, and is in service or only has a stalled disk.
    pub fn may_vote(&self) -> bool {
        self.report.as_ref().is_ok_and(|report| report.fault.is_empty() || report.has_stalled)
    }

    pub fn is_disk_full(&self) -> bool {
        self.in_service().is_some_and(|report| report.disk_full)
    }

    /// The active among `members`. Their reports are of different ages, so several may claim to be.
    pub fn active_among(members: &[Self]) -> Option<&Self> {
        members.iter().filter(|peer| peer.active_term() > 0).max_by_key(|peer| peer.active_term())
    }

    pub(super) fn active_term(&self) -> u64 {
        self.report.as_ref().map_or(0, |report| report.active_term)
    }
}

/// Three connections, so that no heartbeat waits behind the log, nor the log behind a snapshot.
pub(super) struct Link {
    pub id: u64,
    address: String,
    pub control: Channel,
    pub log: Channel,
    pub bulk: Channel,
    /// Once the member has long answered no ping, new connections take the place of these.
    pub lost: CancellationToken,
}

#[derive(Default)]
pub(super) struct Peers {
    contacts: Mutex<BTreeMap<u64, Contact>>,
    /// One of the voters whose disks are full, if the rest are no majority.
    full: Mutex<Option<String>>,
}

#[derive(Default)]
struct Contact {
    link: Option<Arc<Link>>,
    report: Option<Result<Arc<Report>, String>>,
    /// By the last ping that it answered.
    level: u64,
    last_index: u64,
    /// When the ping that gave the report was sent.
    asked_at: Option<Instant>,
    /// Since when no ping over this link has been answered.
    silent_since: Option<Instant>,
    seen_at: Option<SocketAddr>,
    /// The reasons that have been logged since contact was lost.
    logged: BTreeSet<String>,
}

impl Peers {
    /// Of those that answered their last ping.
    pub fn reports(&self) -> Vec<(u64, Arc<Report>)> {
        self.contacts
            .lock()
            .iter()
            .filter_map(|(id, contact)| {
                Some((*id, contact.report.as_ref()?.as_ref().ok()?.clone()))
            })
            .collect()
    }

    /// A connection that has come to another node, by a name's old address, would stay there for good.
    pub fn redial_if_refused(&self, link: &Arc<Link>, status: &Status) {
        if status.code() == Code::FailedPrecondition
            && status.message() == FOR_ANOTHER_NODE
            && let Some(contact) = self.contacts.lock().get_mut(&link.id)
        {
            contact.link.take_if(|it| Arc::ptr_eq(it, link)).inspect(|it| it.lost.cancel());
        }
    }

    /// How far a member's log was at the last ping that it answered.
    pub fn last_index(&self, id: u64) -> u64 {
        self.contacts.lock().get(&id).map_or(0, |contact| contact.last_index)
    }

    pub fn saw(&self, id: u64, at: Option<SocketAddr>) {
        self.contacts.lock().entry(id).or_default().seen_at = at;
    }
}

pub(super) fn client(channel: &Channel) -> ReplicationClient<Channel> {
    ReplicationClient::new(channel.clone())
}

impl Cluster {
    /// By name, with what the last pings said.
    pub fn members(&self) -> Vec<Peer> {
        let own = self.identity.own();
        let membership = self.membership();
        let voters: Vec<_> = membership.voter_ids().collect();
        let peer = |(&id, member): (&u64, &Member)| {
            let own_report = (id == own.id).then(|| Ok(Arc::new(self.report())));
            let contacts = self.peers.contacts.lock();
            let contact = contacts.get(&id);
            let report = own_report.or_else(|| contact?.report.clone());
            Peer {
                id,
                name: member.name.clone(),
                address: member.address.clone(),
                site: if id == own.id {
                    own.site.clone()
                } else {
                    self.identity.known(id).unwrap_or_default().site
                },
                voter: voters.contains(&id),
                is_witness: member.is_witness,
                report: report.unwrap_or_else(|| Err("it has not been asked yet".into())),
                seen_at: contact.and_then(|contact| contact.seen_at),
            }
        };
        let mut members: Vec<_> = membership.nodes().map(peer).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        members
    }

    /// A member's last answer, if that is new. A silent one's ping takes longer to fail than an
    /// election does.
    pub(super) fn fresh_report(&self, id: u64) -> Option<Arc<Report>> {
        let contacts = self.peers.contacts.lock();
        let Contact { report, asked_at, .. } = contacts.get(&id)?;
        let is_new = (*asked_at)?.elapsed() < 2 * PING_INTERVAL + self.lease() / 5;
        report.as_ref()?.as_ref().ok().filter(|_| is_new).cloned()
    }

    /// This node if it votes, and the voters that have fresh reports.
    pub(super) fn voters_in_touch(&self) -> Vec<Peer> {
        let (mut members, own) = (self.members(), self.id());
        members.retain(|it| it.voter && (it.id == own || self.fresh_report(it.id).is_some()));
        members
    }

    /// The other members with data that answered their last ping and take part.
    pub fn mates(&self) -> Vec<Peer> {
        let own = self.id();
        self.members()
            .into_iter()
            .filter(|peer| peer.id != own && !peer.is_witness && peer.in_service().is_some())
            .collect()
    }

    /// On the active, whether another node with the data follows. Elsewhere, whether there is an active.
    pub async fn has_mate(&self) -> bool {
        let follows = |(_, report): &(u64, Arc<Report>)| {
            report.problem.is_empty() && !report.hello.iter().any(|hello| hello.is_witness)
        };
        let check = || match self.is_active() {
            true => self.peers.reports().iter().any(follows).then_some(()).ok_or(()),
            false => self.has_active().then_some(()).ok_or(()),
        };
        self.check_on_fresh_news(check).await.is_ok()
    }

    /// How many levels this node has yet to send to the node with data that is furthest behind, if there are others.
    pub fn levels_unsent(&self) -> Option<u64> {
        let head = self.store.head();
        let lacks = |id: u64| {
            if !self.is_active() || self.matched(id) >= Some(self.index_of(&head)) {
                return 0;
            }
            let known = self.peers.contacts.lock().get(&id).map_or(0, |contact| contact.level);
            head.level.saturating_sub(known)
        };
        let has_data = |id: &u64| self.identity.known(*id).is_none_or(|it| !it.is_witness);
        self.other_ids().into_iter().filter(has_data).map(lacks).max()
    }

    /// A node whose full disk keeps this one from committing writes.
    pub fn full_disk(&self) -> Option<String> {
        if self.space.is_full() { Some(self.name()) } else { self.peers.full.lock().clone() }
    }

    pub fn reaches_other_site(&self) -> bool {
        let elsewhere = self.identity.at_other_sites();
        self.peers
            .reports()
            .iter()
            .any(|(id, report)| elsewhere.contains(id) && report.problem.is_empty())
    }

    /// Whether this node is the active, or was in contact with it at the last ping.
    pub fn has_active(&self) -> bool {
        self.is_active() || self.peers.reports().iter().any(|(_, report)| report.active_term > 0)
    }

    /// The active's level at the last ping, if another node is the active.
    pub fn level_of_active(&self) -> Option<u64> {
        let reports = self.peers.reports().into_iter().filter(|(_, report)| report.active_term > 0);
        reports.map(|(_, report)| report.level).max()
    }

    /// How far the log and the levels are known to be on disk at another site than the active's.
    pub fn reach_of_other_site(&self) -> (u64, u64) {
        let elsewhere = self.identity.at_other_sites();
        let leader = self.metrics(|metrics| metrics.current_leader).flatten();
        if leader.is_some_and(|leader| elsewhere.contains(&leader)) {
            return (self.log.synced_index(), 0);
        }
        let reports = self.peers.reports().into_iter().filter(|(id, _)| elsewhere.contains(id));
        let levels = reports.map(|(_, report)| report.level_on_disk.unwrap_or(report.level));
        (*self.site_index.borrow(), levels.max().unwrap_or(0))
    }

    fn other_ids(&self) -> Vec<u64> {
        let (own, membership) = (self.id(), self.membership());
        self.peers.contacts.lock().retain(|id, _| membership.get_node(id).is_some());
        membership.nodes().map(|(id, _)| *id).filter(|id| *id != own).collect()
    }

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
        let is_stuck = !full.is_empty() && with_room * 2 <= full.len() + others.len();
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

    pub(super) fn new_link(&self, id: u64, address: &str) -> Result<Link, String> {
        let parsed: Address = address.parse()?;
        let for_data = Dialer { patience: DATA_PATIENCE, ..self.options.dialer.clone() };
        let channel = |dialer: &Dialer| dialer.channel(&parsed).map_err(|error| error.to_string());
        Ok(Link {
            id,
            address: address.into(),
            control: channel(&self.options.dialer)?,
            log: channel(&for_data)?,
            bulk: channel(&for_data)?,
            lost: CancellationToken::new(),
        })
    }

    pub(super) fn link(&self, id: u64, address: &str) -> Result<Arc<Link>, String> {
        let mut contacts = self.peers.contacts.lock();
        match &mut contacts.entry(id).or_default().link {
            Some(link) if link.address == address => Ok(link.clone()),
            link => {
                link.take().inspect(|old| old.lost.cancel());
                Ok(link.insert(Arc::new(self.new_link(id, address)?)).clone())
            }
        }
    }

    /// A request that only the node that we first met under this id will accept.
    pub(super) async fn addressed<T>(&self, link: &Link, message: T) -> Result<Request<T>, String> {
        if self.identity.known(link.id).is_none() {
            self.hear(link.id, &self.call_ping(link, Duration::ZERO).await?).await?;
        }
        let to = self.identity.known(link.id).unwrap_or_default();
        self.check_feature_level(&to)?;
        let envelope = Envelope {
            from: Some(self.identity.own()),
            to: Some(to),
            run_id: self.run_id(),
            seen: self.seen.of(link.id),
        };
        let mut request = Request::new(message);
        request
            .metadata_mut()
            .insert_bin(ENVELOPE_KEY, MetadataValue::from_bytes(&envelope.encode_to_vec()));
        Ok(request)
    }

    /// A connection to a member, and a request for it.
    pub async fn call<T>(&self, peer: &Peer, message: T) -> Result<(Channel, Request<T>), String> {
        let link = self.link(peer.id, &peer.address)?;
        Ok((link.control.clone(), self.addressed(&link, message).await?))
    }

    /// The same for a call that may be large.
    pub async fn call_in_bulk<T>(
        &self,
        peer: &Peer,
        message: T,
    ) -> Result<(Channel, Request<T>), String> {
        let link = self.link(peer.id, &peer.address)?;
        Ok((link.bulk.clone(), self.addressed(&link, message).await?))
    }
}
