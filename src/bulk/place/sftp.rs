//! A folder on an SFTP server, which must prove that it has the host key that was named.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use russh::client::{self, Handle};
use russh::keys::{self, Algorithm, HashAlg, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh_sftp::client::SftpSession;
use russh_sftp::client::error::Error as SftpError;
use russh_sftp::client::fs::{File, Metadata};
use russh_sftp::protocol::StatusCode;
use tokio::io::AsyncReadExt;

use super::Listed;
use crate::net::Address;
use crate::proto::v1 as pb;
use crate::text::decode_text;

const PORT: u16 = 22;
const PATIENCE: Duration = Duration::from_secs(30);
const SECRET_BYTES_MAX: u64 = 64 << 10;

pub(super) struct Sftp {
    session: SftpSession,
    folder: String,
    _connection: Handle<HostCheck>,
}

struct HostCheck(String);

/// The server has offered another key, of this type and with this fingerprint.
#[derive(Debug, thiserror::Error)]
#[error("{1} ({0})")]
struct OtherKey(Algorithm, String);

impl client::Handler for HostCheck {
    type Error = anyhow::Error;

    async fn check_server_key(&mut self, offered: &PublicKeyOrCertificate) -> Result<bool> {
        let PublicKeyOrCertificate::PublicKey { key, .. } = offered else { return Ok(false) };
        let fingerprint = key.fingerprint(HashAlg::Sha256).to_string();
        ensure!(fingerprint == self.0, OtherKey(key.algorithm(), fingerprint));
        Ok(true)
    }
}

/// A server has several keys and shows one at a time, so each type is asked for in turn.
async fn handshake(address: &Address, host_key: &str) -> Result<Handle<HostCheck>> {
    let (mut types, mut offered) = (russh::Preferred::default().key.to_vec(), Vec::new());
    while !types.is_empty() {
        let config = client::Config {
            preferred: russh::Preferred { key: types.clone().into(), ..Default::default() },
            keepalive_interval: Some(PATIENCE),
            nodelay: true,
            ..Default::default()
        };
        let (host, check) = ((address.host.as_str(), address.port), HostCheck(host_key.into()));
        let other = match client::connect(Arc::new(config), host, check).await {
            Ok(connection) => return Ok(connection),
            Err(error) if offered.is_empty() || error.is::<OtherKey>() => {
                error.downcast::<OtherKey>()?
            }
            Err(_) => break,
        };
        let count = types.len();
        types.retain(|kind| {
            *kind != other.0 && !(kind.clone().is_rsa() && other.0.clone().is_rsa())
        });
        offered.push(other.to_string());
        if types.len() == count {
            break;
        }
    }
    let offered = offered.join(", ");
    if host_key.is_empty() {
        bail!("give its host key, once its owner has confirmed one of these: {offered}");
    }
    bail!("its host key is not {host_key}; it has {offered}")
}

async fn read_secret(path: &str) -> Result<String> {
    ensure!(path.starts_with('/'), "{path} is not an absolute path");
    let read = async {
        let mut bytes = Vec::new();
        tokio::fs::File::open(path).await?.take(SECRET_BYTES_MAX).read_to_end(&mut bytes).await?;
        anyhow::Ok(decode_text(&bytes)?)
    };
    read.await.with_context(|| format!("the active cannot read {path}"))
}

async fn log_in(connection: &mut Handle<HostCheck>, user: &str, place: &pb::Place) -> Result<()> {
    let result = match (place.identity_file.as_str(), place.password_file.as_str()) {
        (path, "") if !path.is_empty() => {
            let key = keys::decode_secret_key(&read_secret(path).await?, None)
                .with_context(|| format!("{path} is not a private key without a passphrase"))?;
            let hash = connection.best_supported_rsa_hash().await?.flatten();
            connection
                .authenticate_publickey(user, PrivateKeyWithHashAlg::new(Arc::new(key), hash))
                .await?
        }
        ("", path) if !path.is_empty() => {
            let secret = read_secret(path).await?;
            connection
                .authenticate_password(user, secret.lines().next().unwrap_or_default())
                .await?
        }
        _ => bail!("give either an identity file or a password file"),
    };
    ensure!(result.success(), "it does not let {user} in");
    Ok(())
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
            let session = SftpSession::new(channel.into_stream()).await?;
            session.set_timeout(PATIENCE.as_secs());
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
            Err(SftpError::Status(status)) if status.status_code == StatusCode::NoSuchFile => {
                Ok(false)
            }
            metadata => Ok(listed(file.name.clone(), &metadata?).as_ref() == Some(file)),
        }
    }

    pub async fn read(&self, name: &str) -> Result<File> {
        Ok(self.session.open(self.path(name)).await?)
    }

    pub async fn create(&self, name: &str) -> Result<File> {
        Ok(self.session.create(self.path(name)).await?)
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
