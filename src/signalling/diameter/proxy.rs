//! Sending a request on, and its answer back (RFC 6733, 6.1.9 and 5.5.4).
//!
//! A request that has been taken is in one peer's table until it is answered, by that peer or by us.
//! So it gets just one answer.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::codec::{ERROR, FRAMING, Header, Message, PROXIABLE, REPEATED, set_hop};
use super::codes::{Outcome, avp};
use super::fault::Result;
use super::peer::{Peer, Pending, Waiter};
use super::routing::Server;
use super::stack::Stack;

/// Their place in a header.
const FLAGS: usize = 4;
/// How many peers one request is given to.
const TRIES_MAX: usize = 4;
/// What a stand-in's two names may add.
const READDRESSING_BYTES: usize = 512;

impl Stack {
    /// With no `server`, it goes where it says itself.
    pub(super) fn forward(
        &self,
        from: &Arc<Peer>,
        request: Message,
        server: Option<&Server>,
    ) -> Result<()> {
        if request.header.flags & PROXIABLE == 0 {
            return Err(Outcome::UNABLE_TO_DELIVER.because("it lacks the P flag"));
        }
        let mut sent = Vec::with_capacity(request.bytes.len() + 128);
        request.header.write(&mut sent, |writer| {
            let is_replaced = |code| match code {
                avp::DESTINATION_HOST => server.is_some(),
                avp::DESTINATION_REALM => server.is_some_and(|it| !it.realm.is_empty()),
                _ => false,
            };
            request
                .avps()
                .filter(|it| !is_replaced(it.code))
                .for_each(|it| _ = writer.copy(it.whole));
            if let Some(Server { host, realm }) = server {
                let names = [(avp::DESTINATION_HOST, host), (avp::DESTINATION_REALM, realm)];
                names
                    .iter()
                    .filter(|it| !it.1.is_empty())
                    .for_each(|it| _ = writer.put(it.0, it.1));
            }
            writer.put(avp::ROUTE_RECORD, &from.told.host);
        });
        // A peer like us would hang up, with other clients' requests under way.
        if sent.len() + READDRESSING_BYTES > FRAMING.bytes_max {
            return Err(Outcome::UNABLE_TO_DELIVER.because("it is too long to be sent on"));
        }
        let (from, hop) = (from.clone(), request.header.hop);
        let waiter = Waiter::Peer { from, hop, tried: Vec::new(), meant: None };
        let pending = Pending { request: sent, sent_at: Instant::now(), waiter };
        self.send_on(pending).map_err(|(_, outcome)| outcome.because(why(outcome)))
    }

    /// Gives it to the best peer that has not had it, or else back.
    fn send_on(&self, mut pending: Pending) -> std::result::Result<(), (Pending, Outcome)> {
        let mut outcome = Outcome::UNABLE_TO_DELIVER;
        while let Waiter::Peer { tried, meant, .. } = &mut pending.waiter
            && tried.len() < TRIES_MAX
        {
            if let Some(mut meant) = meant.take() {
                meant[FLAGS] = pending.request[FLAGS];
                pending.request = meant;
            }
            let Some(request) = Message::new(&pending.request) else { break };
            let Some(peer) = self.next_hop(request, tried) else { break };
            tried.push(peer.id);
            let host = request.text(avp::DESTINATION_HOST);
            let is_other = host.is_some_and(|it| !it.eq_ignore_ascii_case(&peer.told.host));
            if is_other && !peer.told.is_relay() {
                let for_stand_in = readdressed(request, &peer);
                *meant = Some(std::mem::replace(&mut pending.request, for_stand_in));
            }
            match peer.ask(pending) {
                Ok(()) => return Ok(()),
                Err(untaken) => (pending, outcome) = (untaken, Outcome::TOO_BUSY),
            }
        }
        Err((pending, outcome))
    }

    /// A host's requests never go to just any server of its realm, which would not know the subscriber.
    fn next_hop(&self, request: Message, tried: &[u64]) -> Option<Arc<Peer>> {
        // The last of these is the peer that it has come from.
        let passed = Vec::from_iter(request.avps().every(avp::ROUTE_RECORD));
        let is_allowed = |peer: &Peer| {
            !passed.iter().any(|it| it.data.eq_ignore_ascii_case(peer.told.host.as_bytes()))
                && !tried.contains(&peer.id)
                && peer.told.carries(request.header.application)
        };
        let host = request.text(avp::DESTINATION_HOST);
        if let Some(host) = host
            && let Some(peer) = self.peer(host, is_allowed).or_else(|| {
                let host = host.to_ascii_lowercase();
                self.config.stand_ins(&host).find_map(|mate| self.peer(mate, is_allowed))
            })
        {
            return Some(peer);
        }
        let realm = request.text(avp::DESTINATION_REALM)?;
        let is_in_realm = |peer: &Peer| peer.told.realm.eq_ignore_ascii_case(realm);
        let leads_there = |peer: &Peer| {
            let is_server = is_in_realm(peer) && !peer.is_client.load(Ordering::Relaxed);
            peer.told.is_relay() || (host.is_none() && is_server)
        };
        // A session stays with one server for as long as that is there, whichever card it goes through.
        let session = request.get(avp::SESSION_ID).map_or(0, |it| xxh3_64_with_seed(it.data, 0));
        let rank = |peer: &&Arc<Peer>| {
            let lot = xxh3_64_with_seed(peer.told.host.as_bytes(), session);
            (!peer.told.is_relay(), is_in_realm(peer), peer.is_listed, lot)
        };
        let peers = self.peers.read();
        let fit = peers.iter().filter(|it| it.is_usable() && is_allowed(it) && leads_there(it));
        fit.max_by_key(rank).cloned()
    }

    /// Takes an answer from `peer`. One that nothing waits for is dropped.
    pub(super) fn settle(&self, peer: &Peer, answer: Message) {
        let Some(mut pending) = peer.settle(answer.header.hop) else { return };
        if answer.bytes[0] != pending.request[0] || !answer.has_true_length() {
            return self.give_up(pending, Outcome::UNABLE_TO_DELIVER, "its answer is malformed");
        }
        let others_may_do = [Outcome::UNABLE_TO_DELIVER, Outcome::TOO_BUSY].map(Some);
        if answer.header.flags & ERROR != 0 && others_may_do.contains(&Outcome::of(answer)) {
            let Err((untaken, _)) = self.send_on(pending) else { return };
            pending = untaken;
        }
        match pending.waiter {
            Waiter::Own(waiter) => _ = waiter.send(answer.bytes.into()),
            Waiter::Peer { from, hop, .. } => {
                let buffer = &mut pending.request;
                buffer.clear();
                buffer.extend_from_slice(answer.bytes);
                set_hop(buffer, hop);
                from.outbox.send(buffer);
            }
        }
    }

    /// For a request whose peer has failed, and may have carried it out.
    pub(super) fn fail_over(&self, mut pending: Pending) {
        pending.request[FLAGS] |= REPEATED;
        pending.sent_at = Instant::now();
        if let Err((pending, outcome)) = self.send_on(pending) {
            self.give_up(pending, outcome, "its server has failed, and no other can take it");
        }
    }

    pub(super) fn give_up(&self, pending: Pending, outcome: Outcome, why: &str) {
        if let Waiter::Peer { from, hop, .. } = pending.waiter
            && let Some(Message { header, bytes }) = Message::new(&pending.request)
        {
            let (request, mut out) = (Message { header: Header { hop, ..header }, bytes }, vec![]);
            self.origin.refuse(request, &outcome.because(why), &mut out);
            from.outbox.send(&out);
        }
    }
}

fn why(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::TOO_BUSY => "its server has too many requests waiting",
        _ => "no open peer leads to its destination",
    }
}

/// A server takes no request that names another.
fn readdressed(request: Message, to: &Peer) -> Vec<u8> {
    let mut out = Vec::new();
    request.header.write(&mut out, |writer| {
        let mut names = [
            (avp::DESTINATION_HOST, Some(&to.told.host)),
            (avp::DESTINATION_REALM, Some(&to.told.realm)),
        ];
        for avp in request.avps() {
            match names.iter_mut().find(|(code, _)| *code == avp.code) {
                // Repeats are left out, or the request could grow many times.
                Some((code, name)) => _ = name.take().map(|name| _ = writer.put(*code, name)),
                None => _ = writer.copy(avp.whole),
            }
        }
    });
    out
}
