//! The cluster, cards, imports and streams.

use serde_json::json;

use super::{call, call_with};
use crate::harness::{Card, Cluster, Node, eventually};

#[test]
fn a_standby_takes_an_import_and_a_switchover_and_a_repeated_upload_runs_once() {
    let cluster = Cluster::started(3);
    let rows = String::from_iter((100_000..160_000).map(|dn| format!("{dn},7002,1\n")));
    let upload = format!("POST imports?name=ports.csv dn,rn,pt\nxyz,1,1\n{rows}");
    let started = call_with(&cluster[1], &upload, &[("idempotency-key", "file-1")]);
    let path = started.header("location").replace("/v1/", "GET ");
    let id = started.is(202)["id"].clone();
    let job = eventually("the job ends", || {
        Some(call(&cluster[1], &path).body).filter(|it| it["state"] == "done")
    });
    assert_eq!([&job["succeeded"], &job["failed"]], [60_000, 1]);
    let failures = || call(&cluster[2], &format!("{path}/failures")).body;
    assert_eq!(
        eventually("the other standby has it", || failures()["failures"][0]["line"].as_u64()),
        2
    );

    assert_eq!(call(&cluster[1], r#"POST switchover {"to": "n2"}"#).is(200)["active"], "n2");
    assert_eq!(call_with(&cluster[2], &upload, &[("idempotency-key", "file-1")]).is(202)["id"], id);
    let status = call(&cluster[2], "GET status").is(200);
    assert!(status["active"] == true && status["level"] == job["level"], "{status}");
    call(&cluster[0], &format!("POST jobs/{id}/cancel")).fails(409, 1014);
    let unreadable = call(&cluster[0], "POST imports what,is\nthis,file").is(202)["id"].clone();
    let failed = || call(&cluster[0], &format!("GET jobs/{unreadable}")).body["state"] == "failed";
    eventually("the job fails", || failed().then_some(()));
    call(&cluster[0], "GET jobs/999").fails(404, 1013);
}

#[test]
fn a_lookup_and_the_reports_say_what_the_cards_do() {
    let node = Node::started();
    node.import("ent_sub(bdn 10000, edn 19999, rn 7001)\nent_eir(imei 35000000000001, black yes, imsi 00101)");
    let card = Card::start(&[&node], "east 0001", &[]);
    let level =
        call(&node, r#"PUT records/dn/10001 {"rn": "7002"}"#).is(201)["level"].as_u64().unwrap();
    node.sees_cards(1, "coherent", level);
    for (path, flags) in [
        ("10001/lookup", &["10001"][..]),
        ("10002/lookup", &["10002"]),
        ("20002/lookup", &["20002"]),
        (
            "35000000000001/lookup?type=imei&imsi=00101",
            &["--imei", "35000000000001", "--imsi", "00101"],
        ),
        ("447700900123/lookup?type=sds-msisdn", &["--sds", "447700900123"]),
    ] {
        let said: serde_json::Value =
            card.lookup(&[flags, &["--json"]].concat()).ok().parse().unwrap();
        assert_eq!(call(&node, &format!("GET numbers/{path}")).is(200), said);
    }
    assert_eq!(call(&node, "GET cards").is(200)["cards"][0]["status"], "coherent");
    let report = json!({ "level": level, "percent": 100, "known": 1, "behind": [] });
    assert_eq!(call(&node, "GET dsm-report").is(200), report);
    assert_eq!(call(&node, "GET dsm-reports?for_s=0").events(), [report]);
    assert!(
        call_with(&node, "GET dsm-reports?for_s=0", &[("last-event-id", &level.to_string())])
            .events()
            .is_empty()
    );
    call(&node, "PUT records/dn/10003?durability=dsm {}").is(201);
    assert!(card.lookup(&["10003"]).ok().ends_with(&format!(": level {}\n", level + 1)));
}

#[test]
fn changes_resume_after_any_level_with_none_left_out() {
    let node = Node::started();
    node.raise_level_to(1500);
    let levels = |path: &str, headers: &[(&str, &str)]| {
        let events = call_with(&node, &format!("GET changes?for_s=0&{path}"), headers).events();
        Vec::from_iter(events.iter().map(|event| event["level"].as_u64().unwrap()))
    };
    assert_eq!(levels("after_level=0", &[]), Vec::from_iter(1..=1500));
    assert_eq!(levels("after_level=0", &[("last-event-id", "1498")]), [1499, 1500]);
    assert_eq!(call(&node, "GET changes?for_s=0").text, "id: 1500\n\n");
    call(&node, "GET changes?after_level=1501").fails(409, 1014);

    node.import(&String::from_iter(
        (0..300).map(|it| format!("ent_eir(imei 3500000000{it:04}, gray yes)\n")),
    ));
    let events = call(&node, "GET changes?for_s=0&after_level=1400&kind=imei").events();
    assert_eq!(events.iter().map(|it| it["changes"].as_array().unwrap().len()).sum::<usize>(), 300);
    assert_eq!(events[0]["changes"][0]["after"]["imei"], "35000000000000");
}
