//! Both ends of a gRPC connection.

use std::error::Error;
use std::net::IpAddr;
use std::time::Duration;

use tokio::net::TcpListener;
use tonic::service::{Interceptor, Routes};
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Request, Status};

use super::{Address, Role, Tls};

/// Room for the largest log entry.
pub(crate) const MESSAGE_BYTES_MAX: usize = 32 << 20;
/// A name may have led to an address that nobody has any more, and only the next try looks it up again.
const CONNECT_WAIT_MAX: Duration = Duration::from_secs(5);
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
const STREAMS_PER_CONNECTION_MAX: u32 = 256;
/// How long a server waits for a client that has fallen silent.
const SERVER_PATIENCE: Duration = Duration::from_secs(20);

/// Who may use a gRPC port.
#[derive(Clone)]
pub(crate) enum GrpcAccess {
    Loopback,
    Anyone,
    Certificates(Box<Tls>),
}

impl GrpcAccess {
    /// Fails if nobody could come in on that address.
    pub fn new(listen: IpAddr, tls: Option<&Tls>, insecure: bool) -> anyhow::Result<Self> {
        match tls {
            Some(tls) => Ok(Self::Certificates(tls.clone().into())),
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
        let mut server = Server::builder()
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
            .http2_keepalive_interval(Some(SERVER_PATIENCE))
            .http2_keepalive_timeout(Some(SERVER_PATIENCE));
        if let Self::Certificates(tls) = self {
            server = server.tls_config(tls.server().timeout(SERVER_PATIENCE))?;
        }
        let incoming = futures::stream::unfold(listener, async |listener| {
            Some((std::io::Result::Ok(super::accept(&listener).await.0), listener))
        });
        Ok(async move {
            if let Err(error) =
                server.add_routes(routes).serve_with_incoming_shutdown(incoming, stop).await
            {
                tracing::error!("the gRPC port has failed: {error}");
            }
        })
    }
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
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))?
            .local_address(self.from)
            .connect_timeout(self.patience.min(CONNECT_WAIT_MAX))
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(self.patience / 2)
            .keep_alive_timeout(self.patience);
        if let Some(tls) = &self.tls {
            endpoint = endpoint.tls_config(tls.client(self.to).timeout(self.patience))?;
        }
        Ok(endpoint.connect_lazy())
    }
}

/// One line that says what went wrong in a call.
pub(crate) fn describe(status: Status) -> anyhow::Error {
    let root_cause = std::iter::successors(status.source(), |&error| error.source()).last();
    anyhow::anyhow!(
        root_cause.map_or_else(|| status.message().to_owned(), |cause| cause.to_string())
    )
}
