//! From a request to its response.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Sip;
use super::codec::{self, Headers, Name};
use crate::dsm::{Memo, Outcome};
use crate::models::Question;
use crate::net::SIP_PORT;
use crate::signalling::uri::{Style, Uri, write};
use crate::values::Number;

const ALLOW: &str = "Allow: INVITE, ACK, CANCEL, OPTIONS\r\n";
const MOVED: &str = "302 Moved Temporarily";
const UNAVAILABLE: &str = "503 Service Unavailable";
/// Those that a response repeats, besides the Vias.
const COPIED: [(Name, &str); 4] =
    [(Name::From, "From"), (Name::To, "To"), (Name::CallId, "Call-ID"), (Name::Sequence, "CSeq")];

struct Request<'a> {
    method: &'a str,
    uri: &'a str,
    /// From the first Via on.
    vias: Headers<'a>,
    via_count: usize,
    copied: [Option<&'a [u8]>; 4],
    /// The status that it gets whatever it asks.
    flaw: Option<&'static str>,
}

impl<'a> Request<'a> {
    /// `None` if it is no request, or cannot be answered.
    fn read(message: &'a [u8]) -> Option<Self> {
        let (first, mut headers) = codec::split(message)?;
        let mut words = str::from_utf8(first).ok().filter(|it| !it.starts_with("SIP/"))?.split(' ');
        let (method, uri, version) = (words.next()?, words.next()?, words.next_back()?);
        let (mut vias, mut via_count, mut copied, mut flaw) = (None, 0, [None; 4], None);
        let mut body_length = Some(0);
        while let (before, Some((name, value))) = (headers.clone(), headers.next()) {
            match (name, COPIED.iter().position(|it| it.0 == name)) {
                (_, Some(place)) if copied[place].is_some() => flaw = Some("400 Repeated Header"),
                (_, Some(place)) => copied[place] = Some(value).filter(|it| !it.is_empty()),
                (Name::Via, _) => (_, via_count) = (vias.get_or_insert(before), via_count + 1),
                (Name::ContentLength, _) => body_length = codec::number(value),
                (Name::Missing, _) => flaw = Some("400 Malformed Header"),
                _ => {}
            }
        }
        let mut sequence = copied[3].unwrap_or_default().split(u8::is_ascii_whitespace);
        let (count, repeated) = (sequence.next().and_then(codec::number), sequence.next_back());
        let has_body = |length| headers.body().unwrap_or_default().len() >= length as usize;
        let checks = [
            (words.next().is_none() && !uri.is_empty(), "400 Malformed Request Line"),
            (version.eq_ignore_ascii_case("SIP/2.0"), "505 Version Not Supported"),
            (!copied.contains(&None), "400 Missing From, To, Call-ID or CSeq"),
            (count.is_some() && repeated == Some(method.as_bytes()), "400 Malformed CSeq"),
            (body_length.is_some_and(has_body), "400 False Content-Length"),
        ];
        let flaw = checks.iter().find(|it| !it.0).map(|it| it.1).or(flaw);
        Some(Self { method, uri, vias: vias?, via_count, copied, flaw })
    }

    /// All of a response but its own headers and its end. Gives the port that it goes to over UDP.
    fn respond(&self, status: &str, source: SocketAddr, out: &mut Vec<u8>) -> Option<u16> {
        write(["SIP/2.0 ", status, "\r\nVia: "], out);
        let mut vias = self.vias.clone().filter(|it| it.0 == Name::Via).take(self.via_count);
        let first = vias.next()?.1;
        let top = codec::parts(first, b',').next()?;
        let port = write_top_via(top, source, out)?;
        out.extend_from_slice(&first[top.len()..]);
        vias.for_each(|(_, via)| out.extend([b"\r\nVia: ", via].into_iter().flatten()));
        for ((name, label), value) in COPIED.iter().zip(self.copied) {
            let Some(value) = value else { continue };
            write(["\r\n", label, ": "], out);
            out.extend_from_slice(value);
            if *name == Name::To
                && !codec::parts(value, b';').skip(1).any(|it| codec::is_parameter(it, "tag"))
            {
                let parts = self.copied.iter().flatten().chain([&top]);
                _ = write!(
                    out,
                    ";tag={:016x}",
                    parts.fold(0, |hash, it| xxh3_64_with_seed(it, hash))
                );
            }
        }
        out.extend_from_slice(b"\r\n");
        Some(port)
    }
}

/// It is told where the request has really come from (RFC 3261, 18.2.1; RFC 3581).
fn write_top_via(via: &[u8], source: SocketAddr, out: &mut Vec<u8>) -> Option<u16> {
    let (mut parts, ip) = (codec::parts(via, b';'), source.ip().to_canonical());
    let (start, mut wants_port) = (parts.next()?, false);
    let (host, port) = codec::sent_by(start)?;
    out.extend_from_slice(start);
    for part in parts.filter(|part| !codec::is_parameter(part, "received")) {
        if part.trim_ascii().eq_ignore_ascii_case(b"rport") {
            wants_port = true;
            _ = write!(out, ";rport={}", source.port());
        } else {
            out.push(b';');
            out.extend_from_slice(part);
        }
    }
    if wants_port || host.parse::<IpAddr>().ok() != Some(ip) {
        _ = write!(out, ";received={ip}");
    }
    // A fold that ended a part which is left out must not end the header.
    out.truncate(out.trim_ascii_end().len());
    Some(if wants_port { source.port() } else { port.unwrap_or(SIP_PORT) })
}

impl Sip {
    /// Appends the response, if there is to be one, and gives the port that it goes to over UDP.
    pub(super) fn reply(
        &self,
        message: &[u8],
        source: SocketAddr,
        memo: &mut Memo,
        out: &mut Vec<u8>,
    ) -> Option<u16> {
        let (_timer, start) = (self.lookup.meter.time(), out.len());
        let port = match Request::read(message) {
            Some(Request { method: "ACK" | "CANCEL", .. }) => return None,
            request => request.and_then(|request| self.answer(&request, source, memo, out)),
        };
        match port {
            Some(_) => out.extend_from_slice(b"Content-Length: 0\r\n\r\n"),
            None if message.trim_ascii().is_empty() => {}
            None => {
                out.truncate(start);
                self.lookup.meter.add(Outcome::Invalid, 1);
            }
        }
        port
    }

    fn answer(
        &self,
        request: &Request,
        source: SocketAddr,
        memo: &mut Memo,
        out: &mut Vec<u8>,
    ) -> Option<u16> {
        let (card, meter) = (&self.lookup.card, &self.lookup.meter);
        let mut plain = |status, headers| {
            request.respond(status, source, out).inspect(|_| write([headers], out))
        };
        // With no TLS, the card cannot keep what `sips:` promises.
        let uri = Uri::parse(request.uri).filter(|_| request.uri.as_bytes()[3] == b':');
        let (status, headers) = match (request.flaw, request.method, uri) {
            (Some(status), ..) => (status, ""),
            (_, "OPTIONS", _) => {
                return plain(if card.answers() { "200 OK" } else { UNAVAILABLE }, ALLOW);
            }
            (_, "INVITE", None) => ("416 Unsupported URI Scheme", ""),
            (_, "INVITE", Some(uri)) if uri.host.is_some_and(|it| !is_host(it)) => {
                ("400 Malformed Request-URI", "")
            }
            (_, "INVITE", Some(uri)) => match uri.number().and_then(|it| Some((dn(&it)?, it))) {
                None => ("404 Not Found", ""),
                Some((dn, digits)) => {
                    let Ok(to) = card.destination(dn, memo) else {
                        meter.add(Outcome::Refused, 1);
                        return plain(UNAVAILABLE, "");
                    };
                    let port = plain(MOVED, "Contact: <")?;
                    meter.add(if to.is_some() { Outcome::Found } else { Outcome::NotFound }, 1);
                    let (sip_host, rn_context) =
                        (self.domain.as_deref().or(uri.host), self.rn_context.as_deref());
                    Style { sip_host, rn_context }.write(&digits, to.as_deref(), out);
                    out.extend_from_slice(b">\r\n");
                    return Some(port);
                }
            },
            _ => ("405 Method Not Allowed", ALLOW),
        };
        plain(status, headers).inspect(|_| meter.add(Outcome::Invalid, 1))
    }
}

fn dn(digits: &str) -> Option<u64> {
    Number::parse(digits).map(Number::bits).filter(|bits| Question::of_dn(*bits).is_ok())
}

/// It may go into a Contact.
fn is_host(text: &str) -> bool {
    let is_plain = text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._:[]".contains(&it));
    let after_address =
        text.strip_prefix('[').and_then(|it| it.split_once(']')).map_or(text, |it| it.1);
    let port = after_address.split_once(':').map_or("0", |it| it.1);
    is_plain && !text.is_empty() && port.parse::<u16>().is_ok()
}
