//! Clients that keep writing to whichever node is the active, and remember what they were told.

use std::collections::{BTreeSet, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{Cluster, Node, Pdbi, eventually, field};

const CLIENTS: usize = 4;
const WRITES_PER_CLIENT_MAX: usize = 1_000_000;
/// Every DN that the clients write starts with this.
const PREFIX: &str = "77";

#[derive(Default)]
pub struct History {
    pub acknowledged: Vec<(u64, String)>,
    pub refused: Vec<String>,
    pub unknown: Vec<String>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    acknowledged: AtomicUsize,
}

pub struct Load {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<History>>,
}

fn connect_to_active(ips: &[Ipv4Addr]) -> Option<Pdbi> {
    ips.iter().find_map(|ip| {
        let mut pdbi = Pdbi::open(Ipv4Addr::LOCALHOST, *ip).ok()?;
        pdbi.send("connect(txnmode single)");
        pdbi.receive()?.contains("side active").then_some(pdbi)
    })
}

fn write(client: usize, ips: &[Ipv4Addr], shared: &Shared) -> History {
    let mut history = History::default();
    let mut dns = (0..WRITES_PER_CLIENT_MAX).map(|count| format!("{PREFIX}{client}{count:07}"));
    let mut connection = None;
    while !shared.stop.load(Ordering::Relaxed) && dns.size_hint().0 > 0 {
        let Some(mut pdbi) = connection.take().or_else(|| connect_to_active(ips)) else {
            std::thread::sleep(Duration::from_millis(10));
            continue;
        };
        let sent: Vec<_> = dns.by_ref().take(1 + client * 3).collect();
        sent.iter().for_each(|dn| pdbi.send(&format!("ent_sub(dn {dn}, rn 7002)")));
        let mut is_usable = true;
        for dn in sent {
            let reply = pdbi.receive().unwrap_or_default();
            is_usable &= field(&reply, "rc") == Some("0");
            match field(&reply, "rc") {
                Some("0") => {
                    history
                        .acknowledged
                        .push((field(&reply, "dblevel").unwrap().parse().unwrap(), dn));
                    shared.acknowledged.fetch_add(1, Ordering::Relaxed);
                }
                Some("1008" | "1030") => history.refused.push(dn),
                Some("1024") | None => history.unknown.push(dn),
                Some(_) => panic!("{reply}"),
            }
        }
        connection = is_usable.then_some(pdbi);
        // Leaves the processors to the nodes.
        std::thread::sleep(Duration::from_millis(2));
    }
    history
}

impl Load {
    pub fn start(cluster: &Cluster) -> Self {
        let shared = Arc::new(Shared::default());
        let spawn = |client| {
            let (shared, ips) =
                (shared.clone(), Vec::from_iter(cluster.nodes.iter().map(|node| node.ip)));
            std::thread::spawn(move || write(client, &ips, &shared))
        };
        Self { clients: (0..CLIENTS).map(spawn).collect(), shared }
    }

    /// Waits until more writes have been acknowledged than could have been on their way.
    pub fn goes_on(&self) {
        let acknowledged = || self.shared.acknowledged.load(Ordering::Relaxed);
        let before = acknowledged();
        eventually("writes go on", || (acknowledged() > before + 100).then_some(()));
    }

    /// Stops, and asserts that the node has every acknowledged write and no refused one.
    pub fn check(mut self, node: &Node) -> History {
        self.shared.stop.store(true, Ordering::Relaxed);
        let mut all = History::default();
        for client in self.clients.drain(..) {
            let history = client.join().unwrap();
            all.acknowledged.extend(history.acknowledged);
            all.refused.extend(history.refused);
            all.unknown.extend(history.unknown);
        }
        let listing = node
            .cli_with_input(
                &["shell"],
                format!("rtrv_sub(bdn {PREFIX}00000000, edn {PREFIX}99999999)").as_bytes(),
            )
            .ok();
        let present: HashSet<_> =
            listing.split("dn (").filter_map(|item| field(item, "id")).collect();
        assert_eq!(
            all.acknowledged.iter().find(|(_, dn)| !present.contains(&**dn)),
            None,
            "a write is lost"
        );
        assert_eq!(
            all.refused.iter().find(|dn| present.contains(&***dn)),
            None,
            "a refused write is there"
        );
        assert_eq!(
            BTreeSet::from_iter(all.acknowledged.iter().map(|(level, _)| level)).len(),
            all.acknowledged.len()
        );
        all
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}
