//! Between openraft's types and our protobuf messages, so that its releases cannot change our formats.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use openraft::type_config::alias::{EntryOf, SnapshotMetaOf, StoredMembershipOf};
use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};
use openraft::{EntryPayload, Membership};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Member, Proposal, Types};
use crate::engine::store::{self, feature_level_max};
use crate::proto::internal as pb;
use pb::entry::Payload;

pub(super) type LogId = openraft::LogId<CommittedLeaderId<u64>>;
pub(super) type Vote = openraft::Vote<LeaderId<u64, u64>>;
pub(super) type Entry = EntryOf<Types>;
/// The last entry that the tables have applied, and the membership as of that entry.
pub(super) type Applied = SnapshotMetaOf<Types>;

pub(super) fn invalid(what: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

impl From<LogId> for pb::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl From<pb::LogId> for LogId {
    fn from(id: pb::LogId) -> Self {
        Self::new(id.term.into(), id.index)
    }
}

impl From<Vote> for pb::Vote {
    fn from(vote: Vote) -> Self {
        Self {
            term: vote.leader_id.term,
            node: vote.leader_id.voted_for,
            committed: vote.committed,
        }
    }
}

impl From<pb::Vote> for Vote {
    fn from(vote: pb::Vote) -> Self {
        let leader_id = LeaderId { term: vote.term, voted_for: vote.node };
        Self { leader_id, committed: vote.committed }
    }
}

pub(super) fn encode_membership(membership: &Membership<u64, Member>) -> pb::Membership {
    let sets = membership.get_joint_config().iter();
    pb::Membership {
        voters: sets
            .map(|ids| pb::membership::Voters { ids: ids.iter().copied().collect() })
            .collect(),
        members: membership.nodes().map(|(id, member)| (*id, member.clone())).collect(),
    }
}

fn decode_membership(membership: pb::Membership) -> io::Result<Membership<u64, Member>> {
    if membership.voters.is_empty() {
        return Ok(Membership::default());
    }
    let voters = membership.voters.into_iter().map(|set| set.ids.into_iter().collect()).collect();
    Membership::new(voters, BTreeMap::from_iter(membership.members)).map_err(invalid)
}

pub(super) fn encode_entry(entry: &Entry) -> Bytes {
    if let EntryPayload::Normal(Proposal { encoded: Some(encoded), .. }) = &entry.payload {
        return encoded.clone();
    }
    let (payload, feature_level) = match &entry.payload {
        EntryPayload::Blank => (Payload::Blank(true), 0),
        EntryPayload::Membership(members) => (Payload::Membership(encode_membership(members)), 0),
        EntryPayload::Normal(it) => (Payload::Batch(it.batch.clone()), it.feature_level),
    };
    let (id, payload) = (Some(entry.log_id.into()), Some(payload));
    pb::Entry { id, payload, feature_level }.encode_to_vec().into()
}

/// About how large it is.
pub(super) fn entry_bytes(entry: &Entry) -> usize {
    if let EntryPayload::Normal(proposal) = &entry.payload { proposal.batch.len() } else { 0 }
}

/// The part of an encoded entry that is its batch.
pub(super) fn batch_of(entry: Bytes) -> io::Result<Bytes> {
    match pb::Entry::decode(entry)?.payload {
        Some(Payload::Batch(batch)) => Ok(batch),
        _ => Err(invalid("a log entry without a batch")),
    }
}

pub(super) fn decode_entry(bytes: Bytes) -> io::Result<Entry> {
    let entry = pb::Entry::decode(bytes.clone())?;
    let feature_level = entry.feature_level;
    if feature_level > feature_level_max() {
        return Err(io::Error::other(store::Error::NewerFormat(feature_level)));
    }
    let payload = match entry.payload {
        Some(Payload::Blank(_)) => EntryPayload::Blank,
        Some(Payload::Membership(members)) => EntryPayload::Membership(decode_membership(members)?),
        Some(Payload::Batch(batch)) => {
            EntryPayload::Normal(Proposal { encoded: Some(bytes), feature_level, ..batch.into() })
        }
        None => return Err(invalid("a log entry of a kind that only a later pdba knows")),
    };
    let id = entry.id.ok_or_else(|| invalid("a log entry without an id"))?;
    Ok(Entry { log_id: id.into(), payload })
}

pub(super) fn encode_applied(applied: &Applied) -> Bytes {
    let message = pb::Applied {
        last: applied.last_log_id.map(Into::into),
        membership_id: applied.last_membership.log_id().map(Into::into),
        membership: Some(encode_membership(applied.last_membership.membership())),
    };
    message.encode_to_vec().into()
}

/// Of an encoded [`Applied`], whose membership it passes over.
pub(super) fn last_applied(applied: &[u8]) -> io::Result<Option<LogId>> {
    Ok(pb::LastApplied::decode(applied)?.last.map(Into::into))
}

/// An encoded [`Applied`] that has come further, with the same membership.
pub(super) fn advance_applied(applied: &[u8], last: LogId) -> io::Result<Bytes> {
    let before = pb::LastApplied::decode(applied)?.encode_to_vec();
    let rest = applied.strip_prefix(&*before).ok_or_else(|| invalid("a position out of order"))?;
    Ok([&pb::LastApplied { last: Some(last.into()) }.encode_to_vec(), rest].concat().into())
}

pub(super) fn decode_applied(bytes: &[u8]) -> io::Result<Applied> {
    let applied = pb::Applied::decode(bytes)?;
    let membership = decode_membership(applied.membership.unwrap_or_default())?;
    let membership_id = applied.membership_id.map(Into::into);
    Ok(Applied {
        last_log_id: applied.last.map(Into::into),
        last_membership: StoredMembershipOf::<Types>::new(membership_id, membership),
    })
}

fn checksum(entries: &[Bytes]) -> u64 {
    entries.iter().fold(0, |before, entry| xxh3_64_with_seed(entry, before))
}

pub(super) fn encode_append(request: &AppendEntriesRequest<Types>) -> pb::AppendRequest {
    let entries: Vec<_> = request.entries.iter().map(encode_entry).collect();
    pb::AppendRequest {
        vote: Some(request.vote.into()),
        previous: request.prev_log_id.map(Into::into),
        committed: request.leader_commit.map(Into::into),
        checksum: checksum(&entries),
        entries,
        ..Default::default()
    }
}

pub(super) fn decode_append(request: pb::AppendRequest) -> io::Result<AppendEntriesRequest<Types>> {
    if checksum(&request.entries) != request.checksum {
        return Err(invalid("entries that do not match their checksum"));
    }
    Ok(AppendEntriesRequest {
        vote: request.vote.ok_or_else(|| invalid("an append without a vote"))?.into(),
        prev_log_id: request.previous.map(Into::into),
        leader_commit: request.committed.map(Into::into),
        entries: request.entries.into_iter().map(decode_entry).collect::<io::Result<_>>()?,
    })
}

pub(super) fn encode_append_reply(result: StreamAppendResult<Types>) -> pb::AppendReply {
    let mut reply = pb::AppendReply::default();
    match result {
        Ok(matched) => reply.matched = matched.map(Into::into),
        Err(StreamAppendError::Conflict(id)) => reply.conflict = Some(id.into()),
        Err(StreamAppendError::HigherVote(vote)) => reply.higher_vote = Some(vote.into()),
    }
    reply
}

pub(super) fn decode_append_reply(reply: pb::AppendReply) -> StreamAppendResult<Types> {
    match (reply.higher_vote, reply.conflict) {
        (Some(vote), _) => Err(StreamAppendError::HigherVote(vote.into())),
        (None, Some(id)) => Err(StreamAppendError::Conflict(id.into())),
        (None, None) => Ok(reply.matched.map(Into::into)),
    }
}
