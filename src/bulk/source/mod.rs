//! Reading a job's file: out of the tables, out of its containers, and into lines. It waits for the disk.

mod content;
mod ending;
mod limits;
mod members;
mod stored;
mod workbook;

use std::io::{self, Read};
use std::sync::Arc;

use encoding_rs::Encoding;
use flate2::read::MultiGzDecoder;

use super::ledger::Entry;
use super::{Error, Formats, LINE_BYTES_MAX, Reader, Result};
use crate::text::xml::Comments;
use crate::text::{Line, Lines, SNIFF_BYTES};
pub(crate) use content::Content;
pub(super) use ending::End;
use ending::Ending;
use limits::{Bounded, Counted};
pub(crate) use stored::Packer;

const CUT_SHORT: &str = "the file is a gzip archive that is damaged or cut short";
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// The second is that of an archive with no member.
const ZIP_MAGICS: [&[u8]; 2] = [b"PK\x03\x04", b"PK\x05\x06"];
const GZIP_LAYERS_MAX: usize = 2;
const READ_BYTES: usize = 64 << 10;
/// How many lines tell what kind of file it is.
const START_LINES: usize = 1000;
const START_BYTES: usize = 4 << 20;

pub(super) fn unreadable(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|error| Error::Invalid(format!("{CUT_SHORT}: {error}")))
}

/// `size` is that of the file as it came.
fn gunzipped<'a>(file: impl Read + Send + 'a, size: u64) -> Result<Box<dyn Read + Send + 'a>> {
    let packed = Arc::default();
    let mut file: Box<dyn Read + Send> = Box::new(Counted(file, Arc::clone(&packed)));
    for _ in 0..GZIP_LAYERS_MAX {
        let mut magic = Vec::new();
        file.by_ref().take(GZIP_MAGIC.len() as u64).read_to_end(&mut magic).map_err(unreadable)?;
        let is_packed = magic == GZIP_MAGIC;
        file = Box::new(Read::chain(io::Cursor::new(magic), file));
        if !is_packed {
            break;
        }
        let unpacker = MultiGzDecoder::new(file);
        file = Box::new(Bounded {
            unpacker,
            unpacked: 0,
            packed: Arc::clone(&packed),
            packed_max: size,
        });
    }
    Ok(file)
}

pub(crate) struct Source<'a> {
    bytes: Box<dyn Read + Send + 'a>,
    /// `None` at the end.
    lines: Option<Lines>,
    ending: Ending,
}

impl<'a> Source<'a> {
    fn new(bytes: Box<dyn Read + Send + 'a>, lines: Lines) -> Self {
        Self { bytes, lines: Some(lines), ending: Ending::default() }
    }

    /// For a file that can be read only once, and so may be in no container but gzip.
    pub fn of_stream(file: impl Read + Send + 'a) -> Result<Self> {
        Ok(Self::new(gunzipped(file, u64::MAX)?, Lines::new(LINE_BYTES_MAX)))
    }

    pub(super) fn of(content: &Content) -> Result<Self> {
        Ok(Self::new(content.bytes()?, Lines::new(LINE_BYTES_MAX)))
    }

    pub(super) fn in_encoding(content: &Content, encoding: &'static Encoding) -> Result<Self> {
        Ok(Self::new(content.bytes()?, Lines::new(LINE_BYTES_MAX).in_encoding(encoding)))
    }

    /// The next lines, which may be none, or `None` at the end.
    pub fn next(&mut self) -> Result<Option<Vec<Line>>> {
        Ok(self.next_unjudged()?.map(|lines| self.ending.pass(lines, self.lines.is_none())))
    }

    /// The same for a reader that has no use for [`Self::end_in`].
    fn next_unjudged(&mut self) -> Result<Option<Vec<Line>>> {
        let Some(lines) = &mut self.lines else { return Ok(None) };
        let mut buffer = vec![0; READ_BYTES];
        let read = self.bytes.read(&mut buffer).map_err(unreadable)?;
        let lines = lines
            .push(&buffer[..read], read == 0)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        self.lines.take_if(|_| read == 0);
        Ok(Some(lines))
    }

    /// What a line that it has given is, if that is the last row and no record.
    pub(super) fn end_in(&self, line: &Line) -> Option<&End> {
        self.ending.verdicts.iter().find(|(number, _)| *number == line.number).map(|(_, end)| end)
    }

    pub(super) fn start(mut self) -> Result<Vec<Line>> {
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

fn reader(
    formats: &dyn Formats,
    entry: &Entry,
    name: &str,
    start: &[Line],
) -> Result<Box<dyn Reader>> {
    let (options, settings) = entry.reading();
    formats.reader(&options, name, start, &settings).map_err(Error::Invalid)
}

/// Fails if the first bytes of a longer file are enough to tell that it is of the wrong kind.
pub(super) fn check_start(formats: &dyn Formats, entry: &Entry, bytes: &[u8]) -> Result<()> {
    let mut magic = Vec::new();
    _ = gunzipped(bytes, u64::MAX)?.take(4).read_to_end(&mut magic);
    if ZIP_MAGICS.contains(&&*magic) || entry.reading().0.feed.is_some() {
        return Ok(());
    }
    match Source::of_stream(bytes)?.start() {
        Ok(start) if start.len() == START_LINES => {
            reader(formats, entry, &entry.job.name, &start).map(drop)
        }
        Err(error) if !error.to_string().starts_with(CUT_SHORT) && bytes.len() > SNIFF_BYTES => {
            Err(error)
        }
        _ => Ok(()),
    }
}

/// A reader for a job's file, and how many lines that has. It fails unless the file is whole.
pub(super) fn survey(
    formats: &dyn Formats,
    content: &Content,
    entry: &Entry,
) -> Result<(Box<dyn Reader>, u64)> {
    let reader = reader(formats, entry, &content.name, &Source::of(content)?.start()?)?;
    if entry.job.lines > 0 {
        return Ok((reader, entry.job.lines));
    }
    let (mut source, mut missing, mut count) = (Source::of(content)?, reader.end_mark(), 0);
    let mut comments = reader.has_comments().then(Comments::default);
    while let Some(lines) = source.next_unjudged()? {
        count += lines.len() as u64;
        missing.take_if(|mark| lines.iter().any(|line| line.has_mark(mark)));
        if let Some(comments) = &mut comments {
            lines.iter().for_each(|line| _ = comments.strip(line));
        }
    }
    if missing.is_some() {
        let why = "the file is an export that has been cut short; \
                   to import it all the same, delete the line that says \"pdba export\"";
        return Err(Error::Invalid(why.into()));
    }
    comments.map_or(Ok(()), Comments::finish).map_err(Error::Invalid)?;
    Ok((reader, count))
}
