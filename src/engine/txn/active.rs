//! Becoming the active, and ceasing to be it.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tokio::sync::watch;

use super::pipeline::Pipeline;
use super::ticket::Spread;
use super::{Changes, Demand, Durability, Writer};
use crate::engine::cluster::Cluster;
use crate::engine::store::{self, Head, Store, Table, blocking};
use crate::process::{clock, faults};
use crate::proto::internal as pb;

const SETTLE_WAIT_MAX: Duration = Duration::from_secs(5);

/// Starts a pipeline whenever this node leads, and publishes it for as long as it lasts.
pub(super) async fn run_while_active(
    store: Store,
    cluster: Cluster,
    spread: Spread,
    current: watch::Sender<Option<Arc<Pipeline>>>,
) {
    while !current.is_closed() {
        let term = match cluster.leading() {
            Some(term)
                if cluster.keeps_lead(term).await
                    && cluster.settle(term, SETTLE_WAIT_MAX).await =>
            {
                term
            }
            _ => {
                cluster.wait_for_lead().await;
                continue;
            }
        };
        cluster.wait_for_feature_level().await;
        let head = Head::clone(&store.head());
        let index = cluster.index_of(&head);
        let pipeline = Arc::new(Pipeline::new(term, head, index, spread.clone()));
        let serve = async {
            if let Err(error) = found_database(&pipeline, &store).await {
                tracing::error!("cannot become the active: {error}");
                return tokio::time::sleep(SETTLE_WAIT_MAX).await;
            }
            tracing::info!(dblevel = store.head().level, "this node is the active");
            current.send_replace(Some(pipeline.clone()));
            cluster.serving_term().send_replace(Some(term));
            pipeline.lost(&cluster).await;
        };
        tokio::select! {
            () = serve => {}
            () = pipeline.propose_all(&cluster) => {}
        }
        pipeline.end();
        current.send_replace(None);
        faults::stall("slow-to-step-down").await;
        if cluster.serving_term().send_replace(None).is_some() {
            tracing::info!("this node is no longer the active");
        }
    }
}

/// Gives a new database its birthdate and id.
async fn found_database(pipeline: &Arc<Pipeline>, store: &Store) -> anyhow::Result<()> {
    if store.head().tallies.rows(Table::IDENTITY) > 0 {
        return Ok(());
    }
    let identity = pb::Identity {
        birthdate: clock::now_s(),
        cluster_id: rand::random_range(1..=u64::MAX),
        ..pb::Identity::default()
    };
    let (pipeline, store) = (pipeline.clone(), store.clone());
    let barrier = blocking(move || {
        let mut writer = Writer::new(&pipeline, &store);
        let mut changes = Changes::default();
        let row = Some(identity.encode_to_vec());
        writer.attempt(&mut changes, |draft| draft.set(Table::IDENTITY.key(&[]), row))?;
        store::Result::Ok(writer.commit_system(changes))
    });
    Ok(barrier.await?.wait(Demand::new(Durability::Quorum, SETTLE_WAIT_MAX)).await?)
}
