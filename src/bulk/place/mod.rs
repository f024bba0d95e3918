//! A folder that files come from or go to: on this machine, or on an SFTP server.

mod folder;
mod sftp;
mod ssh;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use tokio::io::{AsyncRead, AsyncWriteExt};

use crate::proto::v1 as pb;
use folder::Folder;
use sftp::Sftp;

const PROBE: &str = ".pdba-probe";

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

    async fn remove(&self, name: &str) -> Result<()> {
        either!(self, it => it.remove(name).await)
    }

    /// Fails unless files can be written there. It writes none that it knows it could not remove.
    pub async fn probe(&self) -> Result<()> {
        let cannot = || format!("cannot write to {}", self.location);
        if let Kind::Sftp(server) = &self.kind
            && server.only_takes_files().await.with_context(cannot)?
        {
            return Ok(());
        }
        self.write_whole(PROBE, stream::empty).await?;
        _ = self.remove(PROBE).await;
        Ok(())
    }

    /// Writes a file that takes its name only once all of it is on disk, and gives its size. On a
    /// server that does not allow that, the file has its name from the start.
    pub async fn write_whole<Content: Stream<Item = Result<Bytes>> + Unpin>(
        &self,
        name: &str,
        content: impl Fn() -> Content,
    ) -> Result<u64> {
        let unfinished = format!(".pdba-{:016x}.part", xxhash_rust::xxh3::xxh3_64(name.as_bytes()));
        let write = async {
            if !matches!(&self.kind, Kind::Sftp(server) if !server.may_rename().await) {
                // An active that died may have left one.
                _ = self.remove(&unfinished).await;
                match self.create(&unfinished, content()).await {
                    Ok(Ok(size)) => {
                        let renamed = either!(self, it => it.rename(&unfinished, name).await);
                        let Err(error) = renamed else { return Ok(size) };
                        _ = self.remove(&unfinished).await;
                        if !sftp::is_refusal(&error) {
                            return Err(error);
                        }
                    }
                    Err(error) if sftp::is_refusal(&error) => {}
                    Ok(Err(error)) | Err(error) => return Err(error),
                }
            }
            let size = self.create(name, content()).await??;
            tracing::info!(
                "{} let nothing be renamed to {name}, so it was written in place",
                self.location
            );
            Ok(size)
        };
        write.await.with_context(|| format!("cannot write to {}", self.location))
    }

    /// The outer error is that of a file that could not be made. One that could not be filled is removed.
    async fn create(
        &self,
        name: &str,
        mut content: impl Stream<Item = Result<Bytes>> + Unpin,
    ) -> Result<Result<u64>> {
        let filled = either!(self, it => {
            let (mut file, mut size) = (it.create(name).await?, 0);
            let fill = async {
                while let Some(piece) = content.try_next().await? {
                    file.write_all(&piece).await?;
                    size += piece.len() as u64;
                }
                it.finish(file).await.map(|()| size)
            };
            fill.await
        });
        if filled.is_err() {
            _ = self.remove(name).await;
        }
        Ok(filled)
    }
}
