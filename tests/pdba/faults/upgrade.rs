//! What each format stored opens, whole, in this build, and nodes of two releases run together.
//! `tests/formats/README.md` says how to add a format's sample.

use std::path::{Path, PathBuf};
use std::process::Command;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::nemesis::{Fault, OF_NETWORK, OF_PROCESSES};
use super::run::{Plan, Run};
use super::sizes::{create, delete, import};
use crate::harness::diameter::{Diameter, SH};
use crate::harness::http::request;
use crate::harness::{Cluster, Node, eventually, pdba, run, this_build};

fn samples() -> Vec<PathBuf> {
    let mut samples: Vec<_> =
        std::fs::read_dir("tests/formats").unwrap().map(|it| it.unwrap().path()).collect();
    samples.retain(|path| path.is_dir());
    assert!(!samples.is_empty());
    samples
}

fn is_whole(mut node: Node, sample: &Path) {
    node.flags.extend(["--sh-port".into(), "3868".into()]);
    node.start();
    let records = |export: String| {
        Vec::from_iter(
            export
                .lines()
                .filter(|it| !it.starts_with('#') && !it.starts_with("<!--"))
                .map(String::from),
        )
    };
    let both = |format: &str| {
        let expected = std::fs::read_to_string(sample.join(format!("export.{format}"))).unwrap();
        [node.cli(&["export", "--format", format]).ok(), expected].map(records)
    };
    for [found, expected] in ["pdbi", "sds-csv"].map(both) {
        assert_eq!(found, expected);
    }
    // A later release may show more of EPAP's data in UDR's export, and never less.
    let [found, expected] = both("exml").map(|records| records.concat());
    let mut elements = found.split('<');
    for element in expected.split('<') {
        assert!(elements.any(|it| it == element), "<{element} is missing from {found}");
    }
    assert!(node.cli(&["history", "447700900101"]).ok().contains("dlt_sub(dn 447700900101)"));
    assert!(node.cli(&["user", "list"]).ok().contains("night-shift"));
    assert_eq!(node.cli(&["settings", "get", "dn_max"]).ok().trim(), "1000");
    assert!(node.cli(&["jobs", "log", "1"]).ok().contains("[error 1013 NOT_FOUND : line 7]"));
    assert!(node.cli(&["schedule"]).ok().contains("once, 2999-01-01T00:00:00Z"));
    node.cli(&["verify"]).ok();
    assert_eq!(node.connect().ask("ent_sub(dn 99999)"), "rsp (rc 0, data (dblevel 13))");
    if !sample.ends_with("1") {
        knows_its_clients(&node, std::fs::read_to_string(sample.join("token")).unwrap().trim());
    }
}

/// A token, an idempotency key, a subscription and a sequence number.
fn knows_its_clients(node: &Node, token: &str) {
    let write = |method, record, key, body: &str| {
        let headers = [("Authorization", &*format!("Bearer {token}")), ("Idempotency-Key", key)];
        let url = node.url(&format!("/v1/records/{record}"));
        let reply = request(method, &url, &headers, body.as_bytes()).unwrap();
        (reply.status().as_u16(), reply.headers().contains_key("idempotent-replayed"))
    };
    assert_eq!(write("PUT", "entity/7002,RN", "once", r#"{"pctype": "none"}"#), (200, true));
    let mut pcrf = eventually("Sh is open", || Diameter::open((node.ip, 3868), "pcrf", &[SH]));
    assert_eq!(
        write("PATCH", "profile/MSISDN=447700900001", "new", r#"{"Tier": "Gold"}"#),
        (200, false)
    );
    let told = pcrf.serve(2001).text(702);
    assert!(told.contains("Gold") && told.contains("<SequenceNumber>4<"), "{told}");
}

#[test]
fn every_stored_folder_opens() {
    for sample in samples() {
        let node = Node::new(&[]);
        run(Command::new("cp").arg("-r").arg(sample.join("data")).arg(node.path("data")), b"").ok();
        is_whole(node, &sample);
    }
}

#[test]
fn every_stored_backup_restores() {
    for sample in samples() {
        let node = Node::new(&[]);
        run(
            pdba().arg("restore").arg(sample.join("backup")).arg("--data").arg(node.path("data")),
            b"",
        )
        .ok();
        is_whole(node, &sample);
    }
}

#[test]
fn the_current_format_has_a_sample() {
    let current = std::fs::read(Node::started().path("data/FORMAT")).unwrap();
    assert!(
        samples()
            .iter()
            .any(|sample| std::fs::read(sample.join("data/FORMAT")).unwrap() == current)
    );
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build has no crash points")]
fn a_folder_of_format_1_migrates_through_a_power_loss_at_any_point() {
    let (sample, mut random) = (Path::new("tests/formats/1"), StdRng::seed_from_u64(1));
    let points = ["before-sync", "before-migration", "after-migration", "between-logs"];
    for first in 0..points.len() {
        let mut node = Node::new(&[]);
        node.preload_shim();
        node.take_faults();
        node.put_back(&sample.join("data"));
        node.sync_all();
        for point in &points[first..] {
            node.set_fault(point);
            node.spawn(node.serve());
            assert!(!node.wait().success());
            node.lose_unsynced(&mut random);
        }
        is_whole(node, sample);
    }
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build cannot pose as the next")]
fn the_feature_level_rises_once_all_can_read_it_and_an_older_node_stands_aside() {
    let mut cluster = Cluster::new(3, &[]);
    cluster.nodes.iter_mut().for_each(Node::take_faults);
    let mut cluster = cluster.start();
    let reaches = |node: &Node, level: u32| {
        eventually("the level rises", || (node.status()["feature_level"] == level).then_some(()))
    };
    reaches(&cluster[0], 2);
    for node in 0..3 {
        cluster[0].import(&format!("ent_sub(dn 1000{node})"));
        assert_eq!(cluster.in_step()["feature_level"], 2);
        cluster[node].stop();
        cluster[node].set_fault("next-release");
        cluster[node].launch();
    }
    cluster.nodes.iter().for_each(|node| reaches(node, 3));

    let old = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(old)]).ok();
    cluster[old].launch();
    let why = "node n3 is too old: the cluster is at feature level 3";
    eventually(why, || cluster.member(0, old)["problem"].as_str()?.contains(why).then_some(()));
    assert!(cluster[old].raises("out_of_service").contains(why));
    cluster[old].stop();
    assert!(!cluster[old].log().contains("damaged"));
    cluster[old].take_faults();
    cluster[old].set_fault("next-release");
    cluster[old].launch();
    assert_eq!(cluster.in_step()["dblevel"], 3);
}

fn last_release() -> PathBuf {
    std::env::var_os("PDBA_RELEASE").expect("PDBA_RELEASE names its program").into()
}

#[test]
#[ignore = "needs the last release: make test-upgrade"]
fn a_row_of_history_that_the_last_release_let_grow_can_be_backed_up_and_copied() {
    let mut cluster = Cluster::new(1, &["--log-mib", "0"]);
    cluster[0].program = last_release();
    cluster[0].start();
    import(&cluster[0], &create(0..400)).ok();
    cluster[0].set("txn_commands_max", "400");
    import(&cluster[0], &String::from_iter((0..400).map(delete))).ok();
    let file = cluster[0].path("backup");
    let backup = ["backup", file.to_str().unwrap()];
    assert!(!cluster[0].cli(&backup).success);
    cluster[0].stop();
    cluster[0].program = this_build();
    cluster[0].start();

    cluster[0].cli(&backup).ok();
    run(pdba().arg("restore").arg(&file).arg("--data").arg(cluster[0].path("restored")), b"").ok();
    let new = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[new].launch();
    cluster.in_step();
    assert!(
        cluster[new].cli(&["history", "--direct", "447700900399"]).ok().contains("lines 1 to 400")
    );
}

#[test]
#[ignore = "needs the last release: make test-upgrade"]
fn a_cluster_of_the_last_release_upgrades_under_writes_and_faults() {
    let kinds = [&OF_NETWORK[..], &OF_PROCESSES, &[Fault::NewReplica, Fault::WipedDisk]].concat();
    for seed in 900..906 {
        let (mut random, mut order, mut faults) =
            (StdRng::seed_from_u64(seed), [0, 1, 2], Vec::new());
        order.shuffle(&mut random);
        // The first run has no faults but the upgrades. Each node leads at each stage.
        let count = if seed == 900 { 0 } else { 2 };
        faults.extend([Fault::LargeTransactions; 2]);
        for node in order {
            faults.push(Fault::Upgrade(node));
            for leader in order {
                faults.push(Fault::Lead(leader));
                faults.extend(kinds.sample(&mut random, count));
            }
        }
        faults.push(Fault::FeatureLevel(2));
        let plan = Plan { seed, faults, release: Some(last_release()), ..Plan::default() };
        Run::start(plan).finish().unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
}
