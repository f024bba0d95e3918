//! The protocols in which a network asks a card, one folder each.
//!
//! In each, a `codec` turns bytes into a question and an answer into bytes, and a `service` has the
//! sockets. Whatever a protocol keeps about its peers has a file of its own. None holds a rule about
//! the data: every question goes to [`crate::dsm::Lookup`], so all give the same answer.

pub(crate) mod eir5g;
pub(crate) mod r#enum;
