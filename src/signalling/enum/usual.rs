//! The usual query, for the NAPTR records of one number, answered straight from its bytes.
//!
//! The reply is byte for byte what the `codec` would give, which takes every other query.

use arrayvec::ArrayString;
use hickory_proto::rr::{DNSClass, RecordType};

use super::codec::DATAGRAM_BYTES_MAX;
use super::pointers::{FLAGS, ORDER};
use super::{Enum, Zone};
use crate::dsm::{Memo, Outcome};
use crate::values::Number;

const HEADER_BYTES: usize = 12;
/// What every asker takes.
const DATAGRAM_BYTES_MIN: u16 = 512;
const IS_REPLY: u16 = 0x8000;
const OPCODE: u16 = 0x7800;
const AUTHORITATIVE: u16 = 0x0400;
/// Recursion desired, and checking disabled.
const ECHOED: u16 = 0x0110;
/// Stands for the name in the question.
const SAME_NAME: u16 = 0xc000 | HEADER_BYTES as u16;
const OPT: u8 = 41;
const COOKIE: u8 = 10;

struct Query<'a> {
    id: u16,
    flags: u16,
    question: &'a [u8],
    zone: &'a Zone,
    digits: ArrayString<{ Number::DIGITS_MAX }>,
    /// The longest reply that the asker takes, if it speaks EDNS.
    payload_bytes: Option<u16>,
}

fn put<const COUNT: usize>(words: [u16; COUNT], reply: &mut Vec<u8>) {
    reply.extend_from_slice(words.map(u16::to_be_bytes).as_flattened());
}

/// Of an OPT record of version 0 that has at most a cookie.
fn payload_bytes(record: &[u8]) -> Option<u16> {
    let [0, 0, OPT, high, low, 0, 0, _, _, 0, length, ref options @ ..] = *record else {
        return None;
    };
    let is_plain = match options {
        [0, COOKIE, 0, length @ 8..=40, cookie @ ..] => usize::from(*length) == cookie.len(),
        other => other.is_empty(),
    };
    (is_plain && usize::from(length) == options.len()).then_some(u16::from_be_bytes([high, low]))
}

impl<'a> Query<'a> {
    fn read(bytes: &'a [u8], zones: &'a [Zone]) -> Option<Self> {
        let (header, body) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let word = |place: usize| u16::from_be_bytes([header[2 * place], header[2 * place + 1]]);
        let [id, flags, 1, 0, 0, additionals @ 0..=1] = std::array::from_fn(word) else {
            return None;
        };
        let name = &body[..=body.iter().position(|byte| *byte == 0)?];
        let (question, rest) = body.split_at_checked(name.len() + 4)?;
        let kind = [RecordType::NAPTR.into(), DNSClass::IN.into()].map(u16::to_be_bytes);
        if flags & (IS_REPLY | OPCODE) != 0 || !question.ends_with(kind.as_flattened()) {
            return None;
        }
        let labels = name.as_chunks().0;
        let count = labels.iter().take_while(|label| matches!(label, [1, b'0'..=b'9'])).count();
        let is_its = |zone: &&Zone| {
            name.len().checked_sub(zone.encoded.len()).is_some_and(|at| {
                at % 2 == 0 && at <= 2 * count && name[at..].eq_ignore_ascii_case(&zone.encoded)
            })
        };
        let zone = zones.iter().filter(is_its).max_by_key(|zone| zone.encoded.len())?;
        let mut digits = ArrayString::new();
        labels[..count].iter().rev().try_for_each(|[_, it]| digits.try_push((*it).into())).ok()?;
        let payload_bytes = match additionals {
            0 => rest.is_empty().then_some(None)?,
            _ => Some(payload_bytes(rest)?),
        };
        Some(Self { id, flags, question, zone, digits, payload_bytes })
    }
}

impl Enum {
    /// `None` if the query or its reply is not the usual one. The buffer may then hold anything.
    pub(super) fn usual_reply(
        &self,
        query: &[u8],
        memo: &mut Memo,
        reply: &mut Vec<u8>,
    ) -> Option<()> {
        let Query { id, flags, question, zone, digits, payload_bytes } =
            Query::read(query, &self.zones)?;
        let to = self.lookup.card.destination(Number::parse(&digits)?.bits(), memo).ok()?;
        let (flags, answers) = (flags & ECHOED | IS_REPLY | AUTHORITATIVE, self.pointers().count());
        put([id, flags, 1, answers as u16, 0, payload_bytes.is_some().into()], reply);
        reply.extend_from_slice(question);
        for pointer in self.pointers() {
            put([SAME_NAME, RecordType::NAPTR.into(), DNSClass::IN.into()], reply);
            put([(self.ttl_s >> 16) as u16, self.ttl_s as u16, 0], reply);
            let data = reply.len();
            put([ORDER, pointer.preference], reply);
            for text in [FLAGS, pointer.service] {
                reply.push(text.len() as u8);
                reply.extend_from_slice(text.as_bytes());
            }
            reply.push(0);
            let pattern = reply.len();
            pointer.write_pattern(zone, &digits, to.as_deref(), reply);
            reply[pattern - 1] = (reply.len() - pattern).try_into().ok()?;
            // The replacement is the root.
            reply.push(0);
            let length = (reply.len() - data) as u16;
            reply[data - 2..data].copy_from_slice(&length.to_be_bytes());
        }
        if payload_bytes.is_some() {
            reply.push(0);
            put([OPT.into(), DATAGRAM_BYTES_MAX, 0, 0, 0], reply);
        }
        let room = payload_bytes.unwrap_or(0).clamp(DATAGRAM_BYTES_MIN, DATAGRAM_BYTES_MAX);
        let outcome = if to.is_some() { Outcome::Found } else { Outcome::NotFound };
        (reply.len() <= room.into()).then(|| self.lookup.meter.add(outcome, 1))
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use prost::Message;
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::dsm::{Card, Copy, Lookup};
    use crate::models::Kind;
    use crate::proto::v1::{DnRecord, Row};

    const ZONES: [&str; 4] = ["e164.arpa", "4.4.e164.arpa", "x.e164.arpa", "4.4.4.4.example"];

    fn copy(random: &mut StdRng) -> Copy {
        let row = |digits: u64| {
            let (dn, rn) = (6 << 60 | 0x44_4400 | digits, ["", "d1", "d2", "a.b!"].choose(random));
            let imsi = if digits.is_multiple_of(5) { dn } else { 0 };
            let record = DnRecord { rn: (*rn.unwrap()).into(), imsi, ..Default::default() };
            let key = Kind::Dn.table().key(&dn.to_be_bytes()).into();
            Row { key, value: Some(record.encode_to_vec().into()) }
        };
        let mut copy = Copy::new(1);
        copy.change(&Vec::from_iter((0..0x80).map(row))).unwrap();
        copy
    }

    fn query(random: &mut StdRng) -> Vec<u8> {
        let digits = format!("4444{:02}1234567890", random.random_range(0..100));
        let digits = &digits[..*[6, 6, 6, 6, 3, 4, 15, 16].choose(random).unwrap()];
        let suffix =
            ["e164.arpa", "E164.arPA", "x.e164.arpa", "example", "y.example"].choose(random);
        let (mut query, additionals) = (Vec::new(), random.random_range(0..2));
        put([random.random(), random.random::<u16>() & 0x07ff, 1, 0, 0, additionals], &mut query);
        query.extend(digits.bytes().rev().flat_map(|digit| [1, digit]));
        for label in suffix.unwrap().split('.').chain([""]) {
            query.extend([label.len() as u8].into_iter().chain(label.bytes()));
        }
        put([RecordType::NAPTR.into(), DNSClass::IN.into()], &mut query);
        if additionals == 1 {
            query.push(0);
            put([OPT.into(), random.random_range(0..1500), 0, random.random()], &mut query);
            match random.random() {
                true => put([0], &mut query),
                false => put([12, COOKIE.into(), 8, 1, 2, 3, 4], &mut query),
            }
        }
        let place = random.random_range(0..query.len());
        match random.random_range(0..8) {
            0 => query[place] = random.random(),
            1 => query[place] ^= 1 << random.random_range(0..8),
            2 => query.truncate(place),
            3 => query.push(0),
            _ => {}
        }
        query
    }

    #[test]
    fn the_usual_reply_is_byte_for_byte_that_of_the_codec() {
        let (mut random, card) = (StdRng::seed_from_u64(1), Card::new("east".into(), 1, None));
        let (mut memo, mut usual) = (Memo::default(), 0);
        for _ in 0..40 {
            // Another copy at the same level, which the memo must not take for the last.
            card.take(copy(&mut random));
            let long = "a".repeat(63);
            let context =
                *[None, Some("global"), Some("+44"), Some(&*long)].choose(&mut random).unwrap();
            let server = Enum {
                lookup: Lookup { card: card.clone(), eir_log: None, meter: Default::default() },
                zones: ZONES.map(|name| Zone::new(name, context, &[]).unwrap()).into(),
                ttl_s: random.random(),
                sip_domain: [None, Some("b.example".into()), Some(long.clone())]
                    .choose(&mut random)
                    .cloned()
                    .flatten(),
                has_plain_sip: random.random(),
            };
            for query in (0..250).map(|_| query(&mut random)) {
                let mut reply = Vec::new();
                if server.usual_reply(&query, &mut memo, &mut reply).is_some() {
                    let plain = server.reply(&query, Ipv4Addr::LOCALHOST.into(), true);
                    assert_eq!(Some(reply), plain, "{query:?}");
                    usual += 1;
                }
            }
        }
        assert!(usual > 2500, "{usual}");
    }
}
