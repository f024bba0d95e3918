//! The backup file: a line that names its format, then an image of the tables in checked frames.
//!
//! A frame is its length in 4 bytes, the XXH3 hash of its content in 8, both little-endian, and
//! then an `ImageChunk`. An empty frame ends the file.

use std::io::{self, BufRead, Read};

use bytes::{Buf, Bytes};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::{Error, FORMAT, Head, Result};
use crate::proto::internal::ImageChunk;

const TITLE: &str = "pdba backup, format ";

pub(crate) fn start(head: &Head) -> Bytes {
    format!("{TITLE}{}\n", head.feature_level).into()
}

pub(crate) fn frame(chunk: &ImageChunk) -> Bytes {
    let content = chunk.encode_to_vec();
    [&(content.len() as u32).to_le_bytes()[..], &xxh3_64(&content).to_le_bytes(), &content]
        .concat()
        .into()
}

pub(crate) fn end() -> Bytes {
    frame(&ImageChunk::default())
}

pub(crate) fn read(mut file: impl BufRead) -> Result<impl Iterator<Item = Result<ImageChunk>>> {
    let mut title = Vec::new();
    file.by_ref().take(TITLE.len() as u64 + 10).read_until(b'\n', &mut title)?;
    match String::from_utf8_lossy(&title).trim_end().strip_prefix(TITLE).map(str::parse) {
        Some(Ok(format)) if format > FORMAT => Err(Error::NewerFormat(format)),
        Some(Ok(1..)) => Ok(std::iter::from_fn(move || read_frame(&mut file).transpose()).fuse()),
        _ => Err(io::Error::other("it is not a pdba backup").into()),
    }
}

fn read_frame(file: &mut impl Read) -> Result<Option<ImageChunk>> {
    // A row of history that format 1 wrote may have any size. The buffer grows only with what is read.
    let mut read = |length: u64| {
        let mut bytes = Vec::new();
        let is_whole = file.by_ref().take(length).read_to_end(&mut bytes)? as u64 == length;
        is_whole.then_some(bytes).ok_or_else(|| Error::Damaged("the backup is cut short".into()))
    };
    let mut header = Bytes::from(read(12)?);
    let (length, hash) = (header.get_u32_le(), header.get_u64_le());
    let content = read(length.into())?;
    if xxh3_64(&content) != hash {
        return Err(Error::Damaged("a part of the backup does not match its checksum".into()));
    }
    Ok((!content.is_empty()).then(|| ImageChunk::decode(Bytes::from(content))).transpose()?)
}
