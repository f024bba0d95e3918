//! The state machine: committed entries in, changes to the store out.
//!
//! The tables are their own snapshot. Taking one only flushes them, and sending one reads a view.

use std::io;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::watch;

use super::codec::{self, Applied, Entry, LogId};
use super::health::Health;
use super::pace::Pace;
use super::{EntryEffect, Types};
use crate::engine::store::{
    Batch, Change, Committed, Head, Image, Staged, Store, Table, View, blocking,
};
use crate::process::faults;

/// How many changes one write to the tables gathers, unless one entry has more.
const APPLY_CHANGES_MAX: usize = 32 << 10;
const APPLY_ENTRIES_MAX: usize = 64;
/// So few take less time than handing them to another thread is worth.
const BRIEF_CHANGES_MAX: usize = 512;

const ORDINARY_BYTES: usize = 256;

/// How many ordinary changes it is worth. A row that is deleted must be read.
fn weight(change: &Change) -> usize {
    match &change.value {
        None if !Table::of(change.key).has_small_rows() => BRIEF_CHANGES_MAX + 1,
        value => 1 + value.as_ref().map_or(0, |value| value.len() / ORDINARY_BYTES),
    }
}

/// How long the tables keep the state machine waiting.
#[derive(Clone, Default)]
pub(super) struct Paces {
    pub apply: Pace,
    pub flush: Pace,
}

/// A snapshot's data.
pub(super) enum Tables {
    Live(View),
    Received(Staged),
}

#[derive(Clone)]
pub(super) struct Machine {
    store: Store,
    checker: Checker,
    paces: Paces,
}

impl Machine {
    pub fn new(store: Store, health: watch::Sender<Health>, paces: Paces) -> Self {
        Self { store, checker: Checker::new(health), paces }
    }

    fn snapshot(&self) -> io::Result<SnapshotOf<Types, Tables>> {
        let view = self.store.view();
        let meta = codec::decode_applied(&view.head().applied)?;
        Ok(SnapshotOf::<Types, Tables> { meta, snapshot: Tables::Live(view) })
    }
}

/// Compares this node's checksum with the active's after every transaction.
#[derive(Clone)]
pub(super) struct Checker {
    health: watch::Sender<Health>,
    /// A difference carries over from one transaction to the next, and is reported once a term.
    last: (u64, u64),
}

impl Checker {
    pub fn new(health: watch::Sender<Health>) -> Self {
        Self { health, last: (0, 0) }
    }

    /// Says whether to report a mismatch, and at once stops reads if so.
    fn compare(&mut self, head: &Head, term: u64, checksum: u64) -> bool {
        let difference = head.tallies.checksum().wrapping_sub(checksum);
        let now = (term, difference);
        let is_new = std::mem::replace(&mut self.last, now) != now && difference != 0;
        if is_new {
            self.health.send_modify(|health| {
                (health.mismatch, health.mismatch_term) = (head.sequence, term)
            });
        }
        is_new
    }
}

self_cell::self_cell!(
    struct ReadBatch {
        owner: Bytes,
        #[covariant]
        dependent: Batch,
    }
);

/// An entry with its batch read.
pub(super) struct Opened {
    entry: Entry,
    batch: Option<ReadBatch>,
}

impl Opened {
    /// For tables with this head.
    pub fn new(entry: Entry, head: &Head) -> io::Result<Self> {
        let EntryPayload::Normal(proposal) = &entry.payload else {
            return Ok(Self { entry, batch: None });
        };
        let batch =
            ReadBatch::try_new(proposal.batch.clone(), |it| Batch::read(it, head.is_outline));
        Ok(Self { entry, batch: Some(batch.map_err(io::Error::other)?) })
    }

    fn txns(&self) -> impl Iterator<Item = Committed<'_>> {
        let is_own = matches!(&self.entry.payload, EntryPayload::Normal(it) if it.is_own);
        self.batch.iter().flat_map(move |batch| batch.borrow_dependent().txns(is_own))
    }

    /// How many transactions it has, or `None` if they were computed on another state than the one after `sequence`.
    pub fn count_after(&self, sequence: u64) -> Option<u64> {
        let Some(batch) = self.batch.as_ref().map(ReadBatch::borrow_dependent) else {
            return Some(0);
        };
        let follows = batch.predecessor == sequence || faults::is_planted("no-predecessor-check");
        (batch.term == self.entry.log_id.leader_id.term && follows)
            .then(|| self.txns().map(|it| it.txn.count()).sum())
    }

    pub fn levels(&self) -> u64 {
        self.txns().filter(|it| !it.txn.system).map(|it| it.txn.count()).sum()
    }

    fn weight(&self) -> usize {
        let of_txn = |Committed { txn, changes, .. }| {
            txn.replaced_bytes as usize / ORDINARY_BYTES
                + txn.creations.as_ref().map_or(0, |creations| creations.row_count())
                + changes.iter().map(weight).sum::<usize>().max(1)
        };
        // A witness holds all of it, however little it applies.
        let bytes = self.batch.as_ref().map_or(0, |batch| batch.borrow_owner().len());
        self.txns().map(of_txn).sum::<usize>().max(bytes / ORDINARY_BYTES)
    }
}

/// Applies entries that Raft does not hand over, a bounded share at a time.
pub(super) fn replay(
    store: &Store,
    mut entries: &[Opened],
    checker: &mut Checker,
) -> io::Result<()> {
    while !entries.is_empty() {
        let mut changes = 0;
        let has_room = |entry: &&Opened| {
            let had_room = changes < APPLY_CHANGES_MAX;
            changes += entry.weight();
            had_room
        };
        let (share, rest) = entries.split_at(entries.iter().take_while(has_room).count());
        apply_entries(store, &store.view(), share, checker)?;
        entries = rest;
    }
    Ok(())
}

fn apply_entries(
    store: &Store,
    view: &View,
    entries: &[Opened],
    checker: &mut Checker,
) -> io::Result<Vec<EntryEffect>> {
    let mut applied = view.head().applied.clone();
    let (mut verdicts, mut committed, mut terms) = (Vec::new(), Vec::new(), Vec::new());
    let (mut feature_level, mut sequence) = (1, view.head().sequence);
    for opened @ Opened { entry, .. } in entries {
        if let EntryPayload::Membership(membership) = &entry.payload {
            let last_log_id = Some(entry.log_id);
            let last_membership = StoredMembershipOf::<Types>::new(last_log_id, membership.clone());
            applied = codec::encode_applied(&Applied { last_log_id, last_membership });
        }
        if let EntryPayload::Normal(proposal) = &entry.payload {
            feature_level = proposal.feature_level.max(feature_level);
        }
        let count = opened.count_after(sequence);
        if let Some(count) = count {
            sequence += count;
            committed.extend(opened.txns());
            terms.resize(committed.len(), entry.log_id.leader_id.term);
        }
        verdicts.push(if count.is_some() { EntryEffect::Applied } else { EntryEffect::Skipped });
    }
    if let Some(Opened { entry, .. }) = entries.last() {
        applied = codec::advance_applied(&applied, entry.log_id)?;
    }
    let mut mismatched = false;
    let compare = |txn: usize, head: &Head| {
        mismatched |=
            !head.is_outline && checker.compare(head, terms[txn], committed[txn].txn.checksum)
    };
    store.apply(view, &committed, applied, feature_level, compare).map_err(io::Error::other)?;
    faults::crash_point("after-apply");
    if mismatched {
        checker.health.send_modify(|health| _ = health.doubt(health.mismatch));
    }
    Ok(verdicts)
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Tables;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let applied = codec::decode_applied(&self.store.head().applied)?;
        Ok((applied.last_log_id, applied.last_membership))
    }

    async fn apply<S>(&mut self, mut stream: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut ended = false;
        while !ended {
            let (mut entries, mut responders, mut changes) = (Vec::new(), Vec::new(), 0);
            while changes < APPLY_CHANGES_MAX && entries.len() < APPLY_ENTRIES_MAX {
                let Some((entry, responder)) = stream.next().await.transpose()? else {
                    ended = true;
                    break;
                };
                let entry = Opened::new(entry, &self.store.head())?;
                changes += entry.weight();
                entries.push(entry);
                responders.push(responder);
            }
            if entries.is_empty() {
                break;
            }
            let Self { store, mut checker, paces } = self.clone();
            let _waiting = paces.apply.wait(0);
            let view =
                if changes <= BRIEF_CHANGES_MAX { store.view().on_runtime() } else { store.view() };
            let apply = move || (apply_entries(&store, &view, &entries, &mut checker), checker);
            let verdicts;
            (verdicts, self.checker) =
                if changes <= BRIEF_CHANGES_MAX { apply() } else { blocking(apply).await };
            let verdicts = verdicts?;
            for (responder, verdict) in responders.into_iter().zip(verdicts) {
                if let Some(responder) = responder {
                    responder.send(verdict);
                }
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &Applied, tables: Tables) -> io::Result<()> {
        let store = self.store.clone();
        let install = move || match tables {
            Tables::Live(view) => store.install(store.stage(Image::new(view))?),
            Tables::Received(staged) => store.install(staged),
        };
        blocking(install).await.map_err(io::Error::other)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Tables>>> {
        let snapshot = self.snapshot()?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Tables;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Tables>> {
        // In this order, so that the flush covers all that the snapshot lets be purged.
        let snapshot = self.snapshot()?;
        let store = self.store.clone();
        let _waiting = self.paces.flush.wait(0);
        blocking(move || store.flush()).await.map_err(io::Error::other)?;
        Ok(snapshot)
    }
}
