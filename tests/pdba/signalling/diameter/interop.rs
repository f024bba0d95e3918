//! Other people's Diameter.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::{FLAGS, PORT, base, check, loaded, open, proxy, routing, sh};
use crate::admin::repository;
use crate::harness::diameter::{Diameter, HEARD, S6A, S13, avp, capabilities};
use crate::harness::ss7::{M3ua, message};
use crate::harness::{Card, Node, Peer, eventually, program, python_tool, run};
use crate::signalling::vectors::{card_of, provisioned};
use crate::signalling::{tshark, with_sctp};

#[test]
#[ignore = "needs tshark: make test-interop"]
fn tshark_decodes_all_that_the_other_tests_are_sent() {
    base::every_worked_question_gets_a_reply_of_the_same_meaning();
    base::a_bad_request_gets_its_own_error_and_the_connection_goes_on();
    base::only_a_peer_with_a_common_application_at_its_own_address_is_let_in();
    base::a_peer_may_repeat_its_capabilities_but_not_change_them();
    base::a_card_with_no_copy_is_too_busy();
    base::a_listed_peer_is_watched_connected_again_missed_and_told_of_a_stop();
    base::when_both_sides_connect_the_higher_name_gives_up_its_own_connection();
    routing::each_interface_finds_its_server_by_each_kind_of_identity();
    routing::the_config_file_changes_the_table();
    proxy::a_request_goes_to_its_server_and_a_servers_own_comes_back();
    proxy::a_stand_in_takes_what_a_server_refuses_drops_or_sits_on();
    sh::an_update_needs_the_next_sequence_number_whoever_wrote_last();
    sh::a_subscriber_is_told_of_other_peoples_changes_until_it_answers();
    sh::a_pool_is_served_under_any_name_until_a_subscription_expires();
    // The answer to a command that does not exist must repeat it.
    let is_real = |message: &Vec<u8>| ![[1, 69], [3, 231]].contains(&[message[6], message[7]]);
    let heard = Vec::from_iter(HEARD.take().into_iter().filter(is_real));
    assert!(heard.len() > 200);
    tshark::decodes(&heard, "-T 3868,40000", "diameter");
}

#[test]
#[ignore = "needs python-diameter: make test-interop"]
fn python_diameter_checks_a_handset_is_redirected_and_uses_sh() {
    let (_node, card) = loaded("--diameter-route redirect", "");
    let mut udr = Node::new(&["--sh-port", "3868", "--diameter-host", "udr.example.net"]);
    udr.start();
    sh::create(&udr);
    let mut python = python_tool("python");
    python.arg(repository("tests/samples/signalling/ask_diameter.py"));
    run(python.args([card.ip.to_string(), udr.ip.to_string()]), b"").ok();
}

#[test]
#[ignore = "needs a network of its own: make test-interop"]
fn a_stranger_gets_no_diameter_or_m3ua() {
    let (node, ip) = (provisioned(), "198.51.100.9");
    let from_afar = |card: &Card, port| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::new(ip.parse().unwrap(), 0).into()).unwrap();
        socket.connect(&SocketAddr::from((card.ip, port)).into()).unwrap();
        TcpStream::from(socket)
    };
    let listed = "[[peer]]\nhost = 'mme.example.net'\nfrom = '198.51.100.9'";
    for (flags, config, result, has_link) in [
        ("", "", 3010, false),
        ("--allow 198.51.100.0/24", "", 2001, true),
        ("", listed, 2001, false),
    ] {
        let ss7 = "--point-code 200 --m3ua-port 2905 --m3ua-transport tcp";
        let card = card_of(&node, "east 0001", &format!("{FLAGS} {ss7} {flags}"), config);
        open(card.ip, "near", &[S13]);
        let mut peer = Diameter::new(from_afar(&card, PORT), "mme");
        assert_eq!(peer.ask(0, 257, &capabilities(&[S13])).result(), result, "{flags}{config}");
        let mut link = M3ua::new(from_afar(&card, 2905));
        link.send(&message([3, 1], &[]));
        assert_eq!(link.receive().is_some(), has_link, "{flags}{config}");
    }
}

#[test]
#[ignore = "needs freeDiameter and a network of its own: make test-interop"]
fn freediameter_relays_to_a_card_and_follows_its_redirect() {
    let (node, card) = loaded("--diameter-route redirect --allow 198.51.100.7", "");
    let holder = ["certs", "certs", "--node", "relay=relay.example.net"];
    run(crate::harness::pdba().args(holder).current_dir(node.path("")), b"").ok();
    let page = fs::read_to_string(repository("docs/look-ups/diameter.md")).unwrap();
    let example =
        page.lines().filter(|it| it.starts_with("ConnectPeer") || it.starts_with("LoadExtension"));
    let example = Vec::from_iter(example).join("\n").replace("192.0.2.20", &card.ip.to_string());
    let own = "certs/node-relay";
    let config = format!(
        "Identity = \"relay.example.net\"; Realm = \"relay.example\"; Port = 3869; SecPort = 0; No_SCTP; No_IPv6;\n\
         ListenOn = \"198.51.100.7\"; TLS_Cred = \"{own}/cert.pem\", \"{own}/key.pem\"; TLS_CA = \"{own}/ca.pem\";\n\
         LoadExtension = \"acl_wl.fdx\" : \"peers\";\n{example}\n"
    );
    fs::write(node.path("peers"), "ALLOW_IPSEC *.example.net\n").unwrap();
    fs::write(node.path("relay.conf"), config).unwrap();
    let _relay =
        Peer::start(program("freeDiameterd").args(["-c", "relay.conf"]).current_dir(node.path("")));
    eventually("the relay is open", || {
        card.metric("pdba_dsm_peer_up", "relay").filter(|up| *up == 1.0)
    });
    let through = |name, id| {
        eventually("the relay takes a peer", || Diameter::open("198.51.100.7:3869", name, id))
    };
    let mut mme = through("mme", &[S13, S6A]);
    assert_eq!(check(&mut mme, "35000000000001").all(1445), [[0, 0, 0, 1]]);

    let mut hss1 = through("hss1", &[S6A]);
    hss1.ask(0, 280, &[]);
    let request = mme.request(S6A, 318, &[avp(293, "card.example.net"), avp(1, "001010000000001")]);
    mme.send(&request);
    assert_eq!(hss1.serve(2001).all(263), request.all(263));
    assert_eq!(mme.receive().unwrap().text(264), "hss1.example.net");
    assert!(
        card.metric("pdba_dsm_questions_total", r#"protocol="diameter",result="found""#)
            >= Some(1.0)
    );
}

#[test]
#[ignore = "needs a kernel with SCTP, or User-Mode Linux: make test-interop"]
fn a_request_crosses_a_proxy_over_multi_homed_sctp() {
    with_sctp(|| {
        let (node, second) = (provisioned(), crate::harness::unique_ip());
        let flags = "--diameter-port 3868 --diameter-config CONFIG --diameter-route";
        let sctp =
            format!("{flags} redirect --diameter-transport sctp --diameter-host hss1.example.net");
        let far = card_of(&node, "east 0001", &sctp, &format!("more-addresses = ['{second}']"));
        let peer = format!(
            "[[peer]]\nhost = 'hss1.example.net'\ntransport = 'sctp'\nconnect = ['{}', '{second}']",
            far.ip
        );
        let near = card_of(
            &node,
            "east 0002",
            &format!("{flags} proxy --diameter-host card.example.net"),
            &peer,
        );
        node.has_cards_in_step(2);
        eventually("they are connected", || {
            near.metric("pdba_dsm_peer_up", "hss1").filter(|up| *up == 1.0)
        });
        let associations = fs::read_to_string("/proc/net/sctp/assocs").unwrap();
        assert!(associations.contains(&second.to_string()), "{associations}");
        let mut mme = open(near.ip, "mme", &[S6A]);
        for _ in 0..100 {
            let answer = mme.ask(S6A, 318, &[avp(1, "001010000000001")]);
            assert_eq!((answer.result(), answer.text(264)), (3006, "hss1.example.net".into()));
        }
        let said =
            far.lookup(&["--over", "s13", "--transport", "sctp", "--imei", "35000000000002"]).ok();
        assert!(said.contains("status grey"), "{said}");
    });
}
