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
use crate::net::tls::revoked::{self, Serial};
use crate::net::{Guests, Wire};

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
                    let Some(tls) = eir.tls.clone() else {
                        return eir.converse(&builder, socket, asker).await;
                    };
                    if let Ok(Ok(stream)) = timeout(PATIENCE, tls.accept(socket)).await {
                        let serial = Serial::of(stream.get_ref().1.peer_certificates());
                        tokio::select! {
                            biased;
                            _ = revoked::wait_for(serial) => {}
                            () = eir.converse(&builder, stream, asker) => {}
                        }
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
        if let Ok(Ok(wire)) = timeout(PATIENCE, Wire::greeted(socket)).await {
            _ = builder.serve_connection(TokioIo::new(wire), service).await;
        }
    }
}
