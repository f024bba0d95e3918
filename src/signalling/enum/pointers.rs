//! What a number's NAPTR records say.

use super::{Enum, Zone};
use crate::proto::v1::Destination;
use crate::signalling::uri::Style;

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

impl Pointer<'_> {
    /// Appends the regular expression that turns anything into the number's URI.
    pub fn write_pattern(
        &self,
        zone: &Zone,
        digits: &str,
        to: Option<&Destination>,
        pattern: &mut Vec<u8>,
    ) {
        pattern.extend_from_slice(b"!^.*$!");
        let (sip_host, rn_context) = (self.sip_domain, zone.rn_context.as_deref());
        Style { sip_host, rn_context }.write(digits, to, pattern);
        pattern.push(b'!');
    }
}
