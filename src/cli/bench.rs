//! `pdba bench`.

use std::cell::Cell;
use std::io::{BufWriter, Write, stdout};
use std::time::Duration;

use clap::{Args, Subcommand, value_parser};

use super::say;
use crate::bench::numbers::{DNS_MAX, port};
use crate::bench::requests::{Load, Work};
use crate::bench::{Measured, lookups};
use crate::net::{self, Address, Dialer, Role, Tls};

#[derive(Subcommand)]
pub(super) enum Bench {
    /// Port made-up numbers into a PDBI server, where they stay
    Write(Requests),
    /// Retrieve those numbers from a PDBI server that has no others
    Read(Requests),
    /// Route made-up MSISDNs in an SDS, where they stay
    Xml {
        /// The XML port
        #[arg(value_name = "HOST[:PORT]", value_parser = |text: &str| Address::parse(text, net::XML_PORT))]
        server: Address,
        /// A destination that the server has
        #[arg(long, value_name = "NAME")]
        ltehss: String,
        /// How many of them the server has already
        #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(..DNS_MAX))]
        after: u64,
        #[command(flatten)]
        pace: Pace,
    },
    /// Port made-up numbers over the HTTP API, where they stay
    Http {
        /// The HTTP port, without TLS
        #[arg(value_name = "HOST[:PORT]", value_parser = |text: &str| Address::parse(text, net::HTTP_PORT))]
        server: Address,
        /// One from `pdba token add`, if the node needs it
        #[arg(long, env = "PDBA_TOKEN", hide_env_values = true)]
        token: Option<String>,
        /// How many of them the server has already
        #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(..DNS_MAX))]
        after: u64,
        #[command(flatten)]
        pace: Pace,
    },
    /// Ask a card for the ported numbers in batches
    Lookup {
        /// The card's look-up port
        #[arg(value_name = "HOST[:PORT]", value_parser = |text: &str| Address::parse(text, net::LOOKUP_PORT))]
        card: Address,
        /// How many of them it has
        #[arg(long, value_parser = value_parser!(u64).range(1..=DNS_MAX))]
        dns: u64,
        /// DNs in a call
        #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(1..=10_000))]
        batch: u16,
        #[command(flatten)]
        runs: Runs,
    },
    /// Print commands that port them, for `pdba import`
    File {
        #[arg(long, value_parser = value_parser!(u64).range(1..=DNS_MAX))]
        dns: u64,
        /// How many the server has already
        #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(..DNS_MAX))]
        after: u64,
        /// Print UDR's requests that make them subscribers instead
        #[arg(long)]
        ixml: bool,
    },
}

#[derive(Args)]
pub(super) struct Requests {
    /// The PDBI port
    #[arg(value_name = "HOST[:PORT]", value_parser = |text: &str| Address::parse(text, net::PDBI_PORT))]
    server: Address,
    /// local, quorum, site or dsm, for a pdba node [default: its setting]
    #[arg(long, value_parser = ["local", "quorum", "site", "dsm"])]
    durability: Option<String>,
    #[command(flatten)]
    pace: Pace,
}

#[derive(Args)]
pub(super) struct Pace {
    /// Requests in flight on each connection
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    depth: u16,
    /// Requests a second in all [default: as many as it takes]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    #[command(flatten)]
    runs: Runs,
}

#[derive(Args)]
pub(super) struct Runs {
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
    connections: u32,
    /// How long each run is
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// How many runs to give the medians of
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    runs: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Runs {
    async fn report(&self, run: impl AsyncFn() -> anyhow::Result<Measured>) -> anyhow::Result<()> {
        let mut runs = Vec::new();
        for _ in 0..self.runs {
            runs.push(run().await?);
        }
        let median @ Measured { per_second, p50_ms, p99_ms } = Measured::median(&runs);
        if self.json {
            return Ok(say!("{}", serde_json::to_string(&median)?)?);
        }
        Ok(say!("{per_second:.0} a second, p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms")?)
    }
}

impl Pace {
    async fn load(
        self,
        server: Address,
        work: Work,
        durability: Option<String>,
        after: u64,
    ) -> anyhow::Result<()> {
        let Self { depth, rate, runs } = self;
        let (connections, depth, time) =
            (runs.connections, depth.into(), Duration::from_secs(runs.seconds));
        let (load, written) =
            (Load { server, work, connections, depth, rate, durability, time }, Cell::new(after));
        runs.report(async || load.run(&written).await).await
    }
}

impl Bench {
    pub async fn run(self, tls: Option<Tls>) -> anyhow::Result<()> {
        match self {
            Self::Write(it) => it.pace.load(it.server, Work::Write, it.durability, 0).await,
            Self::Read(it) => it.pace.load(it.server, Work::Read, it.durability, 0).await,
            Self::Xml { server, ltehss, after, pace } => {
                pace.load(server, Work::WriteXml(ltehss), None, after).await
            }
            Self::Http { server, token, after, pace } => {
                let token = token.map(|it| format!("authorization: Bearer {it}\r\n"));
                let headers = format!(
                    "host: {server}\r\ncontent-type: application/json\r\n{}",
                    token.unwrap_or_default()
                );
                pace.load(server, Work::WriteHttp(headers), None, after).await
            }
            Self::Lookup { card, dns, batch, runs } => {
                let dialer =
                    Dialer { tls, to: Role::Card, from: None, patience: Duration::from_secs(20) };
                let channels = (0..runs.connections)
                    .map(|_| dialer.channel(&card))
                    .collect::<Result<_, _>>()?;
                let load = lookups::Load::new(channels, dns, batch.into());
                runs.report(async || load.run(Duration::from_secs(runs.seconds)).await).await
            }
            Self::File { dns, after, ixml } => {
                let mut file = BufWriter::with_capacity(64 << 10, stdout().lock());
                for (dn, rn) in (after..after + dns).map(port) {
                    if ixml {
                        writeln!(file, "{}", subscriber(dn, rn))?;
                    } else {
                        writeln!(file, "ent_sub(dn {dn}, rn {rn}, pt 1)")?;
                    }
                }
                Ok(file.flush()?)
            }
        }
    }
}

/// It has two keys and three more fields.
fn subscriber(msisdn: u64, plan: u64) -> String {
    format!(
        "<createSubscriber><key><MSISDN>{msisdn}</MSISDN><IMSI>{msisdn}00</IMSI></key><entity><data><name>Subscriber</name>\
         <interface>XMLIMPORT</interface></data><content><![CDATA[<subscriber><field name=\"MSISDN\">{msisdn}</field>\
         <field name=\"IMSI\">{msisdn}00</field><field name=\"BillingDay\">{}</field><field name=\"Tier\">T{plan}</field>\
         <field name=\"Entitlement\">DayPass</field></subscriber>]]></content></entity></createSubscriber>",
        plan % 28 + 1
    )
}
