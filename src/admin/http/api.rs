//! The console's calls: the admin API's own methods, with their messages as JSON. They are private to
//! the page that comes with them.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures::TryStreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tonic::{Code, Request, Status};

use super::{Console, Peer};
use crate::admin::Admin;
use crate::admin::users::Role;
use crate::front::Origin;
use crate::process::secrets::{self, HIDDEN};
use crate::proto::v1::admin_server::Admin as Core;
use crate::proto::v1::catalog_server::Catalog;
use crate::proto::v1::jobs_server::Jobs;
use crate::proto::v1::operations_server::Operations;
use crate::proto::v1::rtdb_server::Rtdb;
use crate::proto::v1::{self as pb};

const MESSAGE_BYTES_MAX: usize = 256 << 10;
const PIECE_BYTES_MAX: usize = 1 << 20;
const BODY_WAIT: Duration = Duration::from_secs(60);

struct Failure(Status);

type Answer = Result<Response, Failure>;

impl<E: Into<Status>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let code = match self.0.code() {
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::Aborted | Code::FailedPrecondition => StatusCode::CONFLICT,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (code, secrets::hide(self.0.message()).into_owned()).into_response()
    }
}

/// Somebody who may use the console.
struct Caller(Origin, Role);

impl FromRequestParts<Console> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, console: &Console) -> Result<Self, Failure> {
        let peer = parts.extensions.get().ok_or_else(|| Status::internal("no client address"))?;
        let (origin, role) = console.caller(*peer, &parts.headers).await?;
        Ok(Self(origin, role))
    }
}

impl Caller {
    fn request<T>(&self, needed: Role, message: T) -> Result<Request<T>, Status> {
        if self.1 < needed {
            return Err(Status::permission_denied("only an admin may do that"));
        }
        let mut request = Request::new(message);
        request.extensions_mut().insert(self.0.clone());
        Ok(request)
    }
}

async fn bytes(body: Body, bytes_max: usize) -> Result<Bytes, Status> {
    let read = tokio::time::timeout(BODY_WAIT, axum::body::to_bytes(body, bytes_max)).await;
    let why = || {
        Status::invalid_argument(format!(
            "the request is cut short, or longer than {bytes_max} bytes"
        ))
    };
    read.ok().and_then(Result::ok).ok_or_else(why)
}

async fn message<T: DeserializeOwned>(body: Body) -> Result<T, Status> {
    let bytes = bytes(body, MESSAGE_BYTES_MAX).await?;
    serde_json::from_slice(&bytes).map_err(|error| Status::invalid_argument(error.to_string()))
}

pub(super) fn routes() -> Router<Console> {
    Router::new()
        .route("/api/log_in", post(log_in))
        .route("/api/log_out", post(log_out))
        .route("/api/upload", post(upload))
        .route("/api/{method}", post(call))
        .route("/download/{ticket}", get(download))
}

/// A change is seen through, and logged, even if its browser goes.
async fn call(
    State(console): State<Console>,
    Path(method): Path<String>,
    caller: Caller,
    body: Body,
) -> Answer {
    let called = tokio::spawn(async move { dispatch(&console, &method, &caller, body).await });
    called.await.map_err(|error| Status::internal(error.to_string()))?
}

async fn dispatch(console: &Console, method: &str, caller: &Caller, body: Body) -> Answer {
    let admin: &Admin = &console.admin;
    macro_rules! methods {
        ($($role:ident: $($service:ident::$name:ident),*;)*) => {
            $($(if method == stringify!($name) {
                let request = caller.request(Role::$role, message(body).await?)?;
                return Ok(Json($service::$name(admin, request).await?.into_inner()).into_response());
            })*)*
        };
    }
    methods! {
        Viewer: Core::status, Operations::list_alarms, Operations::get_activity, Operations::list_connections,
            Operations::read_log, Catalog::list_kinds, Catalog::list_records, Jobs::list_jobs, Jobs::get_job,
            Jobs::list_routines;
        Admin: Core::change_setting, Core::switchover, Core::remove_card, Operations::close_connection,
            Operations::list_users, Operations::set_user, Operations::remove_user, Catalog::edit_record,
            Jobs::start_import, Jobs::cancel_job, Jobs::undo_job, Jobs::add_routine, Jobs::remove_routine;
    }
    let Caller(origin, role) = caller;
    Ok(match method {
        "who" => Json(json!({ "name": origin.user, "role": role.to_string() })).into_response(),
        "list_cards" => {
            Json(admin.rtdb.list_cards(Request::new(pb::ListCardsRequest {})).await?.into_inner())
                .into_response()
        }
        "list_settings" => {
            let mut reply =
                admin.list_settings(Request::new(message(body).await?)).await?.into_inner();
            let hidden = reply
                .settings
                .iter_mut()
                .filter(|setting| setting.is_secret && *role < Role::Admin);
            hidden.for_each(|setting| setting.value = HIDDEN.into());
            Json(reply).into_response()
        }
        "export" => {
            let request: pb::ExportRequest =
                caller.request(Role::Admin, message(body).await?)?.into_inner();
            admin.jobs.file_name("", &request)?;
            Json(json!({ "ticket": console.sessions.ticket(origin.clone(), request) }))
                .into_response()
        }
        _ => return Err(Status::not_found("there is no such call").into()),
    })
}

#[derive(Deserialize)]
struct Login {
    name: String,
    password: String,
}

async fn log_in(
    State(console): State<Console>,
    Extension(peer): Extension<Peer>,
    body: Body,
) -> Answer {
    let Login { name, password } = message(body).await?;
    Ok(([(header::SET_COOKIE, console.log_in(peer, name, password).await?)], Json(json!({})))
        .into_response())
}

async fn log_out(State(console): State<Console>, headers: HeaderMap) -> Response {
    ([(header::SET_COOKIE, console.sessions.log_out(&headers))], Json(json!({}))).into_response()
}

async fn upload(
    State(console): State<Console>,
    caller: Caller,
    Query(piece): Query<pb::UploadRequest>,
    body: Body,
) -> Answer {
    let mut request = caller.request(Role::Admin, piece)?;
    request.get_mut().data = bytes(body, PIECE_BYTES_MAX).await?;
    Ok(Json(console.admin.upload(request).await?.into_inner()).into_response())
}

/// If the export breaks off, so does the connection, and the browser keeps no file.
async fn download(State(console): State<Console>, Path(ticket): Path<String>) -> Answer {
    let redeemed = console.sessions.redeem(&ticket);
    let (origin, request) =
        redeemed.ok_or_else(|| Status::not_found("this link has been used, or is too old"))?;
    let attachment =
        format!("attachment; filename=\"{}\"", console.admin.jobs.file_name("pdba", &request)?);
    let chunks = console
        .admin
        .export(Caller(origin, Role::Admin).request(Role::Admin, request)?)
        .await?
        .into_inner();
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, &attachment),
    ];
    Ok((headers, Body::from_stream(chunks.map_ok(|chunk| chunk.data))).into_response())
}
