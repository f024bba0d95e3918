//! The gRPC services of `proto/pdba/v1/rtdb.proto` and `proto/pdba/internal/cards.proto`.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::{IntervalStream, ReceiverStream};
use tonic::{Request, Response, Status, Streaming};

use super::sender::CardSender;
use super::{Basis, CARDLOC_MAX, Rtdb, check_clli};
use crate::proto::internal::card_relay_server::CardRelay;
use crate::proto::internal::{Empty, KnownCards};
use crate::proto::v1::{self as pb, rtdb_server, watch_report_request};

const FIRST_MESSAGE_WAIT: Duration = Duration::from_secs(10);
const TEXT_CHARS_MAX: usize = 600;
const FOLLOWERS_MAX: usize = 4096;

type Reply<T> = Result<Response<T>, Status>;

impl Rtdb {
    fn check_card(card: pb::Card) -> Result<pb::Card, Status> {
        if card.cardloc > CARDLOC_MAX {
            return Err(Status::invalid_argument(format!(
                "a card's location is at most {CARDLOC_MAX}"
            )));
        }
        let cut =
            |text: &str| text.chars().filter(|it| !it.is_control()).take(TEXT_CHARS_MAX).collect();
        let peer = |it: &pb::SignallingPeer| pb::SignallingPeer {
            protocol: cut(&it.protocol),
            name: cut(&it.name),
            address: cut(&it.address),
            state: cut(&it.state),
            problem: cut(&it.problem),
            ..*it
        };
        Ok(pb::Card {
            peers: card.peers.iter().take(super::PEERS_MAX).map(peer).collect(),
            clli: check_clli(&card.clli).map_err(Status::invalid_argument)?,
            refusal: cut(&card.refusal),
            disk_problem: cut(&card.disk_problem),
            certificate_problem: cut(&card.certificate_problem),
            problem: cut(&card.problem),
            ..card
        })
    }

    /// Takes in a card's reports until it goes.
    async fn listen(
        &self,
        name: Option<&pb::Card>,
        mut requests: Streaming<pb::FollowRequest>,
        address: &str,
    ) -> Result<(), Status> {
        while let Some(request) = requests.message().await? {
            if let Some((card, name)) = request.card.zip(name) {
                let card = pb::Card { clli: name.clli.clone(), cardloc: name.cardloc, ..card };
                self.hear(Self::check_card(card)?, address)?;
            }
        }
        // A follower with nothing more to say may still read.
        std::future::pending().await
    }
}

#[tonic::async_trait]
impl rtdb_server::Rtdb for Rtdb {
    type FollowStream = ReceiverStream<Result<pb::FollowReply, Status>>;
    type WatchReportStream = BoxStream<'static, Result<pb::DsmReport, Status>>;

    async fn follow(
        &self,
        request: Request<Streaming<pb::FollowRequest>>,
    ) -> Reply<Self::FollowStream> {
        let address = request.remote_addr().map(|address| address.to_string()).unwrap_or_default();
        let mut requests = request.into_inner();
        let first = tokio::time::timeout(FIRST_MESSAGE_WAIT, requests.message())
            .await
            .unwrap_or(Ok(None))?;
        let first =
            first.ok_or_else(|| Status::invalid_argument("a follower must say what it has"))?;
        if self.released.receiver_count() >= FOLLOWERS_MAX {
            return Err(Status::resource_exhausted(format!(
                "a node has at most {FOLLOWERS_MAX} followers"
            )));
        }
        if self.cluster.problem_for_cards().is_some() {
            _ = self.cluster.readable().await;
            self.cluster.problem_for_cards().map_or(Ok(()), |why| Err(Status::unavailable(why)))?;
        }
        let (_, identity) = self.engine.summary().await?;
        let resumes = first.database_id == identity.cluster_id;
        // A node that is left over from before a recovery must not take a follower back to the old data.
        if identity.cluster_id == 0
            || (first.database_id != 0 && !resumes && !self.cluster.has_active())
        {
            return Err(Status::unavailable("this node has no active"));
        }
        if let Some(checksum) = first.checksum {
            if !resumes {
                return Err(Status::unavailable("it has another database"));
            }
            self.check_history(first.level, checksum).await?;
        }
        let card = first.card.map(Self::check_card).transpose()?;
        if let Some(card) = card.clone() {
            // Its level in another database means nothing here.
            let is_stale = first.database_id != 0 && !resumes;
            self.hear(
                if is_stale {
                    pb::Card { status: pb::CardStatus::Loading.into(), level: 0, ..card }
                } else {
                    card
                },
                &address,
            )?;
        }

        let (sender, replies) = mpsc::channel(1);
        let name = card.as_ref().map(pb::Card::name);
        let (rtdb, card_sender) =
            (self.clone(), CardSender::new(self.clone(), name, first.version, sender.clone()));
        let (needs_load, level) =
            (first.wants_load || !resumes, if resumes { first.level } else { 0 });
        let level = if needs_load { level.max(first.load_from_level) } else { level };
        tokio::spawn(async move {
            let ended = tokio::select! {
                Err(status) = card_sender.run(level, needs_load), if !first.report_only => status,
                Err(status) = rtdb.listen(card.as_ref(), requests, &address) => status,
                () = rtdb.stopping.cancelled() => Status::unavailable("the node is stopping"),
                () = sender.closed() => Status::cancelled("the follower has gone"),
            };
            if let Some(card) = &card {
                rtdb.hang_up(card, &address);
            }
            _ = sender.send(Err(ended)).await;
        });
        Ok(Response::new(ReceiverStream::new(replies)))
    }

    async fn get_offer(&self, request: Request<pb::GetOfferRequest>) -> Reply<pb::Offer> {
        let address = request.remote_addr().map(|address| address.to_string()).unwrap_or_default();
        let pb::GetOfferRequest { card, fresh } = request.into_inner();
        if fresh {
            _ = self
                .cluster
                .check_on_fresh_news(|| self.cluster.has_active().then_some(()).ok_or(()))
                .await;
        }
        let refusing =
            card.map(Self::check_card).transpose()?.filter(|card| !card.refusal.is_empty());
        let offer = self.offer().await?;
        let own_id = offer.descent.as_ref().map_or(0, |it| it.database_id);
        if let Some(card) =
            refusing.as_ref().filter(|card| ![0, own_id].contains(&card.database_id))
        {
            self.hear_that_it_has_left(card);
        }
        let adopts = refusing.is_some_and(|card| self.hear_refusal(pb::Card { address, ..card }));
        Ok(Response::new(pb::Offer { adopts, ..offer }))
    }

    async fn list_cards(&self, _: Request<pb::ListCardsRequest>) -> Reply<pb::ListCardsReply> {
        let (cards, refusing) = (self.cards().await?, self.refusing_cards());
        Ok(Response::new(pb::ListCardsReply { cards, refusing }))
    }

    async fn watch_report(
        &self,
        request: Request<pb::WatchReportRequest>,
    ) -> Reply<Self::WatchReportStream> {
        let request = request.into_inner();
        let basis = match request.basis {
            Some(watch_report_request::Basis::Percent(percent @ 1..=100)) => {
                Some(Basis::Percent(percent))
            }
            Some(watch_report_request::Basis::Percent(_)) => {
                return Err(Status::invalid_argument("percent must be from 1 to 100"));
            }
            Some(watch_report_request::Basis::Level(level)) => Some(Basis::Level(level)),
            None => None,
        };
        let mut interval = tokio::time::interval(match request.interval_s {
            0 => self.settings.get().dsmrpt_interval_s.duration(),
            seconds => Duration::from_secs(seconds.into()),
        });
        interval.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let rtdb = self.clone();
        let reports = IntervalStream::new(interval).then(move |_| {
            let rtdb = rtdb.clone();
            async move { Ok(rtdb.report(basis).await?) }
        });
        Ok(Response::new(reports.take_until(self.stopping.clone().cancelled_owned()).boxed()))
    }
}

#[tonic::async_trait]
impl CardRelay for Rtdb {
    async fn relay(&self, request: Request<KnownCards>) -> Reply<Empty> {
        self.hear_relayed(self.cluster.open_envelope(request).await?);
        Ok(Response::new(Empty {}))
    }
}
