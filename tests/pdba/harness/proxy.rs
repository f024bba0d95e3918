//! A TCP relay in front of a node's gRPC port, which can cut, delay and damage what passes.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

pub const PORT: u16 = 6874;

/// Where some bytes are going.
#[derive(Clone, Copy)]
pub struct Way {
    pub from: IpAddr,
    pub to: IpAddr,
    /// Whether that is back to the one that opened the connection.
    pub is_reply: bool,
}

/// What becomes of them, and so of all that follow on that connection.
#[derive(PartialEq)]
pub enum Fate {
    Passes,
    Arrives(Instant),
    /// Until the links are healed.
    IsHeld,
}

/// It is also given their number.
type Rule = Box<dyn Fn(Way, usize) -> Fate + Send + Sync>;

#[derive(Default)]
struct Faults {
    rule: Option<Rule>,
    /// A sender and a receiver between which no bytes pass. They are held up, as TCP would hold them.
    cuts: HashSet<(IpAddr, IpAddr)>,
    delay: Duration,
    /// Each connection that comes to carry this many bytes has the next one flipped.
    flip_at: Option<usize>,
}

pub struct Proxies {
    runtime: Runtime,
    faults: Arc<watch::Sender<Faults>>,
}

impl Proxies {
    pub fn new() -> Self {
        Self {
            runtime: Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap(),
            faults: Arc::default(),
        }
    }

    pub fn add(&self, node: Ipv4Addr) {
        let listener = self.runtime.block_on(TcpListener::bind((node, PORT))).unwrap();
        let faults = self.faults.clone();
        self.runtime.spawn(async move {
            while let Ok((inbound, from)) = listener.accept().await {
                let Ok(outbound) = TcpStream::connect((node, 5874)).await else { continue };
                _ = (inbound.set_nodelay(true), outbound.set_nodelay(true));
                let ((requests, to_caller), (replies, to_node)) =
                    (inbound.into_split(), outbound.into_split());
                tokio::spawn(relay(
                    requests,
                    to_node,
                    Way { from: from.ip(), to: node.into(), is_reply: false },
                    faults.subscribe(),
                ));
                tokio::spawn(relay(
                    replies,
                    to_caller,
                    Way { from: node.into(), to: from.ip(), is_reply: true },
                    faults.subscribe(),
                ));
            }
        });
    }

    pub fn cut(&self, from: Ipv4Addr, to: Ipv4Addr) {
        self.faults.send_modify(|faults| _ = faults.cuts.insert((from.into(), to.into())));
    }

    pub fn rule(&self, rule: impl Fn(Way, usize) -> Fate + Send + Sync + 'static) {
        self.faults.send_modify(|faults| faults.rule = Some(Box::new(rule)));
    }

    pub fn delay(&self, delay: Duration) {
        self.faults.send_modify(|faults| faults.delay = delay);
    }

    pub fn flip_byte_at(&self, offset: usize) {
        self.faults.send_modify(|faults| faults.flip_at = Some(offset));
    }

    pub fn heal(&self) {
        self.faults.send_replace(Faults::default());
    }
}

async fn relay(
    mut reader: OwnedReadHalf,
    mut writer: OwnedWriteHalf,
    way: Way,
    mut faults: watch::Receiver<Faults>,
) {
    let (mut buffer, mut passed) = (vec![0; 64 << 10], 0);
    while let Ok(read @ 1..) = reader.read(&mut buffer).await {
        let Faults { delay, flip_at, .. } = *faults.borrow();
        if let Some(at) = flip_at.filter(|at| (passed..passed + read).contains(at)) {
            buffer[at - passed] ^= 1;
        }
        passed += read;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let fate = faults.borrow().rule.as_ref().map_or(Fate::Passes, |rule| rule(way, read));
        if let Fate::Arrives(at) = fate {
            tokio::time::sleep_until(at.into()).await;
        }
        let is_open = |faults: &Faults| {
            !faults.cuts.contains(&(way.from, way.to))
                && (fate != Fate::IsHeld || faults.rule.is_none())
        };
        _ = faults.wait_for(is_open).await;
        if writer.write_all(&buffer[..read]).await.is_err() {
            return;
        }
    }
}
