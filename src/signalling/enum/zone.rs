//! A zone, and the records that it has besides those of its numbers.

use std::net::IpAddr;

use hickory_proto::rr::rdata::{NS, SOA};
use hickory_proto::rr::{Name, RData, Record};
use hickory_proto::serialize::binary::BinEncodable;

use crate::values::Number;

/// The label of the card's own name in each zone, unless the operator names the servers.
const OWN_LABEL: &str = "ns";
/// A resolver cannot use a name server that it may not remember.
const SERVER_TTL_S: u32 = 3600;

#[derive(Clone)]
pub(crate) struct Zone {
    pub(super) name: Name,
    /// The name as a query has it.
    pub(super) encoded: Vec<u8>,
    /// How many of its labels come after the digits, as the two of `4.4.e164.arpa` do.
    suffix_labels: usize,
    /// What a routing number is local to. `None` if they are global numbers.
    pub rn_context: Option<String>,
    servers: Vec<Name>,
    /// The name that has the address which was asked.
    own: Option<Name>,
}

fn digit(label: &[u8]) -> Option<char> {
    if let [digit @ b'0'..=b'9'] = label { Some(char::from(*digit)) } else { None }
}

impl Zone {
    /// All are given without a final dot.
    pub fn new(name: &str, rn_context: Option<&str>, servers: &[String]) -> anyhow::Result<Self> {
        let absolute = |name: &str| Name::from_ascii(format!("{name}."));
        let own =
            servers.is_empty().then(|| absolute(&format!("{OWN_LABEL}.{name}"))).transpose()?;
        let mut servers = servers.iter().map(|it| absolute(it)).collect::<Result<Vec<_>, _>>()?;
        servers.extend(own.clone());
        let rn_context =
            Some(rn_context.unwrap_or(name)).filter(|it| *it != "global").map(Into::into);
        let name = absolute(name)?;
        let suffix_labels = name.iter().skip_while(|label| digit(label).is_some()).count();
        Ok(Self { encoded: name.to_bytes()?, name, suffix_labels, rn_context, servers, own })
    }

    /// The whole number that a name in the zone stands for, or its start. `None` if it is no number's.
    pub(super) fn digits_of(&self, name: &Name) -> Option<String> {
        let digits = name.iter().rev().skip(self.suffix_labels).map(digit);
        digits.collect::<Option<String>>().filter(|digits| digits.len() <= Number::DIGITS_MAX)
    }

    pub(super) fn is_own_name(&self, name: &Name) -> bool {
        self.own.as_ref() == Some(name)
    }

    pub(super) fn own_address(&self, asked: IpAddr) -> Option<Record> {
        Some(Record::from_rdata(self.own.clone()?, SERVER_TTL_S, asked.into()))
    }

    pub(super) fn servers(&self) -> impl Iterator<Item = Record> {
        let data = self.servers.iter().map(|server| RData::NS(NS(server.clone())));
        data.map(|data| Record::from_rdata(self.name.clone(), SERVER_TTL_S, data))
    }

    /// No other server copies the zone, so its timers are nominal.
    pub(super) fn start_of_authority(&self, serial: u32, ttl_s: u32) -> Record {
        let primary = self.servers[0].clone();
        let authority = SOA::new(primary, self.name.clone(), serial, 3600, 600, 86_400, ttl_s);
        Record::from_rdata(self.name.clone(), ttl_s, RData::SOA(authority))
    }
}
