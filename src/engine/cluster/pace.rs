//! Noticing a disk that hangs or crawls.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A write is not slow for being large, down to this rate.
const BYTES_A_SECOND_MIN: f64 = 8e6;

/// Times one thread's waits for the disk. Clones share what is known.
///
/// A wait is slow from a quarter of the limit on. The disk has stalled once slow waits in a row add up
/// to the limit, the one under way included, and until one has been quick and none slow for as long.
#[derive(Clone, Default)]
pub(super) struct Pace(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// With none, the disk never counts as stalled.
    limit: Option<Duration>,
    /// From when the wait under way counts.
    since: Option<Instant>,
    slow_in_a_row: Duration,
    /// When the first quick wait after the last slow one ended.
    quick_since: Option<Instant>,
}

impl State {
    /// The wait under way, if it is slow.
    fn slow_wait(&self) -> Option<Duration> {
        let (limit, waited) = (self.limit?, self.since?.elapsed());
        (waited >= limit / 4).then_some(waited)
    }

    fn has_stalled(&self) -> bool {
        let waited = self.slow_in_a_row + self.slow_wait().unwrap_or_default();
        self.limit.is_some_and(|limit| waited >= limit)
    }
}

/// A wait under way.
pub(super) struct Wait<'a> {
    pace: &'a Pace,
    counts_if_quick: bool,
}

impl Pace {
    pub fn new(limit: Duration) -> Self {
        Self(Arc::new(Mutex::new(State { limit: Some(limit), ..State::default() })))
    }

    /// For a write of so many bytes. It lasts until it is dropped.
    pub fn wait(&self, bytes: usize) -> Wait<'_> {
        let allowance = Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND_MIN);
        self.0.lock().since = Some(Instant::now() + allowance);
        Wait { pace: self, counts_if_quick: true }
    }

    /// For a file that may be on another disk, and so says nothing good of this one.
    pub fn wait_aside(&self) -> Wait<'_> {
        let mut wait = self.wait(0);
        wait.counts_if_quick = false;
        wait
    }

    pub fn time<T>(&self, bytes: usize, write: impl FnOnce() -> T) -> T {
        let _wait = self.wait(bytes);
        write()
    }

    /// Whether the wait under way has reached the limit by itself.
    pub fn hangs(&self) -> bool {
        let state = self.0.lock();
        state.limit.is_some() && state.slow_wait() >= state.limit
    }

    pub fn has_stalled(&self) -> bool {
        let mut state = self.0.lock();
        let quiet = state.quick_since.map(|since| since.elapsed());
        if state.slow_wait().is_none() && quiet >= state.limit {
            state.slow_in_a_row = Duration::ZERO;
        }
        state.has_stalled()
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let mut state = self.pace.0.lock();
        match state.slow_wait() {
            Some(waited) => {
                state.slow_in_a_row += waited;
                state.quick_since = None;
            }
            None if !self.counts_if_quick => {}
            None if !state.has_stalled() => state.slow_in_a_row = Duration::ZERO,
            None => _ = state.quick_since.get_or_insert_with(Instant::now),
        }
        state.since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn pass(milliseconds: u64) {
        tokio::time::advance(Duration::from_millis(milliseconds)).await;
    }

    async fn sync(pace: &Pace, bytes: usize, milliseconds: u64) -> bool {
        let wait = pace.wait(bytes);
        pass(milliseconds).await;
        drop(wait);
        pace.has_stalled()
    }

    #[tokio::test(start_paused = true)]
    async fn a_disk_stalls_by_one_long_wait_or_by_slow_ones_in_a_row() {
        let pace = Pace::new(Duration::from_secs(1));
        for milliseconds in [900, 1, 900, 1, 400, 400] {
            assert!(!sync(&pace, 0, milliseconds).await);
        }
        assert!(sync(&pace, 0, 400).await);
        assert!(sync(&pace, 0, 1).await, "one quick sync is no recovery");
        pass(1000).await;
        assert!(!pace.has_stalled());
        assert!(!sync(&pace, 16 << 20, 2000).await);

        let _hanging = pace.wait(0);
        pass(1000).await;
        assert!(pace.has_stalled());
    }
}
