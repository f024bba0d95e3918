//! Small requests that replace much, and floods of large ones.

use std::io::Write;
use std::net::TcpStream;
use std::ops::Range;
use std::time::Duration;

use crate::harness::{Card, Cluster, Node, eventually, pdba, run};

const MEMORY_MIB: u64 = 512;

fn key(number: usize) -> String {
    format!("<key><MSISDN>4477009{number:05}</MSISDN></key>")
}

fn entity(name: &str, content: &str) -> String {
    let data = format!("<data><name>{name}</name><interface>XMLIMPORT</interface></data>");
    format!("<entity>{data}<content><![CDATA[{content}]]></content></entity>")
}

/// Each of about 120 KB.
pub(super) fn create(numbers: Range<usize>) -> String {
    let property =
        |it| format!("<property><name>p{it}</name><value>{}</value></property>", "x".repeat(900));
    let state =
        format!("<state><version>1</version>{}</state>", String::from_iter((0..130).map(property)));
    let lines = |number| {
        let profile =
            format!("<subscriber><field name=\"MSISDN\">4477009{number:05}</field></subscriber>");
        let (key, profile, state) =
            (key(number), entity("Subscriber", &profile), entity("State", &state));
        format!(
            "<createSubscriber>{key}{profile}</createSubscriber>\n<create>{key}{state}</create>\n"
        )
    };
    numbers.map(lines).collect()
}

fn update(number: usize) -> String {
    let entity = "<entity><data><name>Subscriber</name><interface>XMLIMPORT</interface></data>";
    let fields = "<fields><field name=\"Tier\">gold</field></fields></entity>";
    format!("<updateField>{}{entity}{fields}</updateField>\n", key(number))
}

pub(super) fn delete(number: usize) -> String {
    format!("<deleteSubscriber>{}</deleteSubscriber>\n", key(number))
}

/// Makes one line of several.
pub(super) fn together(lines: impl Iterator<Item = String>) -> String {
    let request =
        |(id, line): (_, String)| format!("<txRequest id=\"{id}\">{}</txRequest>", line.trim());
    format!("<transaction>{}</transaction>\n", String::from_iter((1..).zip(lines).map(request)))
}

pub(super) fn import(node: &Node, lines: &str) -> crate::harness::Ran {
    node.cli_with_input(&["import", "--format", "ixml", "-"], lines.as_bytes())
}

#[test]
fn deleting_large_rows_stays_in_memory_and_can_be_backed_up_streamed_and_copied() {
    let flags = ["--memory-mib", &MEMORY_MIB.to_string(), "--log-mib", "0", "--lease-ms", "3000"];
    let mut cluster = Cluster::new(1, &flags).start();
    import(&cluster[0], &create(0..1000)).ok();
    let _card = Card::start(&[&cluster[0]], "east 0001", &[]);
    // Together they are far more than one transaction holds.
    import(&cluster[0], &String::from_iter((0..200).map(update))).ok();
    import(
        &cluster[0],
        &String::from_iter((0..1000).step_by(50).map(|it| together((it..it + 50).map(delete)))),
    )
    .ok();

    let (file, mut restored) = (cluster[0].path("backup"), Node::new(&[]));
    cluster[0].cli(&["backup", file.to_str().unwrap()]).ok();
    run(pdba().arg("restore").arg(file).arg("--data").arg(restored.path("data")), b"").ok();
    restored.start();
    assert!(restored.cli(&["history", "447700900999"]).ok().contains("lines 20 to 20"));
    let new = cluster.grow();
    cluster[0].cli(&["member", "add", &cluster.entry(new)]).ok();
    cluster[new].launch();
    cluster[0].sees_cards(1, "coherent", cluster.in_step()["dblevel"].as_u64().unwrap());
    for peak in cluster.nodes.iter().map(Node::peak_memory_mib) {
        assert!(peak <= MEMORY_MIB, "{peak} MiB");
    }
}

#[test]
fn every_card_gets_a_level_of_the_largest_size_and_its_rows_can_be_exported() {
    let node = Node::started();
    import(&node, &create(0..50)).ok();
    let cards =
        Vec::from_iter((1..=7).map(|it| Card::start(&[&node], &format!("east 000{it}"), &[])));
    let level = node.status()["dblevel"].as_u64().unwrap();
    node.sees_cards(cards.len(), "coherent", level);
    import(&node, &together((0..50).map(update))).ok();
    node.sees_cards(cards.len(), "coherent", level + 1);
    assert!(cards.iter().all(|card| card.log().matches("is loading").count() <= 1));
    assert_eq!(node.cli(&["export", "--format", "exml"]).ok().matches("gold").count(), 50);
}

#[test]
fn many_clients_with_large_messages_are_slowed_and_small_ones_are_served() {
    const CLIENTS: usize = 700;
    let mut node = Node::new(&["--memory-mib", &MEMORY_MIB.to_string()]);
    node.start();
    node.set("connections_max", "10000");
    // Each sends all but the end of a message of the largest size.
    let message = [&(1u32 << 20).to_be_bytes()[..], &vec![b' '; (1 << 20) - 1]].concat();
    let send = |_| {
        let mut socket = TcpStream::connect((node.ip, 5875)).unwrap();
        socket.set_write_timeout(Some(Duration::from_millis(20))).unwrap();
        _ = socket.write_all(&message);
        socket
    };
    let sockets = Vec::from_iter((0..CLIENTS).map(send));
    eventually("it is short", || node.log().contains("memory is short").then_some(()));
    node.connect().ok("ent_sub(dn 10000)");
    drop(sockets);
    node.import("ent_sub(dn 10001)");
    assert!(node.peak_memory_mib() <= MEMORY_MIB, "{} MiB", node.peak_memory_mib());
}
