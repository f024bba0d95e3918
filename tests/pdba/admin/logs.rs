//! The command log, the error log, and a node's own log.

use std::net::Ipv4Addr;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::{add_user, lines};
use crate::harness::{Cluster, Node, Pdbi, Wire, eventually, pdba, run};

/// The level, and the RN before and after, of each change.
fn ports(node: &Node, number: &str) -> Vec<Value> {
    let port = |entry: &Value| {
        let change = &entry["changes"][0];
        json!([entry["dblevel"], change["before"]["fields"]["rn"], change["after"]["fields"]["rn"]])
    };
    lines(node, &["history", number, "--direct"]).iter().map(port).collect()
}

#[test]
fn history_tells_who_ported_a_number_and_from_what() {
    let node = Node::started();
    node.import("# ranges\nent_sub(bdn 447700900000, edn 447700900999, rn 7001)\nent_sub(bdn 447700800000, edn 447700800999, rn 7009)");
    let mut pdbi = Pdbi::open(Ipv4Addr::new(127, 0, 0, 9), node.ip).unwrap();
    for request in [
        "connect()",
        "begin_txn(type write)",
        "ent_sub(dn 447700900123, rn 7002)",
        "ent_sub(dn 447700900124, rn 7002)",
        "end_txn()",
    ] {
        pdbi.ok(request);
    }
    for request in ["begin_txn(type write)", "upd_sub(dn 447700900123, rn 7666)", "abort_txn()"] {
        pdbi.ok(request);
    }
    node.cli(&["records", "change", "dn", "dn=447700900123", "rn=7003"]).ok();
    node.connect().ok("dlt_sub(dn 447700900123)");

    let expected = [
        json!([1, null, "7001"]),
        json!([2, null, "7002"]),
        json!([3, "7002", "7003"]),
        json!([4, "7003", null]),
    ];
    assert_eq!(ports(&node, "+44 7700 900123"), expected);
    let entries = lines(&node, &["history", "447700900123"]);
    assert_eq!(
        Value::from_iter(entries.iter().map(|it| it["actor"]["interface"].clone())),
        json!(["job", "pdbi", "admin", "pdbi"])
    );
    assert!(entries[0]["commands"][0].as_str().unwrap().ends_with("lines 2 to 3"));
    assert_eq!(entries[1]["commands"], json!(["ent_sub(dn 447700900123, rn 7002)"]));
    assert_eq!(entries[1]["actor"]["address"], pdbi.stream().local_addr().unwrap().to_string());
    let shown = node.cli(&["history", "447700900123"]).ok();
    for part in [
        "from dn 447700900123, rn 7002\n    to   dn 447700900123, rn 7003",
        "now  dnblock: bdn 447700900000",
    ] {
        assert!(shown.contains(part), "{shown}");
    }
    assert!(node.cli(&["history", "12345"]).ok().starts_with("no change is logged"));
}

#[test]
fn the_command_log_outlasts_a_failover_a_new_member_and_a_restore() {
    let mut cluster = Cluster::new(3, &["--log-mib", "0"]).start();
    cluster[0].connect().ok("ent_sub(dn 12345, rn 1)");
    cluster[0].connect().ok("upd_sub(dn 12345, rn 2)");
    cluster[0].kill();
    let active = cluster.active();
    let expected = [json!([1, null, "1"]), json!([2, "1", "2"])];
    assert_eq!(ports(&cluster[active], "12345"), expected);

    cluster[active]
        .import(&String::from_iter((0..40_000).map(|dn| format!("ent_sub(dn 77{dn:06})\n"))));
    eventually("the log is purged", || {
        cluster[active].log().contains("purged the log").then_some(())
    });
    let new = cluster.grow();
    cluster[active].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[new].launch();
    eventually("it has the data", || {
        (cluster[new].status()["counts"]["dn"] == 40_001).then_some(())
    });
    assert!(cluster[new].log().contains("receiving a copy"));
    assert_eq!(ports(&cluster[new], "12345"), expected);

    let mut restored = Node::new(&[]);
    let backup = restored.path("backup");
    cluster[active].cli(&["backup", backup.to_str().unwrap()]).ok();
    run(pdba().arg("restore").arg(&backup).arg("--data").arg(restored.path("data")), b"").ok();
    restored.start();
    assert_eq!(ports(&restored, "12345"), expected);
}

#[test]
fn the_command_log_is_bounded_and_read_in_pages() {
    let node = Node::started();
    node.raise_level_to(2500);
    let levels = |args: &[&str]| {
        Vec::from_iter(lines(&node, args).iter().filter_map(|it| it["dblevel"].as_u64()))
    };
    assert_eq!(levels(&["log", "--last", "3"]), [2498, 2499, 2500]);
    assert_eq!(levels(&["log", "--from", "7"]), Vec::from_iter(7..=2500));

    node.set("history_mib", "1");
    node.import(&String::from_iter(
        (0..100_000).map(|dn| format!("ent_sub(dn 77{dn:06}, rn 1)\n")),
    ));
    eventually("the oldest are gone", || ports(&node, "77000000").is_empty().then_some(()));
    assert_eq!(ports(&node, "77099999"), [json!([3000, null, "1"])]);
}

#[test]
fn operators_changes_are_logged_without_their_secrets() {
    let cluster = Cluster::started(3);
    cluster[0].set("snmp_community", "s3cret");
    cluster[0].cli(&["settings", "add", "allow", "192.0.2.1=read"]).ok();
    add_user(&cluster[0], "night-shift", "viewer");
    cluster[2].cli(&["switchover", "--direct", "--to", "n1"]).ok();
    let commands = Vec::from_iter(
        lines(&cluster[1], &["log", "--last", "4"]).iter().map(|it| it["commands"][0].clone()),
    );
    let expected = [
        "settings set snmp_community (hidden)",
        "settings add allow 192.0.2.1=read",
        "user set night-shift --role viewer",
        "switchover --to n1",
    ];
    assert_eq!(commands, expected);
    assert!(!cluster[0].log().contains("s3cret") && !cluster[0].log().contains(super::PASSWORD));
}

#[test]
fn the_error_log_has_refusals_as_text_and_is_bounded_and_kept() {
    let mut node = Node::started();
    let mut pdbi = node.connect();
    pdbi.ok("ent_sub(dn 12345)");
    for request in ["ent_sub(dn 12345, rn 1)", "rtrv_sub(dn 54321)", "\x1b[2Jnonsense"] {
        pdbi.ask(request);
    }
    node.cli(&["settings", "set", "dn_max", "many"]).fails_with(&["dn_max"]);
    node.signal(Signal::TERM);
    node.wait();
    node.start();
    let errors = lines(&node, &["log", "--errors"]);
    let commands = Vec::from_iter(errors.iter().map(|it| it["commands"][0].clone()));
    assert_eq!(commands, ["ent_sub(dn 12345, rn 1)", "?[2Jnonsense", "settings set dn_max many"]);
    assert_eq!(errors[0]["error"], "1014 CONFLICT_FOUND dn 12345");

    let mut pdbi = node.connect();
    for _ in 0..101 {
        pdbi.write("nonsense\0".repeat(100).as_bytes());
        (0..100).for_each(|_| _ = pdbi.receive());
    }
    let oldest = node.call("", "read_log", json!({ "errors": true, "limit": 1, "after": {} }));
    let oldest: Value = serde_json::from_str(oldest.body()).unwrap();
    assert_eq!(oldest["entries"][0]["position"]["sequence"], 104);
}

#[test]
fn a_proxy_says_who_its_client_is_and_nobody_else_may() {
    let node = Node::started();
    node.set("proxies", "127.0.0.7");
    node.cli(&["settings", "add", "allow", "192.0.2.0/24=write"]).ok();
    let through = |proxy, line: &str| {
        let mut pdbi = Pdbi::open(Ipv4Addr::new(127, 0, 0, proxy), node.ip).unwrap();
        pdbi.write(format!("{line}connect(txnmode single)\0ent_sub(dn 12345)\0").as_bytes());
        pdbi.receive().filter(|reply| reply.contains("rc 0")).and_then(|_| pdbi.receive())
    };
    let from = |client: &str| format!("PROXY TCP4 {client} 192.0.2.10 4000 5873\r\n");
    for (proxy, line) in
        [(7, from("198.51.100.1")), (7, from("nobody")), (7, String::new()), (8, from("192.0.2.5"))]
    {
        let reply = through(proxy, &line);
        assert_eq!(reply, None, "{proxy} {line}");
    }
    // The line of one that is no proxy was a bad request, and the connection went on under its own address.
    eventually("it is written", || (node.status()["dblevel"] == 1).then_some(()));
    assert!(
        lines(&node, &["history", "12345"])[0]["actor"]["address"]
            .as_str()
            .unwrap()
            .starts_with("127.0.0.8:")
    );
    node.connect().ok("dlt_sub(dn 12345)");
    assert_eq!(through(7, &from("192.0.2.5")).unwrap(), "rsp (rc 0, data (dblevel 3))");
    assert_eq!(lines(&node, &["history", "12345"])[2]["actor"]["address"], "192.0.2.5:4000");
}

#[test]
fn a_proxy_may_speak_version_2_and_its_health_check_is_no_failure() {
    let node = Node::started();
    node.set("proxies", "127.0.0.7");
    node.cli(&["settings", "add", "allow", "192.0.2.0/24=write"]).ok();
    let open = || Pdbi::open(Ipv4Addr::new(127, 0, 0, 7), node.ip).unwrap();
    let mut check = open();
    check.stream().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(check.receive(), None);

    let mut pdbi = open();
    pdbi.write(b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c");
    pdbi.write(&[192, 0, 2, 5, 192, 0, 2, 10, 0, 80, 22, 241]);
    pdbi.ok("connect(txnmode single)");
    pdbi.ok("ent_sub(dn 12345)");
    assert_eq!(lines(&node, &["history", "12345"])[0]["actor"]["address"], "192.0.2.5:80");
    assert_eq!(lines(&node, &["log", "--errors"]).len(), 0);
}

#[test]
fn a_node_logs_in_json_if_asked() {
    let mut node = Node::new(&["--log-format", "json"]);
    node.start();
    node.comes_to_log("this node is the active");
    let log =
        Vec::from_iter(node.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    assert!(
        log.iter()
            .any(|line| line["level"] == "INFO" && line["message"] == "this node is the active"),
        "{log:?}"
    );
}

#[test]
fn what_is_rolled_back_is_in_the_error_log_with_the_reason() {
    let cluster = Cluster::started(3);
    let node = &cluster[0];
    let open = |dn: u32| {
        let mut pdbi = node.connect();
        pdbi.ok("begin_txn(type write, timeout 60)");
        pdbi.ok(&format!("ent_sub(dn {dn})"));
        pdbi.ask("dlt_sub(dn 99999)");
        pdbi.ok(&format!("upd_sub(dn {dn}, pt 1)"));
        pdbi
    };
    let logged = |commands: Value, why: &str| {
        let entry = eventually(why, || {
            let log = lines(node, &["log", "--errors", "--direct"]);
            log.into_iter().find(|entry| entry["commands"] == commands)
        });
        assert_eq!(entry["error"], format!("rolled back: {why}"));
    };
    let is_undone = |dn: u32, why: &str| {
        logged(json!([format!("ent_sub(dn {dn})"), format!("upd_sub(dn {dn}, pt 1)")]), why);
    };
    drop(open(10001));
    is_undone(10001, "its connection ended");
    open(10002).ok("abort_txn()");
    is_undone(10002, "its client sent abort_txn");
    open(10003).ask("disconnect()");
    is_undone(10003, "its client disconnected");

    let mut pdbi = open(10004);
    node.set("provisioning", "off");
    pdbi.ask("end_txn()");
    is_undone(10004, "end_txn got 1051 PROV_PROHIBITED reason \"provisioning is switched off\"");
    node.set("provisioning", "on");

    node.cli(&["records", "add", "destination", "name=LTE_1", "type=ltehss", "fqdn=a.example"])
        .ok();
    let write =
        "<updateSubscriber><imsi>0010100001</imsi><ltehss>LTE_1</ltehss></updateSubscriber>";
    let mut xml = node.sds(Wire::Xml);
    for request in ["<startTransaction/>", write, "<rollback/>"] {
        xml.gets(0, request);
    }
    logged(json!([write]), "its client asked for that");

    let _silent = open(10005);
    cluster[1].connect().ok("switchover(force yes)");
    is_undone(10005, "this node stopped being the active");
}
