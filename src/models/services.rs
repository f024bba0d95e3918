//! What the data models run on a node: their ports, their gRPC services and their own tasks.

use std::convert::Infallible;
use std::sync::Arc;

use tokio::net::TcpListener;
use tonic::service::Routes;

use super::epap::wire::Dialect;
use super::sds::relay::Relay;
use super::{epap, sds, udr};
use crate::front::{Caller, Entrance, Front, Interface};
use crate::net::{Acceptor, GrpcAccess, Role};
use crate::proto::v1::RelayStatus;
use crate::proto::v1::profiles_server::ProfilesServer;
use crate::proto::v1::relay_server::RelayServer;
use crate::rtdb::Rtdb;

/// Of a port that clients provision through.
#[derive(Clone, Copy)]
pub(crate) enum Protocol {
    Pdbi(Dialect),
    Xml,
    Soap,
}

#[derive(Clone)]
pub(crate) struct Services {
    front: Arc<Front>,
    pdbi: Arc<epap::wire::Service>,
    relay: Relay,
}

impl Services {
    pub fn new(front: Arc<Front>, rtdb: Rtdb) -> Self {
        let pdbi = Arc::new(epap::wire::Service { front: front.clone(), rtdb });
        Self { pdbi, relay: Relay::new(front.clone()), front }
    }

    /// Takes clients until the node stops.
    pub fn listen(&self, protocol: Protocol, listener: TcpListener, tls: Option<Acceptor>) {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let tells_when_shut = matches!(protocol, Protocol::Pdbi(Dialect::Udr));
        let entrance = |interface| Entrance { interface, tls, tells_when_shut };
        let (port, Self { front, pdbi, .. }) = (self.front.clone(), self.clone());
        match protocol {
            Protocol::Pdbi(dialect) => {
                let converse = move |caller| pdbi.clone().converse(caller, dialect);
                tokio::spawn(port.listen(listener, entrance(Interface::Pdbi), converse))
            }
            Protocol::Xml => {
                let converse = move |caller| sds::wire::converse_in_xml(front.clone(), caller);
                tokio::spawn(port.listen(listener, entrance(Interface::Xml), converse))
            }
            Protocol::Soap => {
                let converse =
                    move |caller| sds::wire::converse_in_soap(front.clone(), caller, scheme);
                tokio::spawn(port.listen(listener, entrance(Interface::Soap), converse))
            }
        };
    }

    /// For a client that has come through the admin API.
    pub fn converse_in_pdbi(&self, caller: Caller) {
        self.front.spawn(self.pdbi.clone().converse(caller, Dialect::Epap));
    }

    pub fn add_routes(&self, routes: Routes, access: &GrpcAccess) -> Routes {
        let profiles = udr::Profiles { front: self.front.clone() };
        routes
            .add_service(RelayServer::with_interceptor(
                self.relay.clone(),
                access.only(&[Role::Admin]),
            ))
            .add_service(ProfilesServer::with_interceptor(profiles, access.only(&[Role::Admin])))
    }

    /// `None` unless this node is meant to relay.
    pub fn relay_status(&self) -> Option<RelayStatus> {
        self.relay.status()
    }

    pub async fn run(&self) -> Infallible {
        self.relay.run().await
    }
}
