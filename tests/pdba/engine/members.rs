use std::fmt::Write;

use rustix::process::Signal;

use super::{code, goes_out_of_service};
use crate::harness::{Cluster, Load, Node, eventually, run};

#[test]
fn a_member_is_replaced_under_load_with_a_million_dns() {
    let mut cluster = Cluster::new(3, &["--log-mib", "2", "--lease-ms", "2000"]).start();
    cluster[0].set("durability_timeout_ms", "60000");
    cluster[2].kill();
    let mut file = String::new();
    for line in 0..125_000 {
        file += "ent_sub(";
        (0..8).for_each(|dn| write!(file, "dn 4915{line:07}{dn}, ").unwrap());
        file += "pt 1)\n";
    }
    cluster[0].import(&file);

    let load = Load::start(&cluster);
    let new = cluster.grow();
    cluster[1].cli(&["member", "remove", "n2"]).ok();
    cluster[1].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[new].launch();
    cluster[1].cli(&["member", "promote", "n3"]).ok();
    assert!(cluster[new].log().contains("receiving a copy of the tables"));
    load.goes_on();
    cluster[1].cli(&["switchover", "--to", "n3"]).ok();
    cluster[0].kill();
    cluster[new].import("ent_sub(dn 10000)");
    let history = load.check(&cluster[new]);
    cluster[0].launch();
    let dns = cluster.in_step()["counts"]["dn"].as_u64().unwrap() as usize - 1_000_001;
    assert!(
        (history.acknowledged.len()..=history.acknowledged.len() + history.unknown.len())
            .contains(&dns)
    );
    cluster[0].cli(&["verify"]).ok();

    cluster[2].launch();
    goes_out_of_service(&cluster[2], "removed from the cluster");
}

#[test]
fn a_node_that_is_far_behind_gets_a_copy_and_survives_crashes_on_the_way() {
    let mut cluster = Cluster::new(3, &["--log-mib", "1", "--lease-ms", "3000"]).start();
    cluster[2].kill();
    cluster[0].import(&String::from_iter(
        (0..100_000).map(|dn| format!("ent_sub(dn 4915{dn:07}, rn 123456789)\n")),
    ));
    eventually("the log is purged", || cluster[0].log().contains("purged the log").then_some(()));
    for copies in 1..=2 {
        let serve = cluster[2].serve();
        cluster[2].spawn(serve);
        let log = || cluster[2].log();
        eventually("a copy comes in", || {
            (log().matches("receiving a copy").count() >= copies
                || cluster.member(0, 2)["lag"] == 0)
                .then_some(())
        });
        cluster[2].kill();
    }
    assert!(cluster[2].log().contains("receiving a copy"));
    cluster[2].launch();
    cluster.in_step();
    cluster[0].cli(&["verify"]).ok();
    assert_eq!(std::fs::read_dir(cluster[2].path("data/tables")).unwrap().count(), 1);
}

#[test]
fn a_lone_node_grows_into_a_cluster_and_replicas_do_not_vote() {
    let mut cluster = Cluster::new(1, &[]).start();
    cluster[0].import("ent_sub(dn 10000)");
    let new = cluster.grow();
    cluster[new].launch();
    eventually("it says what it needs", || {
        cluster[new].log().contains("run `pdba member add n1=").then_some(())
    });
    cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[0].cli(&["member", "add", &cluster.entry(new)]).fails_with(&["a member n1 already"]);
    cluster.in_step();
    assert_eq!(code(&cluster[new], "rtrv_sub(dn 10000)"), 0);
    assert_eq!(code(&cluster[new], "switchover(force yes)"), 1007);
    assert!(
        cluster[0]
            .cli(&["member", "list"])
            .ok()
            .lines()
            .any(|line| line.starts_with("n1") && line.contains("replica"))
    );

    cluster[new].kill();
    cluster[0].import("ent_sub(dn 10001)");
    cluster[0]
        .cli(&["member", "promote", "n1", "--timeout", "1"])
        .fails_with(&["n1 has not caught up"]);
    cluster[0].cli(&["member", "remove", "n0"]).fails_with(&["is the active", "switchover"]);
    cluster[new].launch();
    cluster[0].cli(&["member", "promote", "n1"]).ok();
    cluster[0].cli(&["switchover"]).ok();
    cluster[new].cli(&["member", "remove", "n0"]).ok();
    goes_out_of_service(&cluster[0], "removed from the cluster");
    cluster[new].import("ent_sub(dn 10002)");
}

#[test]
fn a_removal_that_would_lose_the_majority_is_refused() {
    let mut cluster = Cluster::started(3);
    cluster[2].kill();
    cluster[0].cli(&["member", "remove", "n1"]).fails_with(&["only 1 of the 2 voters"]);
}

#[test]
fn a_wiped_node_is_refused_until_it_is_added_again() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000)");
    cluster[2].kill();
    cluster[2].wipe();
    let refused = run(cluster[2].serve().env("PDBA_LOG", "error"), b"");
    refused.fails_with(&["n2 has lost the data", "pdba member remove n2"]);

    cluster[0].cli(&["member", "remove", "n2"]).ok();
    cluster[0].cli(&["member", "add", &cluster.entry(2)]).ok();
    cluster[2].launch();
    cluster[0].cli(&["member", "promote", "n2"]).ok();
    assert_eq!(cluster.in_step()["dblevel"], 1);
}

#[test]
fn a_folder_from_another_cluster_or_node_is_refused() {
    let mut cluster = Cluster::started(3);
    let mut stranger = Node::new(&["--name", "n2"]);
    stranger.start();
    stranger.import("ent_sub(dn 66666)");
    stranger.kill();
    cluster[2].kill();
    cluster[2].wipe();
    std::fs::rename(stranger.path("data"), cluster[2].path("data")).unwrap();
    run(cluster[2].serve().env("PDBA_LOG", "error"), b"")
        .fails_with(&["n2 belongs to another cluster", "empty data folder"]);

    // Started alone at the member's address, it serves its own data and takes none of theirs.
    cluster[2].flags.clear();
    cluster[2].start();
    assert!(
        cluster.member(0, 2)["problem"].as_str().unwrap().contains("belongs to another cluster")
    );
    cluster[0].import("ent_sub(dn 10000)");
    assert_eq!(cluster[2].export(), ["ent_sub(dn 66666)"]);

    cluster[2].kill();
    run(cluster[2].serve().args(["--name", "n7"]), b"")
        .fails_with(&["belongs to the node n2, not n7"]);
}

#[test]
fn a_node_that_was_once_alone_serves_as_a_standby_after_a_crash() {
    let mut cluster = Cluster::new(1, &[]).start();
    cluster[0].signal(Signal::TERM);
    cluster[0].wait();
    cluster[0].start();
    for _ in 1..=2 {
        let new = cluster.grow();
        cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok();
        cluster[new].launch();
        cluster[0].cli(&["member", "promote", &format!("n{new}")]).ok();
    }
    // Its tables were last flushed when it was the only voter.
    cluster[0].kill();
    cluster[cluster.active()].import("ent_sub(dn 10000)");
    let list = Vec::from_iter((0..3).map(|node| cluster.entry(node))).join(",");
    cluster[0].flags[3] = list;
    cluster[0].launch();
    cluster.in_step();
    assert_eq!(code(&cluster[0], "rtrv_sub(dn 10000)"), 0);
}

#[test]
fn added_nodes_wait_for_the_cluster_and_never_found_their_own() {
    let mut cluster = Cluster::new(1, &[]).start();
    cluster[0].import("ent_sub(dn 10000)");
    let added = [cluster.grow(), cluster.grow()];
    cluster[1].flags[3] = cluster[2].flags[3].clone();
    for new in added {
        assert!(cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok().contains("--join"));
    }
    cluster[0].kill();
    added.iter().for_each(|new| cluster[*new].launch());
    for new in added {
        eventually("it waits", || {
            cluster[new].log().contains("waiting for a member").then_some(())
        });
    }
    cluster[0].launch();
    assert_eq!(cluster.in_step()["dblevel"], 1);
}

#[test]
fn a_voter_with_a_shorter_lease_does_not_unseat_the_active() {
    let mut cluster = Cluster::new(3, &["--lease-ms", "10000"]);
    *cluster[2].flags.last_mut().unwrap() = "1000".into();
    let cluster = cluster.start();
    let mut pdbi = cluster[0].connect();
    for dn in 10000..10003 {
        // Longer than the shorter lease, and with no write to renew it.
        std::thread::sleep(std::time::Duration::from_millis(1100));
        pdbi.ok(&format!("ent_sub(dn {dn})"));
    }
    assert!(!cluster[0].log().contains("no longer the active"));
}
