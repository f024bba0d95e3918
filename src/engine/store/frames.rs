//! Messages in a file, each in a checked frame.
//!
//! A frame is its length in 4 bytes, the XXH3 hash of its content in 8, both little-endian, and
//! then the content. An empty frame ends a file that has an end.

use std::io::Read;

use bytes::{Buf, Bytes};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::{Error, Result};

/// A buffer grows past this only with what is read, since a damaged length may be any.
const RESERVED_BYTES_MAX: u64 = 1 << 20;

pub(crate) fn frame(message: &impl Message) -> Bytes {
    let content = message.encode_to_vec();
    [&(content.len() as u32).to_le_bytes()[..], &xxh3_64(&content).to_le_bytes(), &content]
        .concat()
        .into()
}

pub(crate) fn end() -> Bytes {
    frame(&())
}

/// `None` at the end. `what` names the file in an error.
pub(crate) fn read<M: Message + Default>(file: &mut impl Read, what: &str) -> Result<Option<M>> {
    let mut read = |length: u64| {
        let mut bytes = Vec::with_capacity(length.min(RESERVED_BYTES_MAX) as usize);
        let is_whole = file.by_ref().take(length).read_to_end(&mut bytes)? as u64 == length;
        is_whole.then_some(bytes).ok_or_else(|| Error::Damaged(format!("{what} is cut short")))
    };
    let mut header = Bytes::from(read(12)?);
    let (length, hash) = (header.get_u32_le(), header.get_u64_le());
    let content = read(length.into())?;
    if xxh3_64(&content) != hash {
        return Err(Error::Damaged(format!("a part of {what} does not match its checksum")));
    }
    Ok((!content.is_empty()).then(|| M::decode(Bytes::from(content))).transpose()?)
}
