//! The other protocols and data models, on three nodes.

use anyhow::Result;

use crate::ours::{self, Cluster};
use crate::process::{host, output};
use crate::report::{self, Figure, rounded};

const SUBSCRIBERS: u64 = 1_000_000;

pub fn run() -> Result<()> {
    report::header(&["work", "pdba"]);
    for (name, verb) in [("PDBI", "write"), ("XML", "xml --ltehss hss"), ("HTTP", "http")] {
        let _cluster = Cluster::of(3)?;
        output(&mut ours::pdba(&format!(
            "records add destination name=hss type=ltehss --host {}",
            host(0)
        )))?;
        let measured = ours::bench(&format!("{verb} {} --connections 64", host(0)))?;
        report::row(&[&format!("64 clients write in {name}"), &Figure::Load(measured).text()]);
    }
    [SUBSCRIBERS / 4, SUBSCRIBERS].into_iter().try_for_each(import_subscribers)
}

fn import_subscribers(count: u64) -> Result<()> {
    let cluster = Cluster::of(3)?;
    let rate = Figure::Rate(count as f64 / cluster.import_file(&format!("--ixml --dns {count}"))?);
    let peak = Figure::Cost(cluster.nodes[0].memory_bytes("VmHWM")? / 1e6, "MB");
    report::row(&[
        &format!("importing {} of UDR's subscribers", rounded(count as f64)),
        &format!("{}, with a peak of {}", rate.text(), peak.text()),
    ]);
    Ok(())
}
