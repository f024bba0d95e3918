//! The 5G equipment identity check of 3GPP TS 29.511, over HTTP/2 and HTTP/1.1.

mod asker;
mod codec;
pub(crate) mod nrf;
mod service;

use super::equipment::Register;
use crate::net::Acceptor;
pub(crate) use asker::ask;

const API_NAME: &str = "n5g-eir-eic";
const API_VERSION: &str = "v1";

#[derive(Clone)]
pub(crate) struct Eir {
    pub register: Register,
    pub tls: Option<Acceptor>,
}
