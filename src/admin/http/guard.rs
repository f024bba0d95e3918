//! Keeping other sites' pages out.

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::{Console, Peer, Shared};
use crate::net::Address;

/// No page of another origin can send this without asking first, and asking is never granted.
const OWN_REQUEST: &str = "x-pdba-console";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    form-action 'none'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

type Refusal = (StatusCode, &'static str);

/// A name that somebody else controls could be pointed at this node, and their page would then be ours.
fn check_host(console: &Shared, headers: &HeaderMap) -> Result<(), Refusal> {
    let is_ours = |host: Address| {
        let is_member = |peer: &crate::engine::cluster::Peer| {
            peer.address.parse().is_ok_and(|it: Address| it.host == host.host)
        };
        host.ip().is_some()
            || host.host == "localhost"
            || console.admin.settings.get().http_hosts.0.iter().any(|listed| listed.0 == host.host)
            || console.admin.cluster.members().iter().any(is_member)
    };
    let why =
        "this host name is not in the setting http_hosts; add it, or use the node's address\n";
    let host = text(headers, "host").and_then(|host| host.parse().ok());
    host.is_some_and(is_ours).then_some(()).ok_or((StatusCode::MISDIRECTED_REQUEST, why))
}

fn is_private(console: &Shared, peer: Peer) -> bool {
    peer.is_encrypted || peer.is_loopback() || console.access.insecure
}

/// Whether a header that names a page is absent, or names one of ours.
fn is_own_page(headers: &HeaderMap, name: &str) -> bool {
    text(headers, name).is_none_or(|url| url.split('/').nth(2) == text(headers, "host"))
}

/// A browser says which site a request comes from, and no page can keep it from that.
pub(super) fn api(console: &Shared, peer: Peer, headers: &HeaderMap) -> Result<(), Refusal> {
    check_host(console, headers)?;
    if !is_private(console, peer) {
        return Err((StatusCode::FORBIDDEN, "the API needs TLS: use https://"));
    }
    let is_own = is_own_page(headers, "origin")
        && is_own_page(headers, "referer")
        && text(headers, "sec-fetch-site")
            .is_none_or(|site| ["same-origin", "none"].contains(&site));
    is_own
        .then_some(())
        .ok_or((StatusCode::FORBIDDEN, "a page of another site may make no request"))
}

pub(super) async fn host(State(console): State<Console>, request: Request, next: Next) -> Response {
    match check_host(&console, request.headers()) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    }
}

pub(super) async fn console(
    State(console): State<Console>,
    Extension(peer): Extension<Peer>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let is_own = headers.contains_key(OWN_REQUEST)
        && is_own_page(headers, "origin")
        && text(headers, "sec-fetch-site").is_none_or(|site| site == "same-origin");
    let mut response = if !is_private(&console, peer) {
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
