//! An open provisioning database for mobile networks.
//!
//! This crate is the `pdba` program, and a small [`Client`] for it.
//! `docs/architecture.md` explains how its parts fit together.

#![forbid(unsafe_code)]

mod admin;
mod bench;
mod bulk;
mod catalog;
mod cli;
mod client;
mod clock;
mod cluster;
mod codes;
mod dsm;
mod epap;
mod faults;
mod front;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod gauges;
mod keywords;
mod logging;
mod memory;
mod models;
mod net;
mod node;
mod number;
mod proto;
mod rtdb;
mod sds;
mod settings;
mod store;
mod switchover;
mod txn;
mod udr;
mod xml;

pub use client::{Client, Error, Route};

/// Runs the `pdba` command line with this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
