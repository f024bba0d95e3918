//! Plays the files in `tests/transcripts/sds`. Their README has the format.

use std::collections::{HashMap, VecDeque};

use super::{splits, started};
use crate::harness::{Sds, Wire};
use crate::models::epap::transcripts::matches;

const TYPES: [&str; 10] =
    ["imshss", "ltehss", "pcrf", "ocs", "ofcs", "aaa", "userdef1", "userdef2", "mtchss", "hlr"];

fn name_of(request: &str) -> &str {
    request[1..].split([' ', '>', '/']).next().unwrap()
}

/// Destinations come last in a transcript's requests.
fn in_soap(request: &str) -> String {
    let (name, (start, rest)) = (name_of(request), request.split_once('>').unwrap());
    let attributes = start[1 + name.len()..]
        .trim_end_matches('/')
        .replace(" ent=\"subscriberRouting\" ns=\"dsr\"", "");
    let values = rest.rsplit_once("</").map_or("", |(values, _)| values);
    let (keys, destinations) = values.split_at(
        TYPES.iter().filter_map(|it| values.find(&format!("<{it}>"))).min().unwrap_or(values.len()),
    );
    let list = match name {
        "startTransaction" => {
            return format!(
                "<{name}Request>{}</{name}Request>",
                attributes.split('"').nth(1).unwrap_or("0")
            );
        }
        "commit" | "rollback" => return format!("<{name}Request/>"),
        "insertSubscriber" => "insertAddressList",
        _ if name.ends_with("Nai") => "naiList",
        _ if name.ends_with("Domain") => "domainList",
        _ => "addressList",
    };
    format!(
        "<{name}Request{attributes}><{list}>{keys}</{list}><destinationList>{destinations}</destinationList></{name}Request>"
    )
}

fn answer_on(wire: Wire, name: &str, inner: &str) -> String {
    let Some((result, rows)) = inner.strip_prefix("<res ").and_then(|rest| rest.split_once("/>"))
    else {
        return inner.into();
    };
    if wire == Wire::Xml {
        return format!("<{name}Resp>{inner}</{name}Resp>");
    }
    let mut attributes = Vec::from_iter(result.splitn(3, ' '));
    attributes.swap(0, 1);
    let (attributes, rows) = (attributes.join(" "), rows.replace("rset>", "resultSet>"));
    if name.starts_with("read") {
        return format!(
            "<ns3:{name}Response><result {attributes}></result>{rows}</ns3:{name}Response>"
        );
    }
    format!("<ns2:sdsResult {attributes}></ns2:sdsResult>")
}

fn play(name: &str, wire: Wire) {
    let (node, path, is_literal) = (
        started(),
        format!("{}/tests/transcripts/sds/{name}.txt", env!("CARGO_MANIFEST_DIR")),
        ["xml", "soap"].contains(&name),
    );
    if name == "splits" {
        splits::wait_until_allowed(&node);
    }
    let mut connections: HashMap<String, (Sds, VecDeque<(String, usize)>)> = HashMap::new();
    for (number, line) in (1..).zip(std::fs::read_to_string(&path).unwrap().lines()) {
        let Some((head, text)) = line.split_once(' ').filter(|_| !line.starts_with('#')) else {
            continue;
        };
        if head == "$" {
            node.cli(&Vec::from_iter(text.split(' '))).ok();
            continue;
        }
        if head == "=" {
            splits::comes_to_be(&node, text);
            continue;
        }
        let (connection, arrow) = head.split_at(head.len() - 1);
        let (connection, asked) = connections
            .entry(connection.into())
            .or_insert_with(|| (node.sds(wire), VecDeque::new()));
        if arrow == "<" {
            let (name, times) = asked.pop_front().unwrap();
            let expected = if is_literal { text.into() } else { answer_on(wire, &name, text) };
            for answer in (0..times).map(|_| connection.receive().unwrap_or("closed".into())) {
                assert!(
                    matches(&expected, &answer),
                    "{path}:{number} on {wire:?}\n  expected {expected}\n  got      {answer}"
                );
            }
            continue;
        }
        let (times, text) =
            text.strip_prefix('{').and_then(|it| it.split_once('}')).unwrap_or(("1", text));
        let (times, request) = (
            times.parse().unwrap(),
            if wire == Wire::Soap && !is_literal { in_soap(text) } else { text.into() },
        );
        (0..times)
            .for_each(|counter| connection.send(&request.replace('#', &format!("{counter:04}"))));
        asked.push_back((name_of(text).into(), times));
    }
}

#[test]
fn every_transcript_on_xml() {
    ["routes", "subscribers", "names", "transactions", "splits", "xml"]
        .iter()
        .for_each(|name| play(name, Wire::Xml));
}

#[test]
fn every_transcript_on_soap() {
    ["routes", "subscribers", "names", "transactions", "splits", "soap"]
        .iter()
        .for_each(|name| play(name, Wire::Soap));
}
