//! Sending a connection's replies in order, each once what it rests on is durable.

use std::io;

use tokio::io::AsyncWrite;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Style;
use super::print::Reply;
use crate::epap::Code;
use crate::front::{Exchanges, Front, Origin, Outbox};
use crate::txn::{Demand, Gate};

/// How many groups of answers may wait. Beyond that the session stops reading requests.
pub(super) const QUEUE_LENGTH: usize = 16;

pub(super) struct Answer {
    pub iid: Option<u32>,
    pub reply: Reply,
    /// If the gate does not open, its refusal is sent in place of the reply.
    pub gate: Option<Gate>,
    /// For the error log. If it is empty, nothing is logged.
    pub request: String,
    /// Whether the request is a write transaction, or the end of one.
    pub ends_txn: bool,
}

impl Answer {
    pub fn new(iid: Option<u32>, reply: Reply) -> Self {
        Self { iid, reply, gate: None, request: String::new(), ends_txn: false }
    }
}

pub(super) struct Answers {
    pub answers: Vec<Answer>,
    /// `rsp`, unless they are unasked.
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
}

impl<'a, W: AsyncWrite + Unpin> Responder<'a, W> {
    pub fn new(writer: W, front: &'a Front, origin: &'a Origin, exchanges: &'a Exchanges) -> Self {
        Self { outbox: Outbox::new(writer, front), front, origin, exchanges }
    }

    pub async fn respond(mut self, mut queue: mpsc::Receiver<Answers>) -> io::Result<()> {
        let mut text = String::new();
        while let Some(group) = queue.recv().await {
            let Answers { answers, label, terminator, demand, connection, since } = group;
            self.front.meters.of(self.origin.interface).messages_sent.inc_by(answers.len() as u64);
            for Answer { iid, mut reply, gate, request, ends_txn } in answers {
                if let Some(gate) = gate.filter(|gate| !gate.is_open(demand)) {
                    self.outbox.flush().await?;
                    if let Err(refused) = gate.pass(demand).await {
                        reply = Style::default().refusal(&refused.into());
                    }
                }
                if label == "rsp" && reply.code != Code::PartialSuccess {
                    self.exchanges
                        .answered(reply.code.verdict(), ends_txn.then(|| since.elapsed()));
                }
                if reply.code != Code::Success && !request.is_empty() {
                    self.front.errors.add(
                        self.origin.actor(connection),
                        &request,
                        &reply.to_error(),
                    );
                }
                text.clear();
                reply.render(label, iid, &mut text);
                text.push(terminator.into());
                self.outbox.push(text.as_bytes());
            }
            if queue.is_empty() || self.outbox.is_full() {
                self.outbox.flush().await?;
            }
        }
        self.outbox.close().await
    }
}
