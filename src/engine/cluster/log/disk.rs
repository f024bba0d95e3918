//! Writing the log's files. Every call returns only once its change is synced.
//!
//! Entries go to the end of the last segment. Everything else is a new manifest.
//! A file is listed only once it is there, and goes only once it is not listed.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::manifest::{self, ManifestFile};
use super::mark::{Mark, MarkFile};
use super::record::{self, Place};
use super::recovery::{Recovered, recover};
use super::segments::{self, Segments, Stretch};
use super::spares::{SEGMENT_BYTES_MIN, Spares};
use super::sync_folder;
use crate::engine::cluster::pace::Pace;
use crate::engine::store::Folder;
use crate::process::faults;
use crate::proto::internal::{LogId, Manifest, NodeState, Segment, Vote};

pub(super) struct Disk {
    pub segments: Arc<Segments>,
    pub manifest: Manifest,
    /// An entry that is committed and on this disk, or zeros.
    pub committed: LogId,
    manifest_file: ManifestFile,
    /// The last segment, and where its records end.
    file: File,
    end: u64,
    spares: Spares,
    mark: MarkFile,
    pace: Pace,
}

impl Disk {
    /// Opens or makes the log at `path`, whose mark is in `folder`.
    pub fn open(path: &Path, folder: &Folder, keep_bytes: u64, pace: Pace) -> io::Result<Self> {
        let mark = Mark::read(folder);
        let Recovered { mut manifest, segments, end, doubtful } = recover(path, mark)?;
        if manifest.segments.is_empty() {
            manifest.segments.push(Segment { number: 1, epoch: rand::random(), bytes: 0 });
            segments.listed.write().clone_from(&manifest.segments);
        }
        let last = segments.path(manifest.segments[manifest.segments.len() - 1].number);
        let file = File::options().write(true).create(true).truncate(false).open(last)?;
        // Written again, since a sync that has failed leaves its pages readable and counts them as clean.
        file.write_all_at(&doubtful, end - doubtful.len() as u64)?;
        file.sync_all()?;
        sync_folder(path)?;
        let manifest_file = ManifestFile::create(path, &manifest)?;
        let (generation, committed) = (manifest.generation, mark.unwrap_or_default().committed);
        let mark = Mark { generation, progress: manifest.progress + end, committed };
        let (mark, spares) = (MarkFile::create(folder, mark)?, Spares::new(keep_bytes));
        let segments = Arc::new(segments);
        let disk =
            Self { segments, manifest, committed, manifest_file, file, end, spares, mark, pace };
        *disk.segments.written.lock() = disk.written()?;
        Ok(disk)
    }

    fn written(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(vec![
            (manifest::NAME.into(), self.manifest_file.file.metadata()?.ino()),
            (segments::name(self.last().number), self.file.metadata()?.ino()),
        ])
    }

    /// Rises with every entry and every vote, and never falls.
    pub fn progress(&self) -> u64 {
        self.manifest.progress + self.end
    }

    fn last(&self) -> Segment {
        self.manifest.segments[self.manifest.segments.len() - 1]
    }

    fn set_mark(&self) -> io::Result<()> {
        let (generation, committed) = (self.manifest.generation, self.committed);
        self.mark.set(Mark { generation, progress: self.progress(), committed })
    }

    pub fn sync_mark(&self) -> io::Result<()> {
        self.set_mark()?;
        let _wait = self.pace.wait_aside();
        self.mark.sync()
    }

    /// That is how an idle node notices a disk that hangs, or is quick again.
    pub fn probe(&self) -> io::Result<()> {
        self.set_mark()?;
        self.pace.time(0, || self.sync())
    }

    fn sync(&self) -> io::Result<()> {
        if faults::is_planted("no-fsync") { Ok(()) } else { self.file.sync_data() }
    }

    pub fn append(&mut self, entries: &[(u64, Bytes)]) -> io::Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        self.make_room()?;
        let Segment { number: segment, epoch, .. } = self.last();
        let start = Place { epoch, offset: self.end };
        let mut bytes = Vec::with_capacity(entries.iter().map(|(_, it)| it.len() + 40).sum());
        let put = |(index, entry): &(u64, Bytes)| {
            let before = bytes.len() as u64;
            record::put(&mut bytes, start, *index, entry);
            let place = Place { epoch, offset: start.offset + before };
            Stretch { segment, place, bytes: bytes.len() as u64 - before, last: *index }
        };
        let records = Vec::from_iter(entries.iter().map(put));
        faults::crash_point("before-append");
        self.pace.time(bytes.len(), || {
            self.file.write_all_at(&bytes, start.offset)?;
            faults::crash_point("before-sync");
            self.sync()
        })?;
        faults::crash_point("after-append");
        self.end += bytes.len() as u64;
        records.into_iter().for_each(|record| self.segments.add(record));
        self.set_mark()
    }

    /// A segment that began empty grows as it is written, and is left as soon as there is a spare.
    fn make_room(&mut self) -> io::Result<()> {
        let last = self.last();
        let enough = last.bytes.max(SEGMENT_BYTES_MIN);
        if self.end >= enough / 2 {
            self.spares.prepare(&self.segments.folder, last.number);
        }
        let has_spare = self.end >= enough && self.spares.has_one();
        if has_spare || self.end >= enough.max(self.spares.segment_bytes) {
            self.start_segment(last.number, self.end, has_spare)?;
            self.save()?;
        }
        Ok(())
    }

    /// Ends the log at `offset` of `segment`, with a new segment after that. It is not saved yet.
    fn start_segment(&mut self, segment: u64, offset: u64, from_spare: bool) -> io::Result<()> {
        let number = self.last().number + 1;
        let path = self.segments.path(number);
        let bytes = from_spare.then(|| self.spares.take(&path)).flatten().unwrap_or(0);
        self.file = File::options().write(true).create(true).truncate(bytes == 0).open(path)?;
        self.pace.time(0, || sync_folder(&self.segments.folder))?;
        faults::crash_point("before-listing");
        let listed = &mut self.manifest.segments;
        listed.retain(|it| it.number <= segment);
        listed.last_mut().into_iter().for_each(|last| last.bytes = offset);
        listed.retain(|it| it.bytes > 0);
        listed.push(Segment { number, epoch: rand::random(), bytes });
        self.manifest.progress += std::mem::take(&mut self.end);
        Ok(())
    }

    fn save(&mut self) -> io::Result<()> {
        self.save_and(|_| {})
    }

    /// `follow` brings the stretches in line with the new manifest, while nobody reads.
    fn save_and(&mut self, follow: impl FnOnce(&Segments)) -> io::Result<()> {
        self.manifest.generation += 1;
        let (segments, pace) = (self.segments.clone(), self.pace.clone());
        let mut written = segments.written.lock();
        match self.manifest_file.is_full() {
            true => {
                self.manifest_file =
                    pace.time(0, || ManifestFile::create(&segments.folder, &self.manifest))?
            }
            false => pace.time(0, || self.manifest_file.add(&self.manifest))?,
        }
        *written = self.written()?;
        drop(written);
        self.set_mark()?;
        let before = {
            let mut listed = self.segments.listed.write();
            follow(&self.segments);
            std::mem::replace(&mut *listed, self.manifest.segments.clone())
        };
        for Segment { number, .. } in before {
            if self.manifest.segments.binary_search_by_key(&number, |it| it.number).is_err() {
                self.spares.retire(&self.segments.path(number));
            }
        }
        Ok(())
    }

    pub fn save_vote(&mut self, vote: Vote) -> io::Result<()> {
        self.manifest.vote = Some(vote);
        self.manifest.progress += 1;
        self.save()
    }

    pub fn save_node_state(&mut self, state: NodeState) -> io::Result<()> {
        self.manifest.node = Some(state);
        self.save()
    }

    /// Nothing that was synced is overwritten, so that a torn write cannot bring any of it back.
    pub fn truncate_from(&mut self, index: u64) -> io::Result<()> {
        let Some(cut) = self.segments.stretch_from(index) else { return Ok(()) };
        let (_, records) = self.segments.load(cut)?;
        let kept = records.iter().rfind(|record| record.index < index);
        let kept = kept.map(|it| Stretch { bytes: it.whole.end as u64, last: it.index, ..cut });
        self.start_segment(cut.segment, cut.place.offset + kept.map_or(0, |it| it.bytes), false)?;
        self.save_and(|segments| {
            let mut stretches = segments.stretches.lock();
            stretches.retain(|stretch| stretch.last < index);
            stretches.extend(kept);
        })
    }

    pub fn purge(&mut self, through: LogId) -> io::Result<()> {
        let first_kept = self.segments.stretch_from(through.index + 1).map(|it| it.segment);
        let first_kept = first_kept.unwrap_or(self.last().number);
        self.manifest.segments.retain(|segment| segment.number >= first_kept);
        self.manifest.purged = Some(through);
        faults::crash_point("before-purge");
        self.save_and(|segments| {
            faults::crash_point("after-purge");
            segments.stretches.lock().retain(|stretch| stretch.last > through.index);
        })
    }
}
