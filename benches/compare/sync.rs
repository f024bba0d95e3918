//! A national dump through a feed: its first import, and a sync with the next day's.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Result, ensure};

use crate::numbers;
use crate::ours::{Cluster, pdba};
use crate::process::{host, output, seconds};
use crate::report::{self, Figure};

const FIELDS: &str = "[fields]\ndn = '999{{ row.Number | digits }}'\nrn = '{{ row.Route }}'\n";
/// Of so many rows the second dump lacks one, changes one and adds one.
const PERIOD: u64 = 300;

fn write_dump(path: &Path, rows: u64, is_second: bool) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    writeln!(file, "Number,Owner,Route,PortDate")?;
    for row in 0..rows {
        let (dn, rn) = match row % PERIOD {
            0 if is_second => numbers::port(rows + row),
            1 if is_second => (numbers::port(row).0, numbers::port(row + 1).1),
            _ => numbers::port(row),
        };
        writeln!(file, "{},Operator {rn},{rn},2027-01-31T10:00:00+03:00", &dn.to_string()[3..])?;
    }
    Ok(file.into_inner()?.sync_all()?)
}

pub fn run() -> Result<()> {
    report::header(&[
        "rows",
        "the first import",
        "a sync in which 1% differ",
        "the node's peak memory",
    ]);
    for rows in [800_000, 8_000_000] {
        let cluster = Cluster::of(1)?;
        let (dump, feed) = (cluster.path("dump.csv"), cluster.path("feed.toml"));
        let import = |mode: &str| {
            write_dump(&dump, rows, mode == "sync")?;
            std::fs::write(&feed, format!("mode = '{mode}'\n{FIELDS}"))?;
            let took = seconds(|| {
                output(pdba(&format!("import --host {} --feed", host(0))).arg(&feed).arg(&dump))
            })?;
            ensure!(cluster.dns()? == rows, "the import has left another count of numbers");
            Ok(Figure::Cost(took, "s").text())
        };
        let (first, second) = (import("add")?, import("sync")?);
        let memory = Figure::Cost(cluster.nodes[0].memory_bytes("VmHWM")? / 1e6, "MB").text();
        report::row(&[&*report::rounded(rows as f64), &first, &second, &memory]);
    }
    Ok(())
}
