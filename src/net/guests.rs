//! Who may use a port that has no certificates, and how many at once.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

const CONNECTIONS_MAX: usize = 1024;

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

    /// Gives each guest's connection a task. Any other, or one too many, is closed at once.
    pub async fn serve<Served>(
        &self,
        listener: TcpListener,
        serve: impl Fn(TcpStream, SocketAddr) -> Served,
    ) -> Infallible
    where
        Served: Future<Output = ()> + Send + 'static,
    {
        let places = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        loop {
            let (socket, address) = super::accept(&listener).await;
            if let (true, Ok(place)) = (self.admit(address), places.clone().try_acquire_owned()) {
                let served = serve(socket, address);
                tokio::spawn(async move { (served.await, place) });
            }
        }
    }
}
