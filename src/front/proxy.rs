//! Version 1 of the PROXY protocol: one line, in which a load balancer says who its client is.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncRead, AsyncReadExt};

const START: &[u8] = b"PROXY ";
const LINE_BYTES_MAX: usize = 107;

/// Reads no further than the line. `None` if the proxy speaks for itself.
pub(super) async fn read_header(
    socket: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<SocketAddr>> {
    let invalid =
        || io::Error::other("it is listed in proxies, but sent no PROXY line of version 1");
    let mut line = Vec::new();
    while !line.ends_with(b"\r\n") {
        line.push(socket.read_u8().await?);
        if line.len() > LINE_BYTES_MAX || !(START.starts_with(&line) || line.starts_with(START)) {
            return Err(invalid());
        }
    }
    let line = String::from_utf8_lossy(&line);
    match Vec::from_iter(line.split_ascii_whitespace())[..] {
        [_, "UNKNOWN", ..] => Ok(None),
        [_, "TCP4" | "TCP6", ip, _, port, _] => {
            let client = ip.parse().ok().zip(port.parse().ok()).ok_or_else(invalid)?;
            Ok(Some(SocketAddr::new(client.0, client.1)))
        }
        _ => Err(invalid()),
    }
}
