//! Protobuf's fields, read and written in place. It is for the few messages that hold every row.

use prost::encoding::{self, WireType};

use super::{Error, Result};

pub(super) enum Field<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// Visits each field of a message, with its number.
#[inline]
pub(super) fn each_field<'a>(
    mut message: &'a [u8],
    mut visit: impl FnMut(u32, Field<'a>) -> Result<()>,
) -> Result<()> {
    let malformed = || Error::Damaged("a message is malformed".into());
    while !message.is_empty() {
        let (tag, kind) = encoding::decode_key(&mut message)?;
        let field = match kind {
            WireType::Varint => Field::Number(encoding::decode_varint(&mut message)?),
            WireType::SixtyFourBit => {
                let (number, rest) = message.split_first_chunk().ok_or_else(malformed)?;
                message = rest;
                Field::Number(u64::from_le_bytes(*number))
            }
            WireType::LengthDelimited => {
                let length = encoding::decode_varint(&mut message)? as usize;
                Field::Bytes(message.split_off(..length).ok_or_else(malformed)?)
            }
            _ => return Err(malformed()),
        };
        visit(tag, field)?;
    }
    Ok(())
}

pub(super) fn start_field(tag: u32, length: usize, bytes: &mut Vec<u8>) {
    encoding::encode_key(tag, WireType::LengthDelimited, bytes);
    encoding::encode_varint(length as u64, bytes);
}

pub(super) fn put_field(tag: u32, field: &[u8], bytes: &mut Vec<u8>) {
    start_field(tag, field.len(), bytes);
    bytes.extend_from_slice(field);
}
