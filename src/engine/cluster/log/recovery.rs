//! Reading the log as a crash has left it, and telling a torn write from damage.
//!
//! Only the last write can be torn, and nobody was told of it. A record that is bad or absent is
//! therefore damage if the manifest, a later record or the mark says that it had been synced.

use std::fs;
use std::io;
use std::path::Path;

use super::mark::Mark;
use super::record::{self, Place};
use super::segments::{self, Segments, Stretch, bad_record, explain};
use super::{damaged, manifest};
use crate::process::faults;
use crate::proto::internal::{Manifest, Segment};

pub(super) struct Recovered {
    pub manifest: Manifest,
    pub segments: Segments,
    /// Where the last segment's records end.
    pub end: u64,
    /// The last of those bytes, which are not known to have been synced.
    pub doubtful: Vec<u8>,
}

/// A manifest that lists no segment is that of a new log. Nothing is changed unless all is sound.
pub(super) fn recover(folder: &Path, mark: Option<Mark>) -> io::Result<Recovered> {
    let manifest = read_manifest(folder, mark.is_some())?;
    let mark = mark.unwrap_or_default();
    if manifest.generation < mark.generation {
        return Err(damaged(format!("log/{} is shorter or older than it was", manifest::NAME)));
    }
    let segments = Segments::new(folder.into(), manifest.segments.clone());
    let (mut end, mut doubtful) = (0, Vec::new());
    for (place, segment) in manifest.segments.iter().enumerate() {
        let mut bytes = match fs::read(segments.path(segment.number)) {
            Err(_) if faults::is_planted("trusting-log") => Vec::new(),
            read => read.map_err(|error| explain(segment.number, error))?,
        };
        let is_last = place + 1 == manifest.segments.len();
        let marked = mark.progress.saturating_sub(manifest.progress);
        end = scan(&segments, segment, &bytes, is_last.then_some(marked))?;
        bytes.truncate(end as usize);
        doubtful = bytes.split_off(if is_last { marked.min(end) } else { end } as usize);
    }
    if let Some(purged) = manifest.purged {
        segments.stretches.lock().retain(|stretch| stretch.last > purged.index);
    }
    remove_leftovers(folder, &manifest)?;
    Ok(Recovered { manifest, segments, end, doubtful })
}

fn read_manifest(folder: &Path, is_marked: bool) -> io::Result<Manifest> {
    if let Some(manifest) = manifest::read(folder)? {
        if !is_marked {
            tracing::warn!(
                "the file that says how far the log was synced is lost; trusting the log"
            );
        }
        return Ok(manifest);
    }
    let has_entries = fs::read_dir(folder)?.flatten().map(|file| file.path()).any(|path| {
        path.extension().is_some_and(|it| it == "log")
            && path.metadata().is_ok_and(|it| it.len() > 0)
    });
    if is_marked || has_entries {
        return Err(damaged(format!("log/{} is missing", manifest::NAME)));
    }
    Ok(Manifest::default())
}

/// Gives where the records end. `marked` is how much of it the mark vouches for, if it is the last.
fn scan(all: &Segments, segment: &Segment, bytes: &[u8], marked: Option<u64>) -> io::Result<u64> {
    let &Segment { number, epoch, bytes: listed } = segment;
    let is_short = (bytes.len() as u64) < listed.max(marked.unwrap_or(0));
    // Beyond the end of an earlier segment there may be entries that were taken back.
    let used = if marked.is_some() { bytes } else { bytes.get(..listed as usize).unwrap_or(bytes) };
    let mut end = 0;
    for record in record::read(used, Place { epoch, offset: 0 }) {
        let (place, bytes) = (Place { epoch, offset: end }, record.whole.len() as u64);
        all.add(Stretch { segment: number, place, bytes, last: record.index });
        end += bytes;
    }
    if faults::is_planted("trusting-log") {
        return Ok(end);
    }
    if is_short {
        return Err(explain(number, io::ErrorKind::UnexpectedEof.into()));
    }
    if end < marked.unwrap_or(listed) || record::was_synced(used, epoch, end as usize) {
        return Err(bad_record(number, end));
    }
    Ok(end)
}

/// Spares, and segments that a crash kept from being listed or from being deleted.
fn remove_leftovers(folder: &Path, manifest: &Manifest) -> io::Result<()> {
    let listed = Vec::from_iter(manifest.segments.iter().map(|it| segments::name(it.number)));
    for file in fs::read_dir(folder)? {
        let path = file?.path();
        let is_ours = path.extension().is_some_and(|it| it == "log" || it == "spare");
        if is_ours && !listed.iter().any(|name| path.ends_with(name)) {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}
