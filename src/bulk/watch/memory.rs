//! What a watch remembers of the files in its place, and what follows from that for each.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;

use crate::bulk::ledger::SEEN_FILES;
use crate::bulk::place::Listed;
use crate::engine::store::{self, Read};
use crate::proto::internal::SeenFile;

/// What programs call a file until it is whole.
const UNFINISHED_ENDINGS: [&str; 6] =
    [".tmp", ".part", ".partial", ".filepart", ".crdownload", "~"];

const IS_EMPTY: &str = "it is empty";

pub(super) fn name_key(location: &str, name: &str) -> Vec<u8> {
    SEEN_FILES.key(format!("{location}\0{name}").as_bytes())
}

/// The same for a file that has been moved or renamed, which keeps its time.
pub(super) fn content_key(seen: &SeenFile) -> Vec<u8> {
    let numbers = [0, seen.size, seen.modified_ns / 1_000_000_000, seen.hash];
    SEEN_FILES.key(numbers.map(u64::to_be_bytes).as_flattened())
}

/// One look at a place.
pub(super) struct Look {
    pub files: BTreeSet<Listed>,
    names: BTreeSet<String>,
    pub seen: BTreeMap<String, SeenFile>,
}

impl Look {
    pub fn new(tables: &dyn Read, location: &str, files: BTreeSet<Listed>) -> store::Result<Self> {
        let (start, mut seen) = (name_key(location, ""), BTreeMap::new());
        for row in tables.scan(&start, &[&start[..], &[u8::MAX]].concat()) {
            let (key, value) = row?;
            seen.insert(
                String::from_utf8_lossy(&key[start.len()..]).into(),
                SeenFile::decode(value)?,
            );
        }
        Ok(Self { names: files.iter().map(|file| file.name.clone()).collect(), files, seen })
    }

    /// Those that it has known, and now misses for the first time.
    pub fn newly_gone(&self) -> Vec<(String, SeenFile)> {
        let gone =
            self.seen.iter().filter(|(name, seen)| !seen.is_gone && !self.names.contains(*name));
        gone.map(|(name, seen)| (name.clone(), SeenFile { is_gone: true, ..*seen })).collect()
    }

    /// Those that are empty, and so may be the start of an upload. Their time is their place in the order.
    pub fn newly_begun(&self) -> Vec<(String, SeenFile)> {
        let is_new = |file: &&Listed| self.seen.get(&file.name).is_none_or(|seen| seen.is_gone);
        let begun = self
            .files
            .iter()
            .filter(|file| file.size == 0 && file.reason_to_pass_over() == Some(IS_EMPTY))
            .filter(is_new);
        begun
            .map(|file| {
                (
                    file.name.clone(),
                    SeenFile {
                        modified_ns: file.modified_ns,
                        had_no_effect: true,
                        ..Default::default()
                    },
                )
            })
            .collect()
    }

    /// When the file began to come.
    pub fn begun_ns(&self, file: &Listed) -> u64 {
        let empty = self.seen.get(&file.name).filter(|seen| seen.size == 0 && !seen.is_gone);
        empty.map_or(file.modified_ns, |seen| seen.modified_ns)
    }

    /// Why it is not imported, although it is of a kind that would be.
    pub fn reason_to_leave(&self, file: &Listed) -> Option<&'static str> {
        let seen = self.seen.get(&file.name).filter(|_| self.is_known(file))?;
        let late = seen
            .is_late
            .then_some("a later file had been imported; to import it all the same, touch it");
        late.or(seen.is_repeat.then_some("it has been written again as it was imported; to import it anew, delete its log and touch it"))
    }

    /// Whether pdba has written it.
    pub fn is_own(&self, file: &Listed) -> bool {
        file.name.starts_with(".pdba-")
            || file.name.strip_suffix(".log").is_some_and(|name| self.seen.contains_key(name))
    }

    /// Whether its name has been here before, but not this file. A place that was out of reach for a while comes
    /// back with its times and its logs. A client that clears up between two looks takes the log away too.
    pub fn has_come_again(&self, file: &Listed) -> bool {
        let Some(seen) = self.seen.get(&file.name) else { return false };
        let lacks_log = !self.names.contains(&format!("{}.log", file.name));
        [seen.is_gone, lacks_log, !file.has_stamp_of(seen)].into_iter().filter(|sign| *sign).count()
            >= 2
    }

    /// Whether it is just as it was when the watch last dealt with it.
    pub fn is_known(&self, file: &Listed) -> bool {
        self.seen.get(&file.name).is_some_and(|seen| file.has_stamp_of(seen))
            && !self.has_come_again(file)
    }

    /// The job of the file that failed under its name, if later files are waiting for it.
    pub fn failed_job(&self, file: &Listed) -> Option<u64> {
        self.seen.get(&file.name).map(|seen| seen.failed_job).filter(|job| *job != 0)
    }
}

impl Listed {
    /// Sorts `d_9` before `d_10`.
    pub(super) fn name_in_order(&self) -> Vec<(usize, &[u8])> {
        let runs = self.name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
        runs.map(|run| (run.len(), run)).collect()
    }

    fn has_stamp_of(&self, seen: &SeenFile) -> bool {
        (self.size, self.modified_ns) == (seen.size, seen.modified_ns)
    }

    pub(super) fn reason_to_pass_over(&self) -> Option<&'static str> {
        let name = self.name.to_ascii_lowercase();
        if !self.is_plain {
            Some("it is a link, or no plain file")
        } else if name.starts_with(['.', '~'])
            || UNFINISHED_ENDINGS.iter().any(|it| name.ends_with(it))
        {
            Some("its name is that of a hidden or unfinished file")
        } else if name.ends_with(".log") {
            Some("its name is that of a result log")
        } else {
            (self.size == 0).then_some(IS_EMPTY)
        }
    }
}
