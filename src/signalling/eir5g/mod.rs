//! The 5G equipment identity check of 3GPP TS 29.511, over HTTP/2 and HTTP/1.1.

mod codec;
pub(crate) mod nrf;
mod service;

use crate::dsm::Lookup;
use crate::net::Acceptor;

const API_NAME: &str = "n5g-eir-eic";
const API_VERSION: &str = "v1";

#[derive(Clone)]
pub(crate) struct Eir {
    pub lookup: Lookup,
    /// Whether a handset that is on no list is reported as unknown, rather than let in.
    pub unlisted_is_unknown: bool,
    pub tls: Option<Acceptor>,
}
