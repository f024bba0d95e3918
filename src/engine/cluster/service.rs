//! Answering another node's messages.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use openraft::raft::{
    AppendEntriesRequest, StreamAppendResult, TransferLeaderRequest, VoteRequest,
};
use openraft::type_config::alias::SnapshotOf;
use prost::Message;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::links::{ENVELOPE_KEY, FOR_ANOTHER_NODE};
use super::machine::Tables;
use super::{Cluster, Raft, Types, codec};
use crate::engine::store::{self, blocking};
use crate::proto::internal as pb;
use crate::proto::internal::replication_server::Replication;

const HEARTBEAT_DISK_WAIT: Duration = Duration::from_millis(10);
const AWAIT_ACTIVE_MAX: Duration = Duration::from_secs(60);

type Reply<T> = Result<Response<T>, Status>;

fn failed(error: impl ToString) -> Status {
    Status::unavailable(error.to_string())
}

impl Cluster {
    /// The message, if it is from a peer and was meant for this very node.
    pub async fn open_envelope<T>(&self, request: Request<T>) -> Result<T, Status> {
        let (metadata, _, message) = request.into_parts();
        let envelope = metadata
            .get_bin(ENVELOPE_KEY)
            .and_then(|value| pb::Envelope::decode(value.to_bytes().ok()?).ok());
        let Some(pb::Envelope { from: Some(from), to: Some(to), run_id, seen }) = envelope else {
            return Err(Status::invalid_argument("the sender does not say who it is"));
        };
        let own = self.identity.own();
        // A leader that counts on a longer promise than this node makes learns better at its next ping.
        if (to.id, to.incarnation) != (own.id, own.incarnation) || to.lease_ms > own.lease_ms {
            return Err(Status::failed_precondition(FOR_ANOTHER_NODE));
        }
        self.check_own_folder(&seen);
        self.check_feature_level(&from).map_err(Status::failed_precondition)?;
        self.check_caller(&from, run_id).await.map_err(Status::failed_precondition)?;
        self.admit_caller(&from).await.map_err(Status::failed_precondition)?;
        Ok(message)
    }

    /// Only a first meeting must be on disk before the answer. If other news had to be, a slow disk
    /// here would cost the caller its lease.
    async fn admit_caller(&self, from: &pb::Hello) -> Result<(), String> {
        if !self.identity.has_met(from) {
            return self.identity.admit(from, &[]).await;
        }
        if self.identity.known(from.id).as_ref() != Some(from) && !self.identity.is_saving() {
            let (cluster, from) = (self.clone(), from.clone());
            let saved = tokio::spawn(async move { cluster.identity.admit(&from, &[]).await });
            _ = tokio::time::timeout(self.lease() / 10, saved).await;
        }
        Ok(())
    }

    async fn for_raft<T>(&self, request: Request<T>) -> Result<(&Raft, T), Status> {
        let message = self.open_envelope(request).await?;
        let raft = self.raft.get().filter(|_| self.fault().is_none());
        Ok((raft.ok_or_else(|| failed("the node takes no part"))?, message))
    }

    /// `None` ends the stream.
    async fn take_append(&self, request: pb::AppendRequest) -> Option<AppendEntriesRequest<Types>> {
        self.seen.meet(request.stamp);
        if request.are_cards_awaited {
            self.note_cards_awaited();
        }
        if !request.entries.is_empty() {
            self.retention.wait_for_room().await;
            self.log.wait_for_room().await;
            (!self.space.is_exhausted()).then_some(())?;
        }
        match codec::decode_append(request).map_err(store::Error::from) {
            Ok(request) => {
                let ids =
                    request.entries.iter().map(|entry| entry.log_id).chain(request.prev_log_id);
                let is_current =
                    self.metrics(|it| it.current_term) <= Some(request.vote.leader_id.term);
                if is_current {
                    self.succession.hear_leader(request.vote);
                }
                return (!is_current || !self.is_contradicted_by(ids)).then_some(request);
            }
            Err(store::Error::NewerFormat(level)) => self.stand_aside_if_older_than(level),
            Err(error) => tracing::error!("cannot read the active's log: {error}"),
        }
        None
    }

    /// openraft answers only once all earlier entries are on disk, so a slow disk would cost the
    /// leader its lease. The promise is made as soon as Raft has seen the request.
    async fn answer_heartbeat(
        &self,
        raft: &Raft,
        request: AppendEntriesRequest<Types>,
    ) -> Result<StreamAppendResult<Types>, Status> {
        let (vote, previous) = (request.vote, request.prev_log_id);
        let promised = async {
            tokio::time::sleep(HEARTBEAT_DISK_WAIT).await;
            // It is handled after the request.
            raft.with_raft_state(move |state| *state.vote_ref() == vote).await
        };
        tokio::select! {
            biased;
            answer = raft.append_entries(request) => Ok(answer.map_err(failed)?.into_stream_result(previous, previous)),
            Ok(true) = promised => Ok(Ok(previous)),
        }
    }
}

#[tonic::async_trait]
impl Replication for Cluster {
    type AppendStream = BoxStream<'static, Result<pb::AppendReply, Status>>;

    async fn ping(&self, request: Request<pb::PingRequest>) -> Reply<pb::Report> {
        let address = request.remote_addr();
        let pb::PingRequest { from, await_active_ms, to, run_id, seen, feature_level, moves } =
            request.into_inner();
        // A node that is not admitted gets the report all the same, and finds the reason in it.
        if let Some(from) = from.filter(|_| run_id != self.run_id()) {
            self.hear_of_moves(&from, &moves).await;
            // Format 1 does not say whom a ping is for.
            if ![0, self.id()].contains(&from.id)
                && self.is_own_address_in(&moves)
                && (to == self.id() || from.feature_level_max == 0)
            {
                self.note_reached(&from);
                self.check_own_folder(&seen);
            }
            if to != 0 && to == self.id() && from.is_same_cluster(&self.identity.own()) {
                self.stand_aside_if_older_than(feature_level);
            }
            if self.is_known_caller(&from, run_id, address)
                && from.id != self.id()
                && self.admit_caller(&from).await.is_ok()
            {
                self.peers.saw(from.id, address);
            }
        }
        if await_active_ms > 0 {
            let wait = Duration::from_millis(await_active_ms.into()).min(AWAIT_ACTIVE_MAX);
            _ = tokio::time::timeout(
                wait,
                self.wait_for_active_term(|active_term| active_term.is_some()),
            )
            .await;
        }
        Ok(Response::new(self.report()))
    }

    async fn append(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Reply<Self::AppendStream> {
        let (raft, mut requests) = self.for_raft(request).await?;
        let cluster = self.clone();
        let encode = move |result| pb::AppendReply {
            stamp: cluster.stamp(),
            ..codec::encode_append_reply(result)
        };
        let first = requests.message().await?;
        if let Some(heartbeat) = first.as_ref().filter(|first| first.is_heartbeat) {
            let request =
                self.take_append(heartbeat.clone()).await.ok_or_else(|| failed("it is refused"))?;
            let reply = encode(self.answer_heartbeat(raft, request).await?);
            return Ok(Response::new(stream::iter([Ok(reply)]).boxed()));
        }
        let requests = stream::iter(first.map(Ok)).chain(requests);
        let requests = stream::unfold((self.clone(), requests), async |(cluster, mut requests)| {
            Some((cluster.take_append(requests.next().await?.ok()?).await?, (cluster, requests)))
        });
        Ok(Response::new(raft.stream_append(requests).map_ok(encode).map_err(failed).boxed()))
    }

    async fn request_vote(&self, request: Request<pb::VoteRequest>) -> Reply<pb::VoteReply> {
        let (raft, pb::VoteRequest { vote, last_log, leadership_transfer, pre_vote }) =
            self.for_raft(request).await?;
        if !leadership_transfer && !self.may_vote() {
            return Err(failed("the node has only just started"));
        }
        if self.may_lack_forgotten(last_log.map(Into::into)) {
            return Err(failed("the node is healing, and once had more of the log"));
        }
        let request = VoteRequest {
            vote: vote.unwrap_or_default().into(),
            last_log_id: last_log.map(Into::into),
            leadership_transfer,
        };
        let reply = if pre_vote { raft.pre_vote(request).await } else { raft.vote(request).await }
            .map_err(failed)?;
        let last_log = reply.last_log_id.map(Into::into);
        Ok(Response::new(pb::VoteReply {
            vote: Some(reply.vote.into()),
            last_log,
            granted: reply.vote_granted,
            stamp: self.stamp(),
        }))
    }

    async fn transfer(&self, request: Request<pb::TransferRequest>) -> Reply<pb::Empty> {
        let (raft, pb::TransferRequest { vote, to, last_log }) = self.for_raft(request).await?;
        if to == self.id() {
            if !self.is_fit_to_lead() || self.is_witness() {
                return Err(failed("the node is not fit to be the active"));
            }
            self.succession.choose_self_in(vote.unwrap_or_default().term);
        }
        if crate::process::faults::is_planted("transfers-are-lost") {
            return Err(failed("the transfer is lost"));
        }
        let request = TransferLeaderRequest::new(
            vote.unwrap_or_default().into(),
            to,
            last_log.map(Into::into),
        );
        raft.handle_transfer_leader(request).await.map_err(failed)?.map_err(failed)?;
        Ok(Response::new(pb::Empty {}))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<pb::SnapshotChunk>>,
    ) -> Reply<pb::Vote> {
        let (raft, mut incoming) = self.for_raft(request).await?;
        if self.space.is_full() {
            return Err(failed("its disk is full"));
        }
        let only_one = self
            .receiving_snapshot
            .clone()
            .try_lock_owned()
            .map_err(|_| failed("another snapshot is coming in"))?;
        tracing::info!("receiving a copy of the tables from the active");
        let (sender, mut chunks) = mpsc::channel::<pb::SnapshotChunk>(1);
        let store = self.store.clone();
        let stage = blocking(move || {
            let _until_staged = only_one;
            let mut all = std::iter::from_fn(|| chunks.blocking_recv()).peekable();
            match all.peek().is_some_and(|first| first.piece.is_some()) {
                true => store.stage_files(all.map(|it| it.piece.unwrap_or_default())),
                false => store.stage(all.map(|it| Ok(it.chunk.unwrap_or_default()))),
            }
        });
        let receive = async move {
            let mut vote = None;
            while let Ok(Some(message)) = incoming.message().await {
                vote = message.vote;
                if self.space.is_exhausted() || sender.send(message).await.is_err() {
                    break;
                }
            }
            vote
        };
        let (staged, vote) = tokio::join!(stage, receive);
        let staged = staged
            .inspect_err(|error| match error {
                store::Error::NewerFormat(level) => self.stand_aside_if_older_than(*level),
                error => tracing::warn!("the copy is no use: {error}"),
            })
            .map_err(|error| Status::data_loss(error.to_string()))?;
        if staged.head.is_outline != self.is_witness() {
            return Err(failed("the copy is for another kind of member"));
        }
        let meta = codec::decode_applied(&staged.head.applied)?;
        let snapshot = SnapshotOf::<Types, Tables> { meta, snapshot: Tables::Received(staged) };
        let reply = raft
            .install_full_snapshot(vote.unwrap_or_default().into(), snapshot)
            .await
            .map_err(failed)?;
        Ok(Response::new(reply.vote.into()))
    }

    async fn campaign(&self, request: Request<pb::Empty>) -> Reply<pb::Empty> {
        self.open_envelope(request).await?;
        self.stand_as_chosen().await;
        Ok(Response::new(pb::Empty {}))
    }

    async fn verify(&self, request: Request<pb::Empty>) -> Reply<pb::Verification> {
        self.open_envelope(request).await?;
        Ok(Response::new(Cluster::verify(self).await))
    }
}
