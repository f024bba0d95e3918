//! The whole of `deploy/two-sites`, at its own addresses. Only folders are put elsewhere.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::harness::http::request;
use crate::harness::{Node, Pdbi, Peer, eventually, field, pdba, program, run};

const WITNESS: &str = "203.0.113.5";

fn file(place: &str, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/two-sites").join(place).join(name)
}

fn new_member(ip: &str, certs: &Path) -> Node {
    let mut node = Node::new(&[]);
    node.ip = ip.parse().unwrap();
    node.cli_flags = vec![format!("--tls={}", certs.join("admin-x").display())];
    node
}

fn start_member(node: &mut Node, place: &str, tls: &Path) {
    let mut serve = pdba();
    serve.args(["serve", "--config"]).arg(file(place, "pdba.toml"));
    serve.arg("--data").arg(node.path("data")).arg("--tls").arg(tls);
    node.spawn(serve);
}

fn wait_until_ready(node: &Node) {
    eventually(&format!("{} is ready", node.ip), || {
        request("GET", &node.url("/readyz"), &[], b"").filter(|answer| answer.status() == 200)
    });
}

struct Site {
    name: &'static str,
    node: Node,
    proxy: Ipv4Addr,
    cards: [(&'static str, Ipv4Addr); 2],
    others: Vec<Peer>,
}

impl Site {
    fn new(name: &'static str, network: &str, certs: &Path) -> Self {
        let host = |number: u8| format!("{network}.{number}").parse().unwrap();
        let (node, cards) =
            (new_member(&format!("{network}.1"), certs), [("1101", host(20)), ("1102", host(21))]);
        Self { name, node, proxy: host(10), cards, others: Vec::new() }
    }

    fn start(&mut self, certs: &Path) {
        start_member(&mut self.node, self.name, &certs.join(format!("node-{}-1", self.name)));
        let config = file(self.name, "haproxy.cfg");
        self.others
            .push(Peer::start(program("haproxy").args(["-db", "-n", "100", "-f"]).arg(config)));
        for (location, _) in self.cards {
            let text = std::fs::read_to_string(file(self.name, &format!("card-{location}.env")));
            let text = text.unwrap().replace("/etc/pdba/card-tls", "card-all");
            let flags = text.lines().find_map(|line| line.strip_prefix("FLAGS=")).unwrap();
            // As the unit has it.
            let mut card = pdba();
            card.args(["dsm", "--cardloc", location, "--data"]).arg(self.node.path("cards"));
            self.others.push(Peer::start(card.args(flags.split(' ')).current_dir(certs)));
        }
    }

    fn lose(&mut self) {
        self.node.kill();
        self.others.clear();
    }

    /// Ports a DN through this site's proxy, and waits until this site's cards know.
    fn serves(&self, dn: &str) {
        eventually(&format!("a client at {} writes", self.name), || {
            let mut pdbi = Pdbi::open(Ipv4Addr::new(127, 0, 0, 9), self.proxy).ok()?;
            for request in ["connect(txnmode single)", &format!("ent_sub(dn {dn}, rn 7002)")] {
                pdbi.send(request);
                pdbi.try_receive().filter(|it| matches!(field(it, "rc"), Some("0" | "1017")))?;
            }
            Some(())
        });
        self.cards_know(dn);
    }

    fn cards_know(&self, dn: &str) {
        for (_, ip) in self.cards {
            eventually(&format!("the card at {ip} knows {dn}"), || {
                let mut lookup = pdba();
                lookup.args(["lookup", "--card", &ip.to_string(), dn]).args(&self.node.cli_flags);
                run(&mut lookup, b"").stdout.contains("rn 7002").then_some(())
            });
        }
    }
}

#[test]
#[ignore = "needs HAProxy and a network of its own: make test-interop"]
fn either_site_provisions_and_answers_while_the_other_is_lost() {
    let folder = TempDir::new().unwrap();
    let certs = folder.path();
    let holders = "--node east-1 --node west-1 --node witness --card all --admin x";
    run(pdba().arg("certs").arg(certs).args(holders.split(' ')), b"").ok();
    let mut witness = new_member(WITNESS, certs);
    start_member(&mut witness, "witness", &certs.join("node-witness"));
    let mut sites = [Site::new("east", "192.0.2", certs), Site::new("west", "198.51.100", certs)];
    sites.iter_mut().for_each(|site| site.start(certs));
    [&witness, &sites[0].node, &sites[1].node].into_iter().for_each(wait_until_ready);
    let settings = [
        ("proxies", "192.0.2.10,198.51.100.10"),
        ("allow", "127.0.0.9=write,198.51.100.0/24=write"),
        ("active_preferred", "east"),
    ];
    for (name, value) in settings {
        eventually(&format!("{name} is set"), || {
            sites[0].node.cli(&["settings", "set", name, value]).success.then_some(())
        });
    }
    sites[0].serves("10000");
    sites[1].serves("10001");
    let soap = format!("http://{}:5876/?wsdl", sites[1].proxy);
    eventually("the proxy passes SOAP on", || request("GET", &soap, &[], b""));

    for (lost, left, dn) in [(0, 1, "10002"), (1, 0, "10003")] {
        sites[lost].lose();
        sites[left].serves(dn);
        assert_eq!(witness.get("/active").status(), 503);
        sites[lost].start(certs);
        wait_until_ready(&sites[lost].node);
        sites[lost].cards_know(dn);
    }
    for site in &sites {
        ["10000", "10001", "10002", "10003"].into_iter().for_each(|dn| site.cards_know(dn));
    }
}
