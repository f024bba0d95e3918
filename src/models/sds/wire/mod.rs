//! SDS's two interfaces: XML over `tcp`, and `soap`. They differ only in how messages are wrapped.
//!
//! A `request` is parsed whole, a `session` runs it, and its `response` is sent once what it rests on is durable.

pub(super) mod request;
mod response;
mod session;
mod soap;
mod tcp;

use std::time::Duration;

pub(crate) use soap::converse as converse_in_soap;
pub(crate) use tcp::{converse as converse_in_xml, cut};

/// A longer message ends the connection.
const MESSAGE_BYTES_MAX: usize = 1 << 20;
/// How long its client may go on sending it. Most read the refusal only after that.
const OVERSIZED_WAIT: Duration = Duration::from_secs(20);

/// Parses a message as each interface would, and gives the answers that its refusals would get.
#[cfg(any(test, fuzzing))]
pub(crate) fn refusals(message: &[u8]) -> [String; 2] {
    let outcome = |request: &request::Request| request.body.clone().map(|_| Default::default());
    let [xml, soap] =
        [request::Request::from_xml, request::Request::from_soap].map(|parse| parse(message));
    let answer = |request: request::Request| {
        response::Response::new(request.head.clone(), outcome(&request))
    };
    [answer(xml).to_xml(), answer(soap).to_soap()]
}
