//! The relay: IMSIs and MSISDNs whose destination has an E.164 address are kept on that SP in a PDBI server.
//!
//! The active reads in the command log which numbers have changed, and sends each as it is now. Sending one
//! twice does no harm, so its position is saved only now and then, and any node can go on from there. Where
//! the log cannot tell, or the map has changed, it sweeps through all numbers.

mod audit;
mod plan;
mod remote;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};
use tonic::{Request, Response, Status};

use super::records::key::{Key, Kind};
use super::records::{Destinations, Value};
use crate::engine::store::{self, Read, Table, blocking};
use crate::engine::txn::{Engine, Note, Refused};
use crate::front::{Front, Origin};
use crate::proto::internal::RelayState;
use crate::proto::v1::{self as pb, Actor, relay_server};
use remote::Remote;

pub(super) const KINDS: [Kind; 2] = [Kind::Imsi, Kind::Msisdn];
const POLL: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// From the names of destinations to their E.164 addresses.
#[derive(Default)]
pub(super) struct Map(BTreeMap<String, String>);

impl Map {
    pub fn of(tables: &dyn Read) -> store::Result<Self> {
        let mut map = Self::default();
        for row in tables.scan(&Kind::Map.table().start(), &Kind::Map.table().end()) {
            if let (key, Value::Map(e164)) =
                row.and_then(|(key, value)| Value::of_row(&key, value))?
            {
                map.0.insert(key.to_string(), e164);
            }
        }
        Ok(map)
    }

    /// That of the first destination that has one.
    pub fn e164(&self, destinations: &Destinations) -> Option<&str> {
        destinations.iter().find_map(|(_, name)| self.0.get(name)).map(String::as_str)
    }
}

/// What PDBI calls the number.
fn label(key: &Key) -> &'static str {
    if key.kind() == Kind::Imsi { "imsi" } else { "dn" }
}

pub(super) fn enter(key: &Key, sp: &str) -> String {
    format!("ent_sub({} {key}, sp {sp})", label(key))
}

#[derive(Default)]
struct Progress {
    status: pb::RelayStatus,
    /// When it last had nothing left to do, unless that is so now.
    behind_since: Option<Instant>,
}

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Relay {
    front: Arc<Front>,
    progress: Arc<Mutex<Progress>>,
    /// Held while it runs, so that a resync cannot be saved over.
    turn: Arc<tokio::sync::Mutex<()>>,
    interrupt: Arc<tokio::sync::Notify>,
}

fn stored(tables: &dyn Read) -> store::Result<Option<RelayState>> {
    Ok(tables.get(&Table::RELAY.start())?.map(RelayState::decode).transpose()?)
}

impl Relay {
    pub fn new(front: Arc<Front>) -> Self {
        Self { front, progress: Arc::default(), turn: Arc::default(), interrupt: Arc::default() }
    }

    /// `None` unless this node is meant to relay.
    pub fn status(&self) -> Option<pb::RelayStatus> {
        let progress = self.progress.lock();
        let lag_s = progress.behind_since.map_or(0, |since| since.elapsed().as_secs());
        let is_meant =
            self.front.cluster.is_active() && !self.front.settings.get().relay_to.0.is_empty();
        is_meant.then(|| pb::RelayStatus { lag_s, ..progress.status.clone() })
    }

    pub async fn run(&self) -> Infallible {
        let Front { engine, settings, .. } = &*self.front;
        loop {
            settings.wait_for(|settings| !settings.relay_to.0.is_empty()).await;
            let (stepped_down, servers) =
                (engine.wait_until_active().await, settings.get().relay_to.0.clone());
            let _turn = self.turn.lock().await;
            *self.progress.lock() = Progress::default();
            let keep_up = async {
                loop {
                    let Err(error) = self.keep_up().await;
                    self.note_problem(format!("{error:#}"));
                    sleep(RETRY).await;
                }
            };
            tokio::select! {
                biased;
                () = stepped_down.cancelled() => {}
                () = self.interrupt.notified() => {}
                () = settings.wait_for(|settings| settings.relay_to.0 != servers) => {}
                () = keep_up, if !servers.is_empty() => {}
            }
        }
    }

    fn note_problem(&self, problem: String) {
        let status = &mut self.progress.lock().status;
        if status.problem != problem {
            tracing::warn!("the relay has stopped: {problem}");
        }
        (status.server, status.problem) = (String::new(), problem);
    }

    async fn save(&self, engine: &Engine, state: RelayState) -> anyhow::Result<()> {
        let write = move |draft: &mut crate::engine::txn::Draft| {
            anyhow::Ok(draft.set(Table::RELAY.start().into(), Some(state.encode_to_vec()))?)
        };
        engine.write_system(self.front.settings.get().demand(), write).await
    }

    /// The state that is stored, and a fresh one that sweeps from now.
    async fn states(&self) -> store::Result<(Option<RelayState>, RelayState)> {
        let view = self.front.engine.committed();
        blocking(move || {
            let (old, cluster_id) = (stored(&view)?, store::identity(&view)?.cluster_id);
            let fresh = RelayState { level: view.head().level, ..RelayState::default() };
            let fresh = RelayState {
                cluster_id,
                sweep_from: plan::sweep_start(),
                ..old.clone().unwrap_or(fresh)
            };
            Ok((old, fresh))
        })
        .await
    }

    async fn keep_up(&self) -> anyhow::Result<Infallible> {
        let (front, (old, fresh)) = (&*self.front, self.states().await?);
        let mut saved = old.clone().unwrap_or_default();
        let (mut state, mut saved_at, mut remote) =
            (old.unwrap_or(fresh.clone()), Instant::now(), None);
        // A copy of the database in a lab must not write to the real server.
        ensure!(
            state.cluster_id == fresh.cluster_id,
            "the database was restored; if it is the real one, run `pdba relay resync`"
        );
        loop {
            let (view, before) = (front.engine.committed(), state.clone());
            let step = blocking(move || plan::next(&view, before)).await?;
            let is_idle = step.numbers.is_empty() && step.is_last;
            if !is_idle {
                self.progress.lock().behind_since.get_or_insert_with(Instant::now);
            }
            // What is about to be sent must be known to be ours, whatever happens next.
            if step.state.once_mapped.iter().any(|name| !saved.once_mapped.contains(name)) {
                saved = RelayState { once_mapped: step.state.once_mapped.clone(), ..state.clone() };
                self.save(&front.engine, saved.clone()).await?;
            }
            let remote = match &mut remote {
                Some(remote) => remote,
                None => remote.insert(Remote::connect(&front.settings.get().relay_to.0).await?),
            };
            if step.has_gap {
                self.log(remote, "relay", "the command log no longer reaches back to where it stood; see `pdba relay audit`");
            }
            for (request, reply) in remote.make_so(&step.numbers, &front.meters).await? {
                self.log(remote, &request, &reply);
            }
            state = step.state;
            self.note_progress(remote, &state, step.is_last, step.reached_ms);
            if state != saved && saved_at.elapsed() >= SAVE_INTERVAL {
                (saved, saved_at) = (state.clone(), Instant::now());
                self.save(&front.engine, saved.clone()).await?;
            }
            if is_idle {
                remote.rest(POLL).await?;
            }
        }
    }

    fn note_progress(
        &self,
        remote: &Remote,
        state: &RelayState,
        is_last: bool,
        reached_ms: Option<u64>,
    ) {
        let mut progress = self.progress.lock();
        let (server, is_sweeping) = (remote.server.to_string(), !state.sweep_from.is_empty());
        progress.status =
            pb::RelayStatus { server, level: state.level, is_sweeping, ..Default::default() };
        let age = reached_ms
            .map(|at| Duration::from_millis(crate::process::clock::now_ms().saturating_sub(at)));
        progress.behind_since = match age {
            _ if is_last => None,
            Some(age) if !is_sweeping => Instant::now().checked_sub(age),
            _ => progress.behind_since,
        };
    }

    fn log(&self, remote: &Remote, request: &str, error: &str) {
        let actor = Actor {
            interface: "relay".into(),
            address: remote.server.to_string(),
            ..Actor::default()
        };
        self.front.errors.add(actor, request, error);
    }

    fn require_status(&self) -> Result<pb::RelayStatus, Status> {
        self.status().ok_or_else(|| match self.front.cluster.is_active() {
            true => Status::failed_precondition("there is no relay; see the setting relay_to"),
            false => Refused::Standby.into(),
        })
    }
}

#[tonic::async_trait]
impl relay_server::Relay for Relay {
    type AuditStream = BoxStream<'static, Result<pb::AuditReply, Status>>;

    async fn get_relay(
        &self,
        _: Request<pb::GetRelayRequest>,
    ) -> Result<Response<pb::RelayStatus>, Status> {
        self.require_status().map(Response::new)
    }

    async fn resync(
        &self,
        request: Request<pb::ResyncRequest>,
    ) -> Result<Response<pb::RelayStatus>, Status> {
        self.require_status()?;
        let engine =
            self.front.engine.noting(Note::new(Origin::of_call(&request).actor(0), "relay resync"));
        // The lock is fair, so this gets it before the relay can start again.
        let (_turn, ()) =
            tokio::join!(biased; self.turn.lock(), async { self.interrupt.notify_one() });
        let saved = self.save(&engine, self.states().await?.1).await;
        saved.map_err(|error| Status::unavailable(error.to_string()))?;
        let status =
            pb::RelayStatus { is_sweeping: true, problem: String::new(), ..self.require_status()? };
        Ok(Response::new(status))
    }

    async fn audit(
        &self,
        _: Request<pb::AuditRequest>,
    ) -> Result<Response<Self::AuditStream>, Status> {
        self.require_status()?;
        Ok(Response::new(audit::start(self.front.clone())))
    }
}
