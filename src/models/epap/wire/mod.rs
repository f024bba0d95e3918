//! PDBI, the text protocol of EPAP's provisioning database.
//!
//! A request passes through `framing`, `syntax`, `param` (each value on its own) and `request`
//! (their combination), which is also the order in which its faults are reported. The `grammar` has the
//! table of verbs that they go by, and `parse` puts them together. A `session` runs
//! requests in order without waiting for their commits, and its `responder` sends each reply, in
//! the same order, once what it rests on is durable.

mod framing;
pub(crate) mod grammar;
mod param;
pub(super) mod parse;
pub(super) mod print;
pub(super) mod request;
mod responder;
pub(super) mod retrieval;
mod server;
mod session;
mod style;
mod syntax;

use std::ops::Deref;
use std::sync::Arc;

use crate::front::Front;
use crate::rtdb::Rtdb;
pub(crate) use style::{Dialect, Style};

/// A longer request ends the connection.
pub(crate) const REQUEST_BYTES_MAX: usize = 8 << 10;

/// What all connections of a node share.
pub(crate) struct Service {
    pub front: Arc<Front>,
    pub rtdb: Rtdb,
}

impl Deref for Service {
    type Target = Front;

    fn deref(&self) -> &Front {
        &self.front
    }
}
