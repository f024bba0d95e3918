//! Jobs, and the routines that start them.

mod jobs;
mod routines;
mod sftp;

use std::io::Write;

use serde_json::Value;

use crate::harness::{Cluster, Node, eventually};

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn json(node: &Node, command: &str) -> Vec<Value> {
    serde_json::from_str(&node.cli(&[command, "--json"]).stdout).unwrap_or_default()
}

/// Waits until the job is as wanted.
#[track_caller]
fn job_where(node: &Node, id: u64, is_wanted: impl Fn(&Value) -> bool) -> Value {
    eventually("the job is as wanted", || {
        json(node, "jobs").into_iter().find(|job| job["id"] == id && is_wanted(job))
    })
}

pub fn ports(count: u64) -> String {
    (0..count).map(|dn| format!("ent_sub(dn 4477{dn:08}, rn 7001)\n")).collect()
}

/// Its imports stop after their first piece until the fault is cleared.
fn stall(node: &mut Node) {
    node.take_faults();
    node.set_fault("import-stalls");
}

fn stalling() -> Node {
    let mut node = Node::new(&[]);
    stall(&mut node);
    node.start();
    node
}

/// Only its first active stalls.
fn stalling_cluster() -> Cluster {
    let mut cluster = Cluster::new(3, &[]);
    stall(&mut cluster[0]);
    cluster.start()
}
