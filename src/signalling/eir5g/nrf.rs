//! Being found by a 5G core: registering with its NRF (3GPP TS 29.510, Nnrf_NFManagement).
//!
//! The card is registered exactly while it can answer. It speaks HTTP/2, on a new connection each time.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http2;
use hyper::header::{ACCEPT, CONTENT_TYPE, LOCATION, USER_AGENT};
use hyper::{Method, Request, Response, StatusCode, Uri};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use xxhash_rust::xxh3::xxh3_128;

use super::{API_NAME, API_VERSION};
use crate::dsm::Card;
use crate::net::Connector;
use crate::text::{excerpt, printable};

const NF_TYPE: &str = "5G_EIR";
const API_FULL_VERSION: &str = "1.0.2";
/// What the card proposes. The NRF decides.
const HEARTBEAT_S: u64 = 10;
const HEARTBEAT_S_MAX: u64 = 3600;
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_WAIT: Duration = Duration::from_secs(3);
const ANSWER_BYTES_MAX: usize = 256 << 10;
const REDIRECTS_MAX: usize = 3;

/// An NRF's `apiRoot`.
#[derive(Clone)]
pub(crate) struct Url(Uri);

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_root = |uri: &Uri| {
            let is_plain = uri.authority().is_some_and(|it| !it.as_str().contains('@'));
            is_plain && uri.query().is_none() && matches!(uri.scheme_str(), Some("http" | "https"))
        };
        text.parse().ok().filter(is_root).map(Self).ok_or("it is not http[s]://HOST[:PORT][/PATH]")
    }
}

impl Url {
    pub fn is_https(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    fn host(&self) -> &str {
        self.0.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    /// Where a redirect leads. It may neither drop TLS nor add it.
    fn then(&self, location: &str) -> Option<Self> {
        let next = url::Url::parse(&self.0.to_string()).ok()?.join(location).ok()?;
        next.as_str().parse().ok().map(Self).filter(|next| next.0.scheme() == self.0.scheme())
    }
}

/// Written `MCC-MNC`.
#[derive(Clone)]
pub(crate) struct Plmn(String, String);

impl FromStr for Plmn {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = |(mcc, mnc): &(&str, &str)| {
            mcc.len() == 3
                && matches!(mnc.len(), 2 | 3)
                && mcc.bytes().chain(mnc.bytes()).all(|it| it.is_ascii_digit())
        };
        let (mcc, mnc) =
            text.split_once('-').filter(fits).ok_or("it is not MCC-MNC, such as 001-01")?;
        Ok(Self(mcc.into(), mnc.into()))
    }
}

pub(crate) struct Registration {
    pub card: Card,
    pub nrf: Url,
    /// For an NRF that is reached over TLS.
    pub connector: Option<Connector>,
    /// Where the card listens.
    pub address: SocketAddr,
    /// The name or the address to be found under, if it is another.
    pub advertised: Option<String>,
    pub is_https: bool,
    pub plmns: Vec<Plmn>,
}

impl Registration {
    /// Withdraws and returns once `stopping` is cancelled.
    pub async fn run(self, stopping: CancellationToken) {
        stopping.run_until_cancelled(self.keep_up()).await;
        _ = self.withdraw().await;
    }

    async fn keep_up(&self) {
        // An earlier process may have left the card registered.
        let (mut beat, mut may_be_known, mut complaint) = (None, true, String::new());
        loop {
            let answers = self.card.answers();
            let done = match answers {
                true => {
                    may_be_known = true;
                    self.stay_registered(&mut beat).await
                }
                false if may_be_known => {
                    beat = None;
                    self.withdraw().await.map(|()| may_be_known = false)
                }
                false => Ok(()),
            };
            let why = done.err().map(|error| format!("{error:#}")).unwrap_or_default();
            if !why.is_empty() && why != complaint {
                tracing::warn!("card {}: the NRF at {}: {why}", self.card.name(), self.nrf.0);
            }
            self.card.set_unregistered(
                (!why.is_empty()).then(|| format!("the NRF at {}: {why}", self.nrf.0)),
            );
            let pause = beat.filter(|_| why.is_empty()).unwrap_or(RETRY_INTERVAL);
            let until = Instant::now() + pause;
            complaint = why;
            while Instant::now() < until && self.card.answers() == answers {
                sleep(CHECK_INTERVAL).await;
            }
        }
    }

    /// `beat` is the time between heartbeats, while the card is registered.
    async fn stay_registered(&self, beat: &mut Option<Duration>) -> anyhow::Result<()> {
        let of_profile = |profile: &Value| {
            let seconds = profile["heartBeatTimer"].as_u64().filter(|seconds| *seconds > 0)?;
            Some(Duration::from_secs(seconds.min(HEARTBEAT_S_MAX)) * 2 / 3)
        };
        if beat.is_some() {
            let patch =
                |_| json!([{ "op": "replace", "path": "/nfStatus", "value": "REGISTERED" }]);
            if let Some(profile) = self.call(Method::PATCH, patch).await? {
                *beat = of_profile(&profile).or(*beat);
                return Ok(());
            }
            *beat = None;
        }
        let profile = self.call(Method::PUT, |local| self.profile(local)).await?;
        let profile = profile.context("it has no Nnrf_NFManagement there")?;
        *beat = of_profile(&profile).or(of_profile(&json!({ "heartBeatTimer": HEARTBEAT_S })));
        tracing::info!("card {} is registered with the NRF as {}", self.card.name(), self.id());
        Ok(())
    }

    async fn withdraw(&self) -> anyhow::Result<()> {
        if self.call(Method::DELETE, |_| Value::Null).await?.is_some() {
            tracing::info!("card {} has withdrawn from the NRF", self.card.name());
        }
        Ok(())
    }

    /// In the form of a UUID of version 4, but the same after a restart, which so replaces its own profile.
    fn id(&self) -> String {
        let hash = xxh3_128(format!("{} {}", self.card.name(), self.address).as_bytes());
        let hex = format!("{:032x}", hash & !(0xf << 76 | 0b11 << 62) | 4 << 76 | 0b10 << 62);
        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
    }

    /// `local` is this host's address on the way to the NRF.
    fn profile(&self, local: IpAddr) -> Value {
        let given = self.advertised.as_ref().and_then(|it| it.parse().ok());
        let ip = given.or(Some(self.address.ip()).filter(|ip| !ip.is_unspecified()));
        let ip = ip.unwrap_or(local).to_canonical();
        let mut service = json!({
            "serviceInstanceId": API_NAME,
            "serviceName": API_NAME,
            "versions": [{ "apiVersionInUri": API_VERSION, "apiFullVersion": API_FULL_VERSION }],
            "scheme": if self.is_https { "https" } else { "http" },
            "nfServiceStatus": "REGISTERED",
            "ipEndPoints": [{ "transport": "TCP", "port": self.address.port() }],
        });
        let mut profile = json!({
            "nfInstanceId": self.id(),
            "nfInstanceName": format!("pdba {}", self.card.name()),
            "nfType": NF_TYPE,
            "nfStatus": "REGISTERED",
            "heartBeatTimer": HEARTBEAT_S,
        });
        if let Some(name) = self.advertised.as_ref().filter(|_| given.is_none()) {
            (profile["fqdn"], service["fqdn"]) = (json!(name), json!(name));
        } else {
            let field = if ip.is_ipv4() { "ipv4Address" } else { "ipv6Address" };
            profile[format!("{field}es")] = json!([ip]);
            service["ipEndPoints"][0][field] = json!(ip);
        }
        if !self.plmns.is_empty() {
            let plmns = self.plmns.iter().map(|Plmn(mcc, mnc)| json!({ "mcc": mcc, "mnc": mnc }));
            profile["plmnList"] = plmns.collect();
        }
        // Release 16 has put the map in place of the list, which older NRFs still need.
        profile["nfServiceList"] = json!({ API_NAME: service });
        profile["nfServices"] = json!([service]);
        profile
    }

    /// Gives the body of the answer, or `None` if the NRF does not know the card.
    async fn call(
        &self,
        method: Method,
        body: impl Fn(IpAddr) -> Value,
    ) -> anyhow::Result<Option<Value>> {
        let root = self.nrf.0.to_string();
        let path = format!("{}/nnrf-nfm/v1/nf-instances/{}", root.trim_end_matches('/'), self.id());
        let mut url = Url(path.parse()?);
        for _ in 0..=REDIRECTS_MAX {
            let exchange = async {
                let port = url.0.port_u16().unwrap_or(if url.is_https() { 443 } else { 80 });
                let socket = TcpStream::connect((url.host(), port)).await?;
                socket.set_nodelay(true)?;
                let request = self.request(&method, &url, &body(socket.local_addr()?.ip()))?;
                let Some(connector) = &self.connector else { return send(socket, request).await };
                send(connector.connect(url.host(), socket).await?, request).await
            };
            let answer = timeout(ANSWER_WAIT, exchange).await.context("it does not answer")??;
            match answer.status() {
                StatusCode::NOT_FOUND => return Ok(None),
                StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => {
                    let location = answer.headers().get(LOCATION).and_then(|it| it.to_str().ok());
                    let next = location.and_then(|location| url.then(location));
                    url = next.context("it redirects to no address, or to another scheme")?;
                }
                status if status.is_success() => {
                    return Ok(Some(serde_json::from_slice(answer.body()).unwrap_or_default()));
                }
                status => bail!(
                    "it answers {status} {}",
                    printable(&excerpt(&String::from_utf8_lossy(answer.body()), 300))
                ),
            }
        }
        bail!("it redirects more than {REDIRECTS_MAX} times")
    }

    fn request(
        &self,
        method: &Method,
        url: &Url,
        body: &Value,
    ) -> hyper::http::Result<Request<Full<Bytes>>> {
        let content_type = if method == Method::PATCH {
            "application/json-patch+json"
        } else {
            "application/json"
        };
        let request = Request::builder().method(method).uri(&url.0);
        let request = request.header(USER_AGENT, format!("{NF_TYPE}-{}", self.id()));
        let request = request.header(ACCEPT, "application/json, application/problem+json");
        match body {
            Value::Null => request.body(Full::default()),
            body => request.header(CONTENT_TYPE, content_type).body(body.to_string().into()),
        }
    }
}

async fn send(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> anyhow::Result<Response<Bytes>> {
    let (mut sender, connection) =
        http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await;
    Ok(Response::from_parts(head, body.map_err(anyhow::Error::from_boxed)?.to_bytes()))
}
