//! Queries over UDP and TCP.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Enum;
use crate::dsm::Memo;
use crate::net::{Datagrams, Guests, TwinService};

/// Over UDP.
const QUERY_BYTES_MAX: usize = 4096;
const TCP_IDLE: Duration = Duration::from_secs(30);

impl TwinService for Enum {
    fn serve_datagrams(&self, socket: Datagrams, guests: &Guests) {
        let mut memo = Memo::default();
        socket.serve(QUERY_BYTES_MAX, |query, reply| {
            if guests.admit(query.asker) {
                let _timer = self.lookup.meter.time();
                if self.usual_reply(query.bytes, &mut memo, reply).is_none() {
                    *reply = self.reply(query.bytes, query.asked, true).unwrap_or_default();
                }
            }
        })
    }

    async fn converse(self, socket: TcpStream) {
        _ = self.answer_all(socket).await;
    }
}

impl Enum {
    async fn answer_all(&self, mut socket: TcpStream) -> io::Result<()> {
        let asked = socket.local_addr()?.ip().to_canonical();
        let mut exchange = async || {
            let mut query = vec![0; socket.read_u16().await?.into()];
            socket.read_exact(&mut query).await?;
            let timer = self.lookup.meter.time();
            let reply = self.reply(&query, asked, false).ok_or(io::ErrorKind::InvalidData)?;
            drop(timer);
            socket.write_all(&[&(reply.len() as u16).to_be_bytes()[..], &reply].concat()).await
        };
        loop {
            timeout(TCP_IDLE, exchange()).await??;
        }
    }
}
