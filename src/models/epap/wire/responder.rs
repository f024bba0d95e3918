//! Sending a connection's replies in order, each once what it rests on is durable.

use std::io;

use tokio::io::AsyncWrite;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Style;
use super::print::Reply;
use crate::engine::txn::{Barrier, Demand, Refused};
use crate::front::{Exchanges, Front, Origin, Outbox, SessionCode};
use crate::proto::pdbi::Code;

/// How many groups of answers may wait. Beyond that the session stops reading requests.
pub(super) const QUEUE_LENGTH: usize = 16;
/// The label of all but unasked reports.
pub(super) const REPLY: &str = "rsp";

pub(super) struct Answer {
    pub iid: Option<u32>,
    pub reply: Reply,
    /// If the barrier does not open, its refusal is sent in place of the reply.
    pub barrier: Option<Barrier>,
    /// For the error log. If it is empty, nothing is logged.
    pub request: String,
    /// The commands of the transaction that the request ends, which are logged with it.
    pub earlier: Vec<String>,
    /// Whether the request is a write transaction, or the end of one.
    pub ends_txn: bool,
}

impl Answer {
    pub fn new(iid: Option<u32>, reply: Reply) -> Self {
        Self {
            iid,
            reply,
            barrier: None,
            request: String::new(),
            earlier: Vec::new(),
            ends_txn: false,
        }
    }
}

pub(super) struct Answers {
    pub answers: Vec<Answer>,
    pub label: &'static str,
    pub terminator: u8,
    pub demand: Demand,
    pub connection: u64,
    /// When the first of their requests was read.
    pub since: Instant,
}

pub(super) struct Responder<'a, W> {
    outbox: Outbox<'a, W>,
    front: &'a Front,
    origin: &'a Origin,
    exchanges: &'a Exchanges<'a>,
    queue: mpsc::Receiver<Answers>,
    /// Replies that were taken from the queue in search of a report.
    next: Option<Answers>,
    text: String,
}

impl<'a, W: AsyncWrite + Unpin> Responder<'a, W> {
    pub fn new(
        writer: W,
        front: &'a Front,
        origin: &'a Origin,
        exchanges: &'a Exchanges,
        queue: mpsc::Receiver<Answers>,
    ) -> Self {
        let outbox = Outbox::new(writer, front);
        Self { outbox, front, origin, exchanges, queue, next: None, text: String::new() }
    }

    pub async fn respond(mut self) -> io::Result<()> {
        while let Some(mut group) = self.next_group().await {
            for answer in std::mem::take(&mut group.answers) {
                let Answer { iid, mut reply, barrier, request, mut earlier, ends_txn } = answer;
                if let Some(barrier) = barrier.filter(|barrier| !barrier.is_open(group.demand))
                    && let Err(refused) = self.wait(&barrier, group.demand).await?
                {
                    reply = Style::default().refusal(&refused.into());
                }
                if group.label == REPLY && reply.code != Code::PartialSuccess {
                    let took = ends_txn.then(|| group.since.elapsed());
                    self.exchanges.answered(reply.code.verdict(), took);
                }
                if reply.code != Code::Success && !request.is_empty() {
                    earlier.push(request);
                    let actor = self.origin.actor(group.connection);
                    self.front.errors.add_all(actor, &earlier, &reply.to_error());
                }
                self.push(&group, iid, &reply);
            }
            if (self.next.is_none() && self.queue.is_empty()) || self.outbox.is_full() {
                self.outbox.flush().await?;
            }
        }
        self.outbox.close().await
    }

    async fn next_group(&mut self) -> Option<Answers> {
        match self.next.take() {
            None => self.queue.recv().await,
            taken => taken,
        }
    }

    /// Reports go on meanwhile, unless they stand behind other replies.
    async fn wait(&mut self, barrier: &Barrier, demand: Demand) -> io::Result<Result<(), Refused>> {
        let mut waiting = std::pin::pin!(barrier.wait(demand));
        loop {
            self.outbox.flush().await?;
            tokio::select! {
                biased;
                passed = &mut waiting => return Ok(passed),
                Some(group) = self.queue.recv(), if self.next.is_none() => {
                    if group.label == REPLY {
                        self.next = Some(group);
                    } else {
                        group.answers.iter().for_each(|report| self.push(&group, None, &report.reply));
                    }
                }
            }
        }
    }

    fn push(&mut self, group: &Answers, iid: Option<u32>, reply: &Reply) {
        self.front.meters.of(self.origin.interface).messages_sent.inc();
        self.text.clear();
        reply.render(group.label, iid, &mut self.text);
        self.text.push(group.terminator.into());
        self.outbox.push(self.text.as_bytes());
    }
}
