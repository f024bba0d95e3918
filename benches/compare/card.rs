//! A card on its own: its memory for each kind of record, and its look-ups while an import runs.

use std::collections::BTreeSet;
use std::fs::File;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::knot::write_lines;
use crate::numbers::port;
use crate::ours::{CARD, Cluster, ask, json, pdba};
use crate::process::{Running, beside_this_program, command, host, output, until};
use crate::report::{self, Figure, rounded};
use crate::tally::Measured;

/// Of each kind that is measured. What a load leaves behind differs by some megabytes, so they are many.
const RECORDS: u64 = 4_000_000;
const ON_THE_CARD: u64 = 5_000_000;
const IMPORTED: u64 = 30_000_000;
const SECONDS: u64 = 3;

/// Gives the bytes for each record. What a card takes whatever it holds is left out, by measuring it at
/// two sizes. `import` adds so many records after so many.
fn memory_of(import: impl Fn(&Cluster, u64, u64) -> Result<()>, records: u64) -> Result<f64> {
    let (cluster, mut sizes) = (Cluster::of(1)?, Vec::new());
    let args = format!("records add destination name=hss type=ltehss --host {}", host(0));
    output(&mut pdba(&args))?;
    for (id, pc) in BTreeSet::from_iter((0..1000).map(|place| port(place).1)).into_iter().zip(1..) {
        let request = format!("ent_entity(id {id}, type SP, pctype natl, pc {pc})");
        ask(0, &request).context("an entity has been refused")?;
    }
    for (clli, after, count) in [("small", 0, records / 4), ("large", records / 4, records)] {
        import(&cluster, after, count)?;
        sizes.push(cluster.cards(clli, 1)?.memory_bytes("RssAnon")?);
    }
    Ok((sizes[1] - sizes[0]) / records as f64)
}

/// `line` is given a DN, an IMSI, and the id of an entity.
fn lines(
    format: &str,
    line: fn(u64, u64, u64) -> String,
) -> impl Fn(&Cluster, u64, u64) -> Result<()> {
    move |cluster, after, count| {
        let imsi = |place| 100 * port(place + 100 * RECORDS).0;
        let line = |place| line(port(place).0, imsi(place), port(place).1);
        let file = cluster.path("records");
        write_lines(&file, (after..after + count).map(line))?;
        output(pdba(&format!("import --format {format} --host {}", host(0))).arg(file)).map(drop)
    }
}

pub fn memory() -> Result<()> {
    let on_imsi = lines("pdbi", |dn, imsi, sp| format!("ent_sub(imsi {imsi}, dn {dn}, sp {sp})"));
    let routed = lines("sds-imsi", |_, imsi, _| format!("I,{imsi},,hss"));
    let subscribers = lines("sds-subscriber", |msisdn, imsi, _| {
        format!("I,,{imsi}{}{msisdn}{}hss", ",".repeat(6), ",".repeat(17))
    });
    let profiles = |cluster: &Cluster, after, count| {
        cluster.import_file(&format!("--ixml --after {after} --dns {count}")).map(drop)
    };
    report::header(&["a card's memory for", ""]);
    let row = |what, bytes| report::row(&[what, &Figure::Cost(bytes, "bytes").text()]);
    row("an IMSI, or the DN on it", memory_of(on_imsi, RECORDS)? / 2.0);
    row("an IMSI of SDS", memory_of(routed, RECORDS)?);
    row("the IMSI or the MSISDN of a subscriber of SDS", memory_of(subscribers, RECORDS)? / 2.0);
    row("a subscriber of UDR, of which it keeps a hash", memory_of(profiles, RECORDS / 4)?);
    Ok(())
}

/// Keeps all its threads to these cores, such as `0-1`.
fn pin(process: &Running, cores: &str) -> Result<()> {
    let args = format!("--all-tasks --cpu-list --pid {cores} {}", process.0.id());
    // A thread may just have ended.
    until("it is pinned", || output(&mut command("taskset", &args)).ok().map(drop))
}

pub fn during_an_import() -> Result<()> {
    let cluster = Cluster::of(1)?;
    cluster.import(ON_THE_CARD)?;
    let (card, file) = (cluster.cards("card", 1)?, cluster.path("more"));
    let args = format!("bench file --after {ON_THE_CARD} --dns {IMPORTED}");
    output(pdba(&args).stdout(File::create(&file)?))?;
    File::open(&file)?.sync_all()?;
    let all = format!("0-{}", std::thread::available_parallelism()?.get() - 1);
    let layouts = [("on a core of its own", "0", "1"), ("sharing the node's cores", &all, &all)];
    let figures = || {
        let (node, cards) = (json("status")?, json("cards")?);
        let [dns, level] = [&node["counts"]["dn"], &node["dblevel"]].map(Value::as_f64);
        Some([dns?, level?, cards["cards"][0]["level"].as_f64()?])
    };
    report::header(&[
        "the card and its client",
        "import",
        "look-ups",
        "DNs imported",
        "DNs that the card took in",
    ]);
    let measure = |import: Option<&Running>| {
        layouts.iter().try_for_each(|(layout, node_cores, card_cores)| {
            cluster.nodes.iter().chain(import).try_for_each(|it| pin(it, node_cores))?;
            pin(&card, card_cores)?;
            let (before, started) = (until("the node answers", figures)?, Instant::now());
            let args = format!(
                "bench lookup {} --dns {ON_THE_CARD} --runs 3 --seconds {SECONDS} --json",
                host(CARD)
            );
            let mut client = command("taskset", &format!("--cpu-list {card_cores}"));
            client.arg(beside_this_program("pdba")).args(args.split(' '));
            let measured: Measured = serde_json::from_str(&output(&mut client)?)?;
            let (after, took) =
                (until("the node answers", figures)?, started.elapsed().as_secs_f64());
            ensure!(after[0] < (ON_THE_CARD + IMPORTED) as f64, "the import has ended too soon");
            let [dns, levels, card_levels] = [0, 1, 2].map(|it| after[it] - before[it]);
            let [imported, taken] = [dns, dns * card_levels / levels.max(1.0)]
                .map(|it| format!("{}/s", rounded(it / took)));
            let state = if import.is_some() { "running" } else { "none" };
            report::row(&[layout, state, &Figure::Load(measured).text(), &imported, &taken]);
            Ok(())
        })
    };
    measure(None)?;
    let import = Running::start(pdba(&format!("import --host {}", host(0))).arg(file))?;
    until("the import is under way", || (cluster.dns().ok()? > ON_THE_CARD).then_some(()))?;
    measure(Some(&import))
}
