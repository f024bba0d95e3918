//! Telling systemd how the process is, over the socket that `NOTIFY_SOCKET` names.
//!
//! A start that never ends would hold up the host's boot, and one that fails would only be tried again.
//! So a process also counts as started once it is clear that it waits for others. Its status says for what.
//! A node that restarts itself keeps its process id and this socket, and never says that it stops.

use std::convert::Infallible;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use tokio::time::{Instant, sleep};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Longer than it takes to find the others, and than an election.
const STUCK_WAIT: Duration = Duration::from_secs(5);
const START_WAIT: Duration = Duration::from_secs(600);

/// Whether a node or a card does its job, and a few words on that.
#[derive(Clone, PartialEq)]
pub(crate) enum Readiness {
    Ready(String),
    /// It will be ready if it is left alone.
    Nearing(String),
    /// It needs another process, or an operator.
    Stuck(String),
}

impl Readiness {
    pub fn is_ready(&self) -> bool {
        matches!(self, Self::Ready(_))
    }

    pub fn text(&self) -> &str {
        let (Self::Ready(text) | Self::Nearing(text) | Self::Stuck(text)) = self;
        text
    }
}

/// The crate sd-notify would wait for a reader that hangs.
fn send(message: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}

fn status(text: &str) -> String {
    format!("STATUS={}\n", text.replace('\n', " "))
}

pub(crate) fn tell_status(text: &str) {
    _ = send(&status(text));
}

pub(crate) fn tell_of_stop() {
    _ = send("STOPPING=1\n");
}

/// Only once the ports are open.
pub(crate) async fn keep_telling(readiness: impl Fn() -> Readiness) -> Infallible {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    tell_changes(readiness, send).await
}

async fn tell_changes(
    readiness: impl Fn() -> Readiness,
    mut send: impl FnMut(&str) -> io::Result<()>,
) -> Infallible {
    let (began, mut stuck_since) = (Instant::now(), None);
    let (mut has_started, mut has_failed, mut told) = (false, false, String::new());
    loop {
        let now = readiness();
        let is_stuck = matches!(now, Readiness::Stuck(_));
        stuck_since = is_stuck.then(|| stuck_since.unwrap_or_else(Instant::now));
        has_started |= now.is_ready()
            || stuck_since.is_some_and(|since| since.elapsed() >= STUCK_WAIT)
            || began.elapsed() >= START_WAIT;
        let message = status(now.text()) + if has_started { "READY=1\n" } else { "" };
        if message != told {
            match send(&message) {
                Ok(()) => told = message,
                Err(error) if !std::mem::replace(&mut has_failed, true) => {
                    tracing::warn!("cannot write to NOTIFY_SOCKET: {error}");
                }
                Err(_) => {}
            }
        }
        sleep(CHECK_INTERVAL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which a process counts as started, given how it is at each. Until `deaf_s` no message arrives.
    async fn start_s(at: impl Fn(u64) -> fn(String) -> Readiness, deaf_s: u64) -> Option<u64> {
        let (began, mut started) = (Instant::now(), None);
        let second = || began.elapsed().as_secs();
        let hear = |message: &str| {
            if second() < deaf_s {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            started = started.or(message.contains("READY=1").then(second));
            Ok(())
        };
        let telling = tell_changes(|| at(second())(String::new()), hear);
        _ = tokio::time::timeout(START_WAIT * 2, telling).await;
        started
    }

    #[tokio::test(start_paused = true)]
    async fn a_start_lasts_while_the_process_gets_nearer_and_has_a_bound() {
        let loads = |second| match second {
            0..3 | 40..43 => Readiness::Stuck,
            3..90 => Readiness::Nearing,
            _ => Readiness::Ready,
        };
        assert_eq!(start_s(loads, 0).await, Some(90));
        assert_eq!(start_s(|_| Readiness::Stuck, 0).await, Some(5));
        assert_eq!(start_s(|_| Readiness::Nearing, 0).await, Some(600));
        assert_eq!(start_s(|_| Readiness::Ready, 7).await, Some(7));
    }
}
