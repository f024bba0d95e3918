//! One running node: its parts put together, from start to a clean stop.

use std::cell::Cell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::FutureExt;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;
use tonic::service::interceptor::InterceptedService;

use crate::admin::{Admin, http};
use crate::bulk::Jobs;
use crate::engine::cluster::{self, Cluster, Peer};
use crate::engine::store::{self, Folder, Space, Store};
use crate::engine::switchover::Switchover;
use crate::engine::txn::{Engine, HandOverOptions};
use crate::front::Front;
use crate::front::settings::{Failover, Live};
use crate::models::{self, Protocol, Services};
use crate::net::{self, GrpcAccess, Role};
use crate::process::{memory, supervisor};
use crate::proto::internal::card_relay_server::CardRelayServer;
use crate::proto::internal::forwarding_server::ForwardingServer;
use crate::proto::internal::replication_server::ReplicationServer;
use crate::proto::internal::switchover_server::SwitchoverServer;
use crate::proto::v1::admin_server::AdminServer;
use crate::proto::v1::catalog_server::CatalogServer;
use crate::proto::v1::jobs_server::JobsServer;
use crate::proto::v1::operations_server::OperationsServer;
use crate::proto::v1::rtdb_server::RtdbServer;
use crate::rtdb::Rtdb;
use crate::signalling::diameter;

/// How long a stopping active lets an open transaction go on before it hands over.
const HAND_OVER_WAIT: Duration = Duration::from_secs(1);
/// How long connections get to take the replies that they are owed.
const STOP_WAIT: Duration = Duration::from_secs(3);

/// How long a node that stops waits for a disk that has stalled.
const STALLED_STOP_WAIT: Duration = Duration::from_secs(10);
const MEMORY_CHECK: Duration = Duration::from_millis(100);
/// How long memory must have been enough before the cache gets its full size back.
const CACHE_REST: Duration = Duration::from_secs(60);

/// Keeps a node whose reserve is of no help from restarting as fast as it can.
const FULL_DISK_PAUSE: Duration = Duration::from_millis(200);
const FULL_DISK_CHECK: Duration = Duration::from_secs(1);

pub(crate) struct Config {
    pub data: PathBuf,
    /// Where clients' connections run.
    pub client_threads: tokio::runtime::Handle,
    pub reserve_bytes: u64,
    pub ports: Vec<Port>,
    pub sh: Option<diameter::Options>,
    pub grpc: Option<(SocketAddr, GrpcAccess)>,
    pub http: Option<(SocketAddr, http::HttpAccess)>,
    pub cluster: cluster::Options,
}

/// One that clients provision through.
pub(crate) struct Port {
    pub name: &'static str,
    pub address: SocketAddr,
    pub protocol: Protocol,
    pub tls: Option<net::Acceptor>,
}

pub(crate) enum Ended {
    Stopped,
    /// The process must start afresh, to do what can be done only before Raft runs.
    Restart,
}

/// Serves until `stop` completes, or until the node cannot go on.
pub(crate) async fn run(config: Config, stop: impl Future<Output = ()>) -> anyhow::Result<Ended> {
    let stop = stop.map(|()| supervisor::tell_of_stop());
    let (folder, mut stop) = (Folder::open(&config.data)?, std::pin::pin!(stop));
    supervisor::tell_status("opening the data folder");
    if !config.cluster.is_witness() {
        memory::keep_under(config.cluster.memory_bytes)?;
    }
    let space = tokio::select! {
        space = Space::claim(folder.clone(), config.reserve_bytes) => space,
        () = &mut stop => return Ok(Ended::Stopped),
    };
    let is_stopping = Cell::new(false);
    let error = tokio::select! {
        ended = serve(&folder, space.clone(), config, stop.map(|()| is_stopping.set(true))) => match ended {
            Err(error) if !is_stopping.get() => error,
            ended => return ended,
        },
        never = space.watch() => match never {},
    };
    if store::tells_of_full_disk(&error) {
        tracing::error!("restarting on the reserve: {error:#}");
        tokio::time::sleep(FULL_DISK_PAUSE).await;
    } else if !store::tells_of_damage(&error) {
        return Err(error);
    } else if !cluster::prepare_to_heal(&folder, &error)? {
        return Err(error.context("it has no other node to heal from, and needs a backup"));
    }
    Ok(Ended::Restart)
}

async fn serve(
    folder: &Folder,
    space: Space,
    config: Config,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<Ended> {
    let mut ports = Vec::new();
    for port in config.ports.into_iter().filter(|_| !config.cluster.is_witness()) {
        ports.push((net::listen(port.name, port.address).await?, port));
    }
    let sh = match config.sh.filter(|_| !config.cluster.is_witness()) {
        Some(options) => Some(options.open("Sh").await?),
        None => None,
    };
    let grpc_listener = match config.grpc {
        Some((address, access)) => Some((net::listen("gRPC", address).await?, access)),
        None => None,
    };

    let http_listener = match config.http {
        Some((address, access)) => Some((net::listen("HTTP", address).await?, access)),
        None => None,
    };

    let in_folder = || format!("cannot start from {}", config.data.display());
    let cluster =
        Cluster::open(folder, space.clone(), config.cluster).await.with_context(in_folder)?;
    let store = cluster.store().clone();
    ports.retain(|_| !cluster.is_witness());
    let settings = Live::new(store.clone(), models::check_settings)?;
    let live = settings.clone();
    let engine = Engine::start(store.clone(), cluster.clone(), move || live.get().preference())?;
    tokio::spawn(settings.enforce_revocations());
    let switchover = Switchover { engine: engine.clone(), cluster: cluster.clone() };
    let front = Front::new(
        engine.clone(),
        cluster.clone(),
        settings.clone(),
        folder,
        config.client_threads,
    );
    let (stopping, restart) = (front.stopping.clone(), CancellationToken::new());
    let rtdb = Rtdb::new(
        folder.clone(),
        engine.clone(),
        cluster.clone(),
        settings.clone(),
        stopping.clone(),
    );
    let services = Services::new(front.clone(), rtdb.clone());
    let jobs = Jobs::new(
        front.clone(),
        &models::Formats,
        models::catalogs(),
        models::chores(&front.meters.registry)?,
    );
    let admin = Admin {
        front: front.clone(),
        services: services.clone(),
        rtdb: rtdb.clone(),
        jobs: jobs.clone(),
        catalogs: models::catalogs(),
        space: space.clone(),
        monitor: Arc::default(),
        restart: restart.clone(),
    };

    let (tasks, peers) = (TaskTracker::new(), TaskTracker::new());
    let serve = async {
        // Spares the first client of a lone voter a standby's answers. Its replicas cannot wait for that.
        let is_alone = cluster.is_alone().await;
        if is_alone && !cluster.has_other_members() {
            cluster.wait_until_settled().await;
        }
        if let Some((listener, access)) = grpc_listener {
            tracing::info!("gRPC on {}", listener.local_addr()?);
            let routes = services.add_routes(routes(&access, admin.clone(), switchover), &access);
            tasks.spawn(access.serve(listener, routes, stopping.clone().cancelled_owned())?);
        }
        if is_alone {
            cluster.wait_until_settled().await;
        }
        for (listener, port) in ports {
            tracing::info!("{} on {}", port.name, listener.local_addr()?);
            services.listen(port.protocol, listener, port.tls);
        }
        if let Some(door) = sh.filter(|_| !cluster.is_witness()) {
            diameter::serve_sh(door, front.clone(), &peers);
        }
        if let Some((listener, access)) = http_listener {
            let what = if cluster.is_witness() { "the health checks" } else { "the console" };
            tracing::info!("{what} on {}://{}", access.scheme(), listener.local_addr()?);
            tokio::spawn(http::serve(admin.clone(), listener, access));
        }
        tokio::select! {
            never = follow_failover_setting(&cluster, &settings) => never,
            never = supervisor::keep_telling(|| cluster.readiness()) => Ok(never),
        }
    };
    let until_told = async {
        let ended = tokio::select! {
            () = stop => Ended::Stopped,
            () = restart.cancelled() => Ended::Restart,
        };
        if cluster.is_active()
            && cluster.members().iter().filter(|it| it.is_full_voter()).count() > 1
        {
            match engine.hand_over(None, &HandOverOptions::new(HAND_OVER_WAIT, true)).await {
                Ok(name) => tracing::info!("handed over to node {name}"),
                Err(error) => tracing::warn!("stopping with no new active: {error}"),
            }
        }
        stopping.cancel();
        ended
    };
    let ended = tokio::select! {
        ended = until_told => ended,
        ended = cluster.run() => return ended.map(|()| Ended::Restart).context("the node cannot go on"),
        never = flee_full_disk(&space, &engine, &cluster, &settings) => match never {},
        never = engine.keep_to_preference() => match never {},
        never = lend_cache(&store) => match never {},
        never = jobs.supervise() => match never {},
        never = services.run() => match never {},
        never = admin.keep_watch() => match never {},
        never = front.errors.keep_saving() => match never {},
        never = rtdb.run() => match never {},
        Err(error) = serve => return Err(error),
    };

    peers.close();
    _ = tokio::time::timeout(STOP_WAIT, front.wait_until_idle().then(|()| peers.wait())).await;
    let stalled = async {
        tokio::time::sleep(STALLED_STOP_WAIT).await;
        while !cluster.has_stalled() {
            tokio::time::sleep(STOP_WAIT).await;
        }
    };
    tokio::select! {
        stopped = front.errors.save().then(|()| cluster.stop()) => stopped?,
        () = stalled => anyhow::bail!("stopping without a flush, since the disk hangs"),
    }
    // Admin calls may have answers on their way still. Peers' streams need not end first.
    tasks.close();
    _ = tokio::time::timeout(STOP_WAIT / 10, tasks.wait()).await;
    tracing::info!("stopped");
    Ok(ended)
}

fn routes(access: &GrpcAccess, admin: Admin, switchover: Switchover) -> Routes {
    // A copy of the tables may hold a row of history from format 1, which had no bound on those.
    let replication =
        ReplicationServer::new(switchover.cluster.clone()).max_decoding_message_size(usize::MAX);
    Routes::new(RtdbServer::with_interceptor(
        admin.rtdb.clone(),
        access.only(&[Role::Card, Role::Admin]),
    ))
    .add_service(CardRelayServer::with_interceptor(admin.rtdb.clone(), access.only(&[Role::Node])))
    .add_service(JobsServer::with_interceptor(admin.clone(), access.only(&[Role::Admin])))
    .add_service(OperationsServer::with_interceptor(admin.clone(), access.only(&[Role::Admin])))
    .add_service(CatalogServer::with_interceptor(admin.clone(), access.only(&[Role::Admin])))
    .add_service(ForwardingServer::with_interceptor(admin.clone(), access.only(&[Role::Node])))
    .add_service(AdminServer::with_interceptor(admin, access.only(&[Role::Admin])))
    .add_service(InterceptedService::new(replication, access.only(&[Role::Node])))
    .add_service(SwitchoverServer::with_interceptor(switchover, access.only(&[Role::Node])))
}

async fn follow_failover_setting(cluster: &Cluster, settings: &Live) -> anyhow::Result<Infallible> {
    // Until then the tables may hold an older value than the cluster remembers.
    while cluster.problem_in_role().is_some() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    loop {
        let failover = settings.get().failover;
        cluster.set_manual_failover(failover == Failover::Manual).await?;
        settings.wait_for(|settings| settings.failover != failover).await;
    }
}

/// Has a voter with room take over from an active that has none.
async fn flee_full_disk(
    space: &Space,
    engine: &Engine,
    cluster: &Cluster,
    settings: &Live,
) -> Infallible {
    loop {
        tokio::time::sleep(FULL_DISK_CHECK).await;
        if space.is_full() && cluster.is_active() && settings.get().failover == Failover::Auto {
            let has_room = |mate: &Peer| mate.voter && !mate.is_disk_full();
            if let Some(mate) = cluster.mates().into_iter().find(has_room)
                && let Err(error) = engine
                    .hand_over(Some(mate.id), &HandOverOptions::new(HAND_OVER_WAIT, false))
                    .await
            {
                tracing::warn!("cannot hand over to node {}: {error}", mate.name);
            }
        }
    }
}

/// Shrinks the cache while memory is short.
async fn lend_cache(store: &Store) -> Infallible {
    let mut last_short = None;
    loop {
        tokio::time::sleep(MEMORY_CHECK).await;
        let was_lent = last_short.is_some();
        if memory::is_short() {
            last_short = Some(Instant::now());
        }
        last_short.take_if(|last| last.elapsed() > CACHE_REST);
        if was_lent != last_short.is_some() {
            store.shrink_cache(!was_lent);
            if !was_lent {
                tracing::warn!("memory is short; large requests, imports and copies are slowed");
            }
        }
    }
}
