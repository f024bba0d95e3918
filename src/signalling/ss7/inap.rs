//! The portability query of INAP (ETSI ETS 300 374-1) and of CAP (3GPP TS 29.078).

use super::ber::{OCTETS, SEQUENCE, nest, wrap};
use super::map;
use super::tcap::{self, Invoke};
use crate::signalling::digits::{pack, unpack};

pub(super) const INITIAL_DP: u8 = 0;
pub(super) const CONNECT: u8 = 20;
pub(super) const RELEASE: u8 = 22;
pub(super) const CONTINUE: u8 = 31;

pub(super) const INAP_CS1: [u8; 7] = [4, 0, 1, 1, 1, 0, 0];
pub(super) const CAP_2: [u8; 7] = [4, 0, 0, 1, 0, 50, 1];
/// The tag of the number that a mobile has dialled.
const DIALLED: u32 = 56;

pub(super) mod error {
    pub const MISSING_PARAMETER: u8 = 7;
    pub const UNEXPECTED_DATA_VALUE: u8 = 15;
}

/// Since INAP has many private ones, that is any but MAP's.
pub(super) fn is_context(context: &[u8]) -> bool {
    !context.starts_with(&CAP_2[..5]) || context.starts_with(&CAP_2[..6])
}

/// In ISUP's form (Q.763, 3.9). Gives its nature and its digits.
pub(super) fn read_number(octets: &[u8]) -> Option<(u8, String)> {
    let [first, _plan, digits @ ..] = octets else { return None };
    let mut digits = unpack(digits);
    digits.truncate(digits.len().saturating_sub(usize::from(first >> 7)));
    // That digit is the end of dialling.
    digits.truncate(digits.trim_end_matches('f').len());
    Some((first & 0x7f, digits))
}

pub(super) fn number(nature: u8, plan: u8, digits: &str) -> Vec<u8> {
    [(digits.len() as u8 % 2) << 7 | nature, plan << 4].into_iter().chain(pack(digits, 0)).collect()
}

pub(super) fn called_number(invoke: Invoke) -> Option<(u8, String)> {
    let mut fields = invoke.argument.get(SEQUENCE)?.members();
    match fields.get(0x82) {
        Some(called) => read_number(&called.octets()),
        None => map::read_address(fields.find(|it| it.is_numbered(DIALLED))?),
    }
}

pub(super) fn connect(number: &[u8]) -> Vec<u8> {
    tcap::invoke(CONNECT, &nest(&[SEQUENCE, 0xa0, OCTETS], number))
}

pub(super) fn release(cause: u8) -> Vec<u8> {
    tcap::invoke(RELEASE, &wrap(OCTETS, &[&[0x80, 0x80 | cause]]))
}
