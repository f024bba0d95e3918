//! Making a call one transaction, at most once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use schemars::{JsonSchema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::call::Call;
use super::problem::{Problem, Result};
use super::receipts::Claim;
use super::route::{Input, JSON, Json, Sent};
use super::values::Word;
use crate::engine::txn::{Author, Changes, Demand, Draft, Durability, Writer};
use crate::front::settings::Settings;
use crate::models;
use crate::proto::internal::HttpReply;
use crate::proto::pdbi::Code;
use crate::text::printable;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Durably {
    /// What must have happened before the reply, on top of the setting `durability`.
    durability: Option<Word<Durability>>,
}

/// A write that has succeeded.
#[derive(Serialize, JsonSchema)]
pub(super) struct Written {
    /// Its level. If it has changed nothing, the level at which all was as it asks.
    level: u64,
    changed: bool,
    /// The return code, which is 0.
    code: u32,
}

/// What a reply says besides its level.
#[derive(Default)]
pub(super) struct Outcome {
    pub is_new: bool,
    pub etag: String,
}

/// The transaction of a call.
pub(super) struct Open<'a, 'w> {
    writer: &'a Writer<'w>,
    changes: &'a mut Changes,
    author: Author,
    settings: &'a Settings,
}

impl Open<'_, '_> {
    /// `text` is for the command log.
    pub fn run<T>(
        &mut self,
        text: &str,
        command: impl FnOnce(&mut Draft, &Settings) -> Result<T>,
    ) -> Result<T> {
        let done = self.writer.attempt(self.changes, |draft| command(draft, self.settings))?;
        self.changes.note(&self.author, &printable(text));
        Ok(done)
    }
}

async fn demand(call: &Call, asked: Durably) -> Result<Demand> {
    let (engine, settings) = (&call.admin.engine, call.admin.settings.get());
    if !settings.provisioning {
        let problem = Problem::new(503, "provisioning is switched off");
        return Err(problem.with_code(Code::ProvisioningProhibited));
    }
    let Some(Word(durability)) = asked.durability else { return Ok(settings.demand()) };
    engine.admit(settings.demand()).await?;
    let demand = settings.demand().and(durability);
    // It is the request that does not suit this cluster, and waiting would hardly help.
    engine.admit(demand).await.map(|()| demand).map_err(|refused| match Problem::from(refused) {
        problem if problem.is_of_standby() => problem,
        problem => Problem::new(409, problem.0.detail)
            .with_code(Code::MaintenanceRequired)
            .in_field("durability"),
    })
}

/// All that `work` does is applied, or nothing if it fails.
pub(super) async fn commit(
    call: &Call,
    durably: Durably,
    is_brief: bool,
    work: impl FnOnce(&mut Open) -> Result<Outcome> + Send + 'static,
) -> Result<Sent<Written>> {
    let claim = Claim::of(call)?;
    let written =
        async { write(call, demand(call, durably).await?, claim.clone(), is_brief, work).await };
    match (written.await, claim) {
        (Err(problem), Some(claim)) => {
            Err(claim.unless_done(Claim::is_repeat, call, problem).await)
        }
        (written, _) => Ok(written??.into()),
    }
}

/// The outer error is the cluster's, and the inner one the request's.
async fn write(
    call: &Call,
    demand: Demand,
    claim: Option<Claim>,
    is_brief: bool,
    work: impl FnOnce(&mut Open) -> Result<Outcome> + Send + 'static,
) -> Result<Result<HttpReply>> {
    let (author, was_done) = (call.caller.origin.actor(0).into(), Arc::new(AtomicBool::new(false)));
    let found_receipt = was_done.clone();
    let sequence = move |writer: &mut Writer, settings: &Settings| {
        if let Some(earlier) = claim.as_ref().and_then(|it| it.earlier(writer).transpose()) {
            found_receipt.store(earlier.is_ok(), Ordering::Relaxed);
            let reply =
                earlier.map(|it| HttpReply { is_replayed: true, ..it.reply.unwrap_or_default() });
            return (reply, writer.barrier());
        }
        let mut changes = Changes::default();
        let reply =
            work(&mut Open { writer, changes: &mut changes, author, settings }).and_then(|done| {
                let changed = changes.changes_data();
                let level = writer.level() + u64::from(changed);
                let reply = HttpReply::json(
                    if done.is_new { 201 } else { 200 },
                    &Written { level, changed, code: 0 },
                );
                let reply = HttpReply { level: Some(level), etag: done.etag, ..reply };
                if !changed {
                    changes = Changes::default();
                }
                if let Some(claim) = &claim {
                    writer
                        .attempt(&mut changes, |draft| claim.keep(draft, Some(reply.clone()), 0))?;
                }
                Ok(reply)
            });
        let barrier = match reply {
            Ok(_) if changes.changes_data() => writer.commit(changes).1,
            Ok(_) if claim.is_some() => writer.commit_system(changes),
            _ => writer.barrier(),
        };
        (reply, barrier)
    };
    match call.admin.transact(demand, is_brief, sequence).await {
        Err(refused) if was_done.load(Ordering::Relaxed) => Err(Problem::new(504, refused)),
        reply => Ok(reply?),
    }
}

/// A request of UDR, for a client that sends only JSON.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct UdrRequest {
    /// Its XML.
    request: String,
}

impl Input for UdrRequest {
    fn read(call: &Call) -> Result<Self> {
        let text = call.text()?.trim();
        if call.media_type() == JSON && !text.starts_with('<') {
            return Json::read(call).map(|Json(request)| request);
        }
        Ok(Self { request: text.into() })
    }

    fn content(schemas: &mut SchemaGenerator) -> Option<Value> {
        let mut content = Json::<Self>::content(schemas)?;
        content["application/xml"] = json!({ "schema": { "type": "string" } });
        Some(content)
    }
}

pub(super) async fn udr_request(
    call: Arc<Call>,
    durably: Durably,
    asked: UdrRequest,
) -> Result<Sent<Written>> {
    let command = models::parse_udr_request(&asked.request)?;
    let work = move |open: &mut Open| {
        open.run(&asked.request, |draft, settings| Ok(command.execute(draft, settings)?))?;
        Ok(Outcome::default())
    };
    commit(&call, durably, false, work).await
}
