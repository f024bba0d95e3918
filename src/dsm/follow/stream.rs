//! One stream from one node: the card's reports go out, and a load and the levels come in.

use std::convert::Infallible;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use prost::Message;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::{Code, Streaming};

use super::{Follower, Stop};
use crate::dsm::card::Fault;
use crate::dsm::copy::Copy;
use crate::dsm::injection::{Injection, Kind};
use crate::net;
use crate::proto::internal::Served;
use crate::proto::v1::follow_reply::Event;
use crate::proto::v1::rtdb_client::RtdbClient;
use crate::proto::v1::{Beat, Descent, FollowReply, FollowRequest, Levels, LoadStart, Rows};
use crate::rtdb::{STREAM_VERSION, Status};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const CONNECT_WAIT: Duration = Duration::from_secs(8);
/// A node that makes no offers is left for another once it has had no active for this many beats.
const BEATS_WITHOUT_ACTIVE_MAX: u32 = 3;
/// Levels that have arrived meanwhile share a sync of the disk, up to this size.
const BATCH_BYTES: usize = 1 << 20;

type Received = Result<Option<FollowReply>, tonic::Status>;

/// A load under way.
struct Load {
    copy: Copy,
    start: LoadStart,
    descent: Descent,
}

/// Adds the levels that are waiting, and gives whatever else came after them.
fn gather(levels: &mut Levels, replies: &mut Streaming<FollowReply>) -> Option<Received> {
    let mut bytes = levels.encoded_len();
    while bytes < BATCH_BYTES {
        match replies.message().now_or_never()? {
            Ok(Some(FollowReply { event: Some(Event::Levels(more)) })) => {
                bytes += more.encoded_len();
                levels.levels.extend(more.levels);
            }
            other => return Some(other),
        }
    }
    None
}

impl Follower {
    fn failed(&self, status: tonic::Status) -> Stop {
        match status.code() {
            Code::FailedPrecondition => return Stop::Forked(status.message().into()),
            // A node of format 1 serves only one card of a name.
            Code::AlreadyExists => self.card.set_twin(true),
            _ => {}
        }
        Stop::Lost(net::describe(status).to_string())
    }

    /// Opens a stream, on which the card's reports go out for as long as the guard is kept.
    pub(super) async fn open(
        &self,
        node: usize,
        wants_data: bool,
    ) -> Result<(Streaming<FollowReply>, DropGuard), Stop> {
        let served = Some(self.served).filter(|_| !self.starts_anew());
        let first = FollowRequest {
            database_id: self.wanted.as_ref().map_or(0, |it| it.database_id),
            level: served.map_or(0, |(level, _)| level),
            checksum: served.map(|(_, checksum)| checksum),
            wants_load: self.needs_load || served.is_none(),
            load_from_level: self.nodes.latest,
            report_only: !wants_data,
            card: None,
            version: STREAM_VERSION,
        };
        let mut reports = self.card.report.subscribe();
        reports.mark_changed();
        let requests = futures::stream::unfold((reports, first), async |(mut reports, first)| {
            _ = timeout(REPORT_INTERVAL, reports.changed()).await;
            let card = Some(reports.borrow_and_update().clone());
            Some((FollowRequest { card, ..first }, (reports, FollowRequest::default())))
        });
        // Dropping the replies alone would leave them going, and a node would count a card that has left.
        let left = CancellationToken::new();
        let (requests, guard) =
            (requests.take_until(left.clone().cancelled_owned()), left.drop_guard());
        let channel = self.options.dialer.channel(&self.options.nodes[node]);
        let channel = channel.map_err(|error| Stop::Lost(error.to_string()))?;
        let mut client = RtdbClient::new(channel).max_decoding_message_size(net::MESSAGE_BYTES_MAX);
        let replies = timeout(CONNECT_WAIT, client.follow(requests)).await;
        let replies = replies.map_err(|_| Stop::Lost("no answer".into()))?;
        Ok((replies.map_err(|status| self.failed(status))?.into_inner(), guard))
    }

    fn wanted_id(&self) -> Option<u64> {
        self.wanted.as_ref().map(|it| it.database_id)
    }

    pub(super) async fn follow(&mut self, node: usize) -> Result<Infallible, Stop> {
        if self.starts_anew() && self.allegiance.own.is_some() {
            // Its level in another history means nothing to this node.
            self.card.set_status(Status::Loading, 0);
        }
        let (mut course, (mut replies, _reporting)) =
            ((self.wanted_id(), self.starts_anew()), self.open(node, true).await?);
        let (mut load, mut goal, mut waiting, mut beats_without_active) = (None, None, None, 0);
        loop {
            self.check_copy()?;
            let received = match waiting.take() {
                Some(received) => received,
                None => tokio::select! {
                    received = replies.message() => received,
                    _ = self.sights.changed() => {
                        self.reconsider();
                        if course != (self.wanted_id(), self.starts_anew()) {
                            return Err(Stop::Left("it is to follow another cluster"));
                        }
                        match self.nodes.reason_to_leave(node, Instant::now()) {
                            Some(why) if load.is_none() => return Err(Stop::Left(why)),
                            _ => continue,
                        }
                    }
                },
            };
            let reply = received.map_err(|status| self.failed(status))?;
            match reply.ok_or_else(|| Stop::Lost("the stream has ended".into()))?.event {
                Some(Event::LoadStart(start)) => {
                    (load, goal) = (Some(self.start_load(node, start)?), None)
                }
                Some(Event::Rows(rows)) => {
                    self.add_rows(load.as_mut().ok_or(Fault::Inconsistent)?, &rows).await?
                }
                Some(Event::Levels(mut levels)) => {
                    waiting = self.disk.as_ref().and_then(|_| gather(&mut levels, &mut replies));
                    self.apply(levels, goal).await?
                }
                Some(Event::Beat(beat)) => {
                    if let Some(load) = load.take() {
                        self.finish_load(load).await?;
                        course = (self.wanted_id(), false);
                    }
                    goal = goal.or(Some(beat.level));
                    self.hear_beat(node, beat);
                    self.report_progress(goal);
                    beats_without_active =
                        if beat.has_active { 0 } else { beats_without_active + 1 };
                    if beats_without_active > BEATS_WITHOUT_ACTIVE_MAX
                        && self.nodes.is_unknown(node)
                        && self.options.nodes.len() > 1
                    {
                        return Err(Stop::Lost("it has no active".into()));
                    }
                }
                None => {}
            }
        }
    }

    fn note_followed(&mut self, node: usize) {
        if self.card.freshness.node().is_ok() {
            return;
        }
        let sights = self.sights.borrow().clone();
        let name = sights[node].offer().map(|(offer, _)| offer.node.clone());
        let name = name.unwrap_or_else(|| sights[node].address.to_string());
        tracing::info!("card {} follows node {name}", self.card.name());
        self.card.freshness.follow(name);
        if let Some(name) = self.nodes.unknown_preference(&sights) {
            tracing::warn!(
                "card {}: no node in --from has the name or site {name}",
                self.card.name()
            );
        }
    }

    fn hear_beat(&mut self, node: usize, Beat { level, has_active, has_twin }: Beat) {
        self.note_followed(node);
        self.clones.followed = Some(node);
        self.complaints.clear();
        self.nodes.set_fork(node, None);
        self.allegiance.own_heard_at = Instant::now();
        if has_active {
            self.card.freshness.hear(level.max(self.nodes.latest), self.served.0);
        }
        // A node that is cut off no longer hears of the other.
        if has_active || has_twin {
            self.card.set_twin(has_twin);
        }
    }

    /// `goal` is the node's level when the stream began. Until the card has that, it is catching up.
    fn report_progress(&self, goal: Option<u64>) {
        if let Some(level) = self.card.level() {
            self.card.freshness.reach(level);
            self.card
                .set_status(if Some(level) >= goal { Status::Coherent } else { Status::Resync }, 0);
        }
    }

    fn start_load(&mut self, node: usize, start: LoadStart) -> Result<Load, Stop> {
        let unnamed = || Descent { database_id: start.database_id, ..Descent::default() };
        let descent = self.wanted.clone().unwrap_or_else(unnamed);
        if descent.database_id != start.database_id || !self.allegiance.fits_pin(&descent) {
            return Err(Stop::Forked(format!(
                "it has another database, {:016x}",
                start.database_id
            )));
        }
        // The node may have forgotten the level at which it was found to differ.
        if let Some(why) = self.nodes.fork_of(node).filter(|_| !self.starts_anew()) {
            return Err(Stop::Forked(why.into()));
        }
        if !self.starts_anew() && start.level < self.served.0 {
            return Err(Stop::Lost(format!("it has only level {}", start.level)));
        }
        if let Some((rows, bytes)) = self.full_at.filter(|(rows, bytes)| {
            start.rows as f64 / *rows as f64 * *bytes as f64 > self.options.bytes_max as f64
        }) {
            return Err(Fault::Full { rows, bytes }.into());
        }
        self.note_followed(node);
        self.card.set_status(Status::Loading, 0);
        Ok(Load { copy: Copy::new(start.level), start, descent })
    }

    async fn add_rows(&mut self, load: &mut Load, rows: &Rows) -> Result<(), Fault> {
        let (Injection { delay, stall_at_percent, .. }, all) =
            (&self.options.injection, load.start.rows);
        let percent = |rows: u64| (rows * 100).checked_div(all).unwrap_or(100) as u32;
        if !delay.is_zero() {
            sleep(*delay).await;
        }
        load.copy.add(rows).map_err(|error| Fault::Unreadable(error.to_string()))?;
        let (rows, bytes) = (load.copy.rows(), load.copy.bytes());
        let stall_at = stall_at_percent.map(|stall| (u64::from(stall) * all).div_ceil(100));
        if let Some(stall_at) = stall_at.filter(|stall_at| *stall_at < rows) {
            self.card.set_status(Status::Loading, percent(stall_at));
            std::future::pending::<()>().await;
        }
        // The old copy serves on during a load, if there is room for both.
        let old_bytes = self.card.copy.read().as_ref().map_or(0, Copy::bytes);
        if bytes > self.options.bytes_max {
            return Err(Fault::Full { rows, bytes });
        } else if bytes + old_bytes > self.options.bytes_max {
            self.needs_load = true;
            *self.card.copy.write() = None;
        }
        self.card.set_status(Status::Loading, percent(rows));
        Ok(())
    }

    async fn finish_load(&mut self, Load { copy, start, descent }: Load) -> Result<(), Fault> {
        if copy.checksum() != start.checksum {
            return Err(Fault::Inconsistent);
        }
        if self.starts_anew() {
            tracing::info!(
                dblevel = copy.level,
                "card {} has database {}",
                self.card.name(),
                descent.name()
            );
            self.nodes.forget_forks();
        }
        self.card.set_database(&descent);
        self.wanted = Some(descent.clone());
        self.allegiance.join(descent);
        self.served = (copy.level, copy.checksum());
        let served = Served { level: copy.level, checksum: copy.checksum(), ..self.to_remember() };
        match &self.disk {
            Some(disk) => disk.replace(served, copy).await,
            None => self.card.take(copy),
        }
        (self.needs_load, self.full_at) = (false, None);
        Ok(())
    }

    async fn apply(&mut self, mut levels: Levels, goal: Option<u64>) -> Result<(), Fault> {
        if let Some(disk) = &self.disk {
            levels = disk.append(levels).await;
        }
        for mut level in levels.levels {
            let delay = self.options.injection.delay;
            if !delay.is_zero() {
                self.report_progress(goal);
                sleep(delay).await;
            }
            let damage = self.options.injection.tamper(&mut level);
            let applied = self.card.apply(&level, self.options.bytes_max);
            if applied.is_err() {
                self.card.report.send_modify(|report| report.level = level.level - 1);
                return applied;
            }
            self.served = (level.level, level.checksum);
            if damage == Some(Kind::Flip) {
                self.card.copy.write().iter_mut().for_each(Copy::flip_a_bit);
            }
        }
        self.report_progress(goal);
        Ok(())
    }
}
