//! Where the active is after a failover, and where it is wanted.

use std::net::IpAddr;

use crate::harness::{Cluster, Fate, Load, eventually};

/// The lease is long, since the winner of an election waits only for a part of it.
fn east_east_west() -> Cluster {
    Cluster::new(3, &["--lease-ms", "3000"]).at_sites(&["east", "east", "west"]).start()
}

fn times_active(cluster: &Cluster, node: usize) -> usize {
    cluster[node].log().matches("this node is the active").count()
}

#[test]
fn a_failover_stays_at_its_site_even_if_the_other_site_has_more_of_the_log() {
    let mut cluster = east_east_west();
    let far = times_active(&cluster, 2);
    for (lost, heir, is_behind) in [(0, 1, false), (1, 0, true)] {
        if is_behind {
            // Its heartbeats pass, and its entries do not.
            let (from, to) = (IpAddr::from(cluster[lost].ip), IpAddr::from(cluster[heir].ip));
            cluster.proxies.rule(move |way, bytes| match (way.from, way.to) == (from, to) {
                true if !way.is_reply && bytes > 900 => Fate::IsHeld,
                _ => Fate::Passes,
            });
        }
        cluster[lost].connect().ok(&format!("ent_sub(dn 1000{lost}{})", " ".repeat(900)));
        if !is_behind {
            cluster.in_step();
        }
        cluster[lost].kill();
        assert_eq!(cluster.active(), heir);
        cluster.heal();
        cluster[lost].launch();
        cluster.in_step();
    }
    assert_eq!(times_active(&cluster, 2), far);
    assert!(cluster[2].log().contains("passing the lead on to node n0"));
    assert_eq!(cluster[0].status()["dblevel"], 2);
}

#[test]
fn the_active_moves_to_the_preferred_site_unless_a_switchover_by_hand_holds_it() {
    let mut cluster = east_east_west();
    let load = Load::start(&cluster);
    cluster[0].cli(&["settings", "set", "active_preferred", "wets"]).fails_with(&["n2, west"]);
    cluster[0].set("active_preferred_delay_s", "1");
    cluster[0].set("active_preferred", "west");
    cluster.active_among(&[2]);
    cluster[2].kill();
    load.goes_on();
    cluster[2].launch();
    cluster.active_among(&[2]);

    // The hold outlasts a failover.
    assert!(cluster[2].cli(&["switchover", "--to", "n0"]).ok().contains("--release"));
    let times = times_active(&cluster, 2);
    cluster[0].kill();
    cluster.active_among(&[1]);
    cluster[0].launch();
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert_eq!((cluster.active(), times_active(&cluster, 2)), (1, times));
    assert!(cluster[0].cli(&["status"]).ok().contains("keeps the active from moving to west"));
    assert!(cluster[0].cli(&["switchover", "--release"]).ok().contains("is free"));
    cluster.active_among(&[2]);
    assert!(cluster[0].cli(&["switchover", "--release"]).ok().contains("no switchover holds"));

    // A client's switchover holds it too, until there is another preference.
    eventually("it takes over", || {
        cluster[1].connect().ask("switchover(side active)").contains("rc 0").then_some(())
    });
    assert_eq!(cluster[1].status()["notes"].as_array().unwrap().len(), 1);
    cluster[1].set("active_preferred", "n0");
    cluster.active_among(&[0]);
    load.check(&cluster[0]);
}

#[test]
fn a_switchover_to_the_active_keeps_it_there_when_the_preferred_node_returns() {
    let mut cluster = Cluster::with_witness(&[]).start();
    cluster[0].set("active_preferred_delay_s", "1");
    cluster[0].set("active_preferred", "n0");
    cluster[0].kill();
    cluster.active_among(&[1]);
    assert!(cluster[1].cli(&["switchover", "--to", "n1"]).ok().contains("--release"));
    cluster[0].launch();
    cluster.in_step();
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!(cluster.active(), 1);
    // Going back by hand lets go of it.
    assert!(!cluster[1].cli(&["switchover", "--to", "n0"]).ok().contains("--release"));
    cluster[0].stop();
    cluster[0].launch();
    cluster.active_among(&[0]);
}

#[test]
fn a_preferred_node_that_keeps_failing_waits_longer_each_time() {
    let mut cluster = Cluster::with_witness(&[]).start();
    cluster[0].set("active_preferred_delay_s", "1");
    cluster[0].set("active_preferred", "n0");
    for delay_s in [1, 2, 4] {
        cluster[0].kill();
        cluster.active_among(&[1]);
        let returned = std::time::Instant::now();
        cluster[0].launch();
        cluster.active_among(&[0]);
        assert!(returned.elapsed().as_secs() >= delay_s);
    }
}
