//! CSV and XML files, in and out.

use super::{churn, import, route, started};
use crate::harness::Node;
use crate::models::epap::transcripts::matches;

/// Of every kind. A subscriber's row has 1 account, 6 IMSIs, 6 MSISDNs, 10 external ids and 9 destinations.
const FILES: [(&str, &str); 13] = [
    (
        "destination",
        "U,=odd--name,ocs,ocs.example.net,example.net\nU,gone,aaa\nD,gone\nU,LTE_2,,,example.org",
    ),
    ("naihost", "U,example.org\nU,gone.example\nD,gone.example"),
    ("domainIdentifier", "I,car.example,IMS_1,,,,,,,,MTC_1"),
    (
        "imsi",
        "I,0010100001,,LTE_1\nU,0010100002,,LTE_1,,=odd--name\nU,0010100002,,none\nU,0010100003,,LTE_1\nD,0010100003",
    ),
    ("msisdn", "U,+44770001,IMS_1,,,,,,,,,,,,"),
    ("externalIdentifier", "U,vin1@car.example,,LTE_2"),
    ("naiuser", "U,u1,example.org,,,PCRF_1"),
    ("wcnaiuser", "U,u,example.org,,,,,,AAA_4"),
    ("imsiprefix", "U,00101,,LTE_4"),
    ("msisdnprefix", "U,4,IMS_1"),
    ("imsiblacklist", "U,0010100666"),
    ("msisdnblacklist", "U,44770666\nU,44770667\nD,44770667"),
    (
        "subscriber",
        "I,77,0010100011,0010100012,,,,,44770011,,,,,,vin2@car.example,,,,,,,,,,IMS_1\nU,,0010100012,,,,,,44770012,,,,,,,,,,,,,,,,,LTE_1\nI,78,0010100013,,,,,,,,,,,,,,,,,,,,,,IMS_1\nD,78",
    ),
];

pub fn fill(node: &Node) {
    for (kind, rows) in FILES {
        let path = node.path(&format!("import_2027_01_{kind}.csv"));
        std::fs::write(&path, rows).unwrap();
        node.cli(&["import", path.to_str().unwrap()]).ok();
    }
    node.cli(&["records", "add", "destinationmap", "name=LTE_1", "e164=4477000001"]).ok();
}

#[track_caller]
fn exports(node: &Node, args: &[&str], expected: &str) {
    let export = node.cli(&[&["export", "--format"], args].concat()).ok();
    let lines = Vec::from_iter(export.lines());
    let are_alike = lines.len() == expected.lines().count()
        && expected.lines().zip(lines).all(|(pattern, line)| matches(pattern, line));
    assert!(are_alike, "{export}");
}

#[test]
fn every_kind_is_imported_by_its_name_and_exported_in_the_layout_of_the_original() {
    let node = started();
    fill(&node);
    exports(
        &node,
        &["sds-csv"],
        "\
# realtime, db level=15, start time=20*
# pdba export: format sds-csv
# destination
U,'=odd--name,ocs,ocs.example.net,example.net
U,AAA_4,aaa,,
U,IMS_1,*
U,LTE_1,*
U,LTE_2,ltehss,lte2.example.net,example.org
U,LTE_4,*
U,MTC_1,*
U,PCRF_1,*
U,\"R&D <\"\"x\"\">\",userdef1,,
# destinationmap
#pdba destinationmap U,LTE_1,4477000001
# naihost
U,example.com
U,example.org
# domainidentifier
U,car.example,IMS_1,,,,,,,,MTC_1
U,iot.example,,,,,,,,,MTC_1
# imsi
U,0010100001,,LTE_1,,,,,,,
U,0010100002,,,,'=odd--name,,,,,
# msisdn
U,44770001,IMS_1,,,,,,,,
# externalidentifier
U,vin1@car.example,,LTE_2,,,,,,,
# naiuser
U,u1,example.org,,,PCRF_1,,,,,,
# wcnaiuser
U,u,example.org,,,,,,AAA_4,,,
# imsiprefix
U,00101,,LTE_4,,,,,,,
# msisdnprefix
U,4,IMS_1,,,,,,,,
# imsiblacklist
U,0010100666
# msisdnblacklist
U,44770666
# subscriber
U,,0010100012,,,,,,44770012,,,,,,,,,,,,,,,,IMS_1,LTE_1,,,,,,,
# end of export
# db level=15, finish time=20*",
    );
    exports(
        &node,
        &["hlrr", "--mode", "blocking"],
        "\
# blocking, db level=15, start time=*
ent_sub(imsi 0010100001, sp 4477000001)
ent_sub(imsi 0010100012, sp 4477000001)
ent_sub(dn 44770012, sp 4477000001)
# finish time=*",
    );
    let hlr = Node::started();
    hlr.import("ent_entity(id 4477000001, type SP, pctype natl, pc 1)");
    hlr.import(&node.cli(&["export", "--format", "hlrr"]).ok());
    assert_eq!(hlr.export().len(), 4);
    let xml = node.cli(&["export", "--format", "sds-xml"]).ok();
    let subscriber = "<updateSubscriber ent=\"subscriberRouting\" ns=\"dsr\" group=\"y\"><imsi>0010100012</imsi>\
                      <msisdn>44770012</msisdn><imshss>IMS_1</imshss><ltehss>LTE_1</ltehss></updateSubscriber>";
    assert!(
        xml.starts_with("<!-- realtime, 15, 20")
            && xml.contains(&format!("<!-- subscriber -->\n{subscriber}\n")),
        "{xml}"
    );
}

#[test]
fn an_export_imports_to_the_same_data_and_one_that_is_cut_short_to_none() {
    let node = started();
    fill(&node);
    for (seed, format) in (1..).zip(["sds-csv", "sds-xml", "sds-csv", "sds-xml"]) {
        churn(&node, seed, 300);
        let (export, copy) = (node.cli(&["export", "--format", format]).ok(), Node::started());
        let half =
            &export[..export[..export.floor_char_boundary(export.len() / 2)].rfind('\n').unwrap()];
        copy.cli_with_input(&["import", "-"], half.as_bytes()).fails_with(&["cut short"]);
        copy.import(&export);
        assert_eq!(copy.status()["checksum"], node.status()["checksum"], "{export}");
        // The counts of what names each destination are no part of that checksum.
        let destinations = |node: &Node| node.cli(&["records", "list", "destination"]).ok();
        assert_eq!(destinations(&copy), destinations(&node));
        node.import(&export);
        assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
    }
}

#[test]
fn a_csv_reads_alike_however_it_was_saved() {
    let node = started();
    let utf16 = Vec::from_iter(
        "\u{feff}U\t0010100005\t\tLTE_1\r\n".encode_utf16().flat_map(u16::to_le_bytes),
    );
    let saved = [
        "sep=;\r\nu;0010100001;;LTE_1;;;\r\n;;;\r\n",
        "\u{feff}\"U\",\"0010100002\",\"\",\"LTE_1\"",
        " U , '0010100003 , , LTE_1 \r",
        "U|=\"0010100004\"||LTE_1",
    ];
    for file in saved.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        node.cli_with_input(&["import", "--format", "sds-imsi", "-"], file).ok();
    }
    let export = node.cli(&["export", "--format", "sds-imsi"]).ok();
    assert!(
        (1..=5).all(|last| export.contains(&format!("U,001010000{last},,LTE_1,,"))),
        "{export}"
    );
}

#[test]
fn each_bad_line_is_reported_with_its_code_and_the_rest_are_applied() {
    let node = started();
    import(&node, "imsi", "U,0010100001,,LTE_1").ok();
    let long = format!("U,0010100002,,LTE_1{}x", ",".repeat(70_000));
    let good = route("imsi", "0010100009", "LTE_1");
    let unseen = route("imsi", "0010100008", "LTE_1");
    let xml = format!(
        "<?xml version=\"1.0\"?>\n<!-- a --/>\n<!-- b\n{unseen}\n-->\n<startTransaction/>\n<removeSubscriber/>\n<a\n<!-- c -->{good}"
    );
    for (kind, file, failures) in [
        (
            "imsi",
            "X,0010100002\nU,1.0101E+09,,LTE_1\nU,0010100002,,LTE_9\nD,0010100002\nI,0010100001,,LTE_1\nU,\"0010\nU\n",
            &[
                "1: 1012",
                "2: 1012 INVALID_VALUE (this imsi has an exponent",
                "3: 2006",
                "4: 2007",
                "5: 1014",
                "6: 1004",
                "7: 2003",
            ][..],
        ),
        ("imsi", &long, &["1: 1004"]),
        ("imsiblacklist", "U,0010100001\nU,0010100002,LTE_1", &["1: 1014", "2: 1004"]),
        (
            "destination",
            "U,LTE_1,aaa\nD,LTE_1\nU,new\nU,None,aaa\nU,x,hlr\nU,caf\u{fffd},aaa",
            &["1: 1065", "2: 1066", "3: 2003", "4: 1012", "5: 1012", "6: 1012"],
        ),
        ("naiuser", "U,u1,example.org,,LTE_1", &["1: 2010"]),
        ("xml", &xml, &["6: 1028", "7: 2001", "8: 2002"]),
    ] {
        let ran = import(&node, kind, file);
        let reported = Vec::from_iter(
            ran.stderr.lines().filter_map(|line| Some(line.split_once(": line ")?.1)),
        );
        assert!(
            !ran.success
                && reported.len() == failures.len()
                && reported.iter().zip(failures).all(|(line, start)| line.starts_with(start)),
            "{ran:#?}"
        );
    }
    assert_eq!(
        node.cli(&["records", "list", "sdsimsi"]).ok(),
        "sdsimsi: imsi 0010100001, ltehss LTE_1\nsdsimsi: imsi 0010100009, ltehss LTE_1\n"
    );
    node.cli_with_input(&["import", "-"], b"U,0010100002,,LTE_1").fails_with(&["which kind?"]);
    import(&node, "phone", "").fails_with(&["sds-phone", "imsiprefix"]);
}
