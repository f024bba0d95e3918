//! Writing and reading over PDBI, and writing in XML or over HTTP. The first two say nothing that the
//! originals would not understand.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BytesMut};
use futures::stream::{FuturesUnordered, TryStreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep_until, timeout};

use super::numbers::port;
use super::{Measured, Tally};
use crate::client::Reply;
use crate::models::cut_xml_message;
use crate::net::Address;
use crate::text::{printable, xml};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(PartialEq)]
pub(crate) enum Work {
    Write,
    Read,
    /// With the name of an LTE HSS.
    WriteXml(String),
    /// With the headers that every request has.
    WriteHttp(String),
}

pub(crate) struct Load {
    pub server: Address,
    pub work: Work,
    pub connections: u32,
    /// How many requests each connection keeps unanswered.
    pub depth: usize,
    /// Requests a second from all connections together, if not as many as can be.
    pub rate: Option<u32>,
    pub durability: Option<String>,
    pub time: Duration,
}

struct Connection {
    socket: TcpStream,
    received: BytesMut,
}

impl Connection {
    async fn open(load: &Load) -> Result<Self> {
        let server = &load.server;
        let socket = TcpStream::connect((server.host.as_str(), server.port)).await;
        let socket = socket.with_context(|| format!("cannot reach {server}"))?;
        socket.set_nodelay(true)?;
        let mut connection = Self { socket, received: BytesMut::new() };
        if !load.work.is_pdbi() {
            return Ok(connection);
        }
        let durability = load.durability.as_ref().map(|level| format!(", durability {level}"));
        connection
            .ask(&format!("connect(txnmode single{})", durability.unwrap_or_default()))
            .await?;
        Ok(connection)
    }

    async fn fill(&mut self) -> Result<()> {
        ensure!(self.received.len() < 1 << 20, "the server speaks another protocol");
        self.received.reserve(16 << 10);
        ensure!(
            self.socket.read_buf(&mut self.received).await? > 0,
            "the server has closed the connection"
        );
        Ok(())
    }

    /// Takes a reply that has arrived. A figure that counted refusals would be worthless.
    fn take<T>(&mut self, read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let Some(end) = memchr::memchr(0, &self.received) else { return Ok(None) };
        let reply = &self.received[..end];
        if !reply.starts_with(b"rsp (rc 0") {
            bail!("the server answers {}", reply[..end.min(200)].escape_ascii());
        }
        let value = read(reply);
        self.received.advance(end + 1);
        Ok(Some(value))
    }

    fn take_success(&mut self, work: &Work) -> Result<Option<()>> {
        match work {
            Work::Write | Work::Read => self.take(|_| ()),
            Work::WriteXml(_) => self.take_xml(),
            Work::WriteHttp(_) => self.take_http(),
        }
    }

    /// Each body is one line of JSON.
    fn take_http(&mut self) -> Result<Option<()>> {
        let Some(end) = memchr::memmem::find(&self.received, b"}\n") else { return Ok(None) };
        let reply = self.received.split_to(end + 2);
        ensure!(reply.starts_with(b"HTTP/1.1 201"), "the server answers {}", reply.escape_ascii());
        Ok(Some(()))
    }

    fn take_xml(&mut self) -> Result<Option<()>> {
        let Some(reply) = cut_xml_message(&mut self.received) else { return Ok(None) };
        let reply = reply.ok().context("the server speaks another protocol")?;
        let is_success = memchr::memmem::find(&reply, b" error=\"0\"").is_some();
        ensure!(is_success, "the server answers {}", printable(&String::from_utf8_lossy(&reply)));
        Ok(Some(()))
    }

    async fn ask(&mut self, request: &str) -> Result<Reply> {
        self.socket.write_all(format!("{request}\0").as_bytes()).await?;
        loop {
            match self.take(|reply| String::from_utf8_lossy(reply).into())? {
                Some(text) => return Ok(Reply { text }),
                None => {
                    timeout(PATIENCE, self.fill()).await.context("the server does not answer")??
                }
            }
        }
    }

    /// A paced request is timed from when it was due, so that a server that falls behind shows it.
    async fn run(mut self, load: &Load, number: u32, dns: &Cell<u64>, tally: &Tally) -> Result<()> {
        let gap = load.rate.map(|rate| Duration::from_secs(1) / rate);
        let (mut due, until) =
            (tally.started + gap.unwrap_or_default() * number, tally.started + load.time);
        let (mut sent, mut requests) = (VecDeque::new(), Vec::new());
        loop {
            let now = Instant::now();
            while let Some(()) = self.take_success(&load.work)? {
                let since = sent.pop_front().context("the server has answered twice")?;
                tally.add(1, now.duration_since(since).as_micros());
            }
            while sent.len() < load.depth && due <= now && now < until {
                load.work.request(dns, &mut requests)?;
                sent.push_back(if gap.is_some() { due } else { now });
                due += gap.unwrap_or_default() * load.connections;
            }
            self.socket.write_all(&requests).await?;
            requests.clear();
            if now >= until && sent.is_empty() {
                return Ok(());
            }
            let may_send = gap.is_some() && sent.len() < load.depth && now < until;
            tokio::select! {
                filled = self.fill() => filled?,
                () = async { sleep_until(due.min(until).into()).await }, if may_send => {}
            }
        }
    }
}

impl Work {
    fn is_pdbi(&self) -> bool {
        matches!(self, Self::Write | Self::Read)
    }

    fn request(&self, dns: &Cell<u64>, requests: &mut Vec<u8>) -> std::io::Result<()> {
        if *self == Self::Read {
            return write!(requests, "rtrv_sub(dn {})\0", port(rand::random_range(0..dns.get())).0);
        }
        let (dn, rn) = port(dns.replace(dns.get() + 1));
        if let Self::WriteHttp(headers) = self {
            let body = format!("{{\"rn\":\"{rn}\",\"pt\":\"1\"}}");
            let length = body.len();
            return write!(
                requests,
                "PUT /v1/records/dn/{dn} HTTP/1.1\r\n{headers}content-length: {length}\r\n\r\n{body}"
            );
        }
        let Self::WriteXml(hss) = self else {
            return write!(requests, "ent_sub(dn {dn}, rn {rn}, pt 1)\0");
        };
        let request = format!(
            "<updateSubscriber ent=\"subscriberRouting\" ns=\"dsr\"><msisdn>{dn}</msisdn><ltehss>{}</ltehss></updateSubscriber>",
            xml::escape(hss)
        );
        requests.extend((request.len() as u32).to_be_bytes());
        requests.extend(request.bytes());
        Ok(())
    }
}

impl Load {
    /// The server's DNs are taken to be the start of the sequence. Writes go on from there.
    /// Only PDBI asks how many there are. Otherwise `written` says.
    pub async fn run(&self, written: &Cell<u64>) -> Result<Measured> {
        let mut connections = Vec::new();
        for _ in 0..self.connections {
            connections.push(Connection::open(self).await?);
        }
        if self.work.is_pdbi() {
            let status = connections[0].ask("status()").await?;
            written.set(status.field("dn").and_then(|count| count.parse().ok()).unwrap_or(0));
        }
        ensure!(
            self.work != Work::Read || written.get() > 0,
            "there is nothing to read; run `pdba bench write` first"
        );
        let tally = Tally::start();
        let runs = (0..).zip(connections).map(|(number, it)| it.run(self, number, written, &tally));
        let mut runs = FuturesUnordered::from_iter(runs);
        let all = async {
            while runs.try_next().await?.is_some() {}
            anyhow::Ok(())
        };
        timeout(self.time + PATIENCE, all).await.context("the server does not answer")??;
        drop(runs);
        Ok(tally.finish())
    }
}
