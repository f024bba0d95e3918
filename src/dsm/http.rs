//! A card's HTTP port: its health checks and its metrics.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::net::TcpListener;

use super::freshness::USUAL_AGE;
use super::{Card, Meters};
use crate::net::Guests;
use crate::net::tls::folders;
use crate::process::gauges::Gauges;
use crate::rtdb::Status;
use crate::values::Keyword;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Http {
    pub card: Card,
    pub meters: Meters,
    /// Who may have the metrics and the details. Anyone may have the checks' status.
    pub guests: Guests,
}

#[derive(Clone, Copy)]
struct IsGuest(bool);

impl Http {
    pub async fn serve(self, listener: TcpListener) -> Infallible {
        let page = |show: fn(&Self, bool) -> Response| {
            let http = self.clone();
            get(move |Extension(IsGuest(is_guest))| std::future::ready(show(&http, is_guest)))
        };
        let router = Router::new()
            .route("/healthz", page(Self::health))
            .route("/readyz", page(Self::readiness))
            .route("/metrics", page(Self::metrics));
        let serve = |socket, address: SocketAddr| {
            let router = router.clone().layer(Extension(IsGuest(self.guests.admit(address))));
            let mut server = http1::Builder::new();
            server.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
            let served =
                server.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router));
            async { _ = served.await }
        };
        self.guests.serve_with(&Guests::anyone(), listener, serve).await
    }

    /// It is 200 whatever is wrong, since a restart would mend none of that, and may lose the copy.
    fn health(&self, is_guest: bool) -> Response {
        let (card, report) = (&self.card, self.card.report.borrow().clone());
        if !is_guest {
            return Json(json!({ "answers": card.answers() })).into_response();
        }
        let (age, node) = (card.freshness.age(), card.freshness.node());
        let is_old = card.level().is_some() && age > USUAL_AGE;
        let problems = [
            card.readiness().err().map(|why| why.to_string()),
            Some(report.refusal.clone()).filter(|it| !it.is_empty()).map(|it| format!("it {it}")),
            Some(report.problem.clone()).filter(|it| !it.is_empty()),
            is_old.then(|| card.why_old()),
            card.freshness.has_twin().then(|| "another card has its CLLI and location".into()),
            Some(report.disk_problem.clone()).filter(|it| !it.is_empty()),
            Some(report.certificate_problem.clone()).filter(|it| !it.is_empty()),
            card.unregistered.lock().clone(),
        ];
        let peers = card.roster.list();
        let problems = problems.into_iter().chain(peers.iter().map(|peer| peer.trouble()));
        Json(json!({
            "card": card.name(),
            "answers": card.answers(),
            "status": report.state().word(),
            "database": *card.database.lock(),
            "level": card.level(),
            "level_age_s": age.as_secs(),
            "node": node.as_ref().ok(),
            "without_node_s": node.as_ref().err().map_or(0, Duration::as_secs),
            "problems": Vec::from_iter(problems.flatten()),
            "peers": peers,
        }))
        .into_response()
    }

    fn readiness(&self, _: bool) -> Response {
        match self.card.readiness() {
            Ok(()) => "ready\n".into_response(),
            Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")).into_response(),
        }
    }

    fn metrics(&self, is_guest: bool) -> Response {
        if !is_guest {
            return (StatusCode::FORBIDDEN, "this address is not in --allow\n").into_response();
        }
        match self.gauges().and_then(|gauges| gauges.page(&self.meters.registry)) {
            Ok(page) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], page).into_response(),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        }
    }

    fn gauges(&self) -> prometheus::Result<Gauges> {
        let (card, report) = (&self.card, self.card.report.borrow().clone());
        let (gauges, freshness) = (Gauges::of_process(card.registry()?)?, &card.freshness);
        let without_node = freshness.node().err().unwrap_or_default();
        let all: [(_, _, u64); 9] = [
            ("ready", "1 while the card answers look-ups", card.answers().into()),
            ("level", "The level that it answers from", card.level().unwrap_or(0)),
            (
                "level_age_seconds",
                "Since that was known to be the latest",
                freshness.age().as_secs(),
            ),
            (
                "without_node_seconds",
                "For how long it has followed no node",
                without_node.as_secs(),
            ),
            ("memory_bytes", "The size of its copy", report.memory_bytes),
            (
                "refusing",
                "1 while it refuses the data of a node",
                (!report.refusal.is_empty()).into(),
            ),
            (
                "nrf_failing",
                "1 while its NRF cannot be told of it",
                card.unregistered.lock().is_some().into(),
            ),
            ("twin", "1 while another card has its name", freshness.has_twin().into()),
            (
                "disk_failing",
                "1 while its copy on disk is not kept up",
                (!report.disk_problem.is_empty()).into(),
            ),
        ];
        for (name, help, value) in all {
            gauges.one(&format!("dsm_{name}"), help, value)?;
        }
        let help = "When the first certificate in a file expires";
        gauges.each("dsm_certificate_expiry_seconds", help, ["file"], folders::ends())?;
        let peers = card.roster.list();
        let peers =
            peers.iter().map(|it| ([it.protocol.clone(), it.name.clone()], it.is_open().into()));
        gauges.each(
            "dsm_peer_up",
            "1 for a signalling peer that is open",
            ["protocol", "peer"],
            peers,
        )?;
        let statuses =
            Status::ALL.iter().map(|it| ([it.to_string()], (*it == report.state()).into()));
        gauges.each("dsm_status", "1 for the status that it has", ["status"], statuses)?;
        Ok(gauges)
    }
}
