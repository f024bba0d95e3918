//! A connection's bytes: cut into messages as they come in, and gathered as they go out.

use std::io;
use std::net::TcpStream;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::time::{Instant, timeout, timeout_at};

use super::Front;
use crate::process::memory;

const READ_BYTES: usize = 16 << 10;
/// How far ahead we read while a request waits, to notice that its client has gone.
const READ_AHEAD_BYTES_MAX: usize = 64 << 10;
const FLUSH_BYTES: usize = 32 << 10;

/// A second handle on a socket, which shows that the client has closed its side without reading up to there.
#[derive(Default)]
pub(crate) struct Hangup(pub(super) Option<TcpStream>);

impl Hangup {
    /// Never returns for a connection that has no socket of its own.
    pub async fn wait(&self) {
        let watch = async |socket: &TcpStream| {
            let socket = tokio::net::TcpStream::from_std(socket.try_clone()?)?;
            while !socket.ready(Interest::READABLE).await?.is_read_closed() {
                // Bytes have come, which are not ours to read. This waits for the next event.
                _ = socket
                    .try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into()));
            }
            io::Result::Ok(())
        };
        match &self.0 {
            Some(socket) if watch(socket).await.is_ok() => {}
            _ => std::future::pending().await,
        }
    }
}

/// Its buffer grows only with what has arrived.
pub(crate) struct Framer<R, Frame> {
    reader: R,
    hangup: Hangup,
    /// Takes the first message out of the buffer if it is whole, or is known to be too long.
    cut: fn(&mut BytesMut) -> Option<Frame>,
    buffer: BytesMut,
    /// Since when we have waited for the rest of a request.
    half_sent_since: Option<Instant>,
}

impl<R: AsyncRead + Unpin, Frame> Framer<R, Frame> {
    pub fn new(reader: R, hangup: Hangup, cut: fn(&mut BytesMut) -> Option<Frame>) -> Self {
        Self { reader, hangup, cut, buffer: BytesMut::new(), half_sent_since: None }
    }

    /// The next request, if all of it has arrived.
    pub fn ready(&mut self) -> Option<Frame> {
        let was_large = self.buffer.len() > READ_AHEAD_BYTES_MAX;
        let frame = (self.cut)(&mut self.buffer)?;
        self.half_sent_since = None;
        if was_large && self.buffer.len() < READ_BYTES {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        Some(frame)
    }

    /// `None` if the client has gone, or has left a request half sent for `stall`.
    pub async fn next(&mut self, stall: Duration) -> Option<Frame> {
        loop {
            if let Some(frame) = self.ready() {
                return Some(frame);
            }
            let open = if self.buffer.is_empty() {
                self.fill().await
            } else {
                if self.buffer.len() >= READ_BYTES && memory::is_short() {
                    memory::wait_for_room().await;
                    self.half_sent_since = None;
                }
                let since = *self.half_sent_since.get_or_insert_with(Instant::now);
                timeout_at(since + stall, self.fill()).await.unwrap_or(false)
            };
            if !open {
                return None;
            }
        }
    }

    /// Returns once the client has closed its side. No request is lost.
    pub async fn closed(&mut self) {
        while self.buffer.len() < READ_AHEAD_BYTES_MAX {
            if !self.fill().await {
                return;
            }
        }
        self.hangup.wait().await;
    }

    pub fn into_reader(self) -> R {
        self.reader
    }

    async fn fill(&mut self) -> bool {
        self.buffer.reserve(READ_BYTES);
        matches!(self.reader.read_buf(&mut self.buffer).await, Ok(1..))
    }
}

/// Mostly the write is done at once, and then needs no timer.
async fn unless_stalled<T>(
    stall: Duration,
    write: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let mut write = std::pin::pin!(write);
    match futures::poll!(&mut write) {
        Poll::Ready(written) => written,
        Poll::Pending => timeout(stall, write).await?,
    }
}

/// It fails if the client takes nothing at all for the stall timeout.
pub(crate) struct Outbox<'a, W> {
    writer: W,
    buffer: Vec<u8>,
    front: &'a Front,
}

impl<'a, W: AsyncWrite + Unpin> Outbox<'a, W> {
    pub fn new(writer: W, front: &'a Front) -> Self {
        Self { writer, buffer: Vec::new(), front }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    pub fn is_full(&self) -> bool {
        self.buffer.len() >= FLUSH_BYTES
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        let (stall, mut rest) =
            (self.front.settings.get().stall_timeout_s.duration(), &self.buffer[..]);
        while !rest.is_empty() {
            match unless_stalled(stall, self.writer.write(rest)).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => rest = &rest[written..],
            }
        }
        self.buffer.clear();
        self.buffer.shrink_to(2 * FLUSH_BYTES);
        unless_stalled(stall, self.writer.flush()).await
    }

    pub async fn close(mut self) -> io::Result<()> {
        timeout(self.front.settings.get().stall_timeout_s.duration(), self.writer.shutdown())
            .await?
    }
}
