//! Asking every listed node, over and over, what it has to offer.

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::time::Duration;

use futures::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use crate::dsm::Card;
use crate::net::tls::revoked;
use crate::net::{self, Address, Dialer};
use crate::proto::v1::rtdb_client::RtdbClient;
use crate::proto::v1::{Descent, GetOfferRequest, Offer};

const ANSWER_WAIT: Duration = Duration::from_secs(3);
const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_WITHOUT_NODE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub(super) enum Heard {
    NotYet,
    Offer(Offer),
    /// A node of a release that makes no offers.
    TooOld,
    /// Nothing listens there.
    Closed(String),
    /// The node may be running all the same.
    Silent(String),
}

/// The latest from one address.
#[derive(Clone, Debug)]
pub(super) struct Sight {
    pub address: Address,
    pub heard: Heard,
    pub asked_at: Instant,
    /// When it first offered the database that it offers now.
    pub since: Instant,
}

impl Sight {
    pub fn new(address: Address, now: Instant) -> Self {
        Self { address, heard: Heard::NotYet, asked_at: now, since: now }
    }

    pub fn offer(&self) -> Option<(&Offer, &Descent)> {
        let Heard::Offer(offer) = &self.heard else { return None };
        Some((offer, offer.descent.as_ref()?))
    }

    /// The same, unless the node will give nothing without a repair.
    pub fn sound_offer(&self) -> Option<(&Offer, &Descent)> {
        self.offer().filter(|(offer, _)| !offer.is_out_of_service)
    }

    pub fn database_id(&self) -> Option<u64> {
        self.offer().map(|(_, descent)| descent.database_id)
    }

    pub fn hear(&mut self, heard: Heard, asked_at: Instant, now: Instant) {
        let before = self.database_id();
        (self.heard, self.asked_at) = (heard, asked_at);
        if self.database_id() != before {
            self.since = now;
        }
    }
}

fn is_refused(status: &Status) -> bool {
    let mut causes = std::iter::successors(status.source(), |&error| error.source());
    causes
        .any(|it| it.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::ConnectionRefused))
}

pub(super) async fn scout(
    card: &Card,
    dialer: &Dialer,
    sights: &watch::Sender<Vec<Sight>>,
) -> Infallible {
    let addresses = Vec::from_iter(sights.borrow().iter().map(|sight| sight.address.clone()));
    let keep_asking = async |(node, address): (usize, Address)| {
        let mut client = None;
        loop {
            let (asked_at, heard) =
                (Instant::now(), ask(card, dialer, &address, &mut client).await);
            sights.send_modify(|sights| sights[node].hear(heard, asked_at, Instant::now()));
            learn_revocations(&sights.borrow());
            sleep(if card.freshness.node().is_ok() { INTERVAL } else { INTERVAL_WITHOUT_NODE })
                .await;
        }
    };
    join_all(addresses.into_iter().enumerate().map(keep_asking)).await;
    std::future::pending().await
}

/// Any node can add to them. Only when one has an active are any forgotten, since another may be behind.
fn learn_revocations(sights: &[Sight]) {
    let offers = || sights.iter().filter_map(|sight| Some(sight.offer()?.0));
    let mut serials =
        if offers().any(|it| it.has_active) { Default::default() } else { revoked::all() };
    serials.extend(offers().flat_map(|it| &it.revoked_certificates).flat_map(|it| it.parse()));
    revoked::set(serials);
}

/// `client` is kept only while it works.
async fn ask(
    card: &Card,
    dialer: &Dialer,
    address: &Address,
    client: &mut Option<RtdbClient<tonic::transport::Channel>>,
) -> Heard {
    let fresh = client.is_none();
    let mut working =
        match client.take().map_or_else(|| dialer.channel(address).map(RtdbClient::new), Ok) {
            Ok(client) => client,
            Err(error) => return Heard::Silent(error.to_string()),
        };
    let report = Some(card.report.borrow().clone()).filter(|report| !report.refusal.is_empty());
    let heard = match timeout(
        ANSWER_WAIT,
        working.get_offer(GetOfferRequest { card: report, fresh }),
    )
    .await
    {
        Ok(Ok(offer)) => Heard::Offer(offer.into_inner()),
        Ok(Err(status)) if status.code() == Code::Unimplemented => Heard::TooOld,
        Ok(Err(status)) if is_refused(&status) => {
            return Heard::Closed(net::describe(status).to_string());
        }
        Ok(Err(status)) => return Heard::Silent(net::describe(status).to_string()),
        Err(_) => return Heard::Silent("no answer".into()),
    };
    *client = Some(working);
    heard
}
