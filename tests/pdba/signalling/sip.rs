//! The redirect server.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use super::interop::Kamailio;
use super::tshark;
use super::vectors::{card_of, loaded};
use crate::admin::repository;
use crate::harness::{Card, Node, PATIENCE, eventually, program, run, unique_ip};

const FLAGS: &str = "--sip-port 5060 --sip-rn-context +44";
const PORTED: &str = "sip:+447700900123;npdi;rn=7002;rn-context=+44@example.net;user=phone";

fn request(method: &str, uri: &str, via: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {via};branch=z9hG4bK{method}\r\nMax-Forwards: 70\r\n\
         From: <sip:ann@example.net>;tag=1\r\nTo: <sip:bob@example.net>\r\nCall-ID: {method}@{}\r\n\
         CSeq: 1 {method}\r\nContent-Length: 0\r\n\r\n",
        uri.len()
    )
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind((unique_ip(), 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> Option<String> {
    let mut bytes = [0; 4096];
    socket.recv(&mut bytes).ok().map(|length| String::from_utf8_lossy(&bytes[..length]).into())
}

fn exchange(card: &Card, from: &UdpSocket, message: &str) -> String {
    from.send_to(message.as_bytes(), (card.ip, 5060)).unwrap();
    receive(from).unwrap()
}

/// Gives all that it was sent.
fn ask_everything() -> Vec<Vec<u8>> {
    let ((_node, card), from, mut heard) = (loaded(FLAGS, ""), socket(), Vec::new());
    let (own, sample) =
        (from.local_addr().unwrap(), include_str!("../../samples/signalling/invite.sip"));
    let reply = exchange(&card, &from, sample);
    let tag = &reply.split_once("no>;tag=").unwrap().1[..16];
    let wanted = format!(
        "SIP/2.0 302 Moved Temporarily\r\nVia: SIP/2.0/UDP proxy.example.net:5070;branch=z9hG4bK2;rport={};received={}, \
         SIP/2.0/UDP [2001:db8::1];branch=z9hG4bK1\r\nVia: SIP/2.0/TCP\r\n 192.0.2.1;branch=z9hG4bK0\r\n\
         From: \"A; <b>, \\\"c\\\"\" <sip:ann@example.net>;tag=1\r\nTo: <sip:+447700900999@example.net;tag=no>;tag={tag}\r\n\
         Call-ID: call@example.net\r\nCSeq: 7 INVITE\r\nContact: <{PORTED}>\r\nContent-Length: 0\r\n\r\n",
        own.port(),
        own.ip()
    );
    assert_eq!([reply.clone(), exchange(&card, &from, sample)], [wanted.clone(), wanted]);

    let (via, number) = (own.to_string(), "sip:+447700900123@example.net");
    let invite = |uri| request("INVITE", uri, &via);
    for silent in
        [request("ACK", number, &via), request("CANCEL", number, &via), reply, "\0\r\n".into()]
    {
        from.send_to(silent.as_bytes(), (card.ip, 5060)).unwrap();
    }
    for (message, status, has) in [
        (
            invite("sip:447700900999@[::1]:5080"),
            302,
            "<sip:+447700900999;npdi@[::1]:5080;user=phone>",
        ),
        (invite("tel:+44-7700-900123"), 302, "<tel:+447700900123;npdi;rn=7002;rn-context=+44>"),
        (
            invite(number).replace("h: 0\r\n\r\n", "h: 9000\r\n\r\n") + &"v".repeat(9000),
            302,
            PORTED,
        ),
        (invite(number).replace("\r\n", "\n"), 302, PORTED),
        (invite("sip:bob@example.net"), 404, ""),
        (invite("sip:07700900123@example.net"), 404, ""),
        (invite("sip:+4477009001234567@example.net"), 404, ""),
        (invite("sips:+447700900123@example.net"), 416, ""),
        (invite("sip:+447700900123@fc00::1"), 400, ""),
        (invite("mailto:a@example.net"), 416, ""),
        (invite("sip:+447700900123@a>b"), 400, ""),
        (invite(number).replace("Call-ID", "Call"), 400, ""),
        (invite(number).replace("h: 0", "h: 10"), 400, ""),
        (invite(number).replace("1 INVITE", "1 BYE"), 400, ""),
        (invite(number).replacen("SIP/2.0", "SIP/3.0", 1), 505, ""),
        (request("OPTIONS", "sip:example.net", &via), 200, "Allow: INVITE"),
        (request("REGISTER", "sip:example.net", &via), 405, "Allow: INVITE"),
    ] {
        let reply = exchange(&card, &from, &message);
        assert!(
            reply.starts_with(&format!("SIP/2.0 {status} ")) && reply.contains(has),
            "{message}{reply}"
        );
        assert!(!reply.contains("received"));
        heard.push(reply.into());
    }

    // With no rport, it goes to the source's address and the Via's port.
    let elsewhere = UdpSocket::bind((own.ip(), 0)).unwrap();
    let message = request("INVITE", number, &format!("192.0.2.1:{}", own.port()));
    elsewhere.send_to(message.as_bytes(), (card.ip, 5060)).unwrap();
    assert!(receive(&from).unwrap().contains(&format!(";received={}\r\n", own.ip())));
    heard
}

#[test]
fn each_request_over_udp_gets_its_response_at_the_right_port() {
    ask_everything();
}

#[test]
fn over_tcp_a_message_ends_where_its_length_says() {
    let (_node, card) =
        loaded(&format!("{FLAGS} --enum-port 5353 --enum-sip-domain gw.example.net"), "");
    let mut socket = TcpStream::connect((card.ip, 5060)).unwrap();
    socket.set_nodelay(true).unwrap();
    let options = request("OPTIONS", "sip:a", "a");
    let with_body = request("INVITE", "tel:+447700900123", "a")
        .replace("h: 0", &format!("h: {}", options.len()));
    let too_long = request("INVITE", "tel:+447700900123", "a").replace("h: 0", "h: 4000000000");
    let all = format!("\r\n\r\n\r\n{with_body}{options}{options}{too_long}");
    all.as_bytes().chunks(7).for_each(|piece| socket.write_all(piece).unwrap());
    let lines = BufReader::new(socket).lines().map(Result::unwrap);
    let said = Vec::from_iter(
        lines.enumerate().filter(|(at, it)| *at == 0 || it.starts_with("SIP/")).map(|it| it.1),
    );
    assert_eq!(
        said,
        ["", "SIP/2.0 302 Moved Temporarily", "SIP/2.0 200 OK", "SIP/2.0 400 False Content-Length"]
    );

    let said = card.lookup(&["--over", "sip", "+447700900123", "--json"]).ok();
    assert!(said.contains(&PORTED.replace('@', "@gw.")), "{said}");
    let over_enum =
        ["lookup", "--over", "enum", "--card", &format!("{}:5353", card.ip), "447700900123"];
    assert!(
        run(crate::harness::pdba().args(over_enum), b"")
            .ok()
            .contains("tel:+447700900123;npdi;rn=7002")
    );
}

#[test]
fn a_card_with_no_copy_is_unavailable() {
    let (card, from) = (card_of(&Node::new(&[]), "east 0001", FLAGS, ""), socket());
    eventually("the port is open", || TcpStream::connect((card.ip, 5060)).ok());
    for method in ["INVITE", "OPTIONS"] {
        assert!(
            exchange(&card, &from, &request(method, "tel:+447700900123", "a;rport"))
                .starts_with("SIP/2.0 503")
        );
    }
}

#[test]
#[ignore = "needs tshark: make test-interop"]
fn interop_tshark_decodes_every_response() {
    tshark::decodes(&ask_everything(), "-u 5060,5060", "sip");
}

#[test]
#[ignore = "needs SIPp: make test-interop"]
fn interop_sipp_is_redirected_over_udp_and_tcp() {
    let (node, card) = loaded(FLAGS, "");
    for transport in ["u1", "t1"] {
        let mut sipp = program("sipp");
        sipp.args(["-sf", &repository("tests/samples/signalling/redirected.xml"), "-t", transport]);
        sipp.args([
            "-i",
            &unique_ip().to_string(),
            "-m",
            "200",
            "-r",
            "200",
            "-timeout",
            "60",
            "-timeout_error",
        ]);
        run(sipp.arg("-nostdin").arg(card.ip.to_string()).current_dir(node.path("")), b"").ok();
    }
    assert!(
        card.metric("pdba_dsm_questions_total", r#"protocol="sip",result="found""#) >= Some(400.0)
    );
}

#[test]
#[ignore = "needs Kamailio: make test-interop"]
fn interop_kamailio_follows_the_redirect() {
    let (caller, gateway, proxy) = (socket(), socket(), unique_ip());
    let to = gateway.local_addr().unwrap();
    let (node, card) = loaded(&format!("{FLAGS} --sip-domain {to}"), "");
    let example =
        std::fs::read_to_string(repository("docs/look-ups/kamailio-redirect.cfg")).unwrap();
    let config = example
        .replace("192.0.2.20", &card.ip.to_string())
        .replace("192.0.2.1", &proxy.to_string());
    std::fs::write(node.path("kamailio.cfg"), config).unwrap();
    let mut command = program("kamailio");
    command.args(["-DD", "-E", "-f"]).arg(node.path("kamailio.cfg")).arg("-Y").arg(node.path(""));
    let _kamailio = Kamailio(command.stdout(std::process::Stdio::null()).spawn().unwrap());
    gateway.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let invite = request(
        "INVITE",
        &format!("sip:+447700900123@{proxy}"),
        &caller.local_addr().unwrap().to_string(),
    );
    let routed = eventually("the call reaches the gateway", || {
        caller.send_to(invite.as_bytes(), (proxy, 5060)).unwrap();
        receive(&gateway)
    });
    assert!(
        routed.starts_with(&format!("INVITE {} ", PORTED.replace("example.net", &to.to_string()))),
        "{routed}"
    );
}
