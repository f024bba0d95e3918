//! One transaction from start to end, and following the levels, for interfaces that have no session.

use std::time::Duration;

use super::Front;
use super::settings::Settings;
use crate::engine::store::View;
use crate::engine::txn::{Barrier, Demand, Refused, Writer};

const LOCK_WAIT: Duration = Duration::from_secs(5);

impl Front {
    /// Runs `work` under the write lock and the latest settings, and waits for the barrier that it gives.
    ///
    /// Work that `is_brief` touches only a few rows.
    pub async fn transact<T: Send + 'static>(
        &self,
        demand: Demand,
        is_brief: bool,
        mut work: impl FnOnce(&mut Writer, &Settings) -> (T, Barrier) + Send + 'static,
    ) -> Result<T, Refused> {
        loop {
            self.engine.admit(demand).await?;
            let guard = self.engine.lock_shared(LOCK_WAIT).await?;
            let (checksum, settings) = self.settings.get_with_checksum();
            if !settings.provisioning {
                return Err(Refused::Unavailable("provisioning is switched off".into()));
            }
            let run = move |writer: &mut Writer| match writer.settings_checksum() == checksum {
                true => Ok(work(writer, &settings)),
                false => Err((work, writer.barrier())),
            };
            match if is_brief { guard.run_briefly(run).await } else { guard.run(run).await }? {
                Ok((outcome, barrier)) => return barrier.wait(demand).await.map(|()| outcome),
                Err((unrun, change_of_settings)) => {
                    change_of_settings.wait(demand.committed()).await?;
                    work = unrun;
                }
            }
        }
    }

    /// Waits until this node has a level.
    pub async fn reach(&self, level: u64) {
        _ = self.cluster.store().watch_head().wait_for(|head| head.level >= level).await.is_ok();
    }

    /// The committed tables, once they have a level.
    pub async fn view_at(&self, level: u64) -> Result<View, Refused> {
        self.reach(level).await;
        self.engine.view(self.settings.get().demand()).await
    }
}
