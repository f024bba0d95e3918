//! The active's half of a switchover: drain, see that the target has everything, hand over.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::preference::write_hold;
use super::{Changes, Demand, Durability, Engine, LockHolder, Refused, Writer};
use crate::engine::cluster::Peer;
use crate::engine::store;

/// How long a target gets to catch up, while writes go on, unless the caller will wait longer.
const CATCH_UP_WAIT: Duration = Duration::from_secs(2);

/// How a switchover deals with an open transaction, and with a target that is behind.
#[derive(Clone, Default)]
pub(crate) struct HandOverOptions {
    pub wait: Duration,
    /// Breaks off a transaction that is still open after `wait`.
    pub force: bool,
    /// Tells that whoever asked has gone. Then only what can be done at once is done.
    pub gone: CancellationToken,
    /// An operator or a client has asked, which overrides the preference.
    pub is_by_hand: bool,
}

impl HandOverOptions {
    pub fn new(wait: Duration, force: bool) -> Self {
        Self { wait, force, ..Self::default() }
    }

    pub fn by_hand(wait: Duration, force: bool) -> Self {
        Self { is_by_hand: true, ..Self::new(wait, force) }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum HandOverError {
    #[error("{}", Refused::Locked(*.0))]
    Locked(LockHolder),
    #[error("the active has a write transaction open")]
    Busy,
    #[error("node {0} has not caught up")]
    Behind(String),
    #[error("{0}")]
    Failed(String),
    /// Another node may have become the active.
    #[error("{0}")]
    Unknown(String),
}

impl From<Refused> for HandOverError {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Locked(holder) => Self::Locked(holder),
            other => Self::Failed(other.to_string()),
        }
    }
}

impl Engine {
    /// Makes another voter the active, and gives its name. If this fails, there is still an active.
    pub async fn hand_over(
        &self,
        to: Option<u64>,
        how: &HandOverOptions,
    ) -> Result<String, HandOverError> {
        let pipeline = self.pipeline()?;
        let (cluster, lease) = (&self.cluster, self.cluster.lease());
        if let Some(own) =
            cluster.members().into_iter().find(|it| Some(it.id) == to && it.id == cluster.id())
        {
            if let Some(hold) = self.hold_for(&own) {
                self.set_hold(hold).await?;
            }
            return Ok(own.name);
        }
        let target = self.choose_target(to).await?;
        if !self.catch_up(&target, how).await {
            return Err(HandOverError::Behind(target.name));
        }

        tracing::info!("handing over to node {}: draining the writes", target.name);
        // A blocking import lets go at its next piece, and resumes on the new active.
        let _waiting = pipeline.switchovers.clone();
        let least = if pipeline.lock.holder() == Some(LockHolder::JOB) {
            CATCH_UP_WAIT
        } else {
            Duration::ZERO
        };
        let permit = tokio::select! {
            biased;
            () = how.gone.cancelled(), if !how.wait.is_zero() => Some(pipeline.take(None, least).await?),
            taken = pipeline.take(None, how.wait.max(least)) => match taken {
                Err(Refused::Locked(_)) if how.force => None,
                permit => Some(permit?),
            },
        };
        let (note, hold) = (self.note.clone(), self.hold_for(&target).filter(|_| how.is_by_hand));
        let drain = move |writer: &mut Writer| {
            if note.is_empty() && hold.is_none() {
                return Ok(writer.barrier_for_all());
            }
            let mut changes = Changes::default().noting(note);
            if let Some(hold) = hold {
                writer.attempt(&mut changes, |draft| write_hold(draft, hold))?;
            }
            store::Result::Ok(writer.commit_system(changes))
        };
        let last = self.run(&pipeline, drain).await?;
        let last = last.map_err(|error| HandOverError::Failed(error.to_string()))?;
        last.wait(Demand::new(Durability::Quorum, lease * 2)).await?;
        if cluster.reaches_other_site() {
            // Only the active learns that another site has a write, so its writers get to hear it first.
            _ = last.wait(Demand::new(Durability::Site, lease)).await;
        }
        if !cluster.wait_until_matched(target.id, lease).await {
            return Err(HandOverError::Behind(target.name));
        }

        let cluster = cluster.clone();
        let transfer = tokio::spawn(async move {
            let _no_writes_meanwhile = permit;
            cluster.transfer(pipeline.term, target.id).await
        });
        match transfer.await {
            Ok(true) => Ok(target.name),
            _ => Err(HandOverError::Unknown(format!("node {} did not take over", target.name))),
        }
    }

    pub(super) fn is_handing_over(&self) -> bool {
        self.pipeline().is_ok_and(|pipeline| pipeline.has_switchover())
    }

    /// Left to choose, it takes a voter that is up to date, at this node's own site if there is one.
    async fn choose_target(&self, to: Option<u64>) -> Result<Peer, HandOverError> {
        let (cluster, own_id) = (&self.cluster, self.cluster.id());
        let mut members = cluster.members();
        let own_site = members.iter().find(|peer| peer.id == own_id).map(|own| own.site.clone());
        members.retain(|peer| {
            peer.is_full_voter() && peer.id != own_id && to.is_none_or(|to| to == peer.id)
        });
        members.sort_by_key(|peer| {
            let is_serving = peer.in_service().is_some_and(|report| report.problem.is_empty());
            std::cmp::Reverse((
                is_serving,
                Some(&peer.site) == own_site.as_ref(),
                cluster.matched(peer.id),
            ))
        });
        let mut why = "there is no other voter with data".to_owned();
        for peer in members {
            match cluster.ping(peer.id, Duration::ZERO).await {
                Ok(report) if report.fault.is_empty() => return Ok(peer),
                Ok(report) => {
                    why = format!("node {} is out of service: {}", peer.name, report.fault)
                }
                Err(error) => why = format!("node {} cannot be reached: {error}", peer.name),
            }
        }
        Err(HandOverError::Failed(why))
    }

    /// Waits until the target has applied what this node has now, so that little is left to drain.
    async fn catch_up(&self, target: &Peer, how: &HandOverOptions) -> bool {
        let (goal, start) = (self.store.head().sequence, Instant::now());
        let is_wanted = || start.elapsed() < how.wait && !how.gone.is_cancelled();
        while start.elapsed() < CATCH_UP_WAIT || is_wanted() {
            let report = self.cluster.ping(target.id, Duration::ZERO).await;
            if report.is_ok_and(|report| report.problem.is_empty() && report.sequence >= goal) {
                return true;
            }
            sleep(Duration::from_millis(2)).await;
        }
        false
    }
}
