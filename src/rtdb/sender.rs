//! One follower's stream.

use std::convert::Infallible;
use std::time::Duration;

use prost::Message;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tonic::Status;

use super::Rtdb;
use super::known::Name;
use super::parts::Parts;
use super::release::Released;
use crate::engine::store::{self, Table, reading_in_bulk};
use crate::proto::v1::follow_reply::Event;
use crate::proto::v1::{Beat, FollowReply, Levels, LoadStart};

const BEAT_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const RELEASE_WAIT: Duration = Duration::from_secs(3);
const UNDO_BYTES_MAX: usize = 16 << 20;
const LARGE_BYTES: usize = 1 << 20;
const LARGE_SEND_WAIT: Duration = Duration::from_secs(10);

/// gRPC keeps a buffer of the size of a stream's largest message. Some streams may keep a large one for
/// good. The others take turns with such a message, and end after it.
static LARGE_FOR_GOOD: Semaphore = Semaphore::const_new(4);
static LARGE_ONCE: Semaphore = Semaphore::const_new(2);

pub(super) struct CardSender {
    rtdb: Rtdb,
    /// If the follower is a card.
    name: Option<Name>,
    /// The latest that the follower reads.
    version: u32,
    replies: mpsc::Sender<Result<FollowReply, Status>>,
    released: watch::Receiver<Released>,
    large_buffer: Option<SemaphorePermit<'static>>,
}

fn not_released(level: u64) -> Status {
    Status::unavailable(format!("this node cannot give out level {level} yet"))
}

impl CardSender {
    pub fn new(
        rtdb: Rtdb,
        name: Option<Name>,
        version: u32,
        replies: mpsc::Sender<Result<FollowReply, Status>>,
    ) -> Self {
        let released = rtdb.released.subscribe();
        rtdb.followed.notify_one();
        Self { rtdb, name, version, replies, released, large_buffer: None }
    }

    /// `level` is what the follower has had of this database. It is never taken back from there.
    pub async fn run(mut self, mut level: u64, needs_load: bool) -> Result<Infallible, Status> {
        if !needs_load {
            level = self.follow(level).await?;
        }
        loop {
            self.wait_for_release(level).await?;
            level = self.load(level).await?;
            level = self.follow(level).await?;
        }
    }

    /// A follower hears nothing meanwhile, so it is soon sent on to another node.
    async fn wait_for_release(&mut self, level: u64) -> Result<(), Status> {
        if self.is_released_within(level, Instant::now() + RELEASE_WAIT).await {
            return self.check();
        }
        Err(not_released(level))
    }

    async fn send(&self, event: Event) -> Result<(), Status> {
        let sent = self.replies.send(Ok(FollowReply { event: Some(event) })).await;
        sent.map_err(|_| Status::cancelled("the follower has gone"))
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> store::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        Ok(reading_in_bulk(read).await.inspect_err(|error| self.rtdb.cluster.notice(error))?)
    }

    fn check(&self) -> Result<(), Status> {
        self.rtdb
            .cluster
            .problem_for_cards()
            .map_or(Ok(()), |problem| Err(Status::unavailable(problem)))
    }

    /// Sends every row at one level, which is `least` or later, and gives that level.
    async fn load(&mut self, least: u64) -> Result<u64, Status> {
        let view = self.rtdb.store.long_read_view().await?;
        let latest = view.head().level;
        // While the other site is away, the latest levels wait for it, and a load does without them.
        self.is_released_within(latest, Instant::now() + RELEASE_WAIT).await;
        let (level, of_view) = (self.released.borrow().level.min(latest), view.clone());
        let read =
            move || Ok((of_view.undo_to(level, UNDO_BYTES_MAX)?, store::identity(&of_view)?));
        let (undo, identity) = self.read(read).await?;
        let Some(undo) = undo.filter(|_| level == latest || level >= least.max(1)) else {
            return Err(not_released(latest));
        };
        self.check()?;
        let checksum = undo.tallies.checksum_of(Table::is_data);
        self.send(Event::LoadStart(LoadStart {
            database_id: identity.cluster_id,
            level,
            checksum,
            rows: undo.tallies.rows_of(Table::is_data),
        }))
        .await?;
        let (mut parts, mut sum) = (Parts::new(view, undo, self.version), 0);
        let notice = |error: &store::Error| self.rtdb.cluster.notice(error);
        while let Some(part) = parts.next().await.inspect_err(notice)? {
            sum = part.checksum.wrapping_add(sum);
            self.send(Event::Rows(part.rows)).await?;
        }
        if sum != checksum {
            let damage = store::Error::Damaged("the rows do not match their checksum".into());
            notice(&damage);
            return Err(damage.into());
        }
        Ok(level)
    }

    async fn is_released_within(&mut self, level: u64, deadline: Instant) -> bool {
        timeout_at(deadline, self.released.wait_for(|released| released.level >= level))
            .await
            .is_ok()
    }

    /// Sends the levels after `level`, and gives the last one sent if the next is no longer kept.
    ///
    /// A follower that is ahead of this node simply waits for it.
    async fn follow(&mut self, mut level: u64) -> Result<u64, Status> {
        let (mut next_beat, mut at_last_beat) = (Instant::now(), None);
        loop {
            if Instant::now() >= next_beat {
                self.check()?;
                let latest = self.rtdb.level_for_followers();
                let cluster = &self.rtdb.cluster;
                let is_stuck = at_last_beat.replace(latest) == Some(latest)
                    && cluster.level_of_active() > Some(latest);
                let has_active = cluster.has_active() && !is_stuck;
                let has_twin = self.name.as_ref().is_some_and(|name| self.rtdb.has_twins(name));
                self.send(Event::Beat(Beat { level: latest, has_active, has_twin })).await?;
                next_beat = Instant::now() + BEAT_INTERVAL;
            }
            if self.is_released_within(level + 1, next_beat).await {
                let Some(levels) = self.levels_after(level).await? else { return Ok(level) };
                if levels.encoded_len() > LARGE_BYTES && !self.may_keep_large_buffer() {
                    drop(levels);
                    return self.send_once(level).await;
                }
                level += levels.levels.len() as u64;
                self.send(Event::Levels(levels)).await?;
            }
        }
    }

    fn may_keep_large_buffer(&mut self) -> bool {
        self.large_buffer = self.large_buffer.take().or_else(|| LARGE_FOR_GOOD.try_acquire().ok());
        self.large_buffer.is_some()
    }

    async fn send_once(&self, level: u64) -> Result<u64, Status> {
        let _turn = LARGE_ONCE.acquire().await;
        let Some(levels) = self.levels_after(level).await? else { return Ok(level) };
        let ended = Status::unavailable("a stream ends after a very large level; call again");
        let send = async {
            _ = self.send(Event::Levels(levels)).await;
            _ = self.replies.send(Err(ended.clone())).await;
            self.replies.closed().await;
        };
        _ = timeout(LARGE_SEND_WAIT, send).await;
        Err(ended)
    }

    async fn levels_after(&self, level: u64) -> Result<Option<Levels>, Status> {
        let released = self.released.borrow().clone();
        if let Some(latest) = released.latest.filter(|latest| latest.levels[0].level == level + 1) {
            return Ok(Some(Levels::clone(&latest)));
        }
        if released.level - level > self.rtdb.settings.get().rtdb_levels_kept.0 {
            return Ok(None);
        }
        let view = self.rtdb.store.view();
        self.read(move || view.history(level + 1..released.level + 1)).await
    }
}
