//! What happens around the requests: bad framing, limits, lost clients and failovers.

use std::collections::BTreeSet;

use super::{route, set_up, started};
use crate::harness::{Cluster, Wire, eventually, http};

const READ: &str = "<readSubscriber><imsi>0010100001</imsi></readSubscriber>";

#[test]
fn a_message_past_the_limit_is_refused_before_it_is_sent() {
    let node = started();
    let starts = [
        (Wire::Xml, &b"\xff\xff\xff\xff<a>"[..]),
        (Wire::Soap, b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4000000000\r\n\r\n"),
    ];
    for (wire, start) in starts {
        let mut client = node.sds(wire);
        client.send_document(b"<commit>\xe9</commit>");
        assert!(client.receive().unwrap().contains("error=\"2002\""));
        client.gets(2002, &"<a>".repeat(100_000));
        client.write(start);
        let answer = client.receive().unwrap();
        assert!(
            answer.contains("error=\"2002\"") && answer.contains("at most 1048576 bytes"),
            "{answer}"
        );
        assert_eq!(client.receive(), None);
    }
    let mut xml = node.sds(Wire::Xml);
    for byte in [&(READ.len() as u32).to_be_bytes(), READ.as_bytes()].concat() {
        xml.write(&[byte]);
    }
    assert!(xml.receive().unwrap().contains("error=\"2007\""));
}

#[test]
fn a_web_page_cannot_provision() {
    let node = started();
    let (url, body) = (
        format!("http://{}:5876/", node.ip),
        b"<Envelope><Body><commitRequest/></Body></Envelope>",
    );
    assert_eq!(
        http::request("POST", &url, &[("origin", "http://evil.example")], body).unwrap().status(),
        403
    );
    assert!(http::request("POST", &url, &[], body).unwrap().body().contains("error=\"1009\""));
    let wsdl = http::request("GET", &format!("{url}?wsdl"), &[("host", "a\"><b")], b"").unwrap();
    assert!(wsdl.body().contains("location=\"http://a&quot;&gt;&lt;b/\""));
}

#[test]
fn the_lock_is_shared_with_pdbi_and_a_lost_client_gives_it_up() {
    let node = started();
    for (wire, start, write) in [
        (Wire::Xml, "<startTransaction timeout='60'/>", route("imsi", "0010100001", "LTE_1")),
        (
            Wire::Soap,
            "<startTransactionRequest>60</startTransactionRequest>",
            route("imsi", "0010100001", "LTE_1").replace("Subscriber", "SubscriberRequest"),
        ),
    ] {
        let mut client = node.sds(wire);
        client.gets(0, start);
        client.gets(0, &write);
        assert!(node.connect().ask("ent_sub(dn 12345)").contains("rc 1005"));
        drop(client);
        node.connect().ok(&format!("ent_sub(dn 1{}, timeout 60)", wire as u16));
        node.sds(Wire::Xml).gets(2007, READ);
    }
}

#[test]
fn connections_are_counted_logged_limited_and_closed() {
    let node = started();
    node.set("connections_max", "1");
    let mut first = node.sds(Wire::Xml);
    first.gets(0, &route("imsi", "0010100001", "LTE_1"));
    first.gets(0, &route("imsi", "0010100001", "LTE_2"));
    first.gets(2006, &route("imsi", "0010100001", "LTE_9"));
    assert_eq!(node.sds(Wire::Xml).receive(), None);
    assert_eq!(node.metric("pdba_transactions_committed_total{interface=\"xml\"}"), Some(2.0));
    let (history, errors) =
        (node.cli(&["history", "0010100001"]).ok(), node.cli(&["log", "--errors"]).ok());
    assert!(
        ["xml", "ltehss LTE_1", "ltehss LTE_2"].iter().all(|part| history.contains(part)),
        "{history}"
    );
    assert!(
        errors.contains("2006 DEST_NOT_FOUND") && errors.contains("too many connections"),
        "{errors}"
    );
    node.set("allow", "192.0.2.1=write");
    assert_eq!(first.receive(), None);
    node.cli(&["settings", "reset", "allow"]).ok();
    node.set("sds_idle_timeout_s", "1");
    assert_eq!([Wire::Xml, Wire::Soap].map(|wire| node.sds(wire).receive()), [None, None]);
}

#[test]
fn a_transaction_cut_by_a_failover_is_all_or_nothing() {
    let mut cluster = Cluster::started(3);
    set_up(&cluster[0]);
    let writes = |txn: u32| {
        Vec::from_iter(
            (0..20).map(|place| route("msisdn", format!("44{txn:06}{place:02}"), "LTE_1")),
        )
    };
    cluster[1].sds(Wire::Xml).gets(1008, &writes(0)[0]);
    let (mut client, mut acknowledged) = (cluster[0].sds(Wire::Xml), BTreeSet::new());
    let (halfway, is_halfway) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for txn in 0.. {
                let block = format!("<tx>{}</tx>", writes(txn).concat());
                let requests = if txn % 2 == 0 {
                    vec![block]
                } else {
                    [vec!["<startTransaction/>".into()], writes(txn), vec!["<commit/>".into()]]
                        .concat()
                };
                requests.iter().for_each(|request| client.send(request));
                if !requests
                    .iter()
                    .all(|_| client.receive().is_some_and(|answer| answer.contains("error=\"0\"")))
                {
                    return drop(halfway);
                }
                acknowledged.insert(format!("44{txn:06}"));
                _ = (txn == 30).then(|| halfway.send(()));
            }
        });
        is_halfway.recv().unwrap();
        cluster[0].kill();
    });
    let export = cluster[cluster.active()].cli(&["export", "--format", "sds-msisdn"]).ok();
    let rows = Vec::from_iter(export.lines().filter_map(|line| line.strip_prefix("U,")));
    let present = BTreeSet::from_iter(rows.iter().map(|row| row[..8].to_owned()));
    assert!(
        rows.len() == present.len() * 20
            && present.is_superset(&acknowledged)
            && present.len() <= acknowledged.len() + 1
    );
}

#[test]
fn a_switchover_closes_the_clients_of_the_active() {
    let cluster = Cluster::started(2);
    set_up(&cluster[0]);
    let mut clients =
        [(Wire::Xml, "<commit/>"), (Wire::Soap, "<commitRequest/>")].map(|(wire, request)| {
            let mut client = cluster[0].sds(wire);
            client.gets(1009, request);
            client
        });
    cluster[0].cli(&["switchover", "--to", "n1"]).ok();
    assert!(clients.iter_mut().all(|client| client.receive().is_none()));
    cluster[1].sds(Wire::Xml).gets(0, &route("imsi", "0010100001", "LTE_1"));
    eventually("the standby has it", || {
        cluster[0].sds(Wire::Xml).ask(READ).contains("LTE_1").then_some(())
    });
}

#[test]
fn a_client_that_sends_all_of_an_oversized_message_gets_its_refusal() {
    let node = started();
    for wire in [Wire::Xml, Wire::Soap] {
        let mut client = node.sds(wire);
        client.send_document(&vec![b' '; 16 << 20]);
        assert!(client.receive().unwrap().contains("error=\"2002\""));
        assert!(client.is_sound(), "{wire:?} was reset");
    }
}

#[test]
fn a_client_that_closes_its_side_is_answered_and_waits_for_no_lock() {
    let node = started();
    for (wire, start) in [
        (Wire::Xml, "<startTransaction timeout='3600'/>"),
        (Wire::Soap, "<startTransactionRequest>3600</startTransactionRequest>"),
    ] {
        let mut holder = node.connect();
        for (code, then) in [(0, "begin_txn(type write, timeout 60)"), (1005, "abort_txn()")] {
            let mut client = node.sds(wire);
            client.send(start);
            client.finish();
            let answer = client.receive().unwrap();
            assert!(answer.contains(&format!("error=\"{code}\"")), "{answer}");
            assert_eq!(client.receive(), None);
            holder.ok(then);
        }
    }
}
