//! The backup file: a line that names its format, then an image of the tables in `frames`.

use std::io::{self, BufRead, Read};

use bytes::Bytes;

use super::{Error, FORMAT, Head, Result, frames};
use crate::proto::internal::ImageChunk;

const TITLE: &str = "pdba backup, format ";

pub(crate) fn start(head: &Head) -> Bytes {
    format!("{TITLE}{}\n", head.feature_level).into()
}

pub(crate) fn read(mut file: impl BufRead) -> Result<impl Iterator<Item = Result<ImageChunk>>> {
    let mut title = Vec::new();
    file.by_ref().take(TITLE.len() as u64 + 10).read_until(b'\n', &mut title)?;
    match String::from_utf8_lossy(&title).trim_end().strip_prefix(TITLE).map(str::parse) {
        Some(Ok(format)) if format > FORMAT => Err(Error::NewerFormat(format)),
        Some(Ok(1..)) => {
            Ok(std::iter::from_fn(move || frames::read(&mut file, "the backup").transpose()).fuse())
        }
        _ => Err(io::Error::other("it is not a pdba backup").into()),
    }
}
