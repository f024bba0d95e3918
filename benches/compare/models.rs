//! The other data models, on three nodes.

use anyhow::Result;

use crate::ours::{self, Cluster};
use crate::process::{host, output};
use crate::report::{self, Figure};

pub fn run() -> Result<()> {
    report::header(&["work", "pdba"]);
    for (name, verb) in [("PDBI", "write"), ("XML", "xml --ltehss hss")] {
        let _cluster = Cluster::of(3)?;
        output(&mut ours::pdba(&format!(
            "records add destination name=hss type=ltehss --host {}",
            host(0)
        )))?;
        let measured = ours::bench(&format!("{verb} {} --connections 64", host(0)))?;
        report::row(&[&format!("64 clients write in {name}"), &Figure::Load(measured).text()]);
    }
    Ok(())
}
