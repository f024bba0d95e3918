//! A folder on this machine.

use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::OFlags;
use tokio::fs::{self, File};
use tokio::io::AsyncWriteExt;

use super::Listed;
use crate::engine::store::blocking;

pub(super) struct Folder(pub PathBuf);

/// A link is not followed, or whoever can write to the folder could have the node read any file.
async fn look_at(path: &Path) -> Result<Option<Listed>> {
    let listed = |metadata: Metadata| Listed {
        modified_ns: (metadata.mtime() as u64)
            .wrapping_mul(1_000_000_000)
            .wrapping_add(metadata.mtime_nsec() as u64),
        name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        size: metadata.len(),
        is_plain: metadata.is_file(),
    };
    match fs::symlink_metadata(path).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        metadata => Ok(Some(metadata?).filter(|it| !it.is_dir()).map(listed)),
    }
}

/// Only the processes that this one may look into are known.
fn is_open_for_writing(path: &Path) -> bool {
    const OWNER_WRITE: u32 = 0o200;
    let entries = |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries("/proc".into()).flat_map(|process| entries(process.path().join("fd"))).any(|link| {
        std::fs::read_link(link.path()).is_ok_and(|target| target == path)
            && link.metadata().is_ok_and(|link| link.mode() & OWNER_WRITE != 0)
    })
}

impl Folder {
    pub async fn list(&self) -> Result<Vec<Listed>> {
        let (mut entries, mut files) = (fs::read_dir(&self.0).await?, Vec::new());
        while let Some(entry) = entries.next_entry().await? {
            if entry.file_name().to_str().is_none() {
                anyhow::bail!("the name {:?} is not UTF-8", entry.file_name());
            }
            files.extend(look_at(&entry.path()).await?);
        }
        Ok(files)
    }

    pub async fn is_at_rest(&self, file: &Listed) -> Result<bool> {
        let path = fs::canonicalize(&self.0).await?.join(&file.name);
        let of_writers = path.clone();
        let is_open = blocking(move || is_open_for_writing(&of_writers)).await;
        Ok(!is_open && look_at(&path).await?.as_ref() == Some(file))
    }

    pub async fn read(&self, name: &str) -> Result<File> {
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
        Ok(File::options().read(true).custom_flags(flags).open(self.0.join(name)).await?)
    }

    pub async fn create(&self, name: &str) -> Result<File> {
        Ok(File::options().write(true).create_new(true).mode(0o640).open(self.0.join(name)).await?)
    }

    pub async fn finish(&self, mut file: File) -> Result<()> {
        file.flush().await?;
        Ok(file.sync_all().await?)
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<()> {
        fs::rename(self.0.join(from), self.0.join(to)).await?;
        Ok(File::open(&self.0).await?.sync_all().await?)
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        Ok(fs::remove_file(self.0.join(name)).await?)
    }
}
