//! Who is connected.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::settings::{Access, Settings};
use crate::net;
use crate::process::clock;
use crate::proto::v1::Actor;
use crate::values::keywords;

keywords! { Interface { Pdbi = "pdbi", Xml = "xml", Soap = "soap", Admin = "admin", Console = "console", Http = "http", Sh = "sh" } }

/// Where a connection or a call came from.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub interface: Interface,
    pub address: SocketAddr,
    /// Empty if nobody has proved a name.
    pub user: String,
    /// Of the certificate that a client has shown.
    pub serial: Option<net::tls::revoked::Serial>,
    /// Shared by clones. An operator closes the connection through it.
    pub closed: CancellationToken,
}

impl Origin {
    pub fn new(interface: Interface, address: SocketAddr, user: &str) -> Self {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            interface,
            address,
            user: user.into(),
            serial: None,
            closed: CancellationToken::new(),
        }
    }

    /// Who calls the admin API: the console says, and a gRPC connection shows.
    pub fn of_call<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or_else(|| {
            let address = request.remote_addr().unwrap_or(([0; 4], 0).into());
            let user = request.peer_certs().map(|chain| net::holder_name(&chain));
            Self::new(Interface::Admin, address, &user.unwrap_or_default())
        })
    }

    /// The others have doors of their own. Whoever has passed one could change the settings anyway.
    pub fn is_client(&self) -> bool {
        !matches!(self.interface, Interface::Admin | Interface::Console | Interface::Http)
    }

    /// `None` if it may not be connected.
    pub fn access(&self, settings: &Settings) -> Option<Access> {
        if !self.is_client() {
            return Some(Access::Write);
        }
        settings.allow.access(self.address.ip()).filter(|_| settings.connections)
    }

    /// `id` is that of its connection, or 0.
    pub fn actor(&self, id: u64) -> Actor {
        let (interface, address) = (self.interface.to_string(), self.address.to_string());
        Actor { interface, address, user: self.user.clone(), id }
    }
}

#[derive(Clone)]
pub(crate) struct Connection {
    pub origin: Origin,
    pub since_ms: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Connections {
    last_id: Arc<AtomicU64>,
    open: Arc<Mutex<BTreeMap<u64, Connection>>>,
}

/// A place among the connections, given up when dropped.
pub(crate) struct Registration {
    pub id: u64,
    connections: Connections,
}

impl Connections {
    /// Each interface has `limit` places, so a full node can still be looked into.
    pub(super) fn register(&self, origin: &Origin, limit: u64) -> Option<Registration> {
        let mut open = self.open.lock();
        let alike = open.values().filter(|other| other.origin.interface == origin.interface);
        if alike.count() as u64 >= limit {
            return None;
        }
        let id = self.last_id.fetch_add(1, Ordering::Relaxed) + 1;
        open.insert(id, Connection { origin: origin.clone(), since_ms: clock::now_ms() });
        Some(Registration { id, connections: self.clone() })
    }

    pub fn count(&self, is_counted: impl Fn(&Origin) -> bool) -> usize {
        self.open.lock().values().filter(|connection| is_counted(&connection.origin)).count()
    }

    pub fn list(&self) -> BTreeMap<u64, Connection> {
        self.open.lock().clone()
    }

    /// Gives whose it was, if there is such a connection.
    pub fn close(&self, id: u64) -> Option<Origin> {
        let origin = self.open.lock().get(&id)?.origin.clone();
        origin.closed.cancel();
        Some(origin)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.connections.open.lock().remove(&self.id);
    }
}
