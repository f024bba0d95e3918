//! Connections, with TLS or without, in either version of HTTP.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::Eir;
use crate::net::Guests;

const PATIENCE: Duration = Duration::from_secs(30);
const REQUEST_BYTES_MAX: u32 = 16 << 10;

impl Eir {
    pub async fn serve(self, listener: TcpListener, guests: Guests) -> Infallible {
        let mut builder = Builder::new(TokioExecutor::new());
        builder
            .http1()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .max_buf_size(REQUEST_BYTES_MAX as usize);
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(PATIENCE)
            .max_header_list_size(REQUEST_BYTES_MAX);
        guests
            .serve(listener, move |socket, asker| {
                let (eir, builder) = (self.clone(), builder.clone());
                async move {
                    // Which version of HTTP it is shows only in the first bytes, and hyper would wait for ever.
                    if timeout(PATIENCE, socket.readable()).await.is_err() {
                        return;
                    }
                    let Some(tls) = eir.tls.clone() else {
                        return eir.converse(&builder, socket, asker).await;
                    };
                    if let Ok(Ok(stream)) = timeout(PATIENCE, tls.accept(socket)).await {
                        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                        let builder =
                            if is_http2 { builder.http2_only() } else { builder.http1_only() };
                        eir.converse(&builder, stream, asker).await;
                    }
                }
            })
            .await
    }

    async fn converse(
        self,
        builder: &Builder<TokioExecutor>,
        socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        asker: SocketAddr,
    ) {
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(self.respond(&request, asker)))
        });
        _ = builder.serve_connection(TokioIo::new(socket), service).await;
    }
}
