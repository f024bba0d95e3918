//! A card keeps to its own database, whatever else it is offered.

use std::process::Command;

use super::{node_with_a_port, restored};
use crate::harness::{Card, Cluster, Node, eventually, pdba, run};

fn database(node: &Node) -> String {
    node.status()["database"].as_str().unwrap().into()
}

#[track_caller]
fn refuses(card: &Card, node: &Node, why: &str) {
    card.comes_to_have_problem(why);
    assert!(card.log().contains(why));
    eventually("the alarm says why", || node.raises("card_refuses").contains(why).then_some(()));
}

#[test]
fn a_card_keeps_its_copy_before_an_empty_node_until_it_is_told_to_change() {
    let mut node = node_with_a_port();
    let (mut card, own) = (Card::with_disk(&[&node], "east 0001", &[]), database(&node));
    card.comes_to_say("10000", "rn d1, level 1");
    node.kill();
    node.wipe();
    node.start();
    let why = format!("it is not the card's database, {own}");
    refuses(&card, &node, &why);

    // Neither more levels nor a restart of the card make it the card's.
    node.raise_level_to(5);
    card.restart();
    refuses(&card, &node, &why);
    assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n");
    assert_eq!(card.get("/readyz").status(), 200);
    assert!(node.cards().is_empty() && node.cli(&["cards"]).ok().contains(&why));

    node.cli(&["cards", "adopt", "east", "2"]).fails_with(&["no card east 0002"]);
    assert_eq!(node.cli(&["cards", "adopt", "EAST", "1"]).ok(), "east 0001 follows this cluster\n");
    card.comes_to_say("10000", "not found, level 5");
    assert_eq!(card.health()["database"], database(&node));
    node.kill();
    card.restart();
    card.comes_to_say("10000", "not found, level 5");
}

#[test]
fn a_card_that_is_pinned_takes_only_that_database_and_its_restores() {
    let (mut own, foreign) = (node_with_a_port(), Node::started());
    foreign.raise_level_to(3);
    let (id, mut restored) = (database(&own), restored(&own, &[]));
    own.kill();
    let card = Card::start(&[&foreign, &restored], "east 0001", &["--database", &id]);
    refuses(&card, &foreign, &format!("--database pins the card to {id}"));
    card.lookup(&["10000"]).fails_with(&["no copy"]);
    restored.start();
    card.comes_to_say("10000", "rn d1, level 1");
    assert_eq!(database(&restored), id);
    let bad = ["dsm", "--from", "a", "--clli", "a", "--cardloc", "1", "--database", "12"];
    assert!(run(pdba().args(bad), b"").stderr.contains("16 hex digits"));
}

#[test]
fn a_card_takes_no_rehearsal_for_a_restore_even_while_its_cluster_is_down() {
    let mut live = node_with_a_port();
    let (mut beside, mut marked) = (restored(&live, &[]), restored(&live, &["--rehearsal"]));
    live.import("upd_sub(dn 10000, rn d2)");
    beside.start();
    let mut card = Card::with_disk(&[&beside, &marked, &live], "east 0000", &[]);
    card.comes_to_say("10000", "rn d2, level 2");
    card.comes_to_log("will not take node");

    live.kill();
    marked.start();
    card.restart();
    card.comes_to_have_problem("it has followed no node");
    // It tells of both at once.
    for _ in 0..2 {
        refuses(&card, &beside, "the card's own cluster");
        refuses(&card, &marked, "it was restored for a rehearsal");
    }
    beside.kill();
    assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d2, level 2\n");
    live.start();
    live.import("upd_sub(dn 10000, rn d3)");
    card.comes_to_say("10000", "rn d3, level 3");
}

#[test]
fn a_card_follows_a_recovery_and_does_not_go_back_to_the_nodes_that_were_given_up() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    cluster.in_step();
    let card = Card::start(&Vec::from_iter(&cluster.nodes), "east 0001", &[]);
    cluster[2].kill();
    cluster[0].import("upd_sub(dn 10000, rn d2)");
    card.comes_to_say("10000", "rn d2, level 2");
    [0, 1].into_iter().for_each(|node| cluster[node].kill());
    cluster.isolate(2);
    cluster[2].launch();
    cluster[2].cli(&["recover", "--yes"]).ok();
    card.comes_to_say("10000", "rn d1, level 1");

    cluster[2].kill();
    [0, 1].into_iter().for_each(|node| cluster[node].launch());
    refuses(&card, &cluster[cluster.active()], "restored or recovered from that one");
    assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n");
}

#[test]
fn a_card_refuses_its_own_cluster_once_that_has_gone_back_and_uses_levels_again() {
    let mut node = node_with_a_port();
    node.stop();
    let old = node.copy_folder();
    node.start();
    node.import("upd_sub(dn 10000, rn d2)");
    let card = Card::start(&[&node], "east 0001", &[]);
    card.comes_to_say("10000", "rn d2, level 2");
    node.stop();
    node.put_back(&old);
    node.start();
    refuses(&card, &node, "has gone back to level 1");

    node.raise_level_to(4);
    refuses(&card, &node, "had other data at level 2");
    assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d2, level 2\n");
    assert!(node.cards().is_empty());
    node.cli(&["cards", "adopt", "--all"]).ok();
    card.comes_to_say("10000", "rn d1, level 4");
}

#[test]
fn a_card_that_another_cluster_has_adopted_no_longer_counts_for_its_own() {
    let (own, mut other) = (node_with_a_port(), Node::new(&[]));
    let card = Card::start(&[&own, &other], "east 0001", &[]);
    card.comes_to_say("10000", "rn d1, level 1");
    other.start();
    other.raise_level_to(5);
    refuses(&card, &other, "it is not the card's database");
    own.sees_cards(1, "coherent", 1);

    other.cli(&["cards", "adopt", "--all"]).ok();
    card.comes_to_say("10000", "not found, level 5");
    own.sees_cards(1, "loading", 0);
    own.set("durability", "dsm");
    assert!(own.connect().ask("upd_sub(dn 10000, rn d2)").contains("rc 1030"));
}

#[test]
fn a_card_keeps_to_its_node_beside_a_copy_of_that_nodes_folder() {
    let (mut real, mut copy) = (node_with_a_port(), Node::new(&[]));
    real.stop();
    run(Command::new("cp").arg("-a").arg(real.path("data")).arg(copy.path("data")), b"").ok();
    real.start();
    let card = Card::start(&[&copy, &real], "east 0001", &[]);
    card.comes_to_say("10000", "rn d1, level 1");
    copy.start();
    copy.import("upd_sub(dn 10000, rn bad)");
    refuses(&card, &real, "it is a copy of node pdba that has run beside it");

    // Not even while its own is down.
    real.kill();
    card.comes_to_have_problem("it has followed no node");
    assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n");
    real.start();
    real.import("upd_sub(dn 10000, rn d2)");
    card.comes_to_say("10000", "rn d2, level 2");

    copy.cli(&["cards", "adopt", "--all"]).ok();
    card.comes_to_say("10000", "rn bad, level 2");
    refuses(&card, &copy, &format!("refuses the node at {}", real.ip));
}
