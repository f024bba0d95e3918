//! `pdba dsm`.

mod ports;
mod ss7;

use std::path::{Path, PathBuf};
use std::thread::available_parallelism;
use std::time::Duration;

use anyhow::ensure;
use clap::{Args, value_parser};
use tokio::runtime::{Builder, Runtime};

use crate::dsm::{self, Card, Damage, Disk, EirLog, Injection};
use crate::net::{self, Address, Dialer, Role, Tls};
use crate::process::supervisor;
use crate::rtdb::{CARDLOC_MAX, check_clli};
use ports::{Ports, Shared};

/// How long a node may be silent before a card moves to another.
const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Args)]
pub(super) struct Dsm {
    /// The gRPC ports of the nodes to follow; any one will do
    #[arg(long, required = true, value_name = "HOST[:PORT],…", value_delimiter = ',')]
    from: Vec<Address>,
    /// Follow this node, or one at this site, or a `standby`, whenever that is up to date
    #[arg(long, value_name = "NAME", value_parser = net::check_name)]
    prefer: Option<String>,
    /// Take no database but this one, as `pdba status` names it
    #[arg(long, value_name = "ID", value_parser = database)]
    database: Option<u64>,
    /// Keep the copy in this folder too, so that the card can restart with no node
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Refuse look-ups once the copy may be this old [default: never]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(3..))]
    refuse_after: Option<u32>,
    /// The signalling point that the card is in
    #[arg(long, value_name = "NAME", value_parser = check_clli)]
    clli: String,
    /// The card's location there
    #[arg(long, value_name = "NNNN", value_parser = value_parser!(u32).range(..=i64::from(CARDLOC_MAX)))]
    cardloc: u32,
    /// Run this many cards, at consecutive locations and on consecutive ports
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    cards: u16,
    /// The most memory for one card's copy [default: no limit]
    #[arg(long, value_name = "MIB", value_parser = value_parser!(u32).range(1..))]
    memory_mib: Option<u32>,
    /// The time between audits of the copy
    #[arg(long, value_name = "MS", default_value_t = 60_000, value_parser = value_parser!(u32).range(1..))]
    audit_ms: u32,
    /// How long a damaged card reports its status before it loads again
    #[arg(long, value_name = "MS", default_value_t = 2000, value_parser = value_parser!(u32).range(1..))]
    reload_ms: u32,
    #[command(flatten)]
    ports: Ports,
    #[command(flatten)]
    rehearse: Rehearse,
}

#[derive(Args)]
#[command(next_help_heading = "Rehearsals")]
struct Rehearse {
    /// Wait this long before each level, and each piece of a load
    #[arg(long, value_name = "MS", default_value_t = 0)]
    slow_ms: u32,
    /// Never load more than this
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u32).range(..100))]
    stall_at: Option<u32>,
    /// Once, at that level: garble a row, drop the changes, or flip a bit in memory
    #[arg(long, value_name = "garble|drop|flip@LEVEL")]
    damage: Vec<Damage>,
}

fn database(text: &str) -> Result<u64, String> {
    let is_id = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let id = u64::from_str_radix(text, 16).ok().filter(|_| is_id);
    id.ok_or("it is not the 16 hex digits that `pdba status` shows".into())
}

fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

/// Threads apart from those of the look-ups, so that none waits behind a level or a load. They end with
/// the process.
fn runtime_for_following() -> std::io::Result<&'static Runtime> {
    let runtime = Builder::new_multi_thread().thread_name("follow").enable_all().build()?;
    Ok(Box::leak(runtime.into()))
}

impl Dsm {
    pub async fn run(
        self,
        tls: Option<&Path>,
        log_format: Option<super::LogFormat>,
    ) -> anyhow::Result<()> {
        ensure!(
            self.cardloc + u32::from(self.cards) - 1 <= CARDLOC_MAX,
            "the last card's location would be past {CARDLOC_MAX}"
        );
        let tls = tls.map(Tls::load).transpose()?;
        ensure!(
            tls.as_ref().is_none_or(|tls| tls.has_role(Role::Card)),
            "--tls must hold a card's certificate"
        );
        let Rehearse { slow_ms, stall_at, damage } = self.rehearse;
        let options = dsm::Options {
            nodes: self.from,
            prefer: self.prefer,
            database: self.database,
            dialer: Dialer { tls: tls.clone(), to: Role::Node, from: None, patience: PATIENCE },
            bytes_max: self.memory_mib.map_or(usize::MAX, |mib| (mib as usize) << 20),
            audit_interval: milliseconds(self.audit_ms),
            reload_delay: milliseconds(self.reload_ms),
            injection: Injection {
                delay: milliseconds(slow_ms),
                stall_at_percent: stall_at,
                damages: damage,
            },
        };
        let stop = super::stop_signal()?;
        super::prepare_to_serve(log_format)?;
        let eir_log = self.ports.eir_log.clone().map(EirLog::open).transpose()?;
        let age_max = self.refuse_after.map(|seconds| Duration::from_secs(seconds.into()));
        let cards: Vec<_> = (0..self.cards)
            .map(|place| Card::new(self.clli.clone(), self.cardloc + u32::from(place), age_max))
            .collect();
        let disk = |card| self.data.as_ref().map(|data| Disk::open(data, card)).transpose();
        let disks = cards.iter().map(disk).collect::<anyhow::Result<Vec<_>>>()?;
        let threads = available_parallelism().map_or(1, usize::from).div_ceil(cards.len());
        let ((farewells, stopping), trace) = (Default::default(), self.ports.ss7.trace()?);
        let shared = Shared { threads, eir_log, trace, tls, farewells, stopping };
        for (place, card) in (0..).zip(&cards) {
            self.ports.open(place, card, &shared).await?;
        }
        let following = runtime_for_following()?;
        for (card, disk) in cards.iter().cloned().zip(disks) {
            following.spawn(card.run(options.clone(), disk));
        }
        tokio::select! {
            () = stop => supervisor::tell_of_stop(),
            never = supervisor::keep_telling(|| dsm::readiness(&cards)) => match never {},
        }
        shared.stopping.cancel();
        shared.farewells.close();
        shared.farewells.wait().await;
        Ok(())
    }
}
