//! One connection, and the task that writes to it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use oxirush_sctp::{ConnectedSocket, SendOptions};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::task::AbortOnDropHandle;

use super::inbox::Inbox;
use super::outbox::Outbox;
use super::{Framing, Length};
use crate::net::Certificate;

/// How long a connection that is closed gets to send what it has.
const LINGER: Duration = Duration::from_millis(500);

/// Dropping it ends the connection at once.
pub(crate) struct Link {
    pub inbox: Inbox,
    pub outbox: Outbox,
    pub remote: SocketAddr,
    pub local: Vec<IpAddr>,
    /// The peer's own, over TLS.
    pub certificate: Option<Certificate>,
    writer: AbortOnDropHandle<()>,
}

impl Link {
    fn new<Writing: Future<Output = io::Result<()>> + Send + 'static>(
        inbox: Inbox,
        (local, remote): (Vec<IpAddr>, SocketAddr),
        write: impl FnOnce(Outbox) -> Writing,
    ) -> Self {
        let outbox = Outbox::default();
        let (writing, own) = (write(outbox.clone()), outbox.clone());
        let writer = AbortOnDropHandle::new(tokio::spawn(async move {
            _ = writing.await;
            own.close();
        }));
        let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        let local = local.iter().map(IpAddr::to_canonical).collect();
        Self { inbox, outbox, remote, local, certificate: None, writer }
    }

    fn of_halves(
        reader: impl AsyncRead + Send + Unpin + 'static,
        mut writer: impl AsyncWrite + Send + Unpin + 'static,
        ends: (Vec<IpAddr>, SocketAddr),
        framing: &'static Framing,
    ) -> Self {
        let inbox = Inbox::Stream { reader: Box::new(reader), framing, buffer: vec![], taken: 0 };
        Self::new(inbox, ends, |outbox| async move {
            let mut batch = Vec::new();
            while outbox.take(&mut batch).await {
                writer.write_all(&batch).await?;
                writer.flush().await?;
            }
            writer.shutdown().await
        })
    }

    pub fn over_tcp(socket: TcpStream, framing: &'static Framing) -> io::Result<Self> {
        let ends = ends_of(&socket)?;
        let (reader, writer) = socket.into_split();
        Ok(Self::of_halves(reader, writer, ends, framing))
    }

    pub(super) fn over_tls(
        stream: TlsStream<TcpStream>,
        framing: &'static Framing,
    ) -> io::Result<Self> {
        let (socket, session) = stream.get_ref();
        let certificate = session.peer_certificates().and_then(<[_]>::first).cloned();
        let (ends, (reader, writer)) = (ends_of(socket)?, tokio::io::split(stream));
        let mut link = Self::of_halves(reader, writer, ends, framing);
        link.certificate = certificate;
        Ok(link)
    }

    pub(super) fn over_sctp(
        socket: ConnectedSocket,
        remote: SocketAddr,
        framing: &'static Framing,
    ) -> io::Result<Self> {
        socket.options().set_nodelay(true)?;
        socket.options().set_max_message_size(framing.bytes_max);
        let local = socket.local_addrs()?.iter().map(SocketAddr::ip).collect();
        let (streams, socket) = (socket.status()?.outstreams, Arc::new(socket));
        let (waiting, last) = Default::default();
        let inbox = Inbox::Association { socket: socket.clone(), waiting, last };
        Ok(Self::new(inbox, (local, remote), |outbox| async move {
            let mut batch = Vec::new();
            while outbox.take(&mut batch).await {
                let (mut rest, mut messages) = (&batch[..], Vec::new());
                while let Length::Is(length) = (framing.length)(rest)
                    && let Some(message) = rest.split_off(..length)
                {
                    let stream = (framing.stream)(message, streams);
                    messages.push((message, SendOptions::new().stream(stream).ppid(framing.ppid)));
                }
                let mut sent = 0;
                while sent < messages.len() {
                    sent += socket.send_many(&messages[sent..]).await?;
                }
            }
            socket.shutdown(std::net::Shutdown::Write)
        }))
    }

    /// Waits for more input, once the peer has taken enough of what it is owed. It may be cancelled.
    pub async fn fill(&mut self) -> io::Result<()> {
        self.outbox.has_room().await;
        self.inbox.fill().await
    }

    /// Sends what is left, and reads to the end, since unread input would reset the connection.
    pub async fn close(mut self) {
        self.outbox.close();
        let drain = async {
            while self.inbox.fill().await.is_ok() {
                self.inbox.discard();
            }
        };
        _ = tokio::time::timeout(LINGER, async { tokio::join!(&mut self.writer, drain) }).await;
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.outbox.close();
    }
}

fn ends_of(socket: &TcpStream) -> io::Result<(Vec<IpAddr>, SocketAddr)> {
    Ok((vec![socket.local_addr()?.ip()], socket.peer_addr()?))
}
