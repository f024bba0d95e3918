use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::harness::{Card, Node, PATIENCE, unique_ip};

/// Opens `count` sockets from four addresses, which send `start` and no more. Returns once the first is closed.
fn flood(ip: Ipv4Addr, port: u16, count: usize, start: &[u8]) -> Vec<TcpStream> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).unwrap();
    let strangers = [(); 4].map(|()| unique_ip());
    let open = |from: &Ipv4Addr| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((*from, 0)).into()).unwrap();
        socket.connect(&SocketAddr::from((ip, port)).into()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        _ = (&socket).write_all(start);
        TcpStream::from(socket)
    };
    let sockets = Vec::from_iter(strangers.iter().cycle().take(count).map(open));
    let closed = (&sockets[0]).read_to_end(&mut Vec::new());
    assert!(!closed.is_err_and(|error| error.kind() == ErrorKind::WouldBlock), "port {port}");
    sockets
}

#[test]
fn a_flood_of_silent_sockets_keeps_nobody_out_of_a_node() {
    let node = Node::started();
    node.set("connect_timeout_s", "3600");
    let mut early = node.socket();
    let held = flood(node.ip, 5873, 1040, b"conn");
    early.ok("connect()");
    node.connect().ok("status()");
    assert!(node.cli(&["log", "--errors"]).ok().contains("too many sockets have yet to connect"));
    drop(held);

    let held = flood(node.ip, 5880, 530, b"GET /active HTTP/1.1\r\n");
    assert_eq!(node.get("/active").status(), 200);
    drop(held);
    let _held = flood(node.ip, 5874, 2060, b"PRI * HTTP");
    assert_eq!(node.status()["side"], "active");
}

#[test]
fn a_flood_of_silent_sockets_keeps_nobody_out_of_a_card() {
    let node = Node::started();
    let card = Card::start(&[&node], "east 0001", &["--eir-port", "8080"]);
    node.sees_cards(1, "coherent", 0);
    let held = flood(card.ip, 6890, 1040, b"");
    assert_eq!(card.get("/readyz").status(), 200);
    drop(held);
    let _held = flood(card.ip, 8080, 1040, b"P");
    let url =
        format!("http://{}:8080/n5g-eir-eic/v1/equipment-status?pei=imei-350000000000010", card.ip);
    assert_eq!(crate::harness::http::request("GET", &url, &[], b"").unwrap().status(), 200);
}
