//! Who may use a port that has no certificates, and how many at once.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};

use super::Places;

const CONNECTIONS_MAX: usize = 1024;
const STALL: Duration = Duration::from_secs(300);

/// Has the kernel end a connection whose client takes no replies, for which hyper has no timeout.
pub(crate) fn limit_stalls(socket: &TcpStream) {
    _ = SockRef::from(socket).set_tcp_user_timeout(Some(STALL));
}

/// Loopback addresses, and these ranges.
#[derive(Clone)]
pub(crate) struct Guests(pub Vec<IpNet>);

impl Guests {
    pub fn anyone() -> Self {
        Self(vec![Ipv4Net::default().into(), Ipv6Net::default().into()])
    }

    pub fn admit(&self, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        ip.is_loopback() || self.0.iter().any(|range| range.contains(&ip))
    }

    /// Gives each guest's connection a task. Any other is closed at once.
    pub async fn serve<Served>(
        &self,
        listener: TcpListener,
        serve: impl Fn(TcpStream, SocketAddr) -> Served,
    ) -> Infallible
    where
        Served: Future<Output = ()> + Send + 'static,
    {
        self.serve_with(self, listener, serve).await
    }

    /// The same, but `others` are let in too, to the places that guests do not need.
    pub async fn serve_with<Served>(
        &self,
        others: &Self,
        listener: TcpListener,
        serve: impl Fn(TcpStream, SocketAddr) -> Served,
    ) -> Infallible
    where
        Served: Future<Output = ()> + Send + 'static,
    {
        let places = Places::new(CONNECTIONS_MAX);
        loop {
            let (socket, address) = super::accept(&listener).await;
            let is_guest = self.admit(address);
            if (is_guest || others.admit(address))
                && let Some(place) = places.take(address, is_guest)
            {
                limit_stalls(&socket);
                tokio::spawn(place.hold_for(serve(socket, address)));
            }
        }
    }
}
