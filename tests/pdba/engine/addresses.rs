//! Members that move to other addresses.

use crate::harness::{Cluster, Load, WITNESS, eventually};

fn copies(cluster: &Cluster) -> usize {
    cluster.nodes.iter().map(|node| node.log().matches("receiving a copy").count()).sum()
}

#[test]
fn a_member_moves_before_or_after_the_command_and_a_node_that_was_away_finds_it() {
    let mut cluster = Cluster::started(3);
    let load = Load::start(&cluster);
    cluster[1].stop();
    cluster.give_new_address(1);
    cluster[1].launch();
    let command = format!("pdba member move {}", cluster.entry(1));
    assert!(cluster[1].raises("out_of_service").contains(&command));
    cluster[1].comes_to_log("--cluster differs from the stored members, which hold: n1 is at");
    cluster[0].cli(&["member", "move", &cluster.entry(1)]).ok();
    load.goes_on();
    load.check(&cluster[0]);
    cluster.in_step();
    assert!(cluster[0].status()["notes"][0].as_str().unwrap().contains("--cluster differs"));
    assert_eq!(cluster[1].status()["notes"], serde_json::json!([]));

    // Both of those that n2 knows of move while it is down.
    cluster[2].kill();
    for node in [0, 1] {
        cluster[node].stop();
        cluster.give_new_address(node);
        cluster[1 - node].cli(&["member", "move", &cluster.entry(node)]).ok();
        cluster[node].launch();
        cluster[cluster.active()].import(&format!("ent_sub(dn 1000{node})"));
    }
    cluster[2].launch();
    cluster.in_step();
    cluster[2].cli(&["switchover", "--to", "n2"]).ok();
    assert_eq!(copies(&cluster), 0);
}

#[test]
fn a_whole_cluster_is_renumbered_with_one_command() {
    let mut cluster = Cluster::with_witness(&[]).start();
    cluster[0].import("ent_sub(dn 10000)");
    cluster.in_step();
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    (0..3).for_each(|node| cluster.give_new_address(node));
    cluster.nodes.iter_mut().for_each(|node| node.launch());
    let list = Vec::from_iter((0..3).map(|node| cluster.entry(node))).join(",");
    cluster[1].cli(&["member", "move", &list]).ok();
    cluster[cluster.active()].import("ent_sub(dn 10001)");
    cluster.in_step();

    // It lasts, and a damaged node heals at its new address.
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    std::fs::remove_dir_all(cluster[1].path("data/log")).unwrap();
    [0, WITNESS, 1].into_iter().for_each(|node| cluster[node].launch());
    cluster[1].comes_to_log("has healed");
    assert_eq!(cluster.in_step()["counts"]["dn"], 2);
}

#[test]
fn a_move_that_could_split_or_stop_the_cluster_is_refused() {
    let mut cluster = Cluster::started(3);
    let mut clone = cluster.clone_of(1);
    clone.launch();
    let refuses =
        |list: &str, why: &str| cluster[0].cli(&["member", "move", list]).fails_with(&[why]);
    let nowhere = format!("{}:1", clone.ip);
    refuses(&format!("n1={}", clone.ip), "runs both at");
    refuses(&format!("n2={}", clone.ip), "does not have the data folder of n2");
    refuses(&format!("n0={nowhere}"), "n0 is the active");
    refuses(&format!("n1={nowhere},n2={}:2", clone.ip), "no majority");
    refuses(&format!("n9={nowhere}"), "there is no member n9");
    refuses(&cluster.entry(2).replace("n2", "n1"), "the member n2 has the address");
    refuses("n1=0.0.0.0", "no address for others");
    clone.kill();

    // One that is left running at its old address stands aside, and can be moved back.
    cluster[0].cli(&["member", "move", &format!("n2={nowhere}")]).ok();
    assert!(cluster[2].raises("out_of_service").contains(&nowhere));
    cluster[0].cli(&["member", "move", &cluster.entry(2)]).ok();
    cluster.in_step();
    cluster[1].kill();
    eventually("a write", || {
        cluster[0].connect().ask("ent_sub(dn 10000)").contains("rc 0").then_some(())
    });
}
