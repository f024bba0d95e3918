//! Sending Raft's messages to another node.

use std::collections::VecDeque;
use std::future::ready;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, SinkExt, Stream, StreamExt, TryFutureExt, TryStreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;

use super::codec::{self, LogId, Vote};
use super::links::{Link, client};
use super::machine::Tables;
use super::stall::Stall;
use super::thrift::Thrift;
use super::{Cluster, Member, Types};
use crate::engine::store::{self, Image, blocking};
use crate::process::clock::uptime;
use crate::proto::internal as pb;

pub(super) const APPEND_STALL_LEASES: u32 = 20;
/// Long enough for the receiver to flush and install the tables after the last chunk.
const SNAPSHOT_STALL: Duration = Duration::from_secs(300);
const FILES_FROM_LEVEL: u32 = 2;
const STALLED: &str = "it has stopped answering";

/// What a stream of appends has asked.
#[derive(Default)]
struct Asked {
    /// The term of each request that has no answer yet, and the uptime before it was sent.
    unanswered: VecDeque<(u64, Duration)>,
    /// The entry that the receiver needs next, as far as is known.
    needs: Option<u64>,
}

type Replies<'a> = BoxStream<'a, Result<StreamAppendResult<Types>, RPCError<Types>>>;

/// No call is made before a request needs one. openraft backs off by holding the first back.
enum Appending<'a, Requests> {
    NotYet(Requests),
    Begun(Replies<'a>),
}

pub(super) struct Network {
    cluster: Cluster,
    id: u64,
    name: Arc<str>,
    address: String,
    is_witness: bool,
    carries_log: bool,
}

fn unreachable(why: impl ToString) -> RPCError<Types> {
    Unreachable::new(&std::io::Error::other(why.to_string())).into()
}

impl RaftNetworkFactory<Types> for Cluster {
    type Network = Network;

    async fn new_client(&mut self, id: u64, member: &Member) -> Network {
        let Member { name, address, is_witness, .. } = member.clone();
        let name = name.into();
        Network { cluster: self.clone(), id, name, address, is_witness, carries_log: true }
    }

    async fn new_heartbeat_client(&mut self, id: u64, member: &Member) -> Network {
        Network { carries_log: false, ..self.new_client(id, member).await }
    }
}

impl Network {
    fn link(&self) -> Result<Arc<Link>, RPCError<Types>> {
        let membership = self.cluster.membership();
        let latest = membership.get_node(&self.id).map(|member| &member.address);
        self.cluster.link(self.id, latest.unwrap_or(&self.address)).map_err(unreachable)
    }

    fn refused(&self, link: &Arc<Link>, status: tonic::Status) -> RPCError<Types> {
        self.cluster.peers.redial_if_refused(link, &status);
        unreachable(status)
    }

    async fn addressed<T>(
        &self,
        message: T,
    ) -> Result<(Arc<Link>, tonic::Request<T>), RPCError<Types>> {
        if self.cluster.gives_way() {
            return Err(unreachable("this node gives way"));
        }
        let link = self.link()?;
        let request = self.cluster.addressed(&link, message).await.map_err(unreachable)?;
        Ok((link, request))
    }

    /// The request's last entry, if the member's pings say that it has that committed and on disk.
    ///
    /// A new leader finds the end of each member's log by halving, which would take a dozen round
    /// trips. No entry is committed by such an answer, since it is of an earlier term.
    fn known_to_have(&self, request: &AppendEntriesRequest<Types>) -> Option<LogId> {
        let (last, term) = (request.entries.last()?.log_id, request.vote.leader_id.term);
        let report = self.cluster.fresh_report(self.id)?;
        let is_earlier = last.leader_id.term < term && report.term <= term;
        (is_earlier && report.fault.is_empty() && last.index <= report.committed_on_disk)
            .then_some(last)
    }

    fn send_appends(
        &self,
        requests: impl Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    ) -> Replies<'_> {
        // `requests` is polled here and not by the connection's task, which could outlive this call
        // and take requests that are meant for the next.
        let lost = match self.link() {
            Ok(link) => link.lost.clone(),
            Err(error) => return futures::stream::iter([Err(error)]).boxed(),
        };
        let (sender, outgoing) = futures::channel::mpsc::channel(0);
        let stall = Stall::new(self.cluster.lease() * APPEND_STALL_LEASES);
        let (cluster, id, asked) = (&self.cluster, self.id, Arc::new(Mutex::new(Asked::default())));
        let is_heartbeat = !self.carries_log;
        let thrift = Thrift::new(cluster.clone(), id, self.name.clone());
        let (asking, noting) = (stall.clone(), asked.clone());
        let encode = move |request: AppendEntriesRequest<Types>| {
            asking.asked();
            let mut asked = noting.lock();
            asked.unanswered.push_back((request.vote.leader_id.term, uptime()));
            asked.needs.get_or_insert(request.prev_log_id.map_or(0, |id| id.index + 1));
            Ok(pb::AppendRequest {
                stamp: cluster.stamp(),
                is_heartbeat,
                are_cards_awaited: !request.entries.is_empty()
                    && cluster.feeds_awaited_cards(&self.name),
                ..codec::encode_append(&request)
            })
        };
        let requests = thrift.clone().pace(requests);
        let feed = async move {
            let requests = requests.take_while(|_| ready(!cluster.gives_way())).map(encode);
            _ = { sender }.send_all(&mut pin!(requests)).await;
        };
        let (answering, noting) = (stall.clone(), asked.clone());
        let decode = move |reply: pb::AppendReply| {
            answering.answered();
            let mut asked = noting.lock();
            // Each request gets one answer, and in order.
            if let (Some((term, sent)), None) = (asked.unanswered.pop_front(), reply.higher_vote) {
                cluster.promises.note(id, term, sent);
            }
            // One that is no further has answered a notice.
            if let Some(matched) = reply.matched
                && asked.needs.replace(matched.index + 1) != Some(matched.index + 1)
            {
                thrift.note_matched(matched.index);
            }
            cluster.seen.meet(reply.stamp);
            codec::decode_append_reply(reply)
        };
        let call = async move {
            let (link, request) = self.addressed(outgoing).await?;
            let channel = if self.carries_log { &link.log } else { &link.control };
            let replies = client(channel).append(request).await;
            let replies = replies.map_err(|it| self.refused(&link, it))?.into_inner();
            Ok(replies.map_ok(decode).map_err(unreachable))
        };
        let is_given_up = move || {
            let is_in_the_way = asked.lock().needs.is_some_and(|it| cluster.retention.must_go(it));
            lost.is_cancelled() || (self.carries_log && is_in_the_way)
        };
        let watch = stall.clone().wait(is_given_up.clone());
        let feeding = async move {
            tokio::select! {
                () = feed.then(|()| std::future::pending()) => {}
                () = watch => {}
            }
        };
        let replies = call.try_flatten_stream();
        let ending = async move {
            (stall.has_stalled() || is_given_up()).then(|| Err(unreachable(STALLED)))
        };
        replies.take_until(feeding).chain(ending.into_stream().filter_map(ready)).boxed()
    }

    async fn request_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let message = pb::VoteRequest {
            vote: Some(request.vote.into()),
            last_log: request.last_log_id.map(Into::into),
            leadership_transfer: request.leadership_transfer,
            pre_vote,
        };
        let (link, request) = self.addressed(message).await?;
        let reply =
            client(&link.control).request_vote(request).await.map_err(unreachable)?.into_inner();
        self.cluster.seen.meet(reply.stamp);
        Ok(VoteResponse::new(
            Vote::from(reply.vote.unwrap_or_default()),
            reply.last_log.map(Into::into),
            reply.granted,
        ))
    }

    async fn send_snapshot(&self, vote: Vote, tables: Tables) -> Result<Vote, RPCError<Types>> {
        let Tables::Live(view) = tables else {
            return Err(unreachable("only live tables are sent"));
        };
        if view.head().is_outline {
            return Err(unreachable("a witness has no tables to send"));
        }
        let chunk = move |chunk, piece| pb::SnapshotChunk { vote: Some(vote.into()), chunk, piece };
        if !self.is_witness && view.head().feature_level >= FILES_FROM_LEVEL {
            let store = self.cluster.store.clone();
            match blocking(move || store.files()).await {
                Ok(files) => {
                    let pieces = files.into_stream().map_ok(move |it| chunk(None, Some(it)));
                    if let Some(vote) = self.send_copy(pieces).await? {
                        return Ok(vote);
                    }
                }
                Err(error) => tracing::warn!("cannot copy the files of the tables: {error}"),
            }
        }
        let image = if self.is_witness { Image::outline(view) } else { Image::new(view) };
        let vote = self.send_copy(image.into_stream().map_ok(move |it| chunk(Some(it), None)));
        vote.await?.ok_or_else(|| unreachable("the copy is no use to it"))
    }

    /// `None` if the receiver has found the copy wanting.
    async fn send_copy(
        &self,
        chunks: impl Stream<Item = store::Result<pb::SnapshotChunk>> + Send + 'static,
    ) -> Result<Option<Vote>, RPCError<Types>> {
        // Ending early is enough: the receiver refuses rows that do not add up.
        let chunks = chunks.filter_map(|chunk| ready(chunk.ok()));
        let (link, request) = self.addressed(()).await?;
        let stall = Stall::new(SNAPSHOT_STALL);
        let progress = stall.clone();
        stall.asked();
        let chunks = chunks.inspect(move |_| {
            progress.answered();
            progress.asked();
        });
        let mut client = client(&link.bulk);
        tokio::select! {
            reply = client.install_snapshot(request.map(|()| chunks)) => match reply {
                Ok(vote) => Ok(Some(vote.into_inner().into())),
                Err(status) if status.code() == tonic::Code::DataLoss => Ok(None),
                Err(status) => Err(self.refused(&link, status)),
            },
            () = stall.wait(|| link.lost.is_cancelled()) => Err(unreachable(STALLED)),
        }
    }
}

impl RaftNetworkV2<Types> for Network {
    type SnapshotData = Tables;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let mut replies = self.stream_append(futures::stream::iter([request]), option).await?;
        Ok(replies.next().await.ok_or_else(|| unreachable("no reply"))??.into())
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<Replies<'s>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let this = &*self;
        let next = move |state| async move {
            let mut replies = match state {
                Appending::NotYet(mut requests) => {
                    let request = StreamExt::next(&mut requests).await?;
                    if let Some(last) = this.known_to_have(&request) {
                        return Some((Ok(Ok(Some(last))), Appending::NotYet(requests)));
                    }
                    this.send_appends(futures::stream::iter([request]).chain(requests))
                }
                Appending::Begun(replies) => replies,
            };
            Some((replies.next().await?, Appending::Begun(replies)))
        };
        ready(Ok(futures::stream::unfold(Appending::<S>::NotYet(requests), next).boxed())).boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let message = pb::TransferRequest {
            vote: Some((*request.from_leader()).into()),
            to: *request.to_node_id(),
            last_log: request.last_log_id().map(|id| (*id).into()),
        };
        let (link, request) = self.addressed(message).await?;
        client(&link.control).transfer(request).await.map(|_| Ok(())).map_err(unreachable)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Tables>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let index = snapshot.meta.last_log_id.map_or(0, |id| id.index);
        let hold = self.cluster.retention.hold(self.id, index);
        let vote = tokio::select! {
            sent = self.send_snapshot(vote, snapshot.snapshot) => sent?,
            closed = cancel => return Err(closed.into()),
        };
        hold.linger();
        Ok(SnapshotResponse::new(vote))
    }
}
