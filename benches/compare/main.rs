//! `make bench`: pdba beside etcd, PostgreSQL and Redis, and then at scale and across sites.
//!
//! Arguments choose parts. It prints the tables of `docs/reference/performance.md`, and draws its chart.

mod card;
#[path = "../../tests/pdba/harness/diameter.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod diameter;
mod etcd;
mod knot;
mod limits;
mod models;
#[path = "../../src/bench/numbers.rs"]
mod numbers;
mod ours;
mod peers;
mod postgres;
mod process;
mod redis;
mod report;
mod scale;
mod signalling;
mod sites;
#[path = "../../tests/pdba/harness/ss7.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod ss7;
mod sync;
#[path = "../../src/bench/tally.rs"]
mod tally;

use anyhow::{Context, Result, ensure};

const RUNS: usize = 3;
const SECONDS: u64 = 5;
/// DNs in a batch of look-ups.
const BATCH: usize = 1000;

type Part = fn() -> Result<Vec<report::Comparison>>;

const COMPARED: [(&str, Part); 5] = [
    ("requests", peers::requests),
    ("import", peers::import),
    ("cards", peers::cards),
    ("enum", knot::run),
    ("failover", peers::failover),
];

/// In millions of DNs.
const SIZES: [(&str, u64); 4] = [("1m", 1), ("10m", 10), ("100m", 100), (LARGEST, 800)];
/// It runs only if it is named.
const LARGEST: &str = "800m";

fn main() -> Result<()> {
    let parts = Vec::from_iter(
        COMPARED
            .map(|(name, _)| name)
            .into_iter()
            .chain(["models", "sites", "witness", "sync", "card-memory", "card-import"])
            .chain(["signalling", "limits", "release"])
            .chain(SIZES.map(|(name, _)| name)),
    );
    let asked = Vec::from_iter(std::env::args().skip(1));
    ensure!(
        asked.iter().all(|it| parts.contains(&it.as_str())),
        "the parts are {}",
        parts.join(", ")
    );
    let is_wanted =
        |part: &str| (asked.is_empty() && part != LARGEST) || asked.iter().any(|it| it == part);

    if is_wanted("limits") {
        process::noting_theft(limits::run)?;
    }
    let mut comparisons = Vec::new();
    for (name, part) in COMPARED.into_iter().filter(|(name, _)| is_wanted(name)) {
        eprintln!("measuring {name}");
        comparisons.extend(process::noting_theft(part)?);
    }
    if !comparisons.is_empty() {
        report::table(&comparisons);
    }
    if COMPARED.iter().all(|(name, _)| is_wanted(name)) {
        std::fs::write("docs/reference/performance.svg", report::chart(&comparisons)?)?;
    }
    if is_wanted("models") {
        process::noting_theft(models::run)?;
    }
    if is_wanted("signalling") {
        process::noting_theft(signalling::run)?;
    }
    if is_wanted("witness") {
        process::noting_theft(sites::failovers)?;
    }
    if is_wanted("sites") {
        process::noting_theft(sites::run)?;
    }
    if is_wanted("sync") {
        process::noting_theft(sync::run)?;
    }
    if is_wanted("card-memory") {
        process::noting_theft(card::memory)?;
    }
    if is_wanted("card-import") {
        process::noting_theft(card::during_an_import)?;
    }
    let release = is_wanted("release").then(|| std::env::var_os("PDBA_RELEASE"));
    let release = release.map(|it| it.context("PDBA_RELEASE must name its program")).transpose()?;
    let sizes = Vec::from_iter(SIZES.iter().filter(|(name, _)| is_wanted(name)).map(|it| it.1));
    scale::run(&sizes, release.map(Into::into))
}
