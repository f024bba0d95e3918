//! One link, from its first message to its end.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::codec::{Data, Error, Kind, Message, tag};
use super::routes::{Route, Routes};
use super::state::{Phase, State};
use super::trace::Trace;
use crate::dsm::Outcome;
use crate::front::{PeerState, Seat};
use crate::signalling::ss7::config::{Listed, POINT_CODES};
use crate::signalling::ss7::services::{Notes, Outgoing, Point};
use crate::signalling::transport::{Link, Outbox};

const TICK: Duration = Duration::from_millis(100);
const HEARTBEAT: Duration = Duration::from_secs(10);
const AUDIT_INTERVAL: Duration = Duration::from_secs(10);
/// In one message.
const AUDITED_MAX: usize = 1000;
/// How long a peer gets to agree that we stop.
const FAREWELL: Duration = Duration::from_secs(1);

/// What a card's links have in common.
pub(super) struct Shared {
    pub point: Arc<Point>,
    pub routes: RwLock<Routes>,
    pub trace: Option<Trace>,
    pub stopping: CancellationToken,
}

pub(super) struct Session {
    shared: Arc<Shared>,
    listed: Option<Listed>,
    number: u64,
    address: SocketAddr,
    outbox: Outbox,
    seat: Seat,
    state: State,
    /// The phase that the roster and the routes have, and why it is not active.
    shown: Option<(Phase, String)>,
    heard_at: Instant,
    beat_at: Instant,
    audited_at: Instant,
    leaving_since: Option<Instant>,
}

impl Session {
    pub fn new(
        shared: Arc<Shared>,
        listed: Option<Listed>,
        address: SocketAddr,
        outbox: Outbox,
    ) -> Self {
        static LAST_NUMBER: AtomicU64 = AtomicU64::new(0);
        let name = listed.as_ref().map_or_else(|| address.ip().to_string(), |it| it.name.clone());
        let mode = listed.as_ref().filter(|it| !it.connect.is_empty()).map(|it| it.traffic_mode);
        let context = listed.as_ref().and_then(|it| it.routing_context);
        Self {
            seat: shared.point.lookup.card.roster.seat(super::PROTOCOL, &name, address),
            state: State::new(mode, context.or(shared.point.config.routing_context)),
            number: LAST_NUMBER.fetch_add(1, Ordering::Relaxed),
            shown: None,
            heard_at: Instant::now(),
            beat_at: Instant::now(),
            audited_at: Instant::now(),
            leaving_since: None,
            shared,
            listed,
            address,
            outbox,
        }
    }

    pub async fn run(mut self, mut link: Link) {
        let (mut ticks, mut out) = (tokio::time::interval(TICK), Vec::new());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let why = loop {
            let went_on = tokio::select! {
                biased;
                _ = ticks.tick() => self.check_timers(&mut out),
                filled = link.fill() => {
                    filled.map_err(|it| it.to_string()).and_then(|()| self.take_all(&mut link, &mut out))
                }
            };
            link.outbox.send(&out);
            out.clear();
            if let Err(why) = went_on {
                break why;
            }
        };
        self.seat.end(&why);
        drop(self);
        link.close().await;
    }

    fn can_serve(&self) -> bool {
        self.leaving_since.is_none() && self.shared.point.lookup.card.answers()
    }

    fn take_all(&mut self, link: &mut Link, out: &mut Vec<u8>) -> Result<(), String> {
        self.heard_at = Instant::now();
        loop {
            match link.inbox.take() {
                Ok(Some(bytes)) => self.take(bytes, out),
                Ok(None) => return Ok(()),
                Err(_) => {
                    self.complain(Error::Protocol, None, out);
                    return Err("it has sent a false length, and TCP has no way past that".into());
                }
            }
        }
    }

    pub fn take(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        let read = Message::read(bytes);
        let taken = read.and_then(|message| match message.kind {
            Kind::DATA => self.take_data(Data::read(message)?, out),
            Kind(2, 1..=6) => self.take_news(message, out),
            _ => self.state.take(message, self.can_serve(), out).map(|()| self.follow_state(out)),
        });
        // An error never gets one, or two sides could go on for ever.
        if let (Err(error), false) = (taken, bytes.get(2..4) == Some(&[0, 0])) {
            self.complain(error, read.ok(), out);
        }
    }

    fn complain(&self, error: Error, about: Option<Message>, out: &mut Vec<u8>) {
        self.shared.point.lookup.meter.add(Outcome::Invalid, 1);
        let context = about.and_then(|it| it.get(tag::ROUTING_CONTEXT));
        let context = (tag::ROUTING_CONTEXT, context.filter(|it| it.len() == 4));
        Kind::ERROR.write(&[(tag::ERROR, Some(&[0, 0, 0, error as u8])), context], out);
    }

    fn take_data(&self, data: Data, out: &mut Vec<u8>) -> Result<(), Error> {
        let Shared { point, routes, trace, .. } = &*self.shared;
        self.state.check_context(data.context)?;
        if !self.state.takes_data() {
            return Err(Error::Unexpected);
        }
        if (data.user, data.destination) != (Data::SCCP, point.point_code.into())
            || data.origin as usize >= POINT_CODES
        {
            point.lookup.meter.add(Outcome::Invalid, 1);
            return Ok(());
        }
        let mut notes = Notes { traced: trace.as_ref().map(|it| &it.number), ..Notes::default() };
        let mut next = point.take(data.payload, data.origin as u16, self.address, &mut notes);
        let trace = trace.as_ref().filter(|_| notes.is_traced);
        trace.inspect(|trace| trace.record(&data));
        while let Some(outgoing) = next.take() {
            let (destination, payload, is_answer) = match &outgoing {
                Outgoing::Back(payload) => (data.origin, payload, true),
                Outgoing::On(code, payload) => ((*code).into(), payload, false),
            };
            let sent = Data { origin: data.destination, destination, payload, ..data };
            match routes.read().send(sent, is_answer, self.number, out) {
                Ok(()) => _ = trace.inspect(|trace| trace.record(&sent)),
                Err(_) if is_answer => {}
                Err(cause) => next = Point::give_back(data.payload, cause),
            }
        }
        Ok(())
    }

    /// For a message about whether point codes can be reached.
    fn take_news(&self, message: Message, out: &mut Vec<u8>) -> Result<(), Error> {
        message.get(tag::AFFECTED).ok_or(Error::MissingParameter)?;
        for affected in message.numbers(tag::AFFECTED)?.take(AUDITED_MAX) {
            match message.kind {
                Kind::AUDIT => {
                    let is_up =
                        affected == u32::from(self.shared.point.point_code) && self.can_serve();
                    let context = message.get(tag::ROUTING_CONTEXT).filter(|it| it.len() == 4);
                    let parameters = [
                        (tag::ROUTING_CONTEXT, context),
                        (tag::AFFECTED, Some(&affected.to_be_bytes()[..])),
                    ];
                    if is_up { Kind::AVAILABLE } else { Kind::UNAVAILABLE }.write(&parameters, out);
                }
                Kind::USER_UNAVAILABLE
                    if !matches!(message.get(tag::CAUSE_AND_USER), Some([_, _, 0, Data::SCCP])) => {
                }
                Kind::UNAVAILABLE | Kind::USER_UNAVAILABLE | Kind::AVAILABLE | Kind::RESTRICTED => {
                    if let Some(route) = self.shared.routes.write().0.get_mut(&self.number) {
                        route.mark(
                            affected,
                            matches!(message.kind, Kind::AVAILABLE | Kind::RESTRICTED),
                        );
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Asks for the phase that suits the card, and tells the routes and the roster of the one that it has.
    fn follow_state(&mut self, out: &mut Vec<u8>) {
        let (wanted, why) = match (self.leaving_since, self.can_serve(), self.state.refusal) {
            (Some(_), ..) => (Phase::Down, "this process is stopping".into()),
            (_, false, _) => (Phase::Inactive, "the card has no copy that it can trust".into()),
            (.., Some(code)) => (Phase::Active, format!("it has sent the error {code}")),
            _ => (Phase::Active, String::new()),
        };
        self.state.strive(wanted, out);
        let is_active = self.state.phase == Phase::Active;
        let now = (self.state.phase, if is_active { String::new() } else { why });
        if self.shown.as_ref() == Some(&now) {
            return;
        }
        self.seat.set(if is_active { PeerState::Open } else { PeerState::Inactive }, &now.1);
        self.shown = Some(now);
        let routes = &mut self.shared.routes.write().0;
        routes.remove(&self.number);
        if is_active {
            // What the peer is owed must be on its way before another link sends it data.
            self.outbox.send(&std::mem::take(out));
            let route = Route {
                outbox: self.outbox.clone(),
                context: self.state.context.or(self.state.granted_context),
                is_to_stp: self.state.mode.is_some(),
                point_codes: self
                    .listed
                    .as_ref()
                    .map(|it| it.point_codes.clone())
                    .unwrap_or_default(),
                is_unavailable: vec![false; POINT_CODES],
            };
            routes.insert(self.number, route);
        }
    }

    fn check_timers(&mut self, out: &mut Vec<u8>) -> Result<(), String> {
        if self.shared.stopping.is_cancelled() {
            self.leaving_since.get_or_insert_with(Instant::now);
        }
        self.follow_state(out);
        let has_left = self.state.phase == Phase::Down || self.state.mode.is_none();
        if self.leaving_since.is_some_and(|since| has_left || since.elapsed() >= FAREWELL) {
            return Err("this process is stopping".into());
        }
        let set =
            self.shared.point.config.heartbeat_s.map(|it| Duration::from_secs(it.get().into()));
        if let Some(interval) = set.or(self.state.mode.and(Some(HEARTBEAT))) {
            if self.heard_at.elapsed() >= interval * 3 {
                return Err("it has not answered two heartbeats".into());
            } else if self.heard_at.max(self.beat_at).elapsed() >= interval {
                self.beat_at = Instant::now();
                Kind::BEAT.write(&[], out);
            }
        }
        if self.state.mode.is_some() && self.audited_at.elapsed() >= AUDIT_INTERVAL {
            self.audited_at = Instant::now();
            self.audit(out);
        }
        if self.outbox.is_closed() {
            Err("it takes no more of what it is sent".into())
        } else {
            Ok(())
        }
    }

    /// Asks about those that were unavailable, in case the news that they are back was lost.
    fn audit(&self, out: &mut Vec<u8>) {
        let routes = self.shared.routes.read();
        let all = routes.0.get(&self.number).into_iter().flat_map(|it| &it.is_unavailable);
        let codes = (0u32..).zip(all).filter(|it| *it.1).take(AUDITED_MAX);
        let affected = Vec::from_iter(codes.flat_map(|it| it.0.to_be_bytes()));
        let context = self.state.context.map(u32::to_be_bytes);
        if !affected.is_empty() {
            let context = (tag::ROUTING_CONTEXT, context.as_ref().map(|it| &it[..]));
            Kind::AUDIT.write(&[context, (tag::AFFECTED, Some(&affected))], out);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.routes.write().0.remove(&self.number);
    }
}
