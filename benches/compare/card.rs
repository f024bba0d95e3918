//! A card on its own: its memory for each kind of record, and its look-ups while an import runs.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, setpriority_process};

use crate::knot::write_lines;
use crate::numbers::port;
use crate::ours::{CARD, Cluster, ask, pdba};
use crate::process::{Running, host, output, until};
use crate::report::{self, Figure, rounded};
use crate::tally::Measured;

/// Of each kind that is measured. What a load leaves behind differs by some megabytes, so they are many.
const RECORDS: u64 = 4_000_000;
const ON_THE_CARD: u64 = 5_000_000;
const IMPORTED: u64 = 20_000_000;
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

/// Lets the node have little more than the time that the card and its client leave.
fn give_way(node: &Running) -> Result<()> {
    for thread in fs::read_dir(format!("/proc/{}/task", node.0.id()))? {
        let id = thread?.file_name().to_str().context("no thread")?.parse()?;
        // It may just have ended.
        _ = setpriority_process(Pid::from_raw(id), 19);
    }
    Ok(())
}

pub fn during_an_import() -> Result<()> {
    let cluster = Cluster::of(1)?;
    cluster.import(ON_THE_CARD)?;
    let (_card, file) = (cluster.cards("card", 1)?, cluster.path("more"));
    let args = format!("bench file --after {ON_THE_CARD} --dns {IMPORTED}");
    output(pdba(&args).stdout(File::create(&file)?))?;
    report::header(&["look-ups in batches, on one connection", "", "DNs imported"]);
    let measure = |when| {
        let (before, started, card) = (cluster.dns()?, Instant::now(), host(CARD));
        let args =
            format!("bench lookup {card} --dns {ON_THE_CARD} --runs 1 --seconds {SECONDS} --json");
        let measured: Measured = serde_json::from_str(&output(&mut pdba(&args))?)?;
        let after = cluster.dns()?;
        ensure!(after < ON_THE_CARD + IMPORTED, "the import has ended too soon");
        let rate = rounded((after - before) as f64 / started.elapsed().as_secs_f64());
        report::row(&[when, &Figure::Load(measured).text(), &format!("{rate}/s")]);
        Ok(())
    };
    File::open(&file)?.sync_all()?;
    measure("idle")?;
    let _import = Running::start(pdba(&format!("import --host {}", host(0))).arg(file))?;
    until("the import is under way", || (cluster.dns().ok()? > ON_THE_CARD).then_some(()))?;
    measure("during an import")?;
    give_way(&cluster.nodes[0])?;
    measure("the same, with the node at the lowest priority")
}
