//! An M3UA peer on a plain socket, which shares no code with the server. The benchmark uses it too.

use std::cell::RefCell;
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

thread_local! {
    /// The first messages that this thread has received.
    pub static HEARD: RefCell<Vec<Vec<u8>>> = RefCell::default();
}

pub fn octets(hex: &str) -> Vec<u8> {
    let hex = hex.replace(' ', "");
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

pub fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect()
}

/// As hex, with the low half of each octet first.
pub fn packed(digits: &str, filler: char) -> String {
    let digits = Vec::from_iter(digits.chars());
    digits.chunks(2).flat_map(|pair| [pair.get(1).copied().unwrap_or(filler), pair[0]]).collect()
}

/// An element of BER, with its tag and its content in hex.
pub fn ber(tag: &str, content: &str) -> String {
    let length = content.replace(' ', "").len() / 2;
    format!("{tag}{}{length:02x}{}", if length < 128 { "" } else { "81" }, content.replace(' ', ""))
}

/// A Begin with the id `id`. With no context it has no dialogue.
pub fn begin(id: u32, context: &str, operation: u8, argument: &str) -> String {
    let request = ber("a0", &ber("60", &format!("80020780{}", ber("a1", &ber("06", context)))));
    let dialogue = ber("6b", &ber("28", &format!("060700118605010101{request}")));
    let invoke = ber("6c", &ber("a1", &format!("020105 0201{operation:02x} {argument}")));
    ber("62", &format!("4804{id:08x}{}{invoke}", if context.is_empty() { "" } else { &dialogue }))
}

pub fn sri(id: u32, dn: &str) -> String {
    let argument = ber("80", &format!("91{}", packed(dn, 'f'))) + "830100 860791447700090002";
    begin(id, "04000001000503", 22, &ber("30", &argument))
}

/// An address in hex, with an international title.
pub fn titled(ssn: u8, plan: u8, digits: &str) -> String {
    format!("12{ssn:02x}00{plan}{}04{}", 2 - digits.len() % 2, packed(digits, '0'))
}

/// A UDT from a switch, which asks for returns.
pub fn udt(called: &str, tcap: &str) -> Vec<u8> {
    let [called, calling, data] = [called, &titled(8, 1, "447700900020"), tcap].map(octets);
    let pointers = [3, 3 + called.len(), 3 + called.len() + calling.len()].map(|it| it as u8);
    let parts = [called, calling, data].map(|part| [vec![part.len() as u8], part].concat());
    [&[9, 0x80], &pointers[..], &parts.concat()].concat()
}

pub fn message(kind: [u8; 2], parameters: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![1, 0, kind[0], kind[1], 0, 0, 0, 0];
    for (tag, value) in parameters {
        bytes
            .extend([&tag.to_be_bytes(), &(4 + value.len() as u16).to_be_bytes(), *value].concat());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    let length = bytes.len() as u32;
    bytes[4..8].copy_from_slice(&length.to_be_bytes());
    bytes
}

/// From the point code 100 to 200, in the routing context 1.
pub fn data(sccp: &[u8]) -> Vec<u8> {
    let label = [0, 0, 0, 100, 0, 0, 0, 200, 3, 2, 0, 7];
    message([1, 1], &[(6, &[0, 0, 0, 1]), (0x210, &[&label, sccp].concat())])
}

#[derive(Clone, Debug)]
pub struct Heard(pub Vec<u8>);

/// The parts of a DATA message, of which the addresses and the data are in hex.
#[derive(Debug, PartialEq)]
pub struct Sccp {
    pub destination: u16,
    /// The message type, the class or the cause, and any hop counter.
    pub start: String,
    pub called: String,
    pub calling: String,
    pub data: String,
}

impl Heard {
    pub fn kind(&self) -> [u8; 2] {
        [self.0[2], self.0[3]]
    }

    pub fn get(&self, tag: u16) -> Option<&[u8]> {
        let mut rest = &self.0[8..];
        while let [a, b, c, d, ..] = *rest {
            let length = usize::from(u16::from_be_bytes([c, d]));
            if u16::from_be_bytes([a, b]) == tag {
                return Some(&rest[4..length]);
            }
            rest = &rest[length.next_multiple_of(4)..];
        }
        None
    }

    #[track_caller]
    pub fn sccp(&self) -> Sccp {
        let (label, sccp) = self.get(0x210).expect("it is DATA").split_at(12);
        let first = if sccp[0] < 0x11 { 2 } else { 3 };
        let [called, calling, data] = [first, first + 1, first + 2].map(|at| {
            let part = &sccp[at + usize::from(sccp[at])..];
            hex(&part[1..=usize::from(part[0])])
        });
        let destination = u16::from_be_bytes([label[6], label[7]]);
        Sccp { destination, start: hex(&sccp[..first]), called, calling, data }
    }
}

pub struct M3ua(pub BufReader<TcpStream>);

impl M3ua {
    pub fn new(socket: TcpStream) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self(BufReader::with_capacity(1 << 16, socket))
    }

    /// `None` unless it is made active.
    pub fn open(address: impl ToSocketAddrs) -> Option<Self> {
        let mut peer = Self::new(TcpStream::connect(address).ok()?);
        peer.send(&[message([3, 1], &[]), message([4, 1], &[(6, &[0, 0, 0, 1])])].concat());
        let is_active = [[3, 4], [4, 3], [0, 1]]
            .iter()
            .all(|it| peer.receive().map(|it| it.kind()) == Some(*it));
        is_active.then_some(peer)
    }

    pub fn send(&mut self, bytes: &[u8]) {
        _ = self.0.get_mut().write_all(bytes);
    }

    /// `None` if the socket is closed.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Heard> {
        let mut bytes = vec![0; 8];
        let read = self.0.read_exact(&mut bytes);
        assert!(!read.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock), "nothing came");
        bytes.resize(read.ok().map(|()| u16::from_be_bytes([bytes[6], bytes[7]]))?.into(), 0);
        self.0.read_exact(&mut bytes[8..]).ok()?;
        HEARD.with_borrow_mut(|heard| heard.extend((heard.len() < 2000).then(|| bytes.clone())));
        Some(Heard(bytes))
    }

    #[track_caller]
    pub fn exchange(&mut self, bytes: &[u8]) -> Heard {
        self.send(bytes);
        self.receive().expect("the socket is closed")
    }

    #[track_caller]
    pub fn ask(&mut self, called: &str, tcap: &str) -> Sccp {
        self.exchange(&data(&udt(called, tcap))).sccp()
    }
}
