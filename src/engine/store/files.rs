//! Copying the tables as RocksDB's own files, which spares both ends the making of every block anew.
//!
//! The receiver still adds up all the rows before it accepts them. It cannot tell whose fault a bad
//! copy is, so the sender then tries an `image`, and finds any damage of its own as it reads that.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use futures::Stream;
use parking_lot::Mutex;
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{Cache, DB, ReadOptions};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64;

use super::generation::paths_in;
use super::image::{Staged, add_up, check};
use super::tables::options;
use super::{Error, Head, Result, Store, Table, Tallies, reading_in_bulk};
use crate::proto::internal::FilePiece;

const PIECE_BYTES: u64 = 512 << 10;
/// So many whole files may wait for their sync.
const UNSYNCED_MAX: usize = 2;
const CHECKERS_MAX: usize = 4;
const CHECK_CACHE_BYTES: usize = 64 << 20;

/// The pieces of a checkpoint, which lasts as long as this does. Each may wait for the disk.
pub(crate) struct Files {
    _checkpoint: TempDir,
    /// Encoded. It goes with the last piece, and shows that nothing is missing.
    head: Option<Vec<u8>>,
    unread: Vec<PathBuf>,
    open: Option<(String, File)>,
}

impl Files {
    pub fn into_stream(self) -> impl Stream<Item = Result<FilePiece>> {
        futures::stream::unfold(self, |mut files| {
            reading_in_bulk(move || Some((files.next()?, files)))
        })
    }

    fn piece(&mut self) -> Result<FilePiece> {
        let (name, mut file) = match (self.open.take(), self.unread.last()) {
            (Some(open), _) => open,
            (None, Some(path)) => {
                (path.file_name().unwrap_or_default().display().to_string(), File::open(path)?)
            }
            (None, None) => {
                let head = self.head.take().unwrap_or_default().into();
                return Ok(FilePiece { head, ..FilePiece::default() });
            }
        };
        let mut data = Vec::with_capacity(PIECE_BYTES as usize);
        match Read::take(&mut file, PIECE_BYTES).read_to_end(&mut data)? as u64 {
            PIECE_BYTES => self.open = Some((name.clone(), file)),
            _ => _ = self.unread.pop(),
        }
        Ok(FilePiece { name, checksum: xxh3_64(&data), data: data.into(), ..FilePiece::default() })
    }
}

impl Iterator for Files {
    type Item = Result<FilePiece>;

    fn next(&mut self) -> Option<Self::Item> {
        self.head.is_some().then(|| self.piece().inspect_err(|_| self.head = None))
    }
}

/// Writes and syncs the files, and gives the head that they should have.
fn receive(pieces: impl Iterator<Item = FilePiece>, folder: &Path) -> Result<Head> {
    let (whole, unsynced) = mpsc::sync_channel::<File>(UNSYNCED_MAX);
    let write = move || {
        let mut open: Option<(String, File)> = None;
        for FilePiece { name, data, checksum, head } in pieces {
            if let Some((_, file)) = open.take_if(|(own, _)| *own != name) {
                whole.send(file).map_err(io::Error::other)?;
            }
            if !head.is_empty() {
                return Head::decode(&head);
            }
            if xxh3_64(&data) != checksum || name.contains('/') {
                return Err(Error::Damaged(format!("a piece of {name:?} has changed on its way")));
            }
            let (_, file) = match &mut open {
                Some(open) => open,
                none => none.insert((name.clone(), File::create_new(folder.join(name))?)),
            };
            file.write_all(&data)?;
        }
        Err(Error::Damaged("the copy is cut short".into()))
    };
    let head = std::thread::scope(|scope| {
        let synced = scope.spawn(|| unsynced.into_iter().try_for_each(|file| file.sync_all()));
        let head = write();
        synced.join().expect("a sync does not panic")?;
        head
    })?;
    File::open(folder)?.sync_all()?;
    Ok(head)
}

/// Reads every row, in stretches that threads take in turn.
fn tallies_of(db: &DB) -> Result<Tallies> {
    let mut cuts = Vec::from_iter(db.live_files()?.into_iter().filter_map(|file| file.start_key));
    cuts.extend([Head::KEY.to_vec(), Table::REPLICATED_UNTIL.to_vec()]);
    cuts.sort();
    cuts.dedup();
    let stretches = Mutex::new(cuts.windows(2));
    let next = || stretches.lock().next();
    let check = || {
        let mut tallies = Tallies::default();
        while let Some([from, until]) = next() {
            let mut options = ReadOptions::default();
            options.set_iterate_upper_bound(&**until);
            options.fill_cache(false);
            let mut rows = db.raw_iterator_opt(options);
            rows.seek(from);
            while let Some((key, value)) = rows.item() {
                // The history is covered by the checksums of RocksDB's blocks.
                add_up(key, value, &mut tallies, None);
                rows.next();
            }
            rows.status()?;
        }
        Result::Ok(tallies)
    };
    let checkers = std::thread::available_parallelism().map_or(1, usize::from).min(CHECKERS_MAX);
    std::thread::scope(|scope| {
        let mut all = Tallies::default();
        for checker in Vec::from_iter((0..checkers).map(|_| scope.spawn(check))) {
            all.add(&checker.join().expect("a check does not panic")?);
        }
        Ok(all)
    })
}

impl Store {
    /// Of the tables as they are now, or a little later.
    pub fn files(&self) -> Result<Files> {
        let folder = tempfile::Builder::new().prefix("files-").tempdir_in(self.root())?;
        let path = folder.path().join("1");
        self.flush()?;
        let generation = self.generation();
        loop {
            let head = generation.db.get(Head::KEY)?;
            Checkpoint::new(&generation.db)?.create_checkpoint(&path)?;
            // Another flush may have come between.
            if generation.db.get(Head::KEY)? == head {
                let (head, unread) = (Some(head.unwrap_or_default()), paths_in(&path)?);
                return Ok(Files { _checkpoint: folder, head, unread, open: None });
            }
            fs::remove_dir_all(&path)?;
        }
    }

    /// Builds new tables beside the present ones, in constant memory.
    pub fn stage_files(&self, pieces: impl Iterator<Item = FilePiece>) -> Result<Staged> {
        let folder = self.staging_folder()?;
        let head = receive(pieces, folder.path())?;
        // The tables' own cache may have sound blocks of the same files, which would hide any harm.
        let options = options(&Cache::new_lru_cache(CHECK_CACHE_BYTES));
        let db = DB::open_for_read_only(&options, folder.path(), false)?;
        if db.get(Head::KEY)?.map(|own| Head::decode(&own)).transpose()?.as_ref() != Some(&head) {
            return Err(Error::Damaged(format!("the files are not those of level {}", head.level)));
        }
        check(&tallies_of(&db)?, &head)?;
        drop(db);
        Ok(Staged { folder, head })
    }
}
