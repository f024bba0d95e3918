//! A switchover, whichever node is asked for it: find the active, and have it hand over.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Status};

use crate::engine::cluster::{Cluster, Peer};
use crate::engine::txn::{Engine, HandOverError, HandOverOptions, Note};
use crate::net;
use crate::proto::internal::hand_over_reply::Outcome;
use crate::proto::internal::switchover_client::SwitchoverClient;
use crate::proto::internal::{HandOverReply, HandOverRequest, switchover_server};

/// How many leases a forced election may take. The old active's must run out first.
const ELECTION_LEASES_MAX: u32 = 10;

pub(crate) const BEHIND_WITNESS: &str = "no voter with data is in service and within reach of the witness's log; \
    bring back the last active, or see `pdba recover`";

#[derive(Clone)]
pub(crate) struct Switchover {
    pub engine: Engine,
    pub cluster: Cluster,
}

impl Switchover {
    /// Makes the member `to` the active, or with `None` any other voter, and gives its name.
    ///
    /// With `force` it holds an election if there is no active to ask. That needs a majority like any other.
    pub async fn run(
        &self,
        to: Option<u64>,
        how: &HandOverOptions,
    ) -> Result<String, HandOverError> {
        let failed = |why: String| Err(HandOverError::Failed(why));
        let deadline = Instant::now() + self.cluster.lease() * ELECTION_LEASES_MAX;
        let mut elected = false;
        loop {
            let members = if self.cluster.is_active() {
                self.cluster.members()
            } else {
                self.cluster.ping_members().await
            };
            match members.iter().find(|peer| Some(peer.id) == to) {
                Some(Peer { name, is_witness: true, .. }) => {
                    return failed(format!("node {name} is a witness, and is never the active"));
                }
                Some(Peer { name, voter: false, .. }) => {
                    return failed(format!("node {name} is a replica; promote it first"));
                }
                _ => {}
            }
            let active = Peer::active_among(&members);
            let to = to.or(active.filter(|_| elected).map(|active| active.id));
            match active {
                // Otherwise the active is told that it is to stay.
                Some(active) if to == Some(active.id) && !self.has_preference() => {
                    return Ok(active.name.clone());
                }
                Some(active) if active.id == self.cluster.id() => {
                    return self.engine.hand_over(to, how).await;
                }
                Some(active) => return self.ask(active, to, how).await,
                None if Peer::are_behind_witness(members.iter()) => {
                    return failed(BEHIND_WITNESS.into());
                }
                None if !how.force => {
                    return failed(
                        "no active can be reached; force a switchover to do without it".into(),
                    );
                }
                None => {}
            }
            let (up, down): (Vec<_>, Vec<_>) =
                members.iter().filter(|peer| peer.voter).partition(|peer| peer.may_vote());
            // Only a node with the longest log can win. If that is not the target, it then hands over.
            let rank = |peer: &&&Peer| {
                (
                    peer.in_service()
                        .and_then(|report| report.last_log)
                        .map(|id| (id.term, id.index)),
                    Some(peer.id) == to,
                    !peer.is_witness,
                )
            };
            match up.iter().max_by_key(rank) {
                Some(candidate) if up.len() > down.len() && Instant::now() < deadline => self.cluster.campaign(candidate).await,
                Some(_) if up.len() > down.len() && up.iter().any(|peer| peer.in_service().is_none()) => return failed("no node has been elected, and some voters' disks have stalled; see `pdba status`".into()),
                _ => return failed("no majority of the voters can be reached; if it is gone for good, see `pdba recover`".into()),
            }
            elected = true;
            sleep(self.cluster.lease() / 5).await;
        }
    }

    fn has_preference(&self) -> bool {
        self.cluster.feature_level() >= 2 && self.engine.preference().is_some()
    }

    /// The active learns that the asker has gone only by the end of the call. So the call that does not
    /// wait, and is made even for one who has gone, is a call of its own.
    async fn ask(
        &self,
        active: &Peer,
        to: Option<u64>,
        &HandOverOptions { wait, force, ref gone, .. }: &HandOverOptions,
    ) -> Result<String, HandOverError> {
        let start = Instant::now();
        match self.call(active, to, Duration::ZERO, force && wait.is_zero()).await {
            Err(obstacle @ (HandOverError::Busy | HandOverError::Behind(_))) if !wait.is_zero() => {
                let waiting = self.call(active, to, wait.saturating_sub(start.elapsed()), force);
                gone.run_until_cancelled(waiting).await.unwrap_or(Err(obstacle))
            }
            handed => handed,
        }
    }

    async fn call(
        &self,
        active: &Peer,
        to: Option<u64>,
        wait: Duration,
        force: bool,
    ) -> Result<String, HandOverError> {
        let (wait_ms, note) = (wait.as_millis() as u32, self.engine.note().0.clone().into());
        let message = HandOverRequest { to: to.unwrap_or(0), wait_ms, force, note };
        let (channel, request) =
            self.cluster.call(active, message).await.map_err(HandOverError::Failed)?;
        let reply = SwitchoverClient::new(channel).hand_over(request).await;
        let reply = reply
            .map_err(|status| HandOverError::Unknown(net::describe(status).to_string()))?
            .into_inner();
        match reply.outcome() {
            Outcome::Done => Ok(reply.detail),
            Outcome::Busy => Err(HandOverError::Busy),
            Outcome::Behind => Err(HandOverError::Behind(reply.detail)),
            Outcome::Failed => Err(HandOverError::Failed(reply.detail)),
            Outcome::Unknown => Err(HandOverError::Unknown(reply.detail)),
        }
    }
}

#[tonic::async_trait]
impl switchover_server::Switchover for Switchover {
    async fn hand_over(
        &self,
        request: Request<HandOverRequest>,
    ) -> Result<Response<HandOverReply>, Status> {
        let HandOverRequest { to, wait_ms, force, note } =
            self.cluster.open_envelope(request).await?;
        let engine = self.engine.noting(Note(note.into()));
        let how = HandOverOptions::by_hand(Duration::from_millis(wait_ms.into()), force);
        let handed = engine.hand_over(Some(to).filter(|to| *to != 0), &how);
        let (outcome, detail) = match handed.await {
            Ok(name) => (Outcome::Done, name),
            Err(HandOverError::Locked(_) | HandOverError::Busy) => (Outcome::Busy, String::new()),
            Err(HandOverError::Behind(name)) => (Outcome::Behind, name),
            Err(HandOverError::Failed(why)) => (Outcome::Failed, why),
            Err(HandOverError::Unknown(why)) => (Outcome::Unknown, why),
        };
        Ok(Response::new(HandOverReply { outcome: outcome.into(), detail }))
    }
}
