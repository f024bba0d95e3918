//! Plays the files in `tests/transcripts/epap`, each against a fresh node. Their README has the format.

use std::collections::HashMap;

use crate::harness::{Node, Pdbi};

/// `*` in the pattern stands for any text.
pub fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    text.strip_prefix(start)
        .is_some_and(|text| (0..=text.len()).any(|skip| matches(rest, &text[skip..])))
}

pub fn play(node: &Node, name: &str) {
    let path = format!("{}/tests/transcripts/epap/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    let mut connections: HashMap<String, Pdbi> = HashMap::new();
    let mut times = 1;
    for (number, line) in (1..).zip(std::fs::read_to_string(&path).unwrap().lines()) {
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        let (head, text) = line.split_once(' ').unwrap();
        if head == "$" {
            node.cli(&text.split(' ').collect::<Vec<_>>()).ok();
            continue;
        }
        let (connection, arrow) = head.split_at(head.len() - 1);
        let connection = connections.entry(connection.into()).or_insert_with(|| node.socket());
        if arrow == "<" {
            for _ in 0..std::mem::replace(&mut times, 1) {
                let reply = connection.receive().unwrap_or("closed".into());
                assert!(
                    matches(text, &reply),
                    "{path}:{number}\n  expected {text}\n  got      {reply}"
                );
            }
        } else if let Some((count, request)) =
            text.strip_prefix('{').and_then(|text| text.split_once('}'))
        {
            times = count.parse().unwrap();
            (0..times).for_each(|counter| {
                connection.send(&request.replace('#', &format!("{counter:04}")))
            });
        } else {
            connection.send(text);
        }
    }
}

fn node_for(name: &str) -> Node {
    let udr_port = ["--pdbi-port", "off", "--pdbi-udr-port", "5873"];
    let mut node = Node::new(if name.starts_with("udr") { &udr_port } else { &[] });
    node.start();
    node
}

macro_rules! transcripts {
    ($($name:ident)*) => {
        $(#[test]
        fn $name() {
            play(&node_for(stringify!($name)), stringify!($name));
        })*

        #[test]
        fn every_transcript_is_played() {
            for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/transcripts/epap")).unwrap() {
                let name = file.unwrap().file_name().into_string().unwrap();
                assert!(["README.md", $(concat!(stringify!($name), ".txt")),*].contains(&&*name), "{name}");
            }
        }
    };
}

transcripts! {
    access eir eir_forms entities imsi_ranges later_fields limits prefixes session subscription_forms subscriptions syntax
    transactions udr_profiles udr_sessions walkthrough
}
