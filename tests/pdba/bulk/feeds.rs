//! Files in other people's layouts.

use std::fs;

use super::{fed, gzip, job_where, records, zip};
use crate::harness::Node;

const PORTS: &str = "mode = 'update'\n[fields]\ndn = '{{ row.Number }}'\nrn = '{{ row.Route }}'\n";

/// Each group starts from an empty node. Its samples are named after their feeds.
const EXAMPLES: &[(&str, &str)] = &[
    ("ru-full.zip ru-increment.csv ru-return.csv", "dn 79991230001, rn d5012"),
    (
        "code-ranges.csv",
        "bdn 79980000000, edn 79980000099, rn 7001|bdn 79980000100, edn 79989999999, rn 7002",
    ),
    (
        "br-ranges.txt br-tickets.csv",
        "dn 5521912340001, rn 0321|bdn 5521912340000, edn 5521912340999, rn 55302",
    ),
    (
        "mx-ported.csv mx-plan.csv",
        "bdn 523300000000, edn 523300000009, rn 901|bdn 523300000010, edn 523300000019, rn 905|\
         bdn 523300000020, edn 523300000039, rn 906|bdn 523300000040, edn 523300000999, rn 901",
    ),
    (
        "trunk-zero-ranges.csv de-ported.csv.gz hu-list.xml",
        "dn 3610000011, rn 995002|dn 496990009001, rn d123|bdn 33639990000, edn 33639994999, rn 60001",
    ),
    (
        "pdbt.txt",
        "bdn 496990009000, edn 496990009099, rn d043|bdn 496990009100, edn 496990009199, rn d044|\
         bdn 496990009200, edn 496990009999, rn d043",
    ),
    (
        "imei-blacklist.csv imei-exceptions.csv imei-unblocked.csv imei-changes.csv barred-tacs.csv",
        "imei 00441234000001, svn 0, white no, gray no, black yes, imsi 001011234500001, imsi 001011234500002|\
         imei 00441234000005, svn 0, white no, gray no, black yes|\
         bimei 00441235000000, eimei 00441235999999, white no, gray no, black yes",
    ),
];

#[test]
fn every_example_loads_its_layout_and_can_load_it_again() {
    let mut tried = 0;
    for (samples, expected) in EXAMPLES {
        let node = Node::started();
        for sample in samples.split(' ').flat_map(|sample| [sample; 2]) {
            let feed = format!("deploy/feeds/{}.toml", sample.split('.').next().unwrap());
            node.cli(&["import", &format!("tests/samples/feeds/{sample}"), "--feed", &feed]).ok();
        }
        let found = Vec::from_iter(records(&node).iter().map(|it| it[8..it.len() - 1].to_owned()));
        assert_eq!(found.join("|"), *expected);
        tried += samples.split(' ').count();
    }
    let is_feed = |file: &fs::DirEntry| file.path().extension().is_some_and(|it| it == "toml");
    assert_eq!(fs::read_dir("deploy/feeds").unwrap().flatten().filter(is_feed).count(), tried);
}

#[test]
fn a_guess_is_a_feed_and_a_dry_run_shows_its_records() {
    let node = Node::started();
    let sample = "tests/samples/feeds/ru-full.zip";
    let draft = node.cli(&["feed", "guess", sample]).ok();
    assert!(draft.contains("row.OwnerId: mNORTH | mSOUTH"), "{draft}");
    let shown = fed(&node, &draft, fs::read(sample).unwrap(), &["--dry-run"]).ok();
    assert!(
        shown.starts_with("line 2: dn: dn 9991230001, rn D5011\n") && shown.contains("2 added"),
        "{shown}"
    );
    assert_eq!(node.export(), [""; 0]);
}

#[test]
fn a_mistake_in_a_feed_is_named_with_its_line() {
    let (node, file) = (Node::started(), "Number,Route\n10001,1\n");
    for (wrong, instead, told) in [
        ("'update'", "'upsert'", "line 1"),
        ("rn =", "route =", "line 4"),
        ("row.Route }}", "row.Route", "line 4"),
        ("row.Route", "row.Route | nothing", "line 4"),
        ("row.Route", "tables.none[row.Route]", "line 4"),
        ("row.Route", "row.Operator", "no column \"Operator\""),
        ("rn = '{{ row.Route }}'", "", "no route"),
        (
            "'{{ row.Route }}'",
            "'{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}'",
            "runs too long",
        ),
    ] {
        fed(&node, &PORTS.replace(wrong, instead), file, &[]).fails_with(&[told]);
    }
    let includes = PORTS.replace("{{ row.Route }}", "{% include \"Cargo.toml\" %}");
    assert!(!fed(&node, &includes, file, &[]).success);
    assert_eq!(node.export(), [""; 0]);
}

#[test]
fn a_key_that_a_table_lacks_fails_its_row_and_is_listed() {
    let node = Node::started();
    let feed = PORTS.replace("row.Route", "tables.to[row.Route]") + "[tables.to]\n'Север' = 7001\n";
    let file = encoding_rs::WINDOWS_1251
        .encode("Number;Route\n10001;Север\n10002;Южная связь\n10003;Южная связь\n")
        .0;
    let ran = fed(&node, &(feed + "[file]\nencoding = 'windows-1251'"), file, &[]);
    assert!(
        !ran.success && ran.stdout.contains("1 added") && ran.stdout.contains("2 failed"),
        "{ran:?}"
    );
    assert_eq!(ran.stderr.lines().last().unwrap().matches("Южная связь").count(), 1, "{ran:?}");
    assert_eq!(records(&node), ["ent_sub(dn 10001, rn 7001)"]);
}

#[test]
fn a_row_that_may_be_misread_fails_with_its_cause() {
    let node = Node::started();
    let rows = "Number,Date,Route,Remark\n10001,2020-01-31,7001,\n10002,2020-01-31,7001,\n";
    let feed = format!(
        "skip_if = 'row.Date > today'\n{}",
        PORTS.replace("'{{ row.Route", "'D{{ row.Route")
    );
    for (row, told) in [
        ("10003,7001,2020\n", "any of them may be the one that it lacks"),
        ("10003,2020-01-31,,\n", "makes only \"D\""),
        ("10003,31/01/2020,7001,\n", "read it with the filter date"),
        ("# 5,2020-01-31,7001,447700900001\n", "a comment or a row"),
        ("10003,2020-01-31,7001,\"a\n10004,2020-01-31,7009,b\nc\"\n", "lines that may be rows"),
    ] {
        let ran = fed(&node, &feed, format!("{rows}{row}10009,2020-01-31,7001,\n"), &["--dry-run"]);
        assert!(
            ran.stderr.contains(told)
                && ran.stdout.contains("3 added")
                && ran.stdout.contains("1 failed"),
            "{ran:?}"
        );
    }
    for route in ["NULL", "None", "-", "\\N"] {
        assert!(
            fed(&node, PORTS, format!("Number,Route\n10001,{route}\n"), &[])
                .stderr
                .contains("word for no value")
        );
    }
    let by_place = "[fields]\ndn = '{{ cell[0] }}'\nrn = '{{ cell[1] }}'";
    assert!(
        fed(&node, by_place, "10001,1\n10002,1,x\n10003,1,x\n", &["--dry-run"])
            .ok()
            .contains("3 added")
    );
    let xml = "<a><p><N>10001</N><R>1</R><O>9</O></p><p><N>10002</N><O>9</O></p></a>";
    assert!(fed(&node, by_place, xml, &["--dry-run"]).stderr.contains("another element here"));
    fed(&node, &format!("skip_if = 'row.Route == 1'\n{PORTS}"), rows, &[])
        .fails_with(&["line 1", "'1'"]);
    let lists = "mode = 'sync'\n[fields]\nimsi = '{{ row.I }}'\ndn = '{{ row.N }}'\nsp = '5'";
    node.import("ent_entity(id 5, type SP, pctype natl, pc 5)");
    assert!(
        fed(&node, lists, "I,N\n20001,10001\n20002,10001\n", &[])
            .stderr
            .contains("to another record")
    );
    assert_eq!(records(&node), [""; 0]);
}

fn workbook() -> Vec<u8> {
    let text =
        |at: &str, text: &str| format!("<c r='{at}' t='inlineStr'><is><t>{text}</t></is></c>");
    let sheet = format!(
        "<worksheet><sheetData><row r='1'>{}{}</row><row r='2'><c r='A2'><v>4.47700900001E11</v></c><c r='C2'><v>7001</v></c></row></sheetData></worksheet>",
        text("A1", "Number"),
        text("C1", "Route")
    );
    zip(&[
        (
            "xl/workbook.xml",
            b"<workbook xmlns:r='r'><sheets><sheet name='Ports' r:id='a'/></sheets></workbook>",
        ),
        (
            "xl/_rels/workbook.xml.rels",
            b"<Relationships><Relationship Id='a' Target='worksheets/one.xml'/></Relationships>",
        ),
        ("xl/worksheets/one.xml", sheet.as_bytes()),
    ])
}

#[test]
fn every_container_gives_the_same_rows_and_a_bomb_is_refused() {
    let (node, csv) = (Node::started(), b"Number,Route\n447700900001,7001\n");
    let two = zip(&[("read me.txt", b"hello"), ("ports/mobile.csv", csv)]);
    let with_member = format!("{PORTS}[file]\nmember = 'mob*.csv'");
    let xml = b"<all><port Number='447700900001'><Route>7001</Route></port></all>";
    for (feed, file) in [
        (PORTS, gzip(csv)),
        (PORTS, zip(&[("inner.csv.gz", &gzip(csv))])),
        (PORTS, workbook()),
        (PORTS, zip(&[("ports.xlsx", &workbook())])),
        (PORTS, xml.to_vec()),
        (&with_member, two.clone()),
    ] {
        let shown = fed(&node, feed, file, &["--dry-run"]).ok();
        assert!(
            shown.contains(": dn: dn 447700900001, rn 7001\n") && shown.contains("1 added"),
            "{shown}"
        );
    }
    fed(&node, PORTS, &two, &[]).fails_with(&["more than one member", "mobile.csv"]);
    fed(&node, PORTS, &two[..two.len() - 30], &[]).fails_with(&["zip"]);
    fed(&node, PORTS, &xml[..xml.len() - 6], &[]).fails_with(&["XML"]);

    // The size that a member claims is enough to refuse it.
    let mut bomb = zip(&[("ports.csv", csv)]);
    let directory = bomb.windows(4).position(|it| it == b"PK\x01\x02").unwrap();
    bomb[directory + 24..][..4].copy_from_slice(&(1u32 << 30).to_le_bytes());
    fed(&node, PORTS, bomb, &[]).fails_with(&["unpacks to more than"]);
    assert_eq!(node.export(), [""; 0]);
}

#[test]
fn an_import_with_a_time_is_checked_now_and_applied_then() {
    let mut node = Node::started();
    let file = "Number,Route\n10001,1\n";
    fed(&node, PORTS, "Other\n10001\n", &["--at", "2999-01-01T00:00Z"]).fails_with(&["no column"]);
    let said = fed(&node, PORTS, file, &["--at", "2999-01-01T00:00Z"]).ok();
    assert!(said.starts_with("job 2 will apply it at 2999-01-01T00:00:00Z"), "{said}");
    let soon = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(5);
    fed(&node, PORTS, file.replace("10001", "10002"), &["--at", &soon.to_string(), "--detach"])
        .ok();
    node.kill();
    node.start();
    let done = job_where(&node, 3, |job| job["state"] == "done");
    assert!(done["started"].as_str() >= done["at"].as_str(), "{done}");
    job_where(&node, 2, |job| job["state"] == "queued");
    assert_eq!(records(&node), ["ent_sub(dn 10002, rn 1)"]);
}
