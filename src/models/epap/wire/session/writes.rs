//! Transactions and writes.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncRead;
use tokio_util::sync::CancellationToken;

use super::{Incoming, Mode, Session, Txn};
use crate::engine::txn::{Author, Barrier, Changes, LockHolder, Refused, Writer};
use crate::front::Trace;
use crate::front::settings::{Access, Settings};
use crate::models::epap::code::{Code, Result, bad_arguments};
use crate::models::epap::command::Write;
use crate::models::epap::rules;
use crate::models::epap::wire::print::Reply;
use crate::models::epap::wire::request::{Options, Request};
use crate::models::epap::wire::responder::Answer;

/// The most writes that go to the writer thread together, so that no connection keeps it long.
const RUN_LENGTH_MAX: usize = 128;
const BRIEF_RUN_MAX: usize = 8;

/// Consecutive writes that have arrived.
#[derive(Clone)]
struct Run {
    writes: Vec<Sent>,
    settings: Arc<Settings>,
    author: Author,
}

#[derive(Clone)]
struct Sent {
    iid: Option<u32>,
    text: String,
    write: Write,
}

type Outcomes = Vec<(Result<Reply>, Option<Barrier>)>;

impl<R: AsyncRead + Unpin> Session<'_, R> {
    /// The settings, if they let this connection write.
    async fn may_write(&mut self) -> Result<Arc<Settings>> {
        let settings = self.service.settings.get();
        Code::NoWritePermission.unless(self.origin.access(&settings) == Some(Access::Write))?;
        rules::check_provisioning(&settings)?;
        self.service.engine.admit(self.demand()).await?;
        Ok(settings)
    }

    async fn wait_for_lock<T, F>(
        &mut self,
        wait: Duration,
        acquire: impl Fn(Duration) -> F,
    ) -> Result<T>
    where
        F: Future<Output = std::result::Result<T, Refused>>,
    {
        self.may_write().await?;
        if wait.is_zero() {
            return Ok(acquire(wait).await?);
        }
        let (service, gone) = (self.service, CancellationToken::new());
        let acquired = service.wait_for_lock(wait, gone.cancelled(), acquire);
        Ok(self.attend_during(&gone, acquired).await?)
    }

    pub(super) async fn begin(&mut self, id: u64, write: bool, wait: Duration) -> Result<Reply> {
        Code::ActiveTxn.unless(self.txn.is_none())?;
        let (service, origin) = (self.service, self.origin);
        let mode = if write {
            let holder = LockHolder { id, address: origin.address };
            let txn = self.wait_for_lock(wait, |wait| service.engine.begin(holder, wait)).await?;
            self.may_write().await?;
            let trace = Trace::begin(service, origin, id, &txn);
            Mode::Write(Box::new(txn), trace)
        } else {
            Mode::Read { _counted: service.meters.of(origin.interface).open_transaction(false) }
        };
        self.txn = Some(Txn { mode, settings: service.settings.get() });
        Ok(Code::Success.into())
    }

    /// Says whether a transaction was open.
    pub(super) fn roll_back(&mut self, why: &str) -> bool {
        let txn = self.txn.take().map(|txn| txn.mode);
        let was_open = txn.is_some();
        if let Some(Mode::Write(_, mut trace)) = txn {
            trace.roll_back(why);
        }
        was_open
    }

    pub(super) async fn end(&mut self, iid: Option<u32>) -> Result<()> {
        let Mode::Write(txn, mut trace) = self.txn.take().ok_or(Code::NoActiveTxn)?.mode else {
            self.reply(iid, Code::Success.into()).await;
            return Ok(());
        };
        let sequenced: Result<_> = async {
            self.may_write().await?;
            Ok(txn.commit().await?)
        }
        .await;
        let (level, barrier) = sequenced.inspect_err(|refusal| {
            trace.roll_back(&format!("end_txn got {}", self.style().refusal(refusal).to_error()))
        })?;
        self.last_write = Some(barrier.clone());
        let reply = level.map_or(Code::NoUpdates.into(), committed);
        let (request, earlier) = (std::mem::take(&mut self.request), trace.commit());
        let answer =
            Answer { iid, reply, barrier: Some(barrier), request, earlier, ends_txn: true };
        self.send(vec![answer]).await;
        Ok(())
    }

    pub(super) async fn write(
        &mut self,
        options: Options,
        iid: Option<u32>,
        write: Write,
        wait: Option<Duration>,
    ) -> Result<()> {
        if wait.is_some() && !options.single {
            return bad_arguments("timeout needs txnmode single");
        }
        let guard = match &self.txn {
            Some(Txn { mode: Mode::Write(..), .. }) => None,
            Some(_) => return Err(Code::WriteInReadTxn.into()),
            None if options.single => {
                let engine = &self.service.engine;
                Some(
                    self.wait_for_lock(wait.unwrap_or_default(), |wait| engine.lock_shared(wait))
                        .await?,
                )
            }
            None => return Err(Code::NoActiveTxn.into()),
        };
        let settings = self.may_write().await?;
        let author = self.connection.as_ref().ok_or(Code::NotConnected)?.author.clone();
        let run = Arc::new(Run { writes: self.gather(options, iid, write), settings, author });
        let (lent, ends_txn) = (run.clone(), guard.is_some());
        let outcomes = match (guard, self.txn.as_mut().and_then(Txn::writing)) {
            (Some(guard), _) => {
                let commit = move |writer: &mut Writer| lent.commit_each(writer);
                if run.is_brief() {
                    guard.run_briefly(commit).await
                } else {
                    guard.run(commit).await
                }
            }
            (None, Some((txn, trace))) => {
                let added = txn.run(move |writer, changes| lent.add_each(writer, changes)).await;
                let outcomes = run.writes.iter().zip(added.iter().flatten());
                for (sent, _) in outcomes.filter(|(_, (reply, _))| reply.is_ok()) {
                    trace.add(sent.text.trim_end());
                }
                added
            }
            (None, None) => unreachable!("a write has the lock or a transaction"),
        };
        let outcomes =
            outcomes.unwrap_or_else(|refused| vec![(Err(refused.into()), None); run.writes.len()]);
        if let Some(barrier) = outcomes.iter().rev().find_map(|(_, barrier)| barrier.as_ref()) {
            self.last_write = Some(barrier.clone());
        }
        let style = self.style();
        let answer = |(sent, (reply, barrier)): (Sent, (Result<Reply>, _))| {
            let reply = reply.unwrap_or_else(|refusal| style.refusal(&refusal));
            Answer { barrier, request: sent.text, ends_txn, ..Answer::new(sent.iid, reply) }
        };
        let writes = Arc::unwrap_or_clone(run).writes;
        self.send(writes.into_iter().zip(outcomes).map(answer).collect()).await;
        Ok(())
    }

    /// The given write, and those that the client has already sent after it.
    fn gather(&mut self, options: Options, iid: Option<u32>, write: Write) -> Vec<Sent> {
        let mut run = vec![Sent { iid, text: std::mem::take(&mut self.request), write }];
        while run.len() < RUN_LENGTH_MAX
            && let Some(frame) = self.framer.ready()
        {
            match self.parse(frame) {
                Incoming { text, iid, request: Ok(Request::Write { write, wait }), .. }
                    if wait.is_none() || options.single =>
                {
                    run.push(Sent { iid, text, write });
                }
                other => {
                    self.held_over = Some(other);
                    break;
                }
            }
        }
        run
    }
}

fn committed(level: u64) -> Reply {
    Reply::success(format!("dblevel {level}"))
}

impl Run {
    fn is_brief(&self) -> bool {
        self.writes.len() <= BRIEF_RUN_MAX && self.writes.iter().all(|sent| sent.write.is_brief())
    }

    fn execute(&self, writer: &Writer, changes: &mut Changes, sent: &Sent) -> Result<()> {
        writer.attempt(changes, |draft| rules::execute(draft, &self.settings, &sent.write))?;
        changes.note(&self.author, sent.text.trim_end());
        Ok(())
    }

    /// Makes each write a transaction of its own.
    fn commit_each(&self, writer: &mut Writer) -> Outcomes {
        let commit = |sent| {
            let mut changes = Changes::default();
            let executed = self.execute(writer, &mut changes, sent);
            let (level, barrier) = writer.commit(changes);
            (executed.map(|()| committed(level.unwrap_or_default())), Some(barrier))
        };
        self.writes.iter().map(commit).collect()
    }

    /// Adds the writes to an open transaction. Success promises nothing yet, so only a refusal waits.
    fn add_each(&self, writer: &Writer, changes: &mut Changes) -> Outcomes {
        let add = |sent| match self.execute(writer, changes, sent) {
            Ok(()) => (Ok(Code::Success.into()), None),
            Err(refusal) => (Err(refusal), Some(writer.barrier())),
        };
        self.writes.iter().map(add).collect()
    }
}
