//! What a node tells a follower of its data, before that takes any.

use std::sync::LazyLock;

use tokio::time::timeout;
use tonic::Status;

use super::Rtdb;
use super::sender::RELEASE_WAIT;
use crate::engine::store::reading_in_bulk;
use crate::proto::v1::Offer;

static INSTANCE: LazyLock<u64> = LazyLock::new(rand::random);

impl Rtdb {
    pub(super) async fn offer(&self) -> Result<Offer, Status> {
        let (cluster, (_, identity)) = (&self.cluster, self.engine.summary().await?);
        let mut descent = identity.descent();
        descent.retired.extend(cluster.is_fenced().then_some(identity.cluster_id));
        Ok(Offer {
            node: cluster.name(),
            site: cluster.site(),
            descent: (identity.cluster_id != 0).then_some(descent),
            level: self.level_for_followers(),
            is_active: cluster.is_active(),
            has_active: cluster.has_active(),
            problem: cluster.problem_for_cards().unwrap_or_default(),
            is_out_of_service: cluster.needs_repair() || cluster.is_witness(),
            adopts: false,
            instance: *INSTANCE,
        })
    }

    /// Fails unless this node has come by the same level as a follower, as far as it can tell. A cluster
    /// whose folders were put back keeps its id, but uses its levels again.
    pub(super) async fn check_history(&self, level: u64, checksum: u64) -> Result<(), Status> {
        let mut heads = self.store.watch_head();
        if timeout(RELEASE_WAIT, heads.wait_for(|head| head.level >= level)).await.is_err() {
            let own = self.store.head().level;
            return Err(match self.cluster.is_active() {
                true => Status::failed_precondition(format!(
                    "its database has gone back to level {own}, from {level} or later"
                )),
                false => Status::unavailable(format!("it has level {own}, and not yet {level}")),
            });
        }
        let view = self.store.view();
        match reading_in_bulk(move || view.checksum_at(level)).await? {
            Some(own) if own != checksum => Err(Status::failed_precondition(format!(
                "its database had other data at level {level}, as after its folders were put back"
            ))),
            _ => Ok(()),
        }
    }
}
