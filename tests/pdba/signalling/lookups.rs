//! The three look-up protocols, above all with what real clients would not send.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use hickory_proto::op::{Message, OpCode, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::harness::{Card, Node, PATIENCE, eventually, pdba, run};

const SAMPLE: &str = "\
ent_entity(id 1, type SP, pctype natl, pc 1)
ent_sub(bdn 447700900000, edn 447700900999, rn 7001)
ent_sub(dn 447700900123, rn 7002, pt 1)
ent_sub(imsi 001010000000001, dn 447700900100, sp 1)
ent_eir(bimei 35000000000000, eimei 35000000999999, gray yes)
ent_eir(imei 35000000000001, black yes, gray yes, imsi 001010000000001)";

const PORTS: [&str; 4] = ["--enum-port", "5353", "--eir-port", "8080"];

/// In one transaction, so that it is level 1.
fn provision(node: &Node) {
    let mut pdbi = node.socket();
    let commands = ["connect()", "begin_txn(type write)"].into_iter().chain(SAMPLE.lines());
    commands.chain(["end_txn()"]).for_each(|command| _ = pdbi.ok(command));
}

pub fn loaded(flags: &[&str]) -> (Node, Card) {
    let node = Node::started();
    provision(&node);
    let card = Card::start(&[&node], "east 0001", flags);
    node.sees_cards(1, "coherent", 1);
    (node, card)
}

fn query(name: &str, kind: RecordType) -> Message {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(name).unwrap(), kind));
    query
}

pub fn enum_name(number: &str) -> String {
    number.chars().rev().flat_map(|digit| [digit, '.']).chain("e164.arpa.".chars()).collect()
}

/// Sends the datagrams, and gives the first reply.
fn exchange(card: &Card, datagrams: &[&[u8]]) -> Message {
    let socket = UdpSocket::bind((card.ip, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    datagrams.iter().for_each(|datagram| _ = socket.send_to(datagram, (card.ip, 5353)).unwrap());
    let mut reply = [0; 2000];
    let length = socket.recv(&mut reply).unwrap();
    Message::from_vec(&reply[..length]).unwrap()
}

fn pointers(card: &Card, number: &str) -> Vec<String> {
    let reply = exchange(card, &[&query(&enum_name(number), RecordType::NAPTR).to_vec().unwrap()]);
    let text = |data: &RData| {
        if let RData::NAPTR(pointer) = data {
            String::from_utf8_lossy(&pointer.regexp).into()
        } else {
            panic!()
        }
    };
    reply.answers.iter().map(|record| text(&record.data)).collect()
}

/// The status and the body.
fn http(card: &Card, request_line: &str) -> (u16, String) {
    let mut socket = TcpStream::connect((card.ip, 8080)).unwrap();
    write!(socket, "{request_line} HTTP/1.1\r\nHost: eir\r\nConnection: close\r\n\r\n").unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

fn check(card: &Card, params: &str) -> (u16, String) {
    http(card, &format!("GET /n5g-eir-eic/v1/equipment-status?{params}"))
}

#[test]
fn grpc_finds_a_single_number_before_its_block() {
    let (_node, card) = loaded(&PORTS);
    let answers = [
        "+447700900123: rn 7002, pt 1, level 1",
        "447700900124: rn 7001, block 447700900000-447700900999, level 1",
        "447700900100: sp 1, imsi 001010000000001, level 1",
        "001010000000001: sp 1, imsi 001010000000001, level 1",
    ];
    let said = card
        .lookup(&["+447700900123", "447700900124", "447700900100", "--imsi", "001010000000001"])
        .ok();
    assert_eq!(said.lines().collect::<Vec<_>>(), answers);
    card.lookup(&["123"]).fails_with(&["\"123\" is not a DN"]);
    card.lookup(&["--imei", "3500000000000é"]).fails_with(&["is not an IMEI"]);
    card.lookup(&vec!["10000"; 10_001]).fails_with(&["at most 10000"]);
}

#[test]
fn enum_answers_with_the_routing_number_or_the_protocols_own_error() {
    let (node, card) = loaded(&PORTS);
    assert_eq!(
        pointers(&card, "447700900123"),
        ["!^.*$!tel:+447700900123;npdi;rn=7002;rn-context=e164.arpa!"]
    );
    assert_eq!(pointers(&card, "447700900100"), ["!^.*$!tel:+447700900100;npdi!"]);
    assert_eq!(pointers(&card, "4915112345678"), ["!^.*$!tel:+4915112345678;npdi!"]);
    let global = Card::start(
        &[&node],
        "east 0002",
        &[&PORTS[..], &["--enum-rn-context", "global", "--enum-sip-domain", "example.net"]]
            .concat(),
    );
    node.sees_cards(2, "coherent", 1);
    assert_eq!(
        pointers(&global, "447700900124")[0],
        "!^.*$!sip:+447700900124;npdi;rn=+7001@example.net;user=phone!"
    );

    let number = enum_name("447700900123");
    let mut update = query(&number, RecordType::NAPTR);
    update.metadata.op_code = OpCode::Status;
    let cases = [
        (query(&number.to_uppercase(), RecordType::NAPTR), ResponseCode::NoError, 1),
        (query(&number, RecordType::A), ResponseCode::NoError, 0),
        (query("4.4.e164.arpa.", RecordType::NAPTR), ResponseCode::NoError, 0),
        (query("e164.arpa.", RecordType::SOA), ResponseCode::NoError, 1),
        (query("12.3.4.5.6.e164.arpa.", RecordType::NAPTR), ResponseCode::NXDomain, 0),
        (query(&enum_name("1234567890123456"), RecordType::NAPTR), ResponseCode::NXDomain, 0),
        (query("example.net.", RecordType::NAPTR), ResponseCode::Refused, 0),
        (update, ResponseCode::NotImp, 0),
        (Message::query(), ResponseCode::FormErr, 0),
    ];
    for (query, code, answers) in cases {
        let reply = exchange(&card, &[&query.to_vec().unwrap()]);
        assert_eq!(
            (reply.metadata.id, reply.metadata.response_code, reply.answers.len()),
            (query.metadata.id, code, answers),
            "{query}"
        );
    }
    // What is too short to have a header, or is itself a reply, gets no answer at all.
    let whole = query(&number, RecordType::NAPTR);
    let (reply, whole) = (whole.clone().into_response().to_vec().unwrap(), whole.to_vec().unwrap());
    assert_eq!(
        exchange(&card, &[b"\x01", &reply, &whole[..20]]).metadata.response_code,
        ResponseCode::FormErr
    );
}

#[test]
fn the_equipment_check_lets_a_barred_handset_in_only_with_its_own_sim_and_is_logged() {
    let (node, card) = loaded(&[&PORTS[..], &["--eir-log", "eir.log"]].concat());
    let cases = [
        ("pei=imei-350000000000010", "BLACKLISTED", ",,35000000000001,0,"),
        ("pei=imeisv-3500000000000207&supi=nai-a%40b", "GREYLISTED", ",,35000000000002,1,"),
        (
            "supi=imsi-001010000000001&pei=imei-350000000000010",
            "WHITELISTED",
            ",001010000000001,35000000000001,2,",
        ),
        (
            "pei=imei-350000000000010&supi=imsi-001010000000002&gpsi=x",
            "BLACKLISTED",
            ",001010000000002,35000000000001,3,",
        ),
        ("pei=imei-860000000000010", "WHITELISTED", ",,86000000000001,4,"),
    ];
    for (params, status, _) in cases {
        assert_eq!(check(&card, params), (200, format!("{{\"status\":\"{status}\"}}")), "{params}");
    }
    let read = || std::fs::read_to_string(card.folder.path().join("eir.log")).unwrap();
    let log = eventually("all are logged", || {
        Some(read()).filter(|log| log.lines().count() == cases.len())
    });
    for ((sequence, line), (.., part)) in (1..).zip(log.lines()).zip(cases) {
        assert!(line[14..].starts_with(&format!(",east/0001,{sequence}{part}host,127.")), "{line}");
    }

    let strict =
        Card::start(&[&node], "east 0002", &[&PORTS[..], &["--eir-unlisted", "unknown"]].concat());
    node.sees_cards(2, "coherent", 1);
    for ((status, body), expected, cause) in [
        (check(&strict, "pei=imei-860000000000010"), 404, "ERROR_EQUIPMENT_UNKNOWN"),
        (check(&card, ""), 400, "MANDATORY_QUERY_PARAM_MISSING"),
        (check(&card, "pei=imei-%22%ff"), 400, "MANDATORY_QUERY_PARAM_INCORRECT"),
        (
            check(&card, "pei=imei-350000000000010&supi=imsi-1"),
            400,
            "OPTIONAL_QUERY_PARAM_INCORRECT",
        ),
        (
            check(&card, "pei=imei-350000000000010&pei=imei-860000000000010"),
            400,
            "INVALID_QUERY_PARAM",
        ),
        (http(&card, "GET /"), 404, "RESOURCE_URI_STRUCTURE_NOT_FOUND"),
        (http(&card, "GET /n5g-eir-eic/v2/equipment-status"), 400, "INVALID_API"),
        (check(&card, "pei=mac-00-00"), 400, "MANDATORY_QUERY_PARAM_INCORRECT"),
    ] {
        assert_eq!(
            (status, &serde_json::from_str::<serde_json::Value>(&body).unwrap()["cause"]),
            (expected, &cause.into())
        );
    }
}

#[test]
fn a_card_that_has_not_loaded_refuses_on_every_port() {
    let card = Card::start(&[&Node::new(&[])], "east 0001", &PORTS);
    eventually("it has tried the node", || card.log().contains("cannot follow").then_some(()));
    card.lookup(&["10000"]).fails_with(&["no copy"]);
    let reply =
        exchange(&card, &[&query(&enum_name("10000"), RecordType::NAPTR).to_vec().unwrap()]);
    assert_eq!(reply.metadata.response_code, ResponseCode::ServFail);
    assert_eq!(check(&card, "pei=imei-350000000000010").0, 503);

    let ip = card.ip.to_string();
    let second = run(
        pdba()
            .args(["dsm", "--from", &ip, "--clli", "a", "--cardloc", "1", "--listen", &ip])
            .args(PORTS),
        b"",
    );
    second.fails_with(&["cannot listen for ENUM", "in use"]);
}

#[test]
fn a_card_follows_and_answers_over_mutual_tls() {
    let mut node = Node::new(&[]);
    let certs = node.path("certs");
    run(pdba().arg("certs").arg(&certs).args(["--node", "a", "--card", "a", "--admin", "a"]), b"")
        .ok();
    let tls = |holder: &str| format!("--tls={}", certs.join(holder).display());
    (node.flags, node.cli_flags) = (vec![tls("node-a")], vec![tls("admin-a")]);
    node.start();
    provision(&node);
    let card = Card::start(&[&node], "east 0001", &[&tls("card-a")]);
    node.sees_cards(1, "coherent", 1);
    assert_eq!(
        card.lookup(&["447700900123", &tls("admin-a")]).ok(),
        "447700900123: rn 7002, pt 1, level 1\n"
    );
    card.lookup(&["447700900123"]).fails_with(&["gave no answer"]);
}

#[test]
fn a_card_answers_for_imsi_ranges_and_for_what_udr_has_entered() {
    let (node, card) = loaded(&PORTS);
    node.cli(&["imsi-range", "add", "001010000000000", "001010000000999", "1"]).ok();
    node.set("imsi_prefix", "00101");
    let listed = node.cli(&["imsi-range", "list"]).ok();
    assert!(listed.ends_with("001010000000000  001010000000999  1\n"), "{listed}");
    node.import("#pdba dialect full\nent_sub(dn 1234, rn a!\\1;b)");
    node.sees_cards(1, "coherent", 3);
    let answer = |imsi| card.lookup(&["--imsi", imsi, "--json"]).ok();
    assert!(answer("001010000000002").contains("001010000000999"));
    assert!(!answer("001010000000001").contains("001010000000999"));
    assert_eq!(
        pointers(&card, "1234"),
        ["!^.*$!tel:+1234;npdi;rn=a%21%5C1%3Bb;rn-context=e164.arpa!"]
    );
}

#[test]
fn the_benchmark_writes_reads_and_looks_up_its_own_numbers() {
    let node = Node::started();
    let bench = |args: &str| run(pdba().arg("bench").args(args.split(' ')), b"");
    let rate = |args: String| {
        let said = bench(&format!("{args} --seconds 1 --runs 1 --json")).ok();
        serde_json::from_str::<serde_json::Value>(&said).unwrap()["per_second"].as_f64().unwrap()
    };
    bench(&format!("read {}", node.ip)).fails_with(&["nothing to read"]);
    node.import(&bench("file --dns 3000").ok());
    assert!(rate(format!("write {} --connections 3 --depth 4", node.ip)) > 0.0);
    assert!(rate(format!("read {} --rate 100", node.ip)) > 0.0);

    let (card, status) = (Card::start(&[&node], "east 0001", &[]), node.status());
    node.sees_cards(1, "coherent", status["dblevel"].as_u64().unwrap());
    assert!(rate(format!("lookup {} --dns {}", card.ip, status["counts"]["dn"])) > 0.0);
    bench(&format!("lookup {} --dns 500000000", card.ip)).fails_with(&["lacks some"]);
    node.set("provisioning", "off");
    bench(&format!("write {}", node.ip)).fails_with(&["rc 1051"]);
}

#[test]
fn the_5g_check_takes_every_form_of_pei_and_names_what_is_wrong() {
    let (_node, card) = loaded(&PORTS);
    for pei in
        ["mac-00-00-5e-00-53-01", "mac-00-00-5E-00-53-01-untrusted", "eui-00-00-5e-ef-10-00-00-01"]
    {
        assert_eq!(
            check(&card, &format!("pei={pei}")),
            (200, r#"{"status":"WHITELISTED"}"#.into())
        );
    }
    let problem =
        |(_, body): (u16, String)| serde_json::from_str::<serde_json::Value>(&body).unwrap();
    assert_eq!(problem(check(&card, "supi=imsi-00101"))["invalidParams"][0]["param"], "query pei");
    let refused = problem(http(&card, "PUT /n5g-eir-eic/v1/equipment-status"));
    assert!(refused["status"] == 405 && refused.get("cause").is_none(), "{refused}");
}

#[test]
fn a_zone_may_start_with_digits_and_names_its_servers() {
    let zones =
        ["--enum-zone", "4.4.e164.arpa,0.0.7.7.4.4.example.net", "--enum-rn-context", "+44"];
    let sip = ["--enum-sip-domain", "example.net", "--enum-plain-sip"];
    let (_node, card) = loaded(&[&PORTS[..], &zones, &sip].concat());
    let ask = |name: &str, kind| exchange(&card, &[&query(name, kind).to_vec().unwrap()]);
    let texts = |records: &[Record]| Vec::from_iter(records.iter().map(|it| it.data.to_string()));
    for name in
        [enum_name("447700900123"), enum_name("447700900123").replace("e164.arpa", "example.net")]
    {
        let records = texts(&ask(&name, RecordType::NAPTR).answers);
        assert!(records.iter().all(|it| it.contains("+447700900123;npdi;rn=7002")), "{records:?}");
        assert!(records.len() == 3 && records[2].contains("\"E2U+sip\""), "{records:?}");
    }
    let outside = ask(&enum_name("4915112345678"), RecordType::NAPTR);
    assert_eq!(outside.metadata.response_code, ResponseCode::Refused);

    let servers = ask("4.4.e164.arpa.", RecordType::NS);
    assert_eq!(texts(&servers.answers), ["ns.4.4.e164.arpa."]);
    assert_eq!(texts(&servers.additionals), [card.ip.to_string()]);
    assert_eq!(texts(&ask("NS.4.4.e164.arpa.", RecordType::A).answers), [card.ip.to_string()]);
    let none = ask("ns.4.4.e164.arpa.", RecordType::AAAA);
    assert!(none.answers.is_empty() && none.metadata.response_code == ResponseCode::NoError);
}

#[test]
fn an_entity_from_udr_is_answered_by_its_routing_digits() {
    let (node, card) = loaded(&PORTS);
    for digits in ["68547777", "68540000"] {
        let data = "<data><name>MnpDataSPRN</name><interface>XMLIMPORT</interface><inputType>mnpSprnId</inputType></data>";
        let field = format!("<fields><field name=\"EDigit\">{digits}</field></fields>");
        let request = format!(
            r#"<updateField clearAll="true"><key><SPRNID>7002</SPRNID></key><entity>{data}{field}</entity></updateField>"#
        );
        node.cli_with_input(&["import", "--format", "ixml", "-"], request.as_bytes()).ok();
        card.comes_to_say(
            "447700900123",
            &format!("rn {digits}, pt 1, level {}", node.status()["dblevel"]),
        );
        assert!(pointers(&card, "447700900123")[0].contains(&format!(";rn={digits};")));
    }
    assert!(node.connect().ok("rtrv_sub(dn 447700900123)").contains("rn 7002"));
}
