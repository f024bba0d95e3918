//! The protocols in which a network asks, one folder each, and what they share.
//!
//! In each, a `codec` turns bytes into a question and an answer into bytes, a `service` has the sockets,
//! and an `asker` is the other end. Whatever a protocol keeps about its peers has a file of its own. None
//! holds a rule about the data: every question goes to [`crate::dsm::Lookup`], so all give the same answer.

mod contacts;
pub(crate) mod diameter;
mod digits;
pub(crate) mod eir5g;
pub(crate) mod r#enum;
pub(crate) mod equipment;
pub(crate) mod sip;
pub(crate) mod ss7;
pub(crate) mod transport;
mod uri;

/// An answer, decoded for an operator: labels and their values.
pub(crate) type Facts = Vec<(&'static str, String)>;
