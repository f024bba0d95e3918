//! SCTP sockets with several addresses, and timers that suit signalling.

use std::io;
use std::net::{IpAddr, SocketAddr};

use oxirush_sctp::{BindxFlags, InitParams, RtoInfo, Socket, SocketToAssociation};

/// One for management, and one for each of an ITU link selector's values.
const STREAMS: u16 = 17;

/// With `addresses` empty it may use any. It is for IPv6 as well if it `needs_v6`.
pub(super) fn bound(addresses: &[IpAddr], port: u16, needs_v6: bool) -> io::Result<Socket> {
    let is_v6 = needs_v6 || addresses.iter().any(IpAddr::is_ipv6);
    let socket = if is_v6 { Socket::new_v6 } else { Socket::new_v4 }(SocketToAssociation::OneToOne);
    let socket = socket.map_err(|error| match error.raw_os_error() {
        Some(nix::libc::EPROTONOSUPPORT | nix::libc::ESOCKTNOSUPPORT) => {
            io::Error::other("this kernel has no SCTP; load it with `modprobe sctp`")
        }
        _ => error,
    })?;
    let options = socket.options();
    options.set_reuseaddr(true)?;
    options.set_nodelay(true)?;
    options.set_init_params(InitParams::streams(STREAMS, STREAMS))?;
    // In milliseconds: the first, the longest and the shortest. Linux's own would take minutes to fail.
    options.set_rto_info(RtoInfo::new(500, 1000, 250))?;
    let any = if is_v6 { IpAddr::from([0; 16]) } else { IpAddr::from([0; 4]) };
    socket.bind(SocketAddr::new(*addresses.first().unwrap_or(&any), port))?;
    if let [_, more @ ..] = addresses
        && !more.is_empty()
    {
        let port = socket.local_addr()?.port();
        let more = Vec::from_iter(more.iter().map(|ip| SocketAddr::new(*ip, port)));
        socket.bindx(&more, BindxFlags::Add)?;
    }
    Ok(socket)
}
