//! The start and the end of a split, while they are half way.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{
    ADD, COMPLETE, NEW, OLD, comes_to_be, edit, fill, import, job, numbers, ready,
    wait_until_allowed,
};
use crate::harness::{Card, Cluster, Node, Wire, eventually, pdba, run};
use crate::models::sds::{route, set_up};

/// A job stops after a step that is not its last, until this is cleared. A step has 200 numbers.
const STALL: &str = "chore-stalls";

fn stalling() -> Node {
    let mut node = Node::new(&[]);
    node.take_faults();
    node.set_fault(STALL);
    node.start();
    set_up(&node);
    wait_until_allowed(&node);
    node
}

#[track_caller]
fn is_half_way(node: &Node, kind: &str) -> String {
    let stalled = || Some(job(node, kind, "running")).filter(|job| job["lines_done"] != 0);
    eventually("the job has begun", stalled)["id"].to_string()
}

/// Sends writes of every kind about lines on both sides of where a job stands. Each names an old number,
/// or with `twins` either number of its line.
fn write(node: &Node, seed: u64, twins: [&str; 2]) -> Vec<String> {
    let (mut random, mut xml) = (StdRng::seed_from_u64(seed), node.sds(Wire::Xml));
    let mut ask = || {
        let name = *["insert", "update", "update", "update", "delete"].choose(&mut random).unwrap();
        let (group, mut values) = (*["y", "n"].choose(&mut random).unwrap(), String::new());
        let mut lines =
            Vec::from_iter((0..random.random_range(1..3)).map(|_| random.random_range(0..24) * 25));
        lines.dedup();
        for line in lines {
            let removes = (name, group) == ("update", "y") && random.random_bool(0.2);
            let label = if removes { "deleteMsisdn" } else { "msisdn" };
            values +=
                &format!("<{label}>{}{line:04}</{label}>", twins.choose(&mut random).unwrap());
        }
        if random.random_bool(0.3) {
            values += &format!("<imsi>001010000{}</imsi>", random.random_range(0..6));
        }
        let ltehss = ["LTE_1", "LTE_1", "LTE_2", "LTE_4"].choose(&mut random).unwrap();
        values.extend((name != "delete").then(|| format!("<ltehss>{ltehss}</ltehss>")));
        let answer =
            xml.ask(&format!("<{name}Subscriber group='{group}'>{values}</{name}Subscriber>"));
        // Making a twin that the job has not come to yet is a change.
        answer.split('"').nth(1).unwrap().replace("1017", "0")
    };
    (0..400).map(|_| ask()).collect()
}

fn records(node: &Node) -> Vec<String> {
    let export = node.cli(&["export", "--format", "sds-csv"]).ok();
    export.lines().filter(|line| !line.starts_with('#')).map(Into::into).collect()
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build has no fault hooks")]
fn writes_to_either_twin_give_what_they_would_with_no_split_however_far_its_jobs_are() {
    let (node, plain) = (stalling(), ready());
    [&node, &plain].into_iter().for_each(|node| fill(node, 0..500));
    let write_alike = |seed| {
        let answers = write(&node, seed, [OLD, NEW]);
        assert_eq!(answers, write(&plain, seed, [OLD; 2]));
        assert!(answers.iter().filter(|code| *code == "0").count() > 100);
    };
    edit(&node, ADD).ok();
    let id = is_half_way(&node, "split start");
    comes_to_be(&node, "state pending, step starting");
    edit(&node, "delete oldNpa=919 nxx=555").fails_with(&["1062", "is starting"]);
    node.cli(&["jobs", "cancel", &id]).fails_with(&["cannot be left half done"]);
    node.cli(&["records", "add", "msisdnblacklist", &format!("msisdn={NEW}0499")])
        .fails_with(&["1014", "is the twin"]);
    write_alike(1);

    node.clear_fault(STALL);
    assert_eq!(job(&node, "split start", "done")["failed"], 0);
    assert_eq!([numbers(&node, OLD), numbers(&node, NEW)], [0; 2].map(|_| numbers(&plain, OLD)));
    write_alike(2);
    assert_eq!([numbers(&node, OLD), numbers(&node, NEW)], [0; 2].map(|_| numbers(&plain, OLD)));

    node.set_fault(STALL);
    edit(&node, COMPLETE).ok();
    is_half_way(&node, "split end");
    comes_to_be(&node, "state active, step ending");
    edit(&node, "change oldNpa=919 nxx=555 end=2999-01-01").fails_with(&["1062", "is ending"]);
    write_alike(3);
    let news = numbers(&node, NEW);
    assert!(numbers(&node, OLD).iter().all(|old| news.contains(old)));
    node.clear_fault(STALL);
    comes_to_be(&node, "state completed");
    assert_eq!(
        records(&node),
        Vec::from_iter(records(&plain).iter().map(|row| row.replace(OLD, NEW)))
    );
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build has no fault hooks")]
fn each_job_outlives_its_active_and_a_card_answers_for_every_line_meanwhile() {
    let mut cluster = Cluster::new(3, &[]);
    for node in &mut cluster.nodes {
        node.take_faults();
    }
    let mut cluster = cluster.start();
    set_up(&cluster[0]);
    wait_until_allowed(&cluster[0]);
    fill(&cluster[0], 0..450);
    let wanted = numbers(&cluster[0], OLD);
    let card = Card::start(&Vec::from_iter(&cluster.nodes), "east 1101", &[]);
    // For some lines, whether the card knows the old number and the new.
    let card_knows = |node: &Node, known: [[bool; 2]; 2]| {
        let level = format!("level {}\n", node.status()["dblevel"]);
        let knows = |number: String| {
            let said =
                || Some(card.lookup(&["--sds", &number]).stdout).filter(|it| it.ends_with(&level));
            eventually("the card is at the level", said).contains("LTE_1")
        };
        assert_eq!(
            ["0199", "0200"].map(|line| [OLD, NEW].map(|it| knows(format!("{it}{line}")))),
            known
        );
    };
    let (old, both, new) = ([true, false], [true, true], [false, true]);
    for (words, kind, half_way, after) in
        [(ADD, "split start", [both, old], both), (COMPLETE, "split end", [new, both], new)]
    {
        let active = cluster.active();
        cluster[active].set_fault(STALL);
        edit(&cluster[active], words).ok();
        let id = is_half_way(&cluster[active], kind);
        card_knows(&cluster[active], half_way);
        cluster[active].kill();
        cluster[active].clear_fault(STALL);
        let next = cluster.active();
        let job = job(&cluster[next], kind, "done");
        assert_eq!(job["id"].to_string(), id);
        assert_eq!([&job["lines"], &job["succeeded"], &job["failed"]], [450, 450, 0]);
        assert_eq!(numbers(&cluster[next], NEW), wanted);
        card_knows(&cluster[next], [after; 2]);
        cluster[active].launch();
        cluster.in_step();
    }
    assert_eq!(numbers(&cluster[cluster.active()], OLD), [""; 0]);
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build has no fault hooks")]
fn a_start_that_is_half_way_waits_for_provisioning_and_goes_on_from_a_backup_or_an_export() {
    let node = stalling();
    fill(&node, 0..450);
    edit(&node, ADD).ok();
    is_half_way(&node, "split start");
    let (mut restored, imported, backup) = (Node::new(&[]), super::empty(), node.path("backup"));
    node.cli(&["backup", backup.to_str().unwrap()]).ok();
    run(pdba().arg("restore").arg(&backup).arg("--data").arg(restored.path("data")), b"").ok();
    restored.start();
    imported.import(&node.cli(&["export", "--format", "sds-csv"]).ok());

    node.set("provisioning", "off");
    node.clear_fault(STALL);
    let waiting = job(&node, "split start", "waiting");
    assert_eq!(
        (&waiting["problem"], &waiting["lines_done"]),
        (&"provisioning is switched off".into(), &200.into())
    );
    node.set("provisioning", "on");
    for node in [&node, &restored, &imported] {
        assert_eq!(job(node, "split start", "done")["failed"], 0);
        comes_to_be(node, "state active");
        assert_eq!(numbers(node, NEW).len(), 450);
    }
}

#[test]
fn twins_that_exist_are_kept_and_reported_and_all_is_counted() {
    let node = ready();
    fill(&node, 1..5);
    import(&node, "msisdn", &format!("U,{NEW}0001,,LTE_1\nU,{NEW}0002,,LTE_2\nU,{NEW}0005,,LTE_2"))
        .ok();
    import(&node, "msisdnblacklist", &format!("U,{NEW}0003")).ok();
    import(&node, "subscriber", &format!("U,7,,,,,,,{OLD}0005,,,,,,,,,,,,,,,,IMS_1")).ok();
    let reports = |kind| {
        let log = node.cli(&["jobs", "log", &job(&node, kind, "done")["id"].to_string()]).ok();
        Vec::from_iter(log.lines().filter_map(|line| Some(line.split_once("] ")?.1.to_owned())))
    };
    edit(&node, ADD).ok();
    assert_eq!(
        reports("split start"),
        [
            "its twin 19845550001 exists already and is kept; it is just like it",
            "its twin 19845550002 exists already and is kept; it has other destinations",
            "its twin 19845550005 exists already and is kept; it belongs to no subscriber",
            "its twin 19845550003 has left the blacklist",
        ]
    );
    assert!(node.cli(&["history", "19845550004"]).ok().contains("split start 1-919-555"));
    let errors = node.cli(&["log", "--errors"]).ok();
    assert!(errors.contains("split start 1-919-555: 19195550002"), "{errors}");
    edit(&node, COMPLETE).ok();
    assert_eq!(
        reports("split end"),
        [
            "it is gone, and its twin 19845550002 has other destinations",
            "it is gone, and its twin 19845550005 belongs to no subscriber; its own subscriber had no other \
             routing entity, and is gone too",
        ]
    );
    assert_eq!(node.cli(&["records", "list", "subscriber"]).ok(), "");
    assert_eq!(numbers(&node, NEW)[1], "0002,,LTE_2,,,,,,,");
    let counts =
        ["split_numbers_created", "split_numbers_removed", "splits_started", "splits_completed"];
    assert_eq!(
        counts.map(|name| node.metric(&format!("pdba_{name}_total")).unwrap()),
        [2.0, 5.0, 1.0, 1.0]
    );
    node.sds(Wire::Soap)
        .gets(2008, "<readSubscriberRequest><msisdn>19195550001</msisdn></readSubscriberRequest>");
}

#[test]
fn many_that_fall_due_at_once_all_start() {
    let node = ready();
    let nxxs = 550..562;
    let numbers_of = |nxx| route("msisdn", format!("1919{nxx}9999"), "LTE_1") + "\n";
    import(&node, "xml", &String::from_iter(nxxs.clone().map(numbers_of))).ok();
    let rows = nxxs.map(|nxx| format!("I,1,919,984,{nxx},now,2999-01-01\n"));
    import(&node, "npasplit", &String::from_iter(rows)).ok();
    comes_to_be(&node, "state active");
    assert_eq!(numbers(&node, "1984").len(), 12);
}
