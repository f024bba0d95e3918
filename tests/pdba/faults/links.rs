//! Members that are silent, and paths that carry only some of what is sent.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::disks::many_dns;
use crate::harness::{Cluster, Fate, Node, eventually, field};

/// A write of about 1 KB in the log.
fn padded(dn: usize) -> String {
    format!("ent_sub(dn 44{dn:08}{})", " ".repeat(900))
}

#[test]
fn where_only_heartbeats_pass_local_stops_acknowledging_and_the_active_gives_way() {
    let cluster = Cluster::new(3, &["--lease-ms", "500"]).start();
    cluster[0].set("durability", "local");
    cluster[0].set("durability_timeout_ms", "1000");
    let (mut pdbi, active) = (cluster[0].connect(), IpAddr::from(cluster[0].ip));
    cluster.proxies.rule(move |way, bytes| {
        if way.from == active && !way.is_reply && bytes > 900 { Fate::IsHeld } else { Fate::Passes }
    });
    // A write was acknowledged no sooner than it was sent, and no later than its reply came.
    pdbi.ok(&padded(0));
    let first_reply = Instant::now();
    for dn in 1.. {
        let sent = first_reply.elapsed();
        if field(&pdbi.ask(&padded(dn)), "rc") != Some("0") {
            break;
        }
        assert!(sent < Duration::from_millis(500), "acknowledged {sent:?} after the first");
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(cluster[0].raises("durability_degraded").contains("reach no majority"));
    cluster[cluster.active_among(&[1, 2])].import("ent_sub(dn 10000)");
}

fn log_mib(node: &Node) -> u64 {
    let files = std::fs::read_dir(node.path("data/log")).unwrap().flatten();
    files.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>() >> 20
}

#[test]
fn the_log_is_purged_though_members_are_silent_or_crawl() {
    let mut cluster = Cluster::new(1, &["--log-mib", "1", "--lease-ms", "500"]).start();
    for _ in 0..3 {
        let replica = cluster.grow();
        cluster[0].cli(&["member", "add", &cluster.entry(replica)]).ok();
        cluster[replica].launch();
    }
    cluster.in_step();
    [1, 2].iter().for_each(|node| cluster[*node].signal(Signal::STOP));
    let slow = IpAddr::from(cluster[3].ip);
    cluster.proxies.rule(move |way, bytes| match way.to == slow {
        true => Fate::Arrives(Instant::now() + Duration::from_micros(bytes as u64 * 4)),
        false => Fate::Passes,
    });
    let (mut pdbi, stop) = (cluster[0].connect(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for start in (0..200_000).step_by(200).take_while(|_| !stop.load(Ordering::Relaxed)) {
                (start..start + 200).for_each(|dn| pdbi.send(&padded(dn)));
                (0..200).for_each(|_| assert!(pdbi.receive().unwrap().contains("rc 0")));
                std::thread::sleep(Duration::from_millis(40));
            }
        });
        let purges = || cluster[0].log().matches("purged the log").count();
        eventually("30 MiB are written", || {
            (cluster[0].status()["dblevel"].as_u64()? > 30_000).then_some(())
        });
        let before = purges();
        eventually("it is still purged", || {
            (purges() > before && log_mib(&cluster[0]) < 25).then_some(())
        });
        stop.store(true, Ordering::Relaxed);
    });
    cluster.heal();
    [1, 2].iter().for_each(|node| cluster[*node].signal(Signal::CONT));
    cluster.in_step();
}

#[test]
fn a_copy_gets_through_a_link_that_takes_many_leases_for_it() {
    let mut cluster = Cluster::new(1, &["--log-mib", "0", "--lease-ms", "250"]).start();
    cluster[0].import(&many_dns());
    cluster[0].comes_to_log("purged the log");
    cluster
        .proxies
        .rule(|_, bytes| Fate::Arrives(Instant::now() + Duration::from_micros(bytes as u64 * 3)));
    let new = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[new].launch();
    cluster.in_step();
}
