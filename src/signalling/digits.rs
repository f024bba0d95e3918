//! Digits that are packed two to an octet, the low half first.

/// MAP and Diameter fill the last octet with this.
pub(super) const TBCD_FILLER: u8 = 0xf;

/// All halves, as hex digits.
pub(super) fn unpack(octets: &[u8]) -> String {
    let halves = octets.iter().flat_map(|octet| [octet & 0xf, octet >> 4]);
    let mut digits = String::with_capacity(octets.len() * 2);
    digits.extend(halves.map(|half| char::from(b"0123456789abcdef"[usize::from(half)])));
    digits
}

pub(super) fn from_tbcd(octets: &[u8]) -> String {
    let mut digits = unpack(octets);
    digits.truncate(digits.trim_end_matches('f').len());
    digits
}

/// They must be hex digits.
pub(super) fn pack(digits: &str, filler: u8) -> impl Iterator<Item = u8> {
    let half = move |digit: Option<&u8>| {
        digit.and_then(|it| char::from(*it).to_digit(16)).map_or(filler, |it| it as u8)
    };
    digits.as_bytes().chunks(2).map(move |pair| half(pair.first()) | half(pair.get(1)) << 4)
}

pub(super) fn to_tbcd(digits: &str) -> Vec<u8> {
    pack(digits, TBCD_FILLER).collect()
}

pub(super) fn is_decimal(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
