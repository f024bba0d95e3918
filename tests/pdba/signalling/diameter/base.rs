//! The connection, and S13.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;

use super::{FLAGS, PORT, check, loaded, open, terminal, unopened};
use crate::harness::diameter::{
    Diameter, Message, S6A, S13, avp, capabilities, members, number, word,
};
use crate::harness::{Card, Node, eventually, pdba, run, unique_ip};
use crate::signalling::vectors::{self, card_of};

#[test]
pub(super) fn every_worked_question_gets_a_reply_of_the_same_meaning() {
    let (_node, card) = loaded("--diameter-route redirect --eir-unlisted unknown", "");
    let all = Vec::from_iter(vectors::all().into_iter().filter(|it| it.0.starts_with("Diameter")));
    assert_eq!(all.len(), 11);
    let mut peer = unopened(card.ip, "client");
    for (title, question, reply) in all {
        peer.send(&Message(question));
        let (ours, theirs) = (peer.receive().unwrap(), Message(reply));
        assert_eq!(ours.0[4..20], theirs.0[4..20], "{title}");
        assert_eq!(members(&ours.0[20..])[0].0 == 263, !theirs.all(263).is_empty(), "{title}");
        for code in [261, 263, 264, 268, 277, 284, 292, 296, 297, 1445] {
            assert_eq!(ours.all(code), theirs.all(code), "AVP {code} of {title}");
        }
        if ours.command() == 282 {
            assert!(peer.receive().is_none());
            peer = open(card.ip, "client", &[S13]);
        }
    }
}

#[test]
pub(super) fn a_bad_request_gets_its_own_error_and_the_connection_goes_on() {
    let (_node, card) = loaded("", "other-realms = 'epc.example'");
    let (mut peer, good) = (open(card.ip, "mme", &[S13]), terminal("35000000000002"));
    let mut false_length = good.clone();
    false_length[7] += 40;
    let mut inside = avp(1402, "35000000000002");
    inside[7] = 3;
    let cases = [
        (vec![], 5005, 1401),
        (vec![avp(1401, avp(1403, "01"))], 5005, 1402),
        (vec![avp(1401, avp(1402, "35000000000002").repeat(2))], 5009, 1402),
        (vec![terminal("3500000000000x")], 5004, 1402),
        (vec![terminal("350")], 5004, 1402),
        (vec![good.clone(), avp(1, "001010000000001000")], 5004, 1),
        (vec![good.clone(), good.clone()], 5009, 1401),
        (vec![good.clone(), number(415, 1)], 5001, 415),
        (vec![false_length], 5014, 1401),
        (vec![avp(1401, inside)], 5014, 1402),
        (vec![good.clone(), avp(293, "other.example.net")], 3002, 0),
        (vec![good.clone(), avp(282, "CARD.example.net")], 3005, 0),
        (vec![good.clone(), avp(293, "Card.Example.net")], 2001, 0),
    ];
    for (avps, result, failed) in cases {
        let request = peer.request(S13, 324, &avps);
        peer.send(&request);
        let answer = peer.receive().unwrap();
        assert_eq!(
            (answer.result(), answer.all(279).first().map_or(0, |it| word(it))),
            (result, failed)
        );
        assert_eq!(answer.flags(), if result / 1000 == 3 { 0x60 } else { 0x40 });
    }
    assert_eq!(
        [(S13, 325), (S6A, 318), (0, 999)].map(|it| peer.ask(it.0, it.1, &[]).result()),
        [3001, 3007, 3001]
    );
    for (at, byte, result) in [(0, 2, 5011), (4, 0xe0, 3008)] {
        let mut request = peer.request(S13, 324, std::slice::from_ref(&good));
        request.0[at] = byte;
        peer.send(&request);
        assert_eq!(peer.receive().unwrap().result(), result);
    }
    for (realm, result) in [("elsewhere.ex", 3003), ("EPC.example", 2001)] {
        let avps = [avp(263, "s"), avp(264, "mme"), avp(296, "a"), avp(283, realm), good.clone()];
        peer.send(&Message::new(0xc0, 324, S13, [1, 1], &avps));
        assert_eq!(peer.receive().unwrap().result(), result);
    }
    // An answer to nothing is dropped, and a request may come a byte at a time.
    let request = peer.request(S13, 324, &[good]);
    peer.send(&peer.answer(&request, 2001, &[]));
    request.0.iter().for_each(|byte| peer.send(&Message(vec![*byte])));
    assert_eq!(peer.receive().unwrap().all(1445), [[0, 0, 0, 2]]);
    assert_eq!(
        card.metric("pdba_dsm_questions_total", r#"protocol="s13",result="found""#),
        Some(3.0)
    );

    for length in [[0xff, 0xff, 0xfc], [0, 0, 4]] {
        let (mut peer, mut request) = (open(card.ip, "mme", &[S13]), request.clone());
        request.0[1..4].copy_from_slice(&length);
        peer.send(&request);
        assert_eq!(peer.receive().unwrap().result(), 5015);
        assert!(peer.receive().is_none());
    }
}

#[test]
pub(super) fn only_a_peer_with_a_common_application_at_its_own_address_is_let_in() {
    let (_node, card) = loaded("", "[[peer]]\nhost = 'far.example.net'\nfrom = '192.0.2.0/24'");
    for (name, application, result) in
        [("mme", S6A, 5010), ("far", S13, 3010), ("card", S13, 3010), ("a b", S13, 5004)]
    {
        let mut peer = unopened(card.ip, name);
        assert_eq!(peer.ask(0, 257, &capabilities(&[application])).result(), result, "{name}");
        assert!(peer.receive().is_none());
    }
    let mut hasty = unopened(card.ip, "mme");
    let request = hasty.request(S13, 324, &[terminal("35000000000001")]);
    hasty.send(&request);
    assert!(hasty.receive().is_none());
    assert_eq!(check(&mut open(card.ip, "relay", &[u32::MAX]), "35000000000001").result(), 2001);
}

#[test]
pub(super) fn a_peer_may_repeat_its_capabilities_but_not_change_them() {
    let (_node, card) = loaded("", "");
    let mut peer = unopened(card.ip, "mme");
    let twice = [[S13, S6A], [S6A, S13]].map(|it| peer.request(0, 257, &capabilities(&it)).0);
    peer.send(&Message(twice.concat()));
    let [first, second] = [(); 2].map(|()| peer.receive().unwrap());
    assert_eq!((second.result(), &second.0[20..]), (2001, &first.0[20..]));
    assert_eq!(peer.ask(0, 257, &capabilities(&[S13])).result(), 5012);
    peer.host = "other.example.net".into();
    assert_eq!(peer.ask(0, 257, &capabilities(&[S13, S6A])).result(), 5012);
    assert_eq!(check(&mut peer, "35000000000001").result(), 2001);
}

#[test]
pub(super) fn a_card_with_no_copy_is_too_busy() {
    let card =
        card_of(&Node::new(&[]), "east 0001", "--diameter-port 3868 --diameter-route proxy", "");
    let mut peer = open(card.ip, "mme", &[S13, S6A]);
    assert_eq!(check(&mut peer, "35000000000009").result(), 3004);
    assert_eq!(peer.ask(S6A, 318, &[avp(1, "001010000000009")]).result(), 3004);
    card.lookup(&["--over", "s13", "--imei", "35000000000009"])
        .fails_with(&["3004 too busy", "no copy"]);
}

#[test]
pub(super) fn a_listed_peer_is_watched_connected_again_missed_and_told_of_a_stop() {
    let listener = TcpListener::bind((unique_ip(), PORT)).unwrap();
    let address = listener.local_addr().unwrap();
    let config = format!(
        "watchdog-s = 2\nreconnect-s = 1\n[[peer]]\nhost = 'DRA.example.net'\nconnect = '{address}'"
    );
    let (node, card) = loaded("", &config);
    let is_up = || card.metric("pdba_dsm_peer_up", "dra.example.net");
    let accept = || loop {
        let mut peer = Diameter::new(listener.accept().unwrap().0, "dra");
        let request = peer.receive().unwrap();
        peer.send(&peer.answer(&request, 2001, &capabilities(&[S13])));
        // The card may have given this attempt up while it was loading.
        if peer.receive().inspect(|it| peer.send(&peer.answer(it, 2001, &[]))).is_some() {
            return peer;
        }
    };
    let mut peer = accept();
    assert_eq!((peer.serve(2001).command(), is_up()), (280, Some(1.0)));
    assert_eq!(peer.receive().unwrap().command(), 280);
    assert!(peer.receive().is_none());
    assert!(
        node.raises("peer_down").starts_with("card east 0001: diameter peer dra.example.net is")
    );
    assert_eq!(is_up(), Some(0.0));

    let mut peer = accept();
    card.signal(Signal::TERM);
    let notice = std::iter::repeat_with(|| peer.serve(2001)).find(|it| it.command() == 282);
    assert_eq!(notice.unwrap().all(273), [[0; 4]]);
    assert!(peer.receive().is_none());
}

#[test]
pub(super) fn when_both_sides_connect_the_higher_name_gives_up_its_own_connection() {
    let elect = |name: &str, card_wins| {
        let listener = TcpListener::bind((unique_ip(), PORT)).unwrap();
        let address = listener.local_addr().unwrap();
        let config = format!(
            "[[peer]]\nhost = '{name}.example.net'\nconnect = '{address}'\nfrom = '127.0.0.0/8'"
        );
        let node = Node::new(&[]);
        let card = card_of(&node, "east 0001", FLAGS, &config);
        let (mut theirs, mut ours) =
            (Diameter::new(listener.accept().unwrap().0, name), unopened(card.ip, name));
        let (greeting, own) =
            (theirs.receive().unwrap(), ours.request(0, 257, &capabilities(&[S13])));
        ours.send(&own);
        let (mut kept, mut closed) = match card_wins {
            true => (ours, theirs),
            false => {
                open(card.ip, "other", &[S13]).ask(0, 280, &[]);
                theirs.send(&theirs.answer(&greeting, 2001, &capabilities(&[S13])));
                // There is no election if the card, despite that pause, reads our request last.
                let result = Some(ours.receive().unwrap().result()).filter(|it| *it != 2001)?;
                assert_eq!(result, 4003);
                (theirs, ours)
            }
        };
        assert!(!card_wins || kept.receive().unwrap().result() == 2001);
        assert!(closed.receive().is_none());
        Some(kept.ask(0, 280, &[]).result())
    };
    for (name, card_wins) in [("aaa", true), ("zzz", false)] {
        assert_eq!(eventually("there is an election", || elect(name, card_wins)), 2001);
    }
}

#[test]
fn a_peer_that_never_reads_holds_up_no_other() {
    let (_node, card) = loaded("", "");
    let mut deaf = open(card.ip, "deaf", &[S13]);
    let batch = deaf.request(S13, 324, &[terminal("35000000000001")]).0.repeat(1000);
    let socket: &mut TcpStream = deaf.socket.get_mut();
    socket.set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let taken = (0..2000).take_while(|_| socket.write_all(&batch).is_ok()).count();
    assert!(taken < 2000, "the card reads without end");
    assert_eq!(check(&mut open(card.ip, "mme", &[S13]), "35000000000001").result(), 2001);
}

#[test]
fn over_tls_a_peer_needs_a_certificate_with_its_name() {
    let (node, folder) = (vectors::provisioned(), tempfile::tempdir().unwrap());
    let holders = ["--node", "card=localhost,card.example.net", "--node", "mme=mme.example.net"];
    run(pdba().arg("certs").arg(folder.path()).args(holders), b"").ok();
    let [own, other] =
        ["node-card", "node-mme"].map(|it| folder.path().join(it).display().to_string());
    let card = card_of(&node, "east 0001", &format!("{FLAGS} --diameter-tls {own}"), "");
    node.has_cards_in_step(1);
    let dials = |name: &str, cardloc: &str| -> Card {
        let flags = format!(
            "--diameter-host {name}.example.net --diameter-tls {other} --diameter-config CONFIG"
        );
        card_of(
            &node,
            cardloc,
            &flags,
            &format!("[[peer]]\nhost = 'card.example.net'\nconnect = '{}'", card.ip),
        )
    };
    let (true_one, impostor) = (dials("mme", "east 0002"), dials("hss", "east 0003"));
    eventually("it is open", || {
        true_one.metric("pdba_dsm_peer_up", "card").filter(|up| *up == 1.0)
    });
    impostor.comes_to_have_problem("3010 unknown peer: hss.example.net is not in its certificate");
    card.lookup(&["--over", "s13", "--imei", "35000000000001"]).fails_with(&["asking", "over s13"]);
}

#[test]
fn a_wrong_config_file_is_refused_with_its_cause() {
    let node = Node::new(&[]);
    for (config, cause) in [
        ("watchdog = 3", "line 1 (watchdog = 3): unknown field"),
        ("[[peer]]\nhost = 'a b'", "line 2"),
        ("[[peer]]\nhost = 'a.b'\n[[peer]]\nhost = 'A.b'", "a.b is listed twice"),
        ("[[peer]]\nhost = 'a.b'\ntransport = 'tls'", "needs --diameter-tls"),
        ("[[route]]\napplication = 's9'", "one of cx, sh"),
        ("[[route]]\napplication = 77\navps = ['user-name']", "needs a destination"),
    ] {
        let mut card = card_of(&node, "east 0001", FLAGS, config);
        eventually("the card exits", || card.has_exited().then_some(()));
        assert!(card.log().contains(cause), "{}", card.log());
    }
}

#[test]
fn the_options_of_an_equipment_check_hold_for_s13_and_5g() {
    let node = vectors::provisioned();
    for (flags, imei, wanted) in [
        ("", "35000000000001", ["status white", "WHITELISTED"]),
        ("--eir-ignore-imsi", "35000000000001", ["status black", "BLACKLISTED"]),
        ("--eir-answer grey", "35000000000009", ["status grey", "GREYLISTED"]),
        ("--eir-unlisted unknown-unless-white", "35000000000002", ["5422", "EQUIPMENT_UNKNOWN"]),
        ("--eir-unlisted unknown-unless-white", "35000000000003", ["status white", "WHITELISTED"]),
    ] {
        let card = card_of(
            &node,
            "east 0001",
            &format!("{FLAGS} --eir-port 8080 --eir-log eir {flags}"),
            "",
        );
        eventually("the card answers", || card.lookup(&["4477"]).success.then_some(()));
        for ((over, port), wanted) in [("s13", PORT), ("5g", 8080)].into_iter().zip(wanted) {
            let args = [
                "lookup",
                "--card",
                &format!("{}:{port}", card.ip),
                "--over",
                over,
                "--imei",
                imei,
            ];
            let said = run(pdba().args(args).args(["--imsi", "001010000000001"]), b"").ok();
            assert!(said.contains(wanted), "{flags}: {said}");
        }
        let logged = || std::fs::read_to_string(card.folder.path().join("eir")).unwrap();
        eventually("both are logged", || (logged().matches(imei).count() == 2).then_some(()));
    }
}
