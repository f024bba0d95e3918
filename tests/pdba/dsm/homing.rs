//! Which node feeds a card, and what becomes of one that none feeds.

use rustix::process::Signal;

use super::node_with_a_port;
use crate::harness::{Card, Cluster, eventually};

#[track_caller]
fn comes_to_follow(card: &Card, nodes: &[&str]) {
    let follows = || nodes.iter().any(|node| card.health()["node"] == *node).then_some(());
    eventually(&format!("the card follows one of {nodes:?}"), follows);
}

#[test]
fn a_card_follows_what_it_prefers_moves_on_while_that_is_down_or_lags_and_comes_back() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[2].flags.extend(["--site".into(), "west".into()]);
    let mut cluster = cluster.start();
    let start = |name: &str| {
        Card::start(&Vec::from_iter(&cluster.nodes), &format!("{name} 0000"), &["--prefer", name])
    };
    let [by_name, by_site, standby, misspelt] = ["n2", "west", "standby", "wset"].map(start);
    let at_home = || [&by_name, &by_site].map(|card| comes_to_follow(card, &["n2"]));
    let away = || [&by_name, &by_site].map(|card| comes_to_follow(card, &["n0", "n1"]));
    at_home();
    misspelt.comes_to_log("no node in --from has the name or site wset");

    cluster[2].kill();
    away();
    cluster[2].launch();
    at_home();
    cluster.isolate(2);
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    away();
    cluster.heal();
    at_home();

    for (active, others) in [("n1", ["n0", "n2"]), ("n0", ["n1", "n2"])] {
        cluster[0].cli(&["switchover", "--to", active]).ok();
        comes_to_follow(&standby, &others);
    }
    assert!(!by_name.statuses().contains(&"loading".into()));
}

#[test]
fn a_card_that_starts_never_answers_from_a_node_that_lags_while_there_is_a_better() {
    let cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    cluster.in_step();
    cluster.isolate(2);
    cluster[0].import("upd_sub(dn 10000, rn d2)");
    let card = Card::start(&[&cluster[2], &cluster[0]], "east 0000", &["--prefer", "n2"]);
    let first = eventually("it answers", || Some(card.lookup(&["10000"])).filter(|it| it.success));
    assert_eq!(first.stdout, "10000: rn d2, level 2\n");
}

#[test]
fn a_card_shows_for_how_long_it_has_had_no_node_and_may_refuse_after_a_set_time() {
    let mut node = node_with_a_port();
    let patient = Card::start(&[&node], "patient 0001", &[]);
    let mut strict = Card::with_disk(&[&node], "strict 0001", &["--refuse-after", "4"]);
    node.sees_cards(2, "coherent", 1);
    node.kill();
    patient.comes_to_have_problem("it has followed no node for");
    assert!(patient.metric("pdba_dsm_without_node_seconds", "") >= Some(3.0));
    assert!(patient.metric("pdba_dsm_level_age_seconds", "") >= Some(5.0));
    assert_eq!(patient.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n");
    strict.comes_to_have_problem("--refuse-after");

    // A restart makes its copy no younger.
    strict.restart();
    strict.comes_to_log("answers from its copy on disk");
    strict.lookup(&["10000"]).fails_with(&["--refuse-after"]);
    assert_eq!([strict.get("/readyz").status(), strict.get("/healthz").status()], [503, 200]);
    node.start();
    strict.comes_to_say("10000", "rn d1, level 1");
    eventually("all is well", || (patient.health()["problems"][0].is_null()).then_some(()));
}

#[test]
fn two_cards_with_one_name_raise_an_alarm_and_count_as_the_one_that_is_behind() {
    let mut cluster = Cluster::started(3);
    let quick = Card::start(&[&cluster[0]], "east 0001", &[]);
    let mut slow = Card::with_disk(&[&cluster[1]], "east 0001", &["--slow-ms", "300"]);
    assert!(cluster[2].raises("card_twin").contains("2 cards have the name east 0001"));
    for card in [&quick, &slow] {
        card.comes_to_have_problem("another card has its CLLI and location");
    }
    cluster[0].set("durability", "dsm");
    let write = |cluster: &Cluster, rn: &str| {
        let port = format!("ent_sub(dn 10000, rn {rn}, force yes)");
        eventually("it is acknowledged", || {
            cluster[0].connect().ask(&port).contains("rc 0,").then_some(())
        });
    };
    for rn in ["d1", "d2"] {
        write(&cluster, rn);
        for card in [&slow, &quick] {
            let answer = card.lookup(&["10000"]);
            assert!(!answer.success || answer.stdout.contains(rn), "{answer:?}");
        }
    }

    cluster[1].kill();
    write(&cluster, "d3");
    slow.lookup(&["10000"]).fails_with(&["another card with its name"]);
    slow.restart();
    slow.comes_to_have_problem("another card with its name");
    slow.lookup(&["10000"]).fails_with(&["another card with its name"]);
    eventually("the other has it", || quick.lookup(&["10000"]).stdout.contains("d3").then_some(()));
    slow.signal(Signal::KILL);
    eventually("the alarm clears", || {
        (!cluster[0].cli(&["alarms"]).ok().contains("card_twin")).then_some(())
    });
}
