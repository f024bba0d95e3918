//! The query server: it follows the RTDB stream into MySQL or MariaDB.
//!
//! A query sees one whole level, which the table `Level` names. Levels go in by transactions that also move
//! that row, and a load fills other tables and then swaps them in.

mod database;
mod schema;
mod target;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use crate::client::Nodes;
use crate::engine::store;
use crate::net::{self, Address, describe};
use crate::proto::v1::follow_reply::Event;
use crate::proto::v1::rtdb_client::RtdbClient;
use crate::proto::v1::{Beat, FollowRequest};
use database::{Database, patiently};
use target::Target;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const CONNECT_WAIT: Duration = Duration::from_secs(5);
const BEATS_WITHOUT_ACTIVE_MAX: u32 = 3;

/// It fails only if the database cannot be used at the start. After that it tries again.
pub(crate) async fn run(nodes: &Nodes, url: &str) -> Result<Infallible> {
    let target = Target::parse(url)?;
    let (mut opened, mut last_complaint) = (Some(Database::open(&target).await?), String::new());
    for node in nodes.addresses.iter().cycle() {
        let attempt = async {
            let mut database = match opened.take() {
                Some(database) => database,
                None => Database::open(&target).await?,
            };
            let Err(error) = follow(nodes, node, &mut database).await;
            database.close().await;
            anyhow::Result::<Infallible>::Err(anyhow::anyhow!(
                "cannot follow {node}: {}",
                error.root_cause()
            ))
        };
        let Err(error) = attempt.await;
        if std::mem::replace(&mut last_complaint, format!("{error:#}")) != last_complaint {
            tracing::warn!("{last_complaint}");
        }
        sleep(RETRY_INTERVAL).await;
    }
    anyhow::bail!("no node is given")
}

async fn follow(nodes: &Nodes, node: &Address, database: &mut Database) -> Result<Infallible> {
    let (database_id, mut level) = patiently(database.position()).await?;
    let request = FollowRequest { database_id, level, ..FollowRequest::default() };
    let mut client = RtdbClient::new(nodes.dialer.channel(node)?)
        .max_decoding_message_size(net::MESSAGE_BYTES_MAX);
    let replies =
        timeout(CONNECT_WAIT, client.follow(stream::iter([request]).chain(stream::pending())));
    let mut replies = replies.await.context("no answer")?.map_err(describe)?.into_inner();
    tracing::info!("following {node} from level {level}");
    let (mut load, mut beats_without_active) = (None, 0);
    loop {
        match replies.message().await.map_err(describe)?.context("the stream has ended")?.event {
            Some(Event::LoadStart(start)) => {
                tracing::info!("loading level {}", start.level);
                patiently(database.start_load()).await?;
                load = Some((start, 0u64));
            }
            Some(Event::Rows(rows)) => {
                let (_, sum) = load.as_mut().context("rows have come outside a load")?;
                *sum = rows
                    .rows
                    .iter()
                    .map(|row| store::row_hash(&row.key, row.value()))
                    .fold(*sum, u64::wrapping_add);
                patiently(database.load(rows.rows)).await?;
            }
            Some(Event::Beat(Beat { has_active, .. })) => {
                if let Some((start, sum)) = load.take() {
                    ensure!(sum == start.checksum, "the load does not match its checksum");
                    patiently(database.finish_load(start.database_id, start.level)).await?;
                    level = start.level;
                    tracing::info!("loaded level {level}");
                }
                patiently(database.ping()).await?;
                beats_without_active = if has_active { 0 } else { beats_without_active + 1 };
                ensure!(
                    beats_without_active <= BEATS_WITHOUT_ACTIVE_MAX || nodes.addresses.len() == 1,
                    "it has no active"
                );
            }
            Some(Event::Levels(levels)) => {
                let (before, mut changes) = (level, BTreeMap::new());
                for next in levels.levels {
                    ensure!(next.level == level + 1, "level {} has come after {level}", next.level);
                    changes.extend(next.changes.into_iter().map(|row| (row.key, row.value)));
                    level = next.level;
                }
                patiently(database.apply(changes, before, level)).await?;
            }
            None => {}
        }
    }
}
