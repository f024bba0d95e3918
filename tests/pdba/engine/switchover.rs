use std::net::Shutdown;

use rustix::process::Signal;

use super::code;
use crate::harness::{Cluster, Load, Node, eventually, field};

#[test]
fn switchovers_under_load_lose_nothing_and_leave_no_gap() {
    let cluster = Cluster::new(3, &["--lease-ms", "3000"]).start();
    let load = Load::start(&cluster);
    for round in 1..=9 {
        load.goes_on();
        let target = round % 3;
        if round % 2 == 0 {
            cluster[target].connect().ok("switchover()");
        } else {
            let said = cluster[0].cli(&["switchover", "--to", &format!("n{target}")]).ok();
            assert!(said.starts_with(&format!("n{target} is the active")), "{said}");
        }
        assert_eq!(
            code(&cluster[target], "dlt_sub(dn 10000)"),
            1013,
            "the new active cannot write yet"
        );
    }
    let history = load.check(&cluster[0]);
    assert_eq!(history.unknown, Vec::<String>::new());
    assert_eq!(cluster.in_step()["dblevel"], history.acknowledged.len());
}

#[test]
fn sides_toggle_and_connections_close_if_they_asked() {
    let cluster = Cluster::started(2);
    let [mut on_active, mut on_standby] = [0, 1].map(|node| cluster[node].socket());
    assert_eq!(field(&on_active.ok("connect(switchactn close)"), "side"), Some("active"));
    assert_eq!(field(&on_standby.ok("connect(switchactn close)"), "side"), Some("standby"));
    assert_eq!(on_standby.ask("begin_txn(type write)"), "rsp (rc 1008)");
    let mut staying = cluster[0].connect();
    staying.ok("ent_sub(dn 10000)");
    staying.ok("switchover(side active)");
    on_standby.ok("switchover(side standby)");

    on_active.ok("switchover()");
    assert_eq!((on_active.receive(), on_standby.receive()), (None, None));
    assert!(staying.ok("status()").contains("side standby, mate present, dblevel 1"));
    assert_eq!(staying.ask("dlt_sub(dn 10000)"), "rsp (rc 1008)");
    staying.ok("rtrv_sub(dn 10000)");
    assert!(
        staying
            .ok("dump_conn(type MATE)")
            .starts_with("rsp (rc 0, data (connections ((type MATE, ip 127.")
    );
    staying.ok("switchover(side active)");
    staying.ok("dlt_sub(dn 10000)");
}

#[test]
fn an_open_transaction_holds_a_switchover_up_unless_it_is_forced() {
    let cluster = Cluster::started(3);
    let mut hung = cluster[0].connect();
    hung.ok("begin_txn(type write)");
    hung.ok("ent_sub(dn 10000)");
    assert_eq!(code(&cluster[0], "switchover(force yes)"), 1005);
    assert_eq!(code(&cluster[1], "switchover(timeout 1)"), 1026);
    cluster[0].cli(&["switchover", "--timeout", "0"]).fails_with(&["has a write transaction open"]);
    assert_eq!(code(&cluster[1], "switchover(force yes)"), 0);

    // The transaction is over, and holds nothing up when its node is the active again.
    assert_eq!(code(&cluster[0], "switchover()"), 0);
    assert_eq!(code(&cluster[0], "ent_sub(dn 10001)"), 0);
    assert_eq!(hung.ask("end_txn()"), "rsp (rc 1008)");
    assert_eq!(code(&cluster[0], "rtrv_sub(dn 10000)"), 1013);

    hung.ok("begin_txn(type write)");
    hung.ok("ent_sub(dn 10000)");
    let mut waiting = cluster[2].connect();
    waiting.send("switchover(timeout 50)");
    eventually("it waits", || cluster[0].log().contains("handing over to node n2").then_some(()));
    hung.ok("end_txn()");
    assert_eq!(waiting.receive().unwrap(), "rsp (rc 0)");
    waiting.ok("rtrv_sub(dn 10000)");
}

#[test]
fn a_switchover_that_fails_leaves_a_working_active() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[1].take_faults();
    let cluster = cluster.start();
    cluster[1].set_fault("transfers-are-lost");
    // With no elections to fall back on, only the old active can put things right.
    cluster[0].set("failover", "manual");
    cluster[0].cli(&["switchover", "--to", "n9"]).fails_with(&["no member n9"]);

    // After the last check the target misses the transfer, or all that comes.
    for (is_deaf, why) in [(false, "did not take over"), (true, "has not caught up")] {
        cluster.in_step();
        let drains = || cluster[0].log().matches("handing over to node n1").count();
        let (mut holder, before) = (cluster[0].connect(), drains());
        holder.ok("begin_txn(type write)");
        std::thread::scope(|scope| {
            let switchover =
                scope.spawn(|| cluster[0].cli(&["switchover", "--to", "n1", "--timeout", "50"]));
            eventually("it waits for the lock", || (drains() > before).then_some(()));
            if is_deaf {
                cluster.isolate(1);
            }
            holder.ok("abort_txn()");
            switchover.join().unwrap().fails_with(&[why]);
        });
        assert_eq!(code(&cluster[0], "dlt_sub(dn 19999)"), 1013);
        cluster.isolate(1);
        cluster[0].cli(&["switchover", "--to", "n1"]).fails_with(&["n1 cannot be reached"]);
        cluster.heal();
    }
}

#[test]
fn a_mate_that_is_behind_or_absent_is_refused() {
    let mut cluster = Cluster::started(3);
    cluster[2].kill();
    let (mut holder, mut asking) = (cluster[0].connect(), cluster[0].connect());
    holder.ok("begin_txn(type write)");
    asking.send("switchover(timeout 50)");
    eventually("it waits for the lock", || {
        cluster[0].log().contains("handing over to node n1").then_some(())
    });
    cluster[2].launch();
    cluster.in_step();
    cluster[1].kill();
    holder.ok("ent_sub(dn 10000)");
    holder.ok("end_txn()");
    assert_eq!(asking.receive().unwrap(), "rsp (rc 1036)");

    cluster[2].kill();
    assert_eq!(asking.ask("switchover(force yes)"), "rsp (rc 1007)");
    eventually("the mates are absent", || {
        asking.ok("status()").contains("mate absent").then_some(())
    });
    assert_eq!(asking.ok("dump_conn(type MATE)"), "rsp (rc 0, data (connections ()))");
}

#[test]
fn sigterm_on_the_active_hands_over_first() {
    let mut cluster = Cluster::started(3);
    cluster[0].set("failover", "manual");
    let load = Load::start(&cluster);
    load.goes_on();
    cluster[0].signal(Signal::TERM);
    assert!(cluster[0].wait().success());
    assert!(cluster[1].is_active() || cluster[2].is_active());
    load.goes_on();
    load.check(&cluster[1]);
}

#[test]
fn a_client_of_the_udr_dialect_is_connected_only_to_the_active() {
    let cluster = Cluster::started(2);
    let (mut on_active, mut on_standby) = (cluster[0].socket(), cluster[1].socket());
    on_active.ok("connect(dialect udr)");
    let refusal = "rsp (rc 1020, data (reason \"Connection to Standby PDBA not permitted\"))";
    assert_eq!(on_standby.ask("connect(dialect udr)"), refusal);
    cluster[0].cli(&["switchover"]).ok();
    assert_eq!([on_active.receive(), on_standby.receive()], [None, None]);
}

#[test]
fn a_node_that_has_only_just_handed_over_keeps_a_connection_to_its_standby_side() {
    let mut cluster = Cluster::new(2, &[]);
    cluster[0].take_faults();
    let cluster = cluster.start();
    cluster[0].set_fault("slow-to-step-down");
    cluster[0].cli(&["switchover"]).ok();
    let mut pdbi = cluster[0].socket();
    assert_eq!(field(&pdbi.ok("connect(switchactn close)"), "side"), Some("standby"));
    assert_eq!(pdbi.ask("begin_txn(type write)"), "rsp (rc 1008)");
}

#[test]
fn a_switchover_that_waits_goes_with_its_client() {
    let cluster = Cluster::started(3);
    let drains = || cluster[0].log().matches("handing over to node").count();
    // A standby asks twice: without waiting, and then with.
    for (node, tries, refusal) in [(0, 1, "1005"), (1, 2, "1026")] {
        let (mut holder, mut asking, before) =
            (cluster[0].connect(), cluster[node].socket(), drains());
        holder.ok("begin_txn(type write)");
        holder.ok(&format!("ent_sub(dn 1000{node})"));
        asking.ok("connect(dsmrpt yes, dsmrptfreq 1)");
        asking.send("switchover(timeout 600, force yes)");
        eventually("it waits", || (drains() == before + tries).then_some(()));
        assert!(asking.receive().unwrap().starts_with("dsmrpt ("));
        asking.stream().shutdown(Shutdown::Write).unwrap();
        let reply = std::iter::from_fn(|| asking.receive()).find(|it| it.starts_with("rsp"));
        assert_eq!(field(&reply.unwrap(), "rc"), Some(refusal));
        cluster.in_step();
        for request in ["end_txn()", "begin_txn(type write)", "abort_txn()"] {
            holder.ok(request);
        }
    }

    // A client that only has no more to say still gets what needs no wait.
    for becomes_active in [false, true] {
        let mut asking = cluster[0].connect();
        asking.send("switchover(timeout 600)");
        asking.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(asking.receive().unwrap(), "rsp (rc 0)");
        assert_eq!(cluster[0].is_active(), becomes_active);
    }
}

#[test]
fn status_tells_a_standby_of_the_active_and_the_active_of_its_followers() {
    let mut cluster = Cluster::started(3);
    let says = |node: &Node, parts: [&str; 2]| {
        eventually(parts[0], || {
            Some(node.connect().ok("status()"))
                .filter(|it| parts.iter().all(|part| it.contains(part)))
        })
    };
    cluster[0].set("failover", "manual");
    cluster[0].connect().ok("ent_sub(dn 10000)");
    says(&cluster[0], ["side active, mate present", "counts (dn 1), repllog 0)"]);
    eventually("it has heard", || (cluster.member(0, 2)["dblevel"] == 1).then_some(()));
    cluster[2].kill();
    cluster[0].raise_level_to(4);
    says(&cluster[0], ["side active, mate present", "repllog 3)"]);
    says(&cluster[1], ["side standby, mate present", "repllog 0)"]);
    cluster[2].launch();
    cluster.in_step();
    cluster[0].kill();
    says(&cluster[1], ["side standby, mate absent", "repllog 0)"]);
    cluster[1].connect().ok("switchover(force yes)");
    says(&cluster[2], ["side standby, mate present", "repllog 0)"]);
}
