//! What the preloaded shim lets a test do to a node: cut its power, stall its disk, step its clock.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use bytes::Buf;
use rand::RngExt;
use rand::rngs::StdRng;

use super::disk::paths_under;
use super::{Node, run, this_build};

const SECTOR_BYTES: u64 = 512;

static SHIM: LazyLock<PathBuf> = LazyLock::new(|| {
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).join("machine.so");
    // Renamed into place, since the nodes of another run may have it loaded.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=cdylib", "-O", "tests/shim/machine.rs", "-o"]);
    run(rustc.arg(folder.path().join("machine.so")), b"").ok();
    fs::rename(folder.path().join("machine.so"), &built).unwrap();
    built
});

/// As the shim names a file.
fn key(path: &Path) -> String {
    let file = path.metadata().unwrap();
    let created = file.created().ok().and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
    format!("{}-{}", file.ino(), created.unwrap_or_default().as_nanos())
}

/// Puts back each sector of `old`, or leaves it.
fn tear(file: &File, mut offset: u64, mut old: &[u8], random: &mut StdRng) {
    while !old.is_empty() {
        let in_sector = old.len().min((SECTOR_BYTES - offset % SECTOR_BYTES) as usize);
        if random.random() {
            file.write_all_at(&old[..in_sector], offset).unwrap();
        }
        (offset, old) = (offset + in_sector as u64, &old[in_sector..]);
    }
}

struct Outage<'a> {
    node: &'a Node,
    /// Each file's length and each folder's entries, as they were last synced.
    synced: HashMap<&'a str, &'a str>,
    random: &'a mut StdRng,
    /// The release of format 1 bears neither a torn write nor the loss of a new name.
    is_gentle: bool,
}

impl Outage<'_> {
    /// A name that was not synced may be lost, and a file that was renamed then has its old one.
    fn in_folder(&mut self, folder: &Path) {
        let listed = self.synced.get(&*key(folder)).copied().unwrap_or_default();
        let listed = Vec::from_iter(listed.split(' ').filter_map(|entry| entry.split_once(':')));
        for entry in Vec::from_iter(fs::read_dir(folder).unwrap().flatten()) {
            let (mut path, inode) = (entry.path(), entry.metadata().unwrap().ino().to_string());
            let is_unsynced = listed.iter().all(|(_, name)| entry.file_name() != *name);
            if is_unsynced && !self.is_gentle && self.random.random() {
                let old = listed.iter().find(|(listed, _)| *listed == inode);
                let Some(old) = old.map(|(_, name)| folder.join(name)).filter(|it| !it.exists())
                else {
                    fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
                    continue;
                };
                fs::rename(std::mem::replace(&mut path, old.clone()), old).unwrap();
            }
            if path.is_dir() { self.in_folder(&path) } else { self.in_file(&path) }
        }
    }

    fn in_file(&mut self, path: &Path) {
        let (file, key) = (File::options().write(true).open(path).unwrap(), key(path));
        let undo = self.node.path("shim").join(format!("overwritten-{key}"));
        let (stored, mut writes) = (fs::read(&undo).unwrap_or_default(), Vec::new());
        let mut rest = &stored[..];
        while let (Ok(offset), Ok(length)) = (rest.try_get_u64_le(), rest.try_get_u64_le()) {
            writes.extend(rest.split_off(..length as usize).map(|old| (offset, old)));
        }
        writes.into_iter().rev().for_each(|(offset, old)| tear(&file, offset, old, self.random));
        _ = fs::remove_file(undo);

        let length = file.metadata().unwrap().len();
        let synced = self.synced.get(&*key).map_or(0, |it| it.parse().unwrap()).min(length);
        let most = length.min(synced + (1 << 20));
        let kept = [synced, self.random.random_range(synced..=most), most];
        let kept = if self.is_gentle { synced } else { kept[self.random.random_range(0..3)] };
        file.set_len(kept).unwrap();
        tear(&file, synced, &vec![0; (kept - synced) as usize], self.random);
    }
}

impl Node {
    /// Must come before the node's first start, for all else in this file.
    pub fn preload_shim(&mut self) {
        fs::create_dir(self.path("shim")).unwrap();
        self.env.extend([("LD_PRELOAD", SHIM.clone()), ("SHIM", self.path("shim"))]);
    }

    /// Sets one of the faults that the shim names.
    pub fn set_in_shim(&self, name: &str, value: impl ToString) {
        fs::write(self.path("shim/next"), value.to_string()).unwrap();
        fs::rename(self.path("shim/next"), self.path("shim").join(name)).unwrap();
    }

    pub fn clear_in_shim(&self, name: &str) {
        fs::remove_file(self.path("shim").join(name)).unwrap();
    }

    /// Does to a killed node's folder what a power loss may: of all that was not synced, any sector
    /// is old or zero, any length is short, and any name is gone.
    pub fn lose_unsynced(&self, random: &mut StdRng) {
        let journal = fs::read_to_string(self.path("shim/synced")).unwrap();
        let synced = journal.lines().filter_map(|line| line.split_once('=')).collect();
        let is_gentle = self.program != this_build();
        Outage { node: self, synced, random, is_gentle }.in_folder(&self.path("data"));
        self.sync_all();
    }

    /// Whether all that the node notes of its levels has been on its disk, unchanged, for two seconds.
    pub fn has_noted_all(&self, with_released: bool) -> bool {
        let read = || ["synced", "released"].map(|it| fs::read(self.path("data").join(it)).ok());
        let before = read();
        std::thread::sleep(std::time::Duration::from_secs(2));
        let unsynced = format!("overwritten-{}", key(&self.path("data/synced")));
        // An idle node writes the same again each second, and syncs that half a second later.
        let is_synced = || !self.path("shim").join(&unsynced).exists();
        super::eventually("its mark is synced", || is_synced().then_some(()));
        before == read() && before[1].is_some() == with_released
    }

    /// Has the shim count all of the folder as synced, as it is after a test has changed it.
    pub fn sync_all(&self) {
        let data = self.path("data");
        run(Command::new("sync").arg(&data).args(paths_under(&data)).envs(self.env.clone()), b"")
            .ok();
    }
}
