//! What a card does with a request: it checks a handset, or finds a subscriber's server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::codec::Message;
use super::codes::{Outcome, application, avp, command};
use super::connections::Door;
use super::fault::{Fault, Result};
use super::peer::Peer;
use super::routing::{self, Route, Server};
use super::s13;
use super::stack::{Service, Stack};
use crate::dsm::{self, Lookup};
use crate::net::Guests;
use crate::signalling::equipment::Register;
use crate::values::keywords;

/// Redirect-Host-Usage.
const NOT_CACHED: u32 = 0;
const CACHED_FOR_SESSION: u32 = 1;

keywords! { Mode { Redirect = "redirect", Proxy = "proxy" } }

pub(crate) struct Agent {
    pub register: Register,
    /// Without them, it serves only S13.
    pub routing: Option<(Mode, Lookup)>,
    pub guests: Guests,
}

struct Running {
    agent: Agent,
    routes: Vec<Route>,
}

impl Agent {
    pub fn start(self, door: Door, stopping: CancellationToken, tasks: &TaskTracker) {
        let routes = self.routing.iter().flat_map(|_| routing::table(&door.config().routes));
        let (routes, roster) = (routes.collect(), self.register.lookup.card.roster.clone());
        door.start(Arc::new(Running { agent: self, routes }), roster, stopping, tasks);
    }
}

/// Counts a refusal if the request is to blame for it.
fn count(lookup: &Lookup, fault: &Fault) {
    if !fault.failed.is_empty() || fault.outcome == Outcome::REALM_NOT_SERVED {
        lookup.meter.add(dsm::Outcome::Invalid, 1);
    }
}

impl Service for Running {
    fn applications(&self) -> Vec<u32> {
        let mut all = Vec::from_iter(self.routes.iter().map(|route| route.application));
        all.extend(self.agent.routing.as_ref().map(|_| application::RELAY));
        all.push(application::S13);
        all.sort_unstable();
        all.dedup();
        all
    }

    fn admits(&self, address: SocketAddr) -> bool {
        self.agent.guests.admit(address)
    }

    fn take(
        self: Arc<Self>,
        stack: &Arc<Stack>,
        from: &Arc<Peer>,
        request: Message,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let (header, Agent { register, routing, .. }) = (request.header, &self.agent);
        let route = self.routes.iter().find(|route| route.suits(header));
        let host = request.get(avp::DESTINATION_HOST).filter(|it| !it.data.is_empty());
        match (routing, route) {
            (Some((Mode::Proxy, _)), _) if host.is_some_and(|it| !stack.origin.is_named(it)) => {
                stack.forward(from, request, None)
            }
            (Some((mode, lookup)), Some(route)) => {
                let _timer = lookup.meter.time();
                from.is_client.store(true, Ordering::Relaxed);
                let server = route.server(request, lookup).inspect_err(|it| count(lookup, it))?;
                match mode {
                    Mode::Proxy => stack.forward(from, request, Some(&server)),
                    Mode::Redirect => redirect(stack, request, &server, out),
                }
            }
            _ if (header.application, header.command)
                == (application::S13, command::IDENTITY_CHECK) =>
            {
                let _timer = register.lookup.meter.time();
                let status = stack
                    .check_destination(request)
                    .and_then(|()| s13::check(register, request, from.address))
                    .inspect_err(|fault| count(&register.lookup, fault))?;
                stack.origin.answer(request, Outcome::SUCCESS, out, |writer| {
                    writer.number(avp::EQUIPMENT_STATUS, status);
                });
                Ok(())
            }
            _ => {
                self.note_malformed();
                Err(match self.applications().contains(&header.application) {
                    true => Outcome::COMMAND_UNSUPPORTED.into(),
                    false => Outcome::APPLICATION_UNSUPPORTED.into(),
                })
            }
        }
    }

    fn note_malformed(&self) {
        self.agent.register.lookup.meter.add(dsm::Outcome::Invalid, 1);
    }
}

fn redirect(stack: &Stack, request: Message, server: &Server, out: &mut Vec<u8>) -> Result<()> {
    if server.host.is_empty() {
        let why = format_args!("a redirect cannot name the realm {} alone", server.realm);
        return Err(Outcome::UNABLE_TO_DELIVER.because(why));
    }
    stack.origin.answer(request, Outcome::REDIRECT, out, |writer| {
        let name = server.host.to_ascii_lowercase();
        for host in [&*server.host].into_iter().chain(stack.config.stand_ins(&name)) {
            writer.put(avp::REDIRECT_HOST, format!("aaa://{host}"));
        }
        match stack.config.redirect_cache_s {
            0 => writer.number(avp::REDIRECT_HOST_USAGE, NOT_CACHED),
            seconds => writer
                .number(avp::REDIRECT_HOST_USAGE, CACHED_FOR_SESSION)
                .number(avp::REDIRECT_MAX_CACHE_TIME, seconds),
        };
    });
    Ok(())
}
