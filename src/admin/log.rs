//! Reading the command log and the error log.

use std::collections::VecDeque;

use prost::Message;
use tokio::sync::Semaphore;
use tonic::Status;

use super::Admin;
use super::catalog::check_search;
use crate::engine::store::{self, HistoryPosition, View, reading_in_bulk};
use crate::front::catalog::{Catalogs, Subject, bare_number};
use crate::proto::internal::{Note, past};
use crate::proto::v1::{LogEntry, LogPosition, ReadLogReply, ReadLogRequest, log_entry};

const ENTRIES_MAX: u32 = 1000;
const PARTS_MAX: usize = 200;
const REPLY_BYTES_MAX: usize = 2 << 20;
/// So many last digits tell a number in a command, whatever prefix the client has left out.
const TELLING_DIGITS: usize = 4;

/// A search reads the whole log.
static SEARCHES: Semaphore = Semaphore::const_new(2);

impl From<LogPosition> for HistoryPosition {
    fn from(LogPosition { level, sequence }: LogPosition) -> Self {
        Self { level, sequence }
    }
}

/// Takes the first entries after a position, or else the last ones before one.
struct Page {
    after: Option<HistoryPosition>,
    before: Option<HistoryPosition>,
    limit: usize,
    entries: VecDeque<LogEntry>,
    bytes: usize,
}

impl Page {
    /// Says whether later entries are wanted.
    fn offer(&mut self, entry: LogEntry) -> bool {
        let position = Some(HistoryPosition::from(entry.position.unwrap_or_default()));
        if self.before.is_some() && position >= self.before {
            return false;
        }
        if position > self.after {
            self.bytes += entry.encoded_len();
            self.entries.push_back(entry);
        }
        if self.after.is_some() {
            return self.entries.len() < self.limit && self.bytes < REPLY_BYTES_MAX / 2;
        }
        while self.entries.len() > self.limit
            || (self.bytes > REPLY_BYTES_MAX && self.entries.len() > 1)
        {
            self.bytes -= self.entries.pop_front().map_or(0, |oldest| oldest.encoded_len());
        }
        true
    }
}

fn entry(
    catalogs: Catalogs,
    txn: past::Txn,
    made_level: bool,
    telling: &str,
) -> store::Result<LogEntry> {
    let Note { actor, at_ms, mut commands } = Note::decode(txn.note)?;
    if commands.iter().any(|command| command.contains(telling)) {
        commands.retain(|command| command.contains(telling));
    }
    let more_commands = commands.split_off(commands.len().min(PARTS_MAX)).len() as u32;
    let position = Some(LogPosition { level: txn.level, sequence: txn.sequence });
    let mut entry = LogEntry {
        position,
        made_level,
        at_ms,
        actor,
        commands,
        more_commands,
        ..Default::default()
    };
    let mut bytes = 0;
    for past::Change { key, value, before } in txn.changes {
        if entry.changes.len() == PARTS_MAX || bytes > REPLY_BYTES_MAX / 4 {
            entry.more_changes += 1;
            continue;
        }
        let [before, after] =
            [before, value].map(|it| it.map_or(Ok(None), |it| catalogs.describe(&key, it)));
        let change = log_entry::Change { before: before?, after: after? };
        bytes += change.encoded_len();
        entry.changes.extend((change.before != change.after).then_some(change));
    }
    Ok(entry)
}

fn read(
    view: &View,
    catalogs: Catalogs,
    subject: &str,
    mut page: Page,
) -> store::Result<ReadLogReply> {
    let mut reply = ReadLogReply::default();
    view.visit_past(HistoryPosition::default(), None, |oldest, _| {
        reply.kept_from_ms = Note::decode(oldest.note)?.at_ms;
        Ok(false)
    })?;
    let after = page.after.map(HistoryPosition::next);
    if subject.is_empty() {
        // Each level has an entry, so this is early enough.
        let last = page.before.map_or(u64::MAX, |before| before.level).min(view.head().level);
        let from =
            after.unwrap_or(HistoryPosition::before_level(last.saturating_sub(page.limit as u64)));
        view.visit_past(from, None, |txn, made_level| {
            Ok(page.offer(entry(catalogs, txn, made_level, "")?))
        })?;
    } else {
        let subjects = catalogs.0.iter().map(|catalog| catalog.subject(subject));
        let (patterns, tests): (Vec<_>, Vec<_>) =
            subjects.map(|Subject { patterns, is_in }| (patterns, is_in)).unzip();
        let patterns = Vec::from_iter(patterns.into_iter().flatten());
        let digits = bare_number(subject);
        let telling =
            &digits[digits.floor_char_boundary(digits.len().saturating_sub(TELLING_DIGITS))..];
        view.visit_past(after.unwrap_or_default(), Some(&patterns), |mut txn, made_level| {
            txn.changes.retain(|past::Change { key, value, before }| {
                value.iter().chain(before).any(|value| tests.iter().any(|is_in| is_in(key, value)))
            });
            Ok(txn.changes.is_empty() || page.offer(entry(catalogs, txn, made_level, telling)?))
        })?;
        reply.records = catalogs.find(view, subject)?;
    }
    Ok(ReadLogReply { entries: page.entries.into(), ..reply })
}

impl Admin {
    pub(super) async fn read_log(&self, request: ReadLogRequest) -> Result<ReadLogReply, Status> {
        let (subject, catalogs) = (check_search(&request.subject)?.to_owned(), self.catalogs);
        let mut page = Page {
            after: request.after.map(Into::into),
            before: request.before.map(Into::into),
            limit: if request.limit == 0 { 100 } else { request.limit.min(ENTRIES_MAX) } as usize,
            entries: VecDeque::new(),
            bytes: 0,
        };
        if request.errors {
            let (entries, digits) = (self.errors.entries(), bare_number(&subject));
            let kept_from_ms = entries.first().map_or(0, |oldest| oldest.at_ms);
            let names_it =
                |command: &String| command.contains(&subject) || command.contains(&digits);
            entries
                .into_iter()
                .filter(|entry| entry.commands.iter().any(names_it))
                .all(|entry| page.offer(entry));
            return Ok(ReadLogReply {
                entries: page.entries.into(),
                kept_from_ms,
                records: Vec::new(),
            });
        }
        let turn = if subject.is_empty() { None } else { SEARCHES.acquire().await.ok() };
        let view = self.engine.view(self.settings.get().demand()).await?;
        Ok(reading_in_bulk(move || (read(&view, catalogs, &subject, page), turn).0).await?)
    }
}
