//! `pdba records` and `pdba connections`, and the command line's own manual.

use serde_json::Value;

use super::lines;
use crate::harness::{Node, field, pdba, run};

#[test]
fn records_of_every_kind_are_added_changed_found_and_deleted() {
    let node = Node::started();
    node.set("dn_prefix", "99");
    let records =
        |words: &str| node.cli(&[&["records"], &Vec::from_iter(words.split('|'))[..]].concat());
    for (key, added, changed, shown) in [
        (
            "entity|id=a1|type=SP",
            "pctype=natl|pc=5|ssn=6",
            "ssn=",
            "entity: id a1, type SP, pctype natl, pc 5, ri GT, ccgt no",
        ),
        (
            "dn|dn=+44 7700 900123",
            "rn=7001|pt=1|cgbl=yes",
            "pt=|cgbl=|rn=7002",
            "dn 447700900123, rn 7002",
        ),
        (
            "dnblock|bdn=10000|edn=19999",
            "rn=1|split=no",
            "split=",
            "dnblock: bdn 10000, edn 19999, rn 1",
        ),
        (
            "imsirange|bimsi=20000|eimsi=29999",
            "sp=a1",
            "sp=a2",
            "imsirange: bimsi 20000, eimsi 29999, sp a2",
        ),
        ("imsi|imsi=30000", "sp=a1|dn=50001 50002", "sp=a2", "imsi 30000, sp a2, dn 50001 50002"),
        (
            "imei|imei=35000000000001",
            "black=yes|imsi=30000",
            "black=|gray=yes",
            "imei 35000000000001, white no, gray yes, black no, svn 0, imsi 30000",
        ),
        (
            "imeiblock|bimei=36000000000000|eimei=36000000000009",
            "gray=yes",
            "white=yes",
            "imeiblock: bimei 36000000000000, eimei 36000000000009, white yes, gray yes, black no",
        ),
    ] {
        records(&format!("add|{key}|{added}")).ok();
        _ = records("add|entity|id=a2|type=SP|pctype=natl|pc=6");
        records(&format!("change|{key}|{changed}")).ok();
        let name = key.split(['=', '|']).nth(2).unwrap();
        assert_eq!(records(&format!("find|{name}")).ok().trim(), shown);
        if !key.starts_with("entity") {
            records(&format!("delete|{key}")).ok();
            records(&format!("find|{name}")).fails_with(&["no such record"]);
        }
    }
    for (words, why) in [
        ("add|dn|dn=12345|rn=1, force yes", "comma"),
        ("add|dn|dn=12345|colour=red", "\"colour\" is not one of"),
        ("add|dn|rn=1", "dn must be given"),
        ("add|dn|dn=12345|pt=99", "1012 INVALID_VALUE param pt"),
        ("change|dn|dn=12345|pt=1", "1013 NOT_FOUND"),
        ("delete|dn|dn=12345|pt=1", "pt cannot be given"),
        ("list|phones", "not one of dn,"),
    ] {
        records(words).fails_with(&[why]);
    }
    node.set("provisioning", "off");
    records("add|dn|dn=12345").fails_with(&["switched off"]);
}

#[test]
fn records_are_listed_by_how_they_start_across_lengths_and_pages() {
    let node = Node::started();
    let wanted =
        Vec::from_iter((0..1200).map(|dn| format!("4477{dn:04}")).chain(["44770000000".into()]));
    let others = ["44769999", "44780000", "144770000"].map(String::from);
    node.import(&String::from_iter(
        wanted.iter().chain(&others).map(|dn| format!("ent_sub(dn {dn}, rn 7{})\n", dn.len())),
    ));
    let listed = |args: &[&str], label: &str| {
        Vec::from_iter(lines(&node, args).iter().map(|it| it["fields"][label].clone()))
    };
    assert_eq!(listed(&["records", "list", "dn", "4477", "--limit", "5000"], "dn"), wanted);
    assert_eq!(listed(&["records", "list", "dn", "--limit", "2"], "dn"), ["44769999", "44770000"]);
    assert_eq!(listed(&["records", "list", "entity", "7"], "used_by"), ["1202", "1", "1"]);
    assert!(listed(&["records", "list", "dn", "no number"], "dn").is_empty());
}

#[test]
fn closing_a_connection_frees_the_lock_and_rolls_back() {
    let node = Node::started();
    let mut holder = node.socket();
    let id = field(&holder.ok("connect()"), "connectId").unwrap().to_owned();
    holder.ok("begin_txn(type write)");
    holder.ok("ent_sub(dn 12345)");
    let listed: Value = serde_json::from_str(&node.cli(&["connections", "--json"]).ok()).unwrap();
    assert_eq!(
        (listed[0]["id"].to_string(), &listed[0]["holds_lock"]),
        (id.clone(), &Value::Bool(true))
    );
    node.cli(&["connections", "close", &id]).ok();
    assert_eq!(holder.receive(), None);
    assert_eq!(
        node.connect().ok("ent_sub(dn 12345, rn 1, timeout 60)"),
        "rsp (rc 0, data (dblevel 1))"
    );
    node.cli(&["connections", "close", "999"]).fails_with(&["no connection 999"]);
}

#[test]
fn completions_run_in_bash_and_each_command_has_a_man_page() {
    let script = run(pdba().args(["completions", "bash"]), b"").ok();
    let complete =
        "COMP_WORDS=(pdba his); COMP_CWORD=1; _pdba pdba his pdba; echo \"${COMPREPLY[@]}\"";
    assert_eq!(
        run(&mut crate::harness::program("bash"), format!("{script}\n{complete}").as_bytes()).ok(),
        "history\n"
    );
    let folder = tempfile::TempDir::new().unwrap();
    run(pdba().arg("man").arg(folder.path().join("man1")), b"").ok();
    let page = |name: &str| std::fs::read_to_string(folder.path().join("man1").join(name)).unwrap();
    assert!(
        page("pdba.1").contains("pdba\\-serve(1)") && page("pdba-serve.1").contains("http\\-port")
    );
}
