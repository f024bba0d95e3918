//! The SDS data model: its interfaces and files, the relay, the cards and the query server.

mod connections;
mod files;
mod interop;
mod records;
mod relay;
mod splits;
mod transcripts;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::{Node, Ran, Wire};

fn sample(name: &str) -> String {
    format!("{}/tests/samples/sds/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn set_up(node: &Node) {
    node.cli(&["import", &sample("setup.csv")]).ok();
}

fn started() -> Node {
    let node = Node::started();
    set_up(&node);
    node
}

fn import(node: &Node, kind: &str, rows: &str) -> Ran {
    node.cli_with_input(&["import", "--format", &format!("sds-{kind}"), "-"], rows.as_bytes())
}

fn route(label: &str, number: impl std::fmt::Display, ltehss: &str) -> String {
    format!(
        "<updateSubscriber><{label}>{number}</{label}><ltehss>{ltehss}</ltehss></updateSubscriber>"
    )
}

/// Sends requests of every kind about a few addresses, so that they meet. Many are refused.
fn churn(node: &Node, seed: u64, requests: usize) {
    let (mut random, mut xml) = (StdRng::seed_from_u64(seed), node.sds(Wire::Xml));
    for _ in 0..requests {
        let name = *["insert", "update", "update", "update", "update", "delete"]
            .choose(&mut random)
            .unwrap();
        let (is_group, mut values) = (random.random_bool(0.6), String::new());
        for _ in 0..random.random_range(1..4) {
            let number = random.random_range(10..40);
            let (label, value) = match random.random_range(0..3 + u8::from(is_group)) {
                0 => ("Imsi", format!("00101000{number}")),
                1 => ("Msisdn", format!("447700{number}")),
                2 => ("ExternalId", format!("-é--,&amp;'\"{number}@iot.example")),
                _ => ("AccountId", format!("0{number}")),
            };
            let label = if name == "update" && is_group && random.random_bool(0.2) {
                format!("delete{label}")
            } else {
                label.into()
            };
            values += &format!("<{label}>{value}</{label}>");
        }
        let destinations = [
            "<ltehss>LTE_1</ltehss>",
            "<ltehss>LTE_2</ltehss>",
            "<ltehss>none</ltehss>",
            "<userdef1>R&amp;D &lt;\"x\"></userdef1>",
            "",
        ];
        values += if name == "delete" { "" } else { destinations.choose(&mut random).unwrap() };
        xml.send(&format!(
            "<{name}Subscriber group='{}'>{values}</{name}Subscriber>",
            if is_group { "y" } else { "n" }
        ));
    }
    let answers = Vec::from_iter((0..requests).map(|_| xml.receive().unwrap()));
    assert!(
        answers.iter().all(|answer| !answer.contains("\"1031\"") && !answer.contains("\"1012\"")),
        "{answers:?}"
    );
    assert!(answers.iter().filter(|answer| answer.contains("error=\"0\"")).count() > requests / 10);
}
