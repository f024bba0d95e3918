//! A folder that files come from or go to: on this machine, or on an SFTP server.

mod folder;
mod sftp;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use crate::proto::v1 as pb;
use folder::Folder;
use sftp::Sftp;

/// Anything but a folder. They are ordered by age.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Listed {
    pub modified_ns: u64,
    pub name: String,
    pub size: u64,
    pub is_plain: bool,
}

enum Kind {
    Folder(Folder),
    Sftp(Box<Sftp>),
}

pub(super) struct Place {
    location: String,
    kind: Kind,
}

macro_rules! either {
    ($place:expr, $it:ident => $call:expr) => {
        match &$place.kind {
            Kind::Folder($it) => $call,
            Kind::Sftp($it) => $call,
        }
    };
}

impl Place {
    pub async fn open(place: &pb::Place) -> Result<Self> {
        let pb::Place { location, host_key, identity_file, password_file } = place;
        let kind = if let Some(rest) = location.strip_prefix("sftp://") {
            Kind::Sftp(Box::new(Sftp::connect(rest, place).await?))
        } else {
            ensure!(
                location.starts_with('/'),
                "a place is an absolute path, or sftp://USER@HOST[:PORT]/PATH"
            );
            let has_login =
                [host_key, identity_file, password_file].iter().any(|it| !it.is_empty());
            ensure!(!has_login, "a host key, identity or password is only for an sftp:// place");
            Kind::Folder(Folder(location.into()))
        };
        Ok(Self { location: location.clone(), kind })
    }

    pub async fn list(&self) -> Result<Vec<Listed>> {
        either!(self, it => it.list().await)
            .with_context(|| format!("cannot list {}", self.location))
    }

    /// Whether the file is still as it was listed, and no writer is known to have it open.
    pub async fn is_at_rest(&self, file: &Listed) -> Result<bool> {
        either!(self, it => it.is_at_rest(file).await).context("cannot look at it")
    }

    pub async fn read(&self, name: &str) -> Result<Box<dyn AsyncRead + Send + Unpin>> {
        either!(self, it => Ok(Box::new(it.read(name).await.context("cannot open it")?)))
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        either!(self, it => it.remove(name).await)
    }

    /// Writes a file that takes its name only once all of it is on disk, and gives its size.
    pub async fn write_whole(
        &self,
        name: &str,
        content: impl Stream<Item = Result<Bytes>> + Unpin,
    ) -> Result<u64> {
        let unfinished = format!(".pdba-{:016x}.part", xxhash_rust::xxh3::xxh3_64(name.as_bytes()));
        // An active that died may have left one.
        _ = self.remove(&unfinished).await;
        let write = async {
            either!(self, it => {
                let mut file = it.create(&unfinished).await?;
                let size = copy(content, &mut file).await?;
                file.sync_all().await?;
                file.shutdown().await?;
                it.rename(&unfinished, name).await.map(|()| size)
            })
        };
        let written = write.await;
        if written.is_err() {
            _ = self.remove(&unfinished).await;
        }
        written.with_context(|| format!("cannot write to {}", self.location))
    }
}

async fn copy(
    mut content: impl Stream<Item = Result<Bytes>> + Unpin,
    file: &mut (impl AsyncWrite + Unpin),
) -> Result<u64> {
    let mut size = 0;
    while let Some(piece) = content.try_next().await? {
        file.write_all(&piece).await?;
        size += piece.len() as u64;
    }
    file.flush().await?;
    Ok(size)
}
