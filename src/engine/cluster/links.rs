//! The connections to the other members, and the envelope of a request to one.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::Request;
use tonic::metadata::MetadataValue;
use tonic::transport::Channel;

use super::Cluster;
use crate::net::{Address, Dialer};
use crate::proto::internal::Envelope;
use crate::proto::internal::replication_client::ReplicationClient;

pub(super) const ENVELOPE_KEY: &str = "pdba-bin";
pub(super) const FOR_ANOTHER_NODE: &str = "the message is meant for another node";
/// On a slow link the transport's own pings wait behind the data, so they get long.
const DATA_PATIENCE: Duration = Duration::from_secs(120);

/// Three connections, so that no heartbeat waits behind the log, nor the log behind a snapshot.
pub(super) struct Link {
    pub id: u64,
    address: String,
    pub control: Channel,
    pub log: Channel,
    pub bulk: Channel,
    /// Once the member has long answered no ping, new connections take the place of these.
    pub lost: CancellationToken,
}

pub(super) fn client(channel: &Channel) -> ReplicationClient<Channel> {
    ReplicationClient::new(channel.clone())
}

impl Cluster {
    pub(super) fn new_link(&self, id: u64, address: &str) -> Result<Link, String> {
        let parsed: Address = address.parse()?;
        let for_data = Dialer { patience: DATA_PATIENCE, ..self.options.dialer.clone() };
        let channel = |dialer: &Dialer| dialer.channel(&parsed).map_err(|error| error.to_string());
        Ok(Link {
            id,
            address: address.into(),
            control: channel(&self.options.dialer)?,
            log: channel(&for_data)?,
            bulk: channel(&for_data)?,
            lost: CancellationToken::new(),
        })
    }

    pub(super) fn link(&self, id: u64, address: &str) -> Result<Arc<Link>, String> {
        let mut contacts = self.peers.contacts.lock();
        match &mut contacts.entry(id).or_default().link {
            Some(link) if link.address == address => Ok(link.clone()),
            link => {
                link.take().inspect(|old| old.lost.cancel());
                Ok(link.insert(Arc::new(self.new_link(id, address)?)).clone())
            }
        }
    }

    /// A request that only the node that we first met under this id will accept.
    pub(super) async fn addressed<T>(&self, link: &Link, message: T) -> Result<Request<T>, String> {
        if self.identity.known(link.id).is_none() {
            self.hear(link.id, &self.call_ping(link, Duration::ZERO).await?).await?;
        }
        let to = self.identity.known(link.id).unwrap_or_default();
        self.check_feature_level(&to)?;
        let envelope = Envelope {
            from: Some(self.identity.own()),
            to: Some(to),
            run_id: self.run_id(),
            seen: self.seen.of(link.id),
        };
        let mut request = Request::new(message);
        request
            .metadata_mut()
            .insert_bin(ENVELOPE_KEY, MetadataValue::from_bytes(&envelope.encode_to_vec()));
        Ok(request)
    }
}
