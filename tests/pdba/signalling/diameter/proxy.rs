//! A card between clients and servers.

use std::collections::BTreeSet;
use std::thread;

use super::{loaded, open};
use crate::harness::diameter::{Diameter, Message, S6A, avp};

const MATES: &str = "[[peer]]\nhost = 'hss2.example.net'\nstands-in-for = ['hss1.example.net']";

fn send(mme: &mut Diameter, imsi_end: u8) -> Message {
    let request = mme.request(S6A, 318, &[avp(1, format!("00101000000000{imsi_end}"))]);
    mme.send(&request);
    request
}

#[test]
pub(super) fn a_request_goes_to_its_server_and_a_servers_own_comes_back() {
    let (_node, card) = loaded("--diameter-route proxy", "");
    let [mut mme, mut hss1, mut other] =
        ["mme", "hss1", "other"].map(|it| open(card.ip, it, &[S6A]));
    // Two clients may use the same ids.
    let (request, _) = (send(&mut mme, 1), send(&mut other, 1));
    let mut both = [(); 2].map(|()| hss1.serve(2001));
    both.sort_by_key(|it| it.text(282));
    assert_ne!(both[0].ids()[0], both[1].ids()[0]);
    assert_eq!((both[0].ids()[1], both[0].all(263)), (request.ids()[1], request.all(263)));
    assert_eq!(
        [293, 283, 282].map(|it| both[0].text(it)),
        ["hss1.example.net", "example.net", "mme.example.net"]
    );
    for client in [&mut mme, &mut other] {
        let answer = client.receive().unwrap();
        assert_eq!((answer.ids(), answer.text(264)), (request.ids(), hss1.host.clone()));
        assert!(answer.text(263).starts_with(&client.host));
    }

    let cancel = hss1.request(S6A, 317, &[avp(293, "MME.example.net"), avp(1, "001010000000001")]);
    hss1.send(&cancel);
    assert_eq!(mme.serve(2001).text(282), "hss1.example.net");
    assert_eq!(hss1.receive().unwrap().ids(), cancel.ids());

    // No other server of the realm is given hss2's subscriber, and no client a realm's.
    send(&mut mme, 2);
    assert_eq!(mme.receive().unwrap().result(), 3002);
    for _ in 0..8 {
        send(&mut mme, 3);
        assert!(hss1.serve(2001).all(293).is_empty());
        assert_eq!(mme.receive().unwrap().result(), 2001);
    }
    let looped = [avp(1, "001010000000001"), avp(282, "card.example.net")];
    assert_eq!(mme.ask(S6A, 318, &looped).result(), 3005);

    let passed = [avp(1, "001010000000001"), avp(282, "hss1.example.net")];
    assert_eq!(mme.ask(S6A, 318, &passed).result(), 3002);

    let mut relay = open(card.ip, "relay", &[u32::MAX]);
    send(&mut mme, 2);
    assert_eq!(relay.receive().unwrap().text(293), "hss2.example.net");

    card.signal(rustix::process::Signal::TERM);
    assert_eq!((mme.receive().unwrap().result(), mme.serve(2001).command()), (3004, 282));
}

#[test]
pub(super) fn a_stand_in_takes_what_a_server_refuses_drops_or_sits_on() {
    let (_node, card) =
        loaded("--diameter-route proxy", &format!("answer-timeout-ms = 2000\n{MATES}"));
    let [mut mme, mut hss1, mut hss2] = ["mme", "hss1", "hss2"].map(|it| open(card.ip, it, &[S6A]));
    let mut stands_in = |mme: &mut Diameter, flags| {
        let request = hss2.serve(2001);
        assert_eq!((request.flags(), request.text(293)), (flags, hss2.host.clone()));
        assert_eq!(mme.receive().unwrap().text(264), hss2.host);
    };
    send(&mut mme, 1);
    hss1.serve(3004);
    stands_in(&mut mme, 0xc0);

    send(&mut mme, 1);
    let late = hss1.receive().unwrap();
    stands_in(&mut mme, 0xd0);
    hss1.send(&hss1.answer(&late, 2001, &[]));
    assert_eq!(hss1.serve(2001).command(), 280);
    hss1.ask(0, 280, &[]);
    hss1.ask(0, 280, &[]);

    send(&mut mme, 1);
    hss1.receive().unwrap();
    drop(hss1);
    stands_in(&mut mme, 0xd0);

    let request = send(&mut mme, 1);
    hss2.receive().unwrap();
    drop(hss2);
    let answer = mme.receive().unwrap();
    assert_eq!((answer.result(), answer.ids()), (3002, request.ids()));
}

#[test]
fn each_stand_in_of_the_subscribers_own_server_is_tried_and_no_other() {
    let mate = |name, of| {
        format!("[[peer]]\nhost = '{name}.example.net'\nstands-in-for = ['{of}.example.net']\n")
    };
    let config = [mate("hss4", "hss2"), mate("hss2", "hss1"), mate("hss3", "hss1")].concat();
    let (_node, card) =
        loaded("--diameter-route proxy", &format!("answer-timeout-ms = 60000\n{config}"));
    let [mut mme, mut hss2, mut hss3, _hss4] =
        ["mme", "hss2", "hss3", "hss4"].map(|it| open(card.ip, it, &[S6A]));
    send(&mut mme, 1);
    hss2.serve(3004);
    assert_eq!(hss3.serve(3004).text(293), hss3.host);
    let answer = mme.receive().unwrap();
    assert_eq!((answer.result(), answer.text(264)), (3004, hss3.host.clone()));

    let huge = [avp(1, "001010000000001"), avp(25, vec![0; (256 << 10) - 200])];
    assert_eq!(mme.ask(S6A, 318, &huge).result(), 3002);
}

#[test]
fn every_request_gets_one_answer_when_a_server_dies_under_load() {
    const REQUESTS: usize = 20_000;
    let (_node, card) =
        loaded("--diameter-route proxy", &format!("answer-timeout-ms = 60000\n{MATES}"));
    let [mut mme, mut hss1, mut hss2] = ["mme", "hss1", "hss2"].map(|it| open(card.ip, it, &[S6A]));
    thread::spawn(move || (0..REQUESTS / 3).for_each(|_| _ = hss1.serve(2001)));
    thread::spawn(move || {
        while let Some(request) = hss2.receive() {
            hss2.send(&hss2.answer(&request, 2001, &[]));
        }
    });
    let (mut owed, mut servers) = (BTreeSet::new(), BTreeSet::new());
    for count in 0..REQUESTS + 500 {
        owed.extend((count < REQUESTS).then(|| send(&mut mme, 1).ids()));
        if count >= 500 {
            let answer = mme.receive().unwrap();
            assert!(owed.remove(&answer.ids()) && answer.result() == 2001, "{answer:?}");
            servers.insert(answer.text(264));
        }
    }
    assert_eq!((owed.len(), servers.len()), (0, 2));
    mme.ask(0, 280, &[]);
}

#[test]
fn a_server_that_does_not_read_costs_only_its_own_requests() {
    let (_node, card) = loaded("--diameter-route proxy", "answer-timeout-ms = 60000");
    let [mut mme, _deaf, mut hss2] = ["mme", "hss1", "hss2"].map(|it| open(card.ip, it, &[S6A]));
    (0..17_000).for_each(|_| _ = send(&mut mme, 1));
    let last = send(&mut mme, 2);
    hss2.serve(2001);
    let answers = std::iter::repeat_with(|| mme.receive().unwrap());
    let refused =
        Vec::from_iter(answers.take_while(|it| it.ids() != last.ids()).map(|it| it.result()));
    assert!(refused.len() >= 17_000 - 16_384 && refused.iter().all(|it| *it == 3004));
}
