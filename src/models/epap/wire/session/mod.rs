//! One connection's state, and running its requests in order.

mod cards;
mod reads;
mod sides;
mod waits;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::io::AsyncRead;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::framing::{Frame, Framer};
use super::print::{Reply, fields};
use super::request::{Options, Request};
use super::responder::{Answer, Answers, REPLY};
use super::{Dialect, Service, Style, parse, syntax};
use crate::engine::txn::{Author, Barrier, Demand, WriteTxn};
use crate::front::settings::Settings;
use crate::front::{Exchanges, NOT_IN_TIME, OpenTxnGauge, Origin, Registration, Trace};
use crate::models::epap::code::{Code, Detail, Refusal, Result};
use crate::net::Place;
use crate::process::{memory, seldom};

pub(super) struct Session<'a, R> {
    service: &'a Service,
    origin: &'a Origin,
    exchanges: &'a Exchanges<'a>,
    /// The listener's, until `connect` says otherwise.
    dialect: Dialect,
    framer: &'a mut Framer<R>,
    answers: mpsc::Sender<Answers>,
    connect_deadline: Instant,
    terminator: u8,
    connection: Option<Connection>,
    txn: Option<Txn<'a>>,
    /// A request that was read while gathering writes, and is not one of them.
    held_over: Option<Incoming>,
    /// A read waits for this, so that the client sees what it sent before.
    last_write: Option<Barrier>,
    closing: bool,
    /// The request that is being handled, until its answer takes it, and when it was read.
    request: String,
    since: Instant,
}

struct Connection {
    registration: Registration,
    author: Author,
    options: Options,
    /// The term in which the node was the active when the client connected, if it was.
    active_term: Option<u64>,
    next_report: Option<Instant>,
}

struct Txn<'a> {
    mode: Mode<'a>,
    /// Number prefixes stay as they were when the transaction began.
    settings: Arc<Settings>,
}

enum Mode<'a> {
    Read { _counted: OpenTxnGauge },
    Write(Box<WriteTxn>, Trace<'a>),
}

impl<'a> Txn<'a> {
    fn writing(&mut self) -> Option<(&mut WriteTxn, &mut Trace<'a>)> {
        if let Mode::Write(txn, trace) = &mut self.mode { Some((txn, trace)) } else { None }
    }
}

struct Incoming {
    text: String,
    iid: Option<u32>,
    request: Result<Request>,
    /// Nothing after it is read. Where an oversized request ends, for one, cannot be known.
    is_last: bool,
}

impl<'a, R: AsyncRead + Unpin> Session<'a, R> {
    pub fn new(
        service: &'a Service,
        origin: &'a Origin,
        exchanges: &'a Exchanges,
        dialect: Dialect,
        framer: &'a mut Framer<R>,
        answers: mpsc::Sender<Answers>,
    ) -> Self {
        Self {
            service,
            origin,
            exchanges,
            dialect,
            framer,
            answers,
            connect_deadline: Instant::now() + service.settings.get().connect_timeout_s.duration(),
            terminator: 0,
            connection: None,
            txn: None,
            held_over: None,
            last_write: None,
            closing: false,
            request: String::new(),
            since: Instant::now(),
        }
    }

    /// `place` is given up once the client has connected. One that is turned away gets a single reply.
    pub async fn run(mut self, place: &mut Option<Place>, is_turned_away: bool) {
        let mut stopping = seldom(self.service.stopping.cancelled());
        while !self.closing
            && let Some(Incoming { text, iid, request, is_last }) =
                self.receive(&mut stopping).await
        {
            (self.request, self.since, self.closing) =
                (text, Instant::now(), is_last || is_turned_away);
            if self.connection.is_none() {
                self.terminator = parse::terminator(&self.request).unwrap_or(self.terminator);
            }
            let handled = match request {
                _ if is_turned_away => Err(Code::TooManyConnections.because("Interface Disabled")),
                Ok(request) => self.handle(iid, request).await,
                Err(refusal) => Err(refusal),
            };
            if let Err(refusal) = handled {
                self.refuse(iid, &refusal).await;
            }
            if self.connection.is_some() {
                *place = None;
            }
        }
    }

    async fn receive(&mut self, stopping: &mut (impl Future + Unpin)) -> Option<Incoming> {
        let (live, since) = (&self.service.settings, Instant::now());
        loop {
            let settings = live.get();
            let deadline = self.patience(&settings).map(|patience| since + patience);
            self.send_report_if_due().await;
            // The deadline too, since a client that never stops sending would never meet it below.
            let is_late = deadline.is_some_and(|deadline| deadline <= Instant::now());
            if is_late && self.connection.is_none() {
                self.service.note_failed_connect(self.origin, NOT_IN_TIME);
            } else if is_late {
                self.service.meters.of(self.origin.interface).idle_timeouts.inc();
                self.roll_back("its connection was idle for too long");
            }
            if self.closing
                || is_late
                || self.must_close()
                || futures::poll!(&mut *stopping).is_ready()
            {
                return None;
            }
            if let Some(incoming) = self.held_over.take() {
                return Some(incoming);
            }
            let next_report =
                self.connection.as_ref().and_then(|connection| connection.next_report);
            let wake_at = deadline.into_iter().chain(next_report).min();
            let side_changed = self.side_changed();
            let trace = self.txn.as_mut().and_then(Txn::writing).map(|(_, trace)| trace);
            // An operator lowers it just when a client sits on the lock.
            let idle_limit =
                |settings: &Settings| settings.txn_idle_timeout_s.map(|it| it.duration());
            let (holds_lock, limit) = (trace.is_some(), idle_limit(&settings));
            tokio::select! {
                biased;
                () = side_changed => return None,
                Some(never) = OptionFuture::from(trace.map(Trace::watch)) => return never,
                frame = self.framer.next(settings.stall_timeout_s.duration()) => return Some(self.parse(frame?)),
                () = async { tokio::time::sleep_until(wake_at.unwrap_or_else(Instant::now)).await }, if wake_at.is_some() => {}
                () = live.wait_for(|now| idle_limit(now) != limit), if holds_lock => {}
                _ = &mut *stopping => return None,
            }
        }
    }

    /// How long to wait for the next request.
    fn patience(&self, settings: &Settings) -> Option<Duration> {
        let Some(connection) = &self.connection else {
            return Some(self.connect_deadline.saturating_duration_since(Instant::now()));
        };
        let node_idle = settings.idle_timeout_s.filter(|_| self.origin.is_client());
        let holds_lock = matches!(self.txn, Some(Txn { mode: Mode::Write(..), .. }));
        let limits = [node_idle, settings.txn_idle_timeout_s.filter(|_| holds_lock)];
        limits
            .into_iter()
            .flatten()
            .map(|limit| limit.duration())
            .chain(connection.options.idle_timeout)
            .min()
    }

    fn parse(&self, frame: Frame) -> Incoming {
        self.exchanges.received();
        match frame {
            Frame::Request(text) => {
                let (iid, request) = parse::with_iid(&text, self.style());
                // Any web page can have a browser post lines of PDBI to a loopback address.
                let is_last = self.connection.is_none() && text.contains(" HTTP/");
                Incoming { text, iid, request, is_last }
            }
            Frame::Oversized(start) => {
                let detail = Detail::Syntax { reason: "Request too long", location: None };
                Incoming {
                    iid: syntax::find_iid(&start),
                    text: start,
                    request: Err(Code::ParseFailed.with(detail)),
                    is_last: true,
                }
            }
        }
    }

    /// The settings whose number prefixes apply.
    fn prefixes(&self) -> Arc<Settings> {
        self.txn.as_ref().map_or_else(|| self.service.settings.get(), |txn| txn.settings.clone())
    }

    fn style(&self) -> Style {
        Style::new(&self.prefixes(), self.dialect)
    }

    async fn handle(&mut self, iid: Option<u32>, request: Request) -> Result<()> {
        let Some(Connection { options, registration, .. }) = &self.connection else {
            let Request::Connect(options) = request else { return Err(Code::NotConnected.into()) };
            let reply = self.connect(options)?;
            self.reply(iid, reply).await;
            return Ok(());
        };
        let (options, id) = (*options, registration.id);
        let reply = match request {
            Request::Connect(_) => Code::AlreadyConnected.into(),
            Request::Disconnect => {
                (self.closing, self.connection) = (true, None);
                Code::ActiveTxn.unless(!self.roll_back("its client disconnected"))?;
                Code::Success.into()
            }
            Request::Begin { write, wait } => self.begin(id, write, wait).await?,
            Request::Abort => {
                Code::NoActiveTxn.unless(self.roll_back("its client sent abort_txn"))?;
                Code::Success.into()
            }
            Request::End => return self.end(iid).await,
            Request::Write { write, wait } => return self.write(options, iid, write, wait).await,
            Request::Query(query) => return self.query(options, iid, query).await,
            Request::Switchover { active, wait, force } => {
                self.switchover(active, wait, force).await?
            }
            Request::CardReport { basis, with_cards } => {
                let replies = self.card_report(options, basis, with_cards).await?;
                self.reply_all(iid, replies).await;
                return Ok(());
            }
            Request::CardList { filter, in_full } => {
                let replies = self.card_list(options, &filter, in_full).await?;
                self.reply_all(iid, replies).await;
                return Ok(());
            }
            Request::Status => self.status().await?,
            Request::DumpConnections(kind) => {
                self.reply_all(iid, self.dump_connections(options, kind)).await;
                return Ok(());
            }
        };
        self.reply(iid, reply).await;
        Ok(())
    }

    fn connect(&mut self, options: Options) -> Result<Reply> {
        self.dialect = options.dialect;
        let active_term = self.service.cluster.active_term();
        if self.dialect == Dialect::Udr && active_term.is_none() {
            self.closing = true;
            return Err(
                Code::TooManyConnections.because("Connection to Standby PDBA not permitted")
            );
        }
        let Some(registration) = self.service.register(self.origin) else {
            self.closing = true;
            return Err(Code::TooManyConnections.into());
        };
        let data = fields(|data| {
            _ = data.field("connectId", registration.id).field("side", sides::name(active_term))
        });
        self.connection = Some(Connection {
            author: self.origin.actor(registration.id).into(),
            registration,
            options,
            active_term,
            next_report: self.next_report(options),
        });
        Ok(Reply::success(data))
    }

    /// The cluster's durability, or the connection's if that is higher.
    fn demand(&self) -> Demand {
        let demand = self.service.settings.get().demand();
        self.connection
            .as_ref()
            .map_or(demand, |connection| demand.and(connection.options.durability))
    }

    async fn refuse(&mut self, iid: Option<u32>, refusal: &Refusal) {
        self.reply(iid, self.style().refusal(refusal)).await;
    }

    async fn reply(&mut self, iid: Option<u32>, reply: Reply) {
        let request = std::mem::take(&mut self.request);
        self.send(vec![Answer { request, ..Answer::new(iid, reply) }]).await;
    }

    /// For retrievals. That one finds nothing is no matter for the error log.
    async fn reply_all(&mut self, iid: Option<u32>, replies: Vec<Reply>) {
        self.send(replies.into_iter().map(|reply| Answer::new(iid, reply)).collect()).await;
    }

    fn id(&self) -> u64 {
        self.connection.as_ref().map_or(0, |connection| connection.registration.id)
    }

    async fn send(&mut self, answers: Vec<Answer>) {
        self.send_as(REPLY, answers).await;
    }

    async fn send_as(&mut self, label: &'static str, answers: Vec<Answer>) {
        memory::wait_for_room_in(&self.answers).await;
        let sent = self
            .answers
            .send(Answers {
                answers,
                label,
                terminator: self.terminator,
                demand: self.demand(),
                connection: self.id(),
                since: self.since,
            })
            .await;
        self.closing |= sent.is_err();
    }
}
