//! A card's HTTP port.

use std::net::UdpSocket;

use crate::harness::http::request;
use crate::harness::{Card, Node, PATIENCE, eventually};

#[test]
fn a_card_is_ready_only_while_it_answers_and_counts_its_questions() {
    let mut node = Node::new(&[]);
    let card = Card::start(&[&node], "east 0001", &["--enum-port", "5353", "--eir-port", "8080"]);
    card.comes_to_have_problem("no copy");
    assert_eq!([card.get("/readyz").status(), card.get("/healthz").status()], [503, 200]);
    card.lookup(&["10000"]).fails_with(&["no copy"]);

    node.start();
    node.import("ent_sub(dn 10000, rn d1)\nent_eir(imei 35000000000001, black yes)");
    eventually("it has the level", || {
        (card.metric("pdba_dsm_level", "") == Some(1.0)).then_some(())
    });
    assert_eq!(card.get("/readyz").status(), 200);
    assert_eq!(card.metric("pdba_dsm_ready", r#"clli="east""#), Some(1.0));
    assert_eq!(card.metric("pdba_dsm_without_node_seconds", ""), Some(0.0));

    card.lookup(&["10000", "10001", "10002"]).ok();
    card.lookup(&["x"]).fails_with(&["x"]);
    for pei in ["imei-350000000000014", "imei-1"] {
        let url = format!("http://{}:8080/n5g-eir-eic/v1/equipment-status?pei={pei}", card.ip);
        request("GET", &url, &[], b"").unwrap();
    }
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let query =
        b"\0\x01\0\0\0\x01\0\0\0\0\0\0\x010\x010\x010\x010\x011\x04e164\x04arpa\0\0\x23\0\x01";
    socket.send_to(query, (card.ip, 5353)).unwrap();
    socket.recv(&mut [0; 512]).unwrap();

    for (protocol, counts, requests) in
        [("grpc", [1, 2, 1, 1], 3), ("eir", [1, 0, 0, 1], 2), ("enum", [1, 0, 0, 0], 1)]
    {
        let count = |result| {
            let labels = format!(r#"protocol="{protocol}",result="{result}""#);
            card.metric("pdba_dsm_questions_total", &labels).unwrap() as u32
        };
        assert_eq!(["found", "not_found", "refused", "invalid"].map(count), counts, "{protocol}");
        let timed =
            card.metric("pdba_dsm_request_duration_seconds_count", &format!("\"{protocol}\""));
        assert_eq!(timed, Some(requests.into()));
    }
}
