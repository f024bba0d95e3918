//! Hooks for the fault tests. A release build has none of them.
//!
//! A test names a folder in `PDBA_FAULTS`, and sets a fault by making a file of its name there.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::process::{Signal, getpid, kill_process};

const STALL_CHECK: Duration = Duration::from_millis(10);

fn file(name: &str) -> Option<PathBuf> {
    static FOLDER: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| std::env::var_os("PDBA_FAULTS").map(Into::into));
    if cfg!(debug_assertions) { FOLDER.as_ref().map(|folder| folder.join(name)) } else { None }
}

/// Whether a test has planted this bug, to show that it would be caught.
pub(crate) fn is_planted(bug: &str) -> bool {
    file(bug).is_some_and(|file| file.exists())
}

/// True once for each time that the fault is set.
pub(crate) fn strikes(fault: &str) -> bool {
    file(fault).is_some_and(|file| std::fs::remove_file(file).is_ok())
}

pub(crate) fn crash_point(name: &str) {
    if strikes(name) {
        _ = kill_process(getpid(), Signal::KILL);
    }
}

/// Waits for as long as the fault is set.
pub(crate) async fn stall(fault: &str) {
    while is_planted(fault) {
        tokio::time::sleep(STALL_CHECK).await;
    }
}
