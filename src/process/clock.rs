//! The time of day, counted from 1970, on which nothing that must be correct depends; and the uptime.

use std::time::{Duration, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

/// Unlike `Instant`, it goes on while the machine is suspended.
pub(crate) fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

pub(crate) fn since_1970() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn now_s() -> u64 {
    since_1970().as_secs()
}

pub(crate) fn now_ms() -> u64 {
    since_1970().as_millis() as u64
}

pub(crate) fn utc(seconds: u64) -> jiff::Timestamp {
    jiff::Timestamp::from_second(seconds as i64).unwrap_or(jiff::Timestamp::MAX)
}
