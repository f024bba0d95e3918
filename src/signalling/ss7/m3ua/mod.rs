//! M3UA (RFC 4666). A card is an ASP on the links that it makes, and grants traffic on those that it takes.

pub(super) mod codec;
mod routes;
mod session;
mod state;
pub(super) mod trace;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::config::Listed;
use super::services::Point;
use crate::net::{Guests, Places};
use crate::signalling::transport::{Ends, Listener, Transport};
use session::{Session, Shared};
use trace::Trace;

/// In the roster.
const PROTOCOL: &str = "m3ua";
const CONNECTIONS_MAX: usize = 1024;
const CONNECT_WAIT: Duration = Duration::from_secs(5);
const RECONNECT_S: u16 = 2;

/// A card's links.
#[derive(Clone)]
pub(super) struct Links {
    shared: Arc<Shared>,
    ends: Ends,
}

impl Links {
    pub fn new(
        point: Arc<Point>,
        trace: Option<Trace>,
        ends: Ends,
        stopping: CancellationToken,
    ) -> Self {
        point
            .config
            .links
            .iter()
            .for_each(|link| point.lookup.card.roster.expect(PROTOCOL, &link.name));
        Self {
            shared: Arc::new(Shared { point, routes: Default::default(), trace, stopping }),
            ends,
        }
    }

    pub async fn keep_connected(self, listed: Listed, transport: Transport) {
        let Shared { point, stopping, .. } = &*self.shared;
        let pause =
            Duration::from_secs(point.config.reconnect_s.map_or(RECONNECT_S, Into::into).into());
        let connect = || {
            timeout(
                CONNECT_WAIT,
                self.ends.connect(transport, &listed.connect, listed.local_port, ""),
            )
        };
        while let Some(connected) = stopping.run_until_cancelled(connect()).await {
            match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                Ok(link) => {
                    let listed = Some(listed.clone());
                    Session::new(self.shared.clone(), listed, link.remote, link.outbox.clone())
                        .run(link)
                        .await
                }
                Err(error) => point.lookup.card.roster.note(
                    PROTOCOL,
                    &listed.name,
                    &format!("cannot connect: {error}"),
                ),
            }
            stopping.run_until_cancelled(sleep(pause)).await;
        }
    }

    pub async fn listen(self, listener: Listener, guests: Guests, tasks: TaskTracker) {
        let (Shared { point, stopping, .. }, places) =
            (&*self.shared, Places::new(CONNECTIONS_MAX));
        while let Some((caller, address)) = stopping.run_until_cancelled(listener.accept()).await {
            let listed = point.config.links.iter().find(|it| it.is_at(address.ip())).cloned();
            if listed.is_none() && !guests.admit(address) {
                point.lookup.card.roster.turn_away(PROTOCOL, address, "its address is not let in");
            } else if let Some((place, link)) =
                places.take(address, true).zip(self.ends.open(caller).await.ok())
            {
                let session =
                    Session::new(self.shared.clone(), listed, link.remote, link.outbox.clone());
                tasks.spawn(place.hold_for(session.run(link)));
            }
        }
    }
}

/// Any bytes as a message on an active link, which must answer only with whole messages.
#[cfg(any(test, fuzzing))]
pub(super) fn fuzz(input: &[u8], point: Arc<Point>) {
    use codec::{FRAMING, Kind, Message};

    let shared =
        Shared { point, routes: Default::default(), trace: None, stopping: Default::default() };
    let mut session =
        Session::new(shared.into(), None, ([127, 0, 0, 1], 1).into(), Default::default());
    let mut out = Vec::new();
    for Kind(class, kind) in [Kind::UP, Kind::ACTIVE] {
        session.take(&[1, 0, class, kind, 0, 0, 0, 8], &mut Vec::new());
    }
    session.take(input, &mut out);
    let mut rest = &out[..];
    while let crate::signalling::transport::Length::Is(length) = (FRAMING.length)(rest) {
        let message =
            Message::read(rest.split_off(..length).expect("it is whole")).expect("it is valid");
        let data = codec::Data::read(message).ok();
        assert!(data.is_none_or(|it| super::sccp::Message::read(it.payload).is_some()));
    }
    assert!(rest.is_empty());
}
