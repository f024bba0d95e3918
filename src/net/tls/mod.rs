//! Mutual TLS. A certificate's role is a DNS name among its subject's alternative names.
//!
//! Nodes are checked for that name and not for their host's, so they can move without new certificates.
//! Every handshake uses what its folder holds at that time (`folders`).

pub(crate) mod authority;
pub(crate) mod folders;
mod keys;
pub(crate) mod revoked;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use futures::FutureExt;
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use folders::Folder;
use keys::Purpose;
pub(crate) use keys::{Facts, Role, has_name};
use revoked::Serial;

pub(crate) type Certificate = CertificateDer<'static>;

/// The common name in the first certificate of a chain, or nothing.
pub(crate) fn holder_name(chain: &[CertificateDer]) -> String {
    chain.first().and_then(|leaf| Facts::of(leaf).ok()).map(|it| it.holder).unwrap_or_default()
}

#[derive(Clone)]
pub(crate) struct Acceptor {
    folder: Arc<Folder>,
    is_for_grpc: bool,
}

impl Acceptor {
    pub async fn accept(&self, socket: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        let keys = self.folder.keys();
        let config = if self.is_for_grpc { &keys.grpc_server } else { &keys.server };
        TlsAcceptor::from(config.clone().expect("a server's folder has one")).accept(socket).await
    }
}

#[derive(Clone)]
pub(crate) struct Connector(Arc<Folder>);

impl Connector {
    pub async fn connect(
        &self,
        name: &str,
        socket: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let config = self.0.keys().client.clone().expect("a client's folder has one");
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        TlsConnector::from(config).connect(name, socket).await
    }
}

/// One holder's certificate and key, and the authority that it trusts.
#[derive(Clone)]
pub(crate) struct Tls(Arc<Folder>);

impl Tls {
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        Folder::open(folder, Purpose::Cluster).map(Self)
    }

    /// For a certificate from any authority, such as one that browsers trust.
    pub fn acceptor_from(folder: &Path, is_mutual: bool) -> anyhow::Result<Acceptor> {
        let folder = Folder::open(folder, Purpose::Server { is_mutual, offers_http2: false })?;
        Ok(Acceptor { folder, is_for_grpc: false })
    }

    /// The same, for a port whose clients ask for HTTP/2 in the handshake.
    pub fn http2_acceptor_from(folder: &Path, is_mutual: bool) -> anyhow::Result<Acceptor> {
        let folder = Folder::open(folder, Purpose::Server { is_mutual, offers_http2: true })?;
        Ok(Acceptor { folder, is_for_grpc: false })
    }

    /// For a server of the folder's authority. It shows the folder's certificate, if there is one.
    pub fn connector_from(folder: &Path) -> anyhow::Result<Connector> {
        Folder::open(folder, Purpose::Client { asks_for_http2: false }).map(Connector)
    }

    /// The same, for a server of HTTP/2.
    pub fn http2_connector_from(folder: &Path) -> anyhow::Result<Connector> {
        Folder::open(folder, Purpose::Client { asks_for_http2: true }).map(Connector)
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.0.keys().roles.contains(&role)
    }

    pub fn serial(&self) -> Option<Serial> {
        self.0.keys().own().map(|own| own.serial.clone())
    }

    /// For a connection that is made now. It returns if the certificate is renewed and the new one
    /// revoked, which the other end, having seen only the old one, would not notice.
    pub(super) fn successor_revoked(&self) -> impl Future<Output = &'static str> + use<> {
        let (tls, shown) = (self.clone(), self.serial());
        let is_revoked = move |all: &BTreeSet<Serial>| {
            tls.serial().is_some_and(|now| Some(&now) != shown.as_ref() && all.contains(&now))
        };
        revoked::wait_until(is_revoked).map(|()| revoked::WHY)
    }

    /// For ports whose clients have no certificate.
    pub fn acceptor(&self) -> Acceptor {
        Acceptor { folder: self.0.clone(), is_for_grpc: false }
    }

    pub(super) fn grpc_acceptor(&self) -> Acceptor {
        Acceptor { folder: self.0.clone(), is_for_grpc: true }
    }

    pub(super) fn grpc_connector(&self) -> Connector {
        Connector(self.0.clone())
    }
}
