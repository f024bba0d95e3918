//! A job's file on its way into the tables, and back out of them.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use flate2::Compression;
use flate2::bufread::GzEncoder;

use super::GZIP_MAGIC;
use crate::bulk::ledger::{self, Entry, FILES};
use crate::bulk::{Error, UPLOAD_BYTES_MAX};
use crate::engine::store::Read as _;
use crate::engine::txn::Engine;

/// Each piece is read from the newest tables, so that a long job keeps no old data alive.
#[derive(Clone)]
pub(super) struct Stored {
    engine: Engine,
    job: u64,
    offset: u64,
    length: u64,
    piece: Bytes,
}

impl Stored {
    pub fn of(engine: &Engine, entry: &Entry) -> Self {
        Self {
            engine: engine.clone(),
            job: entry.job.id,
            offset: 0,
            length: entry.job.bytes,
            piece: Bytes::new(),
        }
    }
}

impl Read for Stored {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() && self.offset < self.length {
            let piece = self.engine.committed().get(&ledger::key(FILES, self.job, self.offset));
            let piece = piece.map_err(Error::from).and_then(|it| it.ok_or(Error::Ended(self.job)));
            self.piece = piece.map_err(io::Error::other)?;
            self.offset += self.piece.len() as u64;
        }
        (&mut self.piece).reader().read(buffer)
    }
}

/// Packs the pieces of a file that is not packed yet, since every node stores what is uploaded.
#[derive(Default)]
pub(crate) struct Packer {
    is_needed: Option<bool>,
}

impl Packer {
    /// How much to give it at a time, so that what does not shrink is still a piece.
    pub const PIECE_BYTES: usize = UPLOAD_BYTES_MAX - (UPLOAD_BYTES_MAX >> 3) - 1024;

    pub fn pack(&mut self, piece: Vec<u8>) -> io::Result<Bytes> {
        if !*self.is_needed.get_or_insert(!piece.starts_with(&GZIP_MAGIC)) {
            return Ok(piece.into());
        }
        let mut packed = Vec::new();
        GzEncoder::new(&*piece, Compression::fast()).read_to_end(&mut packed)?;
        Ok(packed.into())
    }
}
