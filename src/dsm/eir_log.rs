//! The EIR log: one line for each equipment check.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use anyhow::Context;

use super::Card;
use crate::models::Question;
use crate::proto::v1::Answer;
use crate::proto::v1::answer::Found;
use crate::proto::v1::verdict::List;

/// Lines that the disk cannot keep up with are dropped, which shows as a gap in their numbers.
const QUEUE_LINES: usize = 65_536;
/// The file is then renamed to end in `.1`, replacing the one before.
const FILE_BYTES_MAX: u64 = 256 << 20;

/// Clones share the log.
#[derive(Clone)]
pub(crate) struct EirLog {
    lines: mpsc::SyncSender<String>,
    sequence: Arc<AtomicU64>,
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

impl EirLog {
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        append_to(&path).with_context(|| format!("cannot write the EIR log {}", path.display()))?;
        let (lines, queue) = mpsc::sync_channel(QUEUE_LINES);
        std::thread::Builder::new().name("eir-log".into()).spawn(move || {
            let mut was_failing = false;
            while let Ok(first) = queue.recv() {
                let written =
                    write(&path, [first].into_iter().chain(queue.try_iter().take(QUEUE_LINES)));
                if let (Err(error), false) = (&written, was_failing) {
                    tracing::error!("cannot write the EIR log {}: {error}", path.display());
                }
                was_failing = written.is_err();
            }
        })?;
        Ok(Self { lines, sequence: Arc::default() })
    }

    /// Does nothing unless the question is an equipment check.
    pub(super) fn record(
        &self,
        card: &Card,
        asker: Option<SocketAddr>,
        question: &Question,
        answer: &Answer,
    ) {
        let Question::Equipment(imei, imsi) = question else { return };
        let code = match &answer.found {
            Some(Found::Verdict(verdict)) => match verdict.list() {
                List::Black if imsi.is_none() => 0,
                List::Gray => 1,
                List::White if verdict.overridden => 2,
                List::Black => 3,
                List::White => 5,
            },
            _ => 4,
        };
        let time = jiff::Timestamp::now().strftime("%Y%m%d%H%M%S");
        let (source, sequence) =
            (card.name().replace(' ', "/"), self.sequence.fetch_add(1, Ordering::Relaxed) + 1);
        let imsi = imsi.map(|imsi| imsi.to_string()).unwrap_or_default();
        let host = asker.map(|asker| asker.ip().to_canonical().to_string()).unwrap_or_default();
        _ = self
            .lines
            .try_send(format!("{time},{source},{sequence},{imsi},{imei},{code},host,{host}\n"));
    }
}

/// The file is opened each time, so that it may be moved away by a log rotator too.
fn write(path: &Path, mut lines: impl Iterator<Item = String>) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|file| file.len() >= FILE_BYTES_MAX) {
        fs::rename(path, path.with_added_extension("1"))?;
    }
    let mut file = BufWriter::new(append_to(path)?);
    lines.try_for_each(|line| file.write_all(line.as_bytes()))?;
    file.flush()
}
