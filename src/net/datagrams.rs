//! A UDP port that replies from the address that was asked (RFC 2181, 4.1).
//!
//! Bound to all addresses, a socket would otherwise send from whichever the route prefers, and the asker
//! would drop the reply.
//!
//! A port has a socket for each of its threads, and the kernel spreads the askers over them. A thread
//! takes all the datagrams that are waiting in one call, and sends their replies in another.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use nix::cmsg_space;
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage,
    recvmmsg, sendmmsg, setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};

const BATCH: usize = 32;

/// One of a port's sockets.
pub(crate) struct Datagrams {
    socket: Socket,
    bound: IpAddr,
}

pub(crate) struct Arrival<'a> {
    pub bytes: &'a [u8],
    /// The reply goes to whatever this is left as.
    pub asker: SocketAddr,
    /// The address of this host that it was sent to.
    pub asked: IpAddr,
}

/// What came with a datagram, and goes back with its reply.
#[derive(Clone, Copy)]
struct Envelope {
    length: usize,
    asker: SocketAddr,
    /// Of the socket's family.
    asked: IpAddr,
}

impl Datagrams {
    /// Fails if any other socket has the port, even one that would share it.
    pub fn bind(mut address: SocketAddr, sockets: usize) -> io::Result<Vec<Self>> {
        let bind = |place| {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
            match address.ip() {
                ip if !ip.is_unspecified() => {}
                IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
                // It is given for IPv4 too, as a mapped address.
                IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
            }
            // The first offers to share the port only once it has it to itself.
            socket.set_reuse_port(place > 0)?;
            socket.bind(&address.into())?;
            socket.set_reuse_port(sockets > 1)?;
            address = socket.local_addr()?.as_socket().unwrap_or(address);
            Ok(Self { socket, bound: address.ip() })
        };
        (0..sockets).map(bind).collect()
    }

    /// Takes up the thread. `reply` is given an empty buffer, and leaves it so to send nothing.
    ///
    /// A datagram is cut off after `bytes_max`.
    pub fn serve(self, bytes_max: usize, mut reply: impl FnMut(&mut Arrival, &mut Vec<u8>)) -> ! {
        let (mut incoming, mut outgoing) = (self.headers(), self.headers());
        let mut buffers = std::array::from_fn(|_| vec![0; bytes_max]);
        let mut replies = vec![Vec::new(); BATCH];
        loop {
            let envelopes = self.receive(&mut incoming, &mut buffers);
            let mut answered = ArrayVec::<_, BATCH>::new();
            for ((envelope, buffer), bytes) in envelopes.iter().zip(&buffers).zip(&mut replies) {
                let Some(envelope @ Envelope { length, asker, asked }) = *envelope else {
                    continue;
                };
                bytes.clear();
                let mut arrival =
                    Arrival { bytes: &buffer[..length], asker, asked: asked.to_canonical() };
                reply(&mut arrival, bytes);
                let envelope = Envelope { asker: arrival.asker, ..envelope };
                answered.extend((!bytes.is_empty()).then_some((envelope, &bytes[..])));
            }
            for mut rest in answered.chunk_by(|(one, _), (next, _)| one.asked == next.asked) {
                while !rest.is_empty() {
                    // A reply that cannot be sent must not take the later ones with it.
                    rest = &rest[self.send(&mut outgoing, rest).unwrap_or(0).max(1)..];
                }
            }
        }
    }

    fn headers(&self) -> MultiHeaders<SockaddrStorage> {
        let control = match self.bound {
            ip if !ip.is_unspecified() => None,
            IpAddr::V4(_) => Some(cmsg_space!(in_pktinfo)),
            IpAddr::V6(_) => Some(cmsg_space!(in6_pktinfo)),
        };
        MultiHeaders::preallocate(BATCH, control)
    }

    /// Waits for the first datagram only.
    fn receive(
        &self,
        headers: &mut MultiHeaders<SockaddrStorage>,
        buffers: &mut [Vec<u8>; BATCH],
    ) -> ArrayVec<Option<Envelope>, BATCH> {
        let mut parts = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let descriptor = self.socket.as_raw_fd();
        let messages = recvmmsg(descriptor, headers, &mut parts, MsgFlags::MSG_WAITFORONE, None);
        messages.into_iter().flatten().map(|message| self.envelope(&message)).collect()
    }

    fn envelope(&self, message: &RecvMsg<SockaddrStorage>) -> Option<Envelope> {
        let from = message.address.as_ref()?;
        let v4 = from.as_sockaddr_in().map(|it| SocketAddr::from(*it));
        let asker = v4.or(from.as_sockaddr_in6().map(|it| SocketAddr::from(*it)))?;
        let asked = message.cmsgs().ok()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into())
            }
            _ => None,
        });
        Some(Envelope { length: message.bytes, asker, asked: asked.unwrap_or(self.bound) })
    }

    /// All are from one address. Gives how many were sent.
    fn send(
        &self,
        headers: &mut MultiHeaders<SockaddrStorage>,
        replies: &[(Envelope, &[u8])],
    ) -> nix::Result<usize> {
        let (v4, v6);
        // With no interface named, a reply takes the usual route.
        let source = match replies[0].0.asked {
            _ if !self.bound.is_unspecified() => None,
            IpAddr::V4(ip) => {
                let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
                v4 = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr: in_addr { s_addr: 0 } };
                Some(ControlMessage::Ipv4PacketInfo(&v4))
            }
            IpAddr::V6(ip) => {
                v6 = in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: in6_addr { s6_addr: ip.octets() } };
                Some(ControlMessage::Ipv6PacketInfo(&v6))
            }
        };
        let parts: ArrayVec<_, BATCH> =
            replies.iter().map(|(_, bytes)| [IoSlice::new(bytes)]).collect();
        let askers: ArrayVec<_, BATCH> =
            replies.iter().map(|(to, _)| Some(SockaddrStorage::from(to.asker))).collect();
        let descriptor = self.socket.as_raw_fd();
        sendmmsg(descriptor, headers, &parts, askers, source.as_slice(), MsgFlags::empty())
            .map(Iterator::count)
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;

    fn address_of(port: &[Datagrams]) -> SocketAddr {
        port[0].socket.local_addr().unwrap().as_socket().unwrap()
    }

    #[test]
    fn a_port_is_not_shared_with_another_that_asks_for_it() {
        let port = Datagrams::bind((Ipv4Addr::LOCALHOST, 0).into(), 3).unwrap();
        for sockets in [1, 3] {
            let second = Datagrams::bind(address_of(&port), sockets);
            assert_eq!(second.err().map(|it| it.kind()), Some(io::ErrorKind::AddrInUse));
        }
    }

    #[test]
    fn datagrams_that_wait_together_are_each_answered_from_the_address_that_was_asked() {
        let port = Datagrams::bind((Ipv4Addr::UNSPECIFIED, 0).into(), 2).unwrap();
        let asked =
            |count: u8| SocketAddr::from(([127, 0, 0, 1 + count / 3], address_of(&port).port()));
        let asked = Vec::from_iter((0..2 * BATCH as u8).map(asked));
        let asker = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        asker.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        (0..).zip(&asked).for_each(|(count, to)| _ = asker.send_to(&[count], to).unwrap());
        // Of every four, one gets no reply and one gets a reply that is too long to be sent.
        let reply = |arrival: &mut Arrival, reply: &mut Vec<u8>| match arrival.bytes[0] % 4 {
            0 => {}
            1 => reply.resize(1 << 16, 0),
            _ => reply.extend(arrival.bytes),
        };
        port.into_iter().for_each(|socket| _ = std::thread::spawn(move || socket.serve(1, reply)));
        for _ in 0..BATCH {
            let mut count = [0];
            let (_, from) = asker.recv_from(&mut count).unwrap();
            assert!(count[0] % 4 > 1 && from == asked[usize::from(count[0])], "{count:?} {from}");
        }
    }
}
