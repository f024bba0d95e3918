//! The other members, by what their last pings said.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use super::links::{FOR_ANOTHER_NODE, Link};
use super::{Cluster, Member, Report};

pub(super) const PING_INTERVAL: Duration = Duration::from_millis(200);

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

#[derive(Default)]
pub(super) struct Peers {
    pub contacts: Mutex<BTreeMap<u64, Contact>>,
    /// One of the voters whose disks are full, if the rest are no majority.
    pub full: Mutex<Option<String>>,
}

#[derive(Default)]
pub(super) struct Contact {
    pub link: Option<Arc<Link>>,
    pub report: Option<Result<Arc<Report>, String>>,
    /// By the last ping that it answered.
    pub level: u64,
    pub last_index: u64,
    /// When the ping that gave the report was sent.
    pub asked_at: Option<Instant>,
    /// Since when no ping over this link has been answered.
    pub silent_since: Option<Instant>,
    pub seen_at: Option<SocketAddr>,
    /// The reasons that have been logged since contact was lost.
    pub logged: BTreeSet<String>,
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

    pub(super) fn other_ids(&self) -> Vec<u64> {
        let (own, membership) = (self.id(), self.membership());
        self.peers.contacts.lock().retain(|id, _| membership.get_node(id).is_some());
        membership.nodes().map(|(id, _)| *id).filter(|id| *id != own).collect()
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
