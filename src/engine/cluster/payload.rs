//! What a log entry carries, while it is in memory.

use std::fmt;

use bytes::Bytes;
use tokio::sync::watch;

/// A batch on its way through the log.
#[derive(Clone)]
pub(super) struct Proposal {
    /// An encoded `Batch`. Decoded, it would be many small allocations to keep and to free much later.
    pub batch: Bytes,
    /// What a node must be able to read. Applying the entry raises the tables to it.
    pub feature_level: u32,
    /// On the node that proposed it: set once the entry is on that node's disk.
    pub logged: Option<watch::Sender<bool>>,
    /// Whether this process proposed it.
    pub is_own: bool,
    /// The whole entry as it is stored and sent, once the log has it.
    pub encoded: Option<Bytes>,
}

impl From<Bytes> for Proposal {
    fn from(batch: Bytes) -> Self {
        Self { batch, feature_level: 1, logged: None, is_own: false, encoded: None }
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a batch of {} bytes", self.batch.len())
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
