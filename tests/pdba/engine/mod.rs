//! Clusters of real processes.

mod addresses;
mod crash;
mod damage;
mod durability;
mod failover;
mod members;
mod placement;
mod recovery;
mod security;
mod switchover;
mod witness;

use crate::harness::{Node, eventually, field};

/// The return code of one request on a new connection.
fn code(node: &Node, request: &str) -> u32 {
    field(&node.connect().ask(request), "rc").unwrap().parse().unwrap()
}

/// Waits until the node answers reads with 1030 for a reason that holds `why`.
fn goes_out_of_service(node: &Node, why: &str) {
    eventually(why, || node.connect().ask("rtrv_sub(dn 10000)").contains(why).then_some(()));
    for request in [
        "rtrv_sub(dn 10000)",
        "ent_sub(dn 19999)",
        "begin_txn(type write)",
        "switchover(force yes)",
    ] {
        assert_eq!(code(node, request), 1030, "{request}");
    }
    eventually("it is logged", || node.log().contains(why).then_some(()));
    assert!(node.status()["problem"].as_str().unwrap().contains(why));
}
