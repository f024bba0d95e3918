//! The page that Prometheus scrapes: what the interfaces have counted, and how things stand now.

use prometheus::Registry;

use crate::admin::Admin;
use crate::engine::cluster::Peer;
use crate::front::Interface;
use crate::net::tls::folders;
use crate::process::gauges::Gauges;
use crate::process::memory;
use crate::proto::v1::Card;
use crate::values::Keyword;

/// RocksDB's name for a figure, ours, and its meaning.
const ROCKSDB: [(&str, &str, &str); 6] = [
    ("total-sst-files-size", "files_bytes", "The size of the tables on disk"),
    ("block-cache-usage", "cache_bytes", "How much of the cache is in use"),
    (
        "estimate-pending-compaction-bytes",
        "compaction_backlog_bytes",
        "How much compaction has to rewrite",
    ),
    ("num-running-compactions", "compactions_running", "Compactions that are running"),
    ("num-files-at-level0", "uncompacted_files", "Files that wait for their first compaction"),
    ("background-errors", "background_errors", "Flushes and compactions that have failed"),
];

impl Admin {
    pub(in crate::admin) async fn metrics(&self) -> prometheus::Result<String> {
        let gauges = Gauges::of_process(Registry::new())?;
        if let Ok((free, size)) = self.space.usage().await {
            gauges.one("disk_free_bytes", "What is free on the data folder's disk", free)?;
            gauges.one("disk_size_bytes", "The size of that disk", size)?;
        }
        let help = "When the first certificate in a file expires";
        gauges.each("certificate_expiry_seconds", help, ["file"], folders::ends())?;
        self.of_node(&gauges)?;
        self.of_cluster(&gauges)?;
        self.of_cards(&gauges)?;
        self.of_peers(&gauges)?;
        gauges.page(&self.meters.registry)
    }

    fn of_node(&self, gauges: &Gauges) -> prometheus::Result<()> {
        let (view, own) =
            (self.engine.committed(), [self.cluster.name(), env!("CARGO_PKG_VERSION").into()]);
        gauges.each("node_info", "The node's name and version", ["node", "version"], [(own, 1)])?;
        gauges.one("active", "1 on the active", self.cluster.is_active())?;
        let is_serving = self.cluster.problem_in_role().is_none();
        gauges.one(
            "serving",
            "1 if the node answers reads, or is a witness that is up to date",
            is_serving,
        )?;
        gauges.one("witness", "1 if the node is a witness", self.cluster.is_witness())?;
        gauges.one("level", "The dblevel", view.head().level)?;
        gauges.one(
            "feature_level",
            "The format that the members share",
            view.head().feature_level,
        )?;
        gauges.one(
            "disk_stalled",
            "1 while the disk hangs or crawls",
            self.cluster.has_stalled(),
        )?;
        gauges.one(
            "memory_short",
            "1 while work is slowed for want of memory",
            memory::is_short(),
        )?;
        gauges.one(
            "transactions_not_durable",
            "Transactions that have a level, and are not committed yet",
            self.engine.in_flight(),
        )?;
        gauges.one(
            "write_lock_held",
            "1 while a transaction or a job keeps the write lock",
            self.engine.holder().is_some(),
        )?;
        let relay = self.services.relay_status();
        gauges.each(
            "relay_up",
            "1 while the relay gets on",
            [],
            relay.iter().map(|it| ([], it.problem.is_empty().into())),
        )?;
        gauges.each(
            "relay_lag_seconds",
            "How far the relay is behind",
            [],
            relay.map(|it| ([], it.lag_s)),
        )?;
        let records = self
            .catalogs
            .kinds()
            .filter(|_| !self.cluster.is_witness())
            .map(|(_, kind)| ([kind.name.into()], view.head().tallies.rows(kind.table)));
        gauges.each("records", "Records of each kind", ["kind"], records)?;
        let count = |it: &Interface| {
            ([it.to_string()], self.connections.count(|origin| origin.interface == *it) as u64)
        };
        gauges.each(
            "connections",
            "Clients that are connected",
            ["interface"],
            Interface::ALL.iter().map(count),
        )?;
        let alarms = self
            .monitor
            .alarms()
            .raised
            .into_iter()
            .map(|it| ([it.name, it.instance, it.severity], 1));
        gauges.each(
            "alarm",
            "1 for each alarm that is raised",
            ["alarm", "about", "severity"],
            alarms,
        )?;
        gauges.one(
            "write_buffer_bytes",
            "Changes that are not in RocksDB yet",
            view.buffered_bytes() as u64,
        )?;
        for (theirs, ours, help) in ROCKSDB {
            gauges.each(
                &format!("rocksdb_{ours}"),
                help,
                [],
                view.figure(theirs).map(|value| ([], value)),
            )?;
        }
        Ok(())
    }

    fn of_cluster(&self, gauges: &Gauges) -> prometheus::Result<()> {
        let (log, members) = (self.cluster.log_state(), self.cluster.members());
        gauges.one("raft_term", "Rises with every election", log.term)?;
        let marks = [
            ("purged", log.purged),
            ("applied", log.applied),
            ("committed", log.committed),
            ("last", log.last),
        ];
        gauges.each(
            "raft_log_index",
            "How far the replicated log is",
            ["mark"],
            marks.map(|(mark, it)| ([mark.into()], it)),
        )?;
        let (labels, named) =
            (["member", "site"], |peer: &Peer| [peer.name.clone(), peer.site.clone()]);
        let present = members.iter().map(|peer| (named(peer), peer.in_service().is_some().into()));
        gauges.each("member_up", "1 for a member that answers and takes part", labels, present)?;
        let levels =
            || members.iter().filter_map(|peer| Some((named(peer), peer.in_service()?.level)));
        let highest = levels().map(|(_, level)| level).max().unwrap_or(0);
        let lags = levels().map(|(name, level)| (name, highest - level));
        gauges.each(
            "member_lag_levels",
            "How far a member was behind the highest level at its last ping",
            labels,
            lags,
        )
    }

    fn of_cards(&self, gauges: &Gauges) -> prometheus::Result<()> {
        let (cards, level) = (self.rtdb.known_cards(), self.engine.committed().head().level);
        let each = |name: &str, help: &str, value: &dyn Fn(&Card) -> u64| {
            let rows = cards
                .iter()
                .map(|card| ([card.clli.clone(), format!("{:04}", card.cardloc)], value(card)));
            gauges.each(name, help, ["clli", "cardloc"], rows)
        };
        each("card_up", "1 for a card that is reporting", &|card| card.is_connected().into())?;
        each("card_lag_levels", "How far a card is behind this node", &|card| {
            level.saturating_sub(card.level)
        })?;
        let seconds = |card: &Card| self.monitor.activity.lock().seconds_past(card.level);
        each(
            "card_lag_seconds",
            "How long a card has lacked a level of this node's, up to five minutes",
            &seconds,
        )?;
        each("card_memory_bytes", "The size of a card's copy", &|card| card.memory_bytes)?;
        gauges.each(
            "cards",
            "Known cards by status",
            ["status"],
            cards.iter().map(|card| ([card.state().to_string()], 1)),
        )
    }
}
