//! Queries over UDP and TCP.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::Enum;
use crate::net::{Datagrams, Guests};

const TCP_IDLE: Duration = Duration::from_secs(30);

impl Enum {
    pub async fn serve(
        self,
        mut datagrams: Datagrams,
        listener: TcpListener,
        guests: Guests,
    ) -> Infallible {
        let over_tcp = |socket, _| {
            let server = self.clone();
            async move { _ = server.converse(socket).await }
        };
        let over_udp = async {
            let mut buffer = [0; 4096];
            loop {
                if let Ok(arrival) = datagrams.receive(&mut buffer).await
                    && guests.admit(arrival.asker)
                    && let Some(reply) = self.reply(&buffer[..arrival.length], arrival.asked, true)
                {
                    _ = datagrams.reply(&arrival, &reply).await;
                }
            }
        };
        tokio::select! {
            never = guests.serve(listener, over_tcp) => never,
            never = over_udp => never,
        }
    }

    async fn converse(&self, mut socket: TcpStream) -> io::Result<()> {
        let asked = socket.local_addr()?.ip().to_canonical();
        let mut exchange = async || {
            let mut query = vec![0; socket.read_u16().await?.into()];
            socket.read_exact(&mut query).await?;
            let reply = self.reply(&query, asked, false).ok_or(io::ErrorKind::InvalidData)?;
            socket.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat()).await
        };
        loop {
            timeout(TCP_IDLE, exchange()).await??;
        }
    }
}
