//! Streams of server-sent events, and what ends them.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use serde::Serialize;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::ReceiverStream;

use super::call::{Call, Caller};
use super::problem::{Problem, Result};
use super::route::Events;
use super::values::{Level, Within};
use crate::engine::store::Table;
use crate::process::memory;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A comment is sent after so many checks, so that no proxy takes a stream for dead.
const CHECKS_A_COMMENT: u64 = 10;

static STREAMS: Semaphore = Semaphore::const_new(64);

pub(super) type Seconds = Within<0, 86_400>;

pub(super) struct Outlet {
    events: mpsc::Sender<Bytes>,
    ends: Option<Instant>,
}

pub(super) fn event(level: u64, data: &impl Serialize) -> String {
    format!("id: {level}\ndata: {}\n\n", serde_json::to_string(data).expect("its keys are strings"))
}

impl Outlet {
    pub async fn send(&self, events: String) {
        _ = self.events.send(events.into()).await;
        memory::wait_for_room_in(&self.events).await;
    }

    /// `None` once the time that the client has asked for is over. What is ready is still given then.
    pub async fn in_time<T>(&self, next: impl Future<Output = T>) -> Option<T> {
        match self.ends {
            Some(ends) => tokio::time::timeout_at(ends, next).await.ok(),
            None => Some(next.await),
        }
    }
}

impl Call {
    /// The level that a stream resumes after. The header counts, since a client that reconnects sends both.
    pub(super) fn last_level(&self, asked: Option<Level>) -> Result<Option<Level>> {
        let Some(id) = &self.head.last_event_id else { return Ok(asked) };
        let malformed = |_| Problem::new(400, "it is not a level").in_field("Last-Event-ID");
        serde_json::from_str(id).map(Some).map_err(malformed)
    }

    /// Returns once the caller might no longer be let in.
    async fn lapse(&self, events: &mpsc::Sender<Bytes>) -> Problem {
        let (admin, Caller { origin, token_hash, .. }) = (&self.admin, &self.caller);
        let users = || admin.engine.committed().head().tallies.checksum_of(|it| it == Table::USERS);
        let (users_before, mut checks) = (users(), 0);
        loop {
            sleep(CHECK_INTERVAL).await;
            if !token_hash.is_empty() {
                if let Err(problem) = Caller::of_token(admin, origin.clone(), token_hash.clone()) {
                    return problem;
                }
            } else if users() != users_before {
                return Problem::new(401, "the users have changed; connect again");
            }
            if let Some(problem) = admin.cluster.problem() {
                return Problem::new(503, problem);
            }
            checks += 1;
            if checks % CHECKS_A_COMMENT == 0 {
                _ = events.try_send(Bytes::from_static(b":\n\n"));
            }
        }
    }
}

/// If it ends before its time, its last event is a `problem`.
pub(super) fn stream<T, Sending: Future<Output = Result<()>> + Send + 'static>(
    call: Arc<Call>,
    lasts: Option<Seconds>,
    send: impl FnOnce(Outlet) -> Sending,
) -> Result<Events<T>> {
    let place =
        STREAMS.try_acquire().map_err(|_| Problem::new(429, "this node has 64 streams open"))?;
    let (events, stream) = mpsc::channel(2);
    let ends = lasts.map(|seconds| Instant::now() + Duration::from_secs(seconds.0));
    let sending = send(Outlet { events: events.clone(), ends });
    tokio::spawn(async move {
        let ended = tokio::select! {
            ended = sending => ended,
            problem = call.lapse(&events) => Err(problem),
            () = call.admin.stopping.cancelled() => Err(Problem::new(503, "the node is stopping")),
            () = events.closed() => Ok(()),
        };
        drop(place);
        if let Err(Problem(details)) = ended {
            let data = serde_json::to_string(&details).unwrap_or_default();
            _ = events.send(format!("event: problem\ndata: {data}\n\n").into()).await;
        }
    });
    Ok(Events(ReceiverStream::new(stream).boxed(), PhantomData))
}
