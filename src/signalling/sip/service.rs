//! Requests over UDP and TCP.

use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Sip;
use super::codec::{FRAMING, MESSAGE_BYTES_MAX, PING};
use crate::dsm::Memo;
use crate::net::{Datagrams, Guests, TwinService};
use crate::signalling::transport::Link;

/// A proxy keeps its connection, and may have no call for long.
const TCP_IDLE: Duration = Duration::from_secs(3600);

impl TwinService for Sip {
    fn serve_datagrams(&self, socket: Datagrams, guests: &Guests) {
        let mut memo = Memo::default();
        socket.serve(MESSAGE_BYTES_MAX, |request, out| {
            if guests.admit(request.asker)
                && let Some(port) = self.reply(request.bytes, request.asker, &mut memo, out)
            {
                request.asker.set_port(port);
            }
        })
    }

    async fn converse(self, socket: TcpStream) {
        let Ok(mut link) = Link::over_tcp(socket, &FRAMING) else { return };
        let (mut memo, mut out, mut is_framed) = (Memo::default(), Vec::new(), true);
        while is_framed && matches!(timeout(TCP_IDLE, link.fill()).await, Ok(Ok(()))) {
            while is_framed {
                let message = match link.inbox.take() {
                    Ok(None) => break,
                    Ok(Some(message)) => message,
                    // Its headers may still earn it an answer.
                    Err(start) => {
                        is_framed = false;
                        &start.0[..start.0.len().min(MESSAGE_BYTES_MAX)]
                    }
                };
                match message {
                    PING => out.extend_from_slice(b"\r\n"),
                    _ => _ = self.reply(message, link.remote, &mut memo, &mut out),
                }
            }
            link.outbox.send(&out);
            out.clear();
        }
        link.close().await;
    }
}
