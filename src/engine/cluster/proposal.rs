//! Putting a batch into the log, and following it to its commit.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use prost::Message;
use tokio::sync::{oneshot, watch};

use super::{Cluster, Proposal, Raft, Types, codec};
use crate::engine::store::Head;
use crate::process::faults;
use crate::proto::internal as pb;

const SITE_CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Transactions that travel in one entry, encoded as they come.
pub(crate) struct Batch {
    term: u64,
    encoded: Vec<u8>,
}

impl Batch {
    /// `predecessor` is the sequence number of the transaction before the first.
    pub fn new(term: u64, predecessor: u64) -> Self {
        Self { term, encoded: pb::Batch { term, predecessor, txns: Vec::new() }.encode_to_vec() }
    }

    /// Gives how many bytes it adds.
    pub fn push(&mut self, txn: &pb::Txn) -> usize {
        const TXNS_FIELD: u32 = 3;
        let before = self.encoded.len();
        prost::encoding::message::encode(TXNS_FIELD, txn, &mut self.encoded);
        self.encoded.len() - before
    }
}

/// What the state machine did with a committed entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum EntryEffect {
    Applied,
    Skipped,
}

/// Why a proposal has no known place in the database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ProposalError {
    NotWritten,
    Unknown,
}

/// A proposal that has been handed to Raft.
pub(crate) struct Proposed {
    /// Becomes true once the entry is on this node's disk, and closes if it never will be.
    pub logged: watch::Receiver<bool>,
    pub outcome: Outcome,
}

pub(crate) struct Outcome(oneshot::Receiver<ClientWriteResult<Types>>);

impl Outcome {
    /// The entry's index, once it is committed and applied on this node.
    pub async fn wait(self) -> Result<u64, ProposalError> {
        match self.0.await {
            Ok(Ok(written)) if written.data == EntryEffect::Applied => Ok(written.log_id.index),
            Ok(Ok(_) | Err(ClientWriteError::ForwardToLeader(_))) => Err(ProposalError::NotWritten),
            Ok(Err(_)) | Err(_) => Err(ProposalError::Unknown),
        }
    }
}

impl Cluster {
    /// Waits until everything that is in the log is applied, or will never be.
    pub async fn settle(&self, term: u64, timeout: Duration) -> bool {
        let Some(raft) = self.raft.get() else { return false };
        let written = tokio::time::timeout(timeout, raft.write_blank()).await;
        matches!(written, Ok(Ok(blank)) if blank.log_id.leader_id.term == term)
    }

    /// Proposals reach the log in the order of these calls.
    pub async fn propose(&self, batch: Batch) -> Proposed {
        let (on_logged, logged) = watch::channel(false);
        let (responder, outcome) = ProgressResponder::complete_only();
        let Batch { term, encoded } = batch;
        let proposal = Proposal {
            feature_level: self.feature_level(),
            logged: Some(on_logged),
            is_own: true,
            ..Bytes::from(encoded).into()
        };
        if faults::strikes("lose-proposal") {
            // As if Raft had turned this one down, and told of that only after taking the next.
            proposal.logged.inspect(|logged| _ = logged.send_replace(true));
            tokio::spawn(tokio::time::sleep(self.lease()).map(|()| drop(responder)));
        } else if let Some(raft) = self.raft.get() {
            // If Raft has stopped the responder is dropped, which the outcome reports.
            _ = raft.write(proposal).with_leader(term).responder(responder).await;
        }
        Proposed { logged, outcome: Outcome(outcome) }
    }

    /// The index up to which the log is known to be committed and on disk at another site.
    pub fn site_index(&self) -> watch::Receiver<u64> {
        self.site_index.subscribe()
    }

    /// The index of the last entry that the tables had applied at `head`.
    pub fn index_of(&self, head: &Head) -> u64 {
        codec::last_applied(&head.applied).ok().flatten().map_or(0, |id| id.index)
    }

    pub(super) async fn track_other_site(&self, raft: &Raft) -> anyhow::Result<Infallible> {
        let mut changes = raft.metrics();
        loop {
            let elsewhere = self.identity.at_other_sites();
            let reached = {
                let metrics = changes.borrow_and_update();
                let matched =
                    metrics.replication.iter().flatten().filter(|(id, _)| elsewhere.contains(id));
                matched.map(|(_, matched)| *matched).max().flatten().min(metrics.local_committed)
            };
            if let Some(reached) =
                reached.filter(|reached| reached.index > *self.site_index.borrow())
            {
                self.site_index.send_replace(reached.index);
            }
            // The metrics change with every write, which is no reason to wake a cluster at one site.
            if elsewhere.is_empty() || changes.changed().await.is_err() {
                tokio::time::sleep(SITE_CHECK_INTERVAL).await;
            }
        }
    }
}
