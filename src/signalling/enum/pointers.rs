//! What a number's NAPTR records say.

use super::{Enum, Zone};
use crate::proto::v1::Destination;

pub(super) const ORDER: u16 = 100;
/// The record gives a URI.
pub(super) const FLAGS: &str = "u";

pub(super) struct Pointer<'a> {
    pub preference: u16,
    pub service: &'static str,
    /// Without one, the URI is a `tel:`.
    sip_domain: Option<&'a str>,
}

impl Enum {
    pub(super) fn pointers(&self) -> impl Iterator<Item = Pointer<'_>> {
        let sip_domain = self.sip_domain.as_deref();
        let sip =
            |preference, service| sip_domain.map(|_| Pointer { preference, service, sip_domain });
        let tel = Pointer { preference: 20, service: "E2U+pstn:tel", sip_domain: None };
        let plain = sip(30, "E2U+sip").filter(|_| self.has_plain_sip);
        [sip(10, "E2U+pstn:sip"), Some(tel), plain].into_iter().flatten()
    }
}

fn write<const COUNT: usize>(texts: [&str; COUNT], pattern: &mut Vec<u8>) {
    texts.iter().for_each(|text| pattern.extend_from_slice(text.as_bytes()));
}

/// An id from UDR may be any text, which must mean nothing to the URI or to the pattern around it.
fn write_escaped(id: &str, pattern: &mut Vec<u8>) {
    for byte in id.bytes() {
        match byte.is_ascii_alphanumeric() {
            true => pattern.push(byte),
            false => write([&format!("%{byte:02X}")], pattern),
        }
    }
}

impl Pointer<'_> {
    /// Appends the regular expression that turns anything into the number's URI.
    pub fn write_pattern(
        &self,
        zone: &Zone,
        digits: &str,
        to: Option<&Destination>,
        pattern: &mut Vec<u8>,
    ) {
        let scheme = if self.sip_domain.is_some() { "sip" } else { "tel" };
        write(["!^.*$!", scheme, ":+", digits, ";npdi"], pattern);
        if let Some(to) = to.filter(|to| !to.rn.is_empty()) {
            write([if zone.rn_context.is_some() { ";rn=" } else { ";rn=+" }], pattern);
            write_escaped(&to.rn, pattern);
            zone.rn_context.iter().for_each(|context| write([";rn-context=", context], pattern));
        }
        self.sip_domain.inspect(|domain| write(["@", domain, ";user=phone"], pattern));
        pattern.push(b'!');
    }
}
