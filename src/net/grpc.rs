//! Both ends of a gRPC connection.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::future::{self, FutureExt};
use futures::{Stream, StreamExt, stream};
use hyper::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::service::{Interceptor, Routes};
use tonic::transport::server::Connected;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Request, Status};
use tower::{BoxError, ServiceExt};

use super::tls::revoked::{self, Serial};
use super::{Address, Places, Role, Tls, Wire};

/// Room for the largest log entry.
pub(crate) const MESSAGE_BYTES_MAX: usize = 32 << 20;
/// A name may have led to an address that nobody has any more, and only the next try looks it up again.
const CONNECT_WAIT_MAX: Duration = Duration::from_secs(5);
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
const STREAMS_PER_CONNECTION_MAX: u32 = 256;
/// How long a server waits for a client that has fallen silent.
const SERVER_PATIENCE: Duration = Duration::from_secs(20);
/// Sockets that have yet to show who they are, or are only being told that they may not stay.
const UNPROVEN_MAX: usize = 2048;
/// Each of the most cards that a node can have opens two.
const CONNECTIONS_MAX: usize = 10_000;
const DISPLACED: &str = "the port has too many connections";

/// Who may use a gRPC port.
#[derive(Clone)]
pub(crate) enum GrpcAccess {
    Loopback,
    Anyone,
    Certificates(Tls),
}

impl GrpcAccess {
    /// Fails if nobody could come in on that address.
    pub fn new(listen: IpAddr, tls: Option<&Tls>, insecure: bool) -> anyhow::Result<Self> {
        match tls {
            Some(tls) => Ok(Self::Certificates(tls.clone())),
            None if insecure => Ok(Self::Anyone),
            None if listen.is_loopback() || listen.is_unspecified() => Ok(Self::Loopback),
            None => anyhow::bail!(
                "gRPC on {listen} needs --tls DIR (see `pdba certs`), or else --insecure"
            ),
        }
    }

    /// Guards one service.
    pub fn only(&self, roles: &'static [Role]) -> impl Interceptor + Clone + use<> {
        let (by_address, by_role) =
            (matches!(self, Self::Loopback), matches!(self, Self::Certificates(_)));
        move |request: Request<()>| {
            if by_address
                && !request.remote_addr().is_some_and(|from| from.ip().to_canonical().is_loopback())
            {
                return Err(Status::permission_denied(
                    "only loopback addresses are let in; start it with --tls",
                ));
            }
            // A handshake is no place to say why.
            if revoked::holds(request.peer_certs().as_deref().map(Vec::as_slice)) {
                return Err(Status::permission_denied(revoked::WHY));
            }
            let has_role = |chain: &[_]| {
                chain.first().is_some_and(|leaf| roles.iter().any(|role| role.is_held_by(leaf)))
            };
            if by_role && !request.peer_certs().is_some_and(|chain| has_role(&chain)) {
                return Err(Status::permission_denied(format!(
                    "this needs a certificate with the role {}",
                    roles[0]
                )));
            }
            Ok(request)
        }
    }

    pub fn serve<Stop: Future<Output = ()>>(
        &self,
        listener: TcpListener,
        routes: Routes,
        stop: Stop,
    ) -> anyhow::Result<impl Future<Output = ()> + use<Stop>> {
        let access = self.clone();
        Ok(async move {
            let is_for_anyone = !matches!(access, Self::Loopback);
            let may_stay =
                move |from: SocketAddr| is_for_anyone || from.ip().to_canonical().is_loopback();
            let Self::Certificates(tls) = access else {
                let open = |socket| future::ok((socket, None));
                return serve(arrivals(listener, may_stay, open), routes, stop).await;
            };
            let open = move |socket| {
                let (acceptor, own_revoked) = (tls.grpc_acceptor(), tls.successor_revoked());
                async move {
                    let stream = acceptor.accept(socket).await?;
                    let serial = Serial::of(stream.get_ref().1.peer_certificates());
                    Ok((Wire::new(stream).until(own_revoked), serial))
                }
            };
            serve(arrivals(listener, may_stay, open), routes, stop).await
        })
    }
}

async fn serve<S: AsyncRead + AsyncWrite + Connected + Send + Unpin + 'static>(
    arrivals: impl Stream<Item = Wire<S>>,
    routes: Routes,
    stop: impl Future<Output = ()>,
) {
    let served = Server::builder()
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .http2_keepalive_interval(Some(SERVER_PATIENCE))
        .http2_keepalive_timeout(Some(SERVER_PATIENCE))
        .add_routes(routes)
        .serve_with_incoming_shutdown(arrivals.map(io::Result::Ok), stop);
    if let Err(error) = served.await {
        tracing::error!("the gRPC port has failed: {error}");
    }
}

/// The connections that have been opened and have begun HTTP/2. From there on, pings find a silent one.
fn arrivals<S, Opened>(
    listener: TcpListener,
    may_stay: impl Fn(SocketAddr) -> bool,
    open: impl Fn(TcpStream) -> Opened,
) -> impl Stream<Item = Wire<S>>
where
    S: AsyncRead + Send + Unpin + 'static,
    Opened: Future<Output = io::Result<(S, Option<Serial>)>> + Send + 'static,
{
    let (unproven, proven) = (Places::new(UNPROVEN_MAX), Places::new(CONNECTIONS_MAX));
    let greet = move |(socket, from)| {
        let (may_stay, proven, opened) = (may_stay(from), proven.clone(), open(socket));
        let place = unproven.take(from, from.ip().to_canonical().is_loopback());
        let greeted = async {
            let (stream, serial) = opened.await?;
            io::Result::Ok((Wire::greeted(stream).await?, serial))
        };
        let arrived = async move {
            let (place, greeted) = (place?, timeout(SERVER_PATIENCE, greeted));
            let (wire, serial) = place.lost.run_until_cancelled(greeted).await?.ok()?.ok()?;
            Some(if may_stay && !serial.as_ref().is_some_and(Serial::is_revoked) {
                let held = proven.take(from, true)?.hold_for(revoked::wait_for(serial));
                wire.until(held.map(|why| why.unwrap_or(DISPLACED)))
            } else {
                wire.until(place.hold_for(sleep(SERVER_PATIENCE)).map(|_| "it is not let in"))
            })
        };
        AbortOnDropHandle::new(tokio::spawn(arrived))
    };
    let sockets =
        stream::unfold(listener, async |listener| Some((super::accept(&listener).await, listener)));
    // One that has lost its place ends at once, so this bound holds nobody up for long.
    sockets
        .map(greet)
        .buffer_unordered(2 * UNPROVEN_MAX)
        .filter_map(|it| future::ready(it.ok().flatten()))
}

#[derive(Clone)]
pub(crate) struct Dialer {
    pub tls: Option<Tls>,
    /// The role that the other end must have.
    pub to: Role,
    /// The local address to connect from.
    pub from: Option<IpAddr>,
    /// How long a peer may be silent before the connection counts as lost.
    pub patience: Duration,
}

impl Dialer {
    /// Connects at the first call, and again whenever the connection is lost, looking the name up each time.
    pub fn channel(&self, address: &Address) -> Result<Channel, tonic::transport::Error> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(self.patience / 2)
            .keep_alive_timeout(self.patience);
        let Self { tls: Some(tls), to, from, patience } = self.clone() else {
            return Ok(endpoint
                .local_address(self.from)
                .connect_timeout(self.patience.min(CONNECT_WAIT_MAX))
                .connect_lazy());
        };
        // tonic's own TLS would keep the certificates that it was first given.
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.set_local_address(from);
        tcp.set_connect_timeout(Some(patience.min(CONNECT_WAIT_MAX)));
        let connect = move |uri: Uri| {
            let own_revoked = tls.successor_revoked();
            let (connected, tls) = (tcp.clone().oneshot(uri), tls.grpc_connector());
            async move {
                let (socket, name) = (connected.await?.into_inner(), to.dns_name());
                let stream = timeout(patience, tls.connect(&name, socket)).await;
                let stream = stream.or(Err("no answer to the TLS handshake"))??;
                let serial = Serial::of(stream.get_ref().1.peer_certificates());
                if serial.as_ref().is_some_and(Serial::is_revoked) {
                    return Err(BoxError::from("its certificate is revoked"));
                }
                Ok(TokioIo::new(
                    Wire::new(Wire::new(stream).until(own_revoked))
                        .until(revoked::wait_for(serial)),
                ))
            }
        };
        let origin = Endpoint::from_shared(format!("https://{address}"))?.uri().clone();
        Ok(endpoint.origin(origin).connect_with_connector_lazy(tower::service_fn(connect)))
    }
}

/// One line that says what went wrong in a call.
pub(crate) fn describe(status: Status) -> anyhow::Error {
    if status.code() == tonic::Code::Unimplemented && status.message().is_empty() {
        return anyhow::anyhow!("the other end knows no such call; it may need an upgrade");
    }
    let root_cause = std::iter::successors(status.source(), |&error| error.source()).last();
    anyhow::anyhow!(
        root_cause.map_or_else(|| status.message().to_owned(), |cause| cause.to_string())
    )
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_socket_that_stalls_before_its_first_call_is_closed() {
        let folder = tempfile::tempdir().unwrap();
        let authority = crate::net::tls::authority::Authority::open(folder.path()).unwrap();
        let tls = Tls::load(&authority.issue(Role::Node, "a", &[], 365).unwrap()).unwrap();
        for access in [GrpcAccess::Loopback, GrpcAccess::Anyone, GrpcAccess::Certificates(tls)] {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            tokio::spawn(access.serve(listener, Routes::default(), future::pending()).unwrap());
            for start in
                [&b""[..], b"PRI * HT", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"\x16\x03\x01"]
            {
                let mut socket = TcpStream::connect(address).await.unwrap();
                socket.write_all(start).await.unwrap();
                // In steps, since a paused clock leaps to the next timer without waiting for a socket.
                let (mut unwanted, mut steps) = (Vec::new(), 0..100_000);
                while timeout(Duration::from_secs(1), socket.read_to_end(&mut unwanted))
                    .await
                    .is_err()
                {
                    assert!(steps.next().is_some(), "{start:?}");
                }
            }
        }
    }
}
