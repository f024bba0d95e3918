use std::time::Duration;

use rustix::process::Signal;

use super::code;
use crate::harness::{Cluster, Load, eventually, field};

/// Long enough for several elections, to see that none happens.
const QUIET: Duration = Duration::from_secs(4);

fn takeovers(cluster: &Cluster) -> usize {
    cluster.nodes.iter().map(|node| node.log().matches("this node is the active").count()).sum()
}

#[test]
fn a_cluster_forms_from_a_majority_in_any_order_and_by_dns_name() {
    let mut cluster = Cluster::new(3, &[]);
    // The only name that resolves everywhere is localhost, so one node gets a port of its own there.
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (entry, named) = (cluster.entry(0), format!("n0=localhost:{port}"));
    for flag in cluster.nodes.iter_mut().flat_map(|node| &mut node.flags) {
        *flag = flag.replace(&entry, &named);
    }
    let mut on_localhost = crate::harness::pdba();
    on_localhost.args(["serve", "--data"]).arg(cluster[0].path("data"));
    on_localhost.args(["pdbi", "xml", "soap", "http"].map(|it| format!("--{it}-port=off")));
    on_localhost.args(
        cluster[0]
            .flags
            .iter()
            .map(|flag| if flag == "5874" { port.to_string() } else { flag.clone() }),
    );

    cluster[2].launch();
    assert!(
        cluster[2]
            .connect()
            .ask("rtrv_sub(dn 10000)")
            .contains("rc 1030, data (reason \"waiting for 2 nodes")
    );
    assert_eq!(code(&cluster[2], "ent_sub(dn 10000)"), 1008);
    cluster[0].spawn(on_localhost);
    eventually("a write succeeds", || {
        cluster[2].cli_with_input(&["import", "-"], b"ent_sub(dn 10000)").success.then_some(())
    });
    cluster[1].launch();
    eventually("the last node has it", || {
        (code(&cluster[1], "rtrv_sub(dn 10000)") == 0).then_some(())
    });
}

#[test]
fn a_killed_active_is_replaced_and_its_return_disturbs_nobody() {
    let mut cluster = Cluster::new(3, &["--lease-ms", "2000"]).start();
    let load = Load::start(&cluster);
    load.goes_on();
    cluster[0].kill();
    load.goes_on();
    let (active, before) = (cluster.active(), takeovers(&cluster));
    assert_eq!(cluster.member(active, 0)["side"], "unreachable");

    cluster[0].launch();
    eventually("it serves", || cluster.member(active, 0)["problem"].is_null().then_some(()));
    cluster.isolate(3 - active);
    std::thread::sleep(QUIET);
    cluster.heal();
    load.goes_on();
    load.check(&cluster[active]);
    cluster.in_step();
    assert_eq!((cluster.active(), takeovers(&cluster)), (active, before));
}

#[test]
fn an_active_that_is_cut_off_acknowledges_nothing_and_turns_standby() {
    let cluster = Cluster::started(3);
    let (mut open, mut single) = (cluster[0].connect(), cluster[0].connect());
    cluster.isolate(0);
    single.send("ent_sub(dn 10000, timeout 60)");
    let begun = field(&open.ask("begin_txn(type write)"), "rc") == Some("0");
    let active = cluster.active_among(&[1, 2]);
    assert_eq!(field(&open.ok("status()"), "side"), Some("standby"));
    assert_eq!(open.ask("end_txn()"), if begun { "rsp (rc 1008)" } else { "rsp (rc 1009)" });
    let reply = single.receive().unwrap();
    assert!(matches!(field(&reply, "rc"), Some("1024" | "1008")), "{reply}");
    assert_eq!(code(&cluster[0], "switchover(force yes)"), 1007);

    assert_eq!(cluster[active].connect().ok("ent_sub(dn 10001)"), "rsp (rc 0, data (dblevel 1))");
    cluster.heal();
    assert_eq!(cluster.in_step()["dblevel"], 1);
    assert_eq!(
        [10000, 10001].map(|dn| code(&cluster[0], &format!("rtrv_sub(dn {dn})"))),
        [1013, 0]
    );
}

#[test]
fn under_manual_failover_only_a_switchover_makes_a_new_active() {
    let mut cluster = Cluster::started(3);
    cluster[0].set("failover", "manual");
    cluster[0].import("ent_sub(dn 10000)");
    cluster.in_step();
    // The standby that is asked to take over lacks a write, and has been through a crash.
    cluster[1].kill();
    cluster[0].import("ent_sub(dn 10001)");
    cluster[0].kill();
    cluster[1].launch();
    std::thread::sleep(QUIET);
    assert!(!cluster[1].is_active() && !cluster[2].is_active());
    assert_eq!(code(&cluster[2], "rtrv_sub(dn 10000)"), 0);
    assert_eq!(code(&cluster[1], "rtrv_sub(dn 10000)"), 1030, "its reads could go back");
    assert_eq!(code(&cluster[1], "switchover()"), 1007);
    assert_eq!(code(&cluster[1], "switchover(force yes)"), 0);
    assert_eq!(code(&cluster[1], "dlt_sub(dn 10001)"), 0);

    // The active itself may come back as the active.
    cluster[1].kill();
    cluster[1].launch();
    assert_eq!(cluster.active(), 1);
}

#[test]
fn a_standby_that_was_stopped_cleanly_serves_reads_with_no_active() {
    let mut cluster = Cluster::started(2);
    cluster[0].import("ent_sub(dn 10000)");
    cluster.in_step();
    cluster[0].kill();
    cluster[1].signal(Signal::TERM);
    assert!(cluster[1].wait().success());
    cluster[1].launch();
    assert_eq!(code(&cluster[1], "rtrv_sub(dn 10000)"), 0);
}

#[test]
fn the_typed_client_follows_the_active() {
    let mut cluster = Cluster::started(3);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let mut client =
        runtime.block_on(pdba::Client::connect(&cluster[2].ip.to_string(), None)).unwrap();
    assert_eq!(runtime.block_on(client.port("10000", "d1")).unwrap(), 1);
    cluster[0].cli(&["switchover", "--to", "n2"]).ok();
    assert_eq!(
        runtime.block_on(client.write("ent_sub(bdn 20000, edn 29999, rn d2, pt 2)")).unwrap(),
        2
    );
    cluster[2].kill();
    cluster.active();
    runtime.block_on(async {
        let route = client.lookup("25000").await.unwrap().unwrap();
        assert_eq!((route.rn.as_deref(), route.sp, route.pt), (Some("d2"), None, Some(2)));
        assert_eq!(client.lookup("30000").await.unwrap(), None);
        assert!(matches!(
            client.write("dlt_sub(dn 30000)").await,
            Err(pdba::Error::Refused { code: 1013, .. })
        ));
        assert!(matches!(client.port("10000, sp 1", "d1").await, Err(pdba::Error::Invalid(_))));
    });
}
