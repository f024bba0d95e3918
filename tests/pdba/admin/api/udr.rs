//! UDR's requests, and its records as JSON.

use serde_json::json;

use super::{call, call_with};
use crate::admin::repository;
use crate::harness::Node;

#[test]
fn each_request_of_a_file_does_what_importing_it_does() {
    let (live, imported) = (Node::started(), Node::started());
    let file = repository("tests/samples/udr/sample.ixml");
    imported.cli(&["import", &file]).ok();
    let text = std::fs::read_to_string(file).unwrap();
    let requests = Vec::from_iter(text.lines().skip(1));
    for (place, request) in requests.iter().enumerate() {
        let (media_type, body) = match place % 2 {
            0 => ("application/xml", request.to_string()),
            _ => ("application/json", json!({ "request": request }).to_string()),
        };
        let reply =
            call_with(&live, &format!("POST udr/requests {body}"), &[("content-type", media_type)]);
        assert_eq!(reply.is(200)["code"], 0);
    }
    assert_eq!(live.status()["checksum"], imported.status()["checksum"]);
    call(&live, &format!("POST udr/requests {}", requests[0])).fails(409, 40);
    call(&live, "POST udr/requests <createSubscriber>").fails(422, 6);
}

#[test]
fn profiles_quotas_and_pools_are_changed_as_json_by_the_usual_rules() {
    let node = Node::started();
    node.cli(&["settings", "add", "udr_fields", "Subscriber.Home_Zone:range=1-9"]).ok();
    let write =
        |method: &str, path: &str, body| call(&node, &format!("{method} records/{path} {body}"));
    let ann = json!({
        "MSISDN": ["447700900001"], "NAI": ["ann@example.net"], "Entitlement": ["Day Pass", "[x]"],
        "Custom1": " a <b> & c ", "Home_Zone": "3", "BillingDay": "9", "pool": "7",
        "State": { "version": "1", "rows": [{ "name": "roaming", "value": "no" }] },
    });
    write("PUT", "profile/447700900001", ann.clone()).fails(409, 53);
    write(
        "PUT",
        "pool/7",
        json!({ "PoolQuota": { "rows": [{ "name": "data", "totalVolume": 5 }] } }),
    )
    .is(201);
    write("PUT", "profile/447700900001", ann.clone()).is(201);
    assert_eq!(call(&node, "GET records/profile/ann@example.net").is(200), ann);
    let pool = call(&node, "GET records/pool/7").is(200);
    assert_eq!(pool["members"], json!(["MSISDN=447700900001"]));
    assert_eq!(call(&node, "GET records/profile?prefix=MSISDN=4477").is(200)["records"][0], ann);
    assert_eq!(pool["PoolQuota"]["rows"][0]["totalVolume"], "5");
    assert!(node.cli(&["profile", "NAI=ann@example.net"]).ok().contains("> a &lt;b&gt; &amp; c <"));

    for (patch, status, code) in [
        (json!({ "Home_Zone": "10" }), 422, 18),
        (json!({ "Tier": "a\u{1}" }), 422, 18),
        (json!({ "Quota": { "rows": [{ "name": "q", "colour": "red" }] } }), 422, 30),
        (json!({ "Quota": { "rows": [{}] } }), 422, 19),
        (json!({ "MSISDN": ["447700900002"] }), 422, 1012),
    ] {
        write("PATCH", "profile/MSISDN=447700900001", patch).fails(status, code);
    }
    write("PUT", "profile/MSISDN=447700900002", json!({ "NAI": ["ann@example.net"] }))
        .fails(409, 40);
    call(&node, "DELETE records/pool/7").fails(409, 42);
    call(&node, "DELETE records/profile/447700900001").fails(409, 41);

    let quota = r#"Quota={"rows": [{"name": "q"}]}"#;
    node.cli(&[
        "records",
        "change",
        "profile",
        "NAI=ann@example.net",
        "IMSI=001010000000001",
        "pool=",
        quota,
    ])
    .ok();
    let now = call(&node, "GET records/profile/IMSI=001010000000001").is(200);
    assert!(now["pool"].is_null() && now["Entitlement"] == ann["Entitlement"], "{now}");
    assert_eq!(now["Quota"]["rows"][0]["totalVolume"], "0");
    node.cli(&["records", "delete", "profile", "MSISDN=447700900001"]).ok();

    write("PUT", "dn/10001", json!({ "rn": "7002" })).is(201);
    write("PUT", "mnpdata/RN,7002", json!({ "EDigit": "d17" })).is(201);
    assert_eq!(call(&node, "GET numbers/10001/lookup").is(200)["rn"], "d17");
}
