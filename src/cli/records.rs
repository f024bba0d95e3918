//! `pdba records`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::{say, table};
use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::catalog_client::CatalogClient;
use crate::proto::v1::record::Field;
use crate::proto::v1::{EditRecordRequest, ListKindsRequest, ListRecordsRequest, Record};
use crate::text::printable;

#[derive(Args)]
pub(super) struct Records {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON, one line a record or kind
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Show the kinds of record, with their counts and fields (the default)
    Kinds,
    /// Show the records of one kind
    List {
        kind: String,
        /// How their numbers or names start
        start: Option<String>,
        /// The most to show
        #[arg(long, value_name = "N", default_value_t = 100)]
        limit: u64,
    },
    /// Show the records of any kind that a number or name is, or lies in
    Find { subject: String },
    /// Make a record
    Add(Edit),
    /// Set fields of a record. An empty value clears one
    Change(Edit),
    /// Delete a record
    Delete(Edit),
}

#[derive(Args)]
struct Edit {
    kind: String,
    #[arg(value_name = "FIELD=VALUE", required = true, value_parser = field)]
    fields: Vec<Field>,
}

fn field(text: &str) -> Result<Field, &'static str> {
    let (label, value) = text.split_once('=').ok_or("it is not FIELD=VALUE")?;
    Ok(Field::new(label, value))
}

pub(super) fn record_text(record: &Record) -> String {
    let fields =
        Vec::from_iter(record.fields.iter().map(|it| format!("{} {}", it.label, it.value)))
            .join(", ");
    let names_its_kind = record.fields.first().is_some_and(|first| first.label == record.kind);
    printable(&if names_its_kind { fields } else { format!("{}: {fields}", record.kind) })
}

pub(super) fn record_json(record: &Record) -> Value {
    json!({ "kind": record.kind, "fields": Value::from_iter(record.fields.iter().map(|it| (&*it.label, &*it.value))) })
}

impl Records {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        match self.action.unwrap_or(Action::Kinds) {
            Action::Kinds => kinds(nodes, self.json).await,
            Action::List { kind, start, limit } => {
                list(nodes, kind, start.unwrap_or_default(), limit, self.json).await
            }
            Action::Find { subject } => {
                list(nodes, String::new(), subject, u64::MAX, self.json).await
            }
            Action::Add(edit) => edit.run(nodes, "add").await,
            Action::Change(edit) => edit.run(nodes, "change").await,
            Action::Delete(edit) => edit.run(nodes, "delete").await,
        }
    }
}

async fn kinds(nodes: &Nodes, json: bool) -> anyhow::Result<()> {
    let mut node = CatalogClient::new(nodes.best_channel().await?);
    let kinds = node.list_kinds(ListKindsRequest {}).await.map_err(describe)?.into_inner().kinds;
    if json {
        return Ok(kinds.iter().try_for_each(|kind| say!("{}", json!(kind)))?);
    }
    let rows = kinds.into_iter().map(|kind| {
        let fields = Vec::from_iter(kind.fields.into_iter().map(|field| field.label)).join(" ");
        [kind.name, kind.count.to_string(), fields]
    });
    Ok(say!("{}", table(&["KIND", "RECORDS", "FIELDS"], rows))?)
}

async fn list(
    nodes: &Nodes,
    kind: String,
    search: String,
    mut wanted: u64,
    json: bool,
) -> anyhow::Result<()> {
    let mut node = CatalogClient::new(nodes.best_channel().await?);
    let mut request = ListRecordsRequest { kind, search, ..Default::default() };
    while wanted > 0 {
        request.limit = wanted.try_into().unwrap_or(u32::MAX);
        let page = node.list_records(request.clone()).await.map_err(describe)?.into_inner();
        anyhow::ensure!(
            !request.kind.is_empty() || !page.records.is_empty(),
            "there is no such record"
        );
        for record in &page.records {
            say!("{}", if json { record_json(record).to_string() } else { record_text(record) })?;
        }
        if page.next.is_empty() {
            return Ok(());
        }
        (wanted, request.after) = (wanted.saturating_sub(page.records.len() as u64), page.next);
    }
    eprintln!("there are more; see --limit");
    Ok(())
}

impl Edit {
    async fn run(self, nodes: &Nodes, action: &str) -> anyhow::Result<()> {
        let mut node = CatalogClient::new(nodes.active_channel().await?);
        let record = Some(Record { kind: self.kind, fields: self.fields });
        let reply = node.edit_record(EditRecordRequest { action: action.into(), record }).await;
        Ok(say!("dblevel {}", reply.map_err(describe)?.into_inner().level)?)
    }
}
