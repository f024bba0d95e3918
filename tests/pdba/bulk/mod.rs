//! Jobs, and the routines that start them.

mod feeds;
mod jobs;
mod readings;
mod routines;
mod sftp;
mod shortcuts;
mod sync;

use std::io::Write;

use serde_json::Value;

use crate::harness::{Cluster, Node, Ran, eventually};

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

/// Imports `file` through `feed`.
fn fed(node: &Node, feed: &str, file: impl AsRef<[u8]>, flags: &[&str]) -> Ran {
    let path = node.path("feed.toml");
    std::fs::write(&path, feed).unwrap();
    node.cli_with_input(
        &[&["import", "-", "--feed", path.to_str().unwrap()], flags].concat(),
        file.as_ref(),
    )
}

/// An export's commands, without those for entities.
fn records(node: &Node) -> Vec<String> {
    node.export().into_iter().filter(|it| !it.starts_with("ent_entity")).collect()
}

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in members {
        zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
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
