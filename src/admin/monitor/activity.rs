//! The level, the write rate and the write times of the last minutes.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::process::clock;
use crate::proto::v1::get_activity_reply::Second;

const SECONDS_KEPT: usize = 301;

#[derive(Default)]
pub(super) struct Activity {
    pub seconds: VecDeque<Second>,
    sampled_at: Option<Instant>,
    write_times: Vec<(f64, u64)>,
}

/// In milliseconds, from counts up to each bound in seconds. Within a bucket, times are taken as even.
fn percentile(times: &[(f64, u64)], share: f64) -> Option<f64> {
    let rank = times.last().filter(|(_, all)| *all > 0)?.1 as f64 * share;
    let bucket = times.iter().position(|(_, count)| *count as f64 >= rank)?;
    let ((low, below), (high, through)) =
        (bucket.checked_sub(1).map_or((0.0, 0), |it| times[it]), times[bucket]);
    Some((low + (high - low) * (rank - below as f64) / (through - below) as f64) * 1000.0)
}

impl Activity {
    pub fn sample(&mut self, level: u64, write_times: Vec<(f64, u64)>) {
        let since = write_times.iter().zip(&self.write_times);
        let times = Vec::from_iter(
            since.map(|((bound, now), (_, then))| (*bound, now.saturating_sub(*then))),
        );
        let took = self
            .sampled_at
            .replace(Instant::now())
            .map_or(1.0, |then| then.elapsed().as_secs_f64());
        let levels = self.seconds.back().map_or(0, |last| level.saturating_sub(last.level));
        if self.seconds.len() == SECONDS_KEPT {
            self.seconds.pop_front();
        }
        let [p50_ms, p99_ms] = [0.5, 0.99].map(|share| percentile(&times, share));
        let levels_a_second = levels as f64 / took.max(0.001);
        self.seconds.push_back(Second {
            at_ms: clock::now_ms(),
            level,
            levels_a_second,
            p50_ms,
            p99_ms,
        });
        self.write_times = write_times;
    }

    /// For how many of the last seconds the node has been past `level`.
    pub fn seconds_past(&self, level: u64) -> u64 {
        self.seconds.iter().rev().take_while(|second| second.level > level).count() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_lies_within_its_bucket() {
        let times = [(0.001, 0), (0.002, 50), (0.004, 50), (0.008, 100)];
        assert_eq!(
            [0.25, 0.5, 0.75].map(|share| percentile(&times, share)),
            [1.5, 2.0, 6.0].map(Some)
        );
        assert_eq!(percentile(&[(0.001, 0)], 0.5), None);
    }
}
