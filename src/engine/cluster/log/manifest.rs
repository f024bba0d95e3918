//! The file that lists the segments, and holds the vote and the node's state.
//!
//! Each change adds the whole manifest to its end, which takes one sync, and the last that is whole
//! holds. A frame is its length in 4 bytes, its XXH3 hash in 8, both little-endian, and the message.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Buf;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::damaged;
use crate::engine::store::replace;
use crate::proto::internal::Manifest;

pub(super) const NAME: &str = "manifest";
/// Beyond this the file is begun anew.
const FILE_BYTES_MAX: u64 = 256 << 10;

fn frame(manifest: &Manifest) -> Vec<u8> {
    let content = manifest.encode_to_vec();
    [&(content.len() as u32).to_le_bytes()[..], &xxh3_64(&content).to_le_bytes(), &content].concat()
}

/// `None` if there is no such file.
pub(super) fn read(folder: &Path) -> io::Result<Option<Manifest>> {
    let bytes = match fs::read(folder.join(NAME)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let mut rest = &bytes[..];
    let frames = std::iter::from_fn(|| {
        let (length, hash) = (rest.try_get_u32_le().ok()?, rest.try_get_u64_le().ok()?);
        rest.split_off(..length as usize).filter(|content| xxh3_64(content) == hash)
    });
    let last =
        frames.last().ok_or_else(|| damaged(format!("log/{NAME} does not match its checksum")))?;
    Ok(Some(Manifest::decode(last)?))
}

pub(super) struct ManifestFile {
    pub file: File,
    end: u64,
}

impl ManifestFile {
    pub fn create(folder: &Path, manifest: &Manifest) -> io::Result<Self> {
        let (path, frame) = (folder.join(NAME), frame(manifest));
        replace(&path, &frame)?;
        Ok(Self { file: File::options().write(true).open(path)?, end: frame.len() as u64 })
    }

    pub fn is_full(&self) -> bool {
        self.end >= FILE_BYTES_MAX
    }

    pub fn add(&mut self, manifest: &Manifest) -> io::Result<()> {
        let frame = frame(manifest);
        self.file.write_all_at(&frame, self.end)?;
        self.end += frame.len() as u64;
        self.file.sync_data()
    }
}
