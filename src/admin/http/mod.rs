//! The HTTP port: the console, the API, the metrics and the health checks.
//!
//! With a certificate it speaks both TLS and plain HTTP, since load balancers check in plain. What always
//! holds, also for loopback addresses, on which any web page can have a browser call:
//!
//! - Only the health checks answer to a host name that is not known to be ours (`guard`).
//! - The console's calls and the API take only requests that no other site's page can make.
//! - Whatever is changed is logged in the name of whoever has logged in (`sessions`) or shown a token.

mod api;
mod assets;
mod guard;
mod sessions;
mod v1;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router, middleware};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tower::ServiceExt;

use super::Admin;
use crate::net::{self, Acceptor, Places};
use sessions::Sessions;

const CONNECTIONS_MAX: usize = 512;
/// For a handshake, and for the headers of each request.
const PATIENCE: Duration = Duration::from_secs(10);
const TLS_HANDSHAKE: u8 = 0x16;

/// Who may use the port.
pub(crate) struct HttpAccess {
    pub tls: Option<Acceptor>,
    /// Whether loopback addresses need no login while there are no users.
    pub trusts_loopback: bool,
    /// Any address is let in without TLS, and trusted as loopback is.
    pub insecure: bool,
}

impl HttpAccess {
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }
}

struct Shared {
    admin: Arc<Admin>,
    access: HttpAccess,
    sessions: Sessions,
}

type Console = Arc<Shared>;

/// The other end of a connection.
#[derive(Clone, Copy)]
struct Peer {
    address: SocketAddr,
    is_encrypted: bool,
}

impl Peer {
    fn is_loopback(self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }
}

pub(crate) async fn serve(admin: Admin, listener: TcpListener, access: HttpAccess) -> Infallible {
    let console = Arc::new(Shared { admin: admin.into(), access, sessions: Sessions::default() });
    let router = router(&console);
    let places = Places::new(CONNECTIONS_MAX);
    loop {
        let (socket, address) = net::accept(&listener).await;
        let (peer, HttpAccess { tls, insecure, .. }) =
            (Peer { address, is_encrypted: false }, &console.access);
        let (settings, ip) = (console.admin.settings.get(), address.ip());
        let is_known =
            peer.is_loopback() || settings.proxies.holds(ip) || settings.metrics_allow.holds(ip);
        net::limit_stalls(&socket);
        if (peer.is_loopback() || tls.is_some() || *insecure)
            && let (Some(place), Ok(socket)) = (places.take(address, is_known), socket.into_std())
        {
            let served = greet(socket, peer, console.clone(), router.clone());
            console.admin.threads.spawn(place.hold_for(served));
        }
    }
}

async fn greet(
    socket: std::net::TcpStream,
    peer: Peer,
    console: Console,
    router: Router,
) -> anyhow::Result<()> {
    let (socket, mut first) = (TcpStream::from_std(socket)?, [0]);
    timeout(PATIENCE, socket.peek(&mut first)).await??;
    match console.access.tls.clone().filter(|_| first == [TLS_HANDSHAKE]) {
        Some(tls) => {
            let stream = timeout(PATIENCE, tls.accept(socket)).await??;
            converse(stream, Peer { is_encrypted: true, ..peer }, console, router).await
        }
        None => converse(socket, peer, console, router).await,
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    console: Console,
    router: Router,
) -> anyhow::Result<()> {
    let service = service_fn(move |request: Request<Incoming>| {
        let (console, router, mut request) =
            (console.clone(), router.clone(), request.map(Body::new));
        async move {
            if request.uri().path().split('/').nth(1) == Some("v1") {
                return Ok(console.answer(peer, request).await);
            }
            request.extensions_mut().insert(peer);
            router.oneshot(request).await
        }
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    Ok(server.serve_connection(TokioIo::new(stream), service).await?)
}

fn router(console: &Console) -> Router {
    let guarded = match console.admin.cluster.is_witness() {
        true => Router::new()
            .route("/", get("This node is a witness. The console is on the other nodes.\n")),
        false => api::routes().merge(assets::routes()),
    };
    guarded
        .layer(middleware::from_fn_with_state(console.clone(), guard::console))
        .route("/metrics", get(metrics))
        .layer(middleware::from_fn_with_state(console.clone(), guard::host))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness))
        .route("/active", get(active))
        .with_state(console.clone())
}

async fn health(State(console): State<Console>) -> (StatusCode, &'static str) {
    match console.admin.cluster.trouble().or(console.admin.cluster.problem_in_role()) {
        None => (StatusCode::OK, "serving\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "not serving; see `pdba status`\n"),
    }
}

async fn readiness(State(console): State<Console>, Extension(peer): Extension<Peer>) -> Response {
    let readiness = console.admin.cluster.readiness();
    let why = if peer.is_loopback() { readiness.text() } else { "not ready" };
    match readiness.is_ready() {
        true => "ready\n".into_response(),
        false => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")).into_response(),
    }
}

async fn active(State(console): State<Console>) -> (StatusCode, &'static str) {
    if console.admin.cluster.is_active() {
        (StatusCode::OK, "active\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "standby\n")
    }
}

async fn metrics(State(console): State<Console>, Extension(peer): Extension<Peer>) -> Response {
    let Shared { admin, access, .. } = &*console;
    if !(peer.is_loopback()
        || access.insecure
        || admin.settings.get().metrics_allow.holds(peer.address.ip()))
    {
        return (StatusCode::FORBIDDEN, "this address is not in the setting metrics_allow\n")
            .into_response();
    }
    match admin.metrics().await {
        Ok(page) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], page).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}
