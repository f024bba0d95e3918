//! The log's files against a plain list, through restarts, torn writes and every kind of damage.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::disk::Disk;
use super::mark::Mark;
use super::*;
use crate::proto::internal as pb;

const SECTOR_BYTES: usize = 512;

type Files = BTreeMap<PathBuf, Vec<u8>>;

struct Lab {
    disk: Option<Disk>,
    folder: Folder,
    random: StdRng,
    /// What the log must hold, by index.
    entries: BTreeMap<u64, Bytes>,
    next: u64,
    _root: TempDir,
}

impl Lab {
    fn new(seed: u64) -> Self {
        let _root = TempDir::new().unwrap();
        let (folder, random) = (Folder::open(_root.path()).unwrap(), StdRng::seed_from_u64(seed));
        let mut lab = Self { disk: None, folder, random, entries: BTreeMap::new(), next: 0, _root };
        lab.reopen().unwrap();
        lab
    }

    fn reopen(&mut self) -> io::Result<()> {
        self.disk = None;
        let path = self.folder.subfolder(FOLDER)?;
        self.disk = Some(Disk::open(&path, &self.folder, 1 << 20, Pace::default())?);
        Ok(())
    }

    fn disk(&mut self) -> &mut Disk {
        self.disk.as_mut().unwrap()
    }

    fn append(&mut self) {
        let entry = |index| {
            let length = 1 << self.random.random_range(1..17);
            let length = self.random.random_range(1..length);
            (index, Bytes::from(vec![self.random.random_range(1..=255); length]))
        };
        let entries = Vec::from_iter((self.next..self.next + 5).map(entry));
        self.disk().append(&entries).unwrap();
        self.next += 5;
        self.entries.extend(entries);
    }

    fn step(&mut self) {
        let first = self.entries.keys().next().copied().unwrap_or(self.next);
        let index = self.random.random_range(first..self.next + 3);
        match self.random.random_range(0..40) {
            0 => {
                self.disk().truncate_from(index).unwrap();
                self.entries.split_off(&index);
                self.next = self.next.min(index);
            }
            1 => {
                self.disk().purge(pb::LogId { term: 1, index }).unwrap();
                self.entries = self.entries.split_off(&(index + 1));
                self.next = self.next.max(index + 1);
            }
            2 => self.disk().save_vote(pb::Vote { term: index, ..Default::default() }).unwrap(),
            _ => self.append(),
        }
    }

    fn held(&mut self) -> Vec<Bytes> {
        let (disk, mut held) = (self.disk(), Vec::new());
        let visit = |entry| Ok((held.push(entry), true).1);
        let start = disk.manifest.purged.map_or(0, |id| id.index + 1);
        disk.segments.visit(start, u64::MAX, visit).unwrap();
        held
    }

    fn holds_all(&mut self) -> bool {
        self.held().iter().eq(self.entries.values())
    }

    /// The mark, the manifest and the segments.
    fn files(&self) -> Files {
        let paths = fs::read_dir(self.folder.path().join(FOLDER)).unwrap().flatten();
        let paths = paths.map(|file| file.path()).chain([self.folder.path().join("synced")]);
        let paths = paths.filter(|path| path.extension().is_none_or(|it| it == "log"));
        paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    }

    fn put_back(&mut self, files: &Files) {
        self.disk = None;
        files.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }
}

#[test]
fn it_holds_what_a_list_would_and_its_progress_never_falls() {
    let (mut lab, mut progress) = (Lab::new(1), 0);
    for step in 0..1000 {
        lab.step();
        if step % 70 == 0 {
            lab.reopen().unwrap();
        }
        assert!(step % 10 != 0 || lab.holds_all(), "after step {step}");
        assert!(std::mem::replace(&mut progress, lab.disk().progress()) <= progress);
    }
}

#[test]
fn any_sectors_of_the_last_write_may_be_lost() {
    let mut lab = Lab::new(2);
    for round in 0..100 {
        (0..lab.random.random_range(0..12)).for_each(|_| lab.step());
        let (before, synced, next) = (lab.files(), lab.entries.len(), lab.next);
        lab.append();
        let mut after = lab.files();
        let mark = lab.folder.path().join("synced");
        after.insert(mark.clone(), before[&mark].clone());
        let last = lab.disk().manifest.segments.last().unwrap().number;
        let last = lab.disk().segments.path(last);
        let (mut old, new) = (before.get(&last).cloned().unwrap_or_default(), &after[&last]);
        let length = lab.random.random_range(old.len().min(new.len())..=new.len());
        let length = length.max(lab.disk().manifest.segments.last().unwrap().bytes as usize);
        old.resize(length, 0);
        for (old, new) in old.chunks_mut(SECTOR_BYTES).zip(new.chunks(SECTOR_BYTES)) {
            if lab.random.random_ratio(19, 20) {
                old.copy_from_slice(&new[..old.len()]);
            }
        }
        after.insert(last, old);
        lab.put_back(&after);
        lab.reopen().unwrap_or_else(|error| panic!("round {round}: {error}"));
        lab.next = next + (lab.held().len() - synced) as u64;
        lab.entries.split_off(&lab.next);
        assert!(lab.holds_all(), "round {round}");
    }
}

#[test]
fn a_file_that_is_missing_shortened_zeroed_flipped_or_older_is_damage() {
    let mut lab = Lab::new(3);
    (0..30).for_each(|_| lab.append());
    lab.reopen().unwrap();
    let older = lab.files();
    (0..30).for_each(|_| lab.append());
    lab.disk().save_vote(pb::Vote::default()).unwrap();
    lab.append();
    let sound = lab.files();
    assert!(sound.len() > 5);
    let is_of_log = |path: &&PathBuf| path.parent().unwrap().ends_with(FOLDER);
    for path in sound.keys().filter(is_of_log) {
        let bytes = &sound[path];
        let mut flipped = bytes.clone();
        flipped[0] ^= 1;
        let old = older.get(path).filter(|old| *old != bytes).cloned();
        let harmed = [bytes[..8].to_vec(), Vec::new(), vec![0; bytes.len()], flipped];
        for harmed in harmed.into_iter().chain(old).map(Some).chain([None]) {
            lab.put_back(&sound);
            harmed.map_or_else(|| fs::remove_file(path), |it| fs::write(path, it)).unwrap();
            let error = lab.reopen().unwrap_err().to_string();
            let name = path.file_name().unwrap().to_str().unwrap();
            assert!(error.starts_with(&format!("damaged data: log/{name}")), "{error}");
        }
    }

    lab.put_back(&sound);
    lab.put_back(&older.into_iter().filter(|(path, _)| is_of_log(&path)).collect());
    assert!(lab.reopen().unwrap_err().to_string().contains("older than it was"));
    lab.put_back(&sound);
    lab.reopen().unwrap();
    assert!(lab.holds_all());
}

#[test]
fn a_torn_change_to_the_manifest_leaves_the_one_before() {
    let mut lab = Lab::new(6);
    let vote = |term| pb::Vote { term, ..Default::default() };
    let state = pb::NodeState { fault: "x".repeat(30_000), ..Default::default() };
    lab.disk().save_node_state(state).unwrap();
    for term in (1..40).step_by(2) {
        lab.disk().save_vote(vote(term)).unwrap();
        let (mut files, path) = (lab.files(), lab.folder.path().join("log/manifest"));
        lab.disk().save_vote(vote(term + 1)).unwrap();
        let mut torn = fs::read(&path).unwrap();
        if term % 3 == 0 && torn.len() > files[&path].len() {
            let end = torn.len() - 100;
            torn[end..].fill(0);
            files.insert(path, torn);
            lab.put_back(&files);
            lab.reopen().unwrap();
            assert_eq!(lab.disk().manifest.vote, Some(vote(term)));
        }
    }
}

#[test]
fn without_the_mark_a_later_record_still_shows_damage() {
    let mut lab = Lab::new(4);
    lab.disk().append(&[(0, "first".into())]).unwrap();
    lab.disk().append(&[(1, "second".into())]).unwrap();
    let (mut files, path) = (lab.files(), lab.disk().segments.path(1));
    files.get_mut(&path).unwrap()[..40].fill(0);
    lab.put_back(&files);
    Mark::remove(&lab.folder).unwrap();
    assert!(lab.reopen().unwrap_err().to_string().contains("synced at byte 0"));
}

#[test]
fn a_file_that_goes_or_shrinks_while_the_log_is_open_is_noticed() {
    let mut lab = Lab::new(5);
    lab.append();
    let segments = lab.disk().segments.clone();
    segments.check_files().unwrap();
    fs::write(segments.path(1), "").unwrap();
    assert!(segments.check_files().unwrap_err().to_string().contains("shorter"));
    fs::rename(segments.path(1), segments.path(2)).unwrap();
    fs::write(segments.path(1), [0; 1 << 20]).unwrap();
    assert!(segments.check_files().unwrap_err().to_string().contains("replaced"));
    fs::remove_file(segments.path(1)).unwrap();
    assert!(segments.check_files().unwrap_err().to_string().contains("missing"));
}
