//! Files that a job keeps only while it runs. They have no name, so no crash leaves one behind.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub(crate) fn scratch_file(folder: &Path) -> io::Result<File> {
    tempfile::tempfile_in(folder)
}

/// One of any number of readers of a file, each at a place of its own.
pub(crate) struct ScratchReader {
    file: Arc<File>,
    left: Range<u64>,
}

impl ScratchReader {
    pub fn new(file: Arc<File>, part: Range<u64>) -> Self {
        Self { file, left: part }
    }
}

impl Read for ScratchReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = (self.left.end - self.left.start).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..most], self.left.start)?;
        self.left.start += read as u64;
        Ok(read)
    }
}
