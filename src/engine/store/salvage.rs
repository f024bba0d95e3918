//! Opening tables whose RocksDB manifest was torn by a power loss.
//!
//! RocksDB bears a last record that is short, but takes one with a sector of zeros for damage. Its
//! records are whole changes to the set of files, so without the last the tables are as they were a
//! flush or a compaction earlier. That is tried on links to the files, which leaves these as they are.

use std::fs::{self, File};
use std::path::Path;

use rocksdb::{DB, LogLevel, Options};

use super::folder::rename_durably;
use super::generation::{CURRENT, is_rows, newest, paths_in};
use super::{Head, Result, Store};

const BLOCK_BYTES: usize = 32 << 10;
/// A checksum of four bytes, a length of two, and a type.
const HEADER_BYTES: usize = 7;
/// One write may hold several records.
const RECORDS_TORN_MAX: usize = 4;

/// Where the records begin, as far as their headers can be followed.
fn record_starts(manifest: &[u8]) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(0), |start| {
        let &[.., low, high, kind] = manifest.get(*start..)?.first_chunk::<HEADER_BYTES>()?;
        let length = (kind != 0).then_some(usize::from(u16::from_le_bytes([low, high])))?;
        let end = start + HEADER_BYTES + length;
        let left_in_block = BLOCK_BYTES - end % BLOCK_BYTES;
        Some(if left_in_block < HEADER_BYTES { end + left_in_block } else { end })
    })
    .filter(|start| *start < manifest.len())
}

impl Store {
    /// Puts an earlier state in force if there is one that opens and `is_enough`, and says whether.
    pub fn salvage(root: &Path, is_enough: impl Fn(&Head) -> bool) -> Result<bool> {
        let number = newest(&paths_in(root)?);
        let damaged = root.join(number.to_string());
        let name = fs::read_to_string(damaged.join(CURRENT))?.trim_end().to_owned();
        let manifest = fs::read(damaged.join(&name))?;
        let starts = Vec::from_iter(record_starts(&manifest));
        for &end in starts.iter().rev().take(RECORDS_TORN_MAX) {
            let copy = tempfile::Builder::new().prefix("salvage-").tempdir_in(root)?;
            for path in paths_in(&damaged)?.into_iter().filter(|path| is_rows(path)) {
                fs::hard_link(&path, copy.path().join(path.file_name().unwrap_or_default()))?;
            }
            fs::write(copy.path().join("MANIFEST-000001"), &manifest[..end])?;
            fs::write(copy.path().join(CURRENT), "MANIFEST-000001\n")?;
            if head_of(copy.path()).is_some_and(|head| is_enough(&head)) {
                for path in paths_in(copy.path())?.into_iter().chain([copy.path().into()]) {
                    File::open(path)?.sync_all()?;
                }
                rename_durably(&copy.keep(), &root.join((number + 1).to_string()))?;
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn head_of(path: &Path) -> Option<Head> {
    let mut options = Options::default();
    options.set_log_level(LogLevel::Warn);
    let stored = DB::open(&options, path).ok()?.get(Head::KEY).ok()?;
    stored.map_or(Some(Head::default()), |stored| Head::decode(&stored).ok())
}
