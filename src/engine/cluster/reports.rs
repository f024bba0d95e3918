//! What a node says of itself in answer to a ping, and what it makes of another's answer.

use openraft::async_runtime::WatchReceiver;

use super::health::HAS_LOST_WRITES;
use super::identity::wiped;
use super::{Cluster, Report, codec};
use crate::engine::store::{Head, Table};
use crate::net::Tls;

/// Raft applies an entry before it is on this node's own disk.
#[derive(Default)]
pub(super) struct LevelOnDisk {
    level: u64,
    /// A log index and the level that it led to, which was not on disk when last looked at.
    next: Option<(u64, u64)>,
}

impl Cluster {
    /// Takes in what a member says, which may be the end of this node's own service.
    pub(super) async fn hear(&self, id: u64, report: &Report) -> Result<(), String> {
        let (own, hello) = (self.identity.own(), report.hello.clone().unwrap_or_default());
        if report.retired.contains(&own.cluster_id) {
            self.fence(&hello.name);
            return Err("it has fenced this node".into());
        }
        if hello.id != id && hello.id != 0 && own.is_same_cluster(&hello) {
            return Err(format!("the node there is another, named {}", hello.name));
        }
        self.identity.admit(&hello, &report.known).await?;
        self.hear_of_moves(&hello, &report.moves).await;
        self.callers.confirm(id, report.run_id);
        self.check_feature_level(&hello)?;
        self.stand_aside_if_older_than(report.feature_level);
        self.seen.meet(report.stamp);
        self.seen.hear_of(report.seen.iter().filter(|stamp| stamp.node != own.id));
        if self.callers.is_placed() {
            self.check_own_folder(&report.seen);
        }
        if report
            .known
            .iter()
            .any(|known| known.id == own.id && known.incarnation != own.incarnation)
        {
            self.fail(wiped(&own.name));
        }
        // Ids are never used twice, so one that is missing from a later membership is gone for good.
        if report.membership_id.is_some_and(|id| id.index > self.identity.state().joined_at)
            && report
                .membership
                .as_ref()
                .is_some_and(|membership| !membership.members.contains_key(&own.id))
        {
            self.fail("this node has been removed from the cluster; to bring it back, add it again and empty its data folder".into());
        }
        if report.mismatch != 0 && self.leading().is_some() {
            self.health.send_if_modified(|health| health.doubt(report.mismatch));
        }
        let head = self.store.head();
        if self.health.borrow().has_strayed(self.index_of(&head), head.sequence, report) {
            match head.sequence > report.sequence {
                true => self.fail(HAS_LOST_WRITES.into()),
                false => self.fail_as_damaged("its history is not the active's"),
            }
        }
        Ok(())
    }

    /// What this node says of itself.
    pub(super) fn report(&self) -> Report {
        let (state, head, health) =
            (self.identity.state(), self.store.head(), self.health.borrow().clone());
        let serial = self.options.dialer.tls.as_ref().and_then(Tls::serial);
        let committed = self.committed_membership();
        let mut retired = self.retired();
        retired.extend(state.own.as_ref().map(|own| own.cluster_id).filter(|_| state.fenced));
        Report {
            hello: state.own.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            active_term: self.active_term().unwrap_or(0),
            level: head.level,
            sequence: head.sequence,
            checksum: head.tallies.checksum_of(Table::is_data),
            last_log: self
                .raft
                .get()
                .and_then(|raft| raft.data_metrics().borrow_watched().last_log)
                .map(Into::into),
            problem: health.trouble().or(health.problem()).unwrap_or_default().into(),
            fault: health.trouble().unwrap_or_default().into(),
            membership_id: committed.log_id().map(Into::into),
            membership: Some(codec::encode_membership(committed.membership())),
            logged_membership: Some(codec::encode_membership(self.membership().membership())),
            known: state.known.clone(),
            retired,
            mismatch: health.mismatch,
            cleared: health.cleared,
            term: self.metrics(|metrics| metrics.current_term).unwrap_or(0),
            healing: state.forgotten.is_some(),
            disk_full: self.space.is_full(),
            applied: self.index_of(&head),
            feature_level: head.feature_level,
            has_stalled: health.has_stalled && health.fault.is_none(),
            in_contact: self.in_contact(),
            has_active: self.has_active(),
            serial: serial.map(|it| it.to_string()).unwrap_or_default(),
            run_id: self.run_id(),
            stamp: self.stamp(),
            seen: self.seen.all(),
            level_on_disk: Some(self.level_on_disk(&head)),
            purged: self.log.purged().map_or(0, |id| id.index),
            committed_on_disk: self.index_of(&head).min(self.log.synced_index()),
            moves: state.moves.clone(),
        }
    }

    fn level_on_disk(&self, head: &Head) -> u64 {
        let (mut known, synced) = (self.level_on_disk.lock(), self.log.synced_index());
        for _ in 0..2 {
            let (index, level) = *known.next.get_or_insert((self.index_of(head), head.level));
            if index <= synced {
                *known = LevelOnDisk { level, next: None };
            }
        }
        known.level
    }
}
