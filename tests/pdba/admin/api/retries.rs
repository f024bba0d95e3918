//! Idempotency keys, and calls to a standby.

use super::{call, call_with};
use crate::harness::{Cluster, Node, eventually};

const PORT: &str = r#"PUT records/dn/10001 {"rn": "7002"}"#;

#[test]
fn a_repeat_gets_the_first_reply_from_any_node_and_after_a_failover() {
    let mut cluster = Cluster::started(3);
    let key = [("idempotency-key", "order-1")];
    let first = call_with(&cluster[1], PORT, &key).is(201);
    assert_eq!(call(&cluster[2], "GET records/dn/10001?min_level=1").is(200)["rn"], "7002");
    call(&cluster[2], r#"PATCH records/dn/10001 {"rn": "7003"}"#).is(200);
    call_with(&cluster[2], r#"PUT records/dn/10001 {"rn": "7004"}"#, &key).fails(422, 1012);

    cluster[0].kill();
    let again = eventually("there is an active", || {
        Some(call_with(&cluster[1], PORT, &key)).filter(|reply| reply.status < 500)
    });
    assert_eq!(again.header("idempotent-replayed"), "true");
    assert_eq!(again.is(201), first);
    assert_eq!(call(&cluster[1], "GET records/dn/10001?min_level=2").is(200)["rn"], "7003");

    let active = cluster.active();
    call(&cluster[active], "GET records/dn/10001?min_level=3").fails(409, 1014);
    cluster[active].kill();
    eventually("the last node says that nothing was done", || {
        Some(call(&cluster[3 - active], PORT))
            .filter(|reply| reply.body["may_have_happened"] == false)
    })
    .is(503);
}

#[test]
fn a_write_that_changed_nothing_is_not_applied_by_its_repeat() {
    let node = Node::started();
    call(&node, PORT).is(201);
    for _ in 0..2 {
        assert_eq!(call_with(&node, PORT, &[("idempotency-key", "k")]).is(200)["level"], 1);
        call(&node, r#"PATCH records/dn/10001 {"rn": "7003"}"#).is(200);
    }
    assert_eq!(node.status()["dblevel"], 2);
}

#[test]
fn a_write_that_cannot_reach_a_majority_is_said_to_be_unknown() {
    let cluster = Cluster::new(3, &["--lease-ms", "5000"]).start();
    cluster[0].set("durability_timeout_ms", "200");
    cluster.isolate(0);
    let problem = call(&cluster[0], PORT).is(504);
    assert!(problem["code"] == 1024 && problem["may_have_happened"] == true, "{problem}");
}

#[test]
fn a_repeat_of_a_write_that_was_done_is_never_refused_as_undone() {
    let (node, key) = (Node::started(), [("idempotency-key", "order-1")]);
    call_with(&node, PORT, &key).is(201);
    let at_a_site = PORT.replace("10001", "10001?durability=site");
    call(&node, &at_a_site).fails(409, 1030);
    assert_eq!(call_with(&node, &at_a_site, &key).is(504)["may_have_happened"], true);
    call_with(&node, &at_a_site.replace("7002", "7003"), &key).fails(422, 1012);
    let upload =
        || call_with(&node, "POST imports ent_sub(dn 10002)", &[("idempotency-key", "file")]);
    upload().is(202);
    let mut holder = node.connect();
    holder.ok("begin_txn(type write, timeout 60)");
    assert_eq!(call_with(&node, PORT, &key).is(504)["may_have_happened"], true);
    node.set("provisioning", "off");
    assert_eq!(upload().is(504)["may_have_happened"], true);
}

#[test]
fn a_standby_knows_of_a_job_that_it_has_just_taken() {
    let cluster = Cluster::started(3);
    for number in 0..10 {
        let job = call(&cluster[1], &format!("POST imports ent_sub(dn 1000{number})")).is(202);
        call(&cluster[1], &format!("GET jobs/{}", job["id"])).is(200);
    }
}
