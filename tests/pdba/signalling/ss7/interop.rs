//! Other people's SS7.

use std::fs;

use super::{links, loaded, relays, services};
use crate::admin::repository;
use crate::harness::ss7::{HEARD, sri, titled};
use crate::harness::{Card, Peer, eventually, pdba, program, python_tool, run, unique_ip};
use crate::signalling::vectors::{card_of, provisioned};
use crate::signalling::{tshark, with_sctp};

#[test]
#[ignore = "needs tshark: make test-interop"]
fn tshark_decodes_all_that_the_other_tests_are_sent() {
    services::every_worked_question_gets_its_reply();
    services::an_sri_is_answered_by_its_records_entity_and_portability_type();
    services::the_options_say_how_numbers_are_read_and_written();
    services::tcap_refuses_what_it_cannot_serve_and_waits_for_a_question_that_follows();
    relays::a_relay_applies_every_field_of_the_entity();
    relays::gflex_finds_the_hlr_by_each_kind_of_title();
    relays::options_relay_a_ported_out_call_and_prefer_the_imsi_of_the_message();
    relays::a_relay_cannot_loop();
    links::a_malformed_message_gets_its_error_and_leaves_the_link_up();
    links::a_card_carries_traffic_only_while_it_has_a_copy_to_trust();
    links::a_relay_takes_the_other_stp_while_the_first_cannot_reach_its_point_code();
    links::a_silent_link_is_closed_missed_and_made_again();
    links::a_point_code_with_no_sccp_is_left_out_and_asked_after();
    links::a_card_that_is_overridden_stands_by_until_its_mate_has_gone();
    let heard = HEARD.take();
    assert!(heard.len() > 150);
    tshark::decodes(&heard, "-S 2905,2905,3", "m3ua");
}

#[test]
#[ignore = "needs tshark: make test-interop"]
fn tshark_reads_the_trace_of_one_number() {
    let (_node, card, mut peer) =
        loaded("", "--trace-number 447700900123 --trace-file one.pcap", "");
    for dn in ["447700900200", "447700900123", "447700900999", "447700900123"] {
        peer.ask(&titled(6, 1, "447700900010"), &sri(1, dn));
    }
    let file = card.folder.path().join("one.pcap");
    let count = |filter| tshark::matching(&file, filter).lines().count();
    eventually("it is written", || (count("gsm_map") == 4).then_some(()));
    assert_eq!(
        [count("mtp3.opc == 100 && e164.msisdn == \"447700900123\""), count(tshark::WARNINGS)],
        [2, 0]
    );
}

#[test]
#[ignore = "needs pycrate: make test-interop"]
fn pycrate_asks_each_service() {
    let (_node, card, _) = loaded("", "", "");
    let mut python = python_tool("python");
    run(
        python.arg(repository("tests/samples/signalling/ask_ss7.py")).arg(card.ip.to_string()),
        b"",
    )
    .ok();
}

#[test]
#[ignore = "needs osmo-stp, and SCTP or User-Mode Linux: make test-interop"]
fn the_answers_go_on_through_osmo_stp_when_one_of_two_cards_is_killed() {
    with_sctp(|| {
        let (node, stp) = (provisioned(), unique_ip());
        let mut cards = [1, 2].map(|number| {
            let link = format!(
                "[[link]]\nname = 'stp'\nconnect = '{stp}'\nlocal-port = 2906\nrouting-context = 2"
            );
            card_of(
                &node,
                &format!("east 000{number}"),
                "--point-code 200 --ss7-config CONFIG",
                &link,
            )
        });
        let asp = |number: usize| {
            format!(
                " asp card{number} 2906 2905 m3ua\n  local-ip {stp}\n  remote-ip {}\n  role sg\n  sctp-role server\n",
                cards[number].ip
            )
        };
        let config =
            fs::read_to_string(repository("tests/samples/signalling/osmo-stp.cfg")).unwrap();
        fs::write(
            node.path("stp.cfg"),
            config.replace("CARDS\n", &(asp(0) + &asp(1))).replace("STP", &stp.to_string()),
        )
        .unwrap();
        let _stp = Peer::start(program("osmo-stp").arg("-c").arg(node.path("stp.cfg")));
        for card in &cards {
            eventually("its link is active", || {
                card.metric("pdba_dsm_peer_up", "stp").filter(|up| *up == 1.0)
            });
        }
        let ask = |over| {
            let way = ["--point-code", "200", "--from-point-code", "100", "--routing-context", "1"];
            run(
                pdba()
                    .args(["lookup", "--card", &stp.to_string(), "--over", over, "447700900123"])
                    .args(way),
                b"",
            )
        };
        let found = |card: &Card| {
            card.metric("pdba_dsm_questions_total", r#"protocol="ss7",result="found""#)
        };
        let is_answered = || ask("sri").stdout.contains("roaming-number 7002447700900123");
        eventually("both cards have answered", || {
            (is_answered() && cards.iter().all(|card| found(card) > Some(0.0))).then_some(())
        });
        assert!(ask("sri-sm").ok().contains("relayed, point-code 400"));
        cards[0].kill();
        let before = found(&cards[1]).unwrap();
        assert!((0..10).all(|_| is_answered()));
        assert_eq!(found(&cards[1]), Some(before + 10.0));
    });
}
