//! A UDP port that replies from the address that was asked (RFC 2181, 4.1).
//!
//! Bound to all addresses, a socket would otherwise send from whichever the route prefers, and the asker
//! would drop the reply.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc::{in_addr, in_pktinfo, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

pub(crate) struct Datagrams {
    socket: UdpSocket,
    bound: IpAddr,
    control: Vec<u8>,
}

pub(crate) struct Arrival {
    pub length: usize,
    pub asker: SocketAddr,
    /// The address of this host that it was sent to.
    pub asked: IpAddr,
    source: Option<Source>,
}

enum Source {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl Datagrams {
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address).await?;
        match address.ip() {
            ip if !ip.is_unspecified() => {}
            IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            // It is given for IPv4 too, as a mapped address.
            IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self { socket, bound: address.ip(), control: vec![0; 128] })
    }

    pub async fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Arrival> {
        let Self { socket, bound, control } = self;
        let receive = || {
            let mut parts = [IoSliceMut::new(buffer)];
            let (descriptor, control) = (socket.as_raw_fd(), Some(&mut control[..]));
            let message =
                recvmsg::<SockaddrStorage>(descriptor, &mut parts, control, MsgFlags::empty())?;
            let asker = message.address.and_then(|from| {
                let v4 = from.as_sockaddr_in().map(|it| SocketAddr::from(*it));
                v4.or(from.as_sockaddr_in6().map(|it| SocketAddr::from(*it)))
            });
            // With no interface named, the reply takes the usual route.
            let source = message.cmsgs()?.find_map(|control| match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => Some(Source::V4(in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_addr: in_addr { s_addr: 0 },
                    ..info
                })),
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    Some(Source::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
                }
                _ => None,
            });
            let asked = match &source {
                Some(Source::V4(info)) => {
                    Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into()
                }
                Some(Source::V6(info)) => Ipv6Addr::from(info.ipi6_addr.s6_addr).to_canonical(),
                None => *bound,
            };
            let asker = asker.ok_or(io::ErrorKind::InvalidData)?;
            Ok(Arrival { length: message.bytes, asker, asked, source })
        };
        socket.async_io(Interest::READABLE, receive).await
    }

    pub async fn reply(&self, to: &Arrival, reply: &[u8]) -> io::Result<()> {
        let send = || {
            let source = to.source.as_ref().map(|source| match source {
                Source::V4(info) => ControlMessage::Ipv4PacketInfo(info),
                Source::V6(info) => ControlMessage::Ipv6PacketInfo(info),
            });
            let (parts, asker) = ([IoSlice::new(reply)], SockaddrStorage::from(to.asker));
            sendmsg(
                self.socket.as_raw_fd(),
                &parts,
                source.as_slice(),
                MsgFlags::empty(),
                Some(&asker),
            )?;
            Ok(())
        };
        self.socket.async_io(Interest::WRITABLE, send).await
    }
}
