//! An SSH connection: the server proves that it has the host key that was named, and the user logs in.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use russh::client::{self, AuthResult, GexParams, Handle, KeyboardInteractiveAuthResponse};
use russh::keys::{self, Algorithm, HashAlg, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh::{MethodKind, Preferred, cipher, kex, mac};
use tokio::io::AsyncReadExt;

use crate::net::Address;
use crate::proto::v1 as pb;
use crate::text::{decode_text, excerpt, printable};

const KEEPALIVE: Duration = Duration::from_secs(30);
const SECRET_BYTES_MAX: u64 = 64 << 10;
/// A server may send rounds that ask nothing, before the password and after it.
const ROUNDS_MAX: usize = 8;

pub(super) type Connection = Handle<HostCheck>;

pub(super) struct HostCheck(String);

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

/// russh's own choice, and after it the rest of what OpenSSH's client takes.
fn algorithms() -> Preferred {
    let usual = Preferred::default();
    let nist = [kex::ECDH_SHA2_NISTP256, kex::ECDH_SHA2_NISTP384, kex::ECDH_SHA2_NISTP521];
    Preferred {
        kex: [&usual.kex[..], &nist].concat().into(),
        cipher: [&usual.cipher[..], &[cipher::AES_128_GCM]].concat().into(),
        mac: [&usual.mac[..], &[mac::HMAC_SHA1_ETM, mac::HMAC_SHA1]].concat().into(),
        ..usual
    }
}

/// A server has several keys and shows one at a time, so each type is asked for in turn.
pub(super) async fn handshake(address: &Address, host_key: &str) -> Result<Connection> {
    let (mut types, mut offered) = (algorithms().key.to_vec(), Vec::new());
    while !types.is_empty() {
        let config = client::Config {
            preferred: Preferred { key: types.clone().into(), ..algorithms() },
            gex: GexParams::new(2048, 3072, 8192)?,
            keepalive_interval: Some(KEEPALIVE),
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

/// Errors name the file by what it is for, since a password may have been given in place of its path.
async fn read_secret(path: &str, what: &str) -> Result<Option<String>> {
    if path.is_empty() {
        return Ok(None);
    }
    ensure!(path.starts_with('/'), "the {what} file is not given by an absolute path");
    let read = async {
        let mut bytes = Vec::new();
        tokio::fs::File::open(path).await?.take(SECRET_BYTES_MAX).read_to_end(&mut bytes).await?;
        anyhow::Ok(Some(decode_text(&bytes)?))
    };
    read.await.with_context(|| format!("the active cannot read the {what} file"))
}

/// Gives the password to the first prompt that hides its answer. Nothing else can be answered.
async fn answer_prompts(
    connection: &mut Connection,
    user: &str,
    password: &str,
) -> Result<AuthResult> {
    let mut password = Some(password);
    let mut reply = connection.authenticate_keyboard_interactive_start(user, None).await?;
    for _ in 0..ROUNDS_MAX {
        let prompts = match reply {
            KeyboardInteractiveAuthResponse::Success => return Ok(AuthResult::Success),
            KeyboardInteractiveAuthResponse::Failure { remaining_methods, partial_success } => {
                return Ok(AuthResult::Failure { remaining_methods, partial_success });
            }
            KeyboardInteractiveAuthResponse::InfoRequest { prompts, .. } => prompts,
        };
        let answers = prompts.iter().map(|it| {
            password.take_if(|_| !it.echo).map(String::from).with_context(|| {
                let prompt = printable(&excerpt(it.prompt.trim(), 80));
                format!("it does not let {user} in with the password alone, and asks {prompt:?}")
            })
        });
        let answers = answers.collect::<Result<_>>()?;
        reply = connection.authenticate_keyboard_interactive_respond(answers).await?;
    }
    bail!("it asks without end")
}

/// Tries each way that the server offers and the place has a secret for, once. A server may want two.
pub(super) async fn log_in(
    connection: &mut Connection,
    user: &str,
    place: &pb::Place,
) -> Result<()> {
    let key = read_secret(&place.identity_file, "identity").await?;
    let key =
        key.map(|text| keys::decode_secret_key(&text, None)).transpose().with_context(|| {
            format!("{} is not a private key without a passphrase", place.identity_file)
        })?;
    let password = read_secret(&place.password_file, "password").await?;
    let password = password.as_ref().map(|text| text.lines().next().unwrap_or_default());
    ensure!(key.is_some() || password.is_some(), "give an identity file or a password file");

    let mut untried = Vec::from_iter(key.as_ref().map(|_| MethodKind::PublicKey));
    untried.extend(
        password.iter().flat_map(|_| [MethodKind::Password, MethodKind::KeyboardInteractive]),
    );
    let mut result = connection.authenticate_none(user).await?;
    while let AuthResult::Failure { remaining_methods: offered, .. } = result {
        let Some(next) = untried.iter().position(|method| offered.contains(method)) else {
            let offered = Vec::from_iter(offered.iter().map(<&str>::from)).join(", ");
            let hint = if offered.is_empty() { "" } else { "; it asks for " };
            bail!("it does not let {user} in{hint}{offered}");
        };
        let password = password.unwrap_or_default();
        result = match (untried.remove(next), &key) {
            (MethodKind::PublicKey, Some(key)) => {
                let hash = connection.best_supported_rsa_hash().await?.flatten();
                let key = PrivateKeyWithHashAlg::new(Arc::new(key.clone()), hash);
                connection.authenticate_publickey(user, key).await?
            }
            (MethodKind::Password, _) => connection.authenticate_password(user, password).await?,
            _ => answer_prompts(connection, user, password).await?,
        };
    }
    Ok(())
}
