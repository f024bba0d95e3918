//! A card's copy on disk, and cards at a site that has lost its power.

use std::fs;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::process::Signal;

use super::node_with_a_port;
use crate::harness::{Card, Cluster, Harm, Node, SmallDisk, eventually, flip_byte, pdba, run};

fn ports(numbers: std::ops::Range<u32>) -> String {
    numbers.map(|dn| format!("ent_sub(dn 4915{dn:07}, rn d{})\n", dn % 7)).collect()
}

fn level(node: &Node) -> u64 {
    node.status()["dblevel"].as_u64().unwrap()
}

#[test]
fn a_card_restarts_with_no_node_and_then_resumes_from_its_own_level() {
    let mut node = node_with_a_port();
    node.import(
        "ent_sub(bdn 20000, edn 29999, rn d5)\nent_entity(id 1, type SP, pctype natl, pc 1)\n\
         ent_sub(imsi 00101000001, dn 30000, sp 1)",
    );
    let mut card = Card::with_disk(&[&node], "east 0001", &[]);
    node.sees_cards(1, "coherent", level(&node));
    let rows = card.machine.path("data/east-0001/rows-1");
    let size = || rows.metadata().unwrap().len();
    let before = size();
    node.import(&ports(0..30_000));
    eventually("the rows are written again", || (size() > before + 60_000).then_some(()));
    node.import("dlt_sub(dn 10000)");
    let level = level(&node);
    node.sees_cards(1, "coherent", level);
    let asked = ["10000", "25000", "30000", "49150029999", "--imsi=00101000001"];
    let answers = card.lookup(&asked).ok();

    node.kill();
    card.lose_power(&mut StdRng::seed_from_u64(1));
    card.comes_to_say("49150000008", &format!("rn d1, level {level}"));
    assert_eq!(card.lookup(&asked).ok(), answers);
    let mut second = pdba();
    second.args([
        "dsm",
        "--from",
        &node.ip.to_string(),
        "--clli",
        "east",
        "--cardloc",
        "1",
        "--data",
    ]);
    run(second.arg(card.machine.path("data")), b"").fails_with(&["east-0001", "locked"]);

    node.start();
    node.import("ent_sub(dn 10000, rn d9)");
    card.comes_to_say("10000", &format!("rn d9, level {}", level + 1));
    assert_eq!(card.log().matches("has database").count(), 1);
    assert!(!card.statuses().contains(&"loading".into()));
}

#[test]
fn a_damaged_copy_is_loaded_again_but_from_no_node_that_is_behind_it() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    cluster.in_step();
    cluster.isolate(2);
    let mut card = Card::with_disk(&[&cluster[2], &cluster[0]], "east 0001", &[]);
    card.comes_to_say("10000", "rn d1, level 1");
    cluster[0].import("upd_sub(dn 10000, rn d2)");
    card.comes_to_say("10000", "rn d2, level 2");

    card.kill();
    cluster[0].kill();
    card.machine.harm(&card.machine.path("data/east-0001/levels-1-2"), Harm::Shortened);
    card.restart();
    card.comes_to_log("it ends at level 1, and not at 2");
    card.comes_to_log("it has level 1, and not yet 2");
    card.lookup(&["10000"]).fails_with(&["no copy"]);
    cluster[0].launch();
    card.comes_to_say("10000", "rn d2, level 2");

    card.kill();
    flip_byte(&card.machine.path("data/east-0001/rows-2"), 80);
    card.restart();
    card.comes_to_log("the file of rows");
    card.comes_to_say("10000", "rn d2, level 2");
}

#[test]
fn a_full_disk_stops_neither_look_ups_nor_levels_and_leaves_nothing_to_go_back_to() {
    let (mut node, mut machine) = (node_with_a_port(), Node::new(&[]));
    let disk = SmallDisk::under(&mut machine);
    disk.fill();
    let mut card = Card::on(machine, &[&node], "east 0001", &[]);
    card.comes_to_say("10000", "rn d1, level 1");
    assert!(node.raises("card_disk").contains("No space left on device"));
    disk.make_room();
    card.comes_to_log("its copy on disk is up to date again");

    disk.fill();
    node.import(&ports(0..20_000));
    eventually("it has no room", || {
        disk.fill();
        card.health()["problems"].to_string().contains("No space left on device").then_some(())
    });
    let latest = format!("rn d1, level {}", level(&node));
    card.comes_to_say("10000", &latest);
    node.kill();
    card.restart();
    card.comes_to_log("its copy on disk is of no use");
    card.lookup(&["10000"]).fails_with(&["no copy"]);

    disk.make_room();
    node.start();
    card.comes_to_say("10000", &latest);
    node.kill();
    card.restart();
    card.comes_to_say("10000", &latest);
}

#[test]
fn look_ups_go_on_while_the_disk_hangs_and_a_folder_that_vanishes_is_made_again() {
    let mut node = node_with_a_port();
    let mut card = Card::with_disk(&[&node], "east 0001", &[]);
    card.comes_to_say("10000", "rn d1, level 1");
    card.machine.set_in_shim("sync-hangs", "");
    node.import("upd_sub(dn 10000, rn d2)");
    assert!(node.raises("card_disk").contains("its disk hangs"));
    assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n");
    card.machine.clear_in_shim("sync-hangs");
    card.comes_to_say("10000", "rn d2, level 2");
    card.comes_to_log("up to date again");

    fs::rename(card.machine.path("data"), card.machine.path("gone")).unwrap();
    eventually("it is written again", || {
        (card.log().matches("up to date again").count() > 1).then_some(())
    });
    node.kill();
    card.restart();
    card.comes_to_say("10000", "rn d2, level 2");
}

/// n0 and n1 are in the east, and n2 in the west. One site loses its power, and the other stays away.
fn a_site_comes_back_alone(site: &[usize], durability: &str) {
    let mut cluster = Cluster::new(3, &[]);
    for (node, site) in cluster.nodes.iter_mut().zip(["east", "east", "west"]) {
        node.flags.extend(["--site".into(), site.into()]);
        node.preload_shim();
    }
    let mut cluster = cluster.start();
    cluster[0].set("durability", durability);
    let nodes = Vec::from_iter(site.iter().map(|node| &cluster[*node]));
    let mut cards =
        [Card::with_disk(&nodes, "disk 0001", &[]), Card::start(&nodes, "bare 0001", &[])];
    cluster[0].import(&format!("{}ent_eir(imei 35000000000001, black yes)", ports(0..5000)));
    let level = level(&cluster[0]);
    cluster[0].sees_cards(2, "coherent", level);
    // A node writes down within about a second what is committed, and what both sites have.
    let has_noted = |node: &usize| cluster[*node].has_noted_all(durability == "site");
    eventually("the nodes are at rest", || site.iter().all(has_noted).then_some(()));

    let mut random = StdRng::seed_from_u64(2);
    cluster.nodes.iter().for_each(|node| node.signal(Signal::KILL));
    cluster.nodes.iter_mut().for_each(|node| _ = node.wait());
    cards[0].lose_power(&mut random);
    cards[1].restart();
    let is_right = |card: &Card| {
        card.comes_to_say("49150004999", &format!("rn d1, level {level}"));
        assert!(card.lookup(&["--imei", "35000000000001"]).ok().contains("list black"));
    };
    is_right(&cards[0]);
    for node in site {
        cluster[*node].lose_unsynced(&mut random);
        cluster[*node].launch();
    }
    is_right(&cards[1]);
    assert_eq!(cluster[site[0]].status()["dblevel"], level);
    if let [alone] = site {
        cards[1].comes_to_have_problem("node n2 has no active");
        assert!(cards[1].lookup(&["10000"]).stderr.contains("may be old"));
        assert!(cluster[*alone].connect().ask("rtrv_sub(dn 49150004999)").contains("rc 1030"));
    }
}

#[test]
fn the_cards_of_a_site_without_a_majority_answer_after_a_power_cut() {
    a_site_comes_back_alone(&[2], "quorum");
}

#[test]
fn the_cards_of_either_site_answer_after_a_power_cut_under_site_durability() {
    a_site_comes_back_alone(&[2], "site");
    a_site_comes_back_alone(&[0, 1], "site");
}

#[test]
fn every_stored_copy_of_a_card_opens_and_one_of_a_later_format_is_refused() {
    let (nobody, mut opened) = (Node::new(&[]), 0);
    for sample in fs::read_dir("tests/formats").unwrap().map(|it| it.unwrap().path().join("card")) {
        if sample.exists() {
            let machine = Node::new(&[]);
            machine.put_back(&sample);
            let card = Card::on(machine, &[&nobody], "sample 0001", &[]);
            card.comes_to_say("447700900123", "rn 7002, pt 1, level 12");
            let block = "447700900999: rn d001, pt 2, block 44770090039a-447700900999, level 12\n";
            assert_eq!(card.lookup(&["447700900999"]).ok(), block);
            opened += 1;
        }
    }
    assert!(opened > 0);

    // A frame that holds only the format 99.
    let content = [0x08, 99];
    let hash = xxhash_rust::xxh3::xxh3_64(&content).to_le_bytes();
    fs::create_dir_all(nobody.path("data/a-0001")).unwrap();
    fs::write(
        nobody.path("data/a-0001/served"),
        [&2u32.to_le_bytes()[..], &hash, &content].concat(),
    )
    .unwrap();
    let mut card = pdba();
    card.args(["dsm", "--from", &nobody.ip.to_string(), "--clli", "a", "--cardloc", "1", "--data"]);
    run(card.arg(nobody.path("data")), b"").fails_with(&["format 99", "upgrade"]);
}
