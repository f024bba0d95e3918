//! Files as people save them: each reads like a clean one, or is refused with its cause.

use super::{records, zip};
use crate::harness::Node;

#[test]
fn a_file_that_is_only_untidy_reads_like_a_clean_one() {
    let node = Node::started();
    for file in [
        b"dn,rn\n+44 7700 900-001,7001\n(44) 7700.900002,7001.0\n".to_vec(),
        b"dn,rn\n447700900001.0,7001\n447700900002,7001\nTotal: 2\n".into(),
        b"sep=;\nPorts of 31 January\n#;dn;rn\n1;447700900001;7001\n2;447700900002;7001\n".into(),
        b",dn,rn\n0,447700900001,7001\n1,447700900002,7001".into(),
        zip(&[("ports.csv", b"dn,rn\n447700900001,7001\n447700900002,7001\n")]),
    ] {
        node.cli_with_input(&["import", "-"], &file).ok();
        assert_eq!(
            records(&node),
            ["ent_sub(dn 447700900001, rn 7001)", "ent_sub(dn 447700900002, rn 7001)"]
        );
        node.import("dlt_sub(dn 447700900001) dlt_sub(dn 447700900002)");
    }
    node.import("imei,black\n350000000000010,yes\n3500000000000207,yes\n");
    assert!(records(&node)[1].starts_with("ent_eir(imei 35000000000002,"));
}

#[test]
fn what_may_be_wrong_is_refused_with_its_cause() {
    let node = Node::started();
    let rows = "dn,rn\n447700900001,7001\n447700900002,7001\n";
    for (file, flags, told) in [
        (format!("{rows}447700900003,70"), "", "shorter than those above"),
        (format!("{rows}44770,\n"), "", "a count of 44770 rows"),
        (format!("{rows}#N/A,7001\n"), "", "line 4"),
        (format!("{rows}4.47701E+11,7001\n"), "", "spreadsheet"),
        (format!("{rows}+44 (0)7700 900003,7001\n"), "", "(0)"),
        ("dn,Operator\n447700900003,7001\n".into(), "", "feed"),
        ("dn,Operator\n447700900003,7001\n".into(), "--ignore-columns=Operator", "no route"),
        ("<!-- open\n<deleteRequest/>\n".into(), "--format=sds-xml", "comment"),
        ("# msisdn\nD,447700900003\n".into(), "--format=sds-imsi", "says msisdn"),
    ] {
        let args = Vec::from_iter(
            ["import", "-", "--dry-run", flags].into_iter().filter(|it| !it.is_empty()),
        );
        let ran = node.cli_with_input(&args, file.as_bytes());
        assert!(!ran.success && ran.stderr.contains(told), "{file}: {ran:?}");
    }
}
