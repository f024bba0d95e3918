//! Messages, read in place. A header's value may be any bytes, and may be folded over several lines.

use memchr::memchr;

use crate::signalling::transport::{Framing, Length};

pub(super) const MESSAGE_BYTES_MAX: usize = 65_535;
/// Over TCP it asks whether the connection lives (RFC 5626, 3.5.1).
pub(super) const PING: &[u8] = b"\r\n\r\n";

pub(super) static FRAMING: Framing =
    Framing { bytes_max: MESSAGE_BYTES_MAX, length, ppid: 0, stream: |_, _| 0 };

fn length(bytes: &[u8]) -> Length {
    match bytes {
        _ if bytes.starts_with(PING) => return Length::Is(PING.len()),
        _ if PING.starts_with(bytes) => return Length::NotYetKnown,
        [b'\r' | b'\n', ..] => return Length::Is(1),
        _ => {}
    }
    let Some((_, mut headers)) = split(bytes) else { return Length::NotYetKnown };
    let mut lengths =
        headers.by_ref().filter(|it| it.0 == Name::ContentLength).map(|it| number(it.1));
    let first = lengths.next().unwrap_or(Some(0));
    let agreed = lengths.fold(first, |agreed, next| agreed.filter(|_| agreed == next));
    match (headers.body(), agreed) {
        (None, _) => Length::NotYetKnown,
        (Some(body), Some(length)) => Length::Is(bytes.len() - body.len() + length as usize),
        (Some(_), None) => Length::False,
    }
}

pub(super) fn number(text: &[u8]) -> Option<u32> {
    str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_digit))?.parse().ok()
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Name {
    Via,
    From,
    To,
    CallId,
    Sequence,
    ContentLength,
    Contact,
    Other,
    /// The line has no colon.
    Missing,
}

impl Name {
    fn of(text: &[u8]) -> Self {
        const ALL: [(Name, &[u8], &[u8]); 7] = [
            (Name::Via, b"via", b"v"),
            (Name::From, b"from", b"f"),
            (Name::To, b"to", b"t"),
            (Name::CallId, b"call-id", b"i"),
            (Name::Sequence, b"cseq", b"cseq"),
            (Name::ContentLength, b"content-length", b"l"),
            (Name::Contact, b"contact", b"m"),
        ];
        let is_it = |it: &&(_, &[u8], &[u8])| {
            text.eq_ignore_ascii_case(it.1) || text.eq_ignore_ascii_case(it.2)
        };
        ALL.iter().find(is_it).map_or(Self::Other, |it| it.0)
    }
}

/// It ends at the empty line, or where the bytes do.
#[derive(Clone)]
pub(super) struct Headers<'a>(&'a [u8]);

/// The first line, and the headers.
pub(super) fn split(message: &[u8]) -> Option<(&[u8], Headers<'_>)> {
    let message = message.trim_ascii_start();
    let (first, rest) = message.split_at(memchr(b'\n', message)? + 1);
    Some((first.trim_ascii_end(), Headers(rest)))
}

impl<'a> Headers<'a> {
    /// Once they have all been taken.
    pub fn body(&self) -> Option<&'a [u8]> {
        self.0.strip_prefix(b"\r\n").or(self.0.strip_prefix(b"\n"))
    }
}

impl<'a> Iterator for Headers<'a> {
    type Item = (Name, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        if self.body().is_some() {
            return None;
        }
        let mut end = memchr(b'\n', self.0)? + 1;
        while matches!(self.0.get(end), Some(b' ' | b'\t')) {
            end += memchr(b'\n', &self.0[end..])? + 1;
        }
        let line = self.0.split_off(..end)?;
        Some(match memchr(b':', line) {
            Some(colon) => {
                (Name::of(line[..colon].trim_ascii_end()), line[colon + 1..].trim_ascii())
            }
            None => (Name::Missing, line),
        })
    }
}

/// The parts between separators that are in no quotes or angle brackets.
pub(super) fn parts(value: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut closer, mut is_escaped) = (None, false);
    value.split(move |&byte| {
        match (closer, byte) {
            _ if std::mem::take(&mut is_escaped) => {}
            (Some(b'"'), b'\\') => is_escaped = true,
            (Some(awaited), _) => closer = closer.filter(|_| byte != awaited),
            (None, b'"') => closer = Some(b'"'),
            (None, b'<') => closer = Some(b'>'),
            (None, _) => return byte == separator,
        }
        false
    })
}

pub(super) fn is_parameter(part: &[u8], name: &str) -> bool {
    part[..memchr(b'=', part).unwrap_or(part.len())]
        .trim_ascii()
        .eq_ignore_ascii_case(name.as_bytes())
}

/// The host and any port of a Via, from what it has before its parameters.
pub(super) fn sent_by(start: &[u8]) -> Option<(&str, Option<u16>)> {
    let after_version = str::from_utf8(start).ok()?.rsplit_once('/')?.1.trim_start();
    let place = after_version.split_once(|it: char| it.is_ascii_whitespace())?.1.trim();
    let (host, port) = match place.strip_prefix('[') {
        Some(rest) => {
            rest.split_once(']').map(|(host, rest)| (host, rest.trim().strip_prefix(':')))?
        }
        None => place.split_once(':').map_or((place, None), |(host, port)| (host, Some(port))),
    };
    Some((host.trim(), port.map(|port| port.trim().parse()).transpose().ok()?))
}
