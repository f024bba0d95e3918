//! Sh (3GPP TS 29.328, 29.329) on a node: UDR's profiles and entities as repository data.

mod backlog;
mod data;
mod notifier;
mod requests;
mod subscriptions;

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use tokio::sync::Mutex;
use tokio_util::task::TaskTracker;

use super::codec::Message;
use super::codes::{Outcome, application};
use super::connections::Door;
use super::fault::{Fault, Result};
use super::peer::Peer;
use super::stack::{Service, Stack};
use crate::front::settings::Access;
use crate::front::{Front, Interface, Origin, Verdict};
use notifier::Notifier;
use requests::Request;

const TURNS: usize = 4096;

struct Sh {
    front: Arc<Front>,
    /// Requests about one subscriber are carried out in the order in which they have come.
    turns: Vec<Arc<Mutex<()>>>,
    hasher: RandomState,
}

pub(crate) fn serve(door: Door, front: Arc<Front>, tasks: &TaskTracker) {
    let turns = std::iter::repeat_with(Arc::default).take(TURNS).collect();
    let service = Arc::new(Sh { front: front.clone(), turns, hasher: RandomState::new() });
    let _on_clients_threads = front.threads.enter();
    let stack = door.start(service, front.roster.clone(), front.stopping.clone(), tasks);
    let notifier = Notifier { front: front.clone(), stack };
    tokio::spawn(front.stopping.clone().run_until_cancelled_owned(notifier.run()));
}

#[cfg(any(test, fuzzing))]
pub(super) fn fuzz(request: Message) {
    _ = (Request::read(request, ""), data::read(request.bytes));
}

impl Sh {
    fn count(
        &self,
        origin: &Origin,
        request: Message,
        fault: Option<&Fault>,
        since: Option<Instant>,
    ) {
        let verdict = match fault.map(|fault| fault.outcome) {
            None => Verdict::Succeeded,
            Some(Outcome::UNABLE_TO_COMPLY) => Verdict::Unknown,
            Some(_) => Verdict::Refused,
        };
        let exchanges = self.front.meters.of(Interface::Sh).exchanges();
        exchanges.received();
        exchanges.answered(verdict, since.map(|since| since.elapsed()));
        if let Some(Fault { outcome, why, .. }) = fault.filter(|it| !it.why.is_empty()) {
            let command = format!("command {}", request.header.command);
            self.front.errors.add(origin.actor(0), &command, &format!("{outcome}: {why}"));
        }
    }

    fn check(
        &self,
        stack: &Stack,
        from: &Peer,
        request: Message,
        origin: &Origin,
    ) -> Result<Request> {
        if request.header.application != application::SH {
            return Err(Outcome::APPLICATION_UNSUPPORTED.into());
        }
        stack.check_destination(request)?;
        let (read, settings) =
            (Request::read(request, &from.told.host)?, self.front.settings.get());
        if !settings.connections {
            return Err(Outcome::TOO_BUSY.because("the setting connections is off"));
        }
        match read.is_update() && origin.access(&settings) == Some(Access::Read) {
            true => Err(Outcome::CANNOT_BE_MODIFIED.because("the setting allow lets it only read")),
            false => Ok(read),
        }
    }
}

impl Service for Sh {
    fn applications(&self) -> Vec<u32> {
        vec![application::SH]
    }

    fn admits(&self, address: SocketAddr) -> bool {
        Origin::new(Interface::Sh, address, "").access(&self.front.settings.get()).is_some()
    }

    fn take(
        self: Arc<Self>,
        stack: &Arc<Stack>,
        from: &Arc<Peer>,
        request: Message,
        _: &mut Vec<u8>,
    ) -> Result<()> {
        let mut origin = Origin::new(Interface::Sh, from.address, &from.told.host);
        let admitted = from
            .admit_work(request)
            .and_then(|place| self.check(stack, from, request, &origin).map(|read| (place, read)));
        let (place, read) =
            admitted.inspect_err(|it| self.count(&origin, request, Some(it), None))?;
        origin.user.clone_from(&read.host);
        let lot = self.hasher.hash_one(format!("{:?}", read.user.first())) as usize % TURNS;
        // Polling it once gives it its place in the queue.
        let mut turn = Box::pin(tokio::task::unconstrained(self.turns[lot].clone().lock_owned()));
        let at_once = (&mut turn).now_or_never();
        let (stack, from, header, bytes) =
            (stack.clone(), from.clone(), request.header, request.bytes.to_vec());
        tokio::spawn(async move {
            let since = read.is_update().then(Instant::now);
            let _turn = if let Some(turn) = at_once { turn } else { turn.await };
            let done = read.run(&self.front, stack.clone(), &origin).await;
            let (request, mut out) = (Message { header, bytes: &bytes }, Vec::new());
            self.count(&origin, request, done.as_ref().err(), since);
            match done {
                Ok(avps) => stack
                    .origin
                    .answer(request, Outcome::SUCCESS, &mut out, |it| _ = it.copy(&avps)),
                Err(fault) => stack.origin.refuse(request, &fault, &mut out),
            }
            from.outbox.send(&out);
            drop(place);
        });
        Ok(())
    }

    fn note_malformed(&self) {
        let exchanges = self.front.meters.of(Interface::Sh).exchanges();
        exchanges.received();
        exchanges.answered(Verdict::Refused, None);
    }
}
