//! Delimited text and CSV, as they are written and as they really come.

use crate::bulk::gzip;
use crate::harness::{Node, Ran};

const LATER: &str = include_str!("../../../../samples/epap/later.txt");
const PORTS: &str = include_str!("../../../../samples/epap/ports.csv");

fn import(node: &Node, options: &[&str], file: impl AsRef<[u8]>) -> Ran {
    node.cli_with_input(&[&["import", "-"], options].concat(), file.as_ref())
}

fn delimited(node: &Node, options: &[&str]) -> String {
    let export = node.cli(&[&["export", "--format"], options].concat()).ok();
    let lines = Vec::from_iter(export.lines());
    lines[1..lines.len() - 1].iter().map(|line| format!("{line}\n")).collect()
}

#[track_caller]
fn fails_by_line(ran: &Ran, expected: &[&str]) {
    assert_eq!(ran.stderr.lines().count(), expected.len(), "{ran:#?}");
    for (line, start) in ran.stderr.lines().zip(expected) {
        assert!(line.starts_with(&format!("-: line {start}")), "{line}");
    }
}

#[test]
fn delimited_text_is_written_as_it_is_read() {
    let node = Node::started();
    import(&node, &[], LATER).ok();
    assert_eq!(delimited(&node, &["comma"]), LATER);
    assert_eq!(delimited(&node, &["pipe"]), LATER.replace(',', "|"));
    assert_eq!(delimited(&node, &["space"]), LATER.replace(',', " "));
    let of_2007 = delimited(&node, &["comma", "--columns", "2007"]);
    for lines in [
        "\n#pdba ent_entity(id a1, type VMS, pctype none)\n",
        "\n49002,26202,3,1,\n#pdba upd_sub(dn 49002, vms a1, asd 0f, cgbl yes, cdbl yes, lsblset 7)\n",
        "\n49000,49999,2,,1\n#pdba upd_sub(bdn 49000, edn 49999, split no)\n",
    ] {
        assert!(of_2007.contains(lines), "{of_2007}");
    }
}

#[test]
fn rows_are_read_in_the_shapes_that_an_epap_gives_them() {
    let node = Node::started();
    node.set("dn_prefix", "44");
    let file = "# Section 1. Network Entities\n\
                101010,s,a,2-2-2,g,100,,,,,r,\n101011,s,a,2-2-2,g,100,,,,,,r,\n\
                202020,V,,,,G,,N\n3,R,n,1-2-3,,S,,,,,,I\n\
                #IMSIS\n1234567890 | 101010\n\
                # Single DNs (3 records)\n# DN,IMSI,PT,SP,RN\n12345,1234567890,,101010\n12346\t1234567890\t1\t101010\t\t202020\n\
                # the next one is Jo's\n12347;;;;e1e10;;;;;;Y\n\
                # DN Blocks\n9195550000,919555FFFF,0,,e1e10\n";
    import(&node, &[], file).ok();
    let expected = [
        "ent_entity(id 3, type RN, pctype nl24, pc 1-2-3, ri SSN, ccgt no, da insert)",
        "ent_entity(id e1e10, type RN, pctype none)",
        "ent_entity(id 101010, type SP, pctype ansi, pc 2-2-2, ri GT, ssn 100, ccgt no, da replace)",
        "ent_entity(id 101011, type SP, pctype ansi, pc 2-2-2, ri GT, ssn 100, ccgt no, da replace)",
        "ent_entity(id 202020, type VMS, pctype none)",
        "ent_sub(imsi 1234567890, dn #12345, dn #12346, sp 101010)",
        "upd_sub(dn #12346, pt 1, vms 202020)",
        "ent_sub(dn #12347, rn e1e10, cgbl yes)",
        "ent_sub(bdn #9195550000, edn #919555ffff, pt 0, rn e1e10)",
    ];
    assert_eq!(node.export(), expected);
}

#[test]
fn bad_rows_fail_by_line_and_none_is_taken_for_another_kind() {
    let node = Node::started();
    let file = "# Entities\n1,s,n,1\n2,s,n,2\n# IMSIs\n26201,1\n26202,1,,9\n# DNs\n\
                10001,26209,,1\n10002,26201,,2\n10003\n4.91517E+12,,,,d1\n10004,,,,d1,,,,,10009\n\
                # Ranges of numbers\n20000,29999,,,d1\n";
    let ran = import(&node, &[], file);
    assert!(ran.stdout.starts_with("3 commands imported, 7 failed"), "{ran:#?}");
    let expected = [
        "6: 1004 PARSE_FAILED (reason \"Too many columns\")",
        "8: 1013 NOT_FOUND (imsi 26209)",
        "9: 1014 CONFLICT_FOUND (imsi 26201)",
        "10: 1004 PARSE_FAILED (reason \"Too few columns\")",
        "11: 1012 INVALID_VALUE (reason \"a spreadsheet has changed this dn",
        "14: 1013 NOT_FOUND (imsi 29999)",
        "12: 1047 DN_NOT_FOUND (nsdn 10009): upd_sub(dn 10004, nsdn 10009)",
    ];
    fails_by_line(&ran, &expected);
}

#[test]
fn a_csv_reads_alike_however_it_was_saved() {
    let node = Node::started();
    import(&node, &[], PORTS).ok();
    let expected = node.export();
    assert_eq!(expected[3], "ent_sub(dn 447700900001, pt 1, rn 7001)");
    let quoted = String::from_iter(
        PORTS.lines().map(|line| format!("\"{}\"\r\n", line.replace(',', "\"; \""))),
    );
    let unicode_text = format!("\u{feff}{}", PORTS.replace(',', "\t").replace('\n', "\r\n"));
    let files: [Vec<u8>; 9] = [
        quoted.into(),
        unicode_text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [b"Ports f\xfcr M\xe4rz;;\nNumber\n;;\n", PORTS.replace(',', ";").as_bytes(), b";;\n\n"]
            .concat(),
        PORTS.to_uppercase().replace(',', " ,\t").replace('\n', "\r").trim_end().into(),
        PORTS.replace("\n44", "\n+44").replace("dn,rn", "MSISDN,Routing number").into(),
        PORTS
            .replace("\n447700900002", "\ndn,rn,pt\n=\"447700900002\"")
            .replace(",7001", ",'7001")
            .into(),
        PORTS.replace("dn,rn,pt", "# dn,rn,pt").replace('\n', ",\n").replace("pt,", "pt").into(),
        gzip(PORTS.as_bytes()),
        [gzip(&PORTS.as_bytes()[..20]), gzip(&PORTS.as_bytes()[20..])].concat(),
    ];
    for (number, file) in files.iter().enumerate() {
        node.import(&String::from_iter((1..=4).map(|dn| format!("dlt_sub(dn 44770090000{dn})\n"))));
        import(&node, &[], file).ok();
        assert_eq!(node.export(), expected, "file {number}");
    }
}

#[test]
fn a_csv_names_its_bad_rows_and_guesses_nothing() {
    let node = Node::started();
    node.set("dn_prefix", "44");
    let file = "10001;7001\ndn;rn\n4,91517E+12;7001\n7700900001;7.001\n7700900002\n7700900003;7001;1\n\
                \"7700900004;7001\n7700900005;7001\n+4915100001;+7001\n";
    let ran = import(&node, &[], file);
    let expected = [
        "1: 1004 PARSE_FAILED (reason \"Row above the header\")",
        "3: 1012 INVALID_VALUE (reason \"this dn has an exponent",
        "4: 1012 INVALID_VALUE (reason \"a spreadsheet has changed this rn",
        "5: 1004 PARSE_FAILED (reason \"Too few columns\")",
        "6: 1004 PARSE_FAILED (reason \"Value in a column with no name\")",
        "7: 1004 PARSE_FAILED (reason \"Missing quote\")",
    ];
    fails_by_line(&ran, &expected);
    assert_eq!(
        node.export()[1..],
        ["ent_sub(dn #4915100001, rn 7001)", "ent_sub(dn #447700900005, rn 7001)"]
    );
}

#[test]
fn a_csv_changes_a_record_only_when_told_to_update() {
    let node = Node::started();
    node.import("ent_sub(dn 10001, rn 1, pt 1, asd 5)\nent_sub(dn 10002, rn 2)");
    let file = "dn,ported on,sp,rn,pt\n10001,\"1 May, 9:00\",,2,\n10002,,,2,\n10003,,,2,1\n";
    for doubtful in ["Action", "old RN", "lsblst", "tp"] {
        import(&node, &[], file.replace("ported on", doubtful)).fails_with(&[
            doubtful,
            "--ignore-columns",
            "nothing was imported",
        ]);
    }
    let ran = import(
        &node,
        &["--ignore-columns", "action", "--dry-run"],
        file.replace("ported on", "Action"),
    );
    fails_by_line(&ran, &["2: 1014 CONFLICT_FOUND (dn 10001)", "3: 1017 NO_UPDATES"]);
    let ran = import(&node, &["--update"], file);
    assert!(ran.success && ran.stderr.contains("left out: \"ported on\""), "{ran:#?}");
    let expected = [
        "ent_sub(dn 10001, rn 2, asd 5)",
        "ent_sub(dn 10002, rn 2)",
        "ent_sub(dn 10003, pt 1, rn 2)",
    ];
    assert_eq!(node.export()[2..], expected);

    import(&node, &["--update"], "IMEI,black,grey\n35000000000001,yes,\n35000000000001,,y\n").ok();
    assert_eq!(
        node.export()[5],
        "ent_eir(imei 35000000000001, svn 0, white no, gray yes, black no)"
    );
}

#[test]
fn a_file_of_the_wrong_kind_gets_one_message_and_changes_nothing() {
    let node = Node::started();
    let packed = gzip(crate::bulk::ports(5000).as_bytes());
    let files: [(Vec<u8>, &str); 6] = [
        ("<row>1</row>\n".repeat(200_000).into(), "the file is XML, but not"),
        ("447700900001,7001\n".repeat(1000).into(), "a CSV with a header"),
        ("dn,rn,RN\n10001,1,2\n".into(), "has rn twice"),
        (packed[..packed.len() - 100].into(), "cut short"),
        (gzip(b"%PDF-1.7"), "PDF"),
        (
            "# pdba export: format pdbi; mode snapshot; dblevel 9\nent_sub(dn 10001)\n".into(),
            "cut short",
        ),
    ];
    for (file, why) in files {
        import(&node, &[], file).fails_with(&[why, "nothing was imported"]);
    }
    import(&node, &["--format", "xls"], PORTS).fails_with(&["\"xls\" is not one of"]);
    import(&node, &["--update"], LATER).fails_with(&["only a CSV"]);
    assert_eq!(node.status()["dblevel"], 0);
}

#[test]
fn no_row_of_a_csv_is_read_under_the_wrong_columns_or_dropped_in_silence() {
    let node = Node::started();
    node.import("ent_entity(id 5, type SP, pctype natl, pc 5)");
    let file = "dn,rn,pt\n#N/A,7001,1\n# a remark, with commas, in it\n10001,70\n\
                dn;sp\n10002;5\ndn,carrier\n10003,5\nticket,dn,sp\n#1001,10004,5\n";
    let expected = [
        "2: 1012 INVALID_VALUE (reason \"this dn is a spreadsheet's error value",
        "4: 1004 PARSE_FAILED (reason \"Too few columns",
        "7: 1004 PARSE_FAILED (reason \"the header in line 7 has no rn",
        "8: 1004 PARSE_FAILED (reason \"The header above it",
    ];
    fails_by_line(&import(&node, &["--ignore-columns", "ticket"], file), &expected);
    assert_eq!(node.export()[1..], ["ent_sub(dn 10002, sp 5)", "ent_sub(dn 10004, sp 5)"]);
}
