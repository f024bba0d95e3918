//! Files for the next segments. A sync costs less in a file that has all its blocks already.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

pub(super) const SEGMENT_BYTES_MIN: u64 = 256 << 10;
const SEGMENT_BYTES_MAX: u64 = 16 << 20;

pub(super) struct Spares {
    pub segment_bytes: u64,
    count_max: usize,
    ready: Vec<PathBuf>,
    filling: Option<JoinHandle<Option<PathBuf>>>,
    /// The segment during which one was last asked for. A full disk is tried only once in each.
    asked_in: Option<u64>,
}

impl Spares {
    /// For a log that keeps `keep_bytes`, and grows to half as much again between purges.
    pub fn new(keep_bytes: u64) -> Self {
        let segment_bytes = (keep_bytes / 32).clamp(SEGMENT_BYTES_MIN, SEGMENT_BYTES_MAX);
        let count_max = (keep_bytes / 2 / segment_bytes) as usize + 1;
        Self { segment_bytes, count_max, ready: Vec::new(), filling: None, asked_in: None }
    }

    pub fn has_one(&mut self) -> bool {
        let filled = self.filling.take_if(|thread| thread.is_finished());
        self.ready.extend(filled.and_then(|thread| thread.join().ok()?));
        !self.ready.is_empty()
    }

    /// Starts to fill one with zeros, for after the segment with this number, unless there is one.
    pub fn prepare(&mut self, folder: &Path, segment: u64) {
        if self.has_one() || self.filling.is_some() || self.asked_in == Some(segment) {
            return;
        }
        let (path, bytes) = (folder.join(format!("after-{segment}.spare")), self.segment_bytes);
        let fill = move || match fill(&path, bytes) {
            Ok(()) => Some(path),
            Err(_) => fs::remove_file(path).ok().and(None),
        };
        self.filling = std::thread::Builder::new().name("log-spare".into()).spawn(fill).ok();
        self.asked_in = Some(segment);
    }

    /// Moves one to `path`, if there is one that is as it was left, and gives its length.
    pub fn take(&mut self, path: &Path) -> Option<u64> {
        let spare = self.ready.pop()?;
        let length = fs::metadata(&spare).ok()?.len();
        fs::rename(spare, path).ok().map(|()| length)
    }

    /// Keeps or deletes a segment that is no longer needed.
    pub fn retire(&mut self, path: &Path) {
        let fitting = self.segment_bytes..self.segment_bytes * 2;
        let fits = fs::metadata(path).is_ok_and(|file| fitting.contains(&file.len()));
        let spare = path.with_extension("spare");
        if fits && self.ready.len() < self.count_max && fs::rename(path, &spare).is_ok() {
            self.ready.push(spare);
        } else {
            // What is left behind goes at the next start.
            _ = fs::remove_file(path);
        }
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        _ = self.filling.take().map(JoinHandle::join);
    }
}

/// In small writes, since the page cache would keep large ones in large pages, and a sync writes whole pages.
fn fill(path: &Path, bytes: u64) -> io::Result<()> {
    const PAGE: [u8; 4096] = [0; 4096];
    let mut file = File::create(path)?;
    for _ in 0..bytes.div_ceil(PAGE.len() as u64) {
        file.write_all(&PAGE)?;
    }
    file.sync_all()
}
