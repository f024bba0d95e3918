//! One connection's state, and running its requests in order.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use tokio::time::{Instant, sleep, sleep_until};

use super::request::{Body, Head, Request};
use super::response::Response;
use crate::engine::store::Read;
use crate::engine::txn::{
    Author, Barrier, Changes, Demand, Layered, LockHolder, Refused, WriteTxn, Writer,
};
use crate::front::settings::{Access, Settings};
use crate::front::{Exchanges, Failure, Front, Origin, Registration, SessionCode, Trace};
use crate::models::sds::code::{Code, Refusal, Result};
use crate::models::sds::command::{Query, Write};
use crate::models::sds::rules::{self, Done};
use crate::values::Numbered;

pub(super) struct Session<'a> {
    front: &'a Front,
    origin: &'a Origin,
    exchanges: &'a Exchanges<'a>,
    registration: Registration,
    author: Author,
    /// The term in which the node was the active when the client connected, if it was.
    active_term: Option<u64>,
    txn: Txn<'a>,
    /// The commands of the transaction that the request in hand has committed.
    committed: Vec<String>,
    /// A read waits for this, so that the client sees what it sent before.
    last_write: Option<Barrier>,
}

enum Txn<'a> {
    None,
    Open {
        txn: Box<WriteTxn>,
        until: Option<Instant>,
        trace: Trace<'a>,
    },
    /// The client does not know yet, so what it sends must not be taken for single transactions.
    TimedOut,
    /// The client has been told, but the writes that it has sent since were meant for the transaction.
    TooBig,
}

/// An answer that may not be sent yet.
pub(super) struct Pending<'a> {
    response: Response,
    /// If it does not open, its refusal is sent in place of the answer.
    barrier: Option<Barrier>,
    ends_txn: bool,
    /// What the error log gets with the request, if that fails.
    earlier: Vec<String>,
    since: Instant,
    demand: Demand,
    front: &'a Front,
    origin: &'a Origin,
    exchanges: &'a Exchanges<'a>,
    connection: u64,
}

impl Pending<'_> {
    pub fn is_ready(&self) -> bool {
        self.barrier.as_ref().is_none_or(|barrier| barrier.is_open(self.demand))
    }

    pub async fn settle(self) -> Response {
        let mut response = self.response;
        if let Some(barrier) = self.barrier
            && let Err(refused) = barrier.wait(self.demand).await
        {
            let refusal = Refusal::from(refused);
            response
                .parts
                .iter_mut()
                .flatten()
                .for_each(|part| part.outcome = Err(refusal.clone()));
            response.outcome = Err(refusal);
        }
        self.exchanges
            .answered(response.code().verdict(), self.ends_txn.then(|| self.since.elapsed()));
        self.front.meters.of(self.origin.interface).messages_sent.inc();
        if let Err(refusal) = &response.outcome
            && !(response.head.name.is_some_and(|name| name.to_string().starts_with("read"))
                && refusal.is_absence())
        {
            let error = Failure::from(refusal.clone()).to_string();
            let parts = response.parts.iter().flatten().map(|part| &part.head.text);
            let own = Some(&response.head.text).filter(|_| parts.clone().next().is_none());
            let commands = Vec::from_iter(self.earlier.iter().chain(parts).chain(own));
            self.front.errors.add_all(self.origin.actor(self.connection), &commands, &error);
        }
        response
    }
}

impl Refusal {
    /// That a read finds nothing is no matter for the error log.
    fn is_absence(&self) -> bool {
        self.code.name().ends_with("NOT_FOUND")
    }
}

/// What a request gives: its outcome, the answers in it if it is a block, and what those rest on.
type Ran = (Result<Done>, Option<Vec<Response>>, Option<Barrier>);

impl<'a> Session<'a> {
    /// `None` if there are too many.
    pub fn open(front: &'a Front, origin: &'a Origin, exchanges: &'a Exchanges) -> Option<Self> {
        let Some(registration) = front.register(origin) else {
            front.errors.add(
                origin.actor(0),
                "connect",
                "there are too many connections; see connections_max",
            );
            return None;
        };
        let (author, active_term) =
            (origin.actor(registration.id).into(), front.cluster.active_term());
        Some(Self {
            front,
            origin,
            exchanges,
            registration,
            author,
            active_term,
            txn: Txn::None,
            committed: Vec::new(),
            last_write: None,
        })
    }

    /// `None` if the connection must end instead: a client of the active is not left on a standby.
    pub async fn wait_for<T>(&mut self, message: impl Future<Output = Option<T>>) -> Option<T> {
        let (front, active_term) = (self.front, self.active_term);
        let mut message = std::pin::pin!(message);
        let mut idle = std::pin::pin!(sleep(front.settings.get().sds_idle_timeout_s.duration()));
        loop {
            let (until, trace) = match &mut self.txn {
                Txn::Open { until, trace, .. } => (*until, Some(trace)),
                _ => (None, None),
            };
            tokio::select! {
                biased;
                () = front.stopping.cancelled() => return None,
                () = front.cluster.wait_for_active_term(|now| now != active_term), if active_term.is_some() => return None,
                () = async { sleep_until(until.unwrap_or_else(Instant::now)).await }, if until.is_some() => {
                    self.roll_back(Txn::TimedOut, "it was open for longer than sds_txn_lifetime_s");
                }
                Some(never) = OptionFuture::from(trace.map(Trace::watch)) => return never,
                message = &mut message => return message,
                () = &mut idle => {
                    front.meters.of(self.origin.interface).idle_timeouts.inc();
                    self.roll_back(Txn::None, "its connection was idle for too long");
                    return None;
                }
            }
        }
    }

    fn roll_back(&mut self, then: Txn<'a>, why: &str) {
        if let Txn::Open { mut trace, .. } = std::mem::replace(&mut self.txn, then) {
            trace.roll_back(why);
        }
    }

    /// `gone` completes if the client closes its side.
    pub async fn handle(
        &mut self,
        request: Request,
        gone: impl Future<Output = ()>,
    ) -> Pending<'a> {
        let (Request { head, wait, body }, since) = (request, Instant::now());
        self.exchanges.received();
        let ends_txn = matches!(
            (&body, &self.txn),
            (Ok(Body::Write(_) | Body::Block(_)), Txn::None) | (Ok(Body::Commit), Txn::Open { .. })
        );
        let ran = async { self.run(body?, &head, wait, gone).await }.await;
        let (outcome, parts, barrier) = ran.unwrap_or_else(|refusal| (Err(refusal), None, None));
        if barrier.is_some() {
            self.last_write.clone_from(&barrier);
        }
        let Self { front, origin, exchanges, .. } = *self;
        let (demand, connection) = (front.settings.get().demand(), self.registration.id);
        Pending {
            response: Response { head, outcome, parts },
            barrier,
            ends_txn,
            earlier: std::mem::take(&mut self.committed),
            since,
            demand,
            front,
            origin,
            exchanges,
            connection,
        }
    }

    async fn run(
        &mut self,
        body: Body,
        head: &Head,
        wait: Duration,
        gone: impl Future<Output = ()>,
    ) -> Result<Ran> {
        let (engine, plain) = (&self.front.engine, |outcome| Ok((outcome, None, None)));
        match (body, &mut self.txn) {
            (Body::Start, Txn::Open { .. }) => Err(Code::ActiveTxn.into()),
            (Body::Start, _) => {
                let holder = LockHolder { id: self.registration.id, address: self.origin.address };
                let (txn, settings) =
                    self.lock(wait, gone, |wait| engine.begin(holder, wait)).await?;
                let until = settings
                    .sds_txn_lifetime_s
                    .map(|lifetime| Instant::now() + lifetime.duration());
                let trace = Trace::begin(self.front, self.origin, self.registration.id, &txn);
                self.txn = Txn::Open { txn: Box::new(txn), until, trace };
                plain(Ok(Done::default()))
            }
            (body @ (Body::Commit | Body::Rollback), _) => {
                match std::mem::replace(&mut self.txn, Txn::None) {
                    Txn::None | Txn::TooBig => Err(Code::NoActiveTxn.into()),
                    Txn::TimedOut => Err(Code::TxnTimedOut.into()),
                    Txn::Open { mut trace, .. } if matches!(body, Body::Rollback) => {
                        trace.roll_back("its client asked for that");
                        plain(Ok(Done::default()))
                    }
                    Txn::Open { txn, trace, .. } => self.commit(*txn, trace).await,
                }
            }
            (_, Txn::TimedOut) => Err(Code::TxnTimedOut.into()),
            (Body::Write(_), Txn::TooBig) => Err(Code::TxnTooBig
                .because("the transaction has been rolled back; end it, or start another")),
            (Body::Block(requests), Txn::TooBig) => {
                self.txn = Txn::None;
                self.block(requests, wait, gone).await
            }
            (Body::Block(_), Txn::Open { .. }) => Err(Code::InvalidInNormalTxn.into()),
            (Body::Block(requests), _) => self.block(requests, wait, gone).await,
            (Body::Read(query), _) => plain(rules::read(&self.tables().await?, &query)),
            (Body::Write(write), _) => self.write(*write, head.text.clone(), wait, gone).await,
        }
    }

    async fn commit(&mut self, txn: WriteTxn, mut trace: Trace<'a>) -> Result<Ran> {
        let sequenced: Result<_> = async {
            self.may_write().await?;
            Ok(txn.commit().await?)
        }
        .await;
        let (_, barrier) = sequenced.inspect_err(|refusal| {
            trace.roll_back(&format!("its commit got {}", Failure::from(refusal.clone())))
        })?;
        self.committed = trace.commit();
        Ok((Ok(Done::default()), None, Some(barrier)))
    }

    /// The settings, if they let this connection write.
    async fn may_write(&self) -> Result<Arc<Settings>> {
        let settings = self.front.settings.get();
        Code::NoWritePermission.unless(self.origin.access(&settings) == Some(Access::Write))?;
        Code::ProvisioningProhibited.unless(settings.provisioning)?;
        self.front.engine.admit(settings.demand()).await?;
        Ok(settings)
    }

    async fn lock<T, F: Future<Output = std::result::Result<T, Refused>>>(
        &self,
        wait: Duration,
        gone: impl Future<Output = ()>,
        acquire: impl Fn(Duration) -> F,
    ) -> Result<(T, Arc<Settings>)> {
        self.may_write().await?;
        let acquired = self.front.wait_for_lock(wait, gone, acquire).await?;
        Ok((acquired, self.may_write().await?))
    }

    async fn tables(&mut self) -> Result<Layered> {
        let demand = self.front.settings.get().demand();
        if let Txn::Open { txn, .. } = &mut self.txn {
            return Ok(txn.view(demand).await?.on_runtime());
        }
        if let Some(barrier) = self.last_write.take() {
            // If it fails, its own answer says so.
            _ = barrier.wait(demand.committed()).await;
        }
        let view = self.front.engine.view(demand).await?;
        Code::StandbySide.unless(
            self.active_term.is_none() || self.active_term == self.front.cluster.active_term(),
        )?;
        Ok(Layered::new(view, Changes::default()).on_runtime())
    }

    async fn write(
        &mut self,
        write: Write,
        text: String,
        wait: Duration,
        gone: impl Future<Output = ()>,
    ) -> Result<Ran> {
        let (engine, author) = (&self.front.engine, self.author.clone());
        if matches!(self.txn, Txn::None) {
            let (guard, settings) = self.lock(wait, gone, |wait| engine.lock_shared(wait)).await?;
            let commit = move |writer: &mut Writer| {
                let mut changes = Changes::default();
                let outcome = Step { writer, settings: &settings, author: &author }.write(
                    &mut changes,
                    &write,
                    &text,
                );
                (outcome, None, Some(writer.commit(changes).1))
            };
            return Ok(guard.run_briefly(commit).await?);
        }
        let settings = self.may_write().await?;
        let Txn::Open { txn, trace, .. } = &mut self.txn else {
            return Err(Code::TxnTimedOut.into());
        };
        let command = on_one_line(&text).into_owned();
        let add = move |writer: &Writer, changes: &mut Changes| {
            let outcome =
                Step { writer, settings: &settings, author: &author }.write(changes, &write, &text);
            // Success promises nothing yet, so only a refusal waits.
            let barrier = outcome.is_err().then(|| writer.barrier());
            (outcome, None, barrier)
        };
        let ran: Ran = txn.run(add).await?;
        match &ran.0 {
            Ok(_) => trace.add(&command),
            Err(Refusal { code: Code::TxnTooBig, .. }) => {
                self.roll_back(Txn::TooBig, "it grew too large; see sds_txn_requests_max");
            }
            Err(_) => {}
        }
        Ok(ran)
    }

    async fn block(
        &mut self,
        requests: Vec<Request>,
        wait: Duration,
        gone: impl Future<Output = ()>,
    ) -> Result<Ran> {
        let most = self.front.settings.get().sds_txn_requests_max.0;
        if requests.len() as u64 > most {
            return Err(Code::TxnTooBig.because(format!("a block has at most {most} requests")));
        }
        if !requests.iter().any(|request| matches!(request.body, Ok(Body::Write(_)))) {
            let tables = self.tables().await?;
            let (outcome, parts) = run_block(requests, |body, _| read_in_block(&tables, body));
            return Ok((outcome, Some(parts), None));
        }
        let (engine, author) = (&self.front.engine, self.author.clone());
        let (guard, settings) = self.lock(wait, gone, |wait| engine.lock_shared(wait)).await?;
        let commit = move |writer: &mut Writer| {
            let (mut changes, step) =
                (Changes::default(), Step { writer, settings: &settings, author: &author });
            let (outcome, parts) = run_block(requests, |body, text| match body {
                Body::Write(write) => step.write(&mut changes, write, text),
                // An attempt that fails does not count as a command.
                body => step
                    .writer
                    .attempt(&mut changes, |draft| Err(Box::new(read_in_block(draft, body))))
                    .unwrap_or_else(|read| *read),
            });
            let barrier = if outcome.is_ok() { writer.commit(changes).1 } else { writer.barrier() };
            (outcome, Some(parts), Some(barrier))
        };
        Ok(guard.run(commit).await?)
    }
}

struct Step<'a, 'w> {
    writer: &'a Writer<'w>,
    settings: &'a Settings,
    author: &'a Author,
}

impl Step<'_, '_> {
    fn write(&self, changes: &mut Changes, write: &Write, text: &str) -> Result<Done> {
        let done =
            self.writer.attempt(changes, |draft| rules::execute(draft, self.settings, write))?;
        changes.note(self.author, &on_one_line(text));
        Ok(done)
    }
}

fn on_one_line(text: &str) -> Cow<'_, str> {
    if text.contains('\n') { text.lines().map(str::trim).collect() } else { text.into() }
}

fn read_in_block(tables: &dyn Read, body: &Body) -> Result<Done> {
    let query: &Query =
        if let Body::Read(query) = body { query } else { return Err(Code::InvalidInBlock.into()) };
    rules::read(tables, query)
}

/// Runs requests until one fails. One that changes nothing has not failed.
fn run_block(
    requests: Vec<Request>,
    mut run: impl FnMut(&Body, &str) -> Result<Done>,
) -> (Result<Done>, Vec<Response>) {
    let (mut whole, mut parts) = (Ok(Done::default()), Vec::new());
    for Request { head, body, .. } in requests {
        let outcome = Code::NotProcessed
            .unless(whole.is_ok())
            .and(body)
            .and_then(|body| run(&body, &head.text));
        if whole.is_ok() && outcome.as_ref().is_err_and(|refusal| refusal.code != Code::NoUpdates) {
            whole.clone_from(&outcome);
        }
        parts.push(Response::new(head, outcome));
    }
    (whole, parts)
}
