//! What the product is for, from end to end, through a power cut.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::process::Signal;

use crate::harness::{Card, Cluster, Load, Node, eventually};

/// `PDBA_RANGES` may name a real file of PDBI commands to take their place.
fn ranges() -> String {
    let block = |it| format!("ent_sub(bdn 49{it:06}0000, edn 49{it:06}9999, rn d{})\n", it % 900);
    std::env::var_os("PDBA_RANGES")
        .map_or_else(|| (0..12_000).map(block).collect(), |it| std::fs::read_to_string(it).unwrap())
}

#[test]
fn an_import_and_every_acknowledged_port_outlast_a_power_cut_and_reach_a_card() {
    let (mut cluster, ranges) = (Cluster::new(3, &[]), ranges());
    cluster.nodes.iter_mut().for_each(Node::preload_shim);
    let mut cluster = cluster.start();
    let load = Load::start(&cluster);
    load.goes_on();
    // Slow disks keep the import going until the cut.
    cluster.nodes.iter().for_each(|node| node.set_in_shim("sync-takes", 30));
    cluster[0].cli_with_input(&["import", "--detach", "-"], ranges.as_bytes()).ok();
    cluster[0].comes_to_log("runs from line 0");
    let blocks = |node: &Node| node.status()["counts"]["dnblock"].as_u64().unwrap() as usize;
    eventually("it has begun", || (blocks(&cluster[0]) > 0).then_some(()));
    cluster.nodes.iter().for_each(|node| node.signal(Signal::KILL));
    let mut random = StdRng::seed_from_u64(1);
    for node in &mut cluster.nodes {
        node.wait();
        node.clear_in_shim("sync-takes");
        node.lose_unsynced(&mut random);
    }
    cluster.nodes.iter_mut().for_each(Node::launch);

    load.goes_on();
    let wanted = ranges.matches("ent_sub(bdn").count();
    eventually("the import ends", || (blocks(&cluster[0]) == wanted).then_some(()));
    let history = load.check(&cluster[0]);
    let card = Card::start(&Vec::from_iter(&cluster.nodes), "east 0001", &[]);
    cluster[0].sees_cards(1, "coherent", cluster.in_step()["dblevel"].as_u64().unwrap());
    for ports in history.acknowledged.chunks(2000) {
        let answers = card.lookup(&Vec::from_iter(ports.iter().map(|(_, dn)| dn.as_str()))).ok();
        assert_eq!(answers.matches(": rn 7002,").count(), ports.len());
    }
    eprintln!("{wanted} ranges, and {} ports", history.acknowledged.len());
}
