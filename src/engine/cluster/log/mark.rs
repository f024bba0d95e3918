//! The file `synced`, which says how far the log has been synced.
//!
//! A log that has lost its end, or has been replaced by an older copy, is sound by itself. Only a note
//! that is kept outside it shows the loss. The note is overwritten after each sync of the log, and is
//! itself synced only now and then. So a power loss may leave it behind the log, but never ahead.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use crate::engine::store::Folder;
use crate::proto::internal::LogId;

const FILE: &str = "synced";

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mark {
    /// Of the manifest.
    pub generation: u64,
    pub progress: u64,
    /// An entry that was known to be committed, or zeros.
    pub committed: LogId,
}

impl Mark {
    pub fn read(folder: &Folder) -> Option<Self> {
        let stored = folder.read(FILE).filter(|stored| stored.len() == 32)?;
        let mut fields = &stored[..];
        let [generation, progress, term, index] = [(); 4].map(|()| fields.get_u64_le());
        Some(Self { generation, progress, committed: LogId { term, index } })
    }

    pub fn remove(folder: &Folder) -> io::Result<()> {
        match fs::remove_file(folder.path().join(FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| super::sync_folder(folder.path())),
        }
    }

    fn fields(self) -> Vec<u8> {
        [self.generation, self.progress, self.committed.term, self.committed.index]
            .map(u64::to_le_bytes)
            .concat()
    }
}

pub(super) struct MarkFile(File);

impl MarkFile {
    pub fn create(folder: &Folder, mark: Mark) -> io::Result<Self> {
        folder.write(FILE, &mark.fields())?;
        File::options().write(true).open(folder.path().join(FILE)).map(Self)
    }

    /// It lies within one sector, so it is never torn.
    pub fn set(&self, mark: Mark) -> io::Result<()> {
        let fields = mark.fields();
        self.0.write_all_at(&[&fields[..], &xxh3_64(&fields).to_le_bytes()].concat(), 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
