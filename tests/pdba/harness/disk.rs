//! What can happen to a node's disk: damage to a file, a folder put back, running out of room.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use super::{Node, run};

/// Files and folders.
pub(super) fn paths_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| paths_under(&path).into_iter().chain([path])).collect()
}

/// What can become of a file that had been synced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Missing,
    Shortened,
    Zeroed,
    /// It is replaced by what [`Node::copy_folder`] has kept.
    Older,
}

impl Harm {
    pub const ALL: [Self; 4] = [Self::Missing, Self::Shortened, Self::Zeroed, Self::Older];
}

pub fn flip_byte(path: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

impl Node {
    /// Keeps a copy of the folder of a node that is not running, or is stopped by a signal.
    pub fn copy_folder(&self) -> PathBuf {
        _ = fs::remove_dir_all(self.path("copy"));
        let mut copy = Command::new("cp");
        run(
            copy.args(["-rL", "--sparse=always"]).args([self.path("data"), self.path("copy")]),
            b"",
        )
        .ok();
        self.path("copy")
    }

    /// Replaces all that the folder holds.
    pub fn put_back(&self, copy: &Path) {
        fs::create_dir_all(self.path("data")).unwrap();
        self.wipe();
        run(Command::new("cp").arg("-r").args([copy.join("."), self.path("data/")]), b"").ok();
    }

    /// `file` is in the folder.
    pub fn harm(&self, file: &Path, harm: Harm) {
        let bytes = fs::read(file).unwrap();
        let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0);
        let older = self.path("copy").join(file.strip_prefix(self.path("data")).unwrap());
        match harm {
            Harm::Missing => fs::remove_file(file),
            Harm::Shortened => fs::write(file, &bytes[..used / 2]),
            Harm::Zeroed => fs::write(file, vec![0; bytes.len()]),
            Harm::Older => fs::write(file, fs::read(older).unwrap_or_default()),
        }
        .unwrap();
    }

    /// The files with this extension under `data/log` or `data/tables` that hold anything, oldest first.
    pub fn files(&self, part: &str, extension: &str) -> Vec<PathBuf> {
        let mut files = paths_under(&self.path("data").join(part));
        files.retain(|path| {
            path.extension().is_some_and(|it| it == extension) && path.metadata().unwrap().len() > 0
        });
        files.sort();
        files
    }
}

/// A small file system of the node's own, mounted in a namespace that ends with this value.
pub struct SmallDisk {
    keeper: Child,
    root: PathBuf,
}

impl SmallDisk {
    pub fn under(node: &mut Node) -> Self {
        let mount_point = node.path("disk");
        fs::create_dir(&mount_point).unwrap();
        let mut keeper = Command::new("unshare");
        keeper.args(["--map-root-user", "--mount", "sh", "-c"]);
        keeper.arg("mount -t tmpfs -o size=256m disk \"$0\" && echo mounted && exec cat");
        keeper.arg(&mount_point).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut keeper = keeper.spawn().unwrap();
        let said = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        let root = PathBuf::from(format!("/proc/{}/root{}", keeper.id(), mount_point.display()));
        let disk = Self { keeper, root };
        assert!(said.is_some(), "this test needs user namespaces, to mount a small disk");
        fs::create_dir(disk.root.join("data")).unwrap();
        symlink(disk.root.join("data"), node.path("data")).unwrap();
        node.flags.extend(["--reserve-mib".into(), "48".into()]);
        disk
    }

    /// Takes all the room that there is at this moment.
    pub fn fill(&self) {
        let mut file =
            File::options().create(true).append(true).open(self.root.join("filler")).unwrap();
        let disk = rustix::fs::statvfs(&self.root).unwrap();
        let free = disk.f_bavail * disk.f_frsize;
        let end = file.metadata().unwrap().len();
        let most = free.saturating_sub(1 << 20).max(1);
        _ = rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), end, most);
        _ = file.write_all(&vec![0; free.min(1 << 20) as usize]);
    }

    pub fn make_room(&self) {
        fs::remove_file(self.root.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        _ = (self.keeper.kill(), self.keeper.wait());
    }
}
