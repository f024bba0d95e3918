//! The questions that a card answers itself.

use super::loaded;
use crate::harness::ss7::{Heard, begin, ber, data, packed, sri, titled, udt};
use crate::harness::{eventually, pdba, run};
use crate::signalling::vectors;

const HANDSET: &str = "0408 53000000000010f0";
const CAP: &str = "04000001003201";

fn hlr(dn: &str) -> String {
    titled(6, 1, dn)
}

fn dialled(tag: &str, number: &str) -> String {
    begin(1, CAP, 0, &ber("30", &format!("800101{}", ber(tag, number))))
}

#[test]
pub(super) fn every_worked_question_gets_its_reply() {
    let (_node, _card, mut peer) =
        loaded("", "--eir-unlisted unknown", "[ati]\nomit-msisdn = true");
    let all = Vec::from_iter(vectors::all().into_iter().filter(|it| !it.0.starts_with("Diameter")));
    assert_eq!(all.len(), 16);
    for (title, question, reply) in all {
        let (ours, theirs) = (peer.exchange(&question), Heard(reply));
        assert_eq!(ours.sccp(), theirs.sccp(), "{title}");
        assert_eq!(
            [6, 0x210].map(|tag| ours.get(tag)),
            [6, 0x210].map(|tag| theirs.get(tag)),
            "{title}"
        );
    }
}

#[test]
pub(super) fn an_sri_is_answered_by_its_records_entity_and_portability_type() {
    let more = "ent_sub(dn 447700900301, pt 0)\nent_sub(dn 447700900302, pt 1)\nent_sub(dn 44770090030, rn d1, pt 4)
        ent_sub(bdn 447700901000, edn 447700901999, rn 70003, pt 2)\nent_sub(dn 447700900304, rn 7002, pt 36)
        ent_sub(dn 447700900305, rn 70f1)";
    let (_node, card, mut peer) = loaded(more, "", "");
    for (dn, wanted) in [
        ("447700900301", "a30c 0407 91447700093010 8d0100"),
        ("447700900302", "a306 020105 020101"),
        ("44770090030", "a30a 0408 a11d4477000930f0"),
        ("447700901500", "a306 020105 020122"),
        ("447700900304", "0409 a10720447700093040 8d0100"),
        ("447700900305", "a306 020105 020122"),
        ("447", "a306 020105 020101"),
    ] {
        peer.ask(&hlr(dn), &sri(1, dn)).ends_with(wanted);
    }
    // Version 1 has no dialogue, and must have an IMSI.
    let old = peer.ask(&hlr("447700900301"), &begin(7, "", 22, "3009 800791447700093010"));
    old.ends_with(
        "490400000007 6c1f a21d 020105 3018 020116 3013 0408 00000000000000f0 0407 91447700093010",
    );
    let national = begin(1, "04000001000503", 22, "3008 8006a17700091032");
    peer.ask(&hlr("447700900010"), &national).ends_with("a306 020105 020124");
    peer.ask(&hlr("447700900301"), &national).ends_with("a306 020105 020124");
    peer.ask(&hlr("447700900123"), &national).ends_with("8d0101");
    let bare = begin(1, "04000001000503", 22, "3000");
    peer.ask(&hlr("447700900123"), &bare).ends_with("a406 020105 810102");

    let way = ["--transport", "tcp", "--point-code", "200"];
    let ask = |args: &[&str]| card.lookup(&[args, &way].concat()).ok();
    for (over, wanted) in [
        ("sri", "answered, roaming-number 7002447700900123, imsi 001020000000000, portability 1"),
        ("ati", "answered, rn 7002, imsi 001020000000000, msisdn 447700900123, portability 1"),
        ("cap", "connect, number 7002447700900123"),
        ("inap", "connect, number 7002447700900123"),
        (
            "sri-sm",
            "relayed, point-code 400, called title 7002447700900123 type 0 plan 1 nature 4 SSN 6 routed on the title",
        ),
    ] {
        assert_eq!(
            ask(&["--over", over, "447700900123"]),
            format!("447700900123: result {wanted}\n")
        );
    }
    assert!(ask(&["--over", "check-imei", "--imei", "35000000000002"]).contains("status grey"));
    assert!(
        ask(&["--over", "update-location", "--imsi", "001010000000001"]).contains("point-code 300")
    );
    let explained = ask(&["--over", "sri", "--explain", "447700901500"]);
    for step in [
        "systemFailure",
        "to gport",
        "the range 447700901000-447700901999",
        "RN 70003",
        "does not fit",
    ] {
        assert!(explained.contains(step), "{explained}");
    }
}

#[test]
pub(super) fn the_options_say_how_numbers_are_read_and_written() {
    let config = "[numbers]\ncountry-code = '44'\nnetwork-code = '7700'\nhome-rns = ['7001']
        prefixes = { '0' = 'national', '00' = 'international', '8' = 'national' }
        [gport]\ndigits = 'cc-rn-national'\nnot-found = 'answer'\ndefault-imsi = '00109'\nomit-status = true
        [inp]\ndigits = 'rn-national'\nnature = 126\nconnect-own-numbers = true\nrelease-cause = 1
        [ati]\nomit-imsi = true\nanswer-not-found = true";
    let (_node, _card, mut peer) = loaded("", "", config);
    let (own, ported) = (titled(146, 1, "447700900010"), "0409 7e10 07207700091032");
    for (tag, number, wanted) in [
        ("82", format!("0310{}", packed("7700900123", '0')), ported),
        ("82", format!("0110{}", packed("900123", '0')), ported),
        ("82", format!("8410{}", packed("447700900123f", '0')), ported),
        ("9f38", format!("81{}", packed("07700900123", 'f')), ported),
        ("9f38", format!("81{}", packed("00447700900123", 'f')), ported),
        ("9f38", format!("81{}", packed("112", 'f')), "a106 020101 02011f"),
        ("82", format!("0310{}", packed("7001447700900123", '0')), "020116 0402 8081"),
        ("82", format!("0310{}", packed("7001447700900200", '0')), "7e10 447700090010 7700092000"),
        ("82", format!("8310{}", packed("700107700900123", '0')), "020116 0402 8081"),
        ("9f38", format!("81{}", packed("87700900123", 'f')), ported),
        ("9f38", format!("91{}", packed("87700900123", 'f')), "a106 020101 02011f"),
        ("83", "0310".into(), "a306 020105 020107"),
    ] {
        peer.ask(&own, &dialled(tag, &number)).ends_with(wanted);
    }
    let mut ask = |dn: &str| peer.ask(&hlr(dn), &sri(1, dn));
    ask("447700900123").ends_with("0409 914407207700091032");
    ask("447700900999").ends_with("a30e 8903 0001f9 0407 91447700099099");
    ask("7001447700900123").ends_with("020101 3003 0a0102");
    assert_eq!(ask("7001447700900200").destination, 300);
    let ati = |dn| {
        begin(
            1,
            "04000001001d03",
            71,
            &ber("30", &format!("a009810791{} a1028700", packed(dn, 'f'))),
        )
    };
    peer.ask(&own, &ati("447700900123")).ends_with("a810 80020720 820791447700091032 830101");
    peer.ask(&own, &ati("447700900999")).ends_with("a80c 820791447700099099 830100");
}

#[test]
pub(super) fn tcap_refuses_what_it_cannot_serve_and_waits_for_a_question_that_follows() {
    let (_node, card, mut peer) = loaded("", "--eir-log eir", "");
    let (eir, v2, v3) = (titled(9, 1, "447700900010"), "04000001000d02", "04000001000d03");
    let refused = "a109 0607 04000001000d03 a203020101 a305a103020102";
    let whole = begin(1, v2, 43, HANDSET);
    for (tcap, wanted) in [
        (begin(1, v2, 43, &format!("{HANDSET} 0008 00010100000000f1")), "0a0100"),
        (begin(1, v3, 43, "300e 240c 0403530000 0405000000 10f0"), "3003 0a0101"),
        (begin(1, "04000001000d04", 43, HANDSET), refused),
        (begin(1, "04000001000103", 43, HANDSET), refused),
        (begin(1, v3, 44, HANDSET), "a406 020105 810101"),
        (begin(1, v3, 43, "3000"), "a406 020105 810102"),
        (begin(1, v2, 43, "0402 5300"), "a306 020105 020124"),
        (whole[..whole.len() - 4].into(), "6709 490400000001 4a0102"),
        ("650c 480400000001 490412345678".into(), "6709 490400000001 4a0101"),
    ] {
        peer.ask(&eir, &tcap).ends_with(wanted);
    }
    let dialogue = &whole[16..whole.find("6c12").unwrap()];
    let accepted = peer.ask(&eir, &ber("62", &format!("480107{dialogue}")));
    assert!(accepted.data.starts_with("65") && accepted.data.contains("490107"), "{accepted:?}");
    let invoke = &whole[whole.find("6c12").unwrap()..];
    let follows = ber("65", &format!("480107 4904{} {invoke}", &accepted.data[8..16]));
    assert_eq!(peer.ask(&eir, &follows).data, "64124901076c0da20b020105300602012b0a0101");

    // Neither an End nor rubbish gets a reply, and subsystem tests do only for those that are served.
    for tcap in ["6406 490400000001", "ff"] {
        peer.send(&data(&udt(&eir, tcap)));
    }
    peer.send(&data(&udt("43c80001", "0307c80000")));
    let allowed = peer.ask("43c80001", "0309c80000");
    assert_eq!([allowed.data, allowed.calling], ["0109c80000", "43c80001"]);
    assert_eq!(peer.ask("4207", &sri(1, "447700900123")).start, "0a04");

    let logged = || std::fs::read_to_string(card.folder.path().join("eir")).unwrap();
    eventually("it is logged", || {
        logged().contains(",001010000000001,35000000000001,2,host,").then_some(())
    });
}

#[test]
fn wrong_flags_and_options_are_refused_with_their_cause() {
    let node = crate::harness::Node::new(&[]);
    for (config, cause) in [
        ("[gport]\ndigits = 'dn-rn'", "line 2 (digits = 'dn-rn'): unknown variant"),
        ("default-route = { point-code = '8-0-0', translation-type = 1 }", "is no point code"),
        ("default-route = { point-code = 200, translation-type = 1 }", "own point code"),
        ("default-route = { point-code = 1, translation-type = 0 }", "no question has"),
        ("[[link]]\nname = 'a'", "needs either connect or from"),
        ("[numbers]\nnetwork-code = '77'", "needs a country-code"),
    ] {
        let mut card = vectors::card_of(&node, "east 0001", super::FLAGS, config);
        eventually("the card exits", || card.has_exited().then_some(()));
        assert!(card.log().contains(cause), "{}", card.log());
    }
    let args = [
        "dsm",
        "--from",
        &node.ip.to_string(),
        "--clli",
        "a",
        "--cardloc",
        "1",
        "--m3ua-port",
        "2905",
    ];
    assert!(run(pdba().args(args), b"").stderr.contains("--point-code"));
}
