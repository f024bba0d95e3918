//! The same work for pdba and its peers. One system runs at a time.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::etcd::Etcd;
use crate::ours::{self, CARD, Cluster, Layout};
use crate::postgres::Postgres;
use crate::process::{host, seconds};
use crate::redis::Redis;
use crate::report::Comparison;
use crate::report::Figure::{Cost, Load, Rate};
use crate::tally::median;
use crate::{BATCH, RUNS};

const IMPORTED: u64 = 5_000_000;
const ON_A_CARD: u64 = 10_000_000;
const LOOKUP_CONNECTIONS: usize = 4;
pub const FAILOVERS: usize = 9;

pub fn median_of(count: usize, mut run: impl FnMut() -> Result<f64>) -> Result<f64> {
    Ok(median((0..count).map(|_| run()).collect::<Result<Vec<_>>>()?))
}

pub fn requests() -> Result<Vec<Comparison>> {
    let loads = [
        ("1 client writes", "write", 1, 1),
        ("64 clients write", "write", 64, 1),
        ("16 clients write, 64 in flight each", "write", 16, 64),
        ("64 clients read", "read", 64, 1),
    ];
    let (cluster, mut comparisons) = (Cluster::of(3)?, Vec::new());
    for (work, verb, connections, depth) in loads {
        let ours = ours::bench(&format!(
            "{verb} {} --connections {connections} --depth {depth}",
            host(0)
        ))?;
        comparisons.push(Comparison { work, ours: Load(ours), peers: Vec::new() });
    }
    drop(cluster);
    let waiting_for_a_card = waiting_for_a_card()?;
    let etcd = Etcd::new()?;
    for ((_, verb, connections, depth), comparison) in loads.into_iter().zip(&mut comparisons) {
        let own = etcd.load(verb == "write", connections, depth)?;
        let by_h2load = etcd.load_by_h2load(verb == "write", connections, depth)?;
        let better = if by_h2load.per_second > own.per_second { by_h2load } else { own };
        comparison.peers.push(("etcd", Load(better)));
    }
    drop(etcd);
    let postgres = Postgres::new()?;
    for ((_, _, connections, _), comparison) in loads.into_iter().zip(&mut comparisons).take(2) {
        comparison.peers.push(("PostgreSQL", Load(postgres.write(connections)?)));
    }
    comparisons.push(waiting_for_a_card);
    Ok(comparisons)
}

/// Beside the same cluster at `quorum`.
fn waiting_for_a_card() -> Result<Comparison> {
    let cluster = Cluster::of(3)?;
    let write =
        |level| ours::bench(&format!("write {} --connections 1 --durability {level}", host(0)));
    let peers = vec![("pdba at `quorum`", Load(write("quorum")?))];
    let _card = cluster.cards("card", 1)?;
    Ok(Comparison { work: "1 client writes at `dsm`", ours: Load(write("dsm")?), peers })
}

/// The systems take turns, so that a host that slows down does so for both.
pub fn import() -> Result<Vec<Comparison>> {
    let ways = [
        ("importing 5 million DNs: commands", Layout::Commands),
        ("importing 5 million DNs: a CSV", Layout::Csv),
        ("importing 5 million DNs: a feed", Layout::Feed),
    ];
    let (mut ours, mut theirs) = (ways.map(|_| Vec::new()), Vec::new());
    for _ in 0..RUNS {
        for ((_, layout), rates) in ways.iter().zip(&mut ours) {
            rates.push(Cluster::of(3)?.import_as(*layout, IMPORTED)?);
        }
        theirs.push(Postgres::new()?.import(IMPORTED)?);
    }
    let peers = vec![("PostgreSQL", Rate(median(theirs)))];
    let compared =
        |((work, _), rates)| Comparison { work, ours: Rate(median(rates)), peers: peers.clone() };
    Ok(ways.into_iter().zip(ours).map(compared).collect())
}

pub fn look_up(dns: u64) -> Result<crate::tally::Measured> {
    ours::bench(&format!(
        "lookup {} --dns {dns} --batch {BATCH} --connections {LOOKUP_CONNECTIONS}",
        host(CARD)
    ))
}

pub fn cards() -> Result<Vec<Comparison>> {
    let cluster = Cluster::of(1)?;
    let empty = cluster.cards("empty", 1)?.memory_bytes("VmRSS")?;
    cluster.import(ON_A_CARD)?;
    let card = cluster.cards("full", 1)?;
    let bytes = (card.memory_bytes("VmRSS")? - empty) / ON_A_CARD as f64;
    drop(cluster);
    let ours = Load(look_up(ON_A_CARD)?);
    drop(card);
    let redis = Redis::holding(ON_A_CARD)?;
    let peers = vec![
        ("Redis GET", Load(redis.look_up(LOOKUP_CONNECTIONS, false)?)),
        ("Redis MGET", Load(redis.look_up(LOOKUP_CONNECTIONS, true)?)),
    ];
    let memory = vec![("Redis", Cost(redis.bytes_a_dn, "bytes"))];
    Ok(vec![
        Comparison { work: "look-ups in batches", ours, peers },
        Comparison { work: "memory for a DN", ours: Cost(bytes, "bytes"), peers: memory },
    ])
}

pub fn failover() -> Result<Vec<Comparison>> {
    let (mut cluster, mut switchovers) = (Cluster::of(3)?, Vec::new());
    let ours = median_of(FAILOVERS, || {
        sleep(Duration::from_secs(2));
        switchovers.push(seconds(|| {
            ours::ask(0, "switchover(side active)").context("a switchover has failed")
        })?);
        cluster.fail_over()
    })?;
    drop(cluster);
    // The first finds node 0 the active already.
    println!("\nA switchover takes {:.0} ms.", median(switchovers.drain(1..)) * 1000.0);
    let mut etcd = Etcd::new()?;
    let theirs = median_of(FAILOVERS, || {
        sleep(Duration::from_secs(2));
        etcd.fail_over()
    })?;
    let peers = vec![("etcd", Cost(theirs, "s"))];
    Ok(vec![Comparison { work: "from kill -9 to the next write", ours: Cost(ours, "s"), peers }])
}
