//! A port that is open for both UDP and TCP.

use std::io;
use std::net::SocketAddr;

use anyhow::Context;
use tokio::net::{TcpListener, TcpStream};

use super::{Datagrams, Guests};

pub(crate) struct TwinPort {
    service: &'static str,
    sockets: Vec<Datagrams>,
    listener: TcpListener,
}

pub(crate) trait TwinService: Clone + Send + Sync + 'static {
    /// Takes up the thread. It answers only the guests.
    fn serve_datagrams(&self, socket: Datagrams, guests: &Guests);

    fn converse(self, socket: TcpStream) -> impl Future<Output = ()> + Send;
}

impl TwinPort {
    pub async fn open(
        service: &'static str,
        address: SocketAddr,
        threads: usize,
    ) -> anyhow::Result<Self> {
        // Whoever finds the TCP port open may count on the other.
        let sockets = Datagrams::bind(address, threads)
            .with_context(|| format!("cannot listen for {service} on UDP {address}"))?;
        Ok(Self { service, sockets, listener: super::listen(service, address).await? })
    }

    /// Gives each UDP socket a thread, and the TCP port a task.
    pub fn serve(self, server: impl TwinService, guests: Guests) -> io::Result<()> {
        for socket in self.sockets {
            let (server, guests) = (server.clone(), guests.clone());
            let serve = move || server.serve_datagrams(socket, &guests);
            std::thread::Builder::new().name(self.service.to_lowercase()).spawn(serve)?;
        }
        tokio::spawn(async move {
            guests.serve(self.listener, |socket, _| server.clone().converse(socket)).await
        });
        Ok(())
    }
}
