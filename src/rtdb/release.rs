//! Which levels followers may have, and for how long they are kept.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;

use super::Rtdb;
use crate::engine::store::{self, HistorySize, blocking};
use crate::engine::txn::Durability;
use crate::proto::internal::ReleasedLevel;
use crate::proto::v1::Levels;

/// Levels gather for this long, so that a busy node wakes each stream less often, unless
/// writers are waiting for the cards.
const GATHER: Duration = Duration::from_millis(2);
/// Other nodes' levels, and the settings, are looked at this often when nothing is written.
const IDLE_CHECK: Duration = Duration::from_millis(50);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// With no stream to wake, the released level is wanted only for offers.
const UNFOLLOWED_CHECK: Duration = Duration::from_millis(250);
const REMEMBER_INTERVAL: Duration = Duration::from_secs(1);
const FILE: &str = "released";
const POSITIONS_MAX: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct Released {
    pub level: u64,
    /// The levels that were released last, read once for all the streams that are up to date.
    pub latest: Option<Arc<Levels>>,
}

impl Rtdb {
    /// Whether a level waits for a second site.
    pub(super) fn holds_levels_back(&self) -> bool {
        self.settings.get().durability == Durability::Site
    }

    /// The latest that a follower can have from this node.
    pub(super) fn level_for_followers(&self) -> u64 {
        if self.holds_levels_back() {
            self.released.borrow().level
        } else {
            self.store.head().level
        }
    }

    /// Under durability `site`, a node that restarts while the other site is away has only this to go by.
    pub(super) async fn remember_released(&self) -> Infallible {
        let mut remembered = 0;
        loop {
            tokio::time::sleep(REMEMBER_INTERVAL).await;
            let (level, folder, view) =
                (self.released.borrow().level, self.folder.clone(), self.store.view());
            let write = move || {
                let cluster_id = store::identity(&view)?.cluster_id;
                store::Result::Ok(
                    folder.write(FILE, &ReleasedLevel { cluster_id, level }.encode_to_vec())?,
                )
            };
            if self.holds_levels_back() && level > remembered && blocking(write).await.is_ok() {
                remembered = level;
            }
        }
    }

    async fn released_before_the_start(&self) -> u64 {
        let (folder, view) = (self.folder.clone(), self.store.view());
        let read = move || {
            let stored = ReleasedLevel::decode(&*folder.read(FILE)?).ok()?;
            (stored.cluster_id == store::identity(&view).ok()?.cluster_id).then_some(stored.level)
        };
        blocking(read).await.unwrap_or(0)
    }

    pub(super) async fn release_levels(&self) -> Infallible {
        let released_before = self.released_before_the_start().await;
        let (mut heads, mut site_index) = (self.store.watch_head(), self.cluster.site_index());
        // Log indexes with the level that each led to.
        let mut positions = VecDeque::new();
        loop {
            if self.released.is_closed() {
                _ = tokio::time::timeout(UNFOLLOWED_CHECK, self.followed.notified()).await;
            }
            let head = heads.borrow_and_update().clone();
            let mut level = head.level;
            if self.holds_levels_back() {
                let position = (self.cluster.index_of(&head), head.level);
                if positions.back() != Some(&position) && positions.len() < POSITIONS_MAX {
                    positions.push_back(position);
                }
                site_index.mark_unchanged();
                let (reached, mut at_two_sites) = self.cluster.reach_of_other_site();
                while let Some((_, level)) = positions
                    .pop_front_if(|(index, level)| *index <= reached || *level <= at_two_sites)
                {
                    at_two_sites = at_two_sites.max(level);
                }
                level = level.min(at_two_sites.max(released_before));
            }
            // Checked after the head was taken: a level that raised a doubt has raised it by now.
            let next = self.released.borrow().level + 1;
            if level >= next && self.cluster.problem_for_cards().is_none() {
                let view = self.store.view();
                let latest = match view.brief_history(next..level + 1) {
                    _ if self.released.is_closed() => None,
                    None => blocking(move || view.history(next..level + 1)).await.ok().flatten(),
                    brief => brief,
                };
                let latest = latest.map(Arc::new);
                self.released.send_replace(Released { level, latest });
                if !self.cluster.are_cards_awaited() {
                    tokio::time::sleep(GATHER).await;
                }
            }
            tokio::select! {
                _ = heads.changed() => {}
                _ = site_index.changed(), if !positions.is_empty() => {}
                () = tokio::time::sleep(IDLE_CHECK) => {}
            }
        }
    }

    pub(super) async fn tend_history(&self) -> Infallible {
        let (mut size, mut seen) = (HistorySize::default(), None);
        loop {
            tokio::time::sleep(TRIM_INTERVAL).await;
            let bytes_max = (self.settings.get().history_mib.0 as usize) << 20;
            let now = (self.store.head().sequence, bytes_max);
            // A node that is still replaying its log may not have the settings yet.
            if self.cluster.problem().is_none() && seen.replace(now) != Some(now) {
                let store = self.store.clone();
                let trim = blocking(move || (store.tend_history(&mut size, bytes_max), size));
                let result;
                (result, size) = trim.await;
                _ = result.inspect_err(|error| self.cluster.notice(error));
            }
        }
    }
}
