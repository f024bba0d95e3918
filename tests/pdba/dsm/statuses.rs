//! Each status from its real cause, and the way back.

use super::node_with_a_port;
use crate::harness::{Card, eventually};

/// Damages a card at level 2, and gives what it says of DN 10000 while it is `status`.
fn damaged(damage: &str, status: &str, level: u64) -> crate::harness::Ran {
    let node = node_with_a_port();
    let flags = |reload_ms| ["--damage", damage, "--audit-ms", "20", "--reload-ms", reload_ms];
    let (stuck, healing) = (
        Card::start(&[&node], "stuck 0001", &flags("600000")),
        Card::start(&[&node], "healing 0001", &flags("100")),
    );
    node.sees_cards(2, "coherent", 1);
    node.import("upd_sub(dn 10000, rn d2)");
    eventually("one has healed", || {
        healing
            .statuses()
            .ends_with(&[status, "loading", "coherent"].map(String::from))
            .then_some(())
    });
    node.sees_cards(1, status, level);
    node.sees_cards(1, "coherent", 2);
    assert_eq!(healing.lookup(&["10000"]).ok(), "10000: rn d2, level 2\n");
    stuck.lookup(&["10000"])
}

#[test]
fn an_update_that_cannot_be_applied_leaves_the_level_before_in_service() {
    assert_eq!(damaged("garble@2", "incoherent", 1).ok(), "10000: rn d1, level 1\n");
}

#[test]
fn a_lost_update_makes_a_card_inconsistent_and_it_refuses() {
    damaged("drop@2", "inconsistent", 1).fails_with(&["no copy of the database that it can trust"]);
}

#[test]
fn a_flipped_bit_makes_a_card_corrupt_and_it_refuses() {
    damaged("flip@2", "corrupt", 2).fails_with(&["no copy of the database that it can trust"]);
}

#[test]
fn a_full_card_serves_on_what_it_has_until_the_database_fits_again() {
    let node = node_with_a_port();
    let flags = ["--memory-mib", "1", "--reload-ms", "50"];
    let card = Card::start(&[&node], "small 0001", &flags);
    node.sees_cards(1, "coherent", 1);
    let blocks = |verb: &str| {
        String::from_iter(
            (0..12_000).map(|block| format!("{verb}(bdn 49{block:05}0, edn 49{block:05}9)\n")),
        )
    };
    node.import(&blocks("ent_sub"));
    let full = eventually("it is full", || {
        node.cards().pop().filter(|card| card["status"] == "incoherent")
    });
    assert!(full["memory_bytes"].as_u64().unwrap() <= 1 << 20);
    assert_eq!(card.lookup(&["10000"]).ok(), format!("10000: rn d1, level {}\n", full["level"]));

    let late = Card::start(&[&node], "late 0001", &flags);
    node.sees_cards(1, "incoherent", 0);
    late.lookup(&["10000"]).fails_with(&["no copy"]);
    node.import(&blocks("dlt_sub"));
    node.sees_cards(2, "coherent", node.status()["dblevel"].as_u64().unwrap());
}

#[test]
fn a_card_loads_with_a_true_percentage_and_then_catches_up() {
    let node = node_with_a_port();
    node.import(&String::from_iter(
        (0..80_000).map(|dn| format!("ent_sub(dn 4915{dn:07}, rn 123456789)\n")),
    ));
    let level = node.status()["dblevel"].as_u64().unwrap();
    let card = Card::start(&[&node], "slow 0001", &["--slow-ms", "400"]);
    let mut seen = Vec::new();
    eventually("it has loaded", || {
        let report = node.cards().pop()?;
        seen.extend(report["loadperc"].as_u64());
        (report["status"] != "loading").then_some(())
    });
    assert!(seen.is_sorted() && seen.iter().any(|percent| (1..100).contains(percent)), "{seen:?}");
    node.sees_cards(1, "coherent", level);

    // It falls behind, and says so once it finds that on a new stream.
    let mut node = node;
    node.raise_level_to(level + 8);
    card.signal(rustix::process::Signal::STOP);
    node.kill();
    node.start();
    node.raise_level_to(level + 12);
    card.signal(rustix::process::Signal::CONT);
    node.sees_cards(1, "coherent", level + 12);
    assert_eq!(card.statuses(), ["coherent", "resync", "coherent"]);
}
