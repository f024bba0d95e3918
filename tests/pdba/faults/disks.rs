//! What a node does about a full or damaged disk, as its operator sees it.

use std::time::Duration;

use crate::harness::{Cluster, Node, SmallDisk, eventually, field, flip_byte, run};

pub(super) fn many_dns() -> String {
    // Scattered, so that they take up room even when compressed.
    let dn = |count: u64| {
        format!("ent_sub(dn 49{:011}, rn 7)\n", count * 2_654_435_761 % 99_999_999_977)
    };
    (0..40_000).map(dn).collect()
}

/// Waits until a request gets a reply that holds `part`, through any restarts.
pub(super) fn comes_to_answer(node: &Node, request: &str, part: &str) {
    eventually(&format!("{request} gets {part}"), || {
        node.cli_with_input(&["shell", "--direct"], request.as_bytes())
            .stdout
            .contains(part)
            .then_some(())
    });
}

#[test]
fn a_full_disk_stops_writes_but_not_reads_or_a_restart() {
    let mut node = Node::new(&[]);
    let disk = SmallDisk::under(&mut node);
    node.start();
    node.import("ent_sub(dn 10000)");
    disk.fill();
    eventually("it notices", || node.log().contains("the disk is full").then_some(()));
    for _ in 0..2 {
        comes_to_answer(
            &node,
            "ent_sub(dn 10001)",
            "rc 1030, data (reason \"the disk of node pdba is full",
        );
        node.connect().ok("rtrv_sub(dn 10000)");
        assert_eq!(node.status()["members"][0]["problem"], "its disk is full");
        node.kill();
        node.start();
    }

    // With the reserve taken too, it waits.
    node.kill();
    disk.fill();
    let serve = node.serve();
    node.spawn(serve);
    eventually("it waits", || node.log().contains("waiting for room").then_some(()));
    disk.make_room();
    comes_to_answer(&node, "ent_sub(dn 10001)", "rc 0");
    assert_eq!(node.export(), ["ent_sub(dn 10000)", "ent_sub(dn 10001)"]);
}

#[test]
fn a_node_starts_on_a_disk_that_filled_while_it_was_down() {
    let mut node = Node::new(&[]);
    let disk = SmallDisk::under(&mut node);
    node.start();
    node.import("ent_sub(dn 10000)");
    node.kill();
    disk.fill();
    node.start();
    node.connect().ok("rtrv_sub(dn 10000)");
    disk.make_room();
    comes_to_answer(&node, "ent_sub(dn 10001)", "rc 0");
}

#[test]
fn a_write_that_meets_the_end_of_the_disk_is_not_acknowledged_and_costs_a_restart() {
    let mut node = Node::new(&[]);
    node.preload_shim();
    node.start();
    let mut pdbi = node.connect();
    pdbi.ok("ent_sub(dn 10000)");
    node.set_in_shim("sync-fails", "");
    pdbi.send("ent_sub(dn 10001)");
    assert!(pdbi.receive().is_none_or(|reply| !reply.contains("rc 0")));
    eventually("it says why", || node.log().contains("restarting on the reserve").then_some(()));
    comes_to_answer(&node, "ent_sub(dn 10002)", "rc 0");
    node.connect().ok("rtrv_sub(dn 10000)");

    // Told to stop, it stops even if it cannot flush.
    node.set_in_shim("sync-hangs", "");
    assert!(!node.stop().success());
}

#[test]
fn an_active_with_a_full_disk_hands_over_until_too_few_have_room() {
    let mut cluster = Cluster::new(3, &[]);
    let disks: Vec<_> = cluster.nodes.iter_mut().map(SmallDisk::under).collect();
    let mut cluster = cluster.start();
    disks[0].fill();
    let active = cluster.active_among(&[1, 2]);
    cluster[active].import("ent_sub(dn 10000)");
    disks[3 - active].fill();
    comes_to_answer(&cluster[active], "ent_sub(dn 10000)", "is full");
    // A voter that is down has no room to offer either.
    cluster[0].kill();
    std::thread::sleep(Duration::from_secs(1));
    comes_to_answer(&cluster[active], "ent_sub(dn 10000)", "is full");
    cluster[0].launch();
    [0, 3 - active].iter().for_each(|node| disks[*node].make_room());
    comes_to_answer(&cluster[active], "ent_sub(dn 10001)", "rc 0");
    assert_eq!(cluster.in_step()["dblevel"], 2);
}

/// Flips a byte among the DNs of a node that has them all in one file.
fn damage_a_table(node: &mut Node) {
    node.stop();
    let file = node.files("tables", "sst").pop().unwrap();
    // After the history of changes, and before the file's index.
    flip_byte(&file, file.metadata().unwrap().len() * 3 / 4);
    node.launch();
}

fn count_dns(node: &Node) -> String {
    let request = b"rtrv_sub(bdn 00000, edn fffffffffffffff, rn 7, data count)";
    node.cli_with_input(&["shell", "--direct"], request).stdout
}

#[test]
fn a_read_that_meets_damage_gets_an_error_and_one_of_a_pair_heals_from_the_other() {
    let mut cluster = Cluster::started(2);
    cluster[0].import(&many_dns());
    cluster.in_step();
    damage_a_table(&mut cluster[1]);
    eventually("it has healed, and never miscounts", || {
        let reply = count_dns(&cluster[1]);
        assert!(field(&reply, "rc") != Some("0") || reply.contains("dn 40000"), "{reply}");
        (reply.contains("dn 40000") && cluster[1].log().contains("has healed")).then_some(())
    });
    assert!(!cluster[1].path("data/damaged").exists());
    cluster[0].cli(&["verify"]).ok();
}

#[test]
fn one_of_a_pair_heals_after_both_have_crashed() {
    let mut cluster = Cluster::started(2);
    cluster[0].import("ent_sub(dn 10000)");
    cluster.nodes.iter_mut().for_each(Node::kill);
    flip_byte(&cluster[0].files("log", "log").pop().unwrap(), 10);
    cluster.nodes.iter_mut().for_each(Node::launch);
    comes_to_answer(&cluster[0], "rtrv_sub(dn 10000)", "rc 0");
}

#[test]
fn the_active_of_a_pair_heals_though_a_replica_has_more_than_the_other_voter() {
    let mut cluster = Cluster::started(2);
    let replica = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(replica)]).ok();
    cluster[replica].launch();
    cluster[0].set("durability_timeout_ms", "300");
    cluster.in_step();
    let mut pdbi = cluster[0].connect();
    cluster[1].kill();
    assert_ne!(field(&pdbi.ask("ent_sub(dn 10000)"), "rc"), Some("0"));
    cluster[0].kill();
    flip_byte(&cluster[0].files("log", "log").pop().unwrap(), 10);
    [1, 0].iter().for_each(|node| cluster[*node].launch());
    assert_eq!(cluster.in_step()["dblevel"], 0);
}

#[test]
fn a_lone_node_says_that_it_is_damaged_and_keeps_its_files() {
    let mut node = Node::started();
    node.import(&many_dns());
    damage_a_table(&mut node);
    eventually("it says so", || count_dns(&node).contains("needs a backup").then_some(()));
    node.kill();

    flip_byte(&node.files("log", "log").pop().unwrap(), 10);
    run(node.serve().env("PDBA_LOG", "off"), b"")
        .fails_with(&["needs a backup", "has lost what was synced"]);
    assert!(!node.path("data/damaged").exists());
}

#[test]
fn a_damaged_node_does_not_heal_while_a_voter_that_it_may_have_helped_is_away() {
    let mut cluster = Cluster::started(3);
    cluster[2].kill();
    cluster[0].import("ent_sub(dn 10000)");
    cluster[0].kill();
    cluster[1].kill();
    flip_byte(&cluster[1].files("log", "log").pop().unwrap(), 10);
    // These two are a majority, but only the third has the write.
    [1, 2].iter().for_each(|node| cluster[*node].launch());
    comes_to_answer(&cluster[1], "rtrv_sub(dn 10000)", "heals once every other voter");
    std::thread::sleep(Duration::from_secs(3));
    assert!(!cluster[1].is_active() && !cluster[2].is_active());
    assert!(cluster[1].path("data/damaged/log").exists());

    // It is back only for long enough to be heard, and the other two still elect nobody.
    cluster.cut(0, 2);
    cluster[0].launch();
    eventually("n1 starts afresh", || cluster[1].log().contains("starting afresh").then_some(()));
    cluster[0].kill();
    cluster.heal();
    std::thread::sleep(Duration::from_secs(4));

    cluster[0].launch();
    comes_to_answer(&cluster[1], "rtrv_sub(dn 10000)", "rc 0");
    assert_eq!(cluster.in_step()["dblevel"], 1);
}

#[test]
fn a_copy_that_is_damaged_on_its_way_is_sent_again() {
    let mut cluster = Cluster::new(1, &["--log-mib", "0"]).start();
    cluster[0].import(&many_dns());
    eventually("the log is purged", || cluster[0].log().contains("purged the log").then_some(()));
    cluster.proxies.flip_byte_at(100_000);
    let new = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[new].launch();
    cluster.in_step();
    assert!(cluster[new].log().contains("the copy is no use"));
    cluster[0].cli(&["verify"]).ok();
}

#[test]
fn entries_that_are_damaged_on_their_way_are_sent_again() {
    let cluster = Cluster::started(2);
    cluster.proxies.flip_byte_at(100_000);
    cluster[0].import(&many_dns());
    cluster.in_step();
    let log = cluster[1].log();
    assert!(log.contains("cannot read the active's log") && !log.contains("verifying"));
}
