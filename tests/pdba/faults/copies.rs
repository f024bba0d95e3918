//! Clones of a node, and folders that are put back.

use super::disks::comes_to_answer;
use crate::harness::{Cluster, eventually};

#[test]
fn a_clone_beside_its_original_is_refused_and_both_sides_say_so() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000)");
    cluster.in_step();
    let mut clone = cluster.clone_of(1);
    clone.launch();
    assert!(clone.raises("out_of_service").contains("this is a copy of node n1"));
    assert!(cluster[0].raises("node_copy").contains("says that it is node n1"));
    comes_to_answer(&clone, "rtrv_sub(dn 10000)", "rc 1030");
    clone.cli(&["recover", "--yes"]).fails_with(&["a copy of node n1"]);

    // With the third node it would be a majority.
    [0, 1].into_iter().for_each(|node| cluster[node].kill());
    cluster[2].raises("no_quorum");
    assert!(!clone.cli(&["switchover", "--force", "--to", "n1"]).success);
    assert!(!clone.is_active() && !cluster[2].is_active());
    cluster[1].launch();
    cluster[cluster.active()].import("ent_sub(dn 10001)");
    assert!(!cluster[1].log().contains("out of service"));
}

#[test]
fn a_node_at_an_address_that_the_cluster_does_not_have_takes_no_part() {
    let mut cluster = Cluster::started(3);
    let mut moved = cluster.clone_of(1);
    [1, 0].into_iter().for_each(|node| cluster[node].kill());
    moved.launch();
    assert!(moved.raises("out_of_service").contains("does not reach this one there"));
    cluster[2].raises("node_copy");
    cluster[2].raises("no_quorum");
    assert!(!moved.is_active() && !cluster[2].is_active());
}

#[test]
fn a_clone_of_the_only_voter_takes_no_replica_with_it() {
    let mut cluster = Cluster::started(1);
    let replica = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(replica)]).ok();
    cluster[replica].launch();
    cluster.in_step();
    let mut clone = cluster.clone_of(0);
    clone.launch();
    cluster.nodes.iter().for_each(|node| _ = node.raises("node_copy"));
    cluster[0].import("ent_sub(dn 10000)");
    assert_eq!(cluster.in_step()["dblevel"], 1);
    assert!(!clone.log().contains("this node is the active"));
}

#[test]
fn an_older_folder_is_damage_even_if_only_a_restarted_node_has_seen_the_newer() {
    let mut cluster = Cluster::started(3);
    let copy = cluster[1].copy_while_running();
    cluster[2].kill();
    cluster[0].import("ent_sub(dn 10000)");
    cluster[1].kill();
    cluster[0].stop();
    cluster[1].put_back(&copy);
    // It does not help that it has started again since.
    cluster[1].launch();
    cluster[1].kill();
    [0, 1].into_iter().for_each(|node| cluster[node].launch());
    assert!(cluster[1].raises("out_of_service").contains("older than the other nodes have seen"));
    cluster[2].launch();
    eventually("it heals", || cluster[1].log().contains("has healed").then_some(()));
    assert_eq!(cluster.in_step()["dblevel"], 1);
}

#[test]
fn the_folders_of_a_whole_cluster_that_was_stopped_can_be_put_back() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000)");
    cluster.nodes.iter_mut().for_each(|node| _ = node.stop());
    let copies = Vec::from_iter(cluster.nodes.iter().map(|node| node.copy_folder()));
    cluster.nodes.iter_mut().for_each(|node| node.launch());
    cluster[cluster.active()].import("ent_sub(dn 10001)");
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.iter().zip(copies).for_each(|(node, copy)| node.put_back(&copy));
    cluster.nodes.iter_mut().for_each(|node| node.launch());
    assert_eq!(cluster.in_step()["dblevel"], 1);
}

#[test]
fn a_node_that_returns_with_writes_which_the_others_have_lost_keeps_them_and_says_so() {
    let mut cluster = Cluster::started(3);
    let copy = cluster[1].copy_while_running();
    cluster[2].kill();
    // A node notes a commit with its next write.
    [50, 51].into_iter().for_each(|level| cluster[0].raise_level_to(level));
    [0, 1].into_iter().for_each(|node| cluster[node].kill());
    cluster[1].put_back(&copy);
    [1, 2].into_iter().for_each(|node| cluster[node].launch());
    cluster.active_among(&[1, 2]);
    // Without it, it has only its own log to go by.
    _ = std::fs::remove_file(cluster[0].path("data/seen"));
    cluster[0].launch();
    assert!(cluster[0].raises("out_of_service").contains("committed writes that the active lacks"));
    let file = cluster[0].path("backup");
    let said = cluster[0].cli(&["backup", "--direct", file.to_str().unwrap()]).ok();
    assert!(said.split(' ').nth(3).unwrap().parse::<u64>().unwrap() >= 50, "{said}");
}
