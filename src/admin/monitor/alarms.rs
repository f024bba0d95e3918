//! From conditions to alarms that are raised and cleared.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::process::{clock, secrets};
use crate::proto::v1::{Alarm, ListAlarmsReply};
use crate::text::printable;
use crate::values::{Keyword, keywords};

const CLEARED_KEPT: usize = 100;

keywords! {
    /// Positions, counted from 1, are their numbers in the MIB.
    Name {
        NoQuorum = "no_quorum", NoActive = "no_active", OutOfService = "out_of_service",
        MateAbsent = "mate_absent", DurabilityDegraded = "durability_degraded",
        CardBehind = "card_behind", CardDamaged = "card_damaged", DiskLow = "disk_low",
        InterfaceDisabled = "interface_disabled", ImportFailed = "import_failed", ExportFailed = "export_failed",
        RelayDown = "relay_down", RelayBehind = "relay_behind",
        NodeCopy = "node_copy", LogDropping = "log_dropping", MemoryShort = "memory_short",
        CardRefuses = "card_refuses", CardTwin = "card_twin", CardDisk = "card_disk",
        Capacity = "capacity", NoClients = "no_clients", ConnectionFailed = "connection_failed",
        DatabaseExceptions = "database_exceptions",
        CertificateExpiring = "certificate_expiring", CertificateUnusable = "certificate_unusable",
        CardCertificate = "card_certificate", PeerDown = "peer_down",
    }
}

keywords! { Severity { Critical = "critical", Major = "major", Minor = "minor" } }

#[derive(Clone)]
pub(super) struct Condition {
    name: Name,
    instance: String,
    severity: Severity,
    text: String,
    patience: Duration,
}

impl Name {
    pub(super) fn holds(
        self,
        severity: Severity,
        instance: &str,
        text: impl AsRef<str>,
    ) -> Condition {
        let (instance, text) = (instance.into(), printable(&secrets::hide(text.as_ref())));
        Condition { name: self, instance, severity, text, patience: Duration::ZERO }
    }
}

impl Condition {
    /// It raises no alarm until it has held this long.
    pub fn after(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }
}

#[derive(Default)]
pub(super) struct Alarms {
    /// Since when each condition has held, and its alarm once that is raised.
    holding: BTreeMap<(Name, String), (Instant, Option<Alarm>)>,
    cleared: VecDeque<Alarm>,
}

impl Alarms {
    /// Gives the alarms that are raised, are cleared or have changed their severity.
    pub fn update(&mut self, conditions: Vec<Condition>, now: Instant) -> Vec<Alarm> {
        let (mut before, mut changed) = (std::mem::take(&mut self.holding), Vec::new());
        for Condition { name, instance, severity, text, patience } in conditions {
            let key = (name, instance.clone());
            if self.holding.contains_key(&key) {
                continue;
            }
            let (since, old) = before.remove(&key).unwrap_or((now, None));
            let alarm = (old.is_some() || now >= since + patience).then(|| {
                let raised_ms = old.as_ref().map_or_else(clock::now_ms, |old| old.raised_ms);
                Alarm {
                    name: name.to_string(),
                    instance,
                    severity: severity.to_string(),
                    text,
                    raised_ms,
                    cleared_ms: 0,
                }
            });
            changed.extend(
                alarm.clone().filter(|new| old.is_none_or(|old| old.severity != new.severity)),
            );
            self.holding.insert(key, (since, alarm));
        }
        for alarm in before.into_values().filter_map(|(_, alarm)| alarm) {
            let alarm = Alarm { cleared_ms: clock::now_ms(), ..alarm };
            self.cleared.push_front(alarm.clone());
            changed.push(alarm);
        }
        self.cleared.truncate(CLEARED_KEPT);
        changed
    }

    pub fn list(&self) -> ListAlarmsReply {
        let mut raised =
            Vec::from_iter(self.holding.values().filter_map(|(_, alarm)| alarm.clone()));
        raised.sort_by_key(|alarm| Severity::from_word(&alarm.severity));
        ListAlarmsReply { raised, cleared: self.cleared.clone().into() }
    }
}

impl Alarm {
    pub(super) fn log(&self) {
        let Self { name, instance, severity, text, .. } = self;
        if self.cleared_ms == 0 {
            tracing::warn!(alarm = name, instance, severity, "an alarm is raised: {text}");
        } else {
            tracing::info!(alarm = name, instance, "an alarm is cleared");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alarm_is_told_of_once_it_has_lasted_when_it_worsens_and_when_it_ends() {
        let (mut alarms, start) = (Alarms::default(), Instant::now());
        let mut at = |second, severity: Option<Severity>| {
            let condition =
                severity.map(|it| Name::DiskLow.holds(it, "", "").after(Duration::from_secs(2)));
            let changed =
                alarms.update(Vec::from_iter(condition), start + Duration::from_secs(second));
            Vec::from_iter(
                changed
                    .into_iter()
                    .map(|it| if it.cleared_ms > 0 { "cleared".into() } else { it.severity }),
            )
            .join(",")
        };
        let (major, critical) = (Some(Severity::Major), Some(Severity::Critical));
        let seen = [major, None, major, major, major, major, critical, None, None];
        let told = Vec::from_iter((0..).zip(seen).map(|(second, severity)| at(second, severity)));
        assert_eq!(told, ["", "", "", "", "major", "", "critical", "cleared", ""]);
    }

    #[test]
    fn the_mib_and_the_manual_have_every_alarm() {
        let read = |path: &str| {
            std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
        };
        let (mib, manual) =
            (read("deploy/PDBA-MIB.txt").to_lowercase(), read("docs/operating/monitoring.md"));
        for name in Name::ALL {
            assert!(
                mib.contains(&format!("{}({})", name.word().replace('_', ""), name.position() + 1)),
                "{name}"
            );
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
