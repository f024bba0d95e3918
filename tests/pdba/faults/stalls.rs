//! Disks that hang or crawl.

use super::disks::comes_to_answer;
use crate::harness::{Cluster, Node, eventually};

const STALLED: &str = "this node's disk hangs or is too slow";

fn at_sites(sites: &[&str]) -> Cluster {
    let mut cluster = Cluster::new(sites.len(), &[]);
    for (node, site) in cluster.nodes.iter_mut().zip(sites) {
        node.preload_shim();
        node.flags.extend(["--site".into(), site.to_string()]);
    }
    cluster.start()
}

fn is_seen_to_stall(cluster: &Cluster, viewer: usize, node: usize) {
    eventually("it shows", || (cluster.member(viewer, node)["problem"] == STALLED).then_some(()));
}

#[test]
fn an_idle_active_whose_disk_hangs_or_crawls_gives_way_and_comes_back_as_a_standby() {
    let cluster = at_sites(&["east"; 3]);
    for (round, knob) in ["sync-hangs", "sync-takes"].into_iter().enumerate() {
        cluster[0].set_in_shim(knob, 700);
        cluster[cluster.active_among(&[1, 2])].import(&format!("ent_sub(dn 1000{round})"));
        assert_eq!(cluster[0].raises("out_of_service"), STALLED);
        cluster[0].clear_in_shim(knob);
        cluster.in_step();
        cluster[0].cli(&["switchover", "--to", "n0"]).ok();
    }
}

#[test]
fn a_standby_that_cannot_sync_counts_for_nothing() {
    let cluster = at_sites(&["east", "east", "west"]);
    cluster[2].set_in_shim("sync-hangs", "");
    is_seen_to_stall(&cluster, 0, 2);
    assert!(cluster[0].raises("mate_absent").contains(STALLED));
    cluster[0].cli(&["switchover", "--to", "n2"]).fails_with(&[STALLED]);
    cluster[0].cli(&["member", "remove", "n1"]).fails_with(&["no majority"]);
    let mut site = cluster[0].socket();
    site.ok("connect(txnmode single, durability site)");
    assert!(site.ask("ent_sub(dn 10000)").contains("no node at another site is in service"));
    cluster[2].clear_in_shim("sync-hangs");
    cluster.in_step();
    site.ok("ent_sub(dn 10000)");
}

#[test]
fn a_node_that_cannot_write_down_what_is_new_of_another_still_answers_it() {
    let mut cluster = at_sites(&["east"; 3]);
    cluster[1].set_in_shim("sync-hangs", "");
    cluster[2].kill();
    std::fs::write(cluster[2].path("log"), "").unwrap();
    *cluster[2].flags.last_mut().unwrap() = "west".into();
    cluster[2].launch();
    cluster[2].comes_to_log("in contact with node n1");
}

#[test]
fn under_manual_failover_it_waits_to_be_replaced_or_resumes() {
    let cluster = at_sites(&["east"; 3]);
    cluster[0].set("failover", "manual");
    cluster.in_step();
    for is_replaced in [false, true] {
        cluster[0].set_in_shim("sync-hangs", "");
        cluster[1].raises("no_active");
        if is_replaced {
            cluster[1].cli(&["switchover", "--force", "--to", "n1"]).ok();
        }
        cluster[0].clear_in_shim("sync-hangs");
        assert_eq!(cluster.in_step()["name"], if is_replaced { "n1" } else { "n0" });
        eventually("the alarm clears", || {
            (!cluster[1].cli(&["alarms", "--direct"]).ok().contains("no_active")).then_some(())
        });
    }
}

#[test]
fn a_node_that_nobody_can_replace_goes_on_slowly() {
    let mut node = Node::new(&[]);
    node.preload_shim();
    node.start();
    node.set_in_shim("sync-takes", 400);
    assert_eq!(node.raises("out_of_service"), STALLED);
    comes_to_answer(&node, "ent_sub(dn 10000)", "rc 0");
    node.set_in_shim("sync-hangs", "");
    node.connect().ok("rtrv_sub(dn 10000)");
}

#[test]
fn with_slow_disks_under_both_standbys_or_under_all_writes_go_on() {
    let cluster = at_sites(&["east"; 3]);
    cluster[0].set("durability_timeout_ms", "60000");
    let mut pdbi = cluster[0].connect();
    for (round, slow) in [&[1, 2][..], &[0]].into_iter().enumerate() {
        slow.iter().for_each(|node| cluster[*node].set_in_shim("sync-takes", 700));
        slow.iter().for_each(|node| is_seen_to_stall(&cluster, 0, *node));
        (0..2).for_each(|dn| _ = pdbi.ok(&format!("ent_sub(dn 100{round}{dn})")));
    }
}
