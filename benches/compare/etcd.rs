//! Three etcd members at their default settings, and a gRPC client for the leader.

use std::cell::Cell;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::stream::{FuturesUnordered, TryStreamExt};
use prost::Message;
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::time::{Instant, timeout};
use tonic::client::Grpc;
use tonic::transport::Channel;

use crate::numbers::port;
use crate::process::{self, Running, command, host, output, seconds, until};
use crate::tally::{Measured, Tally};
use crate::{RUNS, SECONDS};

/// As much of `PutRequest`, `RangeRequest` and `StatusRequest` as is needed.
#[derive(Clone, prost::Message)]
struct Request {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Clone, prost::Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member: u64,
    #[prost(uint64, tag = "3")]
    revision: u64,
}

#[derive(Clone, prost::Message)]
struct Reply {
    #[prost(message, tag = "1")]
    header: Option<Header>,
    /// The leader in a status, and the count of a range.
    #[prost(uint64, tag = "4")]
    number: u64,
}

fn channel(member: usize) -> Channel {
    Channel::from_shared(format!("http://{}:2379", host(member)))
        .expect("it is a URL")
        .connect_lazy()
}

async fn call(channel: &Channel, path: &'static str, request: Request) -> Result<Reply> {
    let mut client = Grpc::new(channel.clone());
    client.ready().await?;
    let (request, codec) = (tonic::Request::new(request), tonic_prost::ProstCodec::default());
    Ok(client.unary(request, path.parse()?, codec).await?.into_inner())
}

async fn put(channel: &Channel, place: u64) -> Result<Reply> {
    let (dn, rn) = port(place);
    call(channel, "/etcdserverpb.KV/Put", Request { key: dn.to_string(), value: format!("{rn},1") })
        .await
}

pub struct Etcd {
    members: Vec<Running>,
    written: Cell<u64>,
    runtime: Runtime,
    folder: TempDir,
}

impl Etcd {
    pub fn new() -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut etcd = Self {
            members: Vec::new(),
            written: Cell::new(0),
            runtime,
            folder: process::folder()?,
        };
        etcd.members = (0..3).map(|member| etcd.start(member)).collect::<Result<_>>()?;
        Ok(etcd)
    }

    fn start(&self, member: usize) -> Result<Running> {
        let list = [0, 1, 2].map(|it| format!("m{it}=http://{}:2380", host(it))).join(",");
        let (peers, clients) =
            (format!("http://{}:2380", host(member)), format!("http://{}:2379", host(member)));
        let args = format!(
            "--name m{member} --initial-cluster {list} --listen-peer-urls {peers} \
             --initial-advertise-peer-urls {peers} --listen-client-urls {clients} \
             --advertise-client-urls {clients} --data-dir"
        );
        Running::start(command("etcd", &args).arg(self.folder.path().join(member.to_string())))
    }

    /// Once all three answer.
    fn leader(&self) -> Result<usize> {
        let leads = |member| {
            let ask = async {
                call(&channel(member), "/etcdserverpb.Maintenance/Status", Request::default()).await
            };
            let status = self.runtime.block_on(ask).ok()?;
            Some(status.header?.member == status.number)
        };
        until("etcd has a leader", || {
            (0..3).map(leads).collect::<Option<Vec<_>>>()?.iter().position(|leads| *leads)
        })
    }

    pub fn load(&self, writes: bool, connections: usize, depth: usize) -> Result<Measured> {
        let leader = self.leader()?;
        let run = async || {
            let (channels, tally) =
                (Vec::from_iter((0..connections).map(|_| channel(leader))), Tally::start());
            let client = async |channel: &Channel| {
                while tally.started.elapsed().as_secs() < SECONDS {
                    let (sent, written) = (Instant::now(), self.written.get());
                    if writes {
                        put(channel, self.written.replace(written + 1)).await?;
                    } else {
                        let key = port(rand::random_range(0..written)).0.to_string();
                        let found = call(
                            channel,
                            "/etcdserverpb.KV/Range",
                            Request { key, ..Default::default() },
                        );
                        ensure!(found.await?.number == 1, "etcd lacks a DN");
                    }
                    tally.add(1, sent.elapsed().as_micros());
                }
                Ok(())
            };
            let clients = channels.iter().cycle().take(connections * depth).map(client);
            FuturesUnordered::from_iter(clients).try_collect::<()>().await?;
            anyhow::Ok(tally.finish())
        };
        Ok(Measured::median(
            &(0..RUNS).map(|_| self.runtime.block_on(run())).collect::<Result<Vec<_>>>()?,
        ))
    }

    /// The same by h2load, which can send only one request, and so has a single DN.
    pub fn load_by_h2load(
        &self,
        writes: bool,
        connections: usize,
        depth: usize,
    ) -> Result<Measured> {
        let ((dn, rn), leader) = (port(0), self.leader()?);
        let (call, value) =
            if writes { ("Put", format!("{rn},1")) } else { ("Range", String::new()) };
        let message = Request { key: dn.to_string(), value }.encode_to_vec();
        let (body, log) = (self.folder.path().join("body"), self.folder.path().join("times"));
        fs::write(&body, [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat())?;
        let revision = || {
            let reply = self.runtime.block_on(async { put(&channel(leader), 0).await })?;
            anyhow::Ok(reply.header.unwrap_or_default().revision)
        };
        let run = |_| {
            let args = format!(
                "-D {SECONDS} -c {connections} -m {depth} -H content-type:application/grpc -H te:trailers \
                 http://{}:2379/etcdserverpb.KV/{call} -d",
                host(leader)
            );
            let (before, tally) = (revision()?, Tally::start());
            output(command("h2load", &args).arg(&body).arg("--log-file").arg(&log))?;
            let times = fs::read_to_string(&log)?;
            fs::remove_file(&log)?;
            for line in times.lines() {
                tally.add(1, line.split('\t').nth(2).context("no time")?.parse()?);
            }
            // h2load reads no gRPC status.
            let answers = times.lines().count() as u64;
            ensure!(!writes || revision()? - before > answers, "etcd has refused some writes");
            Ok(Measured { per_second: answers as f64 / SECONDS as f64, ..tally.finish() })
        };
        Ok(Measured::median(&(0..RUNS).map(run).collect::<Result<Vec<_>>>()?))
    }

    /// Seconds from `kill -9` of the leader to the next write.
    pub fn fail_over(&mut self) -> Result<f64> {
        let leader = self.leader()?;
        self.members[leader].kill();
        let write = async {
            // A write that was passed on to the dead leader is never answered, so none is waited for long.
            let channel = channel((leader + 1) % 3);
            while !matches!(timeout(Duration::from_millis(20), put(&channel, 0)).await, Ok(Ok(_))) {
            }
        };
        let took = seconds(|| {
            Ok(self.runtime.block_on(async { timeout(Duration::from_secs(60), write).await })?)
        });
        self.members[leader] = self.start(leader)?;
        took
    }
}
