//! PDBI, the text protocol of EPAP's provisioning database.
//!
//! A request passes through `framing`, `syntax`, `grammar` (each value on its own) and `request`
//! (their combination), which is also the order in which its faults are reported. A `session` runs
//! requests in order without waiting for their commits, and its `responder` sends each reply, in
//! the same order, once what it rests on is durable.

mod framing;
pub(crate) mod grammar;
pub(super) mod print;
pub(super) mod request;
mod responder;
pub(super) mod retrieval;
mod server;
mod session;
mod style;
mod syntax;

pub(crate) use server::Service;
pub(crate) use style::{Dialect, Style};

/// A longer request ends the connection.
pub(crate) const REQUEST_BYTES_MAX: usize = 8 << 10;
