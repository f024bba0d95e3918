//! Mutual TLS. A certificate's role is a DNS name among its subject's alternative names.
//!
//! Nodes are checked for that name and not for their host's, so they can move without new certificates.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

pub(super) const CA_FILE: &str = "ca.pem";
pub(super) const CERT_FILE: &str = "cert.pem";
pub(super) const KEY_FILE: &str = "key.pem";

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
    pub(super) fn dns_name(self) -> String {
        format!("{self}.pdba.invalid")
    }

    pub(super) fn is_held_by(self, certificate: &CertificateDer) -> bool {
        let parsed = ParsedCertificate::try_from(certificate).ok();
        let name = ServerName::try_from(self.dns_name()).ok();
        parsed.zip(name).is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
    }
}

/// The common name in the first certificate of a chain, or nothing.
pub(crate) fn holder_name(chain: &[CertificateDer]) -> String {
    let name = || {
        let (_, leaf) = x509_parser::parse_x509_certificate(chain.first()?).ok()?;
        Some(leaf.subject().iter_common_name().next()?.as_str().ok()?.to_owned())
    };
    name().unwrap_or_default()
}

fn roots(authority: &[u8]) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for root in CertificateDer::pem_slice_iter(authority) {
        roots.add(root.context(CA_FILE)?).context(CA_FILE)?;
    }
    Ok(roots)
}

/// Given an `authority`, it takes only clients with a certificate from that.
fn acceptor(chain: &[u8], key: &[u8], authority: Option<&[u8]>) -> anyhow::Result<TlsAcceptor> {
    let chain =
        CertificateDer::pem_slice_iter(chain).collect::<Result<_, _>>().context(CERT_FILE)?;
    let (provider, mut clients) =
        (Arc::new(aws_lc_rs::default_provider()), WebPkiClientVerifier::no_client_auth());
    if let Some(authority) = authority {
        clients =
            WebPkiClientVerifier::builder_with_provider(roots(authority)?.into(), provider.clone())
                .build()
                .context(CA_FILE)?;
    }
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(chain, PrivateKeyDer::from_pem_slice(key).context(KEY_FILE)?);
    Ok(Arc::new(config.context(KEY_FILE)?).into())
}

/// One holder's certificate and key, and the authority that it trusts.
#[derive(Clone)]
pub(crate) struct Tls {
    authority: Certificate,
    identity: Identity,
    leaf: CertificateDer<'static>,
    server_only: TlsAcceptor,
}

impl Tls {
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        Self::read(folder)
            .with_context(|| format!("cannot use the certificates in {}", folder.display()))
    }

    fn read(folder: &Path) -> anyhow::Result<Self> {
        let read = |name| std::fs::read(folder.join(name)).context(name);
        let (authority, chain, key) = (read(CA_FILE)?, read(CERT_FILE)?, read(KEY_FILE)?);
        CertificateDer::from_pem_slice(&authority).context(CA_FILE)?;
        let leaf = CertificateDer::from_pem_slice(&chain).context(CERT_FILE)?;
        Ok(Self {
            server_only: acceptor(&chain, &key, None)?,
            authority: Certificate::from_pem(authority),
            identity: Identity::from_pem(chain, key),
            leaf,
        })
    }

    /// For a certificate from any authority, such as one that browsers trust.
    pub fn acceptor_from(folder: &Path, is_mutual: bool) -> anyhow::Result<TlsAcceptor> {
        let read = |name| std::fs::read(folder.join(name)).context(name);
        let make = || {
            let authority = is_mutual.then(|| read(CA_FILE)).transpose()?;
            acceptor(&read(CERT_FILE)?, &read(KEY_FILE)?, authority.as_deref())
        };
        make().with_context(|| format!("cannot use the certificate in {}", folder.display()))
    }

    /// The same, for a port whose clients ask for HTTP/2 in the handshake.
    pub fn http2_acceptor_from(folder: &Path, is_mutual: bool) -> anyhow::Result<TlsAcceptor> {
        let mut config = ServerConfig::clone(Self::acceptor_from(folder, is_mutual)?.config());
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }

    /// For HTTP/2 to a server of the folder's authority. It shows the folder's certificate, if there is one.
    pub fn http2_connector_from(folder: &Path) -> anyhow::Result<TlsConnector> {
        let read = |name| std::fs::read(folder.join(name)).context(name);
        let make = || {
            let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots(&read(CA_FILE)?)?);
            let mut config = if folder.join(CERT_FILE).exists() {
                let chain: Result<_, _> =
                    CertificateDer::pem_slice_iter(&read(CERT_FILE)?).collect();
                let key = PrivateKeyDer::from_pem_slice(&read(KEY_FILE)?).context(KEY_FILE)?;
                builder.with_client_auth_cert(chain.context(CERT_FILE)?, key).context(KEY_FILE)?
            } else {
                builder.with_no_client_auth()
            };
            config.alpn_protocols = vec![b"h2".into()];
            anyhow::Ok(Arc::new(config).into())
        };
        make().with_context(|| format!("cannot use the certificates in {}", folder.display()))
    }

    pub fn has_role(&self, role: Role) -> bool {
        role.is_held_by(&self.leaf)
    }

    /// For ports whose clients have no certificate.
    pub fn acceptor(&self) -> TlsAcceptor {
        self.server_only.clone()
    }

    pub(super) fn server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.identity.clone())
            .client_ca_root(self.authority.clone())
    }

    pub(super) fn client(&self, of: Role) -> ClientTlsConfig {
        let config = ClientTlsConfig::new().domain_name(of.dns_name());
        config.identity(self.identity.clone()).ca_certificate(self.authority.clone())
    }
}
