//! `switchover`, and what a change of side does to a connection.

use std::time::Duration;

use tokio::io::AsyncRead;

use super::Session;
use crate::engine::switchover::Switchover;
use crate::engine::txn::{HandOverOptions, Note};
use crate::front::settings::Access;
use crate::models::epap::code::{Code, Result};
use crate::models::epap::wire::print::Reply;

pub(super) fn name(active_term: Option<u64>) -> &'static str {
    if active_term.is_some() { "active" } else { "standby" }
}

impl<R: AsyncRead + Unpin> Session<'_, R> {
    pub(super) async fn switchover(
        &mut self,
        active: Option<bool>,
        wait: Duration,
        force: bool,
    ) -> Result<Reply> {
        let note = Note::new(self.origin.actor(self.id()), self.request.trim_end());
        let (engine, cluster) = (self.service.engine.noting(note), self.service.cluster.clone());
        Code::ActiveTxn.unless(self.txn.is_none())?;
        Code::NoWritePermission
            .unless(self.origin.access(&self.service.settings.get()) == Some(Access::Write))?;
        if let Some(fault) = cluster.fault() {
            return Err(Code::MaintenanceRequired.because(fault));
        }
        let is_active = cluster.is_active();
        if active == Some(is_active) {
            return Ok(Code::Success.into());
        }
        // A transaction on the node that is asked is never broken off, even with `force`.
        let how = HandOverOptions::by_hand(wait, force && !is_active);
        let switch = async {
            if is_active {
                engine.hand_over(None, &how).await
            } else {
                let to = Some(cluster.id());
                Switchover { engine, cluster }.run(to, &how).await
            }
        };
        let switched = self.attend_during(&how.gone, switch).await;
        switched.inspect_err(|error| tracing::warn!("a switchover has failed: {error}"))?;
        Ok(Code::Success.into())
    }

    /// The side that the client was told, if it asked to be closed when that changes.
    fn relied_on(&self) -> Option<Option<u64>> {
        let connection = self.connection.as_ref()?;
        connection.options.close_on_switchover.then_some(connection.active_term)
    }

    pub(super) fn must_close(&self) -> bool {
        self.relied_on().is_some_and(|told| told != self.service.cluster.active_term())
    }

    pub(super) fn side_changed(&self) -> impl Future<Output = ()> + use<R> {
        let watched = self.relied_on().map(|told| (told, self.service.cluster.clone()));
        async move {
            match watched {
                Some((told, cluster)) => cluster.wait_for_active_term(|now| now != told).await,
                None => std::future::pending().await,
            }
        }
    }
}
