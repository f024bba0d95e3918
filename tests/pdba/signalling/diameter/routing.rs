//! Which server a request is for.

use super::{CX, GX, SH, loaded, open};
use crate::harness::diameter::{S6A, avp, number};
use crate::harness::ss7::octets;

fn subscription(kind: u32, data: &str) -> Vec<u8> {
    avp(443, [number(450, kind), avp(444, data)].concat())
}

#[test]
pub(super) fn each_interface_finds_its_server_by_each_kind_of_identity() {
    let (_node, card) = loaded("--diameter-route redirect", "");
    let (mut peer, imsi) = (open(card.ip, "client", &[CX]), "001010000000001");
    let private = format!("{imsi}@ims.mnc001.mcc001.3gppnetwork.org");
    let msisdn = avp(701, octets("447700092000"));
    for (application, command, avps, wanted) in [
        (CX, 302, vec![avp(601, "tel:+44-7700-900200;x=1")], "hss1"),
        (CX, 301, vec![avp(601, "sip:ann@Example.NET:5060;lr")], "hss1"),
        (CX, 300, vec![avp(601, "sip:bob@example.net"), avp(1, &private)], "hss1"),
        (CX, 303, vec![avp(601, format!("sip:{private}"))], "hss1"),
        (CX, 302, vec![avp(601, "sip:447700900200@example.net")], "-5001"),
        (CX, 302, vec![avp(601, "http://example.net")], "5004"),
        (CX, 302, vec![], "5005"),
        (CX, 304, vec![avp(1, imsi)], "3001"),
        (SH, 307, vec![avp(700, &msisdn)], "hss1"),
        (S6A, 316, vec![], "5005"),
        (S6A, 316, vec![avp(1, "001029999999999")], "hss2"),
        (S6A, 316, vec![avp(1, "001020000000666")], "-5001"),
        (S6A, 321, vec![avp(1, "001010000000003")], "3002"),
        (GX, 272, vec![subscription(0, "447700900999"), subscription(1, imsi)], "hss1"),
        (GX, 272, vec![subscription(1, "001010000000002"), number(416, 1), number(415, 0)], "5030"),
        (4, 272, vec![subscription(2, "sip:+447700900200@example.net")], "ocs"),
        (16_777_236, 265, vec![subscription(3, "ann@example.net")], "hss1"),
        (16_777_310, 8_388_641, vec![avp(3102, avp(3111, "meter@iot.example"))], "mtc"),
        (16_777_345, 8_388_718, vec![avp(3102, &msisdn)], "mtc"),
    ] {
        let answer = peer.ask(application, command, &avps);
        let said = match answer.result() {
            3006 => answer.text(292).replace("aaa://", "").replace(".example.net", ""),
            result => result.to_string(),
        };
        assert_eq!(said, wanted, "{command} {}", String::from_utf8_lossy(&avps.concat()));
        assert!(wanted != "5030" || (answer.all(416).len(), answer.all(258).len()) == (1, 1));
    }
    for over in ["cx", "sh", "gx", "gy", "rx", "s6m", "s6t"] {
        let said = card.lookup(&["--over", over, "+447700900200", "--imsi", imsi]).ok();
        assert_eq!(said.matches("result 3006 redirect, host aaa://").count(), 2, "{over}: {said}");
    }
    card.lookup(&["--over", "s6a", "447700900200"]).fails_with(&["s6a has no place"]);
}

#[test]
pub(super) fn the_config_file_changes_the_table() {
    let config = "redirect-cache-s = 60
        [[peer]]\nhost = 'spare.example.net'\nstands-in-for = 'hss2.example.net'
        [[route]]\napplication = 's6a'\ncommands = [318]\ndefault-host = 'hss2.example.net'
        [[route]]\napplication = 'gx'\nidentities = ['imsi']\ndestination = 'ocs'\nunknown-result = 3002
        [[route]]\napplication = 16777265\navps = ['user-name']\ndestination = 'ltehss'";
    let (_node, card) = loaded("--diameter-route redirect", config);
    let (mut peer, unknown) = (open(card.ip, "client", &[CX]), [avp(1, "001019999999999")]);
    let answer = peer.ask(S6A, 318, &unknown);
    assert_eq!(answer.text(292), "aaa://hss2.example.net aaa://spare.example.net");
    assert_eq!([answer.all(261), answer.all(262)], [[[0, 0, 0, 1]], [[0, 0, 0, 60]]]);
    assert_eq!(peer.ask(S6A, 316, &unknown).result(), -5001);
    assert_eq!(peer.ask(S6A, 318, &[avp(1, "001020000000666")]).result(), -5001);
    assert_eq!(peer.ask(GX, 272, &[subscription(0, "447700900200")]).result(), 3002);
    assert_eq!(
        peer.ask(GX, 272, &[subscription(1, "001010000000001")]).text(292),
        "aaa://ocs.example.net"
    );
    let of_eap = avp(1, "0001010000000001@nai.epc.mnc001.mcc001.3gppnetwork.org");
    assert_eq!(peer.ask(16_777_265, 303, &[of_eap]).text(292), "aaa://hss1.example.net");
}
