//! How far a file may unpack.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::bulk::Error;

/// Any file may unpack to this much, and beyond that to so many times its size. Real ones stay below 50.
const FREE_BYTES: u64 = 64 << 20;
const RATIO_MAX: u64 = 200;
const BYTES_MAX: u64 = 32 << 30;

pub(super) fn check(unpacked: u64, packed: u64) -> Result<(), Error> {
    if unpacked <= packed.saturating_mul(RATIO_MAX).clamp(FREE_BYTES, BYTES_MAX) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "the file unpacks to more than {RATIO_MAX} times its size, or to more than {} GiB",
        BYTES_MAX >> 30
    )))
}

/// Counts the bytes that go into an unpacker.
pub(super) struct Counted<R>(pub R, pub Arc<AtomicU64>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|read| _ = self.1.fetch_add(*read as u64, Ordering::Relaxed))
    }
}

/// Fails as soon as too much has come out of one for what has gone in.
pub(super) struct Bounded<R> {
    pub unpacker: R,
    pub unpacked: u64,
    pub packed: Arc<AtomicU64>,
    /// That of the outermost container.
    pub packed_max: u64,
}

impl<R: Read> Read for Bounded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.unpacker.read(buffer)?;
        self.unpacked += read as u64;
        let packed = self.packed.load(Ordering::Relaxed).min(self.packed_max);
        check(self.unpacked, packed).map(|()| read).map_err(io::Error::other)
    }
}
