//! The other end, for `pdba lookup`.

use anyhow::{Context, ensure};

use super::codec::{self, FRAMING, Name};
use crate::net::Address;
use crate::signalling::Facts;
use crate::signalling::transport::{Ends, Transport};
use crate::text::printable;

/// With an INVITE over TCP.
pub(crate) async fn ask(address: &Address, digits: &str) -> anyhow::Result<Facts> {
    let ends = Ends::new(&FRAMING, Vec::new(), None)?;
    let mut link = ends.connect(Transport::Tcp, std::slice::from_ref(address), 0, "").await?;
    let (uri, id) = (format!("sip:+{digits}@{address};user=phone"), rand::random::<u64>());
    let request = format!(
        "INVITE {uri} SIP/2.0\r\nVia: SIP/2.0/TCP lookup.invalid;branch=z9hG4bK{id:x};rport\r\n\
         Max-Forwards: 70\r\nFrom: <sip:lookup@lookup.invalid>;tag={id:x}\r\nTo: <{uri}>\r\n\
         Call-ID: {id:x}\r\nCSeq: 1 INVITE\r\nContact: <sip:lookup@lookup.invalid>\r\n\
         Content-Length: 0\r\n\r\n"
    );
    link.outbox.send(request.as_bytes());
    let (first, headers) = codec::split(link.inbox.next().await?).context("it is no response")?;
    let text = |bytes| printable(&String::from_utf8_lossy(bytes));
    let status = text(first.strip_prefix(b"SIP/2.0 ").unwrap_or(first));
    ensure!(status.starts_with('3'), "it answers {status}");
    let contacts = headers.filter(|it| it.0 == Name::Contact).map(|it| ("contact", text(it.1)));
    Ok([("result", status)].into_iter().chain(contacts).collect())
}
