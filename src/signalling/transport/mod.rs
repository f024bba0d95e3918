//! Connections that carry whole messages, over TCP, TLS or SCTP. What always holds:
//!
//! - Memory is taken for the bytes that have come, never for those that a length promises.
//! - Sending never waits. What a peer has not taken is bounded, and holds up only that peer.

mod ends;
mod inbox;
mod link;
mod outbox;
mod sctp;

use serde::Deserialize;

use crate::values::keywords;
pub(crate) use ends::{Ends, Listener};
pub(crate) use link::Link;
pub(crate) use outbox::Outbox;

keywords! {
    #[derive(Deserialize)]
    #[serde(rename_all = "lowercase")]
    Transport { Tcp = "tcp", Tls = "tls", Sctp = "sctp" }
}

/// What a transport must know of a protocol.
pub(crate) struct Framing {
    pub bytes_max: usize,
    /// That of the message which starts with these bytes.
    pub length: fn(&[u8]) -> Length,
    /// SCTP's payload protocol id.
    pub ppid: u32,
    /// The SCTP stream of a message, given how many there are.
    pub stream: fn(&[u8], u16) -> u16,
}

pub(crate) enum Length {
    NotYetKnown,
    Is(usize),
    /// No message starts so, and in a stream of bytes no later one can be found.
    False,
}
