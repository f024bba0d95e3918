//! The config file: timers, peers, and changes to the routing table.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::ensure;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer};

use super::parse_name;
use super::routing::RouteChange;
use crate::net::{Address, DIAMETER_PORT};
use crate::signalling::contacts;
use crate::signalling::transport::Transport;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    /// For SCTP, besides that of `--listen`.
    pub(super) more_addresses: Vec<IpAddr>,
    #[serde(deserialize_with = "names")]
    pub(super) other_realms: Vec<String>,
    watchdog_s: u16,
    reconnect_s: u16,
    answer_timeout_ms: u16,
    pub(super) redirect_cache_s: u32,
    #[serde(rename = "peer")]
    pub(super) peers: Vec<Listed>,
    #[serde(rename = "route")]
    pub(super) routes: Vec<RouteChange>,
    /// Sh's names for entities.
    pub(super) service_indications: BTreeMap<String, String>,
    /// Whether Sh's data is sent as text, and not as elements.
    pub(super) service_data_as_cdata: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            more_addresses: Vec::new(),
            other_realms: Vec::new(),
            watchdog_s: 30,
            reconnect_s: 2,
            answer_timeout_ms: 5000,
            redirect_cache_s: 0,
            peers: Vec::new(),
            routes: Vec::new(),
            service_indications: BTreeMap::new(),
            service_data_as_cdata: false,
        }
    }
}

/// A peer that is meant to be there.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Listed {
    #[serde(deserialize_with = "super::name")]
    pub host: String,
    /// With none, it is the one that connects.
    #[serde(default, deserialize_with = "contacts::addresses::<_, DIAMETER_PORT>")]
    pub connect: Vec<Address>,
    #[serde(default, deserialize_with = "contacts::ranges")]
    pub from: Vec<IpNet>,
    pub transport: Option<Transport>,
    #[serde(default)]
    pub local_port: u16,
    /// The hosts whose requests it takes while they cannot.
    #[serde(default, deserialize_with = "names")]
    pub stands_in_for: Vec<String>,
}

fn names<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    contacts::each(from, parse_name)
}

impl Listed {
    pub fn is_at(&self, ip: IpAddr) -> Option<bool> {
        contacts::is_at(&self.connect, &self.from, ip)
    }
}

impl Config {
    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(self.watchdog_s > 0 && self.reconnect_s > 0, "a time in seconds is at least 1");
        ensure!(self.answer_timeout_ms >= 100, "answer-timeout-ms is at least 100");
        for (place, peer) in self.peers.iter().enumerate() {
            let is_new = self.peers[..place].iter().all(|other| other.host != peer.host);
            ensure!(is_new, "the peer {} is listed twice", peer.host);
        }
        self.routes.iter().try_for_each(RouteChange::check)
    }

    pub(super) fn listed(&self, host: &str) -> Option<&Listed> {
        self.peers.iter().find(|peer| peer.host == host)
    }

    pub(super) fn stand_ins(&self, host: &str) -> impl Iterator<Item = &str> {
        let stands_in = move |peer: &&Listed| peer.stands_in_for.iter().any(|it| it == host);
        self.peers.iter().filter(stands_in).map(|peer| &*peer.host)
    }

    pub(super) fn watchdog(&self) -> Duration {
        Duration::from_secs(self.watchdog_s.into())
    }

    pub(super) fn reconnect(&self) -> Duration {
        Duration::from_secs(self.reconnect_s.into())
    }

    pub(super) fn answer_timeout(&self) -> Duration {
        Duration::from_millis(self.answer_timeout_ms.into())
    }
}
