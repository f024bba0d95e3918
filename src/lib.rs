//! An open provisioning database for mobile networks.
//!
//! This crate is the `pdba` program, and a small [`Client`] for it.
//! `docs/internals/architecture.md` explains how its parts fit together.

#![forbid(unsafe_code)]

mod admin;
mod bench;
mod bulk;
mod cli;
mod client;
mod dsm;
mod engine;
mod front;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod models;
mod net;
mod node;
mod process;
mod proto;
mod rtdb;
mod signalling;
mod text;
mod values;

pub use client::{Client, Error, Route};

/// Runs the `pdba` command line with this process's arguments.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
