//! What is known of one number: its history, and a card's answer.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::call::Call;
use super::changes::Transaction;
use super::fields::AnyRecord;
use super::problem::{Problem, Result};
use super::route::Sent;
use super::values::{Level, Time, Within, Word};
use crate::engine::store::{View, reading_briefly};
use crate::front::catalog::bare_number;
use crate::models::{self, Identity, Question};
use crate::proto::v1::identity::Of;
use crate::proto::v1::question::About;
use crate::proto::v1::{self as pb, Equipment, LogPosition, ReadLogRequest};
use crate::values::keywords;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Span {
    /// The most entries, of which the latest are given. It is 100 unless given.
    limit: Option<Within<1, 1000>>,
    /// Only those before this level, for the page before.
    before_level: Option<Level>,
    /// A standby waits up to five seconds to have this level.
    min_level: Option<Level>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct History {
    /// The oldest first, each with only its changes to this number and the blocks that hold it.
    entries: Vec<Transaction>,
    /// What the number is now.
    records: Vec<AnyRecord>,
    /// The command log reaches back so far.
    kept_from: Option<Time>,
}

pub(super) async fn history(call: Arc<Call>, span: Span, (): ()) -> Result<Sent<History>> {
    let (admin, level) = (&call.admin, call.view(span.min_level).await?.head().level);
    let subject = Some(call.names[0].clone()).filter(|it| !it.trim().is_empty());
    let read = admin.read_log(ReadLogRequest {
        subject: subject.ok_or_else(|| Problem::new(422, "the number is empty"))?,
        limit: span.limit.map_or(0, |limit| limit.0 as u32),
        before: span.before_level.map(|level| LogPosition { level: level.0, sequence: 0 }),
        ..Default::default()
    });
    let (log, settings) = (read.await?, admin.settings.get());
    let entries = log.entries.into_iter().map(|it| Transaction::new(admin.catalogs, &settings, it));
    let records = log.records.into_iter().map(|it| AnyRecord::new(admin.catalogs, &settings, it));
    let kept_from = Time::of_ms(log.kept_from_ms);
    Sent::at(level, History { entries: entries.collect(), records: records.collect(), kept_from })
}

keywords! {
    Reading {
        Dn = "dn", Imsi = "imsi", Imei = "imei", SdsMsisdn = "sds-msisdn", SdsImsi = "sds-imsi",
        Nai = "nai", ExternalId = "external-id",
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Asked {
    /// What the number is. It is a DN unless given. The last four ask for SDS's destinations.
    r#type: Option<Word<Reading>>,
    /// With an IMEI, the SIM that is in the handset.
    imsi: Option<String>,
    /// A standby waits up to five seconds to have this level.
    min_level: Option<Level>,
}

/// It has all that `pdba lookup --json` prints, such as `rn`, `sp`, `pt`, `list` or `destinations`.
#[derive(Serialize, JsonSchema)]
pub(super) struct Lookup {
    found: bool,
    level: u64,
    #[serde(flatten)]
    facts: Map<String, Value>,
}

fn facts(view: &View, text: &str, reading: Reading, imsi: String) -> Result<Map<String, Value>> {
    let (level, digits, invalid) =
        (view.head().level, bare_number(text), |why| Problem::new(422, why));
    let answer = |about| {
        let found = models::answer(Question::new(&about).map_err(invalid)?, view)?;
        Ok(pb::Answer { level, found }.to_json(text))
    };
    let resolve = |of| Ok(Identity::new(&of).map_err(invalid)?.resolve(view, level)?.to_json(text));
    match reading {
        Reading::Imei => answer(About::Equipment(Equipment { imei: digits, imsi })),
        _ if !imsi.is_empty() => {
            Err(invalid("an imsi goes only with type=imei".into()).in_field("imsi"))
        }
        Reading::Dn => answer(About::Dn(digits)),
        Reading::Imsi => answer(About::Imsi(digits)),
        Reading::SdsMsisdn => resolve(Of::Msisdn(digits)),
        Reading::SdsImsi => resolve(Of::Imsi(digits)),
        Reading::Nai => resolve(Of::Nai(text.into())),
        Reading::ExternalId => resolve(Of::ExternalId(text.into())),
    }
}

pub(super) async fn look_up(call: Arc<Call>, asked: Asked, (): ()) -> Result<Sent<Lookup>> {
    let (view, text) = (call.view(asked.min_level).await?, call.names[0].clone());
    let (level, reading) = (view.head().level, asked.r#type.map_or(Reading::Dn, |it| it.0));
    let mut facts =
        reading_briefly(move || facts(&view, &text, reading, asked.imsi.unwrap_or_default()))
            .await?;
    facts.remove("level");
    Sent::at(level, Lookup { found: facts.remove("found") == Some(true.into()), level, facts })
}
