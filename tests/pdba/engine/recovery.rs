use std::fs;

use super::{code, goes_out_of_service};
use crate::harness::{Cluster, Load, Node, pdba, run};

fn restore(file: &std::path::Path, node: &Node) -> crate::harness::Ran {
    run(pdba().arg("restore").arg(file).arg("--data").arg(node.path("data")), b"")
}

#[test]
fn a_backup_taken_under_load_brings_a_cluster_back_from_total_loss() {
    let mut cluster = Cluster::started(3);
    cluster[0].set("dn_max", "9999999");
    let (load, file) = (Load::start(&cluster), cluster[0].path("backup"));
    load.goes_on();
    let said = cluster[1].cli(&["backup", file.to_str().unwrap()]).ok();
    let level: u64 = said.split(' ').nth(3).unwrap().parse().unwrap();
    load.goes_on();
    let history = load.check(&cluster[0]);
    let birthdate = cluster[0].status()["birthdate"].clone();
    for node in &mut cluster.nodes {
        node.kill();
        node.wipe();
    }

    assert!(restore(&file, &cluster[0]).ok().starts_with(&format!("restored dblevel {level};")));
    restore(&file, &cluster[0]).fails_with(&["holds a database already"]);
    run(&mut cluster[0].serve(), b"").fails_with(&["starts as a cluster of one"]);
    let list = cluster[0].flags.iter().position(|flag| flag == "--cluster").unwrap() + 1;
    cluster[0].flags[list] = cluster.entry(0);
    cluster[0].start();
    for node in [1, 2] {
        cluster[0].cli(&["member", "add", &cluster.entry(node)]).ok();
        cluster[node].launch();
        cluster[0].cli(&["member", "promote", &format!("n{node}")]).ok();
    }
    let status = cluster.in_step();
    assert_eq!((&status["dblevel"], &status["birthdate"]), (&level.into(), &birthdate));
    let mut expected: Vec<_> = history
        .acknowledged
        .iter()
        .filter(|(at, _)| *at <= level)
        .map(|(_, dn)| format!("ent_sub(dn {dn}, rn 7002)"))
        .collect();
    expected.sort();
    expected.insert(0, "ent_entity(id 7002, type RN, pctype none)".into());
    assert_eq!(cluster[2].export(), expected);
    assert_eq!(cluster[2].cli(&["settings", "get", "dn_max"]).ok(), "9999999\n");
}

#[test]
fn a_damaged_backup_is_refused_and_leaves_no_empty_database() {
    let (node, target) = (Node::started(), Node::new(&[]));
    node.import("ent_sub(dn 10000, rn 1)");
    let file = node.path("backup");
    node.cli(&["backup", file.to_str().unwrap()]).ok();
    let good = fs::read(&file).unwrap();
    let mut flipped = good.clone();
    flipped[good.len() / 2] ^= 1;
    let bad = [
        (&b"ent_sub(dn 10000)\n"[..], "not a pdba backup"),
        (b"pdba backup, format 999\n", "upgrade pdba"),
        (&flipped, "does not match its checksum"),
        (&good[..good.len() - 12], "cut short"),
    ];
    for (bytes, why) in bad {
        fs::write(&file, bytes).unwrap();
        restore(&file, &target).fails_with(&[why]);
    }
    run(&mut target.serve(), b"").fails_with(&["restore did not finish"]);
    fs::write(&file, good).unwrap();
    restore(&file, &target).ok();
}

#[test]
fn a_survivor_starts_a_new_cluster_and_the_old_nodes_are_fenced() {
    let mut cluster = Cluster::started(3);
    cluster[2].cli(&["recover", "--yes"]).fails_with(&["a majority of the voters is in service"]);
    cluster[1].kill();
    cluster[0].import("ent_sub(dn 10000)");
    cluster[0].kill();
    cluster[2].kill();
    cluster[2].launch();

    let declined = cluster[2].cli_with_input(&["recover"], b"no\n");
    assert!(
        declined.stdout.contains("at dblevel 1")
            && declined.stdout.contains("only n0, n1 had is lost"),
        "{declined:?}"
    );
    declined.fails_with(&["nothing was changed"]);
    cluster[2].cli_with_input(&["recover"], b"n2\n").ok();
    assert_eq!(cluster[2].connect().ok("dlt_sub(dn 10000)"), "rsp (rc 0, data (dblevel 2))");

    for old in [0, 1] {
        cluster[old].launch();
        goes_out_of_service(&cluster[old], "fenced");
    }
    // It stays so, even where the survivor cannot be heard.
    cluster[2].kill();
    cluster[0].kill();
    cluster[0].launch();
    goes_out_of_service(&cluster[0], "fenced");

    cluster[2].start();
    cluster[1].kill();
    cluster[1].wipe();
    cluster[2].cli(&["member", "add", &cluster.entry(1)]).ok();
    cluster[1].launch();
    assert_eq!(cluster.in_step()["dblevel"], 2);
    assert_eq!(code(&cluster[1], "rtrv_sub(dn 10000)"), 1013);
}

#[test]
fn a_lost_site_is_recovered_from_the_replica_that_has_the_most() {
    let mut cluster = Cluster::new(1, &[]);
    cluster[0].flags.extend(["--site".into(), "east".into()]);
    let mut cluster = cluster.start();
    for _ in 0..2 {
        let replica = cluster.grow();
        cluster[replica].flags.extend(["--site".into(), "west".into()]);
        cluster[0].cli(&["member", "add", &cluster.entry(replica)]).ok();
        cluster[replica].launch();
    }
    cluster.in_step();
    cluster[0].set("durability", "site");
    cluster[1].kill();
    cluster[0].import("ent_sub(dn 10000)");
    cluster[0].kill();
    cluster[1].launch();
    cluster[1].cli(&["recover", "--yes"]).fails_with(&["n2 has more of the log"]);
    cluster[2].cli(&["recover", "--yes"]).ok();
    assert_eq!(code(&cluster[2], "rtrv_sub(dn 10000)"), 0);
    goes_out_of_service(&cluster[1], "fenced");
}
