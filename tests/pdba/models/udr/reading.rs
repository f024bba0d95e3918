//! Searching, the command log, and following changes.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::Value;

use super::Udr;
use super::requests::*;
use crate::harness::pdba;

const ANN: &str = "MSISDN=447700900001";

#[test]
fn a_subscriber_is_found_by_any_key_with_its_pool_and_its_history() {
    let udr = Udr::started();
    udr.does(
        create(ANN, "NAI=ann@example.net Tier=Gold")
            + &create_pool(7, "Tier=Family")
            + &members("add", 7, ANN),
    );
    udr.does(with_fields("updateField clearAll", ANN, "Subscriber", "Tier=Tin"));
    for text in ["ann@example.net", "+44 7700 900001", ANN] {
        let found = udr.0.cli(&["records", "find", text]).ok();
        assert!(found.contains("Tin") && found.contains("Family"), "{found}");
    }
    assert!(udr.0.cli(&["records", "list", "profile", "4477"]).ok().contains("ann@example.net"));
    let history = udr.0.cli(&["history", "ann@example.net"]).ok();
    assert!(history.contains("Gold") && history.contains("Tin"), "{history}");
    assert_eq!(
        udr.0.status()["other_counts"],
        serde_json::json!({ "UDR pool": 1, "UDR profile": 1 })
    );
    udr.0.cli(&["records", "add", "profile", ANN]).fails_with(&["KeyAlreadyExists"]);
    udr.0.cli(&["profile", "Colour=red"]).fails_with(&["MSISDN, IMSI"]);
}

#[test]
fn a_watch_has_the_changes_to_its_subscriber_and_that_ones_pool_from_any_level() {
    let udr = Udr::started();
    udr.does(create(ANN, "IMSI=0010100001") + &create_pool(7, "") + &members("add", 7, ANN));
    let mut command = pdba();
    command.args([
        "profile",
        "--follow",
        "--after",
        "0",
        "IMSI=0010100001",
        "--host",
        &udr.0.ip.to_string(),
    ]);
    let mut watch = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<Value>(&lines.next().unwrap().unwrap()).unwrap();
    let (first, second) = (next(), next());
    assert!(first["before"].is_null() && first["after"]["pool_id"] == "7", "{first}");
    assert_eq!(second["after"]["fields"][0]["name"], "PoolID");

    udr.does(create("MSISDN=447700900002", ""));
    udr.does(with_fields("updateField clearAll", ANN, "Subscriber", "MSISDN=447700900003"));
    let change = next();
    assert_eq!(change["level"], udr.0.status()["dblevel"]);
    assert_eq!(
        [&change["before"], &change["after"]].map(|it| &it["fields"][0]["value"]),
        ["447700900001", "447700900003"]
    );
    drop(udr);
    assert!(!watch.wait().unwrap().success());
}
