//! What a running process has one of: its clocks, its memory limit, its log and the secrets that stay out of it,
//! its gauges, its fault hooks, its share of the cores and its supervisor.

pub(crate) mod clock;
pub(crate) mod faults;
pub(crate) mod gauges;
pub(crate) mod logging;
pub(crate) mod memory;
pub(crate) mod secrets;
mod seldom;
pub(crate) mod supervisor;
mod turns;

pub(crate) use seldom::seldom;
pub(crate) use turns::give_way;
