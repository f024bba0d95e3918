//! Each level waits for what it promises, and for no more.

use rustix::process::Signal;

use super::code;
use crate::harness::{Cluster, Pdbi, eventually, field};

/// Two nodes in the east and one in the west. The lease is long, to look inside it.
fn two_sites_unstarted() -> Cluster {
    Cluster::new(3, &["--lease-ms", "8000"]).at_sites(&["east", "east", "west"])
}

fn two_sites() -> Cluster {
    let cluster = two_sites_unstarted().start();
    cluster[0].set("durability_timeout_ms", "2000");
    cluster
}

fn connect(cluster: &Cluster, durability: &str) -> Pdbi {
    let mut pdbi = cluster[0].socket();
    pdbi.ok(&format!("connect(txnmode single, durability {durability})"));
    pdbi
}

#[test]
fn local_waits_for_the_lease_and_quorum_for_a_majority() {
    let cluster = two_sites();
    cluster[0].set("durability", "local");
    let (mut local, mut raised) = (connect(&cluster, "local"), connect(&cluster, "quorum"));
    cluster.isolate(0);
    assert_eq!(local.ask("ent_sub(dn 10000)"), "rsp (rc 0, data (dblevel 1))");
    // Neither a read that misses an acknowledged write, nor one that shows an uncommitted one.
    local.send("rtrv_sub(dn 10000)");
    assert_eq!(field(&raised.ask("ent_sub(dn 10001)"), "rc"), Some("1024"));
    assert_eq!(field(&local.receive().unwrap(), "rc"), Some("1030"));

    eventually("the lease runs out", || (!cluster[0].is_active()).then_some(()));
    assert_eq!(local.ask("ent_sub(dn 10002)"), "rsp (rc 1008)");
}

#[test]
fn site_waits_for_the_other_site_and_quorum_does_not() {
    let cluster = two_sites();
    assert_eq!(cluster.member(1, 2)["site"], "west");
    // A connection cannot ask for less than the cluster's level.
    let (mut quorum, mut site) = (connect(&cluster, "local"), connect(&cluster, "site"));
    cluster[1].signal(Signal::STOP);
    site.ok("ent_sub(dn 10000)");
    cluster[2].signal(Signal::STOP);
    assert_eq!(field(&quorum.ask("ent_sub(dn 10001)"), "rc"), Some("1024"));
    cluster[1].signal(Signal::CONT);
    quorum.ok("ent_sub(dn 10002)");
    assert!(
        site.ask("ent_sub(dn 10003)")
            .contains("rc 1024, data (reason \"the write did not reach durability site")
    );

    // "It is there already" is as good as an acknowledgement, and waits like one.
    assert_eq!(field(&site.ask("upd_sub(dn 10003, pt none)"), "rc"), Some("1030"));

    eventually("the west is known to be gone", || {
        (cluster.member(0, 2)["side"] == "unreachable").then_some(())
    });
    assert_eq!(field(&site.ask("ent_sub(dn 10004)"), "rc"), Some("1030"));
    cluster[0].set("durability", "site");
    assert_eq!(field(&quorum.ask("ent_sub(dn 10004)"), "rc"), Some("1030"));
    cluster[0]
        .cli_with_input(&["import", "-"], b"ent_sub(dn 10004)")
        .fails_with(&["durability site cannot be met"]);
    assert_eq!(code(&cluster[0], "rtrv_sub(dn 10004)"), 1013);

    cluster[2].signal(Signal::CONT);
    cluster.in_step();
    quorum.ok("ent_sub(dn 10004)");
}

#[test]
fn a_node_that_was_given_no_site_is_not_another_site() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[0].flags.extend(["--site".into(), "east".into()]);
    let cluster = cluster.start();
    let refused = connect(&cluster, "site").ask("ent_sub(dn 10000)");
    assert!(refused.contains("no node at another site"), "{refused}");
}

#[test]
fn no_write_is_refused_on_old_news_of_the_other_site() {
    let mut cluster = two_sites_unstarted();
    cluster[0].take_faults();
    let mut cluster = cluster.start();
    cluster[0].set_fault("no-routine-pings");
    cluster[2].kill();
    assert_eq!(cluster.member(0, 2)["side"], "unreachable");
    cluster[2].launch();
    eventually("the west serves", || {
        (code(&cluster[2], "rtrv_sub(dn 10000)") == 1013).then_some(())
    });
    connect(&cluster, "site").ok("ent_sub(dn 10000)");
}
