//! The stream of committed levels to followers, and what is known of the cards among them.
//!
//! Any node serves the stream, from the history in its own tables. What always holds:
//!
//! - A follower gets only levels that are committed, and under durability `site` only those that two
//!   sites have. It gets each level once, in order, whichever nodes it follows in turn.
//! - A stream is produced only as fast as its follower reads, so a slow one costs a node no memory.
//! - A card reports to the node that it follows, which tells the others at once. The active also writes
//!   the cards down, so they outlast a restart. Of two reports on a card, the later one holds,
//!   and no clock says which that is.
//! - A card that falls silent stays known at its last level, so it can only make a report look worse.
//!   So can a second card of the same name (`twins`).
//! - A node says what it has (`offer`), and the card decides whether that is its database.

mod known;
mod offer;
mod packer;
mod parts;
mod refusals;
mod registry;
mod release;
mod report;
mod sender;
mod service;
mod twins;

use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::engine::cluster::Cluster;
use crate::engine::store::{Folder, Store};
use crate::engine::txn::Engine;
use crate::front::settings::Live;
#[cfg(test)]
pub(crate) use packer::Packer;
pub(crate) use packer::STREAM_VERSION;
use refusals::Refusals;
use registry::Registry;
use release::Released;
pub(crate) use report::{Basis, CARDLOC_MAX, Status, check_clli};

/// How many of its signalling peers a card reports.
pub(crate) const PEERS_MAX: usize = 64;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Rtdb {
    folder: Folder,
    store: Store,
    engine: Engine,
    cluster: Cluster,
    settings: Live,
    stopping: CancellationToken,
    /// Kept up closely only while a stream listens.
    released: watch::Sender<Released>,
    followed: Arc<Notify>,
    registry: Arc<Registry>,
    refusals: Arc<Mutex<Refusals>>,
}

impl Rtdb {
    pub fn new(
        folder: Folder,
        engine: Engine,
        cluster: Cluster,
        settings: Live,
        stopping: CancellationToken,
    ) -> Self {
        let (store, (released, followed, registry, refusals)) =
            (cluster.store().clone(), Default::default());
        Self {
            folder,
            store,
            engine,
            cluster,
            settings,
            stopping,
            released,
            followed,
            registry,
            refusals,
        }
    }

    pub async fn run(&self) -> Infallible {
        // As tasks, these two share a thread with Raft and the streams, and no write has to wake another.
        let (releasing, spreading) = (self.clone(), self.clone());
        let releasing = tokio::spawn(async move { releasing.release_levels().await });
        let spreading = tokio::spawn(async move { spreading.spread_news().await });
        tokio::select! {
            Ok(never) = AbortOnDropHandle::new(releasing) => never,
            Ok(never) = AbortOnDropHandle::new(spreading) => never,
            never = self.remember_released() => never,
            never = self.tend_history() => never,
            never = self.keep_registry() => never,
        }
    }
}
