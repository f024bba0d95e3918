use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;

use crate::harness::{Card, Cluster, Node, eventually, field, pdba};

const CORRUPT: &str = "dsm (clli lakemary, cardloc 2104, status corrupt, level 2652)";

/// A card whose memory fails at level 2652, and that then waits to be looked at.
fn corrupt_card(node: &Node) -> Card {
    node.raise_level_to(2651);
    let card = Card::start(
        &[node],
        "lakemary 2104",
        &["--damage", "flip@2652", "--audit-ms", "20", "--reload-ms", "600000"],
    );
    node.sees_cards(1, "coherent", 2651);
    node.raise_level_to(2652);
    node.sees_cards(1, "corrupt", 2652);
    card
}

/// A card that falls silent at `level`.
fn stopped_at(node: &Node, name: &str, level: u64) -> Card {
    node.raise_level_to(level);
    let card = Card::start(&[node], name, &[]);
    node.sees_cards(1, "coherent", level);
    card.signal(Signal::STOP);
    card
}

#[test]
fn reports_come_unasked_while_one_card_loads_and_one_is_corrupt() {
    let node = Node::started();
    let _corrupt = corrupt_card(&node);
    node.raise_level_to(2912);
    let _sound = Card::start(&[&node], "boston 1101", &["--cards", "18"]);
    let loading = Card::start(&[&node], "atlanta 1405", &["--stall-at", "98"]);
    node.sees_cards(18, "coherent", 2912);
    eventually("it has loaded 98%", || {
        node.cards().iter().any(|card| card["loadperc"] == 98).then_some(())
    });

    let mut pdbi = node.socket();
    pdbi.ok("connect(version 1.0, dsmrpt yes, dsmrptfreq 1, dsmrptperc 90)");
    let behind = format!(
        "dsm (clli atlanta, cardloc 1405, status loading, level 0, loadperc 98), {CORRUPT}"
    );
    assert_eq!(
        pdbi.receive().unwrap(),
        format!(
            "dsmrpt (rc 0, data (segment 1, level 2912, percent 90, numdsms 20, dsms ({behind})))"
        )
    );

    drop(loading);
    let _loaded = Card::start(&[&node], "atlanta 1405", &[]);
    node.raise_level_to(2917);
    let later = format!(
        "dsmrpt (rc 0, data (segment 1, level 2917, percent 95, numdsms 20, dsms ({CORRUPT})))"
    );
    eventually("the next report", || (pdbi.receive().unwrap() == later).then_some(()));
}

#[test]
fn a_stricter_percentage_gives_a_lower_level() {
    let node = Node::started();
    let _cards = (corrupt_card(&node), stopped_at(&node, "atlanta 1405", 2910));
    node.raise_level_to(2912);
    let _sound = Card::start(&[&node], "boston 1101", &["--cards", "18"]);
    node.sees_cards(18, "coherent", 2912);

    let mut pdbi = node.socket();
    pdbi.ok("connect(version 1.0)");
    let lagging = "dsm (clli atlanta, cardloc 1405, status coherent, level 2910)";
    for (request, data) in [
        ("percent 90", format!("level 2912, percent 90, numdsms 20, dsms ({lagging}, {CORRUPT})")),
        ("percent 95", format!("level 2910, percent 95, numdsms 20, dsms ({CORRUPT})")),
        ("percent 96, data except", format!("level 0, percent 95, numdsms 20, dsms ({CORRUPT})")),
        ("level 2911, data none", "level 2911, percent 90, numdsms 20".into()),
        ("data none", "level 2912, percent 90, numdsms 20".into()),
    ] {
        assert_eq!(
            pdbi.ask(&format!("rtrv_dsmrpt({request})")),
            format!("rsp (rc 0, data (segment 1, {data}))")
        );
    }
}

#[test]
fn the_list_of_cards_can_be_filtered() {
    let node = Node::started();
    let _cards = (
        corrupt_card(&node),
        stopped_at(&node, "atlanta 1405", 2910),
        stopped_at(&node, "atlanta 1407", 2918),
    );
    node.raise_level_to(2920);
    let _sound = ["lakemary 2106", "lakemary 2108"].map(|name| Card::start(&[&node], name, &[]));
    node.sees_cards(2, "coherent", 2920);

    let coherent = |clli, cardloc, level| {
        format!("dsm (clli {clli}, cardloc {cardloc}, status coherent, level {level})")
    };
    let all = [
        coherent("atlanta", 1405, 2910),
        coherent("atlanta", 1407, 2918),
        CORRUPT.into(),
        coherent("lakemary", 2106, 2920),
        coherent("lakemary", 2108, 2920),
    ];
    let mut pdbi = node.connect();
    for (filter, cards) in [
        ("", &all[..]),
        ("cli atlanta", &all[..2]),
        ("clli Atlanta, cardloc 1407", &all[1..2]),
        ("status corrupt", &all[2..3]),
    ] {
        assert_eq!(
            pdbi.ask(&format!("rtrv_dsmlist({filter})")),
            format!("rsp (rc 0, data (segment 1, dsms ({})))", cards.join(", "))
        );
    }
    assert_eq!(pdbi.ask("rtrv_dsmlist(status loading)"), "rsp (rc 1013)");
    assert_eq!(field(&pdbi.ok("rtrv_dsmlist(cardloc 2108, data all)"), "node"), Some("pdba"));
    assert!(pdbi.ok("dump_conn(type RTDB)").contains("(type RTDB, ip 127."));
}

#[test]
fn a_dead_card_stays_known_on_every_node_through_failover_and_restart() {
    let mut cluster = Cluster::started(3);
    let living = Card::start(&[&cluster[1]], "east 0001", &[]);
    let dying = Card::start(&[&cluster[2]], "west 0001", &[]);
    cluster[0].raise_level_to(5);
    cluster.nodes.iter().for_each(|node| node.sees_cards(2, "coherent", 5));
    drop(dying);

    cluster[0].kill();
    cluster[cluster.active()].raise_level_to(7);
    cluster[0].launch();
    let report = "rsp (rc 0, data (segment 1, level 7, percent 50, numdsms 2, dsms (dsm (clli west, cardloc 0001, status coherent, level 5))))";
    let all_report = |cluster: &Cluster, report: &str| {
        for node in &cluster.nodes {
            eventually(report, || {
                (node.connect().ask("rtrv_dsmrpt(level 7)") == report).then_some(())
            });
        }
    };
    all_report(&cluster, report);
    cluster.nodes.iter_mut().for_each(Node::kill);
    cluster.nodes.iter_mut().for_each(Node::launch);
    all_report(&cluster, report);

    cluster[0].cli(&["cards", "remove", "west", "2"]).fails_with(&["no card west 0002"]);
    cluster[0].cli(&["cards", "remove", "WEST", "0001"]).ok();
    all_report(&cluster, "rsp (rc 0, data (segment 1, level 7, percent 100, numdsms 1))");
    drop(living);
    cluster[0].set("dsm_forget_s", "1");
    all_report(&cluster, "rsp (rc 0, data (segment 1, level 7, percent 0, numdsms 0))");
}

#[test]
fn long_reports_are_segmented_and_never_land_inside_another_reply() {
    let node = Node::started();
    node.import(&String::from_iter(
        (0..30_000).map(|dn| format!("ent_sub(dn 4915{dn:07}, rn 123456789)\n")),
    ));
    let _cards = Card::start(&[&node], "atlanta 1000", &["--cards", "40", "--stall-at", "0"]);
    node.sees_cards(40, "loading", 0);
    let mut pdbi = node.socket();
    pdbi.ok("connect(txnmode single, rspsize 1, dsmrpt yes, dsmrptfreq 1)");
    let mut reports = 0;
    eventually("reports come between long replies", || {
        pdbi.send("rtrv_sub(bdn 00000, edn fffffffffffffff)");
        loop {
            let segments = pdbi.segments();
            let label = segments[0].split(' ').next().unwrap();
            assert!(
                segments.iter().all(|segment| segment.starts_with(label) && segment.len() < 1024)
            );
            if label == "rsp" {
                return (reports >= 2).then_some(());
            }
            assert!(
                segments.len() > 1
                    && segments.iter().all(|segment| field(segment, "numdsms") == Some("40"))
            );
            assert_eq!(segments.concat().matches("dsm (").count(), 40);
            reports += 1;
        }
    });

    let mut watch = pdba()
        .args(["cards", "--watch", "--host", &node.ip.to_string()])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.filter(|line| line == "0% of 40 cards have level 0").take(2).count(), 2);
    _ = (watch.kill(), watch.wait());
}

#[test]
fn reports_go_on_while_a_write_waits_for_the_lock_and_for_the_cards() {
    let node = Node::started();
    let card = Card::start(&[&node], "east 0001", &[]);
    node.sees_cards(1, "coherent", 0);
    node.set("durability_timeout_ms", "600000");
    let (mut holder, mut waiting) = (node.connect(), node.socket());
    holder.ok("begin_txn(type write)");
    waiting.ok("connect(txnmode single, durability dsm, dsmrpt yes, dsmrptfreq 1)");
    waiting.send("ent_sub(dn 10000, timeout 600)");
    let mut gets_report = || assert!(waiting.receive().unwrap().starts_with("dsmrpt ("));
    gets_report();
    gets_report();
    card.signal(Signal::STOP);
    holder.ok("abort_txn()");
    eventually("it has committed", || (node.status()["dblevel"] == 1).then_some(()));
    gets_report();
    gets_report();
    card.signal(Signal::CONT);
    let reply = std::iter::from_fn(|| waiting.receive()).find(|it| it.starts_with("rsp"));
    assert_eq!(reply.unwrap(), "rsp (rc 0, data (dblevel 1))");
}
