//! Cards as real processes, following real nodes.

mod databases;
mod disk;
mod following;
mod homing;
mod monitoring;
mod reports;
mod statuses;

use crate::harness::{Node, pdba, run};

fn node_with_a_port() -> Node {
    let node = Node::started();
    node.import("ent_sub(dn 10000, rn d1)");
    node
}

/// A node with what `source` has now. It is not started.
fn restored(source: &Node, flags: &[&str]) -> Node {
    let (node, backup) = (Node::new(&[]), source.path("backup"));
    source.cli(&["backup", backup.to_str().unwrap()]).ok();
    run(pdba().arg("restore").arg(backup).arg("--data").arg(node.path("data")).args(flags), b"")
        .ok();
    node
}
