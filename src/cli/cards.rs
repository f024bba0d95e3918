//! `pdba cards`.

use std::time::{Duration, Instant};

use clap::{Args, Subcommand, value_parser};
use serde_json::{Value, json};

use super::{say, table};
use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::rtdb_client::RtdbClient;
use crate::proto::v1::watch_report_request::Basis;
use crate::proto::v1::{
    AdoptCardsRequest, Card, DsmReport, ListCardsRequest, RemoveCardRequest, WatchReportRequest,
};
use crate::rtdb::{Status, check_clli};

const ADOPTION_WAIT: Duration = Duration::from_secs(15);
const ADOPTION_CHECK: Duration = Duration::from_millis(200);

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct Cards {
    #[command(subcommand)]
    action: Option<Action>,
    /// Keep printing the report, with the cards that are behind
    #[arg(long)]
    watch: bool,
    /// The time between reports
    #[arg(long, value_name = "SECONDS", default_value_t = 1, requires = "watch", value_parser = value_parser!(u32).range(1..))]
    interval: u32,
    /// Report on the highest level that this share of the cards has [default: dsmrpt_percent]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100))]
    percent: Option<u32>,
    /// Report on this level
    #[arg(long, conflicts_with = "percent")]
    level: Option<u64>,
    /// Print JSON, one line a report
    #[arg(long)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Forget a card that is gone
    Remove { clli: String, cardloc: u32 },
    /// Have a card that refuses this cluster's data give up its copy for it
    Adopt {
        #[arg(required_unless_present = "all", requires = "cardloc", value_parser = check_clli)]
        clli: Option<String>,
        cardloc: Option<u32>,
        /// Every card that refuses it
        #[arg(long, conflicts_with = "clli")]
        all: bool,
    },
}

/// Returns once the cards have taken up the offer.
async fn adopt(nodes: &Nodes, request: AdoptCardsRequest) -> anyhow::Result<()> {
    let adopted = nodes.best().await?.adopt_cards(request).await.map_err(describe)?.into_inner();
    let (mut rtdb, started) = (RtdbClient::new(nodes.best_channel().await?), Instant::now());
    let mut waiting = adopted.cards;
    loop {
        let listed = rtdb.list_cards(ListCardsRequest {}).await.map_err(describe)?.into_inner();
        let has_come = |name: &mut String| {
            listed.cards.iter().any(|it| it.is_connected() && it.label() == *name)
        };
        for name in waiting.extract_if(.., has_come) {
            say!("{name} follows this cluster")?;
        }
        let Some(name) = waiting.first() else { return Ok(()) };
        if started.elapsed() > ADOPTION_WAIT {
            let refusing = listed.refusing.iter().find(|card| card.label() == *name);
            anyhow::bail!("card {name} {}", refusing.map_or("has not come", |card| &card.refusal));
        }
        tokio::time::sleep(ADOPTION_CHECK).await;
    }
}

impl Cards {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        if let Some(Action::Adopt { clli, cardloc, .. }) = self.action {
            let (clli, cardloc) = (clli.unwrap_or_default(), cardloc.unwrap_or_default());
            return adopt(nodes, AdoptCardsRequest { clli, cardloc }).await;
        }
        if let Some(Action::Remove { clli, cardloc }) = self.action {
            nodes
                .active()
                .await?
                .remove_card(RemoveCardRequest { clli: clli.clone(), cardloc })
                .await
                .map_err(describe)?;
            return Ok(say!("{clli} {cardloc:04} is removed")?);
        }
        let mut rtdb = RtdbClient::new(nodes.best_channel().await?);
        let basis = self.percent.map(Basis::Percent).or(self.level.map(Basis::Level));
        let mut reports = rtdb
            .watch_report(WatchReportRequest { basis, interval_s: self.interval })
            .await
            .map_err(describe)?
            .into_inner();
        while let Some(report) = reports.message().await.map_err(describe)? {
            if !self.watch {
                let listed =
                    rtdb.list_cards(ListCardsRequest {}).await.map_err(describe)?.into_inner();
                return self.show(&report, &listed.cards, &listed.refusing);
            }
            self.show(&report, &report.behind, &[])?;
        }
        anyhow::bail!("the node has stopped")
    }

    fn show(&self, report: &DsmReport, cards: &[Card], refusing: &[Card]) -> anyhow::Result<()> {
        if self.json {
            let cards: Value = cards.iter().map(card_json).collect();
            let refusing: Value = refusing.iter().map(refusal_json).collect();
            return Ok(say!(
                "{}",
                json!({ "level": report.level, "percent": report.percent, "numdsms": report.known, "cards": cards, "refusing": refusing })
            )?);
        }
        say!("{}", summary(report))?;
        if !cards.is_empty() {
            say!("{}", cards_table(cards))?;
        }
        for card in cards.iter().filter(|card| !card.problem.is_empty()) {
            say!("card {} is {}: {}", card.label(), card.state(), card.problem)?;
        }
        for card in refusing {
            say!("card {} {}", card.label(), card.refusal)?;
        }
        Ok(())
    }
}

fn summary(report: &DsmReport) -> String {
    format!("{}% of {} cards have level {}", report.percent, report.known, report.level)
}

fn card_json(card: &Card) -> Value {
    json!({
        "clli": card.clli,
        "cardloc": format!("{:04}", card.cardloc),
        "status": card.state().to_string(),
        "level": card.level,
        "loadperc": (card.state() == Status::Loading).then_some(card.loadperc),
        "memory_bytes": card.memory_bytes,
        "node": card.is_connected().then_some(&card.node),
        "silent_s": card.silent_for().as_secs(),
        "problem": Some(&card.problem).filter(|problem| !problem.is_empty()),
        "disk_problem": Some(&card.disk_problem).filter(|problem| !problem.is_empty()),
    })
}

fn refusal_json(card: &Card) -> Value {
    json!({ "clli": card.clli, "cardloc": format!("{:04}", card.cardloc), "refusal": card.refusal })
}

pub(super) fn cards_table(cards: &[Card]) -> String {
    let rows = cards.iter().map(|card| {
        let status = if card.state() == Status::Loading {
            format!("loading {}%", card.loadperc)
        } else {
            card.state().to_string()
        };
        let follows = if card.is_connected() {
            card.node.clone()
        } else {
            format!("silent for {} s", card.silent_for().as_secs())
        };
        let memory = indicatif::BinaryBytes(card.memory_bytes).to_string();
        [
            card.clli.clone(),
            format!("{:04}", card.cardloc),
            status,
            card.level.to_string(),
            memory,
            follows,
        ]
    });
    table(&["CLLI", "CARDLOC", "STATUS", "LEVEL", "MEMORY", "FOLLOWS"], rows)
}
