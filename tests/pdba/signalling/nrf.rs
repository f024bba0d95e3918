//! A card and an NRF, which is played here.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::Path;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::{Method, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::harness::{Card, Node, eventually};

#[derive(Default)]
struct Known {
    /// By path.
    profiles: BTreeMap<String, Value>,
    heartbeats: usize,
}

struct Nrf {
    port: u16,
    known: Arc<Mutex<Known>>,
    _runtime: Runtime,
}

async fn answer(known: Arc<Mutex<Known>>, request: Request<Incoming>) -> Response<Full<Bytes>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    let (mut body, path) = (serde_json::from_slice(&body).unwrap_or(Value::Null), head.uri.path());
    let content_type = head.headers.get("content-type").map(|it| it.to_str().unwrap());
    let beat = json!([{ "op": "replace", "path": "/nfStatus", "value": "REGISTERED" }]);
    if let Some(rest) = path.strip_prefix("/moved") {
        return Response::builder().status(308).header("location", rest).body("".into()).unwrap();
    }
    let mut known = known.lock().unwrap();
    let (status, text) = match (head.method, content_type) {
        (Method::PUT, Some("application/json")) => {
            known.profiles.insert(path.into(), body.clone());
            body["heartBeatTimer"] = 1.into();
            (201, body.to_string())
        }
        _ if !known.profiles.contains_key(path) => (404, String::new()),
        (Method::PATCH, Some("application/json-patch+json")) if body == beat => {
            known.heartbeats += 1;
            (204, String::new())
        }
        (Method::DELETE, None) => (known.profiles.remove(path).map_or(404, |_| 204), String::new()),
        _ => (400, String::new()),
    };
    Response::builder().status(status).body(text.into()).unwrap()
}

impl Nrf {
    fn start(tls: Option<TlsAcceptor>) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (port, known) = (listener.local_addr().unwrap().port(), Arc::<Mutex<Known>>::default());
        let shared = known.clone();
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (known, server) = (shared.clone(), http2::Builder::new(TokioExecutor::new()));
                let service = hyper::service::service_fn(move |request| {
                    let answered = answer(known.clone(), request);
                    async move { Ok::<_, Infallible>(answered.await) }
                });
                match &tls {
                    Some(tls) => {
                        let stream = TokioIo::new(tls.accept(socket).await.unwrap());
                        tokio::spawn(server.serve_connection(stream, service));
                    }
                    None => {
                        _ = tokio::spawn(server.serve_connection(TokioIo::new(socket), service))
                    }
                }
            }
        });
        Self { port, known, _runtime: runtime }
    }

    fn comes_to_know(&self) -> (String, Value) {
        eventually("it registers", || self.known.lock().unwrap().profiles.clone().pop_first())
    }

    fn comes_to_know_none(&self) {
        eventually("it withdraws", || self.known.lock().unwrap().profiles.is_empty().then_some(()));
    }
}

/// For `localhost`, and its own authority.
pub fn write_certificate(folder: &Path) {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let (cert, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    for (name, text) in [("ca.pem", &cert), ("cert.pem", &cert), ("key.pem", &key)] {
        std::fs::write(folder.join(name), text).unwrap();
    }
}

#[test]
fn a_card_is_registered_while_it_can_answer_and_again_once_it_is_forgotten() {
    let (node, nrf) = (Node::started(), Nrf::start(None));
    let url = format!("http://127.0.0.1:{}/moved/core/", nrf.port);
    let damage = ["--damage", "drop@1", "--reload-ms", "3000"];
    let flags =
        [&["--eir-port", "8080", "--nrf", &url, "--nrf-plmn", "001-01"][..], &damage].concat();
    let card = Card::start(&[&node], "east 0001", &flags);
    let (path, profile) = nrf.comes_to_know();
    let id = profile["nfInstanceId"].as_str().unwrap();
    assert_eq!(path, format!("/core/nnrf-nfm/v1/nf-instances/{id}"));
    assert!(id.len() == 36 && id[13..].starts_with("-4") && "89ab".contains(&id[19..20]), "{id}");
    assert_eq!(profile["nfType"], "5G_EIR");
    assert_eq!(profile["plmnList"], json!([{ "mcc": "001", "mnc": "01" }]));
    let endpoint = json!({ "ipv4Address": card.ip, "port": 8080, "transport": "TCP" });
    assert_eq!(profile["nfServices"][0]["ipEndPoints"], json!([endpoint]));
    assert_eq!(profile["nfServiceList"]["n5g-eir-eic"]["scheme"], "http");

    eventually("it beats", || (nrf.known.lock().unwrap().heartbeats >= 2).then_some(()));
    nrf.known.lock().unwrap().profiles.clear();
    assert_eq!(nrf.comes_to_know().0, path);
    node.import("ent_sub(dn 10000)");
    nrf.comes_to_know_none();
    nrf.comes_to_know();
    card.signal(Signal::TERM);
    nrf.comes_to_know_none();
}

#[test]
fn a_card_that_cannot_register_says_so() {
    let (node, nowhere) = (Node::started(), format!("http://{}:8000", crate::harness::unique_ip()));
    let card = Card::start(&[&node], "east 0001", &["--eir-port", "8080", "--nrf", &nowhere]);
    card.comes_to_have_problem("the NRF at");
    assert_eq!(card.metric("pdba_dsm_nrf_failing", ""), Some(1.0));
}

#[test]
fn over_tls_it_registers_a_name_and_https() {
    let node = Node::started();
    let folder = node.path(".");
    write_certificate(&folder);
    let chain = vec![CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap()];
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_file(folder.join("key.pem")).unwrap());
    let nrf = Nrf::start(Some(Arc::new(config.unwrap()).into()));
    let url = format!("https://localhost:{}", nrf.port);
    let own = ["--eir-port", "8443", "--eir-tls", folder.to_str().unwrap()];
    let flags = [&own[..], &["--nrf", &url, "--nrf-advertise", "eir.example.net"]].concat();
    let _card = Card::start(&[&node], "east 0001", &flags);
    let (_, profile) = nrf.comes_to_know();
    assert_eq!(profile["fqdn"], "eir.example.net");
    assert_eq!(profile["nfServices"][0]["scheme"], "https");
}
