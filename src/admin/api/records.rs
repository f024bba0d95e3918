//! The calls under `/v1/records`, and transactions of them.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::call::Call;
use super::edits::{Edit, Verb};
use super::fields::{self, Shown};
use super::keys;
use super::problem::{Problem, Result};
use super::route::{Json, NoQuery, Sent};
use super::values::{Level, Within, Word};
use super::writes::{self, Durably, Open, Outcome, Written};
use crate::admin::catalog::PAGE_MAX;
use crate::engine::store::reading_briefly;
use crate::front::catalog::Editor;
use crate::proto::v1::ListRecordsRequest;
use crate::proto::v1::catalog_server::Catalog;

impl Call {
    pub(super) fn editor(&self, kind: &str) -> std::result::Result<Editor, String> {
        self.admin.catalogs.editor(&self.admin.settings.get(), kind)
    }

    fn editor_of_path(&self) -> Result<Editor> {
        self.editor(&self.names[0]).map_err(|why| Problem::new(404, why))
    }
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Kinds {
    kinds: Vec<Kind>,
}

#[derive(Serialize, JsonSchema)]
struct Kind {
    name: &'static str,
    /// EPAP, SDS or UDR.
    model: &'static str,
    count: u64,
    /// How its key is written in a path.
    key: String,
    fields: Vec<&'static str>,
}

pub(super) async fn kinds(call: Arc<Call>, _: NoQuery, (): ()) -> Result<Sent<Kinds>> {
    let (view, settings) = (call.view(None).await?, call.admin.settings.get());
    let kinds = call.admin.catalogs.editors(&settings).map(|Editor { kind, .. }| Kind {
        name: kind.name,
        model: kind.model,
        count: view.head().tallies.rows(kind.table),
        key: keys::form(kind),
        fields: kind.all_fields().map(|field| field.label).collect(),
    });
    Sent::at(view.head().level, Kinds { kinds: kinds.collect() })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Listing {
    /// How their numbers or names start.
    prefix: Option<String>,
    /// The `next` of the page before.
    cursor: Option<String>,
    /// The most that a page has. It is 50 unless given.
    limit: Option<Within<1, { PAGE_MAX as u64 }>>,
    /// A standby waits up to five seconds to have this level.
    min_level: Option<Level>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub(super) struct Page {
    records: Vec<Shown>,
    /// The cursor of the next page, or null on the last.
    next: Option<String>,
}

pub(super) async fn list(call: Arc<Call>, asked: Listing, (): ()) -> Result<Sent<Page>> {
    let (kind, level) =
        (call.editor_of_path()?.kind, call.view(asked.min_level).await?.head().level);
    let request = call.request(ListRecordsRequest {
        kind: kind.name.into(),
        search: asked.prefix.unwrap_or_default(),
        after: asked.cursor.unwrap_or_default(),
        limit: asked.limit.map_or(0, |limit| limit.0 as u32),
    });
    let page = call.admin.list_records(request).await?.into_inner();
    let records = page.records.iter().map(|record| fields::show(kind, record)).collect();
    Sent::at(level, Page { records, next: Some(page.next).filter(|next| !next.is_empty()) })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Fresh {
    /// A standby waits up to five seconds to have this level.
    pub min_level: Option<Level>,
}

pub(super) async fn get(call: Arc<Call>, fresh: Fresh, (): ()) -> Result<Sent<Shown>> {
    let (editor, view) = (call.editor_of_path()?, call.view(fresh.min_level).await?);
    let (level, readings) =
        (view.head().level, keys::readings(editor.kind, &call.names[1], &Vec::new()));
    let found = reading_briefly(move || keys::find(&view, editor, &readings)).await?;
    let (_, record) = found.ok_or_else(|| keys::missing(editor.kind, &call.names[1]))?;
    let mut reply = Sent::at(level, fields::show(editor.kind, &record))?;
    reply.0.etag = fields::etag(&record);
    Ok(reply)
}

async fn edit(
    call: &Call,
    durably: Durably,
    verb: Verb,
    sent: Map<String, Value>,
) -> Result<Sent<Written>> {
    let mut edit = Edit::new(verb, call.editor_of_path()?, call.names[1].clone(), sent)?;
    (edit.if_match, edit.if_none_match) =
        (call.head.if_match.clone(), call.head.if_none_match.clone());
    let is_brief = edit.is_brief();
    let work =
        move |open: &mut Open| open.run(&edit.text, |draft, settings| edit.apply(draft, settings));
    writes::commit(call, durably, is_brief, work).await
}

pub(super) async fn put(
    call: Arc<Call>,
    durably: Durably,
    Json(sent): Json<fields::Sent>,
) -> Result<Sent<Written>> {
    edit(&call, durably, Verb::Put, sent.0).await
}

pub(super) async fn patch(
    call: Arc<Call>,
    durably: Durably,
    Json(sent): Json<fields::Sent>,
) -> Result<Sent<Written>> {
    edit(&call, durably, Verb::Patch, sent.0).await
}

pub(super) async fn delete(call: Arc<Call>, durably: Durably, (): ()) -> Result<Sent<Written>> {
    edit(&call, durably, Verb::Delete, Map::new()).await
}

/// What one call on `/v1/records/KIND/KEY` would do.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Operation {
    op: Word<Verb>,
    kind: String,
    key: String,
    /// The body of a put or a patch, which each needs.
    fields: Option<Map<String, Value>>,
    /// As the header If-Match.
    if_match: Option<String>,
    /// As the header If-None-Match.
    if_none_match: Option<String>,
}

pub(super) async fn transact(
    call: Arc<Call>,
    durably: Durably,
    Json(operations): Json<Vec<Operation>>,
) -> Result<Sent<Written>> {
    let most = call.admin.settings.get().txn_commands_max.0;
    if operations.len() as u64 > most {
        let why =
            format!("a transaction has at most {most} operations, by the setting txn_commands_max");
        return Err(Problem::new(413, why));
    }
    let read = |it: Operation| {
        let editor =
            call.editor(&it.kind).map_err(|why| Problem::new(422, why).in_field("kind"))?;
        let fields = it.fields.or((it.op.0 == Verb::Delete).then(Map::new));
        let lacking =
            || Problem::new(422, format!("a {} needs fields", it.op.0)).in_field("fields");
        let mut edit = Edit::new(it.op.0, editor, it.key, fields.ok_or_else(lacking)?)?;
        (edit.if_match, edit.if_none_match) = (it.if_match, it.if_none_match);
        Result::Ok(edit)
    };
    let edits = operations
        .into_iter()
        .enumerate()
        .map(|(place, it)| read(it).map_err(|why| why.in_operation(place)));
    let edits = edits.collect::<Result<Vec<_>>>()?;
    let work = move |open: &mut Open| {
        for (place, edit) in edits.iter().enumerate() {
            let applied = open.run(&edit.text, |draft, settings| edit.apply(draft, settings));
            applied.map_err(|problem| problem.in_operation(place))?;
        }
        Ok(Outcome::default())
    };
    writes::commit(&call, durably, false, work).await
}
