//! M3UA, on both sides.

use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;

use super::{FLAGS, PORT, loaded, open};
use crate::harness::ss7::{Heard, M3ua, data, message, sri, titled, udt};
use crate::harness::{Node, eventually, unique_ip};
use crate::signalling::vectors::{card_of, provisioned};

const PORTED: &str = "447700900123";
const OWN: &str = "447700900200";
const OVERRIDE: u8 = 1;
const LOAD_SHARE: u8 = 2;

fn question(id: u32, dn: &str) -> Vec<u8> {
    data(&udt(&titled(6, 1, dn), &sri(id, dn)))
}

fn error_in(heard: Heard) -> u8 {
    assert_eq!(heard.kind(), [0, 0]);
    heard.get(0x0c).unwrap()[3]
}

#[test]
pub(super) fn a_malformed_message_gets_its_error_and_leaves_the_link_up() {
    let (_node, card, mut peer) = loaded("", "", "routing-context = 1");
    let altered = |at: usize, octet| {
        let mut bytes = question(1, PORTED);
        bytes[at] = octet;
        bytes
    };
    for (bytes, error) in [
        (altered(0, 2), 1),
        (altered(2, 9), 3),
        (altered(3, 2), 4),
        (altered(15, 2), 25),
        (altered(18, 9), 18),
        (message([1, 1], &[]), 22),
        (message([3, 4], &[]), 6),
        (message([4, 1], &[(0x0b, &[0, 0, 0, 9])]), 5),
    ] {
        assert_eq!(error_in(peer.exchange(&bytes)), error);
    }
    // Another point code, another user, no SCCP, a false pointer, a return, and an error get nothing.
    for bytes in [
        altered(27, 201),
        altered(28, 5),
        altered(32, 1),
        altered(36, 250),
        altered(32, 10),
        message([0, 0], &[]),
    ] {
        peer.send(&bytes);
    }
    assert_eq!(peer.exchange(&message([3, 3], &[(9, b"abcde")])).get(9), Some(&b"abcde"[..]));
    assert_eq!(
        card.metric("pdba_dsm_questions_total", r#"protocol="ss7",result="invalid""#),
        Some(13.0)
    );
    assert_eq!(
        [200, 7].map(|it| peer.exchange(&message([2, 3], &[(0x12, &[0, 0, 0, it])])).kind()),
        [[2, 2], [2, 1]]
    );

    assert_eq!(peer.exchange(&message([4, 2], &[])).kind(), [4, 4]);
    assert_eq!(error_in(peer.exchange(&question(1, PORTED))), 6);
    assert_eq!(peer.exchange(&message([3, 2], &[])).kind(), [3, 5]);
    assert_eq!(error_in(peer.exchange(&message([4, 1], &[]))), 6);
    assert_eq!(error_in(peer.exchange(&[1, 0, 1, 1, 0xff, 0xff, 0xff, 0xff])), 7);
}

#[test]
pub(super) fn a_card_carries_traffic_only_while_it_has_a_copy_to_trust() {
    let absent = Node::new(&[]);
    let empty = card_of(&absent, "east 0001", FLAGS, "");
    let mut peer =
        M3ua::new(eventually("the port is open", || TcpStream::connect((empty.ip, PORT)).ok()));
    assert_eq!(peer.exchange(&message([3, 1], &[])).kind(), [3, 4]);
    assert_eq!(error_in(peer.exchange(&message([4, 1], &[]))), 13);

    let stp = Stp::new();
    let (mut node, card, mut peer) = loaded("", "--refuse-after 3", &stp.listed("stp", ""));
    let mut link = stp.activate();
    node.kill();
    assert_eq!(peer.receive().unwrap().kind(), [4, 4]);
    assert_eq!(link.receive().unwrap().kind(), [4, 2]);
    link.send(&question(1, PORTED));
    let returned =
        std::iter::repeat_with(|| link.receive().unwrap()).find(|it| it.kind() == [1, 1]);
    assert_eq!(returned.unwrap().sccp().start, "0a03");
    link.send(&message([4, 4], &[]));
    card.comes_to_have_problem("m3ua peer stp is inactive: the card has no copy");
    node.start();
    assert!(std::iter::repeat_with(|| link.receive().unwrap()).any(|it| it.kind() == [4, 1]));
    assert_eq!(open(&card).exchange(&question(1, PORTED)).sccp().destination, 100);
}

struct Stp(TcpListener);

impl Stp {
    fn new() -> Self {
        Self(TcpListener::bind((unique_ip(), PORT)).unwrap())
    }

    fn listed(&self, name: &str, more: &str) -> String {
        format!("[[link]]\nname = '{name}'\nconnect = '{}'\n{more}\n", self.0.local_addr().unwrap())
    }

    fn activate(&self) -> M3ua {
        self.activate_in(LOAD_SHARE)
    }

    fn activate_in(&self, mode: u8) -> M3ua {
        let mut link = M3ua::new(self.0.accept().unwrap().0);
        loop {
            match link.receive().unwrap() {
                it if it.kind() == [3, 1] => link.send(&message([3, 4], &[])),
                it if it.kind() == [4, 1] && it.get(0x0b) == Some(&[0, 0, 0, mode]) => break,
                it if it.kind() == [3, 3] => link.send(&message([3, 6], &[])),
                other => panic!("{other:?}"),
            }
        }
        link.send(&message([4, 3], &[]));
        assert_eq!(link.exchange(&message([3, 3], &[])).kind(), [3, 6]);
        link
    }
}

#[test]
pub(super) fn a_relay_takes_the_other_stp_while_the_first_cannot_reach_its_point_code() {
    let (node, [first, second]) = (provisioned(), [(); 2].map(|()| Stp::new()));
    let config = first.listed("a", "routing-context = 1")
        + &second.listed("b", "routing-context = 2\npoint-codes = [400]");
    let card = card_of(
        &node,
        "east 0001",
        "--point-code 200 --m3ua-transport tcp --ss7-config CONFIG",
        &config,
    );
    let (mut a, mut b) = (first.activate(), second.activate());
    let answer = a.exchange(&question(1, PORTED)).sccp();
    assert_eq!((answer.destination, &*answer.calling), (100, "43c80006"));
    assert_eq!(a.exchange(&question(2, OWN)).sccp().destination, 300);
    a.send(&data(&udt(&titled(6, 1, PORTED), "6406490400000001")));
    assert_eq!(b.receive().unwrap().sccp().destination, 400);

    // 296 with its last three bits open covers 300.
    let unavailable = message([2, 1], &[(0x12, &[3, 0, 1, 0x28])]);
    a.send(&[unavailable.clone(), question(3, OWN)].concat());
    let relayed = b.receive().unwrap();
    assert_eq!((relayed.sccp().destination, relayed.get(6)), (300, Some(&[0, 0, 0, 2][..])));
    b.exchange(&[unavailable, message([3, 3], &[])].concat());
    assert_eq!(a.exchange(&question(4, OWN)).sccp().start, "0a05");
    a.send(&message([2, 2], &[(0x12, &[0, 0, 1, 0x2c])]));
    assert_eq!(a.exchange(&question(5, OWN)).sccp().destination, 300);

    card.signal(Signal::TERM);
    assert_eq!(a.receive().unwrap().kind(), [4, 2]);
    // It waits only so long for our answer.
    a.send(&message([4, 4], &[]));
    assert!(a.receive().is_none_or(|it| it.kind() == [3, 2]));
}

#[test]
pub(super) fn a_silent_link_is_closed_missed_and_made_again() {
    let (node, stp) = (provisioned(), Stp::new());
    let config = format!("heartbeat-s = 2\nreconnect-s = 1\n{}", stp.listed("stp", ""));
    let card = card_of(&node, "east 0001", FLAGS, &config);
    let mut link = stp.activate();
    assert_eq!(card.metric("pdba_dsm_peer_up", r#"peer="stp""#), Some(1.0));
    assert_eq!(
        Vec::from_iter(std::iter::from_fn(|| link.receive()).map(|it| it.kind())),
        [[3, 3]; 2]
    );
    // It asks again when it gets no acknowledgement.
    let mut again = M3ua::new(stp.0.accept().unwrap().0);
    assert!(
        std::iter::from_fn(|| again.receive()).filter(|it| it.kind() == [3, 1]).nth(1).is_some()
    );
    assert!(node.raises("peer_down").starts_with("card east 0001: m3ua peer stp is"));
}

#[test]
pub(super) fn a_point_code_with_no_sccp_is_left_out_and_asked_after() {
    let stp = Stp::new();
    let (_node, _card, _peer) = loaded("", "", &stp.listed("stp", ""));
    let mut link = stp.activate();
    let mut relay_after = |news: Vec<u8>, id| link.exchange(&[news, question(id, OWN)].concat());
    let lacks = |user| message([2, 5], &[(0x12, &[0, 0, 1, 0x2c]), (0x204, &[0, 2, 0, user])]);
    assert_eq!(relay_after(lacks(5), 1).sccp().destination, 300);
    assert_eq!(relay_after(lacks(3), 2).sccp().start, "0a05");
    let audit = std::iter::from_fn(|| link.receive()).find(|it| it.kind() == [2, 3]).unwrap();
    link.send(&[message([2, 2], &[(0x12, audit.get(0x12).unwrap())]), question(3, OWN)].concat());
    let relayed = std::iter::from_fn(|| link.receive()).find(|it| it.kind() == [1, 1]);
    assert_eq!(relayed.unwrap().sccp().destination, 300);
}

#[test]
pub(super) fn a_card_that_is_overridden_stands_by_until_its_mate_has_gone() {
    let stp = Stp::new();
    let (_node, card, _peer) = loaded("", "", &stp.listed("stp", "traffic-mode = 'override'"));
    let mut link = stp.activate_in(OVERRIDE);
    let notify = |status: [u8; 4]| message([0, 1], &[(0x0d, &status)]);
    // Asking to be active again would come before the error.
    link.send(&notify([0, 2, 0, 2]));
    assert_eq!(error_in(link.exchange(&question(1, PORTED))), 6);
    assert_eq!(card.metric("pdba_dsm_peer_up", r#"peer="stp""#), Some(0.0));
    assert_eq!(link.exchange(&notify([0, 1, 0, 4])).kind(), [4, 1]);
    link.send(&message([4, 3], &[]));
    assert_eq!(link.exchange(&question(2, PORTED)).sccp().destination, 100);
}
