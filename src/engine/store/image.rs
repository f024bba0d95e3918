//! Copying the tables whole, as their head and then their history and rows in key order.
//!
//! Both ends add the rows up as they pass, and fail unless they match the head. Damage is therefore
//! caught wherever it happened: on the sender's disk, on the way, or in a file.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures::Stream;
use prost::encoding;
use rocksdb::{DB, IngestExternalFileOptions, SstFileWriter};
use tempfile::TempDir;

use super::folder::rename_durably;
use super::generation::Generation;
use super::view::Layers;
use super::{Error, Head, Result, Store, Table, Tallies, View, history, reading_in_bulk, row_hash};
use crate::process::faults;
use crate::proto::internal::ImageChunk;

const CHUNK_BYTES: usize = 256 << 10;
const FILE_BYTES: u64 = 64 << 20;
const PACKED_FROM_LEVEL: u32 = 2;
const FIRST_KEY: [u8; 1] = [history::PREFIX];

pub(super) fn add_up(key: &[u8], value: &[u8], tallies: &mut Tallies, history: Option<&mut u64>) {
    if key >= &Table::REPLICATED_FROM[..] {
        tallies.change(key, None, Some(value));
    } else if let Some(checksum) = history {
        *checksum = checksum.wrapping_add(row_hash(key, value));
    }
}

pub(super) fn check(found: &Tallies, head: &Head) -> Result<()> {
    if *found == head.tallies {
        return Ok(());
    }
    Err(Error::Damaged(format!("the rows at level {} do not match their checksum", head.level)))
}

impl ImageChunk {
    fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.rows.is_empty()
    }

    fn each_row(&self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        fn part<'a>(packed: &mut &'a [u8]) -> Result<&'a [u8]> {
            let length = encoding::decode_varint(packed)? as usize;
            packed.split_off(..length).ok_or_else(|| Error::Damaged("a row is cut short".into()))
        }
        let mut packed = &*self.rows;
        while !packed.is_empty() {
            visit(part(&mut packed)?, part(&mut packed)?)?;
        }
        self.keys.iter().zip(&self.values).try_for_each(|(key, value)| visit(key, value))
    }
}

/// A view's chunks. Each may wait for the disk.
pub(crate) struct Image {
    view: View,
    head: Arc<Head>,
    keys: Range<[u8; 1]>,
    /// `None` after the last chunk.
    from: Option<Vec<u8>>,
    tallies: Tallies,
}

impl Image {
    pub fn new(view: View) -> Self {
        Self::of(view.head().clone(), FIRST_KEY..Table::REPLICATED_UNTIL, view)
    }

    /// Of only what a witness keeps.
    pub fn outline(view: View) -> Self {
        Self::of(view.head().outline().into(), Table::OUTLINE, view)
    }

    fn of(head: Arc<Head>, keys: Range<[u8; 1]>, view: View) -> Self {
        Self { view, head, from: Some(keys.start.into()), keys, tallies: Tallies::default() }
    }

    /// Reads all of a view, and gives its head if the rows match it.
    pub fn verify(view: View) -> Result<Arc<Head>> {
        Self::new(view.clone()).try_for_each(|chunk| chunk.map(drop))?;
        Ok(view.head().clone())
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<ImageChunk>> {
        futures::stream::unfold(self, |mut image| {
            reading_in_bulk(move || Some((image.next()?, image)))
        })
    }

    fn chunk(&mut self, from: &[u8]) -> Result<ImageChunk> {
        let head = &self.head;
        let mut chunk = ImageChunk::default();
        if from == self.keys.start {
            chunk.head = head.encode().into();
        }
        let (mut bytes, is_packed) = (0, head.feature_level >= PACKED_FROM_LEVEL);
        let mut packed = Vec::with_capacity(if is_packed { CHUNK_BYTES * 5 / 4 } else { 0 });
        self.view.visit(from, &self.keys.end, |key, value| {
            if bytes >= CHUNK_BYTES {
                self.from = Some(key.into());
                return Ok(false);
            }
            bytes += key.len() + value.len();
            add_up(key, value, &mut self.tallies, Some(&mut chunk.history_checksum));
            for (part, apart) in [(key, &mut chunk.keys), (value, &mut chunk.values)] {
                if is_packed {
                    encoding::encode_varint(part.len() as u64, &mut packed);
                    packed.extend_from_slice(part);
                } else {
                    apart.push(Bytes::copy_from_slice(part));
                }
            }
            Ok(true)
        })?;
        if self.from.is_none() {
            self.view.noting(check(&self.tallies, head))?;
        }
        Ok(ImageChunk { rows: packed.into(), ..chunk })
    }
}

impl Iterator for Image {
    type Item = Result<ImageChunk>;

    fn next(&mut self) -> Option<Self::Item> {
        self.from.take().map(|from| self.chunk(&from))
    }
}

/// Complete, checked tables on disk, not yet in force. Dropping them deletes them.
pub(crate) struct Staged {
    pub(super) folder: TempDir,
    pub head: Head,
}

impl Staged {
    pub(super) fn into_path(self) -> PathBuf {
        self.folder.keep()
    }
}

impl Store {
    /// Replaces the tables. Views of the old ones stay usable.
    pub fn install(&self, staged: Staged) -> Result<()> {
        self.replacing(|| {
            let (old, damage) = (self.generation(), self.view().layers.damage.clone());
            let number = old.number + 1;
            faults::crash_point("before-install");
            rename_durably(&staged.into_path(), &self.root().join(number.to_string()))?;
            faults::crash_point("after-install");
            let new = Generation::open(self.root(), number, self.options())?;
            self.publish(Layers::over(new, damage)?);
            old.retire();
            Ok(())
        })
    }

    pub(super) fn staging_folder(&self) -> Result<TempDir> {
        Ok(tempfile::Builder::new().prefix("staged-").tempdir_in(self.root())?)
    }

    /// Builds new tables beside the present ones, in constant memory.
    pub fn stage(&self, chunks: impl Iterator<Item = Result<ImageChunk>>) -> Result<Staged> {
        let mut chunks = chunks.peekable();
        let head = match chunks.peek() {
            Some(Ok(first)) if !first.head.is_empty() => Head::decode(&first.head)?,
            _ => {
                return chunks
                    .next()
                    .transpose()
                    .and(Err(Error::Damaged("the copy has no head".into())));
            }
        };
        let folder = self.staging_folder()?;
        let db = DB::open(self.options(), folder.path())?;
        let mut moving = IngestExternalFileOptions::default();
        moving.set_move_files(true);

        let mut tallies = Tallies::default();
        let mut chunks =
            chunks.filter(|chunk| !matches!(chunk, Ok(chunk) if chunk.is_empty())).peekable();
        let mut files = 0;
        while chunks.peek().is_some() {
            files += 1;
            let path = folder.path().join(format!("rows-{files}"));
            let mut file = SstFileWriter::create(self.options());
            file.open(&path)?;
            while file.file_size() < FILE_BYTES
                && let Some(chunk) = chunks.next().transpose()?
            {
                let mut history_checksum = 0;
                chunk.each_row(|key, value| {
                    add_up(key, value, &mut tallies, Some(&mut history_checksum));
                    Ok(file.put(key, value)?)
                })?;
                if history_checksum != chunk.history_checksum {
                    return Err(Error::Damaged("the history does not match its checksum".into()));
                }
            }
            file.finish()?;
            db.ingest_external_file_opts(&moving, vec![path])?;
        }
        check(&tallies, &head)?;
        db.put(Head::KEY, head.encode())?;
        db.flush()?;
        drop(db);
        Ok(Staged { folder, head })
    }
}
