//! One connection's state, and running its requests in order.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::request::{Body, Head, Request};
use super::response::Response;
use crate::bulk::Failure;
use crate::front::{Exchanges, Front, Open, Origin, Registration};
use crate::sds::code::{Code, Refusal, Result};
use crate::sds::command::{Query, Write};
use crate::sds::rules::{self, Done};
use crate::settings::{Access, Settings};
use crate::store::Read;
use crate::txn::{Author, Changes, Demand, Gate, Holder, Layered, Refused, WriteTxn, Writer};

pub(super) struct Session<'a> {
    front: &'a Front,
    origin: &'a Origin,
    exchanges: &'a Exchanges<'a>,
    registration: Registration,
    author: Author,
    /// The term in which the node was the active when the client connected, if it was.
    reigning: Option<u64>,
    txn: Txn,
    /// A read waits for this, so that the client sees what it sent before.
    last_write: Option<Gate>,
}

enum Txn {
    None,
    Open {
        txn: Box<WriteTxn>,
        until: Option<Instant>,
        counted: Open,
    },
    /// The client does not know yet, so what it sends must not be taken for single transactions.
    TimedOut,
}

/// An answer that may not be sent yet.
pub(super) struct Pending<'a> {
    response: Response,
    /// If it does not open, its refusal is sent in place of the answer.
    gate: Option<Gate>,
    ends_txn: bool,
    since: Instant,
    demand: Demand,
    front: &'a Front,
    origin: &'a Origin,
    exchanges: &'a Exchanges<'a>,
    connection: u64,
}

impl Pending<'_> {
    pub fn is_ready(&self) -> bool {
        self.gate.as_ref().is_none_or(|gate| gate.is_open(self.demand))
    }

    pub async fn settle(self) -> Response {
        let mut response = self.response;
        if let Some(gate) = self.gate
            && let Err(refused) = gate.pass(self.demand).await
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
            self.front.errors.add(self.origin.actor(self.connection), &response.head.text, &error);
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
type Ran = (Result<Done>, Option<Vec<Response>>, Option<Gate>);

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
        let (author, reigning) = (origin.actor(registration.id).into(), front.cluster.reign());
        Some(Self {
            front,
            origin,
            exchanges,
            registration,
            author,
            reigning,
            txn: Txn::None,
            last_write: None,
        })
    }

    /// `None` if the connection must end instead: a client of the active is not left on a standby.
    pub async fn wait_for<T>(&mut self, message: impl Future<Output = Option<T>>) -> Option<T> {
        let (front, reigning) = (self.front, self.reigning);
        let mut message = std::pin::pin!(message);
        let mut idle = std::pin::pin!(sleep(front.settings.get().sds_idle_timeout_s.duration()));
        loop {
            let until = if let Txn::Open { until, .. } = self.txn { until } else { None };
            tokio::select! {
                biased;
                () = front.stopping.cancelled() => return None,
                () = front.cluster.wait_for_reign(|now| now != reigning), if reigning.is_some() => return None,
                () = async { sleep_until(until.unwrap_or_else(Instant::now)).await }, if until.is_some() => {
                    self.txn = Txn::TimedOut;
                }
                message = &mut message => return message,
                () = &mut idle => {
                    front.meters.of(self.origin.interface).idle_timeouts.inc();
                    return None;
                }
            }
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
        let (outcome, parts, gate) = ran.unwrap_or_else(|refusal| (Err(refusal), None, None));
        if gate.is_some() {
            self.last_write.clone_from(&gate);
        }
        let Self { front, origin, exchanges, .. } = *self;
        let (demand, connection) = (front.settings.get().demand(), self.registration.id);
        Pending {
            response: Response { head, outcome, parts },
            gate,
            ends_txn,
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
                let holder = Holder { id: self.registration.id, address: self.origin.address };
                let (txn, settings) =
                    self.lock(wait, gone, |wait| engine.begin(holder, wait)).await?;
                let until = settings
                    .sds_txn_lifetime_s
                    .map(|lifetime| Instant::now() + lifetime.duration());
                let counted = self.front.meters.of(self.origin.interface).open_transaction(true);
                self.txn = Txn::Open { txn: Box::new(txn), until, counted };
                plain(Ok(Done::default()))
            }
            (body @ (Body::Commit | Body::Rollback), _) => {
                match std::mem::replace(&mut self.txn, Txn::None) {
                    Txn::None => Err(Code::NoActiveTxn.into()),
                    Txn::TimedOut => Err(Code::TxnTimedOut.into()),
                    Txn::Open { .. } if matches!(body, Body::Rollback) => {
                        plain(Ok(Done::default()))
                    }
                    Txn::Open { txn, counted, .. } => {
                        self.may_write().await?;
                        let (_, gate) = txn.commit().await?;
                        counted.end();
                        Ok((Ok(Done::default()), None, Some(gate)))
                    }
                }
            }
            (_, Txn::TimedOut) => Err(Code::TxnTimedOut.into()),
            (Body::Block(_), Txn::Open { .. }) => Err(Code::InvalidInNormalTxn.into()),
            (Body::Block(requests), _) => self.block(requests, wait, gone).await,
            (Body::Read(query), _) => plain(rules::read(&self.tables().await?, &query)),
            (Body::Write(write), _) => self.write(*write, head.text.clone(), wait, gone).await,
        }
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
        if let Some(gate) = self.last_write.take() {
            // If it fails, its own answer says so.
            _ = gate.pass(demand.committed()).await;
        }
        let view = self.front.engine.view(demand).await?;
        Code::StandbySide
            .unless(self.reigning.is_none() || self.reigning == self.front.cluster.reign())?;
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
            let (turn, settings) = self.lock(wait, gone, |wait| engine.turn(wait)).await?;
            let commit = move |writer: &mut Writer| {
                let mut changes = Changes::default();
                let outcome = Step { writer, settings: &settings, author: &author }.write(
                    &mut changes,
                    &write,
                    &text,
                );
                (outcome, None, Some(writer.commit(changes).1))
            };
            return Ok(turn.run_briefly(commit).await?);
        }
        let settings = self.may_write().await?;
        let Txn::Open { txn, .. } = &mut self.txn else { return Err(Code::TxnTimedOut.into()) };
        let add = move |writer: &Writer, changes: &mut Changes| {
            let outcome =
                Step { writer, settings: &settings, author: &author }.write(changes, &write, &text);
            // Success promises nothing yet, so only a refusal waits.
            let gate = outcome.is_err().then(|| writer.gate());
            (outcome, None, gate)
        };
        Ok(txn.run(add).await?)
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
        let (turn, settings) = self.lock(wait, gone, |wait| engine.turn(wait)).await?;
        let commit = move |writer: &mut Writer| {
            let (mut changes, step) =
                (Changes::default(), Step { writer, settings: &settings, author: &author });
            let (outcome, parts) = run_block(requests, |body, text| match body {
                Body::Write(write) => step.write(&mut changes, write, text),
                // An attempt that fails does not count as a command.
                body => step
                    .writer
                    .attempt(&mut changes, |draft| Err(read_in_block(draft, body)))
                    .unwrap_or_else(|read| read),
            });
            let gate = if outcome.is_ok() { writer.commit(changes).1 } else { writer.gate() };
            (outcome, Some(parts), Some(gate))
        };
        Ok(turn.run(commit).await?)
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
        if text.contains('\n') {
            changes.note(self.author, &String::from_iter(text.lines().map(str::trim)));
        } else {
            changes.note(self.author, text);
        }
        Ok(done)
    }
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
