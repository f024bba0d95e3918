//! Every alarm is raised by its real cause, and cleared when that ends.

use rustix::process::Signal;

use super::alarms_become;
use crate::harness::{Card, Cluster, Node, eventually};

#[test]
fn lost_members_raise_alarms_and_the_health_checks_follow_the_active() {
    let mut cluster = Cluster::started(3);
    let checks = |node: &Node| ["/healthz", "/active"].map(|path| node.get(path).status().as_u16());
    assert_eq!([checks(&cluster[0]), checks(&cluster[1])], [[200, 200], [200, 503]]);
    cluster[2].kill();
    alarms_become(&cluster[0], &["major mate_absent n2", "major durability_degraded"]);
    cluster[1].kill();
    alarms_become(
        &cluster[0],
        &["critical no_quorum", "major mate_absent n1", "major mate_absent n2"],
    );
    assert_eq!(checks(&cluster[0])[1], 503);
    assert_eq!(
        cluster[0].metric(r#"pdba_alarm{about="",alarm="no_quorum",severity="critical"}"#),
        Some(1.0)
    );

    cluster[0].kill();
    cluster[0].launch();
    assert_eq!(checks(&cluster[0]), [503, 503]);
    cluster[1].launch();
    cluster[2].launch();
    cluster.in_step();
    alarms_become(&cluster[0], &[]);

    cluster[0].set("failover", "manual");
    cluster[0].cli(&["switchover", "--to", "n2"]).ok();
    cluster[2].kill();
    alarms_become(&cluster[0], &["critical no_active", "major mate_absent n2"]);
    cluster[0].cli(&["switchover", "--to", "n0", "--force"]).ok();
    cluster[2].launch();
    alarms_become(&cluster[0], &[]);
    assert!(cluster[0].cli(&["alarms", "--all"]).ok().contains("no_active"));
    cluster[0].cli(&["member", "remove", "n2"]).ok();
    alarms_become(&cluster[2], &["critical out_of_service"]);
}

#[test]
fn a_card_that_is_behind_or_damaged_raises_an_alarm() {
    let node = Node::started();
    node.set("alarm_card_lag_s", "1");
    let card =
        Card::start(&[&node], "east 0001", &["--damage", "garble@3", "--reload-ms", "600000"]);
    node.raise_level_to(1);
    node.sees_cards(1, "coherent", 1);
    card.signal(Signal::STOP);
    node.raise_level_to(2);
    alarms_become(&node, &["major card_behind east 0001"]);
    assert_eq!(node.metric(r#"pdba_card_lag_levels{cardloc="0001",clli="east"}"#), Some(1.0));
    card.signal(Signal::CONT);
    alarms_become(&node, &[]);
    node.raise_level_to(3);
    alarms_become(&node, &["critical card_damaged east 0001"]);
    let why = "card east 0001 is incoherent: an update cannot be applied";
    assert!(node.raises("card_damaged").contains(why) && node.cli(&["cards"]).ok().contains(why));
    drop(card);
    node.cli(&["cards", "remove", "east", "1"]).ok();
    alarms_become(&node, &[]);
}

#[test]
fn settings_and_the_disk_raise_alarms() {
    let node = Node::started();
    node.set("provisioning", "off");
    node.set("durability", "site");
    node.set("alarm_disk_percent", "100");
    alarms_become(
        &node,
        &[
            "critical durability_degraded",
            "critical interface_disabled provisioning",
            "major disk_low",
        ],
    );
    node.set("provisioning", "on");
    node.set("durability", "quorum");
    node.set("alarm_disk_percent", "0");
    eventually("all are cleared", || (node.cli(&["alarms"]).ok() == "no alarms\n").then_some(()));
    assert!(node.log().contains("an alarm is raised: the setting provisioning is off"));
}

#[test]
fn a_job_that_fails_raises_an_alarm_until_one_succeeds() {
    let mut node = Node::new(&[]);
    node.take_faults();
    node.start();
    assert!(!node.cli_with_input(&["import", "-"], b"dlt_sub(dn 12345)").success);
    alarms_become(&node, &["minor import_failed"]);
    assert!(!node.cli_with_input(&["import", "-"], b"%PDF-1.4").success);
    alarms_become(&node, &["major import_failed"]);
    node.import("ent_sub(dn 12345)");
    alarms_become(&node, &[]);

    std::fs::create_dir(node.path("out")).unwrap();
    node.cli(&[
        "schedule",
        "add",
        "nightly",
        node.path("out").to_str().unwrap(),
        "--cron",
        "0 0 29 2 *",
    ])
    .ok();
    node.set_fault("export-breaks");
    node.set_fault("schedules-fall-due");
    alarms_become(&node, &["major export_failed nightly"]);
    node.set_fault("schedules-fall-due");
    alarms_become(&node, &[]);
    let ended = ["imports_succeeded", "imports_failed", "exports_succeeded", "exports_failed"];
    assert_eq!(
        ended.map(|name| node.metric(&format!("pdba_{name}_total"))),
        [2.0, 1.0, 1.0, 1.0].map(Some)
    );
}

#[test]
fn a_limit_that_fills_up_raises_an_alarm() {
    let node = Node::started();
    node.set("dn_max", "10");
    node.set("imsi_max", "0");
    for (level, severity) in [(8, "minor"), (9, "major"), (10, "critical")] {
        node.raise_level_to(level);
        alarms_become(&node, &[&format!("{severity} capacity dn_max")]);
    }
    node.set("dn_max", "13");
    node.set("connections_max", "5");
    let clients = [(); 4].map(|()| node.connect());
    alarms_become(&node, &["minor capacity connections_max pdbi"]);
    drop(clients);
    alarms_become(&node, &[]);

    let _card = Card::start(&[&node], "small 0001", &["--memory-mib", "1"]);
    for round in 0.. {
        let level = node.status()["dblevel"].as_u64().unwrap();
        node.sees_cards(1, "coherent", level);
        if node.cards()[0]["memory_bytes"].as_u64().unwrap() * 10 > 8 << 20 {
            break;
        }
        let block = |it| format!("ent_sub(bdn 49{round:02}{it:03}0, edn 49{round:02}{it:03}9)\n");
        node.import(&String::from_iter((0..500).map(block)));
    }
    alarms_become(&node, &["minor capacity small 0001"]);
}

#[test]
fn clients_that_are_missing_or_fail_to_connect_raise_alarms() {
    let node = Node::started();
    node.set("alarm_no_clients_s", "1");
    alarms_become(&node, &["major no_clients"]);
    let _client = node.connect();
    alarms_become(&node, &[]);
    node.set("connect_timeout_s", "1");
    assert_eq!(node.socket().receive(), None);
    alarms_become(&node, &["major connection_failed pdbi"]);
    assert!(node.cli(&["log", "--errors"]).ok().contains("connect_timeout_s"));
}
