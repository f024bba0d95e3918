//! Tests of the `pdba` program as its users meet it: real processes, sockets and disks.
//!
//! The folders are those of `src/`, with `faults` for the fault suite, `deploy` for what a
//! supervisor sees, and `harness` for what all share.
//! They are one binary because each would link RocksDB.

mod admin;
mod bulk;
mod cli;
mod deploy;
mod dsm;
mod engine;
mod faults;
mod front;
mod harness;
mod layers;
mod models;
mod net;
mod signalling;
