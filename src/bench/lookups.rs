//! Asking a card for routes in batches.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use tonic::transport::Channel;

use super::numbers::port;
use super::{Measured, Tally};
use crate::net::describe;
use crate::proto::v1::Dns;
use crate::proto::v1::lookup_client::LookupClient;
use crate::values::Number;

/// So many that the card's processor cannot keep their rows in its cache.
const DNS_ASKED: usize = 2_000_000;

pub(crate) struct Load {
    channels: Vec<Channel>,
    batch: usize,
    asked: Vec<u64>,
}

impl Load {
    /// The card must have the first `dns` of the sequence.
    pub fn new(channels: Vec<Channel>, dns: u64, batch: usize) -> Self {
        let bits = |place| Number::parse(&port(place).0.to_string()).map_or(0, Number::bits);
        let asked = (0..DNS_ASKED).map(|_| bits(rand::random_range(0..dns))).collect();
        Self { channels, batch, asked }
    }

    pub async fn run(&self, time: Duration) -> Result<Measured> {
        let tally = Tally::start();
        let ask = async |channel: &Channel| {
            let mut card = LookupClient::new(channel.clone());
            while tally.started.elapsed() < time {
                let dns = self.asked[rand::random_range(0..DNS_ASKED - self.batch)..][..self.batch]
                    .into();
                let sent = Instant::now();
                let routes = card.route(Dns { dns }).await.map_err(describe)?.into_inner();
                ensure!(!routes.found.contains(&0), "the card lacks some of those DNs");
                tally.add(routes.found.len() as u64, sent.elapsed().as_micros());
            }
            Ok(())
        };
        try_join_all(self.channels.iter().map(ask)).await?;
        Ok(tally.finish())
    }
}
