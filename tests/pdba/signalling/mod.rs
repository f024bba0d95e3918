//! Cards as a network asks them.

mod interop;
mod lookups;
mod nrf;
