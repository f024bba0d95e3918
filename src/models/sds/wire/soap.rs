//! SOAP over HTTP. A transaction belongs to the TCP connection that it was started on.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::request::Request;
use super::session::Session;
use super::{MESSAGE_BYTES_MAX, OVERSIZED_WAIT};
use crate::front::{Caller, Front, LINGER};
use crate::models::sds::code::Code;
use crate::process::memory;
use crate::text::xml::escape;

/// A request of up to this size is read even while memory is short.
const SMALL_BYTES: u64 = 16 << 10;
const WSDL: &str = include_str!("sds.wsdl");

type Reply = hyper::Response<Full<Bytes>>;
type Calls = mpsc::Sender<(Request, oneshot::Sender<String>)>;

/// `scheme` is how the client has reached the port.
pub(crate) async fn converse(front: Arc<Front>, caller: Caller, scheme: &'static str) {
    let Caller { mut reader, writer, hangup, origin, place } = caller;
    let exchanges = front.meters.of(origin.interface).exchanges();
    let Some(mut session) = Session::open(&front, &origin, &exchanges) else { return };
    drop(place);
    let (calls, mut called) = mpsc::channel(1);
    let shared = front.clone();
    let service = service_fn(move |call| answer(shared.clone(), calls.clone(), call, scheme));
    let socket = TokioIo::new(tokio::io::join(&mut reader, writer));
    let run = async move {
        while let Some((request, reply)) = session.wait_for(called.recv()).await {
            let pending = session.handle(request, hangup.wait()).await;
            _ = reply.send(pending.settle().await.to_soap());
        }
    };
    let conversation = async {
        let mut http = http1::Builder::new();
        http.title_case_headers(true).half_close(true);
        let mut connection = std::pin::pin!(http.serve_connection(socket, service));
        tokio::select! {
            _ = connection.as_mut() => return,
            () = run => connection.as_mut().graceful_shutdown(),
        }
        _ = timeout(LINGER, connection).await;
    };
    if front.oversee(&origin, conversation).await.is_some() {
        front.linger(None, reader, OVERSIZED_WAIT).await;
    }
}

fn reply(status: StatusCode, content_type: &'static str, text: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(Full::new(text.into()));
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}

fn closing(mut reply: Reply) -> Reply {
    reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    reply
}

async fn answer(
    front: Arc<Front>,
    calls: Calls,
    call: hyper::Request<Incoming>,
    scheme: &str,
) -> Result<Reply, Infallible> {
    let refuse = |status, why: &'static str| Ok(closing(reply(status, "text/plain", why)));
    let xml = |text: String| reply(StatusCode::OK, "text/xml; charset=utf-8", text);
    // Any web page can have a browser post to a loopback address, but not without saying so.
    if call.headers().contains_key(header::ORIGIN) {
        return refuse(StatusCode::FORBIDDEN, "this port is not for browsers\n");
    }
    if call.method() == Method::GET {
        let host = call
            .headers()
            .get(header::HOST)
            .and_then(|host| host.to_str().ok())
            .unwrap_or("localhost");
        return Ok(xml(
            WSDL.replace("http://localhost:5876/", &format!("{scheme}://{}/", escape(host)))
        ));
    }
    if call.method() != Method::POST {
        return refuse(StatusCode::METHOD_NOT_ALLOWED, "POST a request, or GET the WSDL\n");
    }
    let mut message = None;
    if call.body().size_hint().lower() <= MESSAGE_BYTES_MAX as u64 {
        if call.body().size_hint().upper().is_none_or(|bytes| bytes > SMALL_BYTES) {
            memory::wait_for_room().await;
        }
        let body = Limited::new(call.into_body(), MESSAGE_BYTES_MAX).collect();
        let Ok(body) = timeout(front.settings.get().stall_timeout_s.duration(), body).await else {
            return refuse(StatusCode::REQUEST_TIMEOUT, "the request was left half sent\n");
        };
        message = body.ok().map(|body| body.to_bytes());
    }
    let request = message.as_deref().map(Request::from_soap).unwrap_or_else(|| {
        Request::refused(
            Code::InvalidXml.because(format!("a message is at most {MESSAGE_BYTES_MAX} bytes")),
            "",
        )
    });
    let (reply, answered) = oneshot::channel();
    _ = calls.send((request, reply)).await;
    match answered.await {
        Ok(text) if message.is_some() => Ok(xml(text)),
        Ok(text) => Ok(closing(xml(text))),
        Err(_) => {
            refuse(StatusCode::SERVICE_UNAVAILABLE, "the request was not run; connect again\n")
        }
    }
}
