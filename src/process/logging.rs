//! A server's log, which never holds the server up.
//!
//! Lines go through a bounded queue to a thread that writes them to standard error. Those that find the
//! queue full, or that cannot be written, are dropped and counted.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use tracing_subscriber::EnvFilter;

use super::secrets;

const QUEUE_BYTES: usize = 1 << 20;
/// How long the last lines get as the process ends.
const FLUSH_WAIT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Sender<Vec<u8>>> = OnceLock::new();
/// With the line that is being written.
static QUEUED_BYTES: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);
/// How many of those the log itself has told of.
static TOLD: AtomicU64 = AtomicU64::new(0);

/// Each write is one line.
struct Queue;

impl Write for Queue {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let line = secrets::hide(&String::from_utf8_lossy(bytes)).into_owned();
        let add = |bytes| (bytes < QUEUE_BYTES).then_some(bytes + line.len());
        match QUEUED_BYTES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add) {
            Ok(_) => {
                QUEUE.get().into_iter().for_each(|queue| _ = queue.send(line.as_bytes().into()))
            }
            Err(_) => _ = DROPPED.fetch_add(1, Ordering::Relaxed),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn start(as_json: bool) -> io::Result<()> {
    let (queue, lines) = mpsc::channel();
    std::thread::Builder::new().name("stderr".into()).spawn(move || write_all(&lines))?;
    _ = QUEUE.set(queue);
    let filter = EnvFilter::try_from_env("PDBA_LOG")
        .unwrap_or_else(|_| EnvFilter::new("warn,pdba=info,openraft=off"));
    // Their debugging shows what they send, and so passwords.
    let quiet = ["russh=warn", "mysql_async=warn"].into_iter().flat_map(str::parse);
    let filter = quiet.fold(filter, EnvFilter::add_directive);
    let log =
        tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(|| Queue);
    if as_json {
        log.json().flatten_event(true).init();
    } else {
        log.with_ansi(io::stderr().is_terminal()).init();
    }
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        say_last(&format!("pdba: thread {} {panic}", thread.name().unwrap_or_default()));
    }));
    Ok(())
}

fn write_all(lines: &Receiver<Vec<u8>>) {
    for line in lines {
        let is_written = io::stderr().write_all(&line).is_ok();
        let is_last = QUEUED_BYTES.load(Ordering::Relaxed) == line.len();
        let dropped = DROPPED.fetch_add((!is_written).into(), Ordering::Relaxed);
        if is_written && is_last && dropped > TOLD.load(Ordering::Relaxed) {
            let count = dropped - TOLD.swap(dropped, Ordering::Relaxed);
            tracing::warn!("{count} lines of this log could not be written, and were dropped");
        }
        QUEUED_BYTES.fetch_sub(line.len(), Ordering::Relaxed);
    }
}

pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

/// Whether lines have been dropped since the log was last written to its end.
pub(crate) fn is_dropping() -> bool {
    dropped_lines() > TOLD.load(Ordering::Relaxed)
}

/// Gives the lines in the queue a moment to be written.
pub(crate) fn flush() {
    let deadline = Instant::now() + FLUSH_WAIT;
    while QUEUED_BYTES.load(Ordering::Relaxed) > 0 && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Writes why the process ends, whether or not the log has been started.
pub(crate) fn say_last(text: &str) {
    let line = format!("{}\n", secrets::hide(text));
    _ = match QUEUE.get() {
        Some(_) => Queue.write_all(line.as_bytes()),
        None => io::stderr().write_all(line.as_bytes()),
    };
    flush();
}
