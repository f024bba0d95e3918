//! The messages that a card sends on.

use super::loaded;
use crate::harness::ss7::{begin, ber, data, octets, packed, sri, titled, udt};

const DEFAULT_ROUTE: &str = "default-route = { point-code = 900, translation-type = 250 }";

/// An operation that a card knows nothing of.
fn other(id: u32) -> String {
    begin(id, "04000001001403", 47, "3015 0407 91447700091032 0407 91447700090002 0a0100")
}

#[test]
pub(super) fn a_relay_applies_every_field_of_the_entity() {
    let cases = [
        ("pctype intl, pc 1-2-3", 2067, titled(6, 1, "447700900400")),
        ("pctype natl, pc 5, da replace", 5, titled(6, 1, "801")),
        ("pctype natl, pc 5, da prefix", 5, titled(6, 1, "802447700900402")),
        ("pctype natl, pc 5, da insert", 5, titled(6, 1, "448037700900403")),
        ("pctype natl, pc 5, da delccprefix", 5, titled(6, 1, "8047700900404")),
        (
            "pctype natl, pc 5, da delcc, ntt 9, nnp 7, nnai 3",
            5,
            format!("1206097203{}", packed("7700900405", '0')),
        ),
        (
            "pctype natl, pc 5, ri SSN, ssn 7",
            5,
            titled(7, 1, "447700900406").replacen("12", "52", 1),
        ),
        ("pctype natl, pc 5, ri SSN, ssn 7, ccgt yes", 5, "4207".into()),
        ("pctype none", 900, titled(6, 1, "447700900408").replacen("00", "fa", 1)),
        ("pctype natl, pc s-5, ntt 8", 900, titled(6, 1, "447700900409").replacen("00", "08", 1)),
    ];
    let provision = |(at, (fields, ..)): (usize, &(&str, _, _))| {
        format!(
            "ent_entity(id 80{at}, type RN, {fields})\nent_sub(dn 44770090040{at}, rn 80{at})\n"
        )
    };
    let (_node, _card, mut peer) =
        loaded(&String::from_iter(cases.iter().enumerate().map(provision)), "", DEFAULT_ROUTE);
    for (at, (fields, destination, called)) in (0..).zip(cases) {
        let relayed = peer.ask(&titled(6, 1, &format!("44770090040{at}")), &other(at));
        assert_eq!((relayed.destination, relayed.called), (destination, called), "{fields}");
        assert_eq!([relayed.calling, relayed.data], [titled(8, 1, "447700900020"), other(at)]);
    }
    // What is not found is passed on once, and an SRI for optimal routing is no call.
    let passed = peer.ask(&titled(6, 1, "447700900999"), &sri(20, "447700900999"));
    assert_eq!(
        (passed.destination, peer.ask(&passed.called, &passed.data).start),
        (900, "0a01".into())
    );
    let optimal =
        begin(21, "04000001000503", 22, "3017 800791447700091032 830100 8400 860791447700090002");
    assert_eq!(peer.ask(&titled(6, 1, "447700900123"), &optimal).destination, 400);
}

#[test]
pub(super) fn gflex_finds_the_hlr_by_each_kind_of_title() {
    let config = "[gflex]\nmobile-titles = { '44' = '999', '447700' = '00101' }
        [[selector]]\nservice = 'gflex'\nform = 2\ntranslation-type = 3\nas-plan = 6
        [[selector]]\nservice = 'gflex'\nssn = 6";
    let (_node, card, mut peer) =
        loaded("ent_sub(imsi 00101000000002, sp 447700900001)", "", config);
    let own = "91447700090002";
    let update = |id| {
        begin(
            id,
            "04000001000103",
            2,
            &ber("30", &format!("0408 00010100000000f1 8107{own} 0407{own}")),
        )
    };
    let found = [
        titled(6, 6, "001010000000001"),
        titled(6, 7, "447700000000002"),
        titled(6, 7, "491700000000001"),
        titled(6, 1, "447700900200"),
        format!("0a0603{}", packed("00101000000002", '0')),
        format!("0a0603{}", packed("001010000000001", '0')),
        "4206".into(),
    ];
    for (id, called) in (0..).zip(found) {
        let relayed = peer.ask(&called, &update(id));
        assert!(
            relayed.destination == 300 && relayed.called.ends_with("447700090010"),
            "{called}: {relayed:?}"
        );
    }
    assert_eq!(
        peer.ask(&titled(6, 1, "447700900010"), &update(8)).called,
        titled(6, 1, "447700900001")
    );
    for called in [
        titled(6, 6, "001019999999999"),
        titled(6, 1, "447700900123"),
        titled(7, 6, "001010000000001"),
    ] {
        let returned = peer.ask(&called, &update(9));
        assert_eq!(
            (returned.destination, &*returned.start, returned.calling),
            (100, "0a01", called)
        );
    }
    assert!(
        card.lookup(&["--over", "sri", "--explain", "447700900200"])
            .ok()
            .contains("selector 2 gives it to gflex")
    );
}

#[test]
fn a_title_of_form_2_is_found_and_sent_on_without_its_filler() {
    let more = "ent_entity(id 81, type RN, pctype natl, pc 5)\nent_entity(id 82, type RN, pctype natl, pc 6, da prefix)
        ent_sub(dn 19195550121, rn 81)\nent_sub(dn 19195550122, rn 82)\nent_sub(dn 19195550123, rn 82)
        ent_sub(dn 191955501230, rn 81)";
    let (_node, _card, mut peer) = loaded(more, "", DEFAULT_ROUTE);
    let plain = |kind: &str, digits| format!("0a06{kind}{}", packed(digits, '0'));
    for (id, (digits, destination, called)) in (0..).zip([
        ("19195550121", 5, plain("00", "19195550121")),
        ("19195550122", 6, titled(6, 1, "8219195550122")),
        ("191955501230", 5, plain("00", "191955501230")),
        ("19195550124", 900, plain("fa", "19195550124")),
    ]) {
        let relayed = peer.ask(&plain("00", digits), &other(id));
        assert_eq!((relayed.destination, relayed.called), (destination, called), "{digits}");
    }
    let msisdn = ber("80", &format!("91{}", packed("19195550122", 'f')));
    let for_sms =
        begin(9, "04000001001403", 45, &ber("30", &format!("{msisdn} 8101ff 820791447700090002")));
    assert_eq!(
        peer.ask(&plain("00", "19195550122"), &for_sms).called,
        titled(6, 1, "8219195550122")
    );
}

#[test]
pub(super) fn options_relay_a_ported_out_call_and_prefer_the_imsi_of_the_message() {
    let more = "ent_sub(dn 447700900124, rn 7002, pt 2)";
    let config = "[gport]\nindirect-routing = true\n[gflex]\nimsi-from-map = true";
    let update = begin(
        1,
        "04000001000103",
        2,
        &ber("30", "0408 00010100000000f1 8107 91447700090002 0407 91447700090002"),
    );
    for (config, wanted) in [("", [100, 100, 100]), (config, [400, 100, 300])] {
        let (_node, _card, mut peer) = loaded(more, "", config);
        let [ported_out, foreign] =
            ["447700900123", "447700900124"].map(|dn| peer.ask(&titled(6, 1, dn), &sri(2, dn)));
        let visitor = peer.ask(&titled(6, 6, "001019999999999"), &update);
        assert_eq!([ported_out, foreign, visitor].map(|it| it.destination), wanted, "{config}");
    }
}

#[test]
pub(super) fn a_relay_cannot_loop() {
    let more = "ent_entity(id 1, type SP, pctype natl, pc 5)\nent_sub(dn 447700900401, sp 1)
        ent_entity(id 2, type SP, pctype natl, pc 200)\nent_sub(dn 447700900402, sp 2)";
    let (_node, _card, mut peer) = loaded(more, "", "");
    let called = titled(6, 1, "447700900401");
    let passes = (0..100).take_while(|_| peer.ask(&called, &other(1)).destination == 5).count();
    assert_eq!(passes, 14);
    assert_eq!(peer.ask(&titled(6, 1, "447700900402"), &other(2)).start, "0a0c");

    let mut extended = |hops: u8, called: &str, options: &str| {
        let plain = udt(called, &other(hops.into()));
        let to_options = if options.is_empty() { 0 } else { plain.len() as u8 - 4 };
        let start = [0x11, 0x81, hops, plain[2] + 1, plain[3] + 1, plain[4] + 1, to_options];
        peer.exchange(&data(&[&start, &plain[5..], &octets(options)].concat()))
    };
    assert_eq!([2, 1].map(|hops| extended(hops, &called, "").sccp().start), ["118101", "120c0f"]);
    let segment = "1004c1000001 00";
    let relayed = extended(9, &called, segment);
    assert!(
        relayed.sccp().destination == 5 && relayed.get(0x210).unwrap().ends_with(&octets(segment))
    );
    assert_eq!(extended(9, "4209", segment).sccp().start, "120a0f");
}
