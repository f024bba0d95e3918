//! The time of day, counted from 1970. Nothing that must be correct depends on it.

use std::time::{Duration, UNIX_EPOCH};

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
