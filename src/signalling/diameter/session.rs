//! An open connection, from its first request to its end, with its watchdog (RFC 3539).

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::time::MissedTickBehavior;

use super::capabilities::Capabilities;
use super::codec::{Code, FRAMING, HEADER_BYTES, Message};
use super::codes::{Outcome, application, avp, command};
use super::fault::Result;
use super::peer::Peer;
use super::stack::{Service, Stack};
use crate::front::{PeerState, Seat};
use crate::signalling::transport::Link;

const TICK: Duration = Duration::from_millis(100);
/// How long a peer gets to answer what it has, and then our notice, when we stop.
const FAREWELL: Duration = Duration::from_secs(1);
const REBOOTING: u32 = 0;

/// Why a connection has ended.
pub(super) enum End {
    /// The peer has said so, with this cause.
    Dismissed(u32),
    Stopped,
    Failed(String),
}

pub(super) struct Session {
    stack: Arc<Stack>,
    service: Arc<dyn Service>,
    peer: Arc<Peer>,
    seat: Seat,
    heard_at: Instant,
    /// When a watchdog was sent that has not been answered.
    probed_at: Option<Instant>,
    /// The silence after which one is sent. It varies, so that peers do not fall into step.
    patience: Duration,
    leaving_since: Option<Instant>,
    has_told: bool,
    end: Option<End>,
}

impl Session {
    /// From now on the peer may be sent requests.
    pub fn open(stack: Arc<Stack>, service: Arc<dyn Service>, peer: Peer) -> Self {
        let seat = stack.roster.seat(super::PROTOCOL, &peer.told.host, peer.address);
        seat.set(PeerState::Open, "");
        let patience = stack.config.watchdog().mul_f32(rand::random_range(0.94..1.0));
        let (peer, heard_at) = (Arc::new(peer), Instant::now());
        stack.peers.write().push(peer.clone());
        let (probed_at, leaving_since, has_told, end) = (None, None, false, None);
        Self {
            stack,
            service,
            peer,
            seat,
            heard_at,
            probed_at,
            patience,
            leaving_since,
            has_told,
            end,
        }
    }

    pub async fn run(mut self, mut link: Link) -> End {
        let (mut ticks, mut out) = (tokio::time::interval(TICK), Vec::new());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let end = loop {
            self.take_all(&mut link, &mut out);
            link.outbox.send(&out);
            out.clear();
            if let Some(end) = self.end.take() {
                break end;
            }
            tokio::select! {
                biased;
                _ = ticks.tick() => self.check_timers(),
                filled = link.fill() => self.end = filled.err().map(|it| End::Failed(it.to_string())),
            }
        };
        match &end {
            End::Dismissed(REBOOTING) => self.seat.end("it is restarting"),
            End::Dismissed(_) => self.seat.end("it has said that it is leaving"),
            End::Stopped => self.seat.end("this process is stopping"),
            End::Failed(why) => self.seat.end(why),
        }
        drop(self);
        link.close().await;
        end
    }

    fn take_all(&mut self, link: &mut Link, out: &mut Vec<u8>) {
        let mut has_heard = false;
        while self.end.is_none() {
            match link.inbox.take() {
                Ok(None) => break,
                Ok(Some(bytes)) => {
                    has_heard = true;
                    match Message::new(bytes) {
                        Some(message) => self.take(message, out),
                        None => self.service.note_malformed(),
                    }
                }
                Err(start) => {
                    let why = format!("a message is 20 to {} octets", FRAMING.bytes_max);
                    let header = start.0.get(..HEADER_BYTES).and_then(Message::new);
                    if let Some(request) = header.filter(|it| it.is_request()) {
                        let fault = Outcome::INVALID_MESSAGE_LENGTH.because(&why);
                        self.stack.origin.refuse(request, &fault, out);
                    }
                    self.service.note_malformed();
                    self.end = Some(End::Failed(format!("it has sent a false length: {why}")));
                }
            }
        }
        if has_heard {
            (self.heard_at, self.probed_at) = (Instant::now(), None);
            if self.leaving_since.is_none() && self.peer.is_suspect.swap(false, Ordering::Relaxed) {
                self.seat.set(PeerState::Open, "");
            }
        }
    }

    fn take(&mut self, message: Message, out: &mut Vec<u8>) {
        if message.is_request() {
            if let Err(fault) = self.take_request(message, out) {
                self.stack.origin.refuse(message, &fault, out);
            }
        } else if message.header.command == command::DISCONNECT {
            self.end = self.leaving_since.map(|_| End::Stopped);
        } else if message.header.command != command::WATCHDOG {
            self.stack.settle(&self.peer, message);
        }
    }

    fn take_request(&mut self, request: Message, out: &mut Vec<u8>) -> Result<()> {
        request.check_form().inspect_err(|_| self.service.note_malformed())?;
        let origin = &self.stack.origin;
        match request.header.command {
            command::WATCHDOG => origin.answer(request, Outcome::SUCCESS, out, |writer| {
                writer.number(avp::ORIGIN_STATE_ID, origin.state_id);
            }),
            command::DISCONNECT => {
                origin.answer(request, Outcome::SUCCESS, out, |_| {});
                let cause = request.number(avp::DISCONNECT_CAUSE).unwrap_or(REBOOTING);
                self.end = Some(End::Dismissed(cause));
            }
            // RFC 3588 lets a peer ask again, and some do so by accident. A refusal would make them hang up.
            command::CAPABILITIES => {
                let ours = self.service.applications();
                if Capabilities::read(request, &ours, true)? != self.peer.told {
                    let why = "the connection is open already, with other capabilities";
                    return Err(Outcome::UNABLE_TO_COMPLY.because(why));
                }
                origin.answer(request, Outcome::SUCCESS, out, |writer| {
                    origin.tell_capabilities(writer, &self.peer.local, &ours)
                });
            }
            _ if request.header.application == application::BASE
                && request.get(avp::DESTINATION_HOST).is_none() =>
            {
                return Err(Outcome::COMMAND_UNSUPPORTED.into());
            }
            _ if self.leaving_since.is_some() => {
                return Err(Outcome::TOO_BUSY.because("this process is stopping"));
            }
            _ => {
                self.stack.check_for_loop(request)?;
                return self.service.clone().take(&self.stack, &self.peer, request, out);
            }
        }
        Ok(())
    }

    fn check_timers(&mut self) {
        let (stack, peer, now) = (self.stack.clone(), self.peer.clone(), Instant::now());
        let (timeout, silence) = (stack.config.answer_timeout(), now - self.heard_at);
        let late = peer.take_back(|pending| now.duration_since(pending.sent_at) >= timeout);
        let unprobed = self.probed_at.map_or(Duration::ZERO, |since| now - since);
        if (silence >= timeout && !late.is_empty()) || unprobed >= timeout.min(self.patience) {
            if !peer.is_suspect.swap(true, Ordering::Relaxed) {
                self.seat.set(PeerState::Suspect, "it does not answer");
            }
            late.into_iter().chain(peer.take_back(|_| true)).for_each(|it| stack.fail_over(it));
        } else {
            let why = "its server has not answered in time";
            late.into_iter().for_each(|it| stack.give_up(it, Outcome::UNABLE_TO_DELIVER, why));
        }
        if self.probed_at.is_none() && (silence >= self.patience || !peer.is_usable()) {
            self.probed_at = Some(now);
            self.tell(command::WATCHDOG, avp::ORIGIN_STATE_ID, stack.origin.state_id);
        }
        let failure = if unprobed >= stack.config.watchdog() {
            Some("it has not answered the watchdog")
        } else if peer.outbox.is_closed() {
            Some("it takes no more of what it is sent")
        } else if !peer.is_listed && !self.service.admits(peer.address) {
            Some("its address is no longer let in")
        } else {
            None
        };
        self.end = failure.map(|why| End::Failed(why.into()));
        if stack.stopping.is_cancelled() {
            self.leave(now);
        }
    }

    /// Its requests are refused from now on. Once the earlier ones are answered, it is told.
    fn leave(&mut self, now: Instant) {
        let since = *self.leaving_since.get_or_insert(now);
        let is_idle = || self.stack.peers.read().iter().all(|peer| peer.is_idle());
        if now - since >= FAREWELL * 2 {
            self.end = Some(End::Stopped);
        } else if !self.has_told && (now - since >= FAREWELL || is_idle()) {
            // With this lock, no other peer is told while its answers are still being given here.
            for pending in self.stack.peers.write().iter().flat_map(|it| it.take_back(|_| true)) {
                self.stack.give_up(pending, Outcome::TOO_BUSY, "this process is stopping");
            }
            self.has_told = true;
            self.tell(command::DISCONNECT, avp::DISCONNECT_CAUSE, REBOOTING);
        }
    }

    fn tell(&self, command: u32, code: Code, value: u32) {
        let origin = &self.stack.origin;
        let request = origin.request(application::BASE, command, |it| _ = it.number(code, value));
        self.peer.outbox.send(&request);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.stack.peers.write().retain(|peer| peer.id != self.peer.id);
        self.peer.outbox.close();
        self.peer.take_back(|_| true).into_iter().for_each(|it| self.stack.fail_over(it));
    }
}
