//! Cards against other people's software. `make test-interop` installs it and runs these.

use std::net::UdpSocket;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::lookups::{enum_name, loaded};
use crate::harness::{Peer, eventually, pdba, program, run, unique_ip};

#[test]
#[ignore = "needs dig: make test-interop"]
fn dig_gets_the_routing_number_over_udp_and_tcp() {
    let (_node, card) = loaded(&["--enum-port", "5353", "--enum-rn-context", "+44"]);
    let dig = |options: &[&str]| {
        let mut command = Command::new("dig");
        command.args([&format!("@{}", card.ip), "-p", "5353", &enum_name("447700900123"), "NAPTR"]);
        run(command.args(options), b"").ok()
    };
    for transport in ["+notcp", "+tcp", "+noedns"] {
        let record =
            r#"100 20 "u" "E2U+pstn:tel" "!^.*$!tel:+447700900123;npdi;rn=7002;rn-context=+44!" ."#;
        assert_eq!(dig(&["+short", transport]).trim(), record);
    }
    assert!(dig(&["+edns=1", "+noednsnegotiation"]).contains("status: BADVERS"));
}

#[test]
#[ignore = "needs curl: make test-interop"]
fn curl_checks_a_handset_over_both_versions_of_http() {
    let (_node, card) = loaded(&["--eir-port", "8080"]);
    let url =
        format!("http://{}:8080/n5g-eir-eic/v1/equipment-status?pei=imei-350000000000010", card.ip);
    for (flag, version) in [("--http2-prior-knowledge", "2"), ("--http1.1", "1.1")] {
        let said = run(
            Command::new("curl").args([
                "-sS",
                "--noproxy",
                "*",
                flag,
                "-w",
                " %{http_version} %{content_type}",
                &url,
            ]),
            b"",
        );
        assert_eq!(said.ok(), format!("{{\"status\":\"BLACKLISTED\"}} {version} application/json"));
    }
}

pub(super) struct Kamailio(pub Child);

impl Drop for Kamailio {
    fn drop(&mut self) {
        // It ends its own children only if it is asked.
        _ = (kill_process(Pid::from_child(&self.0), Signal::TERM), self.0.wait());
    }
}

#[test]
#[ignore = "needs Kamailio and port 53: make test-interop"]
fn kamailio_routes_a_call_to_the_network_that_the_number_is_ported_to() {
    let (node, card) = loaded(&[
        "--enum-port",
        "53",
        "--enum-rn-context",
        "+44",
        "--enum-sip-domain",
        "example.net",
    ]);
    let [caller, first, second] = [(); 3].map(|()| UdpSocket::bind((unique_ip(), 5060)).unwrap());
    let proxy = unique_ip();
    let example =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/look-ups/kamailio.cfg"))
            .unwrap();
    let ip = |socket: &UdpSocket| socket.local_addr().unwrap().ip().to_string();
    let config = example
        .replace("192.0.2.1", &proxy.to_string())
        .replace("198.51.100.1", &ip(&first))
        .replace("203.0.113.1", &ip(&second));
    std::fs::write(node.path("kamailio.cfg"), config).unwrap();
    std::fs::write(node.path("resolv.conf"), format!("nameserver {}\n", card.ip)).unwrap();
    // Kamailio asks the system's resolver, which is the card only within this mount namespace.
    let script = "mount --bind resolv.conf /etc/resolv.conf && PATH=$PATH:/usr/sbin exec kamailio -DD -E -f \"$PWD/kamailio.cfg\" -Y \"$PWD\"";
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script]).current_dir(node.path("")).stdout(Stdio::null());
    let _kamailio = Kamailio(command.spawn().unwrap());

    let calls_reach = |number: &str, network: &UdpSocket, rn: &str| {
        network.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let from = caller.local_addr().unwrap();
        let invite = format!(
            "INVITE sip:+{number}@{proxy} SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{number}{rn}\r\nFrom: <sip:a@{from}>;tag=1\r\n\
             To: <sip:+{number}@{proxy}>\r\nCall-ID: {number}{rn}\r\nCSeq: 1 INVITE\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n"
        );
        let routed = format!(
            "INVITE sip:+{number};npdi;rn={rn};rn-context=+44@example.net;user=phone SIP/2.0"
        );
        eventually(&routed, || {
            caller.send_to(invite.as_bytes(), (proxy, 5060)).unwrap();
            let mut received = [0; 2000];
            let length = network.recv(&mut received).ok()?;
            received[..length].starts_with(routed.as_bytes()).then_some(())
        });
    };
    calls_reach("447700900123", &second, "7002");
    calls_reach("447700900124", &first, "7001");
    node.connect().ok("ent_sub(dn 447700900124, rn 7002)");
    calls_reach("447700900124", &second, "7002");
}

fn comes_to_resolve(server: &str, more: &[&str]) {
    let mut dig = Command::new("dig");
    dig.args([
        &format!("@{server}"),
        "+short",
        "+time=1",
        "+tries=1",
        &enum_name("447700900123"),
        "NAPTR",
    ]);
    dig.args(more);
    eventually("the number resolves", || {
        run(&mut dig, b"").stdout.contains("rn=7002").then_some(())
    });
}

#[test]
#[ignore = "needs BIND and Unbound: make test-interop"]
fn bind_and_unbound_have_a_card_as_a_stub_zone() {
    let (node, card) = loaded(&["--enum-port", "53", "--enum-zone", "4.4.e164.arpa"]);
    let (folder, card) = (node.path("."), card.ip);
    let (folder, unbound) = (folder.display(), unique_ip());
    let config = format!(
        "server:\n interface: {unbound}\n username: \"\"\n chroot: \"\"\n directory: \"{folder}\"\n pidfile: \"\"\n \
         use-syslog: no\n do-ip6: no\n do-not-query-localhost: no\n module-config: \"iterator\"\n \
         qname-minimisation-strict: yes\n use-caps-for-id: yes\n local-zone: \".\" refuse\n \
         local-zone: \"4.4.e164.arpa.\" transparent\n\
         stub-zone:\n name: \"4.4.e164.arpa.\"\n stub-addr: {card}\n stub-prime: yes\n"
    );
    std::fs::write(node.path("unbound.conf"), config).unwrap();
    let _unbound =
        Peer::start(program("unbound").args(["-d", "-c"]).arg(node.path("unbound.conf")));
    comes_to_resolve(&unbound.to_string(), &[]);

    // With a root zone of its own, it asks no other server. It listens only on an interface's own address.
    let root = ". 60 IN SOA x. x. 1 1 1 1 1\n. 60 IN NS x.\nx. 60 IN A 127.0.0.1\n";
    let config = format!(
        "options {{ directory \"{folder}\"; pid-file none; session-keyfile none; dnssec-validation no; notify no;\n\
         listen-on port 5354 {{ 127.0.0.1; }}; listen-on-v6 {{ none; }}; }};\ncontrols {{ }};\n\
         zone \".\" {{ type primary; file \"root.zone\"; }};\n\
         zone \"4.4.e164.arpa\" {{ type stub; primaries {{ {card}; }}; }};\n"
    );
    std::fs::write(node.path("root.zone"), root).unwrap();
    std::fs::write(node.path("named.conf"), config).unwrap();
    let _bind = Peer::start(
        program("named").args(["-g", "-4", "-n", "1", "-c"]).arg(node.path("named.conf")),
    );
    comes_to_resolve("127.0.0.1", &["-p", "5354"]);
}

#[test]
#[ignore = "needs dig and a network of its own: make test-interop"]
fn a_card_on_all_addresses_replies_from_the_one_that_was_asked() {
    let (node, _card) = loaded(&[]);
    let cases = [
        ("0.0.0.0", "5361", "127.0.0.53", "127.0.0.1"),
        ("::", "5362", "127.0.0.53", "127.0.0.1"),
        ("::", "5363", "fd00::53", "::1"),
    ];
    for (listen, port, asked, from) in cases {
        let mut card = pdba();
        card.args(["dsm", "--from", &node.ip.to_string(), "--clli", "all", "--cardloc", port]);
        let _card = Peer::start(card.args(["--listen", listen, "--enum-port", port]));
        comes_to_resolve(asked, &["-p", port, "-b", from, "+notcp"]);
    }
}

#[test]
#[ignore = "needs curl: make test-interop"]
fn curl_checks_a_handset_over_mutual_tls() {
    let folder = tempfile::tempdir().unwrap();
    super::nrf::write_certificate(folder.path());
    let path = |name: &str| folder.path().join(name).display().to_string();
    let (_node, card) =
        loaded(&["--eir-port", "8443", "--eir-tls", &path("."), "--eir-mutual-tls"]);
    let curl = |more: &[&str]| {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "-w", " %{http_version}", "--cacert", &path("ca.pem")]);
        curl.args(["--connect-to", &format!("localhost:8443:{}:8443", card.ip)]).args(more);
        run(
            curl.arg(
                "https://localhost:8443/n5g-eir-eic/v1/equipment-status?pei=imei-350000000000010",
            ),
            b"",
        )
    };
    for (flag, version) in [("--http2", "2"), ("--http1.1", "1.1")] {
        let said = curl(&[flag, "--cert", &path("cert.pem"), "--key", &path("key.pem")]).ok();
        assert_eq!(said, format!(r#"{{"status":"BLACKLISTED"}} {version}"#));
    }
    assert!(!curl(&[]).success);
}
