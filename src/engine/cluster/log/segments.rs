//! Which entry is where in the log's files, and reading them.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::damaged;
use super::record::{self, Place, Record};
use crate::proto::internal::Segment;

const STRETCH_BYTES: u64 = 64 << 10;

/// Consecutive records of one segment, which are read together.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub segment: u64,
    pub place: Place,
    pub bytes: u64,
    /// The index of its last entry.
    pub last: u64,
}

pub(super) fn name(segment: u64) -> String {
    format!("{segment:06}.log")
}

pub(super) struct Segments {
    pub folder: PathBuf,
    /// As the manifest has them. A reader holds this, so that no file is cut or reused under it.
    pub listed: RwLock<Vec<Segment>>,
    /// Of what is synced and not purged.
    pub stretches: Mutex<VecDeque<Stretch>>,
    /// The names and inodes of the files that are open for writing. It is held while they change.
    pub written: Mutex<Vec<(String, u64)>>,
}

impl Segments {
    pub fn new(folder: PathBuf, listed: Vec<Segment>) -> Self {
        Self {
            folder,
            listed: listed.into(),
            stretches: Mutex::default(),
            written: Mutex::default(),
        }
    }

    pub fn path(&self, segment: u64) -> PathBuf {
        self.folder.join(name(segment))
    }

    /// Takes in the record that is now the last.
    pub fn add(&self, record: Stretch) {
        let mut stretches = self.stretches.lock();
        match stretches.back_mut() {
            Some(open)
                if open.segment == record.segment && open.bytes + record.bytes <= STRETCH_BYTES =>
            {
                (open.bytes, open.last) = (open.bytes + record.bytes, record.last);
            }
            _ => stretches.push_back(record),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.stretches.lock().iter().map(|stretch| stretch.bytes).sum()
    }

    pub fn last_index(&self) -> Option<u64> {
        self.stretches.lock().back().map(|stretch| stretch.last)
    }

    /// The last entry to purge so that about `keep_bytes` are left.
    pub fn last_beyond(&self, keep_bytes: u64) -> Option<u64> {
        let (stretches, mut kept) = (self.stretches.lock(), 0);
        let is_beyond = |stretch: &&Stretch| {
            kept += stretch.bytes;
            kept - stretch.bytes >= keep_bytes
        };
        stretches.iter().rev().find(is_beyond).map(|stretch| stretch.last)
    }

    /// The one with the first entry from `index` on.
    pub fn stretch_from(&self, index: u64) -> Option<Stretch> {
        let stretches = self.stretches.lock();
        stretches.get(stretches.partition_point(|stretch| stretch.last < index)).copied()
    }

    pub fn load(&self, stretch: Stretch) -> io::Result<(Bytes, Vec<Record>)> {
        let mut bytes = vec![0; stretch.bytes as usize];
        File::open(self.path(stretch.segment))
            .and_then(|file| file.read_exact_at(&mut bytes, stretch.place.offset))
            .map_err(|error| explain(stretch.segment, error))?;
        let records = Vec::from_iter(record::read(&bytes, stretch.place));
        let sound = records.last().map_or(0, |record| record.whole.end);
        if sound < bytes.len() {
            return Err(bad_record(stretch.segment, stretch.place.offset + sound as u64));
        }
        Ok((bytes.into(), records))
    }

    /// Calls `visit` with each entry from `start` up to `end`, for as long as it returns true.
    pub fn visit(
        &self,
        mut start: u64,
        end: u64,
        mut visit: impl FnMut(Bytes) -> io::Result<bool>,
    ) -> io::Result<()> {
        let _files_stay = self.listed.read();
        while let Some(stretch) = self.stretch_from(start).filter(|_| start < end) {
            let (bytes, records) = self.load(stretch)?;
            for record in records.into_iter().filter(|it| (start..end).contains(&it.index)) {
                if !visit(bytes.slice(record.entry))? {
                    return Ok(());
                }
            }
            start = stretch.last + 1;
        }
        Ok(())
    }

    /// Fails if a file has gone, shrunk, or had another put in its place.
    pub fn check_files(&self) -> io::Result<()> {
        for (name, inode) in self.written.try_lock().iter().flat_map(|written| written.iter()) {
            match fs::metadata(self.folder.join(name)) {
                Ok(file) if file.ino() == *inode => {}
                Ok(_) => return Err(damaged(format!("log/{name} has been replaced"))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    return Err(damaged(format!("log/{name} is missing")));
                }
                Err(error) => return Err(error),
            }
        }
        for segment in self.listed.read().iter() {
            let written = self.stretches.lock().back().copied();
            let written = written.filter(|last| last.segment == segment.number);
            let least = written.map_or(0, |last| last.place.offset + last.bytes).max(segment.bytes);
            let file = fs::metadata(self.path(segment.number));
            if file.map_err(|error| explain(segment.number, error))?.len() < least {
                return Err(explain(segment.number, io::ErrorKind::UnexpectedEof.into()));
            }
        }
        Ok(())
    }
}

/// Turns the errors that mean damage into such.
pub(super) fn explain(segment: u64, error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::NotFound => damaged(format!("log/{} is missing", name(segment))),
        io::ErrorKind::UnexpectedEof => {
            damaged(format!("log/{} is shorter than it was", name(segment)))
        }
        _ => error,
    }
}

pub(super) fn bad_record(segment: u64, offset: u64) -> io::Error {
    damaged(format!("log/{} has lost what was synced at byte {offset}", name(segment)))
}
