//! ENUM (RFC 6116): where a number is ported, as NAPTR records with `npdi` and `rn` (RFC 4694, 4769).

mod asker;
mod codec;
mod pointers;
mod service;
mod usual;
mod zone;

use crate::dsm::Lookup;
pub(crate) use asker::ask;
pub(crate) use zone::Zone;

#[derive(Clone)]
pub(crate) struct Enum {
    pub lookup: Lookup,
    pub zones: Vec<Zone>,
    pub ttl_s: u32,
    /// With one, there is a SIP record too, which comes first.
    pub sip_domain: Option<String>,
    /// Whether that comes as a record of the plain service `sip` as well.
    pub has_plain_sip: bool,
}
