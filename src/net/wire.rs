//! A connection for HTTP/2 that can be ended from outside, though hyper or tonic owns it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{self, BoxFuture, MaybeDone};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(crate) struct Wire<S> {
    stream: S,
    /// Taken from the stream, and yet to be read.
    start: Bytes,
    /// Gives the reason.
    end: MaybeDone<BoxFuture<'static, &'static str>>,
}

impl<S: AsyncRead + Unpin> Wire<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, start: Bytes::new(), end: future::maybe_done(future::pending().boxed()) }
    }

    /// Returns once the client has shown which version of HTTP it speaks. Up to there hyper would
    /// wait for ever, since none of its timeouts has begun.
    pub async fn greeted(mut stream: S) -> io::Result<Self> {
        let (mut start, mut length) = ([0; PREFACE.len()], 0);
        while length < PREFACE.len() && PREFACE.starts_with(&start[..length]) {
            match stream.read(&mut start[length..]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => length += count,
            }
        }
        Ok(Self { start: Bytes::copy_from_slice(&start[..length]), ..Self::new(stream) })
    }

    pub(super) fn until(self, end: impl Future<Output = &'static str> + Send + 'static) -> Self {
        Self { end: future::maybe_done(end.boxed()), ..self }
    }

    fn stream(&mut self, context: &mut Context) -> io::Result<Pin<&mut S>> {
        _ = self.end.poll_unpin(context);
        match self.end {
            MaybeDone::Done(why) => Err(io::Error::other(why)),
            _ => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Wire<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.start.is_empty() {
            return self.stream(context)?.poll_read(context, buffer);
        }
        let count = self.start.len().min(buffer.remaining());
        buffer.put_slice(&self.start.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Wire<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.stream(context)?.poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_shutdown(context)
    }
}

impl<S: Connected> Connected for Wire<S> {
    type ConnectInfo = S::ConnectInfo;

    fn connect_info(&self) -> S::ConnectInfo {
        self.stream.connect_info()
    }
}
