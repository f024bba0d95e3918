//! What a running process has one of: its clocks, its memory limit, its log and the secrets that stay out of it,
//! its gauges, its fault hooks and its supervisor.

pub(crate) mod clock;
pub(crate) mod faults;
pub(crate) mod gauges;
pub(crate) mod logging;
pub(crate) mod memory;
pub(crate) mod secrets;
mod seldom;
pub(crate) mod supervisor;

pub(crate) use seldom::seldom;
