//! Keeping other sites' pages out.

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::{Console, Peer};
use crate::net::Address;

/// No page of another origin can send this without asking first, and asking is never granted.
const OWN_REQUEST: &str = "x-pdba-console";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    form-action 'none'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// A name that somebody else controls could be pointed at this node, and their page would then be ours.
pub(super) async fn host(State(console): State<Console>, request: Request, next: Next) -> Response {
    let is_ours = |host: Address| {
        let is_member = |peer: &crate::engine::cluster::Peer| {
            peer.address.parse().is_ok_and(|it: Address| it.host == host.host)
        };
        host.ip().is_some()
            || host.host == "localhost"
            || console.admin.settings.get().http_hosts.0.iter().any(|listed| listed.0 == host.host)
            || console.admin.cluster.members().iter().any(is_member)
    };
    if !text(request.headers(), "host").and_then(|host| host.parse().ok()).is_some_and(is_ours) {
        let why =
            "this host name is not in the setting http_hosts; add it, or use the node's address\n";
        return (StatusCode::MISDIRECTED_REQUEST, why).into_response();
    }
    next.run(request).await
}

pub(super) async fn console(
    State(console): State<Console>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let is_own_origin =
        |origin: &str| origin.split_once("://").map(|(_, host)| host) == text(headers, "host");
    let is_own = headers.contains_key(OWN_REQUEST)
        && text(headers, "origin").is_none_or(is_own_origin)
        && text(headers, "sec-fetch-site").is_none_or(|site| site == "same-origin");
    let mut response = if !(peer.is_encrypted || peer.is_loopback() || console.access.insecure) {
        (StatusCode::FORBIDDEN, "the console needs TLS: use https://\n").into_response()
    } else if !is_own && ![Method::GET, Method::HEAD].contains(request.method()) {
        (StatusCode::FORBIDDEN, "only the console's own page may make this request\n")
            .into_response()
    } else {
        next.run(request).await
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
