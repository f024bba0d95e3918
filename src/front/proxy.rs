//! The PROXY protocol, in which a load balancer says who its client is: a line in version 1, and a
//! binary header in version 2.

use std::io;
use std::net::{IpAddr, SocketAddr};

use tokio::io::{AsyncRead, AsyncReadExt};

const START: &[u8] = b"PROXY ";
const LINE_BYTES_MAX: usize = 107;
const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// Version 2, with each of its commands.
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;
const TCP4: u8 = 0x11;
const TCP6: u8 = 0x21;

fn invalid() -> io::Error {
    io::Error::other("it is listed in proxies, but sent no header of the PROXY protocol")
}

/// Reads no further than the header. `None` if the proxy speaks for itself.
pub(super) async fn read_header(
    socket: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<SocketAddr>> {
    let mut line = Vec::new();
    while !(line.starts_with(START) && line.ends_with(b"\r\n")) {
        line.push(socket.read_u8().await?);
        if line == SIGNATURE {
            return read_binary(socket).await;
        }
        let fits =
            START.starts_with(&line) || line.starts_with(START) || SIGNATURE.starts_with(&line);
        if line.len() > LINE_BYTES_MAX || !fits {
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

async fn read_binary(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<SocketAddr>> {
    /// Both addresses come first, and then both ports.
    fn client<const BYTES: usize>(body: &[u8]) -> Option<SocketAddr>
    where
        IpAddr: From<[u8; BYTES]>,
    {
        let port = u16::from_be_bytes(*body.get(2 * BYTES..)?.first_chunk()?);
        Some(SocketAddr::new((*body.first_chunk::<BYTES>()?).into(), port))
    }
    let [command, family] = socket.read_u16().await?.to_be_bytes();
    let mut body = vec![0; socket.read_u16().await?.into()];
    socket.read_exact(&mut body).await?;
    match (command, family) {
        (PROXY, TCP4) => client::<4>(&body).map(Some).ok_or_else(invalid),
        (PROXY, TCP6) => client::<16>(&body).map(Some).ok_or_else(invalid),
        (LOCAL | PROXY, _) => Ok(None),
        _ => Err(invalid()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn both_versions_give_the_client_and_leave_what_follows() {
        let binary = |rest: &[&[u8]]| [SIGNATURE, &rest.concat()].concat();
        let (v4, ports) = ([192, 0, 2, 7, 192, 0, 2, 1], [0, 80, 0, 81]);
        let v6 = "2001:db8::7".parse::<std::net::Ipv6Addr>().unwrap().octets();
        for (header, client) in [
            (b"PROXY TCP4 192.0.2.7 192.0.2.1 80 81\r\n".to_vec(), Some(Some("192.0.2.7:80"))),
            (b"PROXY UNKNOWN\r\n".to_vec(), Some(None)),
            (binary(&[&[PROXY, TCP4, 0, 15], &v4, &ports, &[4, 0, 0]]), Some(Some("192.0.2.7:80"))),
            (binary(&[&[PROXY, TCP6, 0, 36], &v6, &v6, &ports]), Some(Some("[2001:db8::7]:80"))),
            (binary(&[&[LOCAL, TCP4, 0, 12], &v4, &ports]), Some(None)),
            (binary(&[&[PROXY, TCP4, 0, 8], &v4]), None),
            (binary(&[&[0x31, TCP4, 0, 12], &v4, &ports]), None),
            (b"\r\n".to_vec(), None),
        ] {
            let mut bytes = &[&header, &b"connect()"[..]].concat()[..];
            let read = read_header(&mut bytes).await.ok();
            assert_eq!(read, client.map(|it| it.map(|it| it.parse().unwrap())), "{header:?}");
            assert!(read.is_none() || bytes == b"connect()");
        }
    }
}
