//! Messages and their AVPs, read in place and written straight into a buffer.

use std::net::IpAddr;

use crate::signalling::transport::{Framing, Length};

pub(super) const HEADER_BYTES: usize = 20;
pub(super) const VERSION: u8 = 1;

pub(super) const REQUEST: u8 = 0x80;
pub(super) const PROXIABLE: u8 = 0x40;
pub(super) const ERROR: u8 = 0x20;
pub(super) const REPEATED: u8 = 0x10;

const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;

pub(super) static FRAMING: Framing = Framing {
    bytes_max: 256 << 10,
    length: |bytes| match bytes.get(..HEADER_BYTES).map(|header| three_octets(header) as usize) {
        None => Length::NotYetKnown,
        Some(..HEADER_BYTES) => Length::False,
        Some(length) => Length::Is(length),
    },
    ppid: 46,
    stream: |_, _| 0,
};

fn word(bytes: &[u8]) -> u32 {
    bytes.first_chunk().map_or(0, |word| u32::from_be_bytes(*word))
}

/// Those after the first.
fn three_octets(bytes: &[u8]) -> u32 {
    word(bytes) & 0xff_ffff
}

/// What an AVP is known by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Code(pub u32, pub u32);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Header {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop: u32,
    pub end: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Message<'a> {
    pub header: Header,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy)]
pub(super) struct Avp<'a> {
    pub code: Code,
    pub is_mandatory: bool,
    pub data: &'a [u8],
    /// With its header, and without padding.
    pub whole: &'a [u8],
}

/// It ends before the first whose length is false.
#[derive(Clone, Copy)]
pub(super) struct Avps<'a>(pub &'a [u8]);

impl<'a> Message<'a> {
    /// Nothing is checked but that it has a header.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let it = bytes.get(..HEADER_BYTES)?;
        let (application, hop, end) = (word(&it[8..]), word(&it[12..]), word(&it[16..]));
        let header =
            Header { flags: it[4], command: three_octets(&it[4..]), application, hop, end };
        Some(Self { header, bytes })
    }

    pub fn has_true_length(self) -> bool {
        three_octets(self.bytes) as usize == self.bytes.len() && self.bytes.len().is_multiple_of(4)
    }

    pub fn is_request(self) -> bool {
        self.header.flags & REQUEST != 0
    }

    pub fn avps(self) -> Avps<'a> {
        Avps(&self.bytes[HEADER_BYTES..])
    }

    pub fn get(self, code: Code) -> Option<Avp<'a>> {
        self.avps().get(code)
    }

    pub fn text(self, code: Code) -> Option<&'a str> {
        self.get(code)?.text()
    }

    pub fn number(self, code: Code) -> Option<u32> {
        self.get(code)?.number()
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Avp<'a>;

    fn next(&mut self) -> Option<Avp<'a>> {
        let flags = *self.0.get(4)?;
        let whole = self.0.get(..three_octets(&self.0[4..]) as usize)?;
        let data = whole.get(if flags & HAS_VENDOR == 0 { 8 } else { 12 }..)?;
        let code = self.next_code();
        self.0 = self.0.get(whole.len().next_multiple_of(4)..).unwrap_or_default();
        Some(Avp { code, is_mandatory: flags & MANDATORY != 0, data, whole })
    }
}

impl<'a> Avps<'a> {
    fn next_code(self) -> Code {
        let has_vendor = self.0.get(4).is_some_and(|flags| flags & HAS_VENDOR != 0);
        Code(word(self.0), self.0.get(8..).filter(|_| has_vendor).map_or(0, word))
    }

    pub fn get(mut self, code: Code) -> Option<Avp<'a>> {
        self.find(|avp| avp.code == code)
    }

    pub fn every(self, code: Code) -> impl Iterator<Item = Avp<'a>> {
        self.filter(move |avp| avp.code == code)
    }

    /// The first whose length is false.
    pub fn broken(mut self) -> Option<Code> {
        self.by_ref().for_each(drop);
        (!self.0.is_empty()).then(|| self.next_code())
    }
}

impl<'a> Avp<'a> {
    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.data).ok()
    }

    pub fn number(self) -> Option<u32> {
        self.data.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn members(self) -> Avps<'a> {
        Avps(self.data)
    }
}

/// It appends AVPs.
pub(super) struct Writer<'a>(pub &'a mut Vec<u8>);

impl Header {
    pub fn write(self, out: &mut Vec<u8>, avps: impl FnOnce(&mut Writer)) {
        let (start, second) = (out.len(), u32::from(self.flags) << 24 | self.command);
        let words = [u32::from(VERSION) << 24, second, self.application, self.hop, self.end];
        out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
        let mut writer = Writer(out);
        avps(&mut writer);
        writer.set_length(start, 1);
    }
}

impl Writer<'_> {
    fn set_length(&mut self, start: usize, offset: usize) {
        let length = (self.0.len() - start) as u32;
        self.0[start + offset..][..3].copy_from_slice(&length.to_be_bytes()[1..]);
    }

    fn pad(&mut self, length: usize) -> &mut Self {
        self.0.extend_from_slice(&[0; 3][..length.next_multiple_of(4) - length]);
        self
    }

    fn avp(
        &mut self,
        Code(code, vendor): Code,
        flags: u8,
        data: impl FnOnce(&mut Self),
    ) -> &mut Self {
        let start = self.0.len();
        self.0.extend_from_slice(&code.to_be_bytes());
        self.0.extend_from_slice(&[flags | if vendor == 0 { 0 } else { HAS_VENDOR }, 0, 0, 0]);
        if vendor != 0 {
            self.0.extend_from_slice(&vendor.to_be_bytes());
        }
        data(self);
        self.set_length(start, 5);
        self.pad(self.0.len() - start)
    }

    pub fn group(&mut self, code: Code, members: impl FnOnce(&mut Self)) -> &mut Self {
        self.avp(code, MANDATORY, members)
    }

    pub fn put(&mut self, code: Code, data: impl AsRef<[u8]>) -> &mut Self {
        self.avp(code, MANDATORY, |it| it.0.extend_from_slice(data.as_ref()))
    }

    /// One that a peer need not understand.
    pub fn put_optional(&mut self, code: Code, data: impl AsRef<[u8]>) -> &mut Self {
        self.avp(code, 0, |it| it.0.extend_from_slice(data.as_ref()))
    }

    pub fn number(&mut self, code: Code, number: u32) -> &mut Self {
        self.put(code, number.to_be_bytes())
    }

    pub fn address(&mut self, code: Code, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(ip) => self.put(code, [&[0, 1], &ip.octets()[..]].concat()),
            IpAddr::V6(ip) => self.put(code, [&[0, 2], &ip.octets()[..]].concat()),
        }
    }

    /// A whole AVP, as it came.
    pub fn copy(&mut self, whole: &[u8]) -> &mut Self {
        self.0.extend_from_slice(whole);
        self.pad(whole.len())
    }
}

/// Of a whole message.
pub(super) fn set_hop(message: &mut [u8], hop: u32) {
    message[12..16].copy_from_slice(&hop.to_be_bytes());
}
