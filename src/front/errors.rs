//! The error log: the latest requests that this node refused.
//!
//! It is kept in memory, and saved now and then. A flood of errors therefore costs no disk time, and
//! a crash loses only its last moments.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;

use crate::bulk::printable;
use crate::clock;
use crate::proto::v1::{Actor, LogEntry, LogPosition, ReadLogReply};
use crate::store::{Folder, blocking};
use crate::txn::COMMAND_BYTES_MAX;

const FILE: &str = "errors";
const ENTRIES_MAX: usize = 10_000;
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct ErrorLog {
    folder: Folder,
    entries: Mutex<VecDeque<LogEntry>>,
    /// The number of the last entry that is in the file.
    saved: tokio::sync::Mutex<u64>,
}

fn last_number(entries: &VecDeque<LogEntry>) -> u64 {
    entries.back().and_then(|entry| entry.position).map_or(0, |position| position.sequence)
}

impl ErrorLog {
    /// A file that cannot be read is no reason not to serve.
    pub(super) fn open(folder: &Folder) -> Self {
        let saved = folder.read(FILE).and_then(|it| ReadLogReply::decode(&*it).ok());
        let entries = VecDeque::from(saved.unwrap_or_default().entries);
        Self {
            folder: folder.clone(),
            saved: last_number(&entries).into(),
            entries: entries.into(),
        }
    }

    pub fn add(&self, actor: Actor, command: &str, error: &str) {
        let short = |text: &str| printable(&text[..text.floor_char_boundary(COMMAND_BYTES_MAX)]);
        let (commands, error) = (vec![short(command)], short(error));
        let mut entries = self.entries.lock();
        let position = Some(LogPosition { level: 0, sequence: last_number(&entries) + 1 });
        if entries.len() >= ENTRIES_MAX {
            entries.pop_front();
        }
        let (actor, at_ms) = (Some(actor), clock::now_ms());
        entries.push_back(LogEntry {
            position,
            at_ms,
            actor,
            commands,
            error,
            ..Default::default()
        });
    }

    /// The oldest first.
    pub fn entries(&self) -> Vec<LogEntry> {
        self.entries.lock().clone().into()
    }

    pub async fn save(&self) {
        let mut saved = self.saved.lock().await;
        let last = last_number(&self.entries.lock());
        if last == *saved {
            return;
        }
        let (folder, log) =
            (self.folder.clone(), ReadLogReply { entries: self.entries(), ..Default::default() });
        match blocking(move || folder.write(FILE, &log.encode_to_vec())).await {
            Ok(()) => *saved = last,
            Err(error) => tracing::warn!("cannot save the error log: {error}"),
        }
    }

    pub async fn keep_saving(&self) -> Infallible {
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            self.save().await;
        }
    }
}
