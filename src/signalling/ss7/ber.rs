//! The Basic Encoding Rules (ITU-T X.690). Any valid form is read, and the shortest is written.
//!
//! A tag is named by its first octet. Whether an element is constructed is no part of its tag.

use std::borrow::Cow;

const CONSTRUCTED: u8 = 0x20;
const LONG_TAG: u8 = 0x1f;
const INDEFINITE: u8 = 0x80;

pub(super) const INTEGER: u8 = 0x02;
pub(super) const OCTETS: u8 = 0x04;
pub(super) const OBJECT_ID: u8 = 0x06;
pub(super) const ENUMERATED: u8 = 0x0a;
pub(super) const SEQUENCE: u8 = 0x30;

#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    first: u8,
    /// That of a tag of several octets.
    number: u32,
    pub content: &'a [u8],
}

/// It ends before the first that is malformed.
#[derive(Clone, Copy, Default)]
pub(super) struct Elements<'a>(pub &'a [u8]);

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    fn next(&mut self) -> Option<Element<'a>> {
        let mut rest = self.0;
        let (first, mut number) = (*rest.split_off_first()?, 0u32);
        let mut has_more = first & LONG_TAG == LONG_TAG;
        while has_more {
            let octet = *rest.split_off_first()?;
            (number, has_more) =
                (number.checked_mul(128)? | u32::from(octet & 0x7f), octet >= 0x80);
        }
        let content = match *rest.split_off_first()? {
            INDEFINITE if first & CONSTRUCTED == 0 => return None,
            INDEFINITE => {
                let mut inner = Elements(rest);
                while !inner.0.starts_with(&[0, 0]) {
                    inner.next()?;
                }
                let content = &rest[..rest.len() - inner.0.len()];
                rest = &inner.0[2..];
                content
            }
            short @ ..INDEFINITE => rest.split_off(..usize::from(short))?,
            long => {
                let mut octets = rest.split_off(..usize::from(long & 0x7f))?.iter();
                let add =
                    |sum: usize, octet: &u8| Some(sum.checked_mul(256)? + usize::from(*octet));
                rest.split_off(..octets.try_fold(0, add)?)?
            }
        };
        self.0 = rest;
        Some(Element { first, number, content })
    }
}

impl<'a> Elements<'a> {
    pub fn get(mut self, tag: u8) -> Option<Element<'a>> {
        self.find(|element| element.is(tag))
    }

    /// Each tag is looked for inside the element of the one before.
    pub fn at(self, path: &[u8]) -> Option<Element<'a>> {
        let (first, rest) = path.split_first()?;
        rest.iter().try_fold(self.get(*first)?, |element, tag| element.members().get(*tag))
    }

    /// Whether they, and all that are inside them, are well formed.
    pub fn are_whole(mut self) -> bool {
        self.by_ref().all(|element| element.members().are_whole()) && self.0.is_empty()
    }
}

impl<'a> Element<'a> {
    pub fn is(self, tag: u8) -> bool {
        self.first | CONSTRUCTED == tag | CONSTRUCTED
    }

    /// For a context's tag above 30.
    pub fn is_numbered(self, number: u32) -> bool {
        self.is(0x80 | LONG_TAG) && self.number == number
    }

    pub fn members(self) -> Elements<'a> {
        if self.first & CONSTRUCTED == 0 { Elements::default() } else { Elements(self.content) }
    }

    /// Those of a string, which may come in pieces.
    pub fn octets(self) -> Cow<'a, [u8]> {
        match self.first & CONSTRUCTED {
            0 => self.content.into(),
            _ => self.members().flat_map(|piece| piece.octets().into_owned()).collect(),
        }
    }

    pub fn integer(self) -> Option<i64> {
        let (first, rest) = self.content.split_first().filter(|it| it.1.len() < 8)?;
        Some(rest.iter().fold(i64::from(*first as i8), |sum, it| sum << 8 | i64::from(*it)))
    }
}

/// The parts must be under 64 KiB together.
pub(super) fn wrap(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut out = Vec::with_capacity(length + 4);
    match length {
        ..0x80 => out.extend([tag, length as u8]),
        0x80..0x100 => out.extend([tag, 0x81, length as u8]),
        _ => out.extend([tag, 0x82, (length >> 8) as u8, length as u8]),
    }
    parts.iter().for_each(|part| out.extend_from_slice(part));
    out
}

/// Each tag around the next, and the last around `content`.
pub(super) fn nest(path: &[u8], content: &[u8]) -> Vec<u8> {
    path.iter().rev().fold(content.into(), |inner, tag| wrap(*tag, &[&inner]))
}

/// Nothing, for an optional field that has no value.
pub(super) fn optional(tag: u8, content: Option<impl AsRef<[u8]>>) -> Vec<u8> {
    content.map(|it| wrap(tag, &[it.as_ref()])).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_length_a_tag_and_a_string_reads_the_same() {
        let forms: [&[u8]; 4] = [
            &[0x30, 5, 0x9f, 0x38, 2, 7, 8],
            &[0x30, 0x83, 0, 0, 6, 0x9f, 0x38, 0x81, 2, 7, 8],
            &[0x30, 0x80, 0x9f, 0x81, 0x38, 0, 0x9f, 0x38, 2, 7, 8, 0, 0],
            &[0x30, 0x80, 0xbf, 0x38, 0x80, 4, 1, 7, 0x24, 3, 4, 1, 8, 0, 0, 0, 0],
        ];
        for form in forms {
            let string =
                Elements(form).get(SEQUENCE).unwrap().members().find(|it| it.is_numbered(56));
            assert!(Elements(form).are_whole() && *string.unwrap().octets() == [7, 8]);
            assert!((1..form.len()).all(|length| !Elements(&form[..length]).are_whole()));
        }
    }
}
