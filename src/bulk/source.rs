//! Reading a job's file back from the tables as lines, unpacked if need be. It waits for the disk.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use flate2::Compression;
use flate2::bufread::GzEncoder;
use flate2::read::MultiGzDecoder;

use super::ledger::{self, Entry, FILES};
use super::{Error, Formats, LINE_BYTES_MAX, Reader, Result, UPLOAD_BYTES_MAX};
use crate::engine::store::Read as _;
use crate::engine::txn::Engine;
use crate::text::{Line, Lines, SNIFF_BYTES};

const CUT_SHORT: &str = "the file is a gzip archive that is damaged or cut short";
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const READ_BYTES: usize = 64 << 10;
/// How many lines tell what kind of file it is.
const START_LINES: usize = 1000;
const START_BYTES: usize = 4 << 20;

/// Each piece is read from the newest tables, so that a long job keeps no old data alive.
struct Stored {
    engine: Engine,
    job: u64,
    offset: u64,
    length: u64,
    piece: Bytes,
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

fn unreadable(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| Error::Invalid(format!("{CUT_SHORT}: {error}")))
}

pub(crate) struct Source<'a> {
    bytes: Box<dyn Read + 'a>,
    /// `None` at the end.
    lines: Option<Lines>,
}

impl<'a> Source<'a> {
    pub fn new(mut file: impl Read + 'a) -> Result<Self> {
        let mut magic = Vec::new();
        file.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic).map_err(unreadable)?;
        let is_packed = magic == GZIP_MAGIC;
        let file = Read::chain(io::Cursor::new(magic), file);
        let bytes: Box<dyn Read> =
            if is_packed { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
        Ok(Self { bytes, lines: Some(Lines::new(LINE_BYTES_MAX)) })
    }

    pub(super) fn of(engine: &Engine, entry: &Entry) -> Result<Self> {
        let (engine, job, length) = (engine.clone(), entry.job.id, entry.job.bytes);
        Self::new(Stored { engine, job, offset: 0, length, piece: Bytes::new() })
    }

    /// The next lines, which may be none, or `None` at the end.
    pub fn next(&mut self) -> Result<Option<Vec<Line>>> {
        let Some(lines) = &mut self.lines else { return Ok(None) };
        let mut buffer = vec![0; READ_BYTES];
        let read = self.bytes.read(&mut buffer).map_err(unreadable)?;
        let lines = lines.push(&buffer[..read], read == 0);
        self.lines.take_if(|_| read == 0);
        lines.map(Some).map_err(|error| Error::Invalid(error.to_string()))
    }

    fn start(&mut self) -> Result<Vec<Line>> {
        let mut start = Vec::new();
        while start.len() < START_LINES
            && start.iter().map(Line::bytes).sum::<usize>() < START_BYTES
            && let Some(lines) = self.next()?
        {
            start.extend(lines);
        }
        start.truncate(START_LINES);
        Ok(start)
    }
}

fn reader(formats: &dyn Formats, entry: &Entry, start: &[Line]) -> Result<Box<dyn Reader>> {
    let (options, settings) = entry.reading();
    formats.reader(&options, &entry.job.name, start, &settings).map_err(Error::Invalid)
}

/// Fails if the first bytes of a longer file are enough to tell that it is of the wrong kind.
pub(super) fn check_start(formats: &dyn Formats, entry: &Entry, bytes: &[u8]) -> Result<()> {
    match Source::new(bytes)?.start() {
        Ok(start) if start.len() == START_LINES => reader(formats, entry, &start).map(drop),
        Err(error) if !error.to_string().starts_with(CUT_SHORT) && bytes.len() > SNIFF_BYTES => {
            Err(error)
        }
        _ => Ok(()),
    }
}

/// A reader for a job's file, and how many lines that has. It fails unless the file is whole.
pub(super) fn survey(
    formats: &dyn Formats,
    engine: &Engine,
    entry: &Entry,
) -> Result<(Box<dyn Reader>, u64)> {
    let reader = reader(formats, entry, &Source::of(engine, entry)?.start()?)?;
    if entry.job.lines > 0 {
        return Ok((reader, entry.job.lines));
    }
    let (mut source, mut missing, mut count) = (Source::of(engine, entry)?, reader.end_mark(), 0);
    while let Some(lines) = source.next()? {
        count += lines.len() as u64;
        missing.take_if(|mark| lines.iter().any(|line| line.has_mark(mark)));
    }
    if missing.is_some() {
        let why = "the file is an export that has been cut short; \
                   to import it all the same, delete the line that says \"pdba export\"";
        return Err(Error::Invalid(why.into()));
    }
    Ok((reader, count))
}
