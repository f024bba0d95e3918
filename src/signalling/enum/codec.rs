//! From a DNS query to a question, and from its answer to a reply.

use std::net::IpAddr;

use hickory_proto::op::{
    Edns, Header, Message, MessageType, Metadata, OpCode, Query, ResponseCode,
};
use hickory_proto::rr::rdata::NAPTR;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::BinDecodable;

use super::pointers::{FLAGS, ORDER, Pointer};
use super::{Enum, Zone};
use crate::dsm::Outcome;
use crate::models::Question;
use crate::proto::v1::answer::Found;
use crate::proto::v1::question::About;

/// The largest datagram that crosses any network whole.
pub(super) const DATAGRAM_BYTES_MAX: u16 = 1232;

impl Enum {
    /// `None` for what is not even a query, since answering that could start a loop.
    pub(super) fn reply(&self, query: &[u8], own: IpAddr, is_datagram: bool) -> Option<Vec<u8>> {
        let asked = Header::from_bytes(query).ok()?.metadata;
        if asked.message_type != MessageType::Query {
            return None;
        }
        let mut reply = Message::response(asked.id, asked.op_code);
        reply.metadata = Metadata::response_from_request(&asked);
        let Ok(query) = Message::from_vec(query) else {
            self.lookup.meter.add(Outcome::Invalid, 1);
            reply.metadata.response_code = ResponseCode::FormErr;
            return reply.to_vec().ok();
        };
        if query.edns.is_some() {
            reply.edns.insert(Edns::new()).set_max_payload(DATAGRAM_BYTES_MAX);
        }
        reply.queries.extend(query.queries.first().cloned());
        reply.metadata.response_code = match &query.queries[..] {
            _ if query.version() != 0 => ResponseCode::BADVERS,
            _ if asked.op_code != OpCode::Query => ResponseCode::NotImp,
            [question] => self.answer(question, own, &mut reply),
            _ => ResponseCode::FormErr,
        };
        if !matches!(reply.metadata.response_code, ResponseCode::NoError | ResponseCode::ServFail) {
            self.lookup.meter.add(Outcome::Invalid, 1);
        }
        let bytes = reply.to_vec().ok()?;
        let fits =
            !is_datagram || bytes.len() <= query.max_payload().min(DATAGRAM_BYTES_MAX).into();
        if fits { Some(bytes) } else { reply.truncate().to_vec().ok() }
    }

    /// `own` is the address that was asked.
    fn answer(&self, question: &Query, own: IpAddr, reply: &mut Message) -> ResponseCode {
        let name = &question.name;
        let is_served = question.query_class == DNSClass::IN
            && !matches!(question.query_type, RecordType::AXFR | RecordType::IXFR);
        let zones = self.zones.iter().filter(|zone| is_served && zone.name.zone_of(name));
        let Some(zone) = zones.max_by_key(|zone| zone.name.iter().len()) else {
            return ResponseCode::Refused;
        };
        let wants = |kind| question.query_type == kind || question.query_type == RecordType::ANY;
        // The level is the zone's serial.
        let start_of_authority = || {
            let serial = self.lookup.card.reported_level() as u32;
            zone.start_of_authority(serial, self.ttl_s)
        };
        if *name == zone.name {
            reply.answers.extend(wants(RecordType::SOA).then(start_of_authority));
            if wants(RecordType::NS) {
                reply.answers.extend(zone.servers());
                reply.additionals.extend(zone.own_address(own));
            }
        }
        let digits = zone.digits_of(name);
        if let Some(digits) = digits.as_ref().filter(|_| wants(RecordType::NAPTR))
            && let Ok(dn) = Question::new(&About::Dn(digits.clone()))
        {
            let Ok(answer) = self.lookup.answer_one(dn, None) else {
                return ResponseCode::ServFail;
            };
            reply.answers.extend(self.records(zone, name, digits, answer.found));
        }
        let is_own_name = digits.is_none() && zone.is_own_name(name);
        if is_own_name {
            reply.answers.extend(zone.own_address(own).filter(|it| wants(it.record_type())));
        }
        if reply.answers.is_empty() {
            reply.authorities.push(start_of_authority());
        }
        reply.metadata.authoritative = true;
        // A shorter name exists, with no records, because longer ones do.
        if digits.is_some() || is_own_name { ResponseCode::NoError } else { ResponseCode::NXDomain }
    }

    fn records(&self, zone: &Zone, name: &Name, digits: &str, found: Option<Found>) -> Vec<Record> {
        let to = if let Some(Found::Destination(to)) = &found { Some(to) } else { None };
        let record = |pointer: Pointer| {
            let mut pattern = Vec::new();
            pointer.write_pattern(zone, digits, to, &mut pattern);
            let [flags, service] = [FLAGS, pointer.service].map(|text| text.as_bytes().into());
            let data =
                NAPTR::new(ORDER, pointer.preference, flags, service, pattern.into(), Name::root());
            Record::from_rdata(name.clone(), self.ttl_s, RData::NAPTR(data))
        };
        self.pointers().map(record).collect()
    }
}
