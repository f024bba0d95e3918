//! A Diameter peer on a plain socket, which shares no code with the server. The benchmark uses it too.

use std::cell::RefCell;
use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

pub const SH: u32 = 16_777_217;
pub const S6A: u32 = 16_777_251;
pub const S13: u32 = 16_777_252;
const THREE_GPP: u32 = 10415;

thread_local! {
    /// The first messages that this thread has received.
    pub static HEARD: RefCell<Vec<Vec<u8>>> = RefCell::default();
}

/// Those from 600 on are 3GPP's.
pub fn avp(code: u32, data: impl AsRef<[u8]>) -> Vec<u8> {
    let vendor = if code < 600 { Vec::new() } else { THREE_GPP.to_be_bytes().into() };
    let (flags, length) =
        (if code < 600 { 0x40 } else { 0xc0 }, 8 + vendor.len() + data.as_ref().len());
    let second = (flags << 24 | length as u32).to_be_bytes();
    let mut bytes = [&code.to_be_bytes(), &second, &vendor[..], data.as_ref()].concat();
    bytes.resize(length.next_multiple_of(4), 0);
    bytes
}

pub fn number(code: u32, value: u32) -> Vec<u8> {
    avp(code, value.to_be_bytes())
}

pub fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(bytes[..4].try_into().unwrap())
}

pub fn members(mut bytes: &[u8]) -> Vec<(u32, &[u8])> {
    let mut all = Vec::new();
    while !bytes.is_empty() {
        let length = word(&bytes[4..]) as usize & 0xff_ffff;
        all.push((word(bytes), &bytes[if bytes[4] & 0x80 == 0 { 8 } else { 12 }..length]));
        bytes = &bytes[length.next_multiple_of(4)..];
    }
    all
}

#[derive(Clone, Debug)]
pub struct Message(pub Vec<u8>);

impl Message {
    pub fn new(flags: u8, command: u32, application: u32, ids: [u32; 2], avps: &[Vec<u8>]) -> Self {
        let (body, second) = (avps.concat(), u32::from(flags) << 24 | command);
        let header = [1 << 24 | (20 + body.len() as u32), second, application, ids[0], ids[1]];
        Self([header.map(u32::to_be_bytes).as_flattened(), &body].concat())
    }

    pub fn flags(&self) -> u8 {
        self.0[4]
    }

    pub fn command(&self) -> u32 {
        word(&self.0[4..]) & 0xff_ffff
    }

    /// Hop-by-hop and end-to-end.
    pub fn ids(&self) -> [u32; 2] {
        [word(&self.0[12..]), word(&self.0[16..])]
    }

    pub fn all(&self, code: u32) -> Vec<&[u8]> {
        members(&self.0[20..]).into_iter().filter(|it| it.0 == code).map(|it| it.1).collect()
    }

    /// Of all with this code, with a space between.
    pub fn text(&self, code: u32) -> String {
        String::from_utf8(self.all(code).join(&b' ')).unwrap()
    }

    /// An experimental one is negative.
    pub fn result(&self) -> i64 {
        match (&self.all(268)[..], &self.all(297)[..]) {
            ([code], []) => word(code).into(),
            ([], [group]) => -i64::from(word(members(group)[1].1)),
            _ => panic!("it has no one result: {self:?}"),
        }
    }
}

pub struct Diameter {
    pub host: String,
    pub socket: BufReader<TcpStream>,
    last_id: u32,
}

impl Diameter {
    /// It has said nothing yet. Its realm is example.net.
    pub fn new(socket: TcpStream, name: &str) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let host = format!("{name}.example.net");
        Self { host, socket: BufReader::with_capacity(1 << 16, socket), last_id: 0 }
    }

    /// `None` unless it is let in.
    pub fn open(address: impl ToSocketAddrs, name: &str, applications: &[u32]) -> Option<Self> {
        let mut peer = Self::new(TcpStream::connect(address).ok()?, name);
        let request = peer.request(0, 257, &capabilities(applications));
        peer.send(&request);
        (peer.receive()?.result() == 2001).then_some(peer)
    }

    fn origin(&self) -> Vec<u8> {
        [avp(264, &self.host), avp(296, "example.net")].concat()
    }

    pub fn request(&mut self, application: u32, command: u32, avps: &[Vec<u8>]) -> Message {
        self.last_id += 1;
        let (flags, start) = match application {
            0 => (0x80, self.origin()),
            _ => {
                let session = avp(263, format!("{};{}", self.host, self.last_id));
                (0xc0, [session, number(277, 1), self.origin(), avp(283, "example.net")].concat())
            }
        };
        Message::new(flags, command, application, [self.last_id; 2], &[start, avps.concat()])
    }

    pub fn answer(&self, request: &Message, result: u32, avps: &[Vec<u8>]) -> Message {
        let flags = request.flags() & 0x40 | if result / 1000 == 3 { 0x20 } else { 0 };
        let session = request.all(263).first().map(|id| avp(263, id)).unwrap_or_default();
        let all = [session, number(268, result), self.origin(), avps.concat()];
        Message::new(flags, request.command(), word(&request.0[8..]), request.ids(), &all)
    }

    /// A socket that is closed shows at the next read.
    pub fn send(&mut self, message: &Message) {
        _ = self.socket.get_mut().write_all(&message.0);
    }

    /// `None` if the socket is closed.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Message> {
        let mut bytes = vec![0; 4];
        let read = self.socket.read_exact(&mut bytes);
        assert!(!read.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock), "nothing came");
        bytes.resize(read.ok().map(|()| word(&bytes) as usize & 0xff_ffff)?, 0);
        self.socket.read_exact(&mut bytes[4..]).ok()?;
        HEARD.with_borrow_mut(|heard| heard.extend((heard.len() < 2000).then(|| bytes.clone())));
        Some(Message(bytes))
    }

    #[track_caller]
    pub fn ask(&mut self, application: u32, command: u32, avps: &[Vec<u8>]) -> Message {
        let request = self.request(application, command, avps);
        self.send(&request);
        let answer = self.receive().expect("the socket is closed");
        assert_eq!((answer.ids(), answer.all(263)), (request.ids(), request.all(263)));
        answer
    }

    /// Answers the next request with this result, and gives it.
    #[track_caller]
    pub fn serve(&mut self, result: u32) -> Message {
        let request = self.receive().expect("the socket is closed");
        self.send(&self.answer(&request, result, &[]));
        request
    }
}

pub fn capabilities(applications: &[u32]) -> Vec<Vec<u8>> {
    let mut product = avp(269, "test");
    product[4] = 0;
    let start = [avp(257, [0, 1, 127, 0, 0, 1]), number(266, 0), product];
    start.into_iter().chain(applications.iter().map(|id| number(258, *id))).collect()
}
