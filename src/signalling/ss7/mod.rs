//! SS7 over IP, in ITU's variant: G-Port, G-Flex, INP and EIR.
//!
//! From the wire up, `m3ua` has the links, `sccp`, `tcap` (in `ber`), `map` and `inap` are codecs, and
//! `services` decide. What always holds:
//!
//! - A card keeps nothing about a transaction, so any card may take any message.
//! - A card with no copy that it can trust leaves the traffic to its mates, and returns what still comes.
//! - No message is relayed more than 14 times.

pub(crate) mod asker;
mod ber;
mod config;
mod explain;
mod inap;
mod m3ua;
mod map;
mod numbers;
mod sccp;
mod services;
mod tcap;

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::equipment::Register;
use super::transport::{Ends, Transport};
use crate::dsm::Lookup;
use crate::net::Guests;
pub(crate) use config::{Config, PointCode};
pub(crate) use explain::Explainer;
use m3ua::Links;
pub(crate) use m3ua::trace::Trace;
pub(crate) use numbers::Digits;
use services::Point;

pub(crate) struct Ss7 {
    pub config: Config,
    pub point_code: PointCode,
    pub title: Option<Digits>,
    pub lookup: Lookup,
    pub register: Register,
    pub trace: Option<Trace>,
    pub transport: Transport,
    pub address: IpAddr,
    pub port: Option<u16>,
    /// It is added to each link's local port.
    pub place: u16,
    pub guests: Guests,
}

impl Ss7 {
    /// `tasks` end once every link has been told of the stop.
    pub async fn start(
        self,
        stopping: CancellationToken,
        tasks: &TaskTracker,
    ) -> anyhow::Result<Explainer> {
        let (config, own) = (self.config, Some(self.point_code));
        ensure!(
            config.default_route.map(|it| it.point_code) != own,
            "the default route is the card's own point code"
        );
        let (made, taken): (Vec<_>, Vec<_>) =
            config.links.iter().cloned().partition(|it| it.from.is_empty());
        ensure!(
            self.port.is_some() || (taken.is_empty() && !made.is_empty()),
            "SS7 needs --m3ua-port, unless the card connects to every link of --ss7-config"
        );
        let ends = Ends::new(
            &m3ua::codec::FRAMING,
            [&[self.address], &config.more_addresses[..]].concat(),
            None,
        )?;
        let point =
            Arc::new(Point::new(config, self.point_code.0, self.title, self.lookup, self.register));
        let links = Links::new(point.clone(), self.trace, ends.clone(), stopping);
        if let Some(port) = self.port {
            let listener = ends.listen("M3UA", self.transport, port).await?;
            tasks.spawn(links.clone().listen(listener, self.guests, tasks.clone()));
        }
        for mut link in made {
            let offset = if link.local_port == 0 { 0 } else { self.place };
            link.local_port =
                link.local_port.checked_add(offset).context("a link's port would be past 65535")?;
            tasks.spawn(links.clone().keep_connected(link, self.transport));
        }
        Ok(Explainer(point))
    }
}

/// Any bytes as a message of M3UA, and as one of SCCP.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8], register: Register) {
    let config = "default-route = { point-code = 9, translation-type = 9 }\n\
                  [numbers]\ncountry-code = '44'\nhome-rns = ['70']\n[gport]\nnot-found = 'answer'";
    let config = toml::from_str(config).expect("it is valid");
    let point =
        Point::new(config, 200, "447700900010".parse().ok(), register.lookup.clone(), register);
    point.take(input, 100, ([127, 0, 0, 1], 1).into(), &mut Default::default());
    _ = asker::in_words(input, None);
    m3ua::fuzz(input, point.into());
}
