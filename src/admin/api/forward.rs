//! Running a call where it belongs, and sending a standby's writes on to the active.

use std::error::Error;
use std::future::ready;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};

use super::call::{Answer, Call, Caller, Pieces};
use super::problem::{Problem, Result};
use super::route::{Place, Route};
use super::routes;
use crate::admin::Admin;
use crate::admin::tokens::Role;
use crate::engine::cluster::Peer;
use crate::engine::txn::Refused;
use crate::front::{Interface, Origin, Verdict};
use crate::net::describe;
use crate::proto::internal::forwarding_client::ForwardingClient;
use crate::proto::internal::forwarding_server::Forwarding;
use crate::proto::internal::{HttpCaller, HttpPiece, HttpReply};
use crate::values::Keyword;

/// How long a write waits for there to be an active.
const ACTIVE_WAIT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// How long a standby holds a reply back, so that its own next read has that write.
const CATCH_UP_WAIT: Duration = Duration::from_millis(500);

pub(crate) async fn answer(route: &'static Route, call: Call) -> Answer {
    let (call, deadline) = (Arc::new(call), Instant::now() + ACTIVE_WAIT);
    loop {
        let answer = match route.place == Place::AnyNode || call.admin.cluster.is_active() {
            true => run(route, &call).await,
            false => Answer::Reply(send_on(&call).await.unwrap_or_else(Into::into)),
        };
        let is_file_spent = route.place == Place::ActiveWithFile && call.file.lock().is_none();
        let may_repeat = !is_file_spent && Instant::now() < deadline;
        match answer {
            Answer::Reply(reply) if reply.is_from_standby && may_repeat => {
                sleep(RETRY_INTERVAL).await
            }
            answer => return answer,
        }
    }
}

async fn run(route: &'static Route, call: &Arc<Call>) -> Answer {
    let (admin, Caller { origin, role, .. }) = (&call.admin, &call.caller);
    let (exchanges, since) = (admin.meters.of(Interface::Http).exchanges(), Instant::now());
    exchanges.received();
    let is_guarded = call.head.if_match.is_some() || call.head.if_none_match.is_some();
    let answer = if *role < route.role {
        Err(Problem::new(403, format!("this call needs the role {}, not {role}", route.role)))
    } else if is_guarded && route.method != "GET" && !route.headers.contains(&"If-Match") {
        let why = "If-Match and If-None-Match guard only a write of one record; \
                   in a transaction, each operation has its own if_match";
        Err(Problem::new(400, why))
    } else {
        (route.run)(call.clone()).await
    };
    let verdict = answer.as_ref().err().map_or(Verdict::Succeeded, Problem::verdict);
    exchanges.answered(verdict, (route.place == Place::Active).then(|| since.elapsed()));
    answer.unwrap_or_else(|problem| {
        if route.place != Place::AnyNode && !problem.is_of_standby() {
            let body = String::from_utf8_lossy(&call.body);
            let command = format!("{} {} {body}", route.method, call.head.path);
            admin.errors.add(origin.actor(0), command.trim_end(), &problem.0.detail);
        }
        Answer::Reply(problem.into())
    })
}

/// Nothing has been done, so it may be tried again.
fn unsent(why: impl std::fmt::Display) -> Problem {
    let mut problem = Problem::from(Refused::Standby);
    problem.0.detail = format!("this node is a standby, and {why}");
    problem
}

async fn send_on(call: &Call) -> Result<HttpReply> {
    let (cluster, Caller { origin, role, token_hash }) = (&call.admin.cluster, &call.caller);
    // A file cannot be sent twice, so it is not sent on old news.
    let has_file = call.file.lock().is_some();
    let members = if has_file { cluster.ping_members().await } else { cluster.members() };
    let active = Peer::active_among(&members).filter(|active| active.id != cluster.id());
    let active = active.ok_or_else(|| unsent("knows of no active"))?;
    let unreachable = |why: String| unsent(format!("cannot reach node {}: {why}", active.name));
    let (channel, request) = cluster.call_in_bulk(active, ()).await.map_err(unreachable)?;

    let file = call.file.lock().take();
    let first = HttpPiece {
        call: Some(call.head.clone()),
        caller: Some(HttpCaller {
            address: origin.address.to_string(),
            user: origin.user.clone(),
            role: role.to_string(),
            token_hash: token_hash.clone(),
        }),
        body: call.body.clone(),
        is_last: file.is_none(),
    };
    let lost = async {
        while cluster.members().iter().any(|it| it.id == active.id && it.report.is_ok()) {
            sleep(cluster.lease() / 2).await;
        }
        sleep(cluster.lease()).await;
    };
    let unknown = |why: String| Problem::new(504, format!("node {}: {why}", active.name));
    let reply = tokio::select! {
        biased;
        reply = call_with(channel, request, first, file) => reply,
        () = lost => return Err(unknown("it has stopped answering".into())),
    };
    let reply = reply.map_err(|status| match was_not_taken(&status) {
        true => unreachable(describe(status).to_string()),
        false => unknown(describe(status).to_string()),
    })?;
    if let Some(level) = reply.get_ref().level {
        _ = timeout(CATCH_UP_WAIT, call.admin.reach(level)).await;
    }
    Ok(reply.into_inner())
}

fn call_with(
    channel: Channel,
    request: Request<()>,
    first: HttpPiece,
    file: Option<Pieces>,
) -> BoxFuture<'static, std::result::Result<Response<HttpReply>, Status>> {
    // A file that breaks off has no last piece.
    let last = HttpPiece { is_last: true, ..HttpPiece::default() };
    let rest = stream::iter(file).flat_map(move |file| {
        let pieces = file.map(|body| body.map(|body| HttpPiece { body, ..HttpPiece::default() }));
        pieces.chain(stream::iter([Ok(last.clone())])).scan((), |(), piece| ready(piece.ok()))
    });
    let request = request.map(|()| Unerased(stream::iter([first]).chain(rest).boxed()));
    async move { ForwardingClient::new(channel).forward(request).await }.boxed()
}

/// In a future, the compiler loses track of the lifetime of a bare boxed stream.
struct Unerased(BoxStream<'static, HttpPiece>);

impl Stream for Unerased {
    type Item = HttpPiece;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<HttpPiece>> {
        self.0.poll_next_unpin(context)
    }
}

/// Whether the connection was not made, or the node refused the call before it read it.
fn was_not_taken(status: &Status) -> bool {
    let mut causes = std::iter::successors(status.source(), |cause| (*cause).source());
    matches!(status.code(), tonic::Code::FailedPrecondition | tonic::Code::Unimplemented)
        || causes.any(|cause| cause.is::<tonic::ConnectError>())
}

fn rest_of_file(pieces: Streaming<HttpPiece>) -> Pieces {
    let next = async |mut pieces: Streaming<HttpPiece>| match pieces.message().await {
        Ok(Some(piece)) => Ok((!piece.is_last).then_some((piece.body, pieces))),
        _ => Err(Problem::new(400, "the file is cut short")),
    };
    stream::try_unfold(pieces, next).boxed()
}

impl Admin {
    async fn take_forwarded(
        self,
        first: HttpPiece,
        rest: Streaming<HttpPiece>,
    ) -> Result<HttpReply> {
        let (head, from) = (first.call.unwrap_or_default(), first.caller.unwrap_or_default());
        let unknown = |_| Problem::new(503, "the active is of a release that lacks this call");
        let (route, names) = routes::find(&head.method, &head.path).map_err(unknown)?;
        let address = from.address.parse().map_err(|why| Problem::new(500, why))?;
        let origin = Origin::new(Interface::Http, address, &from.user);
        // The standby may not have heard yet that the token is removed.
        let caller = match from.token_hash.is_empty() {
            false => Caller::of_token(&self, origin, from.token_hash)?,
            true => {
                let role = Role::from_word(&from.role).unwrap_or_default();
                Caller { origin, role, token_hash: Bytes::new() }
            }
        };
        let file = (!first.is_last).then(|| rest_of_file(rest)).into();
        let call = Call { admin: self.into(), caller, head, names, body: first.body, file };
        match run(route, &call.into()).await {
            Answer::Reply(reply) => Ok(reply),
            Answer::Events(_) => Err(Problem::new(500, "a stream cannot be sent on")),
        }
    }
}

#[tonic::async_trait]
impl Forwarding for Admin {
    async fn forward(
        &self,
        request: Request<Streaming<HttpPiece>>,
    ) -> std::result::Result<Response<HttpReply>, Status> {
        let mut pieces = self.cluster.open_envelope(request).await?;
        let first = pieces.message().await?.unwrap_or_default();
        let taken =
            AbortOnDropHandle::new(self.threads.spawn(self.clone().take_forwarded(first, pieces)));
        let reply = taken.await.map_err(|error| Status::unknown(error.to_string()))?;
        Ok(Response::new(reply.unwrap_or_else(Into::into)))
    }
}
