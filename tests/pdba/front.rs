//! What happens on the PDBI socket that a transcript cannot show.

use std::net::Shutdown;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::{Node, Pdbi, eventually, field, unique_ip};

fn with_open_txn(node: &Node) -> Pdbi {
    let mut pdbi = node.connect();
    pdbi.ok("begin_txn(type write)");
    pdbi.ok("ent_sub(dn 99999)");
    pdbi
}

/// Asserts that the lock comes free, and that [`with_open_txn`]'s change was rolled back.
fn assert_rolled_back(node: &Node) {
    assert_eq!(node.connect().ask("dlt_sub(dn 99999, timeout 50)"), "rsp (rc 1013)");
}

#[test]
fn requests_may_be_cut_and_ended_in_any_way() {
    let node = Node::started();
    let mut pdbi = node.socket();
    for byte in b"\r\n\0 connect(endchar newline, txnmode single)\r\n" {
        pdbi.write(&[*byte]);
    }
    pdbi.write(b"ent_sub(dn 12345)\n\nent_sub(dn 12346)\0dlt_sub(dn 12345)\r\n");
    pdbi.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(pdbi.receive_until(b'\n').unwrap(), "rsp (rc 0, data (connectId 1, side active))");
    for level in 1..=3 {
        assert_eq!(
            pdbi.receive_until(b'\n').unwrap(),
            format!("rsp (rc 0, data (dblevel {level}))")
        );
    }
    assert_eq!(pdbi.receive(), None);
}

#[test]
fn an_oversized_request_is_refused_and_ends_the_connection() {
    let node = Node::started();
    let mut pdbi = with_open_txn(&node);
    let padded =
        |length: usize| format!("status(iid 5{})", " ".repeat(length - "status(iid 5)".len()));
    pdbi.ok(&padded(8192));
    assert_eq!(pdbi.ask(&padded(8193)), "rsp (iid 5, rc 1004, data (reason \"Request too long\"))");
    assert_eq!(pdbi.receive(), None);
    assert_rolled_back(&node);

    let mut endless = node.socket();
    endless.write(&[b'x'; 100_000]);
    assert_eq!(field(&endless.receive().unwrap(), "rc"), Some("1004"));
}

#[test]
fn binary_garbage_gets_printable_parse_errors() {
    let node = Node::started();
    let mut pdbi = with_open_txn(&node);
    let mut garbage = vec![0; 20_000];
    StdRng::seed_from_u64(1).fill_bytes(&mut garbage);
    pdbi.write(&garbage);
    pdbi.stream().shutdown(Shutdown::Write).unwrap();
    let replies: Vec<_> = std::iter::from_fn(|| pdbi.receive()).collect();
    assert!(replies.len() > 100);
    for reply in replies {
        assert!(
            reply.starts_with("rsp (rc 1004, ")
                && reply.bytes().all(|byte| (32..127).contains(&byte)),
            "{reply}"
        );
    }
    assert_rolled_back(&node);
}

#[test]
fn every_wait_for_a_client_has_its_limit() {
    let node = Node::started();
    let with_limit = |setting, client: &dyn Fn() -> Pdbi| {
        node.set(setting, "1");
        assert_eq!(client().receive(), None, "{setting}");
        node.cli(&["settings", "reset", setting]).ok();
        assert_rolled_back(&node);
    };
    with_limit("connect_timeout_s", &|| node.socket());
    with_limit("idle_timeout_s", &|| node.connect());
    with_limit("txn_idle_timeout_s", &|| with_open_txn(&node));
    with_limit("stall_timeout_s", &|| {
        let mut pdbi = with_open_txn(&node);
        pdbi.write(b"ent_sub(dn 123");
        pdbi
    });
}

#[test]
fn a_lower_limit_reaches_a_transaction_that_is_idle_already() {
    let node = Node::started();
    let _holder = with_open_txn(&node);
    node.set("txn_idle_timeout_s", "1");
    assert!(node.connect().ask("begin_txn(type write, timeout 50)").contains("rc 0"));
}

#[test]
fn a_write_that_waits_for_the_lock_goes_with_its_client() {
    let node = Node::started();
    let mut holder = with_open_txn(&node);
    let mut waiter = node.connect();
    waiter.send("ent_sub(dn 12345, timeout 3600)");
    drop(waiter);
    eventually("the waiter is gone", || (node.status()["connections"] == 1).then_some(()));
    holder.ok("end_txn()");
    assert_eq!(holder.ask("rtrv_sub(dn 12345)"), "rsp (rc 1013)");
}

#[test]
fn the_allow_list_tells_addresses_apart() {
    let node = Node::started();
    let (writer, reader, stranger) = (unique_ip(), unique_ip(), unique_ip());
    node.set("allow", &format!("{writer}=write,{reader}=read"));
    let [mut writing, mut reading, mut refused] = [writer, reader, stranger].map(|from| {
        let mut pdbi = Pdbi::open(from, node.ip).unwrap();
        pdbi.send("connect(txnmode single)");
        pdbi
    });
    assert_eq!(refused.receive(), None);
    assert!(writing.receive().is_some() && reading.receive().is_some());
    assert_eq!(reading.ask("ent_sub(dn 12345)"), "rsp (rc 1006)");
    node.cli(&["settings", "remove", "allow", &reader.to_string()]).ok();
    assert_eq!(reading.receive(), None);
    writing.ok("ent_sub(dn 12345)");
}

#[test]
fn the_default_limit_is_128_connections() {
    let node = Node::started();
    let mut connections: Vec<_> = (0..128).map(|_| node.connect()).collect();
    assert_eq!(node.socket().ask("connect()"), "rsp (rc 1020)");
    assert!(node.cli_with_input(&["shell"], b"status()\n").ok().starts_with("rsp (rc 0,"));
    connections.pop().unwrap().ok("disconnect()");
    node.connect();
}

#[test]
fn a_slow_reader_keeps_its_snapshot_and_holds_nobody_up() {
    // Far more reply than the sockets and the node's queue hold together.
    const DNS: usize = 200_000;
    const LIST_ALL: &str = "rtrv_sub(bdn 00000, edn fffffffffffffff)";
    let node = Node::started();
    let dns = |line: usize| {
        (0..8).map(|dn| format!("dn 4915{:011}, ", line * 8 + dn)).collect::<String>()
    };
    node.import(
        &(0..DNS / 8)
            .map(|line| format!("ent_sub({}pt 10, rn abcdef012345678)\n", dns(line)))
            .collect::<String>(),
    );

    let mut slow = node.socket();
    slow.ok("connect(txnmode single, rspsize 2)");
    let first = slow.ask(LIST_ALL);
    node.connect().ok(&format!("dlt_sub(dn 4915{:011})", DNS - 1));
    let segments = [vec![first], slow.segments()].concat();
    for (number, segment) in (1..).zip(&segments) {
        assert!(segment.len() < 2048);
        assert_eq!(field(segment, "segment"), Some(&*number.to_string()));
    }
    assert_eq!(
        segments.iter().map(|segment| segment.matches("dn (id").count()).sum::<usize>(),
        DNS
    );

    node.set("stall_timeout_s", "1");
    let mut never_reads = with_open_txn(&node);
    never_reads.send(LIST_ALL);
    never_reads.send(LIST_ALL);
    assert_rolled_back(&node);
}

#[test]
fn a_web_page_cannot_post_requests_to_the_port() {
    let node = Node::started();
    let mut browser = node.socket();
    browser
        .write(b"POST / HTTP/1.1\r\nHost: a\r\n\r\nconnect(txnmode single)\nent_sub(dn 12345)\n");
    assert!(browser.receive().unwrap().contains("rc 1004"));
    assert_eq!((browser.receive(), node.export().len()), (None, 0));
}

#[test]
fn a_refused_connect_ends_its_reply_as_it_asked() {
    let node = Node::started();
    for request in
        ["version 2.0, endchar newline", "ENDCHAR Newline, idletimeout 0", "endchar newline x"]
    {
        let mut pdbi = node.socket();
        pdbi.send(&format!("connect({request})"));
        pdbi.send("connect(version 2.0)");
        assert!(pdbi.receive_until(b'\n').unwrap().starts_with("rsp (rc 10"), "{request}");
        assert_eq!(pdbi.receive().unwrap(), "rsp (rc 1023)");
    }
}

#[test]
fn a_long_list_of_connections_comes_in_segments() {
    let node = Node::started();
    let _others = Vec::from_iter((0..60).map(|_| node.connect()));
    let mut pdbi = node.socket();
    pdbi.ok("connect(rspsize 1)");
    pdbi.send("dump_conn(iid 4294967295, type PDBI)");
    let segments = pdbi.segments();
    assert!(segments.iter().all(|segment| segment.len() < 1024));
    assert!(segments[1].contains("data (segment 2, connections ((type PDBI, "), "{}", segments[1]);
    assert_eq!(segments.concat().matches("type PDBI").count(), 61);
}

#[test]
fn a_client_is_seen_to_go_however_much_it_has_sent_behind_a_waiting_write() {
    let node = Node::started();
    let (_holder, mut leaving) = (with_open_txn(&node), node.connect());
    leaving.send("ent_sub(dn 20000, timeout 3600)");
    leaving.write(&[0; 80 << 10]);
    leaving.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(field(&leaving.receive().unwrap(), "rc"), Some("1005"));
}
