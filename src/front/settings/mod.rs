//! The settings that are replicated data: the same on every node, and changed while running.
//!
//! Each is a row of text in a system table, and a setting with no row has its default. A row that
//! this version does not know is ignored, so versions can differ during an upgrade.

mod declarations;
mod live;
mod values;

use std::time::Duration;

use crate::engine::txn::{Demand, Durability, Preference};
use crate::values::{Number, Span, keywords};
pub(crate) use declarations::{EntityRule, FieldRule};
pub(crate) use live::{ChangeError, Live};
pub(crate) use values::{Access, Count, PdbiServer};
use values::{
    AllowList, Blocklist, HostName, List, Name, Ranges, Seconds, Secret, TrapTarget, Value,
};

keywords! { Failover { Auto = "auto", Manual = "manual" } }

pub(crate) struct Declared {
    pub name: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    /// Its value stays out of logs, and is not shown to viewers.
    pub is_secret: bool,
}

/// How much of what a setting allows is taken.
pub(crate) struct Capacity {
    pub setting: &'static str,
    pub used: u64,
    pub most: u64,
}

pub(crate) enum Change {
    Set(String),
    Add(String),
    Remove(String),
    Reset,
}

macro_rules! settings {
    ($($name:ident: $kind:ty = $default:literal, $help:literal;)*) => {
        #[derive(Clone, Debug)]
        pub(crate) struct Settings {
            $(pub $name: $kind,)*
        }

        pub(crate) const DECLARED: &[Declared] =
            &[$(Declared { name: stringify!($name), default: $default, help: $help, is_secret: <$kind>::IS_SECRET },)*];

        impl Default for Settings {
            fn default() -> Self {
                Self { $($name: Value::parse($default).expect("a default is a valid value"),)* }
            }
        }

        impl Settings {
            pub fn show(&self, setting: &Declared) -> String {
                match setting.name {
                    $(stringify!($name) => self.$name.show(),)*
                    _ => unreachable!("every declared setting is a field"),
                }
            }

            pub fn change(&mut self, setting: &Declared, change: &Change) -> Result<(), String> {
                match setting.name {
                    $(stringify!($name) => change.apply(&mut self.$name, setting),)*
                    _ => unreachable!("every declared setting is a field"),
                }
            }
        }
    };
}

settings! {
    provisioning: bool = "on", "Whether writes and imports are accepted";
    connections: bool = "on", "Whether the PDBI, XML and SOAP ports take connections; off closes those they have";
    allow: AllowList = "127.0.0.0/8=write,::1/128=write", "Who may connect to those ports: ADDRESS[/BITS]=read or =write";
    proxies: Ranges = "none", "Load balancers that say who each client is, in a line of the PROXY protocol";
    connections_max: Count<1, 10_000> = "128", "The most connections to one interface of one node";
    connect_timeout_s: Seconds = "30", "How long a new socket has to send connect";
    idle_timeout_s: Option<Seconds> = "none", "Closes any PDBI connection that is idle this long";
    txn_idle_timeout_s: Option<Seconds> = "300", "Closes a connection that is idle this long with a write transaction open";
    stall_timeout_s: Seconds = "60", "Closes a connection that leaves a request half sent, or takes no replies, this long";
    txn_commands_max: Count<1, 10_000> = "200", "The most successful commands in one transaction";
    failover: Failover = "auto", "auto: a lost active is replaced; manual: only a switchover makes a new one";
    active_preferred: Option<Name> = "none", "The node or site that the active moves back to, by a switchover";
    active_preferred_delay_s: Count<1, 86_400> = "15", "How long a node there must have been sound before that";
    durability: Durability = "quorum", "When a write is acknowledged: local, quorum, site or dsm";
    durability_timeout_ms: Count<10, 3_600_000> = "5000", "How long a write waits to become durable before its outcome is reported unknown";
    dsm_percent: Count<1, 100> = "100", "The share of the cards that durability dsm waits for";
    dsm_forget_s: Option<Seconds> = "604800", "Forgets a card that has been silent this long";
    dsmrpt_percent: Count<1, 100> = "90", "The share of the cards that a DSM report is about, unless the client says";
    dsmrpt_interval_s: Seconds = "10", "The time between unasked DSM reports, unless the client says";
    rtdb_levels_kept: Count<1> = "1000000", "How many levels a card can fall behind and still resume without a load";
    history_mib: Count<1, 1_000_000> = "1024", "How much of the command log to keep, in MiB; cards catch up from it too";
    dn_prefix: Option<Number> = "none", "Put before every DN in a request, unless it starts with #";
    imsi_prefix: Option<Number> = "none", "Put before every IMSI in a request, unless it starts with #";
    blocklist: Blocklist = "none", "Numbers that cannot be entered as a DN, block or IMSI: NUMBER or FIRST-LAST";
    self_healing: bool = "off", "Whether a DN block may be entered inside another";
    imsi_max: Option<Count> = "none", "The most IMSIs";
    dn_max: Option<Count> = "none", "The most single DNs";
    dnblock_max: Option<Count> = "none", "The most DN blocks";
    ne_max: Option<Count> = "150000", "The most network entities";
    imei_max: Option<Count> = "none", "The most single IMEIs";
    imeiblock_max: Option<Count> = "none", "The most IMEI blocks";
    sds_txn_requests_max: Count<10, 1000> = "50", "The most writes in one XML or SOAP transaction, and requests in a block";
    sds_txn_lifetime_s: Option<Seconds> = "60", "Rolls back an XML or SOAP transaction that is open this long";
    sds_idle_timeout_s: Seconds = "1200", "Closes an XML or SOAP connection that is idle this long";
    sds_records_max: Option<Count> = "none", "The most records of SDS, of all kinds together";
    relay_to: List<PdbiServer> = "none", "The nodes of the PDBI server that SDS's numbers are relayed to: HOST[:PORT]";
    udr_entities: List<EntityRule> = "none", "More entities for UDR: NAME:root=ELEMENT[:row=ELEMENT][:version=V][:pool][:opaque]";
    udr_fields: List<FieldRule> = "none", "More fields for UDR: ENTITY.FIELD[:mandatory][:list][:fixed][:default=V][:reset=V]";
    udr_remote_pools: List<Span<u128>> = "none", "The pools that another instance hosts: ID or FIRST-LAST";
    http_hosts: List<HostName> = "none", "Host names that the HTTP port answers to, besides addresses, localhost and the members' own";
    metrics_allow: Ranges = "none", "Who may read /metrics besides loopback addresses: ADDRESS[/BITS]";
    snmp_targets: List<TrapTarget> = "none", "Where alarms are sent as SNMP traps: HOST[:PORT]";
    snmp_community: Secret = "public", "The community of those traps";
    alarm_card_lag_s: Count<1, 300> = "10", "How long a card may be behind before that raises an alarm";
    alarm_disk_percent: Count<0, 100> = "10", "The share of a node's disk that must be free";
    alarm_no_clients_s: Option<Seconds> = "none", "How long the active may have no PDBI, XML or SOAP client before that raises an alarm";
}

impl Settings {
    pub fn preference(&self) -> Option<Preference> {
        let delay = Duration::from_secs(self.active_preferred_delay_s.0);
        self.active_preferred.clone().map(|Name(name)| Preference { name, delay })
    }

    pub fn demand(&self) -> Demand {
        Demand::new(self.durability, Duration::from_millis(self.durability_timeout_ms.0))
    }
}

impl Declared {
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let wanted = name.to_ascii_lowercase().replace('-', "_");
        DECLARED.iter().find(|setting| setting.name == wanted).ok_or_else(|| {
            let likeness = |setting: &&Self| strsim::jaro_winkler(setting.name, &wanted);
            let nearest = DECLARED.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            format!(
                "there is no setting {name:?}; the nearest is {}",
                nearest.map_or("", |setting| setting.name)
            )
        })
    }
}

impl Change {
    fn apply<V: Value>(&self, value: &mut V, setting: &Declared) -> Result<(), String> {
        match self {
            Self::Set(text) => V::parse(text.trim()).map(|new| *value = new),
            Self::Reset => V::parse(setting.default).map(|new| *value = new),
            Self::Add(items) => value.add(items),
            Self::Remove(items) => value.remove(items),
        }
        .map_err(|why| format!("cannot change {}: {why}", setting.name))
    }
}
