//! What is wrong now, as far as this node can see.

use std::time::Duration;

use super::alarms::Severity::{self, Critical, Major, Minor};
use super::alarms::{Condition, Name};
use crate::admin::Admin;
use crate::engine::cluster::{Peer, is_majority};
use crate::engine::switchover::BEHIND_WITNESS;
use crate::engine::txn::Durability;
use crate::process::{clock, logging, memory};
use crate::proto::v1::job::{self, State};
use crate::proto::v1::{Card, Job, routine};
use crate::rtdb::Status;

/// An election or a restart is over sooner, and is no reason to wake anyone.
const PATIENCE_LEASES: u32 = 6;
/// The disk may hang.
const USAGE_WAIT: Duration = Duration::from_millis(500);
/// A member that has restarted is taken for a copy until it has answered a ping.
const COPY_PATIENCE: Duration = Duration::from_secs(1);
const MEMORY_PATIENCE: Duration = Duration::from_secs(10);
/// No routine will try such a job again, so only time clears its alarm.
const ONE_OFF_JOB_S: u64 = 3600;
/// The thresholds that SDS has, in seconds.
const RELAY_LAGS: [(u64, Severity); 3] = [(1710, Critical), (900, Major), (270, Minor)];

impl Admin {
    pub(super) async fn conditions(&self) -> Vec<Condition> {
        let patience = self.cluster.lease() * PATIENCE_LEASES;
        let trouble = self.cluster.trouble();
        let mut all =
            Vec::from_iter(trouble.iter().map(|it| Name::OutOfService.holds(Critical, "", it)));
        if trouble.is_none() || self.cluster.has_stalled() {
            all.extend(self.of_members().into_iter().map(|it| it.after(patience)));
        }
        for (name, text) in self.cluster.copies() {
            all.push(Name::NodeCopy.holds(Major, &name, text).after(COPY_PATIENCE));
        }
        if logging::is_dropping() {
            let text = "this node's standard error takes no more, so lines of its log are dropped";
            all.push(Name::LogDropping.holds(Minor, "", text));
        }
        if memory::is_short() {
            let text =
                "this node is near --memory-mib, and slows large requests, imports and copies";
            all.push(Name::MemoryShort.holds(Major, "", text).after(MEMORY_PATIENCE));
        }
        all.extend(self.conditions_of_cards());
        all.extend(self.conditions_of_capacities());
        all.extend(self.conditions_of_clients());
        all.extend(self.conditions_of_certificates());
        all.extend(self.conditions_of_peers());
        let settings = self.settings.get();
        for (name, is_on) in
            [("provisioning", settings.provisioning), ("connections", settings.connections)]
        {
            all.extend((!is_on).then(|| {
                Name::InterfaceDisabled.holds(Critical, name, format!("the setting {name} is off"))
            }));
        }
        if let Some(relay) = self.services.relay_status() {
            let down = Name::RelayDown.holds(
                Major,
                "",
                format!("the relay has stopped: {}", relay.problem),
            );
            all.extend((!relay.problem.is_empty()).then(|| down.after(patience)));
            all.extend(RELAY_LAGS.into_iter().find(|(lag_s, _)| relay.lag_s > *lag_s).map(
                |(lag_s, severity)| {
                    Name::RelayBehind.holds(
                        severity,
                        "",
                        format!("the relay is more than {lag_s} s behind"),
                    )
                },
            ));
        }
        if self.space.is_full() {
            all.push(Name::DiskLow.holds(
                Critical,
                "",
                "the disk is full, and this node takes no writes",
            ));
        } else if let Ok(Ok((free, size))) =
            tokio::time::timeout(USAGE_WAIT, self.space.usage()).await
            && free < size / 100 * settings.alarm_disk_percent.0
        {
            all.push(Name::DiskLow.holds(
                Major,
                "",
                format!("the disk has {} of {} MiB free", free >> 20, size >> 20),
            ));
        }
        all
    }

    fn of_members(&self) -> Vec<Condition> {
        let (members, mut all) = (self.cluster.members(), Vec::new());
        let others = members.iter().filter(|peer| peer.id != self.cluster.id());
        for peer in others.filter(|peer| peer.in_service().is_none()) {
            let why =
                peer.report.as_ref().map_or_else(String::clone, |report| report.fault.clone());
            let severity = if peer.voter { Major } else { Minor };
            let kind = if peer.is_witness { "the witness" } else { "node" };
            all.push(Name::MateAbsent.holds(
                severity,
                &peer.name,
                format!("{kind} {} is absent: {why}", peer.name),
            ));
        }
        for peer in members.iter().filter(|it| it.is_disk_full() && it.id != self.cluster.id()) {
            let text = format!("the disk of node {} is full", peer.name);
            all.push(Name::DiskLow.holds(if peer.voter { Major } else { Minor }, &peer.name, text));
        }
        let voters = || members.iter().filter(|peer| peer.voter);
        let (count, present) =
            (voters().count(), voters().filter(|peer| peer.in_service().is_some()).count());
        let tally = format!("{present} of {count} voters are in service");
        if !self.cluster.has_active() {
            // Then it is only this node's link to the active that has failed.
            let mut reports = members.iter().filter_map(Peer::in_service);
            if is_majority(present, count) && reports.any(|report| report.has_active) {
                return all;
            }
            all.push(if present * 2 <= count {
                Name::NoQuorum.holds(Critical, "", format!("{tally}, so no write can be made"))
            } else if Peer::are_behind_witness(members.iter()) {
                Name::NoActive.holds(Critical, "", BEHIND_WITNESS)
            } else {
                Name::NoActive.holds(
                    Critical,
                    "",
                    "no node is the active; see the setting failover",
                )
            });
            return all;
        }
        let with_room = present - voters().filter(|peer| peer.is_disk_full()).count();
        let has_data = !self.cluster.is_witness();
        let degraded = |severity, text: &str| Name::DurabilityDegraded.holds(severity, "", text);
        all.extend(match self.settings.get().durability {
            _ if self.cluster.uncommitted_for() > self.cluster.lease() => {
                Some(degraded(Critical, "the active is heard, but its entries reach no majority"))
            }
            Durability::Site if has_data && !self.cluster.reaches_other_site() => {
                let text = "durability site cannot be met: no node at another site is in service";
                let has_witness = members.iter().any(|peer| peer.is_witness);
                let more = if has_witness { ", and the witness does not count" } else { "" };
                Some(degraded(Critical, &format!("{text}{more}")))
            }
            Durability::Dsm if has_data && !self.engine.coverage().borrow().can_rise => Some(degraded(
                Critical,
                "durability dsm cannot be met: too few cards are following",
            )),
            _ if self.cluster.is_active() && self.cluster.has_outrun_other_voters() => Some(degraded(
                Critical,
                "no other voter is known to be within reach of the witness's log, so some writes may be on the active alone",
            )),
            _ if present < count && present.saturating_sub(1) * 2 <= count => {
                Some(degraded(Major, &format!("{tally}, so the loss of another stops writes")))
            }
            _ if with_room < present && with_room.saturating_sub(1) * 2 <= count => {
                let tally = format!("{with_room} of {count} voters are in service and have room");
                Some(degraded(Major, &format!("{tally}, so the loss of another stops writes")))
            }
            _ => None,
        });
        all
    }

    fn conditions_of_cards(&self) -> Vec<Condition> {
        let mut all = Vec::new();
        for card in self.rtdb.known_cards() {
            let (name, twins) = (card.label(), self.rtdb.twins_of(&card));
            all.extend(self.of_level(&card));
            if !twins.is_empty() {
                let host = |it: &Card| Some(it.address.rsplit_once(':')?.0.to_owned());
                let hosts = Vec::from_iter(twins.iter().filter_map(host)).join(" and ");
                let text = format!(
                    "{} cards have the name {name}; reports come from {hosts}",
                    twins.len()
                );
                all.push(Name::CardTwin.holds(Major, &name, text));
            }
            if card.is_connected() && !card.disk_problem.is_empty() {
                let text = format!("card {name}: {}", card.disk_problem);
                all.push(Name::CardDisk.holds(Major, &name, text));
            }
        }
        for card in self.rtdb.refusing_cards() {
            let text = format!("card {} {}", card.label(), card.refusal);
            all.push(Name::CardRefuses.holds(Critical, &card.label(), text));
        }
        all
    }

    fn of_level(&self, card: &Card) -> Option<Condition> {
        let (name, limit) = (card.label(), self.settings.get().alarm_card_lag_s.0);
        let behind =
            |text: String| Name::CardBehind.holds(Major, &name, format!("card {name} {text}"));
        match card.state() {
            status @ (Status::Incoherent | Status::Inconsistent | Status::Corrupt) => {
                let text = format!("card {name} is {status}: {}", card.problem);
                Some(Name::CardDamaged.holds(Critical, &name, text.trim_end_matches([':', ' '])))
            }
            _ if !card.is_connected() => {
                Some(behind("is silent".into()).after(Duration::from_secs(limit)))
            }
            Status::Loading => Some(behind("is loading".into()).after(Duration::from_secs(limit))),
            _ if self.monitor.activity.lock().seconds_past(card.level) > limit => {
                Some(behind(format!("has lacked level {} for more than {limit} s", card.level + 1)))
            }
            _ => None,
        }
    }

    /// `None` if the tables cannot be read. Of each routine and of the users, the latest job decides.
    pub(super) async fn conditions_of_jobs(&self) -> Option<Vec<Condition>> {
        let (routines, jobs) = (self.jobs.routines().await.ok()?, self.jobs.list().await.ok()?);
        let mut all = Vec::new();
        for watch in routines
            .iter()
            .filter(|it| matches!(it.work, Some(routine::Work::Watch(_))) && !it.problem.is_empty())
        {
            all.push(Name::ImportFailed.holds(
                Major,
                &watch.name,
                format!("the watch {} is stuck: {}", watch.name, watch.problem),
            ));
        }
        let mut seen = Vec::new();
        for job @ Job { id, name, routine, problem, failed, .. } in &jobs {
            let alarm = match &job.work {
                Some(job::Work::Import(options)) if !options.dry_run => Name::ImportFailed,
                Some(job::Work::Export(_)) => Name::ExportFailed,
                _ => continue,
            };
            if !matches!(job.state(), State::Done | State::Failed)
                || seen.contains(&(alarm, routine))
            {
                continue;
            }
            seen.push((alarm, routine));
            if routines.iter().all(|it| it.name != *routine)
                && job.ended + ONE_OFF_JOB_S < clock::now_s()
            {
                continue;
            }
            if job.state() == State::Failed {
                all.push(alarm.holds(
                    Major,
                    routine,
                    format!("job {id} on {name} has failed: {problem}"),
                ));
            } else if *failed > 0 {
                all.push(alarm.holds(
                    Minor,
                    routine,
                    format!("job {id} on {name} has failed lines: {failed}"),
                ));
            }
        }
        Some(all)
    }
}
