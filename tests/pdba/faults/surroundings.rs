//! Trouble outside the data: the log's reader, signals and the time of day.

use std::fs::File;
use std::io::{BufRead, BufReader};

use rustix::process::Signal;

use crate::harness::{Card, Cluster, Node, eventually};

#[test]
fn a_log_that_nobody_reads_holds_nothing_up_and_later_says_what_it_dropped() {
    let (mut node, (reader, writer)) = (Node::new(&[]), std::io::pipe().unwrap());
    let mut serve = node.serve();
    serve.env("PDBA_LOG", "trace");
    node.spawn_logging_to(serve, writer);
    eventually("it answers", || node.cli(&["status"]).success.then_some(()));
    let (mut pdbi, mut dns) = (node.connect(), 10_000..);
    eventually("lines are dropped", || {
        dns.by_ref().take(50).for_each(|dn| _ = pdbi.ok(&format!("ent_sub(dn {dn})")));
        node.cli(&["alarms"]).ok().contains("log_dropping").then_some(())
    });
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("lines of this log could not be written")));
    assert!(node.stop().success());
}

#[test]
fn a_log_on_a_full_disk_is_counted() {
    let mut node = Node::new(&[]);
    node.spawn_logging_to(node.serve(), File::create("/dev/full").unwrap());
    node.raises("log_dropping");
    node.connect().ok("ent_sub(dn 10000)");
    let metrics =
        ureq::get(format!("http://{}:5880/metrics", node.ip)).config().proxy(None).build();
    let metrics = metrics.call().unwrap().into_body().read_to_string().unwrap();
    let dropped = metrics.lines().find_map(|it| it.strip_prefix("pdba_log_lines_dropped_total "));
    assert_ne!(dropped.unwrap(), "0");
}

#[test]
fn sighup_ends_neither_a_node_nor_a_card() {
    let node = Node::started();
    let card = Card::start(&[&node], "east 0001", &[]);
    node.sees_cards(1, "coherent", 0);
    node.signal(Signal::HUP);
    card.signal(Signal::HUP);
    node.import("ent_sub(dn 10000, rn 7)");
    card.comes_to_say("10000", "rn 7, level 1");
}

#[test]
fn cards_count_and_come_back_whatever_the_nodes_clocks_say() {
    let mut cluster = Cluster::new(2, &[]);
    cluster.nodes.iter_mut().for_each(Node::preload_shim);
    let mut cluster = cluster.start();
    cluster[0].set("dsm_forget_s", "3600");
    let mut card = Card::start(&[&cluster[1]], "east 0001", &[]);
    let mut pdbi = cluster[0].socket();
    pdbi.ok("connect(txnmode single, durability dsm)");
    for (level, shift) in (1..).zip([-86_400, 86_400, 0]) {
        cluster[1].set_in_shim("clock", shift);
        card.restart();
        eventually("a write reaches the card", || {
            let reply = pdbi.ask(&format!("ent_sub(dn 1000{level}, rn 7)"));
            (reply.contains("rc 0") || reply.contains("rc 1014")).then_some(())
        });
        cluster[0].sees_cards(1, "coherent", level);
    }

    cluster[1].set_in_shim("clock", 86_400);
    cluster[0].raise_level_to(4);
    cluster[0].sees_cards(1, "coherent", 4);
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster[1].clear_in_shim("clock");
    card.restart();
    cluster.nodes.iter_mut().for_each(Node::launch);
    card.comes_to_say("10001", "rn 7, level 4");
}
