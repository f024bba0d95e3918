//! The same random changes over HTTP and over PDBI.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Map, Value};

use super::call;
use crate::harness::{Node, field};

const ROUTING: &[(&str, &str)] =
    &[("rn", "d1 d2"), ("pt", "0 1 99"), ("asd", "ab 7"), ("grn", "c1"), ("cgbl", "yes no")];
const LISTS: &[(&str, &str)] = &[("black", "yes no"), ("gray", "yes no")];

/// The kind, PDBI's object, the labels of its keys, some keys, and its fields with some values.
type Kind = (
    &'static str,
    &'static str,
    &'static str,
    &'static str,
    &'static [(&'static str, &'static str)],
);

const KINDS: [Kind; 6] = [
    ("dn", "sub", "dn", "10001 10002 1000f 20500", ROUTING),
    ("dnblock", "sub", "bdn,edn", "20000,20999 20500,21999 30000,30000", ROUTING),
    ("imsi", "sub", "imsi", "00101 00102", &[("sp", "a1 a2")]),
    ("imei", "eir", "imei", "35000000000001 35000000000002", LISTS),
    ("imeiblock", "eir", "bimei,eimei", "35000000000000,35000000000999", LISTS),
    (
        "entity",
        "entity",
        "id,type",
        "a1,SP a2,SP c1,GRN d1,RN",
        &[("pctype", "natl"), ("pc", "1 2 3")],
    ),
];

#[test]
fn the_same_changes_over_http_and_pdbi_give_the_same_checksum() {
    let (by_http, by_pdbi) = (Node::started(), Node::started());
    let (mut pdbi, mut random, mut applied) = (by_pdbi.connect(), StdRng::seed_from_u64(21), 0);
    for step in 1..=1500 {
        let (kind, object, labels, keys, all) = *KINDS.choose(&mut random).unwrap();
        let mut pick =
            |words: &'static str| *Vec::from_iter(words.split(' ')).choose(&mut random).unwrap();
        let (key, method) = (pick(keys), pick("PUT PUT PATCH DELETE"));
        let mut given = Vec::from_iter(all.iter().map(|(label, values)| (*label, pick(values))));
        let needs_all = ["entity", "imsi"].contains(&kind);
        given.retain(|_| method != "DELETE" && (needs_all || random.random_ratio(3, 4)));
        let body =
            Map::from_iter(given.iter().map(|(label, it)| (label.to_string(), Value::from(*it))));
        let path = format!("records/{kind}/{key}");
        let exists = call(&by_http, &format!("GET {path}")).status == 200;
        let verb = match method {
            "PUT" if !exists => "ent",
            "DELETE" => "dlt",
            _ => "upd",
        };
        if (method, verb) == ("PUT", "upd") {
            let left_out = all.iter().filter(|(label, _)| !body.contains_key(*label));
            given.extend(
                left_out.map(|(label, values)| {
                    (*label, if *values == "yes no" { "no" } else { "none" })
                }),
            );
        }
        let params = labels
            .split(',')
            .zip(key.split(','))
            .chain(given)
            .map(|(it, value)| format!("{it} {value}"));
        let request = format!("{verb}_{object}({})", Vec::from_iter(params).join(", "));
        let (said, reply) =
            (pdbi.ask(&request), call(&by_http, &format!("{method} {path} {}", Value::from(body))));
        let has_changed = field(&said, "rc") == Some("0");
        assert_eq!(
            reply.body["changed"] == true,
            has_changed,
            "{request} got {said}, and {reply:?}"
        );
        applied += u32::from(has_changed);
        if step % 100 == 0 {
            let [one, other] = [&by_http, &by_pdbi].map(|node| call(node, "GET status").body);
            assert_eq!([&one["checksum"], &one["level"]], [&other["checksum"], &other["level"]]);
        }
    }
    assert!(applied > 400, "{applied}");
}
