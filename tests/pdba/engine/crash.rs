//! No acknowledged write is lost, and no transaction is left half done.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::Signal;

use crate::harness::{Node, Pdbi, eventually, field};

/// Each transaction enters this many DNs, which differ in their last digit.
const DNS_PER_TXN: usize = 3;

/// Sends transactions, `depth` at a time, until the node goes. Gives those acknowledged, by level.
fn write(mut pdbi: Pdbi, client: usize, depth: usize, total: &AtomicUsize) -> Vec<(u64, String)> {
    let mut acknowledged = Vec::new();
    for round in 0..1_000_000 / depth {
        let stems: Vec<_> =
            (0..depth).map(|txn| format!("{client:03}{:07}", round * depth + txn)).collect();
        for stem in &stems {
            let dns: Vec<_> = (0..DNS_PER_TXN).map(|last| format!("dn {stem}{last}")).collect();
            if client.is_multiple_of(2) {
                pdbi.send(&format!("ent_sub({}, rn 1, timeout 60)", dns.join(", ")));
            } else {
                let writes: String =
                    dns.iter().map(|dn| format!("ent_sub({dn}, rn 1)\0")).collect();
                pdbi.send(&format!("begin_txn(type write, timeout 60)\0{writes}end_txn()"));
            }
        }
        for stem in stems {
            let level = loop {
                let Some(reply) = pdbi.receive().filter(|reply| field(reply, "rc") == Some("0"))
                else {
                    return acknowledged;
                };
                if let Some(level) = field(&reply, "dblevel") {
                    break level.parse().unwrap();
                }
            };
            acknowledged.push((level, stem));
            total.fetch_add(1, Ordering::Relaxed);
        }
    }
    acknowledged
}

fn survives(signal: Signal, rounds: usize) {
    // The log is small, so that it is also purged on the way.
    let mut node = Node::new(&["--log-mib", "1"]);
    node.start();
    let mut acknowledged = Vec::new();
    for round in 0..rounds {
        let total = AtomicUsize::new(0);
        let connections: Vec<_> = (0..8).map(|_| node.connect()).collect();
        std::thread::scope(|scope| {
            let total = &total;
            let spawn = |(client, pdbi)| {
                scope.spawn(move || {
                    write(pdbi, round * 8 + client, [1, 1, 200, 8][client % 4], total)
                })
            };
            let clients: Vec<_> = connections.into_iter().enumerate().map(spawn).collect();
            eventually("enough is written", || {
                (total.load(Ordering::Relaxed) > 5000).then_some(())
            });
            node.signal(signal);
            acknowledged.extend(clients.into_iter().flat_map(|client| client.join().unwrap()));
        });
        assert_eq!(node.wait().success(), signal == Signal::TERM);
        node.start();

        let dns: Vec<_> = node
            .export()
            .iter()
            .filter_map(|command| field(command, "dn").map(String::from))
            .collect();
        let stems: BTreeSet<_> = dns.iter().map(|dn| &dn[..dn.len() - 1]).collect();
        assert_eq!(dns.len(), stems.len() * DNS_PER_TXN, "a transaction is half there");
        assert_eq!(
            acknowledged.iter().find(|(_, stem)| !stems.contains(&**stem)),
            None,
            "a write is lost"
        );
        assert_eq!(
            acknowledged.iter().map(|(level, _)| level).collect::<BTreeSet<_>>().len(),
            acknowledged.len()
        );
        let status = node.status();
        assert_eq!(
            (&status["dblevel"], &status["counts"]["dn"]),
            (&stems.len().into(), &dns.len().into())
        );
        assert_eq!(
            field(&node.connect().ok("rtrv_entity(id 1, type RN)"), "dn"),
            Some(&*dns.len().to_string())
        );
    }
}

#[test]
fn kill_9_under_load_loses_nothing() {
    survives(Signal::KILL, 5);
}

#[test]
fn sigterm_under_load_stops_cleanly() {
    survives(Signal::TERM, 1);
}

#[test]
fn settings_and_birthdate_survive_kill_9() {
    let mut node = Node::started();
    node.set("dn_prefix", "49");
    let before = node.connect().ok("status()");
    node.kill();
    node.start();
    assert_eq!(node.connect().ok("status()"), before);
    assert_eq!(field(&before, "dnprefix"), Some("49"));
}
