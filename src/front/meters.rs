//! What the interfaces count, from the node's start.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use prometheus::core::{Collector, Metric};
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntGauge, Opts, Registry, exponential_buckets,
};

use super::Interface;
use crate::values::Keyword;

const WRITE_SECONDS_FIRST: f64 = 0.000_25;
const WRITE_BUCKETS: usize = 16;

fn registered<C: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<C>,
) -> C {
    let metric = made.expect("a metric's name is valid");
    registry.register(Box::new(metric.clone())).expect("no two metrics have one name");
    metric
}

macro_rules! counts {
    ($($name:ident: $help:literal,)*) => {
        /// Those of one interface.
        pub(crate) struct Counts {
            $(pub $name: IntCounter,)*
            transactions_open: IntGauge,
            write_seconds: Histogram,
        }

        impl Counts {
            fn new(registry: &Registry, interface: Interface) -> Self {
                let named = |name: &str, help: &str| Opts::new(name, help).const_label("interface", interface.word());
                let open = named("pdba_transactions_open", "Transactions that have begun and not ended");
                let seconds = named("pdba_write_duration_seconds", "From a write's arrival to its acknowledgement");
                let buckets = exponential_buckets(WRITE_SECONDS_FIRST, 2.0, WRITE_BUCKETS).expect("they grow");
                Self {
                    $($name: registered(registry, IntCounter::with_opts(named(concat!("pdba_", stringify!($name), "_total"), $help))),)*
                    transactions_open: registered(registry, IntGauge::with_opts(open)),
                    write_seconds: registered(registry, Histogram::with_opts(HistogramOpts::from(seconds).buckets(buckets))),
                }
            }
        }
    };
}

counts! {
    connects_attempted: "Sockets that were opened",
    connects_accepted: "Clients that were given a connection",
    connects_denied: "Clients that were not let in, or were one too many",
    connects_failed: "Sockets that failed or timed out before they had connected",
    idle_timeouts: "Connections that were closed for being idle",
    messages_received: "Requests that were read",
    messages_succeeded: "Requests that were answered with success",
    messages_failed: "Requests that were answered with an error",
    messages_sent: "Replies, segments and reports that were sent",
    messages_discarded: "Requests whose connection ended before their answer",
    transactions_committed: "Write transactions that were acknowledged",
    transactions_lock_timeouts: "Write transactions that did not get the write lock in time",
    transactions_failed: "Write transactions that were refused",
    transactions_aborted: "Write transactions that were rolled back",
    transactions_durability_timeouts: "Write transactions whose outcome was reported as unknown",
    database_exceptions: "Requests that failed because the tables could not be read",
}

/// How a request has ended, whatever its protocol calls that.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Succeeded,
    Locked,
    Unknown,
    DatabaseException,
    Refused,
}

/// Counts the requests of one connection. Those that have no answer when it is dropped were discarded.
pub(crate) struct Exchanges<'a> {
    counts: &'a Counts,
    unanswered: AtomicU64,
}

impl Exchanges<'_> {
    pub fn received(&self) {
        self.counts.messages_received.inc();
        self.unanswered.fetch_add(1, Ordering::Relaxed);
    }

    /// `took` is given for a request that ends a write transaction.
    pub fn answered(&self, verdict: Verdict, took: Option<Duration>) {
        self.unanswered.fetch_sub(1, Ordering::Relaxed);
        self.counts.answered(verdict, took);
    }
}

impl Drop for Exchanges<'_> {
    fn drop(&mut self) {
        self.counts.messages_discarded.inc_by(*self.unanswered.get_mut());
    }
}

impl Counts {
    pub fn exchanges(&self) -> Exchanges<'_> {
        Exchanges { counts: self, unanswered: AtomicU64::new(0) }
    }

    fn answered(&self, verdict: Verdict, took: Option<Duration>) {
        let succeeded = verdict == Verdict::Succeeded;
        if succeeded { &self.messages_succeeded } else { &self.messages_failed }.inc();
        match (verdict, took) {
            (Verdict::Succeeded, Some(took)) => {
                self.transactions_committed.inc();
                self.write_seconds.observe(took.as_secs_f64());
            }
            (Verdict::Locked, _) => self.transactions_lock_timeouts.inc(),
            (Verdict::Unknown, _) => self.transactions_durability_timeouts.inc(),
            (_, Some(_)) => self.transactions_failed.inc(),
            (_, None) => {}
        }
        if verdict == Verdict::DatabaseException {
            self.database_exceptions.inc();
        }
    }

    pub fn open_transaction(&self, writes: bool) -> OpenTxnGauge {
        self.transactions_open.inc();
        let aborted = writes.then(|| self.transactions_aborted.clone());
        OpenTxnGauge { open: self.transactions_open.clone(), aborted }
    }
}

/// Counts a transaction as open. A write transaction counts as aborted unless it is ended.
pub(crate) struct OpenTxnGauge {
    open: IntGauge,
    aborted: Option<IntCounter>,
}

impl OpenTxnGauge {
    pub fn end(&mut self) {
        self.aborted = None;
    }
}

impl Drop for OpenTxnGauge {
    fn drop(&mut self) {
        self.open.dec();
        self.aborted.iter().for_each(IntCounter::inc);
    }
}

pub(crate) struct Ended {
    pub succeeded: IntCounter,
    pub failed: IntCounter,
}

pub(crate) struct Meters {
    pub registry: Registry,
    pub imported: IntCounter,
    pub imports: Ended,
    pub exports: Ended,
    pub relay_sent: IntCounter,
    pub relayed: Ended,
    interfaces: Vec<Counts>,
}

impl Meters {
    pub(super) fn new() -> Self {
        let registry = Registry::new();
        let counter = |name: &str, help: &str| registered(&registry, IntCounter::new(name, help));
        let ended = |jobs: &str| Ended {
            succeeded: counter(
                &format!("pdba_{jobs}_succeeded_total"),
                "Jobs that reached their end",
            ),
            failed: counter(&format!("pdba_{jobs}_failed_total"), "Jobs that failed"),
        };
        Self {
            imported: counter("pdba_messages_imported_total", "Commands and rows that imports ran"),
            imports: ended("imports"),
            exports: ended("exports"),
            relay_sent: counter("pdba_relay_messages_sent_total", "Writes that the relay has sent"),
            relayed: Ended {
                succeeded: counter(
                    "pdba_relay_numbers_succeeded_total",
                    "Numbers that the relay has put right",
                ),
                failed: counter(
                    "pdba_relay_numbers_failed_total",
                    "Numbers that the relay's server has refused",
                ),
            },
            interfaces: Interface::ALL.iter().map(|it| Counts::new(&registry, *it)).collect(),
            registry,
        }
    }

    /// A count over all interfaces.
    pub fn total(&self, count: impl Fn(&Counts) -> &IntCounter) -> u64 {
        self.interfaces.iter().map(|counts| count(counts).get()).sum()
    }

    pub fn of(&self, interface: Interface) -> &Counts {
        &self.interfaces[interface.position()]
    }

    /// For each bound in seconds, how many writes on any interface took no longer. The last has all.
    pub fn write_times(&self) -> Vec<(f64, u64)> {
        let bound = |bucket: usize| WRITE_SECONDS_FIRST * (1 << bucket) as f64;
        let mut times = Vec::from_iter((0..=WRITE_BUCKETS).map(|bucket| (bound(bucket), 0)));
        for metric in self.interfaces.iter().map(|counts| counts.write_seconds.metric()) {
            let histogram = metric.get_histogram();
            let counts = histogram.get_bucket().iter().map(|bucket| bucket.cumulative_count());
            for ((_, sum), count) in
                times.iter_mut().zip(counts.chain([histogram.get_sample_count()]))
            {
                *sum += count;
            }
        }
        times
    }
}
