//! What a node and a card tell systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;

use rustix::process::Signal;

use crate::harness::{Card, Cluster, Node, PATIENCE, eventually, pdba, unique_ip};

struct Supervisor {
    socket: UnixDatagram,
    /// For `NOTIFY_SOCKET`.
    name: PathBuf,
}

impl Supervisor {
    fn at(path: PathBuf) -> Self {
        Self { socket: UnixDatagram::bind(&path).unwrap(), name: path }
    }

    fn with_abstract_name() -> Self {
        let name = format!("pdba-{}", unique_ip());
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap());
        Self { socket: socket.unwrap(), name: format!("@{name}").into() }
    }

    /// Gives all that was said, up to the first message that has each of `parts`.
    #[track_caller]
    fn hears(&self, parts: &[&str]) -> String {
        self.socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let (mut said, mut buffer) = (String::new(), [0; 4096]);
        loop {
            let Ok(length) = self.socket.recv(&mut buffer) else { panic!("no {parts:?}: {said}") };
            let message = str::from_utf8(&buffer[..length]).unwrap();
            said += message;
            if parts.iter().all(|part| message.contains(part)) {
                return said;
            }
        }
    }
}

#[test]
fn a_node_has_its_ports_open_when_it_says_that_it_is_ready_and_says_that_it_stops() {
    let mut node = Node::new(&[]);
    let systemd = Supervisor::at(node.path("notify"));
    node.env.push(("NOTIFY_SOCKET", systemd.name.clone()));
    node.spawn(node.serve());
    assert!(systemd.hears(&["READY=1\n"]).starts_with("STATUS=opening the data folder\n"));
    node.connect().ok("ent_sub(dn 10000)");
    node.signal(Signal::TERM);
    systemd.hears(&["STOPPING=1\n"]);
    assert!(node.wait().success());
}

#[test]
fn a_node_starts_with_no_majority_and_restarts_itself_without_saying_that_it_stops() {
    let (mut cluster, systemd) = (Cluster::new(2, &[]), Supervisor::with_abstract_name());
    cluster[0].env.push(("NOTIFY_SOCKET", systemd.name.clone()));
    cluster[0].launch();
    systemd.hears(&["STATUS=waiting for 2 nodes", "READY=1\n"]);
    cluster[1].launch();
    cluster.in_step();
    cluster[0].cli(&["switchover", "--to", "n0"]).ok();
    systemd.hears(&["STATUS=active\n"]);

    cluster[1].kill();
    eventually("it recovers", || cluster[0].cli(&["recover", "--yes"]).success.then_some(()));
    let said = systemd.hears(&["STATUS=opening"]) + &systemd.hears(&["STATUS=active", "READY=1"]);
    assert!(!said.contains("STOPPING"), "{said}");
}

#[test]
fn a_card_starts_with_no_node_and_says_when_it_answers() {
    let (mut node, systemd) = (Node::new(&[]), Supervisor::with_abstract_name());
    let mut command = pdba();
    command.env("NOTIFY_SOCKET", &systemd.name);
    let card = Card::start_with(command, &[&node], "east 0001", &["--http-port", "6890"]);
    systemd.hears(&["STATUS=card east 0001 has no node", "READY=1\n"]);
    node.start();
    systemd.hears(&["STATUS=answering look-ups\n"]);
    assert_eq!(card.get("/readyz").status(), 200);
    card.signal(Signal::TERM);
    systemd.hears(&["STOPPING=1\n"]);
}
