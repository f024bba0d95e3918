//! `pdba demo`: three real nodes and some cards in a temporary folder, and a short tour of them.

mod stage;

use std::time::{Duration, Instant};

use anyhow::Context;
use clap::Args;

use super::cards::cards_table;
use super::lookup::over::{self, Over, Protocol, Subject};
use super::shell::annotated;
use super::status::members_table;
use super::{import, lookup, say};
use crate::client::{Admin, Nodes, Tunnel};
use crate::net::{Address, DIAMETER_PORT, describe};
use crate::proto::v1::question::About;
use crate::proto::v1::rtdb_client::RtdbClient;
use crate::proto::v1::{Card, ListCardsRequest, StatusRequest, SwitchoverRequest};
use stage::Stage;

const SAMPLE: &str = include_str!("sample.pdbi");
const NUMBER: &str = "447700900123";
const BARRED_HANDSET: &str = "00101234567890";
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Args)]
pub(super) struct Demo {
    /// Stop after the tour
    #[arg(long)]
    exit: bool,
}

impl Demo {
    pub async fn run(self) -> anyhow::Result<()> {
        let stop = super::stop_signal()?;
        let mut stage = Stage::new()?;
        let show = async {
            tour(&mut stage).await?;
            if !self.exit {
                say!(
                    "\nIt is all yours until Ctrl-C. In another terminal:\n  export PDBA_CARD={} PDBA_HOST={}",
                    stage.card().host,
                    stage.hosts()
                )?;
                say!(
                    "  {} status    # or shell, cards, lookup DN, switchover, import FILE, settings",
                    std::env::current_exe()?.display()
                )?;
                say!("The console is at {}", stage.console())?;
                std::future::pending::<()>().await;
            }
            Ok(())
        };
        let shown = tokio::select! {
            shown = show => shown,
            () = stop => Ok(()),
        };
        stage.clear().await?;
        shown
    }
}

async fn tour(stage: &mut Stage) -> anyhow::Result<()> {
    say!("Starting three nodes and four cards, and importing a sample.")?;
    stage::NAMES.iter().try_for_each(|name| stage.start(name))?;
    stage.start_cards()?;
    let nodes = stage.nodes()?;
    until(async || nodes.active().await.ok()).await?;
    import::send(&nodes, "the sample", SAMPLE.as_bytes()).await?;
    show_members(&nodes).await?;

    show_cards(&nodes).await?;

    look_up(stage, "A card finds the range that a number was issued from.").await?;
    ask(&nodes, "Port it to another operator.", &format!("ent_sub(dn {NUMBER}, rn 7002, pt 1)"))
        .await?;
    let level = nodes
        .active()
        .await?
        .status(StatusRequest::default())
        .await
        .map_err(describe)?
        .into_inner()
        .level;
    until(async || cards_in_step(&nodes).await).await?;
    ask(&nodes, "It travels to every card.", &format!("rtrv_dsmrpt(level {level})")).await?;
    look_up(stage, "Calls now follow it.").await?;
    check_handset(stage).await?;

    // On a busy machine, one may run out of time.
    let switch = async || {
        let (mut admin, started) = (nodes.active().await?, Instant::now());
        let reply = admin.switchover(SwitchoverRequest::default()).await.map_err(describe)?;
        anyhow::Ok((reply.into_inner().active, started))
    };
    let (active, started) = match until(async || switch().await.ok()).await {
        Ok(switched) => switched,
        // A last attempt gives the cause.
        Err(_) => switch().await?,
    };
    say!("\nA switchover makes {active} the active, in {} ms.", started.elapsed().as_millis())?;

    stage.kill(&active).await?;
    let started = Instant::now();
    until(async || nodes.active().await.ok()).await?;
    say!(
        "\nAfter kill -9 of {active}, another node takes over in {} ms.",
        started.elapsed().as_millis()
    )?;
    ask(&nodes, "The port is still there.", &format!("rtrv_sub(dn {NUMBER})")).await?;

    say!("\nStart {active} again, and it catches up.")?;
    stage.start(&active)?;
    show_members(&nodes).await
}

async fn until<T>(check: impl AsyncFn() -> Option<T>) -> anyhow::Result<T> {
    let poll = async {
        loop {
            match check().await {
                Some(value) => return value,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.context("the nodes have not come up")
}

async fn show_members(nodes: &Nodes) -> anyhow::Result<()> {
    let all_in_step = async || {
        let status = nodes
            .active()
            .await
            .ok()?
            .status(StatusRequest { fresh: true })
            .await
            .ok()?
            .into_inner();
        let in_step = status
            .members
            .iter()
            .all(|member| member.problem.is_empty() && member.level == status.level);
        in_step.then_some(status.members)
    };
    Ok(say!("\n{}", members_table(&until(all_in_step).await?))?)
}

async fn cards_in_step(nodes: &Nodes) -> Option<Vec<Card>> {
    let channel = nodes.best_channel().await.ok()?;
    let level =
        Admin::new(channel.clone()).status(StatusRequest::default()).await.ok()?.into_inner().level;
    let cards =
        RtdbClient::new(channel).list_cards(ListCardsRequest {}).await.ok()?.into_inner().cards;
    (cards.iter().filter(|card| card.level == level).count() == usize::from(stage::CARDS))
        .then_some(cards)
}

async fn show_cards(nodes: &Nodes) -> anyhow::Result<()> {
    Ok(say!("\n{}", cards_table(&until(async || cards_in_step(nodes).await).await?))?)
}

async fn look_up(stage: &Stage, caption: &str) -> anyhow::Result<()> {
    for answer in lookup::ask(&stage.card(), None, vec![About::Dn(NUMBER.into())]).await? {
        say!("\n{caption}\n  $ pdba lookup {NUMBER}\n  {NUMBER}: {}", lookup::in_words(&answer))?;
    }
    Ok(())
}

async fn check_handset(stage: &Stage) -> anyhow::Result<()> {
    let card = Address { port: DIAMETER_PORT, ..stage.card() };
    let facts =
        Over::new(Protocol::S13).ask(&card, &Subject::Handset(BARRED_HANDSET, None)).await?;
    say!("\nA 4G network asks about a stolen handset, over Diameter.")?;
    say!("  $ pdba lookup --over s13 --imei {BARRED_HANDSET}")?;
    Ok(say!("  {BARRED_HANDSET}: {}", over::in_words(&facts))?)
}

async fn ask(nodes: &Nodes, caption: &str, request: &str) -> anyhow::Result<()> {
    let mut tunnel = Tunnel::open(&mut nodes.active().await?).await?;
    tunnel.ask("connect(txnmode single)").await?;
    Ok(say!("\n{caption}\n  > {request}\n  < {}", annotated(&tunnel.ask(request).await?))?)
}
