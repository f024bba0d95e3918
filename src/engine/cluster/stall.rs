//! Noticing a peer that keeps its connection alive but answers nothing, as when its disk hangs.
//!
//! Raft purges no entry that is on its way to a peer, so such a one would make the log grow for ever.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Clones share the count.
#[derive(Clone)]
pub(super) struct Stall {
    limit: Duration,
    /// How many answers the peer owes, and since when it has given none.
    owed: Arc<Mutex<(usize, Instant)>>,
}

impl Stall {
    pub fn new(limit: Duration) -> Self {
        Self { limit, owed: Arc::new(Mutex::new((0, Instant::now()))) }
    }

    pub fn asked(&self) {
        let (count, since) = &mut *self.owed.lock();
        if *count == 0 {
            *since = Instant::now();
        }
        *count += 1;
    }

    pub fn answered(&self) {
        let (count, since) = &mut *self.owed.lock();
        (*count, *since) = (count.saturating_sub(1), Instant::now());
    }

    pub fn has_stalled(&self) -> bool {
        let (count, since) = *self.owed.lock();
        count > 0 && since.elapsed() >= self.limit
    }

    /// Returns once it has stalled, or is given up for another reason.
    pub async fn wait(self, is_given_up: impl Fn() -> bool) {
        while !self.has_stalled() && !is_given_up() {
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_silence_while_an_answer_is_owed_is_a_stall() {
        let (stall, most) = (Stall::new(Duration::from_secs(10)), Duration::from_secs(9));
        advance(most * 2).await;
        stall.asked();
        stall.asked();
        advance(most).await;
        assert!(!stall.has_stalled());
        stall.answered();
        advance(most).await;
        assert!(!stall.has_stalled());
        stall.asked();
        advance(most).await;
        assert!(stall.has_stalled());
    }
}
