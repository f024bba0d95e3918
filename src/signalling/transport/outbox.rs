//! The messages that a peer has yet to take.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// With so much waiting, a peer is given no other peer's requests.
const BUSY_BYTES: usize = 2 << 20;
/// With so much, its own requests are not read. That is more, so that its answers still are.
const FULL_BYTES: usize = 4 << 20;
/// With so much, it is cut off.
const BYTES_MAX: usize = 32 << 20;

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Outbox(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    filled: Notify,
    emptied: Notify,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    is_closed: bool,
}

impl Outbox {
    /// They must be whole messages.
    pub fn send(&self, messages: &[u8]) {
        if !messages.is_empty() && !self.add(messages, BYTES_MAX) {
            self.close();
        }
    }

    /// Whether it has taken them, as it does not if the peer is behind.
    pub fn offer(&self, messages: &[u8]) -> bool {
        self.add(messages, BUSY_BYTES)
    }

    fn add(&self, messages: &[u8], limit: usize) -> bool {
        let mut queue = self.0.queue.lock();
        let waiting = queue.bytes.len();
        if queue.is_closed || waiting >= limit {
            return false;
        }
        queue.bytes.extend_from_slice(messages);
        drop(queue);
        if waiting == 0 {
            self.0.filled.notify_one();
        }
        true
    }

    /// What it has is still sent.
    pub fn close(&self) {
        self.0.queue.lock().is_closed = true;
        self.0.filled.notify_one();
    }

    pub fn is_closed(&self) -> bool {
        self.0.queue.lock().is_closed
    }

    /// Only the reader of the connection may wait for this.
    pub(super) async fn has_room(&self) {
        while self.0.queue.lock().bytes.len() >= FULL_BYTES {
            self.0.emptied.notified().await;
        }
    }

    /// Puts all that waits in the place of `batch`. False once it is closed and empty.
    pub(super) async fn take(&self, batch: &mut Vec<u8>) -> bool {
        batch.clear();
        batch.shrink_to(64 << 10);
        loop {
            let is_closed = {
                let mut queue = self.0.queue.lock();
                std::mem::swap(&mut queue.bytes, batch);
                queue.is_closed
            };
            if batch.len() >= FULL_BYTES {
                self.0.emptied.notify_one();
            }
            if is_closed || !batch.is_empty() {
                return !batch.is_empty();
            }
            self.0.filled.notified().await;
        }
    }
}
