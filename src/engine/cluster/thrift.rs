//! Sending a standby fewer messages, where no writer waits for them.
//!
//! A message costs both nodes far more than a write in it does. So a standby whose answers keep coming
//! after a majority's gets its entries a few milliseconds at a time, and all are told of commits only that often.
//! Neither holds for a standby that a writer may be waiting for: one at another site, or one that feeds
//! cards while writes ask for durability `dsm`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use futures::{Stream, StreamExt};
use openraft::raft::AppendEntriesRequest;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::codec::LogId;
use super::{Cluster, Types, is_majority};
use crate::process::clock::uptime;

/// How far a standby is left behind, at most.
const LAG: Duration = Duration::from_millis(8);
/// It gets its entries at once if the others have committed none for this long.
const PATIENCE: Duration = Duration::from_millis(2);
/// By how many its needless answers must lately have outnumbered the others, and how far that is counted.
const NEEDLESS_MIN: u32 = 2;
const NEEDLESS_MAX: u32 = 8;
/// A request of this size gains nothing by more.
const FULL_ENTRIES: usize = 64;
const FULL_BYTES: usize = 128 << 10;
/// A request with no entries only tells of a commit. It waits this long, and is dropped if another
/// comes to say the same.
const NOTICE_DELAY: Duration = Duration::from_millis(2);
const AWAITED_FOR: Duration = Duration::from_secs(1);

type Request = AppendEntriesRequest<Types>;

#[derive(Default)]
pub(super) struct Standbys {
    /// The last index that each has answered for.
    matched: Mutex<BTreeMap<u64, u64>>,
    /// The uptime, in milliseconds.
    cards_awaited_until: AtomicU64,
    /// The names of the nodes that some card follows.
    feeding: Mutex<BTreeSet<String>>,
}

impl Cluster {
    /// A write waits for the cards, here or on the active.
    pub fn note_cards_awaited(&self) {
        self.standbys
            .cards_awaited_until
            .store((uptime() + AWAITED_FOR).as_millis() as u64, Relaxed);
    }

    /// Whether a write has lately.
    pub fn are_cards_awaited(&self) -> bool {
        (uptime().as_millis() as u64) < self.standbys.cards_awaited_until.load(Relaxed)
    }

    pub fn note_feeding<'a>(&self, nodes: impl Iterator<Item = &'a str>) {
        let (nodes, mut feeding) = (BTreeSet::from_iter(nodes), self.standbys.feeding.lock());
        if !feeding.iter().eq(nodes.iter().copied()) {
            *feeding = nodes.into_iter().map(Into::into).collect();
        }
    }

    pub(super) fn feeds_awaited_cards(&self, name: &str) -> bool {
        self.are_cards_awaited() && self.standbys.feeding.lock().contains(name)
    }

    /// The indexes of the last entry that is committed, and of the last of all.
    fn committed_and_last(&self) -> (Option<u64>, Option<u64>) {
        self.metrics(|it| (it.local_committed.map(|id| id.index), it.last_log_index))
            .unwrap_or_default()
    }
}

/// For one stream of appends. Clones share it.
#[derive(Clone)]
pub(super) struct Thrift {
    cluster: Cluster,
    id: u64,
    name: Arc<str>,
    needless: Arc<AtomicU32>,
}

#[derive(Default)]
struct Sent {
    /// What it has been told is committed, and when.
    told: Option<(Option<LogId>, Instant)>,
    /// Whether the latest request had room for more entries.
    had_room: bool,
}

impl Thrift {
    pub fn new(cluster: Cluster, id: u64, name: Arc<str>) -> Self {
        Self { cluster, id, name, needless: Arc::default() }
    }

    pub fn note_matched(&self, index: u64) {
        let is_needless = self.cluster.metrics(|metrics| {
            let (membership, mut matched) =
                (&metrics.membership_config, self.cluster.standbys.matched.lock());
            matched.retain(|id, _| membership.get_node(id).is_some());
            let has_it = |id: &&u64| **id == metrics.id || matched.get(id) >= Some(&index);
            let is_enough =
                |set: &BTreeSet<u64>| is_majority(set.iter().filter(has_it).count(), set.len());
            let is_needless = membership.get_joint_config().iter().all(is_enough);
            matched.insert(self.id, index);
            is_needless
        });
        let step = if is_needless == Some(true) { 1 } else { -1 };
        let count = self.needless.load(Relaxed).saturating_add_signed(step);
        self.needless.store(count.min(NEEDLESS_MAX), Relaxed);
    }

    fn is_spare(&self) -> bool {
        self.needless.load(Relaxed) >= NEEDLESS_MIN
            && !self.cluster.feeds_awaited_cards(&self.name)
            && !self.cluster.identity.at_other_sites().contains(&self.id)
    }

    /// Raft makes a request of all that has piled up by the time that it is asked for one.
    async fn let_entries_gather(&self) {
        let (since, mut before) = (Instant::now(), self.cluster.committed_and_last());
        while self.is_spare() && since.elapsed() + PATIENCE <= LAG {
            sleep(PATIENCE).await;
            let now = self.cluster.committed_and_last();
            if now.0 == before.0 && before.0 < before.1 {
                self.needless.store(0, Relaxed);
            }
            before = now;
        }
    }

    async fn next(
        &self,
        requests: &mut (impl Stream<Item = Request> + Unpin),
        sent: &mut Sent,
    ) -> Option<Request> {
        if sent.had_room {
            self.let_entries_gather().await;
        }
        let mut request = requests.next().await?;
        let (now, is_awaited) = (Instant::now(), self.cluster.feeds_awaited_cards(&self.name));
        let recently_told = sent.told.filter(|(_, at)| !is_awaited && now < *at + LAG);
        while sent.told.is_some()
            && !is_awaited
            && request.entries.is_empty()
            && let Ok(Some(next)) = timeout_at(now + NOTICE_DELAY, requests.next()).await
        {
            request = next;
        }
        let last = request.entries.last().map(|entry| entry.log_id);
        let bytes: usize = request.entries.iter().map(super::codec::entry_bytes).sum();
        sent.had_room =
            last.is_some() && request.entries.len() < FULL_ENTRIES && bytes < FULL_BYTES;
        match recently_told {
            // The commit of its last entry is yet to come, and will be told.
            Some((told, _)) if sent.had_room && last > request.leader_commit => {
                request.leader_commit = told
            }
            _ => sent.told = Some((request.leader_commit, now)),
        }
        Some(request)
    }

    pub fn pace(
        self,
        requests: impl Stream<Item = Request> + Unpin,
    ) -> impl Stream<Item = Request> {
        let start = (self, requests.fuse(), Sent::default());
        futures::stream::unfold(start, async |(thrift, mut requests, mut sent)| {
            Some((thrift.next(&mut requests, &mut sent).await?, (thrift, requests, sent)))
        })
    }
}
