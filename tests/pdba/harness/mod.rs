//! Starting nodes and talking to them.

mod browser;
mod card;
mod cluster;
pub mod diameter;
mod disk;
pub mod http;
mod load;
mod node;
mod pdbi;
mod peer;
mod power;
mod proxy;
mod sds;
pub mod ss7;

use std::io::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

pub use browser::Browser;
pub use card::Card;
pub use cluster::{Cluster, WITNESS};
pub use disk::{Harm, SmallDisk, flip_byte};
pub use load::Load;
pub use node::Node;
pub use pdbi::{Pdbi, field};
pub use peer::{Peer, program, python_tool};
pub use proxy::Fate;
pub use sds::{Sds, Wire};

/// How long anything may take before a test calls it stuck. No test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// The same for a command, which may load millions of records.
const COMMAND_WAIT: Duration = Duration::from_secs(900);

/// A loopback address that no other test has, so that every node can use the default ports.
pub fn unique_ip() -> Ipv4Addr {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    // After a thousand the first are long out of use.
    let (process, taken) =
        (std::process::id() % 16_000 + 64, TAKEN.fetch_add(1, Ordering::Relaxed) % 1023 + 1);
    Ipv4Addr::from_bits(127 << 24 | process << 10 | taken)
}

#[track_caller]
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        // Most checks start a process, which would take the processors from the nodes.
        let pauses = [20, 200].map(Duration::from_millis);
        std::thread::sleep((started.elapsed() / 3).clamp(pauses[0], pauses[1]));
    }
}

/// With SIGSTOP it returns once every thread has stopped, which the signal alone does not wait for.
fn send_signal(process: &Child, signal: Signal) {
    kill_process(Pid::from_child(process), signal).unwrap();
    if signal != Signal::STOP {
        return;
    }
    let tasks = format!("/proc/{}/task", process.id());
    eventually("every thread has stopped", || {
        let mut tasks = std::fs::read_dir(&tasks).unwrap().flatten();
        let state = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("stat"));
        let is_still = |state: String| state.contains(") T ") || state.contains(") Z ");
        tasks.all(|task| state(task).is_ok_and(is_still)).then_some(())
    });
}

pub fn pdba() -> Command {
    pdba_at(&this_build())
}

/// `PDBA_PROGRAM` may name a release build of it, for a soak.
pub fn this_build() -> PathBuf {
    std::env::var_os("PDBA_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_pdba").into()).into()
}

pub fn pdba_at(program: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .env_remove("PDBA_HOST")
        .env_remove("PDBA_TLS")
        .env("PDBA_DIE_WITH_PARENT", "1")
        .stdin(Stdio::null());
    command
}

#[derive(Debug)]
pub struct Ran {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "{self:#?}");
        self.stdout
    }

    /// Asserts that the command failed with one line that holds each of `parts`.
    #[track_caller]
    pub fn fails_with(self, parts: &[&str]) {
        let named = parts.iter().all(|part| self.stderr.contains(part));
        assert!(
            !self.success && named && self.stderr.lines().count() == 1,
            "wanted {parts:?}: {self:#?}"
        );
    }
}

pub fn run(command: &mut Command, input: &[u8]) -> Ran {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let (pid, (ended, has_ended)) = (Pid::from_child(&child), std::sync::mpsc::channel::<()>());
    let output = std::thread::scope(|scope| {
        let _until_it_ends = ended;
        scope.spawn(move || {
            if has_ended.recv_timeout(COMMAND_WAIT) == Err(RecvTimeoutError::Timeout) {
                _ = kill_process(pid, Signal::KILL);
            }
        });
        // A command that refuses its input need not read all of it.
        scope.spawn(move || _ = stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        success: output.status.success(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}
