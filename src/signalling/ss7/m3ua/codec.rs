//! Messages and their parameters.

use crate::signalling::transport::{Framing, Length};

const HEADER_BYTES: usize = 8;
const VERSION: u8 = 1;

/// A class, and a type in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::signalling::ss7) struct Kind(pub u8, pub u8);

impl Kind {
    pub const ERROR: Self = Self(0, 0);
    pub const NOTIFY: Self = Self(0, 1);
    pub const DATA: Self = Self(1, 1);
    pub const UNAVAILABLE: Self = Self(2, 1);
    pub const AVAILABLE: Self = Self(2, 2);
    pub const AUDIT: Self = Self(2, 3);
    pub const USER_UNAVAILABLE: Self = Self(2, 5);
    pub const RESTRICTED: Self = Self(2, 6);
    pub const UP: Self = Self(3, 1);
    pub const DOWN: Self = Self(3, 2);
    pub const BEAT: Self = Self(3, 3);
    pub const UP_ACK: Self = Self(3, 4);
    pub const DOWN_ACK: Self = Self(3, 5);
    pub const BEAT_ACK: Self = Self(3, 6);
    pub const ACTIVE: Self = Self(4, 1);
    pub const INACTIVE: Self = Self(4, 2);
    pub const ACTIVE_ACK: Self = Self(4, 3);
    pub const INACTIVE_ACK: Self = Self(4, 4);
}

pub(in crate::signalling::ss7) mod tag {
    pub const ROUTING_CONTEXT: u16 = 0x0006;
    pub const HEARTBEAT: u16 = 0x0009;
    pub const TRAFFIC_MODE: u16 = 0x000b;
    pub const ERROR: u16 = 0x000c;
    pub const STATUS: u16 = 0x000d;
    pub const AFFECTED: u16 = 0x0012;
    pub const NETWORK_APPEARANCE: u16 = 0x0200;
    pub const CAUSE_AND_USER: u16 = 0x0204;
    pub const PROTOCOL_DATA: u16 = 0x0210;
}

#[derive(Clone, Copy, Debug)]
pub(in crate::signalling::ss7) enum Error {
    Version = 0x01,
    Class = 0x03,
    Type = 0x04,
    TrafficMode = 0x05,
    Unexpected = 0x06,
    Protocol = 0x07,
    Blocked = 0x0d,
    Field = 0x12,
    MissingParameter = 0x16,
    RoutingContext = 0x19,
}

pub(in crate::signalling::ss7) static FRAMING: Framing = Framing {
    bytes_max: 64 << 10,
    length: |bytes| match bytes.get(4..HEADER_BYTES).and_then(number).map(|it| it as usize) {
        None => Length::NotYetKnown,
        Some(..HEADER_BYTES) => Length::False,
        Some(length) => Length::Is(length),
    },
    ppid: 3,
    // Data never takes stream 0, and that of one link selector stays in order.
    stream: |bytes, streams| match Message::read(bytes).and_then(Data::read) {
        Ok(data) if streams > 1 => 1 + u16::from(data.sls) % (streams - 1),
        _ => 0,
    },
};

pub(in crate::signalling::ss7) fn number(value: &[u8]) -> Option<u32> {
    value.try_into().ok().map(u32::from_be_bytes)
}

#[derive(Clone, Copy)]
pub(in crate::signalling::ss7) struct Message<'a> {
    pub kind: Kind,
    body: &'a [u8],
}

/// The tag and the value of the next parameter, which it takes.
fn next<'a>(body: &mut &'a [u8]) -> Option<(u16, &'a [u8])> {
    let [a, b, c, d] = *body.first_chunk()?;
    let length = usize::from(u16::from_be_bytes([c, d]));
    let value = body.get(4..length)?;
    *body = body.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some((u16::from_be_bytes([a, b]), value))
}

impl<'a> Message<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Error> {
        let ([version, _, class, kind, length @ ..], body) =
            bytes.split_first_chunk::<HEADER_BYTES>().ok_or(Error::Protocol)?;
        let mut rest = body;
        while next(&mut rest).is_some() {}
        // The padding of the last parameter may be left out of the length.
        let length = u32::from_be_bytes(*length) as usize;
        if *version != VERSION {
            Err(Error::Version)
        } else if length != bytes.len() && length.next_multiple_of(4) != bytes.len() {
            Err(Error::Protocol)
        } else if !rest.is_empty() {
            Err(Error::Field)
        } else {
            Ok(Self { kind: Kind(*class, *kind), body })
        }
    }

    pub fn get(self, tag: u16) -> Option<&'a [u8]> {
        let mut rest = self.body;
        std::iter::from_fn(|| next(&mut rest)).find(|it| it.0 == tag).map(|it| it.1)
    }

    /// Of a parameter that is a list of them. It is empty if the parameter is absent.
    pub fn numbers(self, tag: u16) -> Result<impl Iterator<Item = u32> + 'a, Error> {
        match self.get(tag).unwrap_or_default().as_chunks() {
            (all, []) => Ok(all.iter().copied().map(u32::from_be_bytes)),
            _ => Err(Error::Field),
        }
    }
}

fn put(tag: u16, parts: &[&[u8]], out: &mut Vec<u8>) {
    let length = 4 + parts.iter().map(|it| it.len()).sum::<usize>();
    out.extend([tag, length as u16].map(u16::to_be_bytes).as_flattened());
    parts.iter().for_each(|part| out.extend_from_slice(part));
    out.extend(&[0; 3][..length.next_multiple_of(4) - length]);
}

impl Kind {
    fn write_with(self, out: &mut Vec<u8>, parameters: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend([VERSION, 0, self.0, self.1, 0, 0, 0, 0]);
        parameters(out);
        let length = (out.len() - start) as u32;
        out[start + 4..][..4].copy_from_slice(&length.to_be_bytes());
    }

    /// Those that have no value are left out.
    pub fn write(self, parameters: &[(u16, Option<&[u8]>)], out: &mut Vec<u8>) {
        self.write_with(out, |out| {
            parameters
                .iter()
                .for_each(|(tag, value)| value.iter().for_each(|it| put(*tag, &[it], out)))
        });
    }
}

/// A message of MTP's user.
#[derive(Clone, Copy)]
pub(in crate::signalling::ss7) struct Data<'a> {
    pub context: Option<u32>,
    pub appearance: Option<u32>,
    pub origin: u32,
    pub destination: u32,
    pub user: u8,
    pub network: u8,
    pub priority: u8,
    pub sls: u8,
    pub payload: &'a [u8],
}

impl<'a> Data<'a> {
    pub const SCCP: u8 = 3;

    pub fn read(message: Message<'a>) -> Result<Self, Error> {
        let data = message.get(tag::PROTOCOL_DATA).filter(|_| message.kind == Kind::DATA);
        let (label, payload) =
            data.ok_or(Error::MissingParameter)?.split_at_checked(12).ok_or(Error::Field)?;
        let field = |tag| message.get(tag).map(|it| number(it).ok_or(Error::Field)).transpose();
        let [origin, destination] = [0, 4].map(|at| number(&label[at..at + 4]).unwrap_or_default());
        let (context, appearance) = (field(tag::ROUTING_CONTEXT)?, field(tag::NETWORK_APPEARANCE)?);
        let [user, network, priority, sls] = [8, 9, 10, 11].map(|at| label[at]);
        Ok(Self { context, appearance, origin, destination, user, network, priority, sls, payload })
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        Kind::DATA.write_with(out, |out| {
            for (tag, value) in
                [(tag::NETWORK_APPEARANCE, self.appearance), (tag::ROUTING_CONTEXT, self.context)]
            {
                value.iter().for_each(|it| put(tag, &[&it.to_be_bytes()], out));
            }
            let codes = [self.origin, self.destination].map(u32::to_be_bytes);
            let rest = [self.user, self.network, self.priority, self.sls];
            put(tag::PROTOCOL_DATA, &[codes.as_flattened(), &rest, self.payload], out);
        });
    }
}
