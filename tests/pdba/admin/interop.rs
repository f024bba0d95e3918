//! The files in `deploy`, with the programs that they are for.

use std::fs;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::{Value, json};

use super::{lines, repository};
use crate::harness::http::request;
use crate::harness::{
    Card, Cluster, Node, Pdbi, Peer, eventually, field, pdba, program, run, unique_ip,
};

/// The nodes' addresses in the examples.
const EXAMPLE_NODES: [&str; 3] = ["192.0.2.1", "192.0.2.2", "198.51.100.1"];

/// A deployed file, with other text in place of some of its own.
fn adapted(path: &str, changes: &[(&str, String)]) -> String {
    let text = fs::read_to_string(repository(path)).unwrap();
    changes.iter().fold(text, |text, (old, new)| {
        assert!(text.contains(old), "{path} has no {old}");
        text.replace(old, new)
    })
}

#[test]
#[ignore = "needs promtool: make test-interop"]
fn promtool_accepts_the_metrics_the_rules_and_the_dashboard() {
    let node = Node::started();
    let card = Card::start(&[&node], "east 0001", &[]);
    node.raise_level_to(3);
    node.sees_cards(1, "coherent", 3);
    let promtool = |args: &str, input: &str| {
        run(
            program("promtool").args(args.split(' ')).current_dir(repository("deploy/prometheus")),
            input.as_bytes(),
        )
        .ok()
    };
    promtool("check metrics", node.get("/metrics").body());
    promtool("check metrics", card.get("/metrics").body());
    promtool("check config prometheus.yml", "");
    promtool("test rules rules-test.yml", "");

    let dashboard: Value = serde_json::from_str(&adapted(
        "deploy/prometheus/grafana-dashboard.json",
        &[("$job", "pdba".into())],
    ))
    .unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = Vec::from_iter(
        targets
            .enumerate()
            .map(|(number, it)| json!({ "record": format!("r{number}"), "expr": it["expr"] })),
    );
    fs::write(
        node.path("rules"),
        json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string(),
    )
    .unwrap();
    let checked = promtool(&format!("check rules {}", node.path("rules").display()), "");
    assert!(
        rules.len() > 10 && checked.contains(&format!("{} rules found", rules.len())),
        "{checked}"
    );
}

#[test]
#[ignore = "needs snmptrapd: make test-interop"]
fn snmptrapd_receives_an_alarm_and_its_end_and_names_them_by_the_mib() {
    let (mut node, manager) = (Node::started(), format!("{}:162", unique_ip()));
    fs::write(node.path("snmptrapd.conf"), "authCommunity log s3cret\n").unwrap();
    let mut command = program("snmptrapd");
    command
        .args(["-f", "-n", "-Lo", "-C", "-X", "-m", &repository("deploy/PDBA-MIB.txt"), "-c"])
        .arg(node.path("snmptrapd.conf"));
    let daemon = Peer::start(
        command.arg(format!("udp:{manager}")).env("SNMP_PERSISTENT_DIR", node.path("snmp")),
    );
    let receives = |parts: &[&str]| {
        let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
        eventually(&format!("it says {parts:?}"), || {
            daemon.output().lines().any(has_all).then_some(())
        })
    };
    receives(&["NET-SNMP version"]);
    node.set("snmp_community", "s3cret");
    node.set("snmp_targets", manager.strip_suffix(":162").unwrap());
    node.set("provisioning", "off");
    let alarm = [
        "pdbaNode.0 = STRING: \"pdba\"",
        "interfaceDisabled(9)",
        "critical(1)",
        "\"the setting provisioning is off\"",
    ];
    receives(&[&alarm[..], &["PDBA-MIB::pdbaAlarmRaised"]].concat());
    node.set("provisioning", "on");
    receives(&[&alarm[..], &["PDBA-MIB::pdbaAlarmCleared"]].concat());
    node.kill();
    node.start();
    receives(&["PDBA-MIB::pdbaNodeStarted"]);
}

/// Writes DNs 0, 1, 2 and so on, as a client that knows one address would: after any trouble it connects
/// again and repeats. It counts those that it knows to be there.
fn keep_writing(address: Ipv4Addr, written: &AtomicU64, stop: &AtomicBool) {
    while !stop.load(SeqCst) {
        let Ok(mut pdbi) = Pdbi::open(Ipv4Addr::new(127, 0, 0, 9), address) else { continue };
        let mut ask = |request: &str| {
            pdbi.send(request);
            pdbi.try_receive()
                .is_some_and(|reply| matches!(field(&reply, "rc"), Some("0" | "1017")))
        };
        if ask("connect(txnmode single)") {
            while !stop.load(SeqCst) && ask(&format!("ent_sub(dn 77{:08})", written.load(SeqCst))) {
                written.fetch_add(1, SeqCst);
            }
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

#[test]
#[ignore = "needs HAProxy: make test-interop"]
fn a_client_keeps_writing_through_haproxy_across_a_switchover_and_a_failover() {
    let (mut cluster, address) = (Cluster::started(3), unique_ip());
    cluster[0].set("proxies", "127.0.0.1");
    let servers = EXAMPLE_NODES.map(|ip| format!("{ip}:"));
    let mut changes = vec![("192.0.2.10", address.to_string())];
    changes.extend(
        servers
            .iter()
            .zip(&cluster.nodes)
            .map(|(old, node)| (old.as_str(), format!("{}:", node.ip))),
    );
    fs::write(cluster[0].path("haproxy.cfg"), adapted("deploy/haproxy.cfg", &changes)).unwrap();
    let _proxy = Peer::start(
        program("haproxy").args(["-db", "-n", "100", "-f"]).arg(cluster[0].path("haproxy.cfg")),
    );

    let (written, stop) =
        (std::sync::Arc::new(AtomicU64::new(0)), std::sync::Arc::new(AtomicBool::new(false)));
    let (counted, stopped) = (written.clone(), stop.clone());
    let client = std::thread::spawn(move || keep_writing(address, &counted, &stopped));
    let goes_on = || {
        let before = written.load(SeqCst);
        eventually("the client writes on", || (written.load(SeqCst) > before + 100).then_some(()))
    };
    goes_on();
    cluster[0].cli(&["switchover", "--to", "n1"]).ok();
    goes_on();
    cluster[1].kill();
    goes_on();
    stop.store(true, SeqCst);
    client.join().unwrap();
    let (active, written) = (&cluster[cluster.active()], written.load(SeqCst));
    // 127.0.0.1 is now the proxy's.
    active.set("proxies", "none");
    let count = active
        .connect()
        .ok(&format!("rtrv_sub(bdn 7700000000, edn 77{:08}, data count)", written - 1));
    assert_eq!(field(&count, "dn"), Some(&*written.to_string()));
    assert!(
        lines(active, &["history", "7700000000"])[0]["actor"]["address"]
            .as_str()
            .unwrap()
            .starts_with("127.0.0.9:")
    );
}

#[test]
#[ignore = "needs systemd-analyze: make test-interop"]
fn systemd_accepts_the_units_and_finds_them_hardened() {
    let folder = tempfile::TempDir::new().unwrap();
    for (unit, instance) in
        [("pdba.service", "pdba.service"), ("pdba-card@.service", "pdba-card@1101.service")]
    {
        let (path, program_path) =
            (folder.path().join(instance), env!("CARGO_BIN_EXE_pdba").into());
        fs::write(
            &path,
            adapted(&format!("deploy/systemd/{unit}"), &[("/usr/local/bin/pdba", program_path)]),
        )
        .unwrap();
        let analyze = |args: &[&str]| run(program("systemd-analyze").args(args).arg(&path), b"");
        let verified = analyze(&["verify", "--man=no"]);
        // It only warns of a key that it does not know.
        assert!(verified.success && !verified.stderr.contains(instance), "{verified:?}");
        analyze(&["security", "--offline=yes", "--threshold=20"]).ok();
    }
}

#[test]
#[ignore = "needs curl and a network of its own: make test-interop"]
fn a_node_of_the_packaged_config_lets_in_no_stranger() {
    // This address exists only in the tests' network, where it counts as anything but loopback.
    let ip = EXAMPLE_NODES[1];
    let folder = tempfile::TempDir::new().unwrap();
    let holders = ["--node", &format!("a={ip}"), "--admin", "x"];
    run(pdba().arg("certs").arg(folder.path()).args(holders), b"").ok();
    let mut node = Node::new(&[]);
    let changes = [
        ("#name", "name".into()),
        ("#listen = \"192.0.2.1\"", format!("listen = {ip:?}")),
        ("/var/lib/pdba", "data".into()),
        ("#tls = \"/etc/pdba/tls", format!("tls = \"{}/node-a", folder.path().display())),
    ];
    fs::write(node.path("pdba.toml"), adapted("deploy/pdba.toml", &changes)).unwrap();
    let mut serve = pdba();
    serve.args(["serve", "--config"]).arg(node.path("pdba.toml"));
    node.spawn(serve);
    (node.ip, node.cli_flags) =
        (ip.parse().unwrap(), vec![format!("--tls={}/admin-x", folder.path().display())]);
    node.comes_to_log("the console on");

    let over_tls = |path: &str, more: &[&str]| {
        let mut curl = program("curl");
        curl.args(["-sS", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", "--cacert"])
            .arg(folder.path().join("ca.pem"));
        run(curl.args(more).arg(node.url(path).replace("http:", "https:")), b"").ok()
    };
    eventually("the node serves", || (node.get("/healthz").status() == 200).then_some(()));
    assert_eq!(["/", "/metrics"].map(|path| node.get(path).status()), [403; 2]);
    assert_eq!(
        [over_tls("/", &[]), over_tls("/api/status", &["-d{}", "-Hx-pdba-console: 1"])],
        ["200", "401"]
    );
    node.set("metrics_allow", "192.0.2.0/24");
    eventually("it is in force", || (node.get("/metrics").status() == 200).then_some(()));

    let mut plain = Node::new(&[]);
    plain.ip = Ipv4Addr::new(203, 0, 113, 1);
    plain.flags = vec!["--grpc-port=off".into()];
    plain.spawn(plain.serve());
    eventually("it listens", || plain.log().contains("the console on").then_some(()));
    assert!(request("GET", &plain.url("/healthz"), &[], b"").is_none());
}
