//! What goes wrong for provisioning clients: none is there, one cannot connect, or the tables fail them.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::alarms::Severity::{Critical, Major, Minor};
use super::alarms::{Condition, Name, Severity};
use crate::admin::Admin;
use crate::front::{Interface, Origin};

/// These times, and the two higher rates a second, are those that SDS has.
const FAILED_CONNECTION_KEPT: Duration = Duration::from_secs(300);
const EXCEPTIONS_KEPT: Duration = Duration::from_secs(3600);
const EXCEPTION_RATES: [(u64, Severity); 3] = [(1000, Critical), (100, Major), (0, Minor)];

/// A count that only rises.
#[derive(Default)]
struct Rising {
    count: u64,
    /// For each rate that is asked about, when the count last rose by more.
    rose_at: BTreeMap<u64, Instant>,
}

impl Rising {
    fn sample(&mut self, count: u64, rates: impl IntoIterator<Item = u64>, now: Instant) {
        let rise = count - std::mem::replace(&mut self.count, count);
        self.rose_at.extend(rates.into_iter().filter(|rate| rise > *rate).map(|rate| (rate, now)));
    }

    fn has_passed(&self, rate: u64, within: Duration, now: Instant) -> bool {
        self.rose_at.get(&rate).is_some_and(|then| now < *then + within)
    }
}

/// An alarm for something that is over at once is kept up for a time. They are sampled once a second.
#[derive(Default)]
pub(super) struct Failures {
    connects: BTreeMap<Interface, Rising>,
    exceptions: Rising,
}

impl Failures {
    fn of_connects(&mut self, interface: Interface, count: u64, now: Instant) -> Option<Condition> {
        let failed = self.connects.entry(interface).or_default();
        failed.sample(count, [0], now);
        failed.has_passed(0, FAILED_CONNECTION_KEPT, now).then(|| {
            let text =
                format!("a client of {interface} has failed to connect; see `pdba log --errors`");
            Name::ConnectionFailed.holds(Major, &interface.to_string(), text)
        })
    }

    fn of_exceptions(&mut self, count: u64, now: Instant) -> Option<(u64, Severity)> {
        self.exceptions.sample(count, EXCEPTION_RATES.map(|(rate, _)| rate), now);
        let holds = |(rate, _): &(u64, _)| self.exceptions.has_passed(*rate, EXCEPTIONS_KEPT, now);
        EXCEPTION_RATES.into_iter().find(holds)
    }
}

impl Admin {
    pub(super) fn conditions_of_clients(&self) -> Vec<Condition> {
        let (settings, now, mut all) = (self.settings.get(), Instant::now(), Vec::new());
        if let Some(patience) = settings.alarm_no_clients_s
            && settings.connections
            && self.cluster.is_active()
            && self.connections.count(Origin::is_client) == 0
        {
            let text = "no provisioning client is connected to the active";
            all.push(Name::NoClients.holds(Major, "", text).after(patience.duration()));
        }
        let mut failures = self.monitor.failures.lock();
        for interface in [Interface::Pdbi, Interface::Xml, Interface::Soap] {
            let count = self.meters.of(interface).connects_failed.get();
            all.extend(failures.of_connects(interface, count, now));
        }
        let count = self.meters.total(|counts| &counts.database_exceptions);
        all.extend(failures.of_exceptions(count, now).map(|(rate, severity)| {
            let how_many = if rate == 0 { "some".into() } else { format!("over {rate}") };
            let text = format!("{how_many} requests in one second could not read the tables");
            Name::DatabaseExceptions.holds(severity, "", text)
        }));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worst_second_of_the_last_hour_decides() {
        let (mut failures, start) = (Failures::default(), Instant::now());
        let samples = [(0, 0), (1, 1002), (1800, 1103), (3000, 1104), (3602, 1104), (5401, 1104)];
        let seen = samples.into_iter().chain([(6601, 1104)]).map(|(second, count)| {
            failures.of_exceptions(count, start + Duration::from_secs(second)).map(|(_, it)| it)
        });
        let [critical, major, minor] = [Critical, Major, Minor].map(Some);
        assert_eq!(Vec::from_iter(seen), [None, critical, critical, critical, major, minor, None]);
    }
}
