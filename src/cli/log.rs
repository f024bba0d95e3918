//! `pdba log` and `pdba history`.

use std::time::Duration;

use clap::{Args, value_parser};
use serde_json::json;
use tonic::transport::Channel;

use super::records::{record_json, record_text};
use super::{say, time_of_ms};
use crate::client::Nodes;
use crate::front::ROLLED_BACK;
use crate::net::describe;
use crate::proto::v1::log_entry::Change;
use crate::proto::v1::operations_client::OperationsClient;
use crate::proto::v1::{Actor, LogEntry, LogPosition, ReadLogReply, ReadLogRequest};
use crate::text::printable;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(500);
const PAGE: u32 = 1000;

#[derive(Args)]
pub(super) struct Log {
    /// Show the requests that the node has refused
    #[arg(long)]
    errors: bool,
    /// How many of the latest entries to show
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u32).range(1..=1000))]
    last: u32,
    /// Show every entry from this level on
    #[arg(long, value_name = "LEVEL", conflicts_with_all = ["last", "errors"])]
    from: Option<u64>,
    /// Keep showing new entries
    #[arg(long, short)]
    follow: bool,
    /// Also show each record before and after
    #[arg(long)]
    changes: bool,
    /// Print JSON, one line an entry
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct History {
    /// A number in full, an IMSI, an IMEI or a name
    subject: String,
    /// Print JSON, one line an entry
    #[arg(long)]
    json: bool,
}

struct Reader {
    node: OperationsClient<Channel>,
    request: ReadLogRequest,
    json: bool,
    changes: bool,
}

impl Reader {
    /// Prints the next entries, and gives the reply.
    async fn print(&mut self) -> anyhow::Result<ReadLogReply> {
        let reply = self.node.read_log(self.request.clone()).await.map_err(describe)?.into_inner();
        for entry in &reply.entries {
            say!(
                "{}",
                if self.json {
                    entry_json(entry).to_string()
                } else {
                    entry_text(entry, self.changes)
                }
            )?;
        }
        let last = reply.entries.last().and_then(|entry| entry.position);
        (self.request.after, self.request.limit) =
            (last.or(self.request.after).or(Some(LogPosition::default())), PAGE);
        Ok(reply)
    }
}

impl Log {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let after = self.from.map(|level| LogPosition { level, sequence: 0 });
        let request =
            ReadLogRequest { errors: self.errors, limit: self.last, after, ..Default::default() };
        let node = OperationsClient::new(nodes.best_channel().await?);
        let mut reader = Reader { node, request, json: self.json, changes: self.changes };
        loop {
            let is_at_end = reader.print().await?.entries.is_empty();
            if !self.follow && (is_at_end || self.from.is_none()) {
                return Ok(());
            }
            if is_at_end {
                tokio::time::sleep(FOLLOW_INTERVAL).await;
            }
        }
    }
}

impl History {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        anyhow::ensure!(!self.subject.trim().is_empty(), "give a number or a name");
        let (subject, after) = (self.subject, Some(LogPosition::default()));
        let request = ReadLogRequest { subject, after, limit: PAGE, ..Default::default() };
        let node = OperationsClient::new(nodes.best_channel().await?);
        let mut reader = Reader { node, request, json: self.json, changes: true };
        let mut last = reader.print().await?;
        let is_unchanged = last.entries.is_empty();
        while !last.entries.is_empty() {
            last = reader.print().await?;
        }
        if self.json {
            return Ok(());
        }
        let since =
            if last.kept_from_ms > 0 { time_of_ms(last.kept_from_ms) } else { "now".into() };
        say!(
            "{}the log goes back to {since}",
            if is_unchanged { "no change is logged; " } else { "\n" }
        )?;
        if last.records.is_empty() {
            say!("now  no record")?;
        }
        Ok(last.records.iter().try_for_each(|record| say!("now  {}", record_text(record)))?)
    }
}

fn who(Actor { interface, address, user, id }: &Actor) -> String {
    let part = |before: &str, text: &str| {
        if text.is_empty() { String::new() } else { format!(" {before}{text}") }
    };
    let id = if *id == 0 { String::new() } else { id.to_string() };
    format!("{interface}{}{}{}", part("", &id), part("by ", user), part("from ", address))
}

fn entry_text(entry: &LogEntry, with_changes: bool) -> String {
    let level =
        entry.position.filter(|_| entry.made_level).map(|it| format!("level {}  ", it.level));
    let actor = entry.actor.as_ref().map(who).unwrap_or_default();
    let mut lines =
        vec![format!("{}  {}{actor}", time_of_ms(entry.at_ms), level.unwrap_or_default())];
    let more = |count: u32| (count > 0).then(|| format!("    and {count} more"));
    lines.extend(
        entry
            .commands
            .iter()
            .map(|command| format!("    {command}"))
            .chain(more(entry.more_commands)),
    );
    let refused = if entry.error.starts_with(ROLLED_BACK) { "" } else { "refused: " };
    lines.extend((!entry.error.is_empty()).then(|| format!("    {refused}{}", entry.error)));
    if with_changes {
        for Change { before, after } in &entry.changes {
            for (label, record) in [("from", before), ("to  ", after)] {
                lines.push(format!(
                    "    {label} {}",
                    record.as_ref().map_or("no record".into(), record_text)
                ));
            }
        }
        lines.extend(more(entry.more_changes));
    }
    Vec::from_iter(lines.iter().map(|line| printable(line))).join("\n")
}

fn entry_json(entry: &LogEntry) -> serde_json::Value {
    let change = |Change { before, after }: &Change| json!({ "before": before.as_ref().map(record_json), "after": after.as_ref().map(record_json) });
    json!({
        "time": jiff::Timestamp::from_millisecond(entry.at_ms as i64).ok().map(|time| time.to_string()),
        "dblevel": entry.position.filter(|_| entry.made_level).map(|position| position.level),
        "actor": entry.actor,
        "commands": entry.commands,
        "more_commands": entry.more_commands,
        "changes": Vec::from_iter(entry.changes.iter().map(change)),
        "more_changes": entry.more_changes,
        "error": Some(&entry.error).filter(|error| !error.is_empty()),
    })
}
