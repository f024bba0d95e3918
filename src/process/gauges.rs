//! The part of a page for Prometheus that is made anew at each scrape.

use prometheus::process_collector::ProcessCollector;
use prometheus::{GaugeVec, IntCounter, Opts, Registry, TextEncoder};

use super::logging;

pub(crate) struct Gauges(Registry);

impl Gauges {
    /// Starts with what every process has.
    pub fn of_process(registry: Registry) -> prometheus::Result<Self> {
        let help = "Lines of the log that could not be written";
        let dropped = IntCounter::new("pdba_log_lines_dropped_total", help)?;
        dropped.inc_by(logging::dropped_lines());
        registry.register(Box::new(dropped))?;
        registry.register(Box::new(ProcessCollector::for_self()))?;
        Ok(Self(registry))
    }

    pub fn each<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([String; N], u64)>,
    ) -> prometheus::Result<()> {
        let gauges = GaugeVec::new(Opts::new(format!("pdba_{name}"), help), &labels)?;
        for (values, value) in rows {
            gauges.get_metric_with_label_values(&values)?.add(value as f64);
        }
        self.0.register(Box::new(gauges))
    }

    pub fn one(&self, name: &str, help: &str, value: impl Into<u64>) -> prometheus::Result<()> {
        self.each(name, help, [], [([], value.into())])
    }

    pub fn page(&self, counters: &Registry) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&[counters.gather(), self.0.gather()].concat())
    }
}
