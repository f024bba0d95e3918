//! The stream: resuming, reloading, durability, and many cards under faults.

use std::collections::BTreeSet;

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Card, Cluster, Load, Node, SmallDisk, eventually, field, pdba, run};
use crate::models::epap::reference::commands::{
    DN_FIRST, IMEI_FIRST, IMSI_FIRST, NUMBERS, transactions,
};

fn all(cluster: &Cluster) -> Vec<&Node> {
    cluster.nodes.iter().collect()
}

#[test]
fn a_card_resumes_on_any_node_and_answers_while_the_cluster_is_down() {
    let mut cluster = Cluster::started(3);
    let card = Card::start(&all(&cluster), "east 0000", &[]);
    for (level, dying) in (1..).zip([0, 1, 2]) {
        cluster[cluster.active()]
            .connect()
            .ok(&format!("ent_sub(dn 10000, rn d{level}, force yes)"));
        card.comes_to_say("10000", &format!("rn d{level}, level {level}"));
        cluster[dying].kill();
        cluster[dying].launch();
    }
    cluster.nodes.iter_mut().for_each(Node::kill);
    assert_eq!(
        card.lookup(&["10000", "10001"]).ok(),
        "10000: rn d3, level 3\n10001: not found, level 3\n"
    );
    assert!(!card.statuses().contains(&"loading".into()), "{:?}", card.statuses());
}

#[test]
fn a_card_leaves_a_node_that_is_cut_off() {
    let cluster = Cluster::started(3);
    let card = Card::start(&all(&cluster), "east 0002", &[]);
    eventually("it follows n2", || (cluster[0].cards().pop()?["node"] == "n2").then_some(()));
    cluster.isolate(2);
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    card.comes_to_say("10000", "rn d1, level 1");
}

#[test]
fn a_card_reloads_if_its_level_is_gone_or_the_database_was_restored() {
    let mut node = Node::started();
    node.import("ent_sub(dn 10000, rn d1)");
    let backup = node.path("backup");
    node.cli(&["backup", backup.to_str().unwrap()]).ok();
    let card = Card::start(&[&node], "east 0001", &[]);
    node.sees_cards(1, "coherent", 1);

    card.signal(Signal::STOP);
    node.kill();
    node.start();
    node.set("rtdb_levels_kept", "10");
    node.raise_level_to(5);
    node.raise_level_to(100);
    card.signal(Signal::CONT);
    card.comes_to_say("88000100", "level 100");
    assert!(card.statuses().contains(&"loading".into()));

    node.kill();
    node.wipe();
    run(pdba().arg("restore").arg(&backup).arg("--data").arg(node.path("data")), b"").ok();
    node.start();
    card.comes_to_say("88000100", "not found, level 1");
}

#[test]
fn under_site_durability_a_card_gets_only_what_both_sites_have() {
    let mut cluster = Cluster::new(3, &["--lease-ms", "3000"]);
    for (node, site) in cluster.nodes.iter_mut().zip(["east", "east", "west"]) {
        node.flags.extend(["--site".into(), site.into()]);
    }
    let cluster = cluster.start();
    cluster[0].set("durability", "site");
    let cards = [0, 1, 2].map(|node| Card::start(&[&cluster[node]], &format!("n{node} 0001"), &[]));
    cluster[0].connect().ok("ent_sub(dn 10000, rn d1)");
    cards.iter().for_each(|card| card.comes_to_say("10000", "rn d1, level 1"));

    cluster[0].set("durability_timeout_ms", "1000");
    cluster.isolate(2);
    assert_eq!(field(&cluster[0].connect().ask("upd_sub(dn 10000, rn d2)"), "rc"), Some("1024"));
    eventually("the standby has it", || {
        (field(&cluster[1].connect().ok("rtrv_sub(dn 10000)"), "rn") == Some("d2")).then_some(())
    });
    let late = Card::start(&[&cluster[1]], "late 0001", &[]);
    late.comes_to_say("10000", "rn d1, level 1");
    cards
        .iter()
        .for_each(|card| assert_eq!(card.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n"));
    cluster.heal();
    cards.iter().chain([&late]).for_each(|card| card.comes_to_say("10000", "rn d2, level 2"));
}

#[test]
fn dsm_durability_waits_until_the_set_share_of_cards_serves_the_write() {
    let cluster = Cluster::started(2);
    let mut pdbi = cluster[0].socket();
    pdbi.ok("connect(txnmode single, durability dsm)");
    assert!(
        pdbi.ask("ent_sub(dn 10000)")
            .contains("rc 1030, data (reason \"durability dsm cannot be met")
    );
    let (quick, slow) = (
        Card::start(&[&cluster[0]], "quick 0001", &[]),
        Card::start(&[&cluster[1]], "slow 0001", &["--slow-ms", "300"]),
    );
    cluster[0].sees_cards(2, "coherent", 0);
    eventually("a write is let in", || {
        (field(&pdbi.ask("ent_sub(dn 10000, rn d1)"), "rc") == Some("0")).then_some(())
    });
    assert_eq!(slow.lookup(&["10000"]).ok(), "10000: rn d1, level 1\n");

    slow.signal(Signal::STOP);
    cluster[0].set("durability_timeout_ms", "500");
    assert!(
        pdbi.ask("upd_sub(dn 10000, rn d2)")
            .contains("rc 1024, data (reason \"the write did not reach durability dsm")
    );
    let raise = ["settings", "set", "durability_timeout_ms", "60000"];
    eventually("it has time again", || cluster[0].cli(&raise).success.then_some(()));
    cluster[0].connect().ok("upd_sub(dn 10000, rn d3)");
    cluster[0].set("dsm_percent", "50");
    eventually("a write is let in", || {
        (field(&pdbi.ask("upd_sub(dn 10000, rn d4)"), "rc") == Some("0")).then_some(())
    });
    assert_eq!(quick.lookup(&["10000"]).ok(), "10000: rn d4, level 4\n");
}

#[test]
fn sixty_four_cards_follow_a_cluster_under_load_and_a_stopped_one_holds_nobody_up() {
    let cluster = Cluster::new(3, &["--lease-ms", "3000"]).start();
    let load = Load::start(&cluster);
    let stopped = Card::start(&all(&cluster), "stopped 0001", &[]);
    eventually("it follows", || {
        cluster[0].cards().pop().filter(|card| card["status"] == "coherent")
    });
    stopped.signal(Signal::STOP);
    let _cards = ["east 1000", "west 1000"]
        .map(|name| Card::start(&all(&cluster), name, &["--cards", "32"]));
    eventually("all are known", || (cluster[0].cards().len() == 65).then_some(()));
    load.goes_on();
    cluster[0].cli(&["switchover"]).ok();
    load.goes_on();
    load.check(&cluster[0]);
    let level = cluster.in_step()["dblevel"].as_u64().unwrap();
    cluster.nodes.iter().for_each(|node| node.sees_cards(64, "coherent", level));
    let followed: BTreeSet<_> = cluster[0]
        .cards()
        .iter()
        .filter_map(|card| card["node"].as_str().map(String::from))
        .collect();
    assert_eq!(followed.len(), 3);
    stopped.signal(Signal::CONT);
    cluster[0].sees_cards(65, "coherent", level);
}

/// A retrieval's reply, in the form of `pdba lookup --json`.
fn as_answer(number: u64, reply: &str, level: u64, sim: u64) -> Value {
    let mut answer = serde_json::json!({ "number": number.to_string(), "level": level, "found": field(reply, "rc") == Some("0") });
    let is_subscriber = reply.contains("imsis (imsi");
    for label in ["rn", "sp", "imsi"] {
        let value = if label == "imsi" && is_subscriber {
            field(reply, "id")
        } else {
            field(reply, label).filter(|value| !value.is_empty())
        };
        value.into_iter().for_each(|value| answer[label] = value.into());
    }
    field(reply, "pt").into_iter().for_each(|pt| answer["pt"] = pt.parse::<u8>().unwrap().into());
    if let Some((first, last)) = field(reply, "bdn")
        .zip(field(reply, "edn"))
        .or(field(reply, "bimei").zip(field(reply, "eimei")))
    {
        answer["block"] = format!("{first}-{last}").into();
    }
    match (field(reply, "black"), field(reply, "gray")) {
        (Some("yes"), _) if reply.contains(&sim.to_string()) => {
            (answer["list"], answer["overridden"]) = ("white".into(), true.into())
        }
        (Some("yes"), _) => answer["list"] = "black".into(),
        (_, Some(gray)) => answer["list"] = if gray == "yes" { "gray" } else { "white" }.into(),
        _ => {}
    }
    answer
}

#[test]
fn after_random_provisioning_and_kills_every_card_answers_as_pdbi_does() {
    let mut cluster = Cluster::started(3);
    let start = |cluster: &Cluster, card: usize| {
        Card::start(&all(cluster), &format!("east 000{card}"), &["--audit-ms", "50"])
    };
    let mut cards: Vec<_> = (0..3).map(|card| start(&cluster, card)).collect();
    let mut random = TestRunner::deterministic();
    for round in 0..6 {
        let txns = transactions(300).new_tree(&mut random).unwrap().current();
        let script = String::from_iter(
            txns.iter().flat_map(|(commands, _)| commands).map(|command| format!("{command}\n")),
        );
        let mut pdbi = cluster[cluster.active()].connect();
        pdbi.write(script.as_bytes());
        // In the middle of the script.
        (0..script.lines().count() / 2).for_each(|_| _ = pdbi.receive());
        cluster[round % 3].kill();
        cards[round / 2] = start(&cluster, round / 2);
        cluster[round % 3].launch();
        (script.lines().count() / 2..script.lines().count()).for_each(|_| _ = pdbi.receive());

        cluster[0].import(&format!("ent_sub(dn 1000{round})"));
        let level = cluster.in_step()["dblevel"].as_u64().unwrap();
        cluster[0].sees_cards(3, "coherent", level);
        let mut pdbi = cluster[0].connect();
        let sim = IMSI_FIRST + round as u64;
        let (dns, imeis) = (DN_FIRST..DN_FIRST + NUMBERS + 8, IMEI_FIRST..IMEI_FIRST + NUMBERS + 8);
        let mut asked: Vec<_> =
            dns.map(|dn| (dn, format!("rtrv_sub(dn {dn})"), dn.to_string())).collect();
        asked.extend(
            imeis.map(|imei| (imei, format!("rtrv_eir(imei {imei})"), format!("--imei={imei}"))),
        );
        let subscribers = (IMSI_FIRST..IMSI_FIRST + 3)
            .map(|imsi| vec![(imsi, format!("rtrv_sub(imsi {imsi})"), format!("--imsi={imsi}"))]);
        for (batch, with_sim) in
            subscribers.map(|one| (one, None)).chain([(asked, Some(format!("--imsi={sim}")))])
        {
            let expected: Vec<_> = batch
                .iter()
                .map(|(number, request, _)| as_answer(*number, &pdbi.ask(request), level, sim))
                .collect();
            let args: Vec<_> = batch
                .iter()
                .map(|(.., arg)| &**arg)
                .chain(with_sim.as_deref())
                .chain(["--json"])
                .collect();
            for card in &cards {
                let answers: Vec<Value> = card
                    .lookup(&args)
                    .ok()
                    .lines()
                    .map(|line| serde_json::from_str(line).unwrap())
                    .collect();
                assert_eq!(answers, expected, "round {round}");
            }
        }
    }
    assert!(
        cards
            .iter()
            .flat_map(Card::statuses)
            .all(|status| status == "coherent" || status == "resync")
    );
}

#[test]
fn a_card_leaves_a_standby_that_gets_no_levels_and_never_reloads_from_behind() {
    let mut cluster = Cluster::new(3, &[]);
    let disk = SmallDisk::under(&mut cluster[2]);
    let cluster = cluster.start();
    let flags = ["--damage", "garble@2", "--reload-ms", "50"];
    let card = Card::start(&[&cluster[2], &cluster[0]], "east 0000", &flags);
    cluster[0].sees_cards(1, "coherent", 0);
    disk.fill();
    eventually("n2 is full", || cluster[2].log().contains("disk is full").then_some(()));
    disk.fill();
    // It looks at its disk ten times a second.
    std::thread::sleep(std::time::Duration::from_millis(500));
    cluster[0].import("ent_sub(dn 10000, rn d1)");
    card.comes_to_say("10000", "rn d1, level 1");

    // After this fault it tries n2 first, which is still at level 0.
    cluster[0].import("ent_sub(dn 10001, rn d2)");
    eventually("it has loaded again", || {
        let answer = card.lookup(&["10000"]).ok();
        assert!(answer.contains("rn d1"), "{answer}");
        answer.contains("level 2").then_some(())
    });
}
