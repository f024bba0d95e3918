use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use tempfile::TempDir;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::harness::{Cluster, Node, pdba, run};

fn issue(folder: &Path, flags: &[&str]) {
    run(pdba().arg("certs").arg(folder).args(flags), b"").ok();
}

fn tls_flag(folder: &Path, holder: &str) -> Vec<String> {
    vec!["--tls".into(), folder.join(holder).display().to_string()]
}

/// The status of an empty call to a gRPC method.
fn call(node: &Node, holder: &Path, method: &'static str) -> tonic::Code {
    let read = |name| std::fs::read(holder.join(name)).unwrap();
    let tls = ClientTlsConfig::new()
        .domain_name("node.pdba.invalid")
        .ca_certificate(Certificate::from_pem(read("ca.pem")));
    let endpoint = Endpoint::from_shared(format!("https://{}:5874", node.ip)).unwrap();
    let endpoint = endpoint
        .tls_config(tls.identity(Identity::from_pem(read("cert.pem"), read("key.pem"))))
        .unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut grpc = tonic::client::Grpc::new(endpoint.connect().await.unwrap());
        grpc.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<(), ()>::default();
        let reply = grpc.unary(tonic::Request::new(()), method.try_into().unwrap(), codec).await;
        reply.map_or_else(|status| status.code(), |_| tonic::Code::Ok)
    })
}

#[test]
fn mutual_tls_keeps_nodes_cards_and_admins_apart() {
    let (ours, theirs) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let (ours, theirs) = (ours.path(), theirs.path());
    issue(ours, &["--node", "n0", "--node", "n1", "--admin", "ops", "--card", "east"]);
    issue(theirs, &["--admin", "ops"]);
    run(pdba().arg("certs").arg(ours).args(["--admin", "ops"]), b"")
        .fails_with(&["admin-ops is there already"]);
    let mut cluster = Cluster::new(2, &[]);
    for (number, node) in cluster.nodes.iter_mut().enumerate() {
        node.flags.extend(tls_flag(ours, &format!("node-n{number}")));
        node.cli_flags = tls_flag(ours, "admin-ops");
    }
    let mut cluster = cluster.start();
    cluster[1].import("ent_sub(dn 10000)");
    assert_eq!(cluster.in_step()["dblevel"], 1);

    let methods = [
        "/pdba.v1.Admin/ChangeSetting",
        "/pdba.internal.Replication/RequestVote",
        "/pdba.internal.Switchover/HandOver",
    ];
    for (holder, allowed) in [
        ("admin-ops", [true, false, false]),
        ("node-n1", [false, true, true]),
        ("card-east", [false; 3]),
    ] {
        let let_in = methods.map(|method| {
            call(&cluster[0], &ours.join(holder), method) != tonic::Code::PermissionDenied
        });
        assert_eq!(let_in, allowed, "{holder}");
    }
    std::fs::copy(ours.join("ca.pem"), theirs.join("admin-ops/ca.pem")).unwrap();
    for (flags, why) in [
        (tls_flag(ours, "card-east"), "role admin"),
        (tls_flag(theirs, "admin-ops"), "cannot reach"),
        (Vec::new(), "--tls"),
    ] {
        cluster[0].cli_flags = flags;
        cluster[0].cli(&["settings", "set", "dn_max", "1"]).fails_with(&[why]);
    }
    run(Node::new(&[]).serve().args(tls_flag(ours, "card-east")), b"")
        .fails_with(&["a node's certificate"]);
}

#[test]
fn pdbi_can_be_spoken_over_tls() {
    let mut node = Node::new(&["--pdbi-tls-port", "5883"]);
    run(&mut node.serve(), b"").fails_with(&["--pdbi-tls-port needs --tls"]);
    let certs = node.path("certs");
    issue(&certs, &["--node", &format!("a={}", node.ip), "--admin", "ops"]);
    node.flags.extend(tls_flag(&certs, "node-a"));
    node.cli_flags = tls_flag(&certs, "admin-ops");
    node.start();

    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(certs.join("ca.pem")).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .unwrap();
    let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
    let connection = ClientConnection::new(config, std::net::IpAddr::from(node.ip).into()).unwrap();
    let mut stream = StreamOwned::new(connection, TcpStream::connect((node.ip, 5883)).unwrap());
    stream.write_all(b"connect(txnmode single, endchar newline)\nent_sub(dn 10000)\n").unwrap();
    assert_eq!(
        BufReader::new(stream).lines().nth(1).unwrap().unwrap(),
        "rsp (rc 0, data (dblevel 1))"
    );
}

#[test]
fn grpc_on_an_outside_address_needs_tls_or_the_word_insecure() {
    // Refused before anything is bound, so the address need not be this machine's.
    let node = Node::new(&[]);
    let serve =
        run(pdba().args(["serve", "--listen", "192.0.2.1", "--data"]).arg(node.path("data")), b"");
    serve.fails_with(&["--tls", "--insecure"]);
}
