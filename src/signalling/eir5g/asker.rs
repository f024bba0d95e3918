//! The other end, for `pdba lookup`.

use anyhow::bail;
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

use super::codec::{PATH, UNKNOWN};
use crate::net::Address;
use crate::signalling::Facts;

/// Over HTTP/2 without TLS.
pub(crate) async fn ask(
    address: &Address,
    imei: &str,
    imsi: Option<&str>,
) -> anyhow::Result<Facts> {
    let pei = if imei.len() == 16 { format!("imeisv-{imei}") } else { format!("imei-{imei:0<15}") };
    let supi = imsi.map(|imsi| format!("&supi=imsi-{imsi}")).unwrap_or_default();
    let client =
        Client::builder(TokioExecutor::new()).http2_only(true).build_http::<Empty<Bytes>>();
    let reply = client.get(format!("http://{address}{PATH}?pei={pei}{supi}").parse()?).await?;
    let (status, body) = (reply.status(), Limited::new(reply.into_body(), 1 << 16).collect().await);
    let body: Value = serde_json::from_slice(&body.map_err(anyhow::Error::msg)?.to_bytes())?;
    match (body["status"].as_str(), body["cause"] == UNKNOWN) {
        (Some(listed), _) => Ok(vec![("status", listed.into())]),
        (None, true) => Ok(vec![("result", UNKNOWN.into())]),
        (None, false) => bail!("it answers {status}: {}", body["detail"]),
    }
}
