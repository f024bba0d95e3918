//! `/readyz`, on which a rolling update waits before it stops the next node.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use tokio::net::{TcpListener, TcpStream};

use crate::harness::http::request;
use crate::harness::{Cluster, Fate, Node, eventually};

#[track_caller]
fn comes_to_say(node: &Node, text: &str) {
    eventually(&format!("/readyz says {text}"), || {
        let answer = request("GET", &node.url("/readyz"), &[], b"")?;
        let status = if text == "ready" { 200 } else { 503 };
        (answer.status() == status && answer.body().contains(text)).then_some(())
    });
}

/// As when a name still leads to a node's old address. Its own calls are answered.
fn keep_from_calling(cluster: &Cluster, callers: &[usize], called: usize) {
    let callers = Vec::from_iter(callers.iter().map(|node| IpAddr::from(cluster[*node].ip)));
    let called = cluster[called].ip;
    cluster.proxies.rule(move |way, _| {
        let is_held = !way.is_reply && way.to == called && callers.contains(&way.from);
        if is_held { Fate::IsHeld } else { Fate::Passes }
    });
}

#[test]
fn a_node_that_has_moved_is_ready_once_every_voter_has_called_it() {
    let mut cluster = Cluster::started(3);
    for (node, late) in [(2, 1), (1, 0), (0, 2)] {
        cluster[node].stop();
        cluster[late].import(&format!("ent_sub(dn 1000{node})"));
        keep_from_calling(&cluster, &[late], node);
        cluster[node].launch();
        comes_to_say(&cluster[node], &format!("node n{late} has yet to reach"));
        assert_eq!(cluster[node].get("/healthz").status(), 200);
        comes_to_say(&cluster[late], "ready");
        cluster.heal();
        comes_to_say(&cluster[node], "ready");
    }
}

#[test]
fn a_voter_that_only_the_others_reach_is_waited_for_and_one_that_is_down_is_not() {
    let mut cluster = Cluster::started(3);
    cluster[2].stop();
    cluster.cut(1, 2);
    cluster.cut(2, 1);
    cluster[2].launch();
    comes_to_say(&cluster[2], "node n1 has yet to reach");
    cluster[1].kill();
    comes_to_say(&cluster[2], "ready");
    comes_to_say(&cluster[0], "ready");
}

#[test]
fn a_node_is_ready_only_once_it_has_what_it_missed() {
    let mut cluster = Cluster::started(3);
    cluster[2].stop();
    cluster[0].import(&String::from_iter((10_000..13_000).map(|dn| format!("ent_sub(dn {dn})\n"))));
    // Pings and heartbeats are smaller.
    let behind = cluster[2].ip;
    cluster.proxies.rule(move |way, bytes| {
        if way.to == behind && !way.is_reply && bytes > 4000 { Fate::IsHeld } else { Fate::Passes }
    });
    cluster[2].launch();
    comes_to_say(&cluster[2], "behind the active");
    cluster.heal();
    comes_to_say(&cluster[2], "ready");
    cluster[2].connect().ok("rtrv_sub(dn 12999)");
}

#[test]
fn a_lone_node_is_ready_and_so_is_a_majority_at_its_first_start_and_at_a_later_one() {
    comes_to_say(&Node::started(), "ready");

    let mut cluster = Cluster::new(3, &[]);
    for why in ["waiting for 2 nodes", "this node"] {
        cluster[0].launch();
        comes_to_say(&cluster[0], why);
        cluster[1].launch();
        cluster.nodes[..2].iter().for_each(|node| comes_to_say(node, "ready"));
        cluster[2].launch();
        comes_to_say(&cluster[2], "ready");
        cluster.nodes.iter_mut().for_each(|node| _ = node.stop());
    }
}

/// Leads to `right`, but for the second connection from `caller`, which is the one for the log.
async fn mislead(listener: TcpListener, [caller, right, wrong]: [Ipv4Addr; 3]) -> io::Result<()> {
    let mut calls = 0;
    loop {
        let (mut inbound, from) = listener.accept().await?;
        calls += usize::from(from.ip() == caller);
        let to = if from.ip() == caller && calls == 2 { wrong } else { right };
        let mut outbound = TcpStream::connect((to, 5874)).await?;
        tokio::spawn(
            async move { tokio::io::copy_bidirectional(&mut inbound, &mut outbound).await },
        );
    }
}

#[test]
fn the_log_finds_a_node_whose_old_address_another_member_has_taken() {
    let mut cluster = Cluster::started(2);
    let new = cluster.grow();
    let (entry, ips) =
        (format!("n2={}:7874", cluster[new].ip), [0, new, 1].map(|it| cluster[it].ip));
    let usual = cluster.entry(new);
    cluster[new].flags.iter_mut().for_each(|flag| *flag = flag.replace(&usual, &entry));
    cluster[new].launch();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    runtime.spawn(mislead(runtime.block_on(TcpListener::bind((ips[1], 7874))).unwrap(), ips));
    cluster[0].cli(&["member", "add", &entry]).ok();
    cluster[0].import("ent_sub(dn 10000)");
    cluster.in_step();
}
