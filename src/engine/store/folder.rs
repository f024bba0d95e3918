//! A node's data folder: its format marker, its lock, and the small files in it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, bail};
use xxhash_rust::xxh3::xxh3_64;

use super::{Error, FORMAT};

const MARKER: &str = "FORMAT";
const MARKER_UNFINISHED: &str = "FORMAT.new";
const SET_ASIDE: &str = "damaged";
const MARKER_TEXT: &str = "pdba data folder, format ";

/// A data folder that no other process can open while this value or a clone lives.
#[derive(Clone)]
pub(crate) struct Folder {
    path: PathBuf,
    lock: Arc<File>,
    format: Arc<AtomicU32>,
}

impl Folder {
    /// The small file that says who the node is.
    pub const IDENTITY: &str = "identity";

    /// Opens a data folder, or makes one if `path` is missing or empty.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Self::claim(path).with_context(|| format!("cannot use the data folder {}", path.display()))
    }

    fn claim(path: &Path) -> anyhow::Result<Self> {
        if path.is_file() {
            bail!("it is a file");
        }
        create_durably(path)?;
        if rustix::fs::access(path, rustix::fs::Access::WRITE_OK) == Err(rustix::io::Errno::ACCESS)
        {
            bail!(
                "this user may not write to it; if another has made or restored it, change its owner with chown -R"
            );
        }
        let lock = File::open(path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!("it is locked by another pdba process"),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let is_ours = || read_checked(&path.join(Self::IDENTITY)).is_ok_and(|it| it.is_some());
        let format = match fs::read(path.join(MARKER)) {
            marker if !marker.as_ref().is_ok_and(|it| is_marker(it)) && is_ours() => {
                tracing::warn!("the file {MARKER} is lost or damaged, and is written again");
                // Only the log of format 1 has this file.
                let format = if path.join("log/CURRENT").exists() { 1 } else { FORMAT };
                write_marker(path, format).map(|()| format)?
            }
            Ok(marker) => check_marker(&marker)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                check_empty(path)?;
                write_marker(path, FORMAT).map(|()| FORMAT)?
            }
            Err(error) => return Err(error.into()),
        };
        Ok(Self { path: path.to_owned(), lock: lock.into(), format: Arc::new(format.into()) })
    }

    pub fn format(&self) -> u32 {
        self.format.load(Ordering::Relaxed)
    }

    /// From here on no earlier release opens the folder.
    pub fn raise_format(&self) -> io::Result<()> {
        write_marker(&self.path, FORMAT).map(|()| self.format.store(FORMAT, Ordering::Relaxed))
    }

    /// Whether it has been deleted, emptied, moved or mounted over since it was opened.
    pub fn has_vanished(&self) -> bool {
        let identity = |folder: fs::Metadata| (folder.dev(), folder.ino());
        let is_in_place = || {
            fs::metadata(self.path.join(MARKER))?;
            io::Result::Ok(identity(fs::metadata(&self.path)?) == identity(self.lock.metadata()?))
        };
        match is_in_place() {
            Ok(is_in_place) => !is_in_place,
            Err(error) => {
                [io::ErrorKind::NotFound, io::ErrorKind::NotADirectory].contains(&error.kind())
            }
        }
    }

    /// The path of a folder inside, which is made if it is missing.
    pub fn subfolder(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.path.join(name);
        create_durably(&path)?;
        Ok(path)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Replaces a small file, all or nothing.
    pub fn write(&self, name: &str, content: &[u8]) -> io::Result<()> {
        write_checked(&self.path.join(name), content)
    }

    /// What [`Self::write`] wrote, unless it is missing or damaged.
    pub fn read(&self, name: &str) -> Option<Vec<u8>> {
        read_checked(&self.path.join(name)).ok()?
    }

    /// Takes a subfolder out of use. The first of its name is kept, as it may be the last copy.
    pub fn set_aside(&self, name: &str) -> io::Result<()> {
        let (from, to) = (self.subfolder(name)?, self.subfolder(SET_ASIDE)?.join(name));
        if to.exists() {
            fs::remove_dir_all(from)?
        } else {
            rename_durably(&from, &to)?
        }
        File::open(&self.path)?.sync_all()
    }

    pub fn discard_set_aside(&self) -> io::Result<()> {
        let path = self.path.join(SET_ASIDE);
        if path.exists() { fs::remove_dir_all(path) } else { Ok(()) }
    }
}

fn write_checked(path: &Path, content: &[u8]) -> io::Result<()> {
    replace(path, &[content, &xxh3_64(content).to_le_bytes()].concat())
}

/// `None` if the file is damaged.
fn read_checked(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let stored = fs::read(path)?;
    let sound = stored.split_last_chunk().filter(|(it, hash)| xxh3_64(it).to_le_bytes() == **hash);
    Ok(sound.map(|(content, _)| content.to_vec()))
}

fn is_marker(bytes: &[u8]) -> bool {
    let number = bytes.trim_ascii().strip_prefix(MARKER_TEXT.as_bytes());
    number.is_some_and(|it| !it.is_empty() && it.iter().all(u8::is_ascii_digit))
}

fn check_marker(marker: &[u8]) -> anyhow::Result<u32> {
    let marker = String::from_utf8_lossy(marker);
    match marker.trim().strip_prefix(MARKER_TEXT).map(str::parse) {
        Some(Ok(format)) if format > FORMAT => Err(Error::NewerFormat(format).into()),
        Some(Ok(format)) => Ok(format),
        _ => bail!("it is not a pdba data folder: its {MARKER} file is something else's"),
    }
}

fn check_empty(path: &Path) -> anyhow::Result<()> {
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name();
        if name != MARKER_UNFINISHED && name != "lost+found" {
            bail!("it is not empty and not a pdba data folder (it holds {name:?})");
        }
    }
    Ok(())
}

fn write_marker(path: &Path, format: u32) -> io::Result<()> {
    replace(&path.join(MARKER), format!("{MARKER_TEXT}{format}\n").as_bytes())
}

/// Replaces a file, all or nothing.
pub(crate) fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = File::create(&unfinished)?;
    file.write_all(content)?;
    file.sync_all()?;
    rename_durably(&unfinished, path)
}

pub(crate) fn create_durably(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_durably(parent(path))?;
    fs::create_dir_all(path)?;
    File::open(parent(path))?.sync_all()
}

pub(crate) fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    File::open(parent(to))?.sync_all()
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
