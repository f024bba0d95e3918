//! The relay, with a second pdba as its PDBI server.

use serde_json::Value;

use super::{churn, import, route, set_up, started};
use crate::harness::{Cluster, Node, Wire, eventually, pdba, run};

const SPS: [&str; 2] = ["4477000001", "4477000002"];

fn hlr() -> Node {
    let hlr = Node::started();
    hlr.import(
        &SPS.map(|sp| format!("ent_entity(id {sp}, type SP, pctype natl, pc 1)\n")).concat(),
    );
    hlr
}

fn map(node: &Node, action: &str, name: &str, sp: &str) {
    node.cli(&[
        "records",
        action,
        "destinationmap",
        &format!("name={name}"),
        &format!("e164={sp}"),
    ])
    .ok();
}

fn status(node: &Node) -> Value {
    serde_json::from_str(&node.cli(&["relay", "--json"]).stdout).unwrap_or_default()
}

/// Waits for the relay, and gives the numbers that the server then has.
#[track_caller]
fn relayed(node: &Node, hlr: &Node) -> Vec<String> {
    let level = node.status()["dblevel"].clone();
    eventually("the relay has caught up", || {
        Some(status(node))
            .filter(|it| it["level"] == level && it["is_sweeping"] == false && it["problem"] == "")
    });
    hlr.export().into_iter().filter(|line| line.starts_with("ent_sub")).collect()
}

#[track_caller]
fn is_in_step(node: &Node, hlr: &Node) {
    let wanted = node.cli(&["export", "--format", "hlrr"]).ok();
    assert_eq!(
        relayed(node, hlr),
        Vec::from_iter(wanted.lines().filter(|line| !line.starts_with('#')))
    );
    assert_eq!(node.cli(&["relay", "audit"]).ok(), "");
}

#[test]
fn mapped_numbers_are_relayed_through_changes_of_the_map_a_break_and_a_failover() {
    let (mut cluster, mut hlr) = (Cluster::started(3), hlr());
    set_up(&cluster[0]);
    map(&cluster[0], "add", "LTE_1", SPS[0]);
    import(
        &cluster[0],
        "msisdn",
        &String::from_iter((0..2500).map(|dn| format!("U,4478{dn:06},,LTE_1\n"))),
    )
    .ok();
    cluster[0].cli(&["relay"]).fails_with(&["relay_to"]);
    cluster[0].set("relay_to", &format!("{}:1,{}", hlr.ip, hlr.ip));
    churn(&cluster[0], 1, 300);
    is_in_step(&cluster[0], &hlr);
    map(&cluster[0], "add", "LTE_2", SPS[1]);
    churn(&cluster[0], 2, 300);
    is_in_step(&cluster[0], &hlr);

    hlr.kill();
    churn(&cluster[0], 3, 300);
    cluster[0].cli(&["records", "delete", "destinationmap", "name=LTE_1"]).ok();
    map(&cluster[0], "change", "LTE_2", SPS[0]);
    eventually("the lag shows", || {
        cluster[0].metric("pdba_relay_lag_seconds").filter(|lag| *lag >= 1.0)
    });
    eventually("the alarm is raised", || {
        cluster[0].cli(&["alarms"]).stdout.contains("relay_down").then_some(())
    });
    cluster[0].kill();
    let active = &cluster[cluster.active()];
    hlr.start();
    is_in_step(active, &hlr);
    assert_eq!(active.metric("pdba_relay_lag_seconds"), Some(0.0));
}

#[test]
fn the_audit_lists_each_difference_and_a_resync_mends_what_is_ours() {
    let (node, hlr) = (started(), hlr());
    hlr.import("ent_sub(dn 44770008, rn 7001)");
    map(&node, "add", "LTE_1", SPS[0]);
    map(&node, "add", "LTE_4", "4477000009");
    node.set("relay_to", &hlr.ip.to_string());
    import(&node, "imsi", "U,0010100001,,LTE_1\nU,0010100004,,LTE_4").ok();
    import(&node, "msisdn", "U,44770001,,LTE_1\nU,44770008,,LTE_2\nD,44770008").ok();
    let all = [
        "ent_sub(imsi 0010100001, sp 4477000001)",
        "ent_sub(dn 44770001, sp 4477000001)",
        "ent_sub(dn 44770008, rn 7001)",
    ];
    assert_eq!(relayed(&node, &hlr), all);
    assert!(node.cli(&["log", "--errors"]).ok().contains("rc 1021"));

    hlr.import("dlt_sub(dn 44770001)\nupd_sub(imsi 0010100001, sp 4477000002)\nent_sub(dn 44770009, sp 4477000001)");
    let audit = node.cli(&["relay", "audit"]);
    let differences = "imsi 0010100001 is on 4477000002, and should be on 4477000001\n\
                       imsi 0010100004 is missing, and should be on 4477000009\n\
                       dn 44770001 is missing, and should be on 4477000001\n\
                       dn 44770009 is on 4477000001, and should not be there\n";
    assert_eq!((audit.success, &*audit.stdout), (false, differences));
    node.cli(&["relay", "resync"]).ok();
    eventually("the resync is done", || {
        (relayed(&node, &hlr)[..3].starts_with(&all.map(String::from))).then_some(())
    });
}

#[test]
fn a_restored_copy_relays_nothing_until_it_is_told_to() {
    let (mut node, mut copy, hlr) = (started(), Node::new(&[]), hlr());
    node.set("relay_to", &hlr.ip.to_string());
    map(&node, "add", "LTE_1", SPS[0]);
    relayed(&node, &hlr);
    node.cli(&["backup", node.path("backup").to_str().unwrap()]).ok();
    node.kill();
    run(pdba().arg("restore").arg(node.path("backup")).arg("--data").arg(copy.path("data")), b"")
        .ok();
    copy.start();
    copy.sds(Wire::Xml).gets(0, &route("msisdn", 44770001, "LTE_1"));
    eventually("it says why", || copy.cli(&["relay"]).stdout.contains("restored").then_some(()));
    assert_eq!(hlr.export().len(), SPS.len());
    copy.cli(&["relay", "resync"]).ok();
    is_in_step(&copy, &hlr);
}
