//! The messages that have come over a connection.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use oxirush_sctp::{ConnectedSocket, NotificationOrData};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{Framing, Length};

const READ_BYTES: usize = 32 << 10;
const READ_MESSAGES: usize = 64;

pub(crate) enum Inbox {
    Stream {
        reader: Box<dyn AsyncRead + Send + Unpin>,
        framing: &'static Framing,
        buffer: Vec<u8>,
        taken: usize,
    },
    Association {
        socket: Arc<ConnectedSocket>,
        waiting: VecDeque<Vec<u8>>,
        last: Vec<u8>,
    },
}

/// The start of what cannot be cut into messages.
pub(crate) struct Unframed<'a>(pub &'a [u8]);

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "it has closed the connection")
}

impl Inbox {
    /// Waits for more. It may be cancelled, and loses nothing then.
    pub async fn fill(&mut self) -> io::Result<()> {
        match self {
            Self::Stream { reader, buffer, taken, .. } => {
                buffer.drain(..std::mem::take(taken));
                buffer.reserve(READ_BYTES);
                (reader.read_buf(buffer).await? > 0).then_some(()).ok_or_else(closed)
            }
            Self::Association { socket, waiting, .. } => {
                let mut arrivals = Vec::new();
                match socket.recv_many(&mut arrivals, READ_MESSAGES).await {
                    Ok(0) => return Err(closed()),
                    // It was too long, and has been dropped. An empty one stands for it.
                    Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                        waiting.push_back(Vec::new())
                    }
                    received => _ = received?,
                }
                waiting.extend(arrivals.into_iter().filter_map(|arrival| match arrival {
                    NotificationOrData::Data(data) => Some(data.payload),
                    _ => None,
                }));
                Ok(())
            }
        }
    }

    fn has_something(&self) -> bool {
        match self {
            Self::Stream { framing, buffer, taken, .. } => {
                !matches!(first_of(&buffer[*taken..], framing), Ok(None))
            }
            Self::Association { waiting, .. } => !waiting.is_empty(),
        }
    }

    /// The next of those that have come. Over SCTP, its own length need not be true.
    pub fn take(&mut self) -> Result<Option<&[u8]>, Unframed<'_>> {
        match self {
            Self::Stream { framing, buffer, taken, .. } => {
                let message = first_of(&buffer[*taken..], framing)?;
                *taken += message.map_or(0, <[u8]>::len);
                Ok(message)
            }
            Self::Association { waiting, last, .. } => Ok(waiting.pop_front().map(|message| {
                *last = message;
                &last[..]
            })),
        }
    }

    pub(super) fn discard(&mut self) {
        match self {
            Self::Stream { buffer, taken, .. } => *taken = buffer.len(),
            Self::Association { waiting, .. } => waiting.clear(),
        }
    }

    pub async fn next(&mut self) -> io::Result<&[u8]> {
        while !self.has_something() {
            self.fill().await?;
        }
        let unframed = || io::Error::other("what it sends is not of this protocol");
        self.take().ok().flatten().ok_or_else(unframed)
    }
}

fn first_of<'a>(bytes: &'a [u8], framing: &Framing) -> Result<Option<&'a [u8]>, Unframed<'a>> {
    match (framing.length)(bytes) {
        Length::NotYetKnown if bytes.len() <= framing.bytes_max => Ok(None),
        Length::Is(length) if length <= framing.bytes_max => Ok(bytes.get(..length)),
        _ => Err(Unframed(bytes)),
    }
}
