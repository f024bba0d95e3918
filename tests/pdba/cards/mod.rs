//! Cards as real processes, following real nodes.

mod following;
mod interop;
mod lookups;
mod nrf;
mod reports;
mod statuses;
