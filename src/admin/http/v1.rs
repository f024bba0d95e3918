//! The routes under `/v1`: from a request to a call of the API, and from its answer to a response.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use futures::{StreamExt, TryStreamExt};

use super::{Peer, Shared, guard};
use crate::admin::api::{self, Answer, Call, Caller, Pieces, Place, Problem};
use crate::admin::{tokens, users};
use crate::front::{Interface, Origin};
use crate::proto::internal::HttpCall;

/// How long the rest of a refused body is read. Closing on it would reset the connection, and lose the reply.
const DRAIN: Duration = Duration::from_secs(2);

impl Shared {
    async fn caller_of_api(&self, peer: Peer, parts: &Parts) -> Result<Caller, Problem> {
        let origin = Origin::new(Interface::Http, peer.address, "");
        if let Some(given) = guard::text(&parts.headers, "authorization") {
            let secret =
                given.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            let (_, secret) =
                secret.ok_or_else(|| Problem::new(401, "write Authorization: Bearer TOKEN"))?;
            return Caller::of_token(&self.admin, origin, tokens::hash(secret.trim()));
        }
        let known = self.caller(peer, &parts.headers).await.map_err(|status| match status.code() {
            tonic::Code::Unauthenticated => Problem::new(
                401,
                "this call needs a token from `pdba token add`, as Authorization: Bearer TOKEN",
            ),
            _ => status.into(),
        });
        let (Origin { user, .. }, role) = known?;
        let role = match role {
            users::Role::Admin => tokens::Role::Admin,
            // It is the node that is not fit yet.
            users::Role::Viewer if user.is_empty() && parts.method != "GET" => {
                return Err(Problem::new(503, self.admin.cluster.problem().unwrap_or_default()));
            }
            users::Role::Viewer => tokens::Role::Read,
        };
        Ok(Caller { origin: Origin { user, ..origin }, role, token_hash: Bytes::new() })
    }

    async fn call(
        &self,
        peer: Peer,
        parts: &Parts,
        length: u64,
        body: &mut Option<Pieces>,
    ) -> Result<Answer, Problem> {
        guard::api(self, peer, &parts.headers)
            .map_err(|(status, why)| Problem::new(status.as_u16(), why.trim_end()))?;
        if self.admin.cluster.is_witness() {
            return Err(Problem::new(503, "this node is a witness; ask another"));
        }
        let caller = self.caller_of_api(peer, parts).await.inspect_err(|problem| {
            let (actor, line) =
                (Origin::new(Interface::Http, peer.address, "").actor(0), &parts.uri);
            self.admin.errors.add(
                actor,
                &format!("{} {}", parts.method, line.path()),
                &problem.0.detail,
            );
        })?;
        let (method, path) = (parts.method.as_str(), parts.uri.path());
        let (route, names) = api::find(method, path).map_err(|methods| match &methods[..] {
            [] => Problem::new(404, "there is no such path; /v1/openapi.json lists them"),
            _ => Problem::new(405, format!("this path takes {}", methods.join(", "))),
        })?;
        let text = |name| {
            let values =
                parts.headers.get_all(name).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
            parts.headers.contains_key(name).then(|| Vec::from_iter(values).join(", "))
        };
        if text("content-encoding").is_some_and(|it| it != "identity")
            && route.place != Place::ActiveWithFile
        {
            return Err(Problem::new(415, "only a file to import may be compressed"));
        }
        let head = HttpCall {
            method: route.method.into(),
            path: path.into(),
            query: parts.uri.query().unwrap_or_default().into(),
            content_type: text("content-type").unwrap_or_default(),
            if_match: text("if-match"),
            if_none_match: text("if-none-match"),
            idempotency_key: text("idempotency-key"),
            last_event_id: text("last-event-id"),
        };
        let gathered = match body {
            Some(pieces) if route.place != Place::ActiveWithFile => {
                Call::gather(&self.admin, length, pieces).await?
            }
            _ => Bytes::new(),
        };
        let file = body.take().filter(|_| route.place == Place::ActiveWithFile).into();
        let call = Call { admin: self.admin.clone(), caller, head, names, body: gathered, file };
        Ok(api::answer(route, call).await)
    }

    pub(super) async fn answer(&self, peer: Peer, request: Request) -> Response {
        let (parts, body) = request.into_parts();
        let (length, cut) =
            (body.size_hint().lower(), |_| Problem::new(400, "the body is cut short"));
        let mut body =
            (!body.is_end_stream()).then(|| body.into_data_stream().map_err(cut).boxed());
        let answer = self.call(peer, &parts, length, &mut body).await;
        if let Some(unread) = body.filter(|_| !parts.headers.contains_key(header::EXPECT)) {
            tokio::spawn(tokio::time::timeout(
                DRAIN,
                unread.try_for_each(|_| std::future::ready(Ok(()))),
            ));
        }
        respond(&parts, answer.unwrap_or_else(|problem| Answer::Reply(problem.into())))
    }
}

fn respond(asked: &Parts, answer: Answer) -> Response {
    let mut headers = Vec::new();
    let (status, media_type, body) = match answer {
        Answer::Events(events) => {
            (200, "text/event-stream", Body::from_stream(events.map(Ok::<_, Infallible>)))
        }
        Answer::Reply(reply) => {
            headers.extend(reply.level.map(|level| ("pdba-level", level.to_string())));
            headers.extend([("etag", reply.etag), ("location", reply.location)]);
            headers.extend(reply.is_replayed.then(|| ("idempotent-replayed", "true".into())));
            let media_type =
                if reply.status < 400 { "application/json" } else { "application/problem+json" };
            (reply.status, media_type, reply.body.into())
        }
    };
    headers.extend(match status {
        401 => Some(("www-authenticate", "Bearer".into())),
        405 => api::find("", asked.uri.path()).err().map(|methods| ("allow", methods.join(", "))),
        429 | 503 => Some(("retry-after", "1".into())),
        _ => None,
    });
    let mut response = Response::new(body);
    *response.status_mut() = StatusCode::from_u16(status as u16).unwrap_or(StatusCode::BAD_GATEWAY);
    let fixed = [
        ("content-type", media_type),
        ("cache-control", "no-store"),
        ("x-content-type-options", "nosniff"),
        ("cross-origin-resource-policy", "same-origin"),
    ];
    let own = headers.into_iter().filter(|(_, value)| !value.is_empty());
    let own = own.filter_map(|(name, value)| Some((name, value.try_into().ok()?)));
    for (name, value) in
        fixed.map(|(name, value)| (name, HeaderValue::from_static(value))).into_iter().chain(own)
    {
        response.headers_mut().insert(name, value);
    }
    response
}
