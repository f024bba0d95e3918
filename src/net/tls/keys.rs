//! What a folder of certificates holds at one time, made ready for rustls.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::revoked::Serial;

pub(super) const CA_FILE: &str = "ca.pem";
pub(super) const CERT_FILE: &str = "cert.pem";
pub(super) const KEY_FILE: &str = "key.pem";
const FILE_BYTES_MAX: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Node,
    Card,
    Admin,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Node => "node",
            Self::Card => "card",
            Self::Admin => "admin",
        })
    }
}

impl Role {
    pub fn dns_name(self) -> String {
        format!("{self}.pdba.invalid")
    }

    pub fn is_held_by(self, certificate: &CertificateDer) -> bool {
        has_name(certificate, &self.dns_name())
    }
}

/// Among its subject's alternative names.
pub(crate) fn has_name(certificate: &CertificateDer, name: &str) -> bool {
    let parsed = ParsedCertificate::try_from(certificate).ok();
    let name = ServerName::try_from(name).ok();
    parsed.zip(name).is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
}

/// What an operator wants to know of a certificate.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Facts {
    /// Its common name, or nothing.
    pub holder: String,
    pub starts: Timestamp,
    pub ends: Timestamp,
    pub serial: Serial,
}

impl Facts {
    pub(super) fn of(certificate: &CertificateDer) -> Result<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate)?;
        let name = parsed.subject().iter_common_name().next().and_then(|it| it.as_str().ok());
        let time = |time: x509_parser::time::ASN1Time| {
            Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX)
        };
        Ok(Self {
            holder: name.unwrap_or_default().into(),
            starts: time(parsed.validity().not_before),
            ends: time(parsed.validity().not_after),
            serial: Serial::from_bytes(parsed.raw_serial()),
        })
    }
}

/// It says which of the files a folder needs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// Both ends of gRPC, and ports whose clients have no certificate.
    Cluster,
    Server {
        is_mutual: bool,
        offers_http2: bool,
    },
    /// It shows a certificate only if there is one.
    Client {
        asks_for_http2: bool,
    },
}

#[derive(Clone, PartialEq)]
pub(super) struct Files {
    authorities: Option<Vec<u8>>,
    /// The chain and its key.
    own: Option<(Vec<u8>, Vec<u8>)>,
}

impl Files {
    pub fn read(folder: &Path, purpose: Purpose) -> Result<Self> {
        let read = |name| {
            let (file, mut bytes) = (File::open(folder.join(name)).context(name)?, Vec::new());
            file.take(FILE_BYTES_MAX).read_to_end(&mut bytes).context(name)?;
            anyhow::Ok(bytes)
        };
        let trusts = !matches!(purpose, Purpose::Server { is_mutual: false, .. });
        let shows = !matches!(purpose, Purpose::Client { .. }) || folder.join(CERT_FILE).exists();
        Ok(Self {
            authorities: trusts.then(|| read(CA_FILE)).transpose()?,
            own: if shows { Some((read(CERT_FILE)?, read(KEY_FILE)?)) } else { None },
        })
    }
}

pub(super) struct Keys {
    pub files: Files,
    /// Every certificate, with its file. The holder's own is the first, if there is one.
    pub facts: Vec<(&'static str, Facts)>,
    pub roles: Vec<Role>,
    pub server: Option<Arc<ServerConfig>>,
    pub grpc_server: Option<Arc<ServerConfig>>,
    pub client: Option<Arc<ClientConfig>>,
    /// Why a peer with the same authorities would refuse it.
    distrust: Option<String>,
}

fn certificates(pem: Option<&[u8]>, file: &'static str) -> Result<Vec<CertificateDer<'static>>> {
    let Some(pem) = pem else { return Ok(Vec::new()) };
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty())
        .with_context(|| format!("{file} is cut short, or holds no certificate in PEM"))
}

impl Keys {
    pub fn new(files: Files, purpose: Purpose) -> Result<Self> {
        let authorities = certificates(files.authorities.as_deref(), CA_FILE)?;
        let chain = certificates(files.own.as_ref().map(|own| &*own.0), CERT_FILE)?;
        // The parser's own error could quote the key.
        let key = || {
            let key = files.own.as_ref().and_then(|own| PrivateKeyDer::from_pem_slice(&own.1).ok());
            key.with_context(|| format!("{KEY_FILE} is cut short, or holds no plain key in PEM"))
        };
        let mismatch = || format!("{KEY_FILE} does not go with {CERT_FILE}");
        let (provider, mut roots) =
            (Arc::new(aws_lc_rs::default_provider()), RootCertStore::empty());
        authorities.iter().try_for_each(|root| roots.add(root.clone())).context(CA_FILE)?;
        let roots = Arc::new(roots);
        let verifier = || {
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
            builder.build().context(CA_FILE)
        };
        let server = |is_mutual, offers_http2| {
            let clients =
                if is_mutual { verifier()? } else { WebPkiClientVerifier::no_client_auth() };
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(clients)
                .with_single_cert(chain.clone(), key()?)
                .with_context(mismatch)?;
            if offers_http2 {
                config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
            }
            anyhow::Ok(Some(Arc::new(config)))
        };
        let client = |asks_for_http2| {
            let builder = ClientConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots.clone());
            let mut config = if chain.is_empty() {
                builder.with_no_client_auth()
            } else {
                builder.with_client_auth_cert(chain.clone(), key()?).with_context(mismatch)?
            };
            if asks_for_http2 {
                config.alpn_protocols = vec![b"h2".into()];
            }
            anyhow::Ok(Some(Arc::new(config)))
        };
        let (server, grpc_server, client) = match purpose {
            Purpose::Cluster => (server(false, false)?, server(true, true)?, client(true)?),
            Purpose::Server { is_mutual, offers_http2 } => {
                (server(is_mutual, offers_http2)?, None, None)
            }
            Purpose::Client { asks_for_http2 } => (None, None, client(asks_for_http2)?),
        };
        let (mut facts, mut roles, mut distrust) = (Vec::new(), Vec::new(), None);
        for (file, all) in [(CERT_FILE, &chain), (CA_FILE, &authorities)] {
            for certificate in all {
                facts.push((file, Facts::of(certificate).context(file)?));
            }
        }
        if let (Purpose::Cluster, [leaf, rest @ ..]) = (purpose, &chain[..]) {
            roles = vec![Role::Node, Role::Card, Role::Admin];
            roles.retain(|role| role.is_held_by(leaf));
            let verified = verifier()?.verify_client_cert(leaf, rest, UnixTime::now());
            distrust = verified.err().map(|error| error.to_string());
        }
        Ok(Self { files, facts, roles, server, grpc_server, client, distrust })
    }

    pub fn own(&self) -> Option<&Facts> {
        self.facts.first().filter(|(file, _)| *file == CERT_FILE).map(|(_, facts)| facts)
    }

    /// Fails if these would not work where the old ones did.
    pub fn check_against(&self, old: &Self, now: Timestamp) -> Result<()> {
        ensure!(self.own().is_some() || old.own().is_none(), "{CERT_FILE} is gone");
        if let Some(Facts { starts, ends, .. }) = self.own().filter(|own| Some(*own) != old.own()) {
            ensure!(
                (*starts..=*ends).contains(&now),
                "{CERT_FILE} is valid from {starts} to {ends}"
            );
        }
        for role in &old.roles {
            ensure!(self.roles.contains(role), "{CERT_FILE} does not have the role {role}");
        }
        match (&self.distrust, &old.distrust) {
            (Some(why), None) => anyhow::bail!("{CA_FILE} does not vouch for {CERT_FILE}: {why}"),
            _ => Ok(()),
        }
    }
}
