//! A split as a record, and in files.

use super::{
    ADD, COMPLETE, NEW, OLD, comes_to_be, edit, empty, fill, import, job, numbers, ready,
    wait_until_allowed,
};
use crate::harness::{Cluster, Node, Wire};
use crate::models::sds::route;

#[track_caller]
fn refuses(node: &Node, edits: &[(&str, &str)]) {
    for (words, why) in edits {
        edit(node, words).fails_with(&[why]);
    }
}

#[test]
fn each_state_allows_only_its_own_changes() {
    let node = empty();
    edit(&node, "add old_npa=919 new-npa=980 NXX=555 start=2998-01-01 end=2998-07-01T06:00-05:00")
        .ok();
    edit(&node, "change oldNpa=919 nxx=555 newNpa=984").ok();
    let pending = "npasplit: oldNpa 919, nxx 555, countryCode 1, newNpa 984, start 2998-01-01T00:00:00Z, \
                   end 2998-07-01T11:00:00Z, state pending\n";
    for subject in ["919", "984", NEW, "+1 (919) 555-0123"] {
        assert_eq!(node.cli(&["records", "find", subject]).ok(), pending);
    }
    refuses(
        &node,
        &[
            (ADD, "1014"),
            (COMPLETE, "1061 NPA_SPLIT_NOT_ACTIVE"),
            ("change oldNpa=919 nxx=555 state=active", "give start=now"),
            ("change oldNpa=919 nxx=555 end=2998-01-01", "is not after the start"),
            ("change oldNpa=919 nxx=555 start=2020-01-01 end=2021-01-01", "has passed"),
            ("change oldNpa=919 nxx=555 start=01/02/2998", "is not a date"),
            ("change oldNpa=919 nxx=555 newNpa=919", "the new NPA is the old one"),
            ("change oldNpa=919 nxx=555 countryCode=7 end=2999-01-01", "no such split"),
            ("delete oldNpa=919 nxx=555 newNpa=980", "is to the NPA 984"),
            ("add oldNpa=91 nxx=555 newNpa=984", "the oldNpa \"91\" is not 3 digits"),
            ("add oldNpa=910 nxx=555 newNpa=472 start=now", "needs its end"),
            ("add oldNpa=910 newNpa=472", "nxx must be given"),
        ],
    );
    edit(&node, "delete oldNpa=919 nxx=555 newNpa=984").ok();

    edit(&node, ADD).ok();
    comes_to_be(&node, "state active");
    edit(&node, "change oldNpa=919 nxx=555 newNpa=984 end=2997-01-01").ok();
    refuses(
        &node,
        &[
            ("change oldNpa=919 nxx=555 newNpa=980", "1062 NPA_SPLIT_ACTIVE"),
            ("change oldNpa=919 nxx=555 start=2021-01-01", "1062"),
            ("change oldNpa=919 nxx=555 state=pending", "1062"),
            ("delete oldNpa=919 nxx=555", "1062"),
            ("change oldNpa=919 nxx=555 end=2019-01-01", "is not after the start"),
        ],
    );
    edit(&node, "change oldNpa=919 nxx=555 end=2021-01-01").ok();
    comes_to_be(&node, "end 2021-01-01T00:00:00Z, state completed");
    refuses(
        &node,
        &[
            (COMPLETE, "1063 NPA_SPLIT_COMPLETE"),
            ("change oldNpa=919 nxx=555 end=2999-01-01", "1063"),
        ],
    );
    edit(&node, "delete oldNpa=919 nxx=555").ok();
    assert_eq!(edit(&node, "list").ok(), "");
    let history = node.cli(&["history", "919"]).ok();
    for command in
        ["records add npasplit", "split start 1-919-555", "split end 1-919-555", "records delete"]
    {
        assert!(history.contains(command), "{history}");
    }
}

#[test]
fn an_exchange_is_in_one_split_at_a_time() {
    let node = ready();
    fill(&node, 0..2);
    let add = |old: &str, new: &str| {
        ADD.replace("919", old).replace("newNpa=984", &format!("newNpa={new}"))
    };
    edit(&node, ADD).ok();
    comes_to_be(&node, "state active");
    for (old, new) in [("984", "472"), ("910", "984"), ("910", "919"), ("984", "919")] {
        edit(&node, &add(old, new))
            .fails_with(&["1014", "the split of 1-919-555 to 984, which is active"]);
    }
    edit(&node, COMPLETE).ok();
    comes_to_be(&node, "state completed");
    edit(&node, "delete oldNpa=919 nxx=555").ok();
    import(&node, "msisdn", "U,449845550007,,LTE_2").ok();
    edit(&node, &add("984", "472")).ok();
    edit(&node, &(add("984", "472") + " countryCode=+44")).ok();
    comes_to_be(&node, "state active");
    assert_eq!([numbers(&node, "1472555").len(), numbers(&node, "44472555").len()], [2, 1]);
}

#[test]
fn there_are_at_most_a_thousand() {
    let node = empty();
    let rows = (0..1000).map(|nxx| format!("I,,919,984,{nxx:03},2998-01-01,2999-01-01\n"));
    import(&node, "npasplit", &String::from_iter(rows)).ok();
    let add = "add oldNpa=910 nxx=555 newNpa=472 start=2998-01-01 end=2999-01-01";
    edit(&node, add).fails_with(&["1064 NPA_SPLIT_LIMIT"]);
    import(&node, "npasplit", "D,,919,,000").ok();
    edit(&node, add).ok();
}

#[test]
fn files_and_records_reach_both_twins() {
    let node = ready();
    fill(&node, 1..4);
    edit(&node, ADD).ok();
    comes_to_be(&node, "state active");
    import(&node, "msisdn", &format!("I,{NEW}0004,,LTE_2\nU,{OLD}0001,IMS_1\nD,{NEW}0002")).ok();
    import(&node, "xml", &route("msisdn", format!("{NEW}0003"), "LTE_4")).ok();
    // The second row lists one twin of line 6, and none of line 5.
    let subscriber = |numbers| format!("U,7,,,,,,,{numbers},,,,,,,,,,,,,,,IMS_1\n");
    let rows = [format!("{OLD}0005,{NEW}0006"), format!(",{OLD}0006")].map(subscriber);
    import(&node, "subscriber", &rows.concat()).ok();
    for words in [
        "add msisdn msisdn=19195550007 aaa=AAA_4",
        "change msisdn msisdn=19845550004 ltehss=LTE_4",
        "delete msisdn msisdn=19195550003",
    ] {
        node.cli(&Vec::from_iter(["records"].into_iter().chain(words.split(' ')))).ok();
    }
    let wanted = [
        "0001,IMS_1,LTE_1,,,,,,,",
        "0004,,LTE_4,,,,,,,",
        "0006,IMS_1,,,,,,,,",
        "0007,,,,,,AAA_4,,,",
    ];
    assert_eq!([numbers(&node, OLD), numbers(&node, NEW)], [wanted; 2]);
}

#[test]
fn the_capacity_stops_new_numbers_but_no_split() {
    let node = ready();
    fill(&node, 0..3);
    edit(&node, &ADD.replace("2020", "2998")).ok();
    // Ten records have come with the set-up.
    node.set("sds_records_max", "14");
    edit(&node, "change oldNpa=919 nxx=555 start=now").ok();
    assert_eq!(job(&node, "split start", "done")["succeeded"], 3);
    let mut xml = node.sds(Wire::Xml);
    xml.gets(0, &route("msisdn", format!("{OLD}0001"), "LTE_2"));
    node.set("sds_records_max", "18");
    xml.gets(2019, &route("msisdn", format!("{OLD}0009"), "LTE_2"));
    node.set("sds_records_max", "19");
    xml.gets(0, &route("msisdn", format!("{OLD}0009"), "LTE_2"));
}

#[test]
fn an_export_imports_to_the_same_data_in_every_state() {
    let node = ready();
    fill(&node, 0..3);
    import(&node, "msisdn", &format!("U,{NEW}0001,,LTE_2\nU,{NEW}0009,,LTE_4")).ok();
    let six = String::from_iter((10..16).map(|line| format!("{OLD}00{line},")));
    import(&node, "subscriber", &format!("U,7,,,,,,,{six},,,,,,,,,,IMS_1")).ok();
    let steps = [
        (&*ADD.replace("2020", "2998"), "pending"),
        ("change oldNpa=919 nxx=555 start=now", "active"),
        (COMPLETE, "completed"),
    ];
    for (words, state) in steps {
        edit(&node, words).ok();
        comes_to_be(&node, &format!("state {state}"));
        for format in ["sds-csv", "sds-xml"] {
            let (export, copy) = (node.cli(&["export", "--format", format]).ok(), empty());
            copy.import(&export);
            assert_eq!(copy.status()["checksum"], node.status()["checksum"], "{export}");
            copy.sds(Wire::Xml).gets(0, &route("msisdn", format!("{OLD}0020"), "LTE_1"));
            let has_twin = numbers(&copy, NEW).iter().any(|row| row.starts_with("0020"));
            assert_eq!(has_twin, state == "active");
        }
        let copy = empty();
        for kind in [
            "destination",
            "destinationmap",
            "naihost",
            "domainidentifier",
            "msisdn",
            "subscriber",
            "npasplit",
        ] {
            copy.import(&node.cli(&["export", "--format", &format!("sds-{kind}")]).ok());
        }
        assert_eq!(copy.status()["checksum"], node.status()["checksum"], "a file a kind, {state}");
    }
    let row = node.cli(&["export", "--format", "sds-npasplit"]).ok();
    assert!(row.contains("\n#pdba npasplit U,1,919,984,555,20"), "{row}");
    node.import(&row);
}

#[test]
fn a_state_in_a_row_opens_no_way_around_the_dates() {
    let node = ready();
    fill(&node, 0..1);
    import(&node, "npasplit", "I,1,919,984,555,2020-01-01,2021-01-01,pending")
        .fails_with(&["has passed"]);
    import(&node, "npasplit", "I,1,919,984,555,2998-01-01,2999-01-01,ending").fails_with(&["1061"]);
    import(&node, "npasplit", "I,1,919,984,555,2998-01-01,2999-01-01,active")
        .fails_with(&["start=now"]);
    assert_eq!([numbers(&node, OLD).len(), numbers(&node, NEW).len()], [1, 0]);
}

#[test]
fn there_is_none_until_every_node_can_read_it() {
    // Of a founder that has never answered, the others must assume the oldest release.
    let mut cluster = Cluster::new(3, &[]);
    cluster.nodes[..2].iter_mut().for_each(Node::launch);
    let active = cluster.active();
    edit(&cluster[active], ADD).fails_with(&["1051", "feature level 2"]);
    cluster[2].launch();
    cluster.nodes.iter().for_each(wait_until_allowed);
    edit(&cluster[cluster.active()], ADD).ok();
}
