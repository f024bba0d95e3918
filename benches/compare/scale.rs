//! One node as it grows from 1 to 800 million DNs.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::ours::{self, Cluster, pdba};
use crate::process::{beside_this_program, command, host, noting_theft, output, seconds, until};
use crate::report::{self, Figure, rounded};
use crate::{numbers, peers};

/// From this size on the numbers come sorted, and what takes longest is left out.
const HUGE: u64 = 500_000_000;
const HUGE_MEMORY_MIB: u32 = 8192;

type Figures = Vec<(&'static str, String)>;

fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<String> {
    let took = seconds(work)?;
    Ok(if took < 1.0 { Figure::Cost(took * 1000.0, "ms") } else { Figure::Cost(took, "s") }.text())
}

/// The nodes and cards of the last release are asked only what it knows.
fn measure(dns: u64, release: Option<PathBuf>) -> Result<Figures> {
    let (is_release, node) = (release.is_some(), host(0));
    let program = release.unwrap_or_else(|| beside_this_program("pdba"));
    let is_huge = dns >= HUGE;
    let memory = if is_huge { format!("--memory-mib {HUGE_MEMORY_MIB}") } else { String::new() };
    let mut cluster = Cluster::run_by(program, vec![format!("--cluster n0={node} {memory}")])?;
    let rate = if is_huge { cluster.import_sorted(dns) } else { cluster.import(dns) }?;
    let mut figures = vec![("importing them", Figure::Rate(rate).text())];
    let ask = |request: &str| ours::ask(0, request).context("a request has failed");
    figures.push(("`status`", time(|| ask("status()"))?));
    figures.push(("the counts of 40 entities", time(|| ask("rtrv_entity(num 40)"))?));
    let history =
        || output(&mut pdba(&format!("history {} --host {node}", numbers::port(dns - 1).0)));
    figures.push(("`pdba history`", time(history)?));
    let page = || output(&mut pdba(&format!("records list dn 99952 --limit 50 --host {node}")));
    figures.push(("a page of records", time(page)?));
    let export =
        || output(pdba(&format!("export --host {node}")).stdout(File::create("/dev/null")?));
    if !is_release && !is_huge {
        figures.push(("an export", time(export)?));
    }

    let mut card = None;
    figures.push(("loading a card", time(|| cluster.cards("card", 1).map(|it| card = Some(it)))?));
    figures.push((
        "the card's memory",
        Figure::Cost(card.as_ref().context("no card")?.memory_bytes("VmRSS")? / 1e6, "MB").text(),
    ));
    figures.push(("look-ups on it", Figure::Rate(peers::look_up(dns)?.per_second).text()));
    drop(card);
    let from_disk = || cluster.card_with_disk();
    if !is_release && !is_huge {
        figures.push(("loading one with `--data`", time(from_disk)?));
        figures.push(("restarting that, to its first answer", time(from_disk)?));
    }

    for (name, folder) in [("the tables on disk", "n0/tables"), ("the log on disk", "n0/log")] {
        let said = output(command("du", "-sb").arg(cluster.path(folder)))?;
        let bytes: f64 = said.split_whitespace().next().context("no size")?.parse()?;
        figures.push((name, format!("{} MB", rounded(bytes / 1e6))));
    }

    let seed = || {
        output(&mut pdba(&format!("member add n1={} --host {node}", host(1))))?;
        cluster.add(format!("--join n0={node},n1={}", host(1)))?;
        cluster.wait_until_in_step()
    };
    if !is_huge {
        figures.push(("seeding a standby", time(seed)?));
        output(&mut pdba(&format!("member remove n1 --host {node}")))?;
        cluster.nodes.pop();
    }

    for (name, load) in [
        ("64 clients read", "read --connections 64"),
        ("64 clients write", "write --connections 64"),
        ("16 clients write, 64 in flight each", "write --connections 16 --depth 64"),
    ] {
        figures
            .push((name, Figure::Rate(ours::bench(&format!("{load} {node}"))?.per_second).text()));
    }
    figures.push((
        "the node's peak memory",
        Figure::Cost(cluster.nodes[0].memory_bytes("VmHWM")? / 1e6, "MB").text(),
    ));

    cluster.nodes[0].kill();
    let restart = || {
        cluster.nodes[0] = cluster.start(0)?;
        until("it writes again", || ours::ask(0, &format!("dlt_sub(dn {})", numbers::port(0).0)))
    };
    figures.push(("from `kill -9` under load to the next write", time(restart)?));
    Ok(figures)
}

/// `release` is the program of the last release, which is measured too at the last size that is not huge.
pub fn run(millions: &[u64], release: Option<PathBuf>) -> Result<()> {
    let ours = millions.iter().map(|millions| (format!("{millions} million"), *millions, None));
    let released = millions.iter().rfind(|it| *it * 1_000_000 < HUGE).zip(release).map(
        |(millions, program)| {
            (format!("the last release, {millions} million"), *millions, Some(program))
        },
    );
    let (mut names, mut columns) = (vec![String::new()], Vec::new());
    for (name, millions, release) in ours.chain(released) {
        eprintln!("measuring {name}");
        columns.push(noting_theft(|| measure(millions * 1_000_000, release))?);
        names.push(name);
    }
    let Some(first) = columns.first() else { return Ok(()) };
    report::header(&Vec::from_iter(names.iter().map(String::as_str)));
    for (name, _) in first {
        let cells = columns.iter().map(|it| it.iter().find(|(own, _)| own == name));
        let cells = cells.map(|cell| cell.map_or("", |(_, figure)| figure));
        report::row(&Vec::from_iter([*name].into_iter().chain(cells)));
    }
    Ok(())
}
