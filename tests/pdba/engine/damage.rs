//! A row that changes behind a node's back.

use rustix::process::Signal;

use super::{code, goes_out_of_service};
use crate::harness::{Card, Cluster, eventually};

/// A cluster in which `n2` has DN 10000 on another RN than the rest.
fn with_a_wrong_row() -> Cluster {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000, rn d1)\nent_sub(dn 10001, rn d2)");
    cluster.in_step();
    cluster[2].signal(Signal::TERM);
    cluster[2].wait();
    let tables = rocksdb::DB::open_default(cluster[2].path("data/tables/1")).unwrap();
    let key = |dn: u64| [&[0x21], &(5 << 60 | dn).to_be_bytes()[..]].concat();
    tables.put(key(0x10000), tables.get(key(0x10001)).unwrap().unwrap()).unwrap();
    drop(tables);
    cluster[2].launch();
    cluster.in_step();
    cluster
}

fn only_n2_is_found_out_and_healed(cluster: &Cluster) {
    eventually("n2 heals", || cluster[2].log().contains("has healed").then_some(()));
    assert!(cluster[2].log().contains("do not match their checksum"));
    assert!(cluster.nodes[..2].iter().all(|node| !node.log().contains("out of service")));
    cluster.in_step();
    cluster[0].import("ent_sub(dn 10002)");
    cluster[0].cli(&["verify"]).ok();
}

#[test]
fn verify_finds_it_and_the_node_serves_nothing_until_it_can_heal() {
    let mut cluster = with_a_wrong_row();
    cluster[1].kill();
    let verified = cluster[0].cli(&["verify"]);
    assert!(!verified.success && verified.stdout.matches("sound").count() == 1, "{verified:?}");
    goes_out_of_service(&cluster[2], "do not match their checksum");
    cluster[2].kill();
    cluster[2].launch();
    assert_eq!(code(&cluster[2], "rtrv_sub(dn 10000)"), 1030);
    assert!(cluster.member(0, 2)["problem"].as_str().unwrap().contains("checksum"));
    cluster[1].launch();
    only_n2_is_found_out_and_healed(&cluster);
    assert!(cluster[2].connect().ok("rtrv_sub(dn 10000)").contains("rn d1"));
}

#[test]
fn a_write_to_the_row_shows_it_on_a_standby() {
    let cluster = with_a_wrong_row();
    cluster[0].import("upd_sub(dn 10000, pt 1)");
    only_n2_is_found_out_and_healed(&cluster);
}

#[test]
fn on_the_active_it_is_the_active_that_goes() {
    let cluster = with_a_wrong_row();
    cluster[0].cli(&["switchover", "--to", "n2"]).ok();
    cluster[2].connect().ok("upd_sub(dn 10000, pt 1)");
    only_n2_is_found_out_and_healed(&cluster);
}

#[test]
fn it_does_not_get_into_a_card() {
    let cluster = with_a_wrong_row();
    let card = Card::start(&[&cluster[2]], "east 0001", &[]);
    only_n2_is_found_out_and_healed(&cluster);
    card.comes_to_say("10000", &format!("rn d1, level {}", cluster.in_step()["dblevel"]));
}

#[test]
fn it_does_not_get_into_a_backup() {
    let cluster = with_a_wrong_row();
    let file = cluster[2].path("backup");
    cluster[2]
        .cli(&["backup", "--direct", file.to_str().unwrap()])
        .fails_with(&["do not match their checksum"]);
    assert!(!file.exists());
    only_n2_is_found_out_and_healed(&cluster);
}
