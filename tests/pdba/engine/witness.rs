//! A pair of nodes at two sites, and a witness at a third.

use std::net::{IpAddr, TcpStream};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::code;
use crate::harness::{Card, Cluster, Fate, Load, Node, SmallDisk, WITNESS, eventually, pdba, run};

/// Each takes about 30 bytes of the log.
fn import_dns(node: &Node, numbers: std::ops::Range<usize>) {
    node.import(&String::from_iter(numbers.map(|dn| format!("ent_sub(dn 49{dn:09}, rn 1234)\n"))));
}

fn mib_under(node: &Node, part: &str) -> u64 {
    let mut du = std::process::Command::new("du");
    let said =
        run(du.args(["-smL", "--apparent-size"]).arg(node.path("data").join(part)), b"").stdout;
    said.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn a_witness_is_shown_for_what_it_is_and_serves_nobody() {
    let mut cluster = Cluster::with_witness(&[]).start();
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    cluster.in_step();
    let (member, witness) = (cluster.member(1, WITNESS), &cluster[WITNESS]);
    assert_eq!((&member["role"], &member["dblevel"]), (&json!("witness"), &json!(1)));
    let own = witness.status();
    assert_eq!((&own["side"], &own["problem"]), (&json!("witness"), &Value::Null));
    assert!(own["counts"].is_null() && own["checksum"].is_null() && member["checksum"].is_null());
    assert!(cluster[0].call("", "status", json!({})).body().contains(r#""witness":true"#));
    assert!(cluster[0].cli(&["verify"]).ok().contains("witness"));
    assert_eq!(witness.metric("pdba_witness"), Some(1.0));
    let statuses = ["/healthz", "/active", "/api/status"].map(|it| witness.get(it).status());
    assert_eq!(statuses, [200, 503, 404]);

    for port in [5873, 5875, 5876] {
        assert!(TcpStream::connect((witness.ip, port)).is_err());
    }
    let file = witness.path("backup");
    let file = file.to_str().unwrap();
    for command in
        [&["backup", file, "--direct"][..], &["export", "--direct"], &["recover", "--yes"]]
    {
        witness.cli(command).fails_with(&["is a witness"]);
    }
    let read = witness.cli_with_input(&["shell", "--direct"], b"rtrv_sub(dn 10000)").stdout;
    assert!(read.contains("rc 1030") && read.contains("is a witness"), "{read}");
    // Commands find the active through it.
    assert_eq!(witness.export(), cluster[0].export());
    cluster[0].cli(&["switchover", "--to", "n2"]).fails_with(&["never the active"]);
    cluster[0].cli(&["settings", "set", "active_preferred", "third"]).fails_with(&["east, n0"]);
    let card = Card::start(&[witness], "east 0001", &[]);
    card.comes_to_log("is a witness");
    assert!(!card.lookup(&["10000"]).success);

    // Neither is it a mate, nor another site.
    cluster[0].set("durability", "site");
    cluster[1].kill();
    eventually("it is missed", || (code(&cluster[0], "ent_sub(dn 10001)") == 1030).then_some(()));
    assert!(cluster[0].connect().ask("status()").contains("mate absent"));
    cluster[0].set("durability", "quorum");
    assert_eq!(code(&cluster[0], "ent_sub(dn 10002)"), 0);
    cluster[1].launch();
    cluster.in_step();

    cluster[WITNESS].stop();
    eventually("the alarm", || {
        cluster[0].raises("mate_absent").contains("the witness n2").then_some(())
    });
    let mut offline = pdba();
    offline.args(["backup", file, "--data"]).arg(cluster[WITNESS].path("data"));
    run(&mut offline, b"").fails_with(&["witness's folder"]);
    cluster[1].stop();
    let as_witness = cluster[1].flags.iter().map(|flag| if flag == "n2" { "n1" } else { flag });
    cluster[1].flags = as_witness.map(Into::into).collect();
    run(&mut cluster[1].serve(), b"").fails_with(&["a witness needs an empty folder"]);
}

#[test]
fn writes_that_only_the_witness_has_are_passed_on_to_the_survivor() {
    for failover in ["auto", "manual"] {
        let mut cluster = Cluster::with_witness(&[]).start();
        cluster[0].set("failover", failover);
        cluster.in_step();
        cluster[1].kill();
        import_dns(&cluster[0], 0..5000);
        cluster[0].kill();
        cluster[1].launch();
        if failover == "manual" {
            assert!(cluster[1].raises("no_active").contains("setting failover"));
            cluster[1].cli(&["switchover", "--force", "--to", "n1"]).ok();
        }
        cluster.active_among(&[1]);
        assert_eq!(cluster[1].status()["counts"]["dn"], 5000);
        assert_eq!(code(&cluster[1], "ent_sub(dn 10000)"), 0);
        assert!(!cluster[WITNESS].log().contains("this node is the active"));
    }
}

/// The active has gone on alone for more than the witness keeps, and is lost as the other node returns.
fn stranded() -> Cluster {
    let mut cluster = Cluster::with_witness(&["--log-mib", "0"]).start();
    cluster[0].import("ent_sub(dn 10000)");
    cluster.in_step();
    cluster[1].stop();
    import_dns(&cluster[0], 0..40_000);
    eventually("the alarm says what is at stake", || {
        cluster[0].raises("durability_degraded").contains("on the active alone").then_some(())
    });
    cluster[0].kill();
    cluster[1].launch();
    assert!(cluster[1].raises("no_active").contains("bring back the last active"));
    cluster[1].cli(&["switchover", "--force"]).fails_with(&["witness's log"]);
    assert_eq!(code(&cluster[1], "ent_sub(dn 10001)"), 1008);
    cluster
}

#[test]
fn a_node_that_is_behind_the_witness_waits_for_the_last_active() {
    let mut cluster = stranded();
    cluster[0].launch();
    assert_eq!(cluster.in_step()["counts"]["dn"], 40_001);
}

#[test]
fn a_node_that_is_behind_the_witness_can_be_recovered_from() {
    let cluster = stranded();
    let said = cluster[1].cli(&["recover", "--yes"]).ok();
    assert!(said.contains("at dblevel 1.") && said.contains("only n0, n2 had"), "{said}");
    assert!(cluster[WITNESS].raises("out_of_service").contains("fenced"));
}

#[test]
fn a_witness_keeps_what_a_slow_node_still_needs_and_stays_small() {
    const DNS: usize = 500_000;
    let mut cluster = Cluster::with_witness(&["--log-mib", "1", "--lease-ms", "2000"]);
    // As creations, the rows would take too little of the log.
    cluster[0].take_faults();
    cluster[0].set_fault("no-shortcuts");
    let mut cluster = cluster.start();
    cluster[0].set("durability_timeout_ms", "60000");
    let slow = IpAddr::from(cluster[1].ip);
    let slow_down = |ns_a_byte| {
        cluster.proxies.rule(move |way, bytes| match way.to == slow {
            true => Fate::Arrives(Instant::now() + Duration::from_nanos(bytes as u64 * ns_a_byte)),
            false => Fate::Passes,
        })
    };
    slow_down(5000);
    let (active, witness) = (&cluster[0], &cluster[WITNESS]);
    std::thread::scope(|scope| {
        scope.spawn(|| import_dns(active, 0..DNS));
        witness.comes_to_log("writes go at the pace of node n1");
        slow_down(400);
    });
    assert!(!cluster[1].log().contains("receiving a copy"));
    cluster[0].kill();
    cluster.heal();
    cluster.active_among(&[1]);
    assert_eq!(cluster[1].status()["counts"]["dn"], DNS);
    let witness = &cluster[WITNESS];
    eventually("its log shrinks", || (mib_under(witness, "log") <= 8).then_some(()));
    assert!(mib_under(witness, "tables") <= 2);
    assert!(witness.peak_memory_mib() <= 128, "{} MiB", witness.peak_memory_mib());
}

#[test]
fn a_witness_is_added_to_a_pair_under_load_and_learns_its_role() {
    let mut cluster = Cluster::new(2, &["--log-mib", "0"]).start();
    import_dns(&cluster[0], 0..40_000);
    cluster[0].comes_to_log("purged the log");
    let load = Load::start(&cluster);
    let new = cluster.grow();
    let said = cluster[0].cli(&["member", "add", &cluster.entry(new), "--witness"]).ok();
    assert!(said.contains("n2 is a witness") && said.ends_with(" --witness n2\n"), "{said}");
    load.goes_on();
    // It is not even told.
    cluster[new].launch();
    cluster[0].cli(&["member", "promote", "n2"]).ok();
    assert_eq!(cluster[new].status()["side"], "witness");
    cluster[0].cli(&["member", "add", "w=127.0.0.1:1", "--witness"]).fails_with(&["only one"]);
    cluster[0].kill();
    load.goes_on();
    load.check(&cluster[1]);
}

#[test]
fn the_alarms_tell_a_full_witness_and_a_cut_link_for_what_they_are() {
    let mut cluster = Cluster::with_witness(&[]);
    let disk = SmallDisk::under(&mut cluster[WITNESS]);
    let cluster = cluster.start();
    disk.fill();
    cluster[0].comes_to_log("the disk of node n2 is full");
    eventually("it counts", || {
        cluster[0].raises("durability_degraded").contains("have room").then_some(())
    });
    disk.make_room();

    [(0, 1), (1, 0)].into_iter().for_each(|(from, to)| cluster.cut(from, to));
    assert!(cluster[1].raises("mate_absent").contains("n0"));
    assert!(!cluster[1].cli(&["alarms", "--direct"]).ok().contains("no_active"));
}

#[test]
fn a_witness_is_refused_where_it_makes_no_sense() {
    let node = Node::started();
    node.cli(&["member", "add", "w=127.0.0.1:1", "--witness"])
        .fails_with(&["two voters with data"]);
    for (list, why) in [("a=h1,b=h2,c=h3", "one of the names"), ("a=h1,w=h2", "two nodes besides")]
    {
        let flags = ["--name", "a", "--witness", "w", "--cluster", list];
        run(&mut Node::new(&flags).serve(), b"").fails_with(&[why]);
    }
}
