//! The PDBI server that the relay writes to. It is asked nothing that an EPAP would not understand.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::{enter, label};
use crate::client::Reply;
use crate::front::Meters;
use crate::front::settings::PdbiServer;
use crate::models::sds::records::key::Key;
use crate::net::Address;
use crate::proto::pdbi::Code;
use crate::text::{excerpt, printable};
use crate::values::Numbered;

const CONNECT_WAIT: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(60);
/// Keeps the connection from being closed as idle, and finds out if the server has changed sides.
const CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// So few requests fit in any socket's buffer, and can be sent before their replies are read.
const WINDOW: usize = 100;
const REPLY_BYTES_MAX: u64 = 1 << 20;
const LOCK_WAIT_S: u32 = 30;

pub(super) struct Remote {
    pub server: Address,
    socket: BufReader<TcpStream>,
    checked_at: Instant,
}

fn shown(reply: &Reply) -> String {
    let code = reply.field("rc").and_then(|rc| Code::from_number(rc.parse().ok()?));
    printable(&excerpt(&reply.text, 200))
        + &code.map(|it| format!(" {}", it.name())).unwrap_or_default()
}

impl Remote {
    /// To the first of them that is the active.
    pub async fn connect(servers: &[PdbiServer]) -> Result<Self> {
        let mut failures = Vec::new();
        for server in servers {
            match timeout(CONNECT_WAIT, Self::open(&server.0))
                .await
                .unwrap_or(Err(anyhow!("no answer")))
            {
                Ok(remote) => return Ok(remote),
                Err(error) => failures.push(format!("{} ({error:#})", server.0)),
            }
        }
        bail!("cannot connect to {}", failures.join(", "))
    }

    async fn open(server: &Address) -> Result<Self> {
        let socket = TcpStream::connect((server.host.as_str(), server.port)).await?;
        socket.set_nodelay(true)?;
        let mut remote = Self {
            server: server.clone(),
            socket: BufReader::new(socket),
            checked_at: Instant::now(),
        };
        remote.check("connect(txnmode single)").await.map(|()| remote)
    }

    async fn check(&mut self, request: &str) -> Result<()> {
        let reply = self.ask(&[request.into()]).await?.remove(0);
        ensure!(reply.code() == Some(Code::Success), "it answers {}", shown(&reply));
        ensure!(reply.field("side") != Some("standby"), "it is a standby");
        self.checked_at = Instant::now();
        Ok(())
    }

    /// Waits while there is nothing to send, and fails if the connection does.
    pub async fn rest(&mut self, time: Duration) -> Result<()> {
        ensure!(
            timeout(time, self.socket.fill_buf()).await.is_err(),
            "{} has closed the connection",
            self.server
        );
        if self.checked_at.elapsed() >= CHECK_INTERVAL {
            self.check("status()").await.with_context(|| self.server.clone())?;
        }
        Ok(())
    }

    pub async fn send(&mut self, requests: &[String]) -> Result<()> {
        let text = String::from_iter(requests.iter().flat_map(|request| [request, "\0"]));
        Ok(timeout(PATIENCE, self.socket.write_all(text.as_bytes()))
            .await
            .context("it takes no requests")??)
    }

    pub async fn receive(&mut self) -> Result<Reply> {
        let (mut bytes, mut socket) = (Vec::new(), (&mut self.socket).take(REPLY_BYTES_MAX));
        timeout(PATIENCE, socket.read_until(0, &mut bytes))
            .await
            .context("it does not answer")??;
        ensure!(bytes.pop() == Some(0), "it has closed the connection, or does not speak PDBI");
        Ok(Reply { text: String::from_utf8_lossy(&bytes).into() })
    }

    /// Each request must have one reply.
    pub async fn ask(&mut self, requests: &[String]) -> Result<Vec<Reply>> {
        let mut replies = Vec::new();
        for window in requests.chunks(WINDOW) {
            self.send(window).await?;
            for _ in window {
                replies.push(self.receive().await?);
            }
        }
        Ok(replies)
    }

    /// Puts each number on its SP, or deletes it. Gives the requests that were refused for good, and why.
    pub async fn make_so(
        &mut self,
        numbers: &BTreeMap<Key, Option<String>>,
        meters: &Meters,
    ) -> Result<Vec<(String, String)>> {
        let mut refused = Vec::new();
        // Each request, and the one to make if its number is there already.
        let mut round = Vec::from_iter(numbers.iter().map(|(key, sp)| match sp {
            Some(sp) => (enter(key, sp), Some(format!("upd_sub({} {key}, sp {sp})", label(key)))),
            None => (format!("dlt_sub({} {key})", label(key)), None),
        }));
        while !round.is_empty() {
            let waiting = |(request, _): &(String, _)| {
                request.replace(')', &format!(", timeout {LOCK_WAIT_S})"))
            };
            meters.relay_sent.inc_by(round.len() as u64);
            let replies = self
                .ask(&Vec::from_iter(round.iter().map(waiting)))
                .await
                .with_context(|| self.server.clone())?;
            for ((request, otherwise), reply) in std::mem::take(&mut round).into_iter().zip(replies)
            {
                match (reply.code(), otherwise) {
                    (Some(Code::Conflict | Code::ItemExists), Some(update))
                        if reply.field("bprovbl").is_none() =>
                    {
                        round.push((update, None))
                    }
                    (Some(Code::Success | Code::NoUpdates), _) => meters.relayed.succeeded.inc(),
                    (Some(Code::NotFound), _) if request.starts_with("dlt") => {
                        meters.relayed.succeeded.inc()
                    }
                    (
                        Some(
                            Code::InvalidValue
                            | Code::Conflict
                            | Code::BadArguments
                            | Code::EntityNotFound,
                        ),
                        _,
                    ) => {
                        meters.relayed.failed.inc();
                        refused.push((request, shown(&reply)));
                    }
                    _ => bail!("{} answers {}", self.server, shown(&reply)),
                }
            }
        }
        Ok(refused)
    }
}
