//! A SIP redirect server (RFC 3261, 8.3) that says where a number is ported. It keeps no state.

mod asker;
mod codec;
mod reply;
mod service;

use crate::dsm::Lookup;
pub(crate) use asker::ask;

#[derive(Clone)]
pub(crate) struct Sip {
    pub lookup: Lookup,
    /// The host of a Contact. Without one, it is that of the request.
    pub domain: Option<String>,
    /// What a routing number is local to. `None` if they are global numbers.
    pub rn_context: Option<String>,
}

/// Any bytes as a request, whose reply must be one message.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8], lookup: Lookup) {
    use crate::signalling::transport::Length;

    (codec::FRAMING.length)(input);
    let (server, mut out) = (Sip { lookup, domain: None, rn_context: None }, Vec::new());
    if server.reply(input, ([127, 0, 0, 1], 1).into(), &mut Default::default(), &mut out).is_some()
    {
        assert!(matches!((codec::FRAMING.length)(&out), Length::Is(it) if it == out.len()));
    }
}
