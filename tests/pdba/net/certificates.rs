use std::fs;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::harness::{Card, Cluster, Node, PATIENCE, eventually, pdba, run};

struct Authority(TempDir);

impl Authority {
    fn new(flags: &str) -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.issue(flags);
        authority
    }

    fn issue(&self, flags: &str) {
        run(pdba().arg("certs").arg(self.0.path()).args(flags.split(' ')), b"").ok();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn flag(&self, holder: &str) -> String {
        format!("--tls={}", self.path(holder).display())
    }

    /// Each node has the certificate of its name, and commands that of the admin `ops`.
    fn started_cluster(&self, size: usize) -> Cluster {
        let mut cluster = Cluster::new(size, &[]);
        for (number, node) in cluster.nodes.iter_mut().enumerate() {
            node.flags.push(self.flag(&format!("node-n{number}")));
            node.cli_flags = vec![self.flag("admin-ops")];
        }
        cluster.start()
    }

    fn serial(&self, holder: &str) -> String {
        let listed = run(pdba().arg("certs").arg(self.0.path()).arg("--list"), b"").ok();
        let row = listed.lines().find_map(|line| line.strip_prefix(&format!("{holder} ")));
        row.unwrap().split_whitespace().next().unwrap().into()
    }
}

fn copy(from: &Path, to: &Path, files: &[&str]) {
    files.iter().for_each(|file| _ = fs::copy(from.join(file), to.join(file)).unwrap());
}

const OWN: &[&str] = &["cert.pem", "key.pem"];
const ALL: &[&str] = &["ca.pem", "cert.pem", "key.pem"];

fn comes_to_have_no_alarm_of_certificates(node: &Node) {
    eventually("no alarm is about a certificate", || {
        let alarms = node.cli(&["alarms", "--direct"]);
        (alarms.success && !alarms.stdout.contains("certificate")).then_some(())
    });
}

type Stream = StreamOwned<ClientConnection, TcpStream>;

/// Shows the holder's certificate, and sends `start`. Fails unless an answer begins.
fn talk(holder: &Path, role: &str, to: (Ipv4Addr, u16), start: &[u8]) -> io::Result<Stream> {
    let pem = |name| CertificateDer::from_pem_file(holder.join(name)).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(pem("ca.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(holder.join("key.pem")).unwrap();
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let config = config.with_client_auth_cert(vec![pem("cert.pem")], key).unwrap();
    let name = format!("{role}.pdba.invalid").try_into().unwrap();
    let socket = TcpStream::connect(to)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut stream = StreamOwned::new(ClientConnection::new(config.into(), name).unwrap(), socket);
    stream.write_all(start)?;
    stream.read_exact(&mut [0]).map(|()| stream)
}

const GET: &[u8] = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";

#[test]
fn a_cluster_moves_to_another_authority_without_a_restart() {
    let old = Authority::new("--node n0 --node n1 --admin ops --days 20");
    let new = Authority::new("--node n0 --node n1 --admin ops");
    let mut cluster = old.started_cluster(2);
    let (node, folder) = (&cluster[0], old.path("node-n0"));
    assert!(node.raises("certificate_expiring").contains("node-n0/cert.pem expires at 2"));
    let series =
        format!("pdba_certificate_expiry_seconds{{file=\"{}/cert.pem\"}}", folder.display());
    let first_end = node.metric(&series).unwrap();

    let is_refused = |why: &str| {
        eventually(why, || node.raises("certificate_unusable").contains(why).then_some(()));
        node.comes_to_log(why);
    };
    fs::write(folder.join("cert.pem"), &fs::read(new.path("node-n0/cert.pem")).unwrap()[..300])
        .unwrap();
    is_refused("cert.pem is cut short");
    copy(&new.path("node-n0"), &folder, &["cert.pem"]);
    is_refused("key.pem does not go with cert.pem");
    copy(&new.path("node-n0"), &folder, OWN);
    is_refused("ca.pem does not vouch for cert.pem");
    copy(&old.path("admin-ops"), &folder, OWN);
    is_refused("does not have the role node");

    for number in 0..2 {
        let holder = format!("node-n{number}");
        copy(&new.path(&holder), &old.path(&holder), ALL);
        cluster[number].cli_flags = vec![new.flag("admin-ops")];
        comes_to_have_no_alarm_of_certificates(&cluster[number]);
    }
    assert!(cluster[0].metric(&series).unwrap() > first_end);
    talk(&new.path("admin-ops"), "node", (cluster[0].ip, 5880), GET).unwrap();
    // The other must now dial it, and be dialled, with what it has read since its start.
    cluster[1].kill();
    cluster[1].launch();
    cluster[cluster.active()].import("ent_sub(dn 10000)");
    assert_eq!(cluster.in_step()["dblevel"], 1);
}

#[test]
fn a_revoked_certificate_is_shut_out_of_nodes_and_cards_and_its_connections_end() {
    let ours = Authority::new("--node a --admin ops --admin lost --card spare");
    ours.issue("--card east --days 20");
    let folder = |holder| ours.path(holder).display().to_string();
    let mut node = Node::new(&[&ours.flag("node-a"), "--soap-tls", &folder("node-a")]);
    node.cli_flags = vec![ours.flag("admin-ops")];
    node.start();
    let eir = ["--eir-port", "8443", "--eir-mutual-tls", "--eir-tls", &folder("card-east")];
    let card = Card::start(&[&node], "east 0001", &[&eir[..], &[&ours.flag("card-east")]].concat());
    node.sees_cards(1, "coherent", 0);
    assert!(node.raises("card_certificate").contains("card-east/cert.pem expires at"));
    card.comes_to_have_problem("expires at");

    let (lost, preface) = (ours.path("admin-lost"), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    let to_soap = || talk(&lost, "node", (node.ip, 5877), GET);
    let to_eir = || talk(&lost, "card", (card.ip, 8443), GET);
    let open =
        [to_soap(), to_eir(), talk(&lost, "card", (card.ip, 5890), preface)].map(Result::unwrap);
    node.cli(&["settings", "add", "revoked_certificates", "lost"])
        .fails_with(&["not a serial number"]);
    node.set("revoked_certificates", &ours.serial("admin lost").to_uppercase());
    for mut stream in open {
        let ended = stream.read_to_end(&mut Vec::new());
        assert!(!ended.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock));
    }
    let ask_card = || card.lookup(&["10000", &ours.flag("admin-lost")]);
    eventually("the card refuses", || {
        ask_card().stderr.contains("revoked_certificates").then_some(())
    });
    assert!(to_soap().is_err() && to_eir().is_err());
    let host = node.ip.to_string();
    let status = || run(pdba().args(["status", "--host", &host, &ours.flag("admin-lost")]), b"");
    status().fails_with(&["revoked_certificates"]);
    node.kill();
    node.start();
    status().fails_with(&["revoked_certificates"]);

    // The card's stream answers every ping, so only the setting can end it.
    eventually("the card follows", || card.health()["node"].as_str().map(drop));
    node.set("revoked_certificates", &ours.serial("card east"));
    eventually("the card is cut off", || card.health()["node"].is_null().then_some(()));
    node.import("ent_sub(dn 10000)");
    copy(&ours.path("card-spare"), &ours.path("card-east"), OWN);
    node.sees_cards(1, "coherent", 1);
    comes_to_have_no_alarm_of_certificates(&node);
    status().ok();
    eventually("the card lets it in again", || ask_card().success.then_some(()));

    let serial = ours.serial("admin lost");
    fs::remove_dir_all(&lost).unwrap();
    assert_eq!(ours.serial("admin lost"), serial);
}

#[test]
fn a_certificate_that_came_with_a_renewal_can_be_revoked_but_not_that_of_a_majority() {
    let ours = Authority::new("--node n0 --node n1 --node n2 --node next --admin ops");
    let cluster = ours.started_cluster(3);
    let [next, of_n1] = ["node next", "node n1"].map(|holder| ours.serial(holder));
    copy(&ours.path("node-next"), &ours.path("node-n0"), OWN);
    cluster[0].comes_to_log("using the new certificates");
    let both = ["settings", "set", "revoked_certificates", &format!("{next},{of_n1}")];
    cluster[0].cli(&both).fails_with(&["shut out n0, n1", "no majority"]);

    // Its answer may be cut off.
    cluster[0].cli(&["settings", "set", "revoked_certificates", &next]);
    cluster[cluster.active_among(&[1, 2])].import("ent_sub(dn 10000)");
    eventually("it is shut out", || {
        cluster[1].raises("mate_absent").contains("revoked").then_some(())
    });
}

#[test]
fn the_others_go_on_without_a_node_whose_certificate_is_revoked_until_it_has_a_new_one() {
    let ours = Authority::new("--node n0 --node n1 --node n2 --node spare --admin ops");
    let cluster = ours.started_cluster(3);
    let active = cluster.active();
    let (lost, other) = ((active + 1) % 3, (active + 2) % 3);
    cluster[active].set("revoked_certificates", &ours.serial(&format!("node n{lost}")));
    for node in [active, other] {
        let says_why = || cluster[node].raises("mate_absent").contains("revoked").then_some(());
        eventually("the alarm says why", says_why);
    }
    cluster[cluster.active_among(&[active, other])].import("ent_sub(dn 10000)");
    copy(&ours.path("node-spare"), &ours.path(&format!("node-n{lost}")), OWN);
    assert_eq!(cluster.in_step()["dblevel"], 1);
}
