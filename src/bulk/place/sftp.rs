//! A folder on an SFTP server. One that only takes uploads may refuse all but open, write and close.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use russh_sftp::client::error::Error as SftpError;
use russh_sftp::client::fs::{File, Metadata};
use russh_sftp::client::{Config, SftpSession};
use russh_sftp::protocol::{OpenFlags, StatusCode};

use super::Listed;
use super::ssh::{Connection, handshake, log_in};
use crate::net::Address;
use crate::process::secrets;
use crate::proto::v1 as pb;

const PORT: u16 = 22;
const PATIENCE: Duration = Duration::from_secs(30);
/// No file has this name, so asking for something to be done to it shows whether that is allowed.
const NOTHING: &str = ".pdba-nothing";

pub(super) struct Sftp {
    session: SftpSession,
    folder: String,
    _connection: Connection,
}

/// The server's own word for a failure.
fn code<T>(result: &Result<T, SftpError>) -> Option<StatusCode> {
    match result {
        Err(SftpError::Status(status)) => Some(status.status_code),
        _ => None,
    }
}

fn is_forbidden<T>(result: &Result<T, SftpError>) -> bool {
    matches!(code(result), Some(StatusCode::PermissionDenied | StatusCode::OpUnsupported))
}

/// Whether the server has said no, as against a connection that has failed.
pub(super) fn is_refusal(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(SftpError::Status(_)))
}

fn listed(name: String, metadata: &Metadata) -> Option<Listed> {
    let modified_ns = u64::from(metadata.mtime.unwrap_or(0)) * 1_000_000_000;
    let kind = metadata.file_type();
    (!kind.is_dir()).then(|| Listed {
        modified_ns,
        name,
        size: metadata.len(),
        is_plain: kind.is_file(),
    })
}

impl Sftp {
    /// `location` is `USER@HOST[:PORT]/PATH`. A path that starts with `/~` is in the user's home.
    pub async fn connect(location: &str, place: &pb::Place) -> Result<Self> {
        ensure!(
            secrets::hide(&place.location) == place.location,
            "a password belongs in a file, not in the address; write sftp://USER@HOST[:PORT]/PATH"
        );
        let (authority, path) = location.split_once('/').unwrap_or((location, "~"));
        let (user, host) =
            authority.rsplit_once('@').context("write sftp://USER@HOST[:PORT]/PATH")?;
        ensure!(!user.contains(':'), "a password belongs in a file, not in the address");
        let address = Address::parse(host, PORT).map_err(anyhow::Error::msg)?;
        let folder = match path.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => format!(".{rest}"),
            _ => format!("/{path}"),
        };
        let connect = async {
            let mut connection = handshake(&address, &place.host_key).await?;
            log_in(&mut connection, user, place).await?;
            let channel = connection.channel_open_session().await?;
            channel.request_subsystem(true, "sftp").await?;
            let config = Config { request_timeout_secs: PATIENCE.as_secs(), ..Config::default() };
            let session = SftpSession::new_with_config(channel.into_stream(), config).await;
            let session = session.context("it lets the user in, but starts no SFTP")?;
            Ok(Self { session, folder, _connection: connection })
        };
        let connected = tokio::time::timeout(PATIENCE, connect).await;
        connected
            .unwrap_or_else(|_| Err(anyhow!("it does not answer")))
            .with_context(|| format!("cannot use the SFTP server {address}"))
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }

    pub async fn list(&self) -> Result<Vec<Listed>> {
        let entries = self.session.read_dir(self.folder.clone()).await?;
        Ok(entries.filter_map(|entry| listed(entry.file_name(), &entry.metadata())).collect())
    }

    pub async fn is_at_rest(&self, file: &Listed) -> Result<bool> {
        match self.session.symlink_metadata(self.path(&file.name)).await {
            missing if code(&missing) == Some(StatusCode::NoSuchFile) => Ok(false),
            refused if is_forbidden(&refused) => Ok(self.list().await?.contains(file)),
            metadata => Ok(listed(file.name.clone(), &metadata?).as_ref() == Some(file)),
        }
    }

    pub async fn read(&self, name: &str) -> Result<File> {
        Ok(self.session.open(self.path(name)).await?)
    }

    pub async fn create(&self, name: &str) -> Result<File> {
        Ok(self.session.create(self.path(name)).await?)
    }

    /// The file's `flush` would fail on a server that offers to sync, and then forbids it.
    pub async fn finish(&self, file: File) -> Result<()> {
        let synced = file.sync_all().await;
        file.close().await?;
        Ok(if is_forbidden(&synced) { Ok(()) } else { synced }?)
    }

    pub async fn may_rename(&self) -> bool {
        let (from, to) = (self.path(NOTHING), self.path(&format!("{NOTHING}.part")));
        !is_forbidden(&self.session.rename(from, to).await)
    }

    /// Whether it seems to take files, but would let none be removed. It fails if the folder is missing.
    pub async fn only_takes_files(&self) -> Result<bool> {
        if !is_forbidden(&self.session.remove_file(self.path(NOTHING)).await) {
            return Ok(false);
        }
        let folder = self.session.metadata(self.folder.clone()).await;
        ensure!(code(&folder) != Some(StatusCode::NoSuchFile), "there is no such folder");
        let opened = self.session.open_with_flags(self.path(NOTHING), OpenFlags::WRITE).await;
        Ok(code(&opened) == Some(StatusCode::NoSuchFile))
    }

    pub async fn rename(&self, from: &str, to: &str) -> Result<()> {
        // SFTP's rename replaces nothing.
        _ = self.remove(to).await;
        Ok(self.session.rename(self.path(from), self.path(to)).await?)
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        Ok(self.session.remove_file(self.path(name)).await?)
    }
}
