//! The error log: the latest requests that this node refused, and transactions that it rolled back.
//!
//! It is kept in memory, and saved now and then. A flood of errors therefore costs no disk time, and
//! a crash loses only its last moments.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;

use crate::engine::store::{Folder, blocking};
use crate::engine::txn::COMMAND_BYTES_MAX;
use crate::process::{clock, secrets};
use crate::proto::v1::{Actor, LogEntry, LogPosition, ReadLogReply};
use crate::text::printable;

const FILE: &str = "errors";
const ENTRIES_MAX: usize = 10_000;
const BYTES_MAX: usize = 32 << 20;
/// A transaction of more commands takes several entries.
const COMMANDS_MAX: usize = 200;
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct ErrorLog {
    folder: Folder,
    kept: Mutex<Kept>,
    /// The number of the last entry that is in the file.
    saved: tokio::sync::Mutex<u64>,
}

#[derive(Default)]
struct Kept {
    entries: VecDeque<LogEntry>,
    bytes: usize,
}

impl Kept {
    fn last_number(&self) -> u64 {
        self.entries.back().and_then(|entry| entry.position).map_or(0, |it| it.sequence)
    }

    fn push(&mut self, entry: LogEntry) {
        self.bytes += entry.encoded_len();
        self.entries.push_back(entry);
        while self.entries.len() > ENTRIES_MAX || self.bytes > BYTES_MAX {
            self.bytes -= self.entries.pop_front().map_or(0, |oldest| oldest.encoded_len());
        }
    }
}

pub(super) fn shortened(text: &str) -> String {
    // A password is known by what follows it, so the last cut comes after.
    let text = printable(&text[..text.floor_char_boundary(2 * COMMAND_BYTES_MAX)]);
    let text = secrets::hide(&text);
    text[..text.floor_char_boundary(COMMAND_BYTES_MAX)].into()
}

impl ErrorLog {
    /// A file that cannot be read is no reason not to serve.
    pub(super) fn open(folder: &Folder) -> Self {
        let saved = folder.read(FILE).and_then(|it| ReadLogReply::decode(&*it).ok());
        let mut kept = Kept::default();
        for mut entry in saved.unwrap_or_default().entries {
            // An earlier release may have written a password there.
            entry.commands.iter_mut().chain([&mut entry.error]).for_each(|it| *it = shortened(it));
            kept.push(entry);
        }
        Self { folder: folder.clone(), saved: kept.last_number().into(), kept: kept.into() }
    }

    pub fn add(&self, actor: Actor, command: &str, error: &str) {
        self.add_all(actor, &[command], error);
    }

    /// For commands that have failed together.
    pub fn add_all(&self, actor: Actor, commands: &[impl AsRef<str>], error: &str) {
        // An error may quote a piece of a command, in which a password could not be told.
        let has_secret = commands.iter().any(|it| secrets::hide(it.as_ref()) != it.as_ref());
        let error = error.split_once(", location ").filter(|_| has_secret).map_or(error, |it| it.0);
        for commands in commands.chunks(COMMANDS_MAX) {
            let entry = LogEntry {
                at_ms: clock::now_ms(),
                actor: Some(actor.clone()),
                commands: commands.iter().map(|command| shortened(command.as_ref())).collect(),
                error: shortened(error),
                ..Default::default()
            };
            let mut kept = self.kept.lock();
            let position = Some(LogPosition { level: 0, sequence: kept.last_number() + 1 });
            kept.push(LogEntry { position, ..entry });
        }
    }

    /// The oldest first.
    pub fn entries(&self) -> Vec<LogEntry> {
        self.kept.lock().entries.clone().into()
    }

    pub async fn save(&self) {
        let mut saved = self.saved.lock().await;
        let last = self.kept.lock().last_number();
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
