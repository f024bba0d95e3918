//! Every call of the API.

use std::sync::{Arc, LazyLock};

use serde_json::{Map, Value};

use super::call::Call;
use super::problem::Result;
use super::route::{NoQuery, Place, Route, Sent};
use super::{changes, jobs, numbers, openapi, operations, records, writes};
use crate::admin::tokens::Role;

const ONCE: &[&str] = &["Idempotency-Key"];
const GUARDED: &[&str] = &["Idempotency-Key", "If-Match"];
const RESUMED: &[&str] = &["Last-Event-ID"];

#[rustfmt::skip]
static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| vec![
    Route::new("GET /v1/records", "list_kinds", records::kinds, "The kinds of record, with their counts and fields"),
    Route::new("GET /v1/records/{kind}", "list", records::list, "A page of records, in the order of their keys"),
    Route::new("GET /v1/records/{kind}/{key}", "get", records::get, "One record"),
    Route {
        statuses: &[200, 201],
        ..Route::new("PUT /v1/records/{kind}/{key}", "put", records::put, "Make or replace a record. A field that is left out is cleared")
            .writes(&["Idempotency-Key", "If-Match", "If-None-Match"])
    },
    Route::new("PATCH /v1/records/{kind}/{key}", "patch", records::patch, "Set some fields of a record. Null clears one").writes(GUARDED),
    Route::new("DELETE /v1/records/{kind}/{key}", "delete", records::delete, "Delete a record").writes(GUARDED),
    Route::new("POST /v1/transactions", "transact", records::transact, "Apply operations in their order, all or none").writes(ONCE),
    Route::new("POST /v1/udr/requests", "run_udr_request", writes::udr_request, "Run one request as an .ixml file has it").writes(ONCE),
    Route::new("GET /v1/numbers/{number}/history", "get_history", numbers::history, "Who has changed a number or a name, and from what"),
    Route::new("GET /v1/numbers/{number}/lookup", "look_up", numbers::look_up, "What a card at this node's level would answer"),
    Route { headers: RESUMED, ..Route::new("GET /v1/changes", "follow_changes", changes::follow, "Every level, as a server-sent event whose id is that level") },
    Route::new("GET /v1/status", "get_status", operations::status, "How this node and the other members are"),
    Route { role: Role::Admin, ..Route::new("POST /v1/switchover", "switch_over", operations::switch_over, "Make another node the active") },
    Route::new("GET /v1/cards", "list_cards", operations::cards, "The cards, and how far they are"),
    Route::new("GET /v1/dsm-report", "get_dsm_report", operations::report, "How many cards have reached which level"),
    Route { headers: RESUMED, ..Route::new("GET /v1/dsm-reports", "follow_dsm_reports", operations::reports, "The same at intervals, as server-sent events") },
    Route {
        place: Place::ActiveWithFile,
        statuses: &[202],
        ..Route::new("POST /v1/imports", "start_import", jobs::import, "Upload a file, and start the job that imports it").writes(ONCE)
    },
    Route::new("GET /v1/jobs", "list_jobs", jobs::list, "The jobs, the newest first"),
    Route::new("GET /v1/jobs/{id}", "get_job", jobs::get, "How far a job is"),
    Route::new("GET /v1/jobs/{id}/failures", "list_failures", jobs::failures, "A page of the lines of a job that have failed"),
    Route::new("POST /v1/jobs/{id}/cancel", "cancel_job", jobs::cancel, "Stop a job. What it has applied stays").writes(&[]),
    Route::new("GET /v1/openapi.json", "get_openapi", describe, "This description"),
]);

/// The error has the methods that the path does take.
pub(crate) fn find(
    method: &str,
    path: &str,
) -> std::result::Result<(&'static Route, Vec<String>), Vec<&'static str>> {
    let method = if method == "HEAD" { "GET" } else { method };
    let mut own = ROUTES.iter().filter(|route| route.method == method);
    own.find_map(|route| Some((route, route.names_in(path)?))).ok_or_else(|| {
        ROUTES.iter().filter(|route| route.names_in(path).is_some()).map(|it| it.method).collect()
    })
}

async fn describe(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<Map<String, Value>>> {
    let kinds =
        Vec::from_iter(call.admin.catalogs.editors(&call.admin.settings.get()).map(|it| it.kind));
    Sent::ok(crate::engine::store::blocking(move || openapi::document(&ROUTES, &kinds)).await)
}
