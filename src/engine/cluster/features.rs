//! The feature level: the newest format that every member can read, and so the one that they share.
//!
//! It rises by itself, through an entry of the log, and never falls. Until it does, a newer release
//! sends and stores in the tables only what the older reads. A node that is too old for it takes no part.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use super::{Cluster, Proposal, Raft};
use crate::engine::store::feature_level_max;
use crate::proto::internal::Hello;

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const COMMIT_WAIT: Duration = Duration::from_secs(5);

impl Hello {
    fn reads_up_to(&self) -> u32 {
        self.feature_level_max.max(1)
    }
}

fn too_old(name: &str, reads_up_to: u32, level: u32) -> String {
    format!(
        "node {name} is too old: the cluster is at feature level {level}, and its pdba reads only \
         up to {reads_up_to}; upgrade it"
    )
}

impl Cluster {
    pub fn feature_level(&self) -> u32 {
        self.store.head().feature_level
    }

    /// Fails while some member may know nothing of `what`, which came with level 2.
    pub(super) fn check_upgraded(&self, what: &str) -> anyhow::Result<()> {
        let has_met_all = self.membership().nodes().all(|(id, _)| self.reads_up_to(id) >= 2);
        anyhow::ensure!(
            self.feature_level() >= 2 || has_met_all,
            "{what} needs feature level 2; upgrade every node first"
        );
        Ok(())
    }

    /// A folder never goes back to an older release, so what a member has once said still holds.
    fn reads_up_to(&self, id: &u64) -> u32 {
        match self.identity.known(*id) {
            _ if *id == self.id() => feature_level_max(),
            known => known.unwrap_or_default().reads_up_to(),
        }
    }

    /// Fails for a node that cannot read what the cluster writes.
    pub(super) fn check_feature_level(&self, other: &Hello) -> Result<(), String> {
        let (own, level) = (other.reads_up_to(), self.feature_level());
        if own < level { Err(too_old(&other.name, own, level)) } else { Ok(()) }
    }

    pub(super) fn stand_aside_if_older_than(&self, level: u32) {
        if feature_level_max() < level {
            self.fail_until_restart(too_old(&self.name(), feature_level_max(), level));
        }
    }

    /// The level that this node, as the leader, should raise the cluster to.
    fn due_feature_level(&self) -> Option<u32> {
        let common = self.membership().nodes().map(|(id, _)| self.reads_up_to(id)).min();
        common.filter(|common| *common > self.feature_level() && self.leading().is_some())
    }

    /// Spares the first clients of a new cluster the refusal of what needs the newest level.
    pub async fn wait_for_feature_level(&self) {
        let raised = async {
            while self.due_feature_level().is_some() {
                sleep(CHECK_INTERVAL / 20).await;
            }
        };
        _ = timeout(2 * CHECK_INTERVAL + self.lease(), raised).await;
    }

    pub(super) async fn raise_feature_level(&self, raft: &Raft) -> anyhow::Result<Infallible> {
        loop {
            let level = self.feature_level();
            if let Some(feature_level) = self.due_feature_level() {
                let raise = Proposal { feature_level, ..Bytes::new().into() };
                _ = timeout(COMMIT_WAIT, raft.client_write(raise)).await;
            }
            sleep(CHECK_INTERVAL).await;
            if self.feature_level() > level {
                tracing::info!("the cluster is at feature level {}", self.feature_level());
            }
        }
    }
}
