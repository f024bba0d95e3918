//! The calls about the cluster and its cards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::{JsonSchema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::call::Call;
use super::events::{self, Outlet, Seconds};
use super::problem::{Problem, Result};
use super::route::{Events, Input, Json, NoQuery, Sent};
use super::values::{Level, Within};
use crate::proto::v1::admin_server::Admin;
use crate::proto::v1::{self as pb, StatusRequest, SwitchoverRequest};
use crate::rtdb::Basis;

const SWITCHOVER_WAIT_S: u32 = 5;

#[derive(Serialize, JsonSchema)]
pub(super) struct Status {
    /// The node that answers.
    name: String,
    version: String,
    active: bool,
    level: u64,
    /// Of the provisioned data, in hex. Equal data gives an equal one.
    checksum: String,
    /// Why this node answers no reads, or null.
    problem: Option<String>,
    notes: Vec<String>,
    /// How many records there are of each kind.
    counts: BTreeMap<&'static str, u64>,
    members: Vec<Member>,
}

#[derive(Serialize, JsonSchema)]
struct Member {
    name: String,
    /// Of its gRPC port.
    address: String,
    site: String,
    voter: bool,
    witness: bool,
    reachable: bool,
    active: bool,
    level: u64,
    problem: Option<String>,
}

pub(super) fn unless_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

pub(super) async fn status(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<Status>> {
    let status =
        call.admin.status(call.request(StatusRequest { fresh: false })).await?.into_inner();
    let pb::StatusReply { name, version, active, level, notes, .. } = status;
    let (view, checksum) = (call.admin.engine.committed(), format!("{:016x}", status.checksum));
    let counts =
        call.admin.catalogs.kinds().map(|(_, it)| (it.name, view.head().tallies.rows(it.table)));
    let members = status.members.into_iter().map(|member| {
        let pb::Member { name, address, site, voter, witness, reachable, active, level, .. } =
            member;
        let problem = unless_empty(member.problem);
        Member { name, address, site, voter, witness, reachable, active, level, problem }
    });
    let (problem, counts, members) =
        (unless_empty(status.problem), counts.collect(), members.collect());
    Sent::at(
        level,
        Status { name, version, active, level, checksum, problem, notes, counts, members },
    )
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Switchover {
    /// A node's name. With one the call is safe to repeat. Without, the active chooses.
    to: Option<String>,
    /// How long to wait for an open write transaction. It is 5 unless given.
    timeout_s: Option<Within<0, 3600>>,
    /// Break that transaction off, or do without an active that cannot be reached.
    #[serde(default)]
    force: bool,
}

impl Input for Switchover {
    fn read(call: &Call) -> Result<Self> {
        let asked = if call.body.is_empty() { Self::default() } else { Json::read(call)?.0 };
        if call.head.idempotency_key.is_some() && asked.to.is_none() {
            let why = "a switchover is safe to repeat only if it names its node";
            return Err(Problem::new(422, why).in_field("to"));
        }
        Ok(asked)
    }

    fn content(schemas: &mut SchemaGenerator) -> Option<Value> {
        Json::<Self>::content(schemas)
    }
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Switched {
    /// The new active's name.
    active: String,
}

pub(super) async fn switch_over(
    call: Arc<Call>,
    _: NoQuery,
    asked: Switchover,
) -> Result<Sent<Switched>> {
    let request = call.request(SwitchoverRequest {
        to: asked.to.unwrap_or_default(),
        timeout_s: asked.timeout_s.map_or(SWITCHOVER_WAIT_S, |it| it.0 as u32),
        force: asked.force,
        release: false,
    });
    Sent::ok(Switched { active: call.admin.switchover(request).await?.into_inner().active })
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Cards {
    cards: Vec<Card>,
}

#[derive(Serialize, JsonSchema)]
struct Card {
    clli: String,
    cardloc: u32,
    /// loading, resync, coherent, incoherent, inconsistent or corrupt.
    status: String,
    level: u64,
    /// How much it has loaded, while it is loading.
    loadperc: u32,
    /// The node that it follows.
    node: String,
    /// Null once its stream has ended.
    address: Option<String>,
    problem: Option<String>,
}

impl From<pb::Card> for Card {
    fn from(card: pb::Card) -> Self {
        let status = card.state().to_string();
        let pb::Card { clli, cardloc, level, loadperc, node, .. } = card;
        let (address, problem) = (unless_empty(card.address), unless_empty(card.problem));
        Self { clli, cardloc, status, level, loadperc, node, address, problem }
    }
}

pub(super) async fn cards(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<Cards>> {
    Sent::ok(Cards { cards: call.admin.rtdb.cards().await?.into_iter().map(Into::into).collect() })
}

#[derive(Serialize, JsonSchema)]
pub(super) struct DsmReport {
    level: u64,
    /// The share of the known cards that have reached the level, rounded down.
    percent: u32,
    known: u32,
    /// Those that have not.
    behind: Vec<Card>,
}

impl From<pb::DsmReport> for DsmReport {
    fn from(pb::DsmReport { level, percent, known, behind }: pb::DsmReport) -> Self {
        Self { level, percent, known, behind: behind.into_iter().map(Into::into).collect() }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Reported {
    /// Report on the highest level that this share of the cards has reached. It is the setting dsmrpt_percent unless given.
    percent: Option<Within<1, 100>>,
    /// Report on this level instead.
    level: Option<Level>,
}

pub(super) async fn report(call: Arc<Call>, asked: Reported, (): ()) -> Result<Sent<DsmReport>> {
    let basis = match (asked.percent, asked.level) {
        (Some(_), Some(_)) => return Err(Problem::new(422, "give a percent or a level, not both")),
        (Some(percent), None) => Some(Basis::Percent(percent.0 as u32)),
        (None, level) => level.map(|level| Basis::Level(level.0)),
    };
    Sent::ok(call.admin.rtdb.report(basis).await?.into())
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Reporting {
    /// As for one report.
    percent: Option<Within<1, 100>>,
    /// It is the setting dsmrpt_interval_s unless given.
    interval_s: Option<Within<1, 86_400>>,
    /// Leave out the reports on this level and on earlier ones.
    after_level: Option<Level>,
    /// End the stream after so many seconds.
    for_s: Option<Seconds>,
}

pub(super) async fn reports(
    call: Arc<Call>,
    asked: Reporting,
    (): (),
) -> Result<Events<DsmReport>> {
    let (basis, after) =
        (asked.percent.map(|it| Basis::Percent(it.0 as u32)), call.last_level(asked.after_level)?);
    let usual = call.admin.settings.get().dsmrpt_interval_s.duration();
    let interval = asked.interval_s.map_or(usual, |seconds| Duration::from_secs(seconds.0));
    let mut report = call.admin.rtdb.report(basis).await?;
    events::stream(call.clone(), asked.for_s, move |outlet: Outlet| async move {
        loop {
            if after.is_none_or(|after| report.level > after.0) {
                outlet.send(events::event(report.level, &DsmReport::from(report))).await;
            }
            if outlet.in_time(tokio::time::sleep(interval)).await.is_none() {
                return Ok(());
            }
            report = call.admin.rtdb.report(basis).await?;
        }
    })
}
