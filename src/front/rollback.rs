//! An open write transaction's commands, which go to the error log unless it commits.

use std::mem::take;

use tokio_util::sync::CancellationToken;

use super::{Front, OpenTxnGauge, Origin};
use crate::engine::txn::WriteTxn;

/// How the error of such an entry starts.
pub(crate) const ROLLED_BACK: &str = "rolled back: ";
const LOST_REIGN: &str = "this node stopped being the active";

/// Dropping it says that the transaction has been rolled back.
pub(crate) struct Trace<'a> {
    front: &'a Front,
    origin: &'a Origin,
    connection: u64,
    broken_off: CancellationToken,
    /// Those that have succeeded.
    commands: Vec<String>,
    counted: OpenTxnGauge,
}

impl<'a> Trace<'a> {
    pub fn begin(front: &'a Front, origin: &'a Origin, connection: u64, txn: &WriteTxn) -> Self {
        let counted = front.meters.of(origin.interface).open_transaction(true);
        let (broken_off, commands) = (txn.broken_off(), Vec::new());
        Self { front, origin, connection, broken_off, commands, counted }
    }

    pub fn add(&mut self, command: &str) {
        self.commands.push(super::errors::shortened(command));
    }

    pub fn roll_back(&mut self, why: &str) {
        let (actor, commands) = (self.origin.actor(self.connection), take(&mut self.commands));
        self.front.errors.add_all(actor, &commands, &format!("{ROLLED_BACK}{why}"));
    }

    /// Gives the commands, for the error log in case the commit does not become durable.
    pub fn commit(mut self) -> Vec<String> {
        self.counted.end();
        take(&mut self.commands)
    }

    /// Never returns. A failover ends the transaction while its client may say nothing for long.
    pub async fn watch<T>(&mut self) -> T {
        self.broken_off.cancelled().await;
        self.roll_back(LOST_REIGN);
        std::future::pending().await
    }
}

impl Drop for Trace<'_> {
    fn drop(&mut self) {
        if self.commands.is_empty() {
            return;
        }
        self.roll_back(if self.front.stopping.is_cancelled() {
            "this node is stopping"
        } else if self.broken_off.is_cancelled() || !self.front.cluster.is_active() {
            LOST_REIGN
        } else if self.origin.closed.is_cancelled() {
            "an operator closed its connection"
        } else if self.origin.access(&self.front.settings.get()).is_none() {
            "its client is no longer let in"
        } else {
            "its connection ended"
        });
    }
}
