//! The parts of MAP (3GPP TS 29.002) that a card reads and writes.

use super::ber::{ENUMERATED, Element, OCTETS, SEQUENCE, nest, optional, wrap};
use super::sccp::nature;
use super::tcap::Invoke;
use crate::signalling::digits::{from_tbcd, to_tbcd};

pub(super) const VERSION_MAX: u8 = 3;
const ADDRESS_DIGITS_MAX: usize = 16;
const ROUTING_NUMBER_DIGITS_MAX: usize = 10;

/// An operation's code, and the number of its context.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Operation(pub u8, pub u8);

pub(super) const SRI: Operation = Operation(22, 5);
pub(super) const CHECK_IMEI: Operation = Operation(43, 13);
pub(super) const SRI_FOR_SM: Operation = Operation(45, 20);
pub(super) const ATI: Operation = Operation(71, 29);

pub(super) mod error {
    pub const UNKNOWN_SUBSCRIBER: u8 = 1;
    pub const UNKNOWN_EQUIPMENT: u8 = 7;
    pub const SYSTEM_FAILURE: u8 = 34;
    pub const UNEXPECTED_DATA_VALUE: u8 = 36;
    /// The parameter by which the first says that portability databases disagree.
    pub const MISMATCH: [u8; 5] = [0x30, 3, 0x0a, 1, 2];
}

impl Operation {
    pub fn context(self, version: u8) -> [u8; 7] {
        [4, 0, 0, 1, 0, self.1, version]
    }

    /// That of a context, if it is this operation's.
    pub fn version_of(self, context: &[u8]) -> Option<u8> {
        context.last().copied().filter(|version| context == self.context(*version))
    }

    pub fn is_of(self, invoke: Invoke) -> bool {
        invoke.operation == Some(self.0.into())
    }
}

/// Its nature as SCCP numbers them, and its digits.
pub(super) fn read_address(field: Element) -> Option<(u8, String)> {
    let octets = field.octets();
    let (first, digits) = octets.split_first().filter(|it| !it.1.is_empty())?;
    let nature = match first >> 4 & 7 {
        1 => nature::INTERNATIONAL,
        2 => nature::NATIONAL,
        4 => nature::SUBSCRIBER,
        _ => 0,
    };
    Some((nature, from_tbcd(digits)))
}

/// An f would be taken for the end.
fn fits(digits: &str, most: usize) -> bool {
    digits.len() <= most && !digits.contains(['f', 'F'])
}

/// `kind` is MAP's own number for a nature. `None` if the digits do not fit.
pub(super) fn address(kind: u8, digits: &str) -> Option<Vec<u8>> {
    fits(digits, ADDRESS_DIGITS_MAX).then(|| [vec![0x81 | kind << 4], to_tbcd(digits)].concat())
}

/// The number that an SRI of either kind, or an ATI, asks about.
pub(super) fn msisdn(invoke: Invoke) -> Option<(u8, String)> {
    let places: [(_, &[u8]); 3] = [(SRI, &[0x80]), (SRI_FOR_SM, &[0x80]), (ATI, &[0xa0, 0x81])];
    let (_, path) = places.iter().find(|it| it.0.is_of(invoke))?;
    read_address(invoke.argument.get(SEQUENCE)?.members().at(path)?)
}

pub(super) fn asks_for_optimal_routing(invoke: Invoke) -> bool {
    invoke.argument.at(&[SEQUENCE, 0x84]).is_some()
}

pub(super) fn asks_for_portability(invoke: Invoke) -> bool {
    invoke.argument.at(&[SEQUENCE, 0xa1, 0x87]).is_some()
}

/// That of an operation that a visited network sends to an HLR.
pub(super) fn imsi(invoke: Invoke) -> Option<String> {
    let argument = { invoke.argument }.next()?;
    let field = match u8::try_from(invoke.operation?).ok()? {
        // updateLocation, authenticationFailureReport, updateGprsLocation, restoreData and purgeMS.
        2 | 15 | 23 | 57 | 67 => argument.members().get(OCTETS)?,
        // sendAuthenticationInfo and readyForSM.
        56 if argument.is(OCTETS) => argument,
        56 | 66 => argument.members().get(0x80)?,
        code if code == ATI.0 => argument.members().at(&[0xa0, 0x80])?,
        _ => return None,
    };
    Some(from_tbcd(&field.octets()))
}

/// The IMEI of a checkIMEI, and the IMSI that Ericsson or Huawei adds, if there is one.
pub(super) fn handset(invoke: Invoke) -> Option<(String, String)> {
    let fields = invoke.argument.get(SEQUENCE).map_or(invoke.argument, Element::members);
    let imsi = fields.get(0xc1).or(fields.get(0x00)).or(invoke.argument.get(0x00));
    let digits = |field: Element| from_tbcd(&field.octets());
    Some((digits(fields.get(OCTETS)?), imsi.map(digits).unwrap_or_default()))
}

pub(super) fn equipment_status(version: u8, status: u8) -> Vec<u8> {
    nest(if version < 3 { &[ENUMERATED] } else { &[SEQUENCE, ENUMERATED] }, &[status])
}

/// Before version 3 it must have an IMSI.
pub(super) fn routing_info(
    version: u8,
    imsi: Option<&str>,
    roaming: &[u8],
    status: Option<u8>,
) -> Vec<u8> {
    let roaming = wrap(OCTETS, &[roaming]);
    match version {
        ..3 => wrap(
            SEQUENCE,
            &[&wrap(OCTETS, &[&to_tbcd(imsi.unwrap_or("000000000000000"))]), &roaming],
        ),
        _ => wrap(
            0xa3,
            &[&optional(0x89, imsi.map(to_tbcd)), &roaming, &optional(0x8d, status.map(|it| [it]))],
        ),
    }
}

/// The result of an ATI. `None` if the routing number does not fit.
pub(super) fn portability_info(
    [rn, imsi, msisdn]: [Option<&str>; 3],
    status: Option<u8>,
) -> Option<Vec<u8>> {
    let fields = [
        optional(0x80, rn.map(to_tbcd)),
        optional(0x81, imsi.map(to_tbcd)),
        optional(0x82, msisdn.and_then(|it| address(1, it))),
        optional(0x83, status.map(|it| [it])),
    ];
    rn.is_none_or(|rn| fits(rn, ROUTING_NUMBER_DIGITS_MAX))
        .then(|| nest(&[SEQUENCE, SEQUENCE, 0xa8], &fields.concat()))
}
