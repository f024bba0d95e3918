//! The files in a card's folder.
//!
//! - `served` is one sector, which is overwritten in place: the database and the highest level.
//! - `rows-LOAD` has all rows. It is written while they change, so it may be ahead of its level in part.
//! - `levels-LOAD-FIRST` has the levels from `FIRST` on. A level sets whole rows, so replaying it
//!   over rows that have it already does no harm.
//!
//! All are in `frames`. What they add up to is checked against the stream's checksum.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::dsm::copy::Copy;
use crate::engine::store::{self, Error, FORMAT, frames};
use crate::process::faults;
use crate::proto::internal::{Piece, Served};
use crate::proto::v1::Levels;

const SERVED: &str = "served";
const UNFINISHED: &str = "rows.new";
const SECTOR_BYTES: usize = 512;
/// Of each list of ids, so that `served` fits in its sector.
const IDS_KEPT: usize = 16;
/// Synced this often as it is written, so that the levels' syncs never wait for much.
const SYNC_BYTES: usize = 16 << 20;

#[derive(Clone)]
pub(super) struct Files(pub PathBuf);

/// A file of levels that is being written.
pub(super) struct Journal {
    file: File,
    pub path: PathBuf,
}

/// How much there is to replay.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    pub changes: u64,
    pub bytes: u64,
    pub files: usize,
}

impl Backlog {
    pub fn add(&mut self, levels: &Levels) {
        self.changes += levels.levels.iter().map(|it| it.changes.len() as u64 + 1).sum::<u64>();
        self.bytes += prost::Message::encoded_len(levels) as u64;
    }
}

pub(super) struct Stored {
    pub copy: Copy,
    /// As it was when the rows were begun.
    pub served: Served,
    pub backlog: Backlog,
}

fn check_format(served: Served) -> store::Result<Served> {
    if served.format > FORMAT { Err(Error::NewerFormat(served.format)) } else { Ok(served) }
}

fn read_start(file: &mut impl io::Read, what: &str) -> store::Result<Served> {
    check_format(
        frames::read(file, what)?.ok_or_else(|| Error::Damaged(format!("{what} is empty")))?,
    )
}

impl Files {
    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }

    pub fn rows(&self, load: u64) -> PathBuf {
        self.0.join(format!("rows-{load}"))
    }

    pub fn has_served(&self) -> bool {
        self.0.join(SERVED).exists()
    }

    /// Every file of rows or levels, as its load and its first level, which is 0 for rows. In order.
    pub fn list(&self) -> io::Result<Vec<(u64, u64, PathBuf)>> {
        let numbers = |name: &str| match Vec::from_iter(name.split('-'))[..] {
            ["rows", load] => Some((load.parse().ok()?, 0)),
            ["levels", load, first] => Some((load.parse().ok()?, first.parse().ok()?)),
            _ => None,
        };
        let mut all = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            let numbers = entry.file_name().to_str().and_then(numbers);
            all.extend(numbers.map(|(load, first)| (load, first, entry.path())));
        }
        all.sort();
        Ok(all)
    }

    pub fn remove(&self, is_unwanted: impl Fn(u64, u64) -> bool) -> io::Result<()> {
        for (_, _, path) in
            self.list()?.iter().filter(|(load, first, _)| is_unwanted(*load, *first))
        {
            fs::remove_file(path)?;
        }
        self.sync()
    }

    pub fn read_served(&self) -> store::Result<Served> {
        read_start(&mut File::open(self.0.join(SERVED))?, "the note of its level")
    }

    /// It takes no new room, and is never torn.
    pub fn write_served(&self, served: &Served) -> io::Result<()> {
        let mut served = Served { format: FORMAT, ..served.clone() };
        let descent = served.descent.get_or_insert_default();
        descent.retired.clear();
        for ids in [&mut descent.ancestors, &mut served.rivals] {
            ids.drain(ids.len().min(1)..ids.len().saturating_sub(IDS_KEPT).max(ids.len().min(1)));
        }
        let (path, mut sector) = (self.0.join(SERVED), frames::frame(&served).to_vec());
        sector.resize(SECTOR_BYTES, 0);
        match File::options().write(true).open(&path) {
            Ok(file) => file.write_all_at(&sector, 0).and_then(|()| file.sync_data()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => store::replace(&path, &sector),
            Err(error) => Err(error),
        }
    }

    /// It takes the place of any that starts there, whose levels can only have been torn.
    pub fn start_journal(&self, load: u64, first: u64) -> io::Result<Journal> {
        let path = self.0.join(format!("levels-{load}-{first}"));
        let file = File::create(&path)?;
        self.sync().map(|()| Journal { file, path })
    }

    /// Gives a file for [`Self::put_in_force`].
    pub fn write_rows(
        &self,
        served: &Served,
        pieces: impl Iterator<Item = io::Result<Piece>>,
    ) -> io::Result<Unfinished> {
        let unfinished =
            Unfinished(self.0.join(format!("{UNFINISHED}.{:08x}", rand::random::<u32>())));
        let (mut file, mut unsynced) = (File::create(&unfinished.0)?, 0);
        file.write_all(&frames::frame(&Served { format: FORMAT, ..served.clone() }))?;
        for piece in pieces {
            let frame = frames::frame(&piece?);
            file.write_all(&frame)?;
            faults::crash_point("card-writes-rows");
            unsynced += frame.len();
            if unsynced > SYNC_BYTES {
                unsynced = file.sync_data().map(|()| 0)?;
            }
        }
        file.write_all(&frames::end())?;
        file.sync_all().map(|()| unfinished)
    }

    pub fn put_in_force(&self, unfinished: Unfinished, load: u64) -> io::Result<()> {
        store::rename_durably(&unfinished.0, &self.rows(load))?;
        faults::crash_point("card-has-rows");
        Ok(())
    }

    pub fn remove_unfinished(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.0)?.flatten() {
            if entry.file_name().to_string_lossy().starts_with(UNFINISHED) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    pub fn read(&self, load: u64) -> store::Result<Stored> {
        const ROWS: &str = "the file of rows";
        let mut file = BufReader::new(File::open(self.rows(load))?);
        let served = read_start(&mut file, ROWS)?;
        let pieces = std::iter::from_fn(|| frames::read(&mut file, ROWS).transpose());
        let copy = Copy::from_pieces(served.level, pieces)?;
        let mut checksum = served.checksum;
        let mut stored = Stored { copy, served, backlog: Backlog::default() };
        for (_, _, path) in self.list()?.iter().filter(|(of, first, _)| *of == load && *first > 0) {
            stored.replay(path, &mut checksum)?;
        }
        if stored.copy.checksum() != checksum {
            return Err(Error::Damaged("the rows do not match their checksum".into()));
        }
        Ok(stored)
    }
}

impl Stored {
    fn replay(&mut self, path: &Path, checksum: &mut u64) -> store::Result<()> {
        let mut file = BufReader::new(File::open(path)?);
        // The last run may have ended before it synced what this one is about to serve.
        _ = file.get_ref().sync_data();
        self.backlog.files += 1;
        while !file.fill_buf()?.is_empty() {
            let Ok(Some(levels)) = frames::read::<Levels>(&mut file, "a file of levels") else {
                break;
            };
            self.backlog.add(&levels);
            for level in &levels.levels {
                if level.level == self.copy.level + 1 {
                    self.copy.change(&level.changes)?;
                    (self.copy.level, *checksum) = (level.level, level.checksum);
                }
            }
        }
        Ok(())
    }
}

impl Journal {
    pub fn append(&mut self, levels: &Levels) -> io::Result<()> {
        self.file.write_all(&frames::frame(levels))?;
        faults::crash_point("card-writes-levels");
        self.file.sync_data()
    }
}

/// Deleted when it is dropped.
pub(super) struct Unfinished(PathBuf);

impl Drop for Unfinished {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}
