//! Reading and writing records, alone and in transactions.

use serde_json::{Value, json};

use super::{call, call_with};
use crate::harness::Node;

#[test]
fn a_record_of_every_kind_is_put_read_sent_back_patched_and_deleted() {
    let node = Node::started();
    let route = (json!({ "ltehss": "H1" }), json!({ "ltehss": "H2" }));
    let routed = |path| (path, route.0.clone(), route.1.clone());
    let marked = |path| (path, json!({}), json!({}));
    let sp = json!({ "pctype": "natl", "pc": "5" });
    let all = [
        ("entity/a1,SP", sp, json!({ "pc": "6" })),
        (
            "entity/a2,SP",
            json!({ "pctype": "natl", "pc": "7" }),
            json!({ "ssn": "6", "ri": "SSN" }),
        ),
        ("dn/447700900123", json!({ "rn": "7002", "pt": "1" }), json!({ "rn": "7003" })),
        ("dnblock/447700901000-447700901999", json!({ "rn": "7002" }), json!({ "pt": "2" })),
        (
            "imsi/001010000000001",
            json!({ "sp": "a1", "dn": ["44001", "44002"] }),
            json!({ "sp": "a2", "dn": ["44002", "44003"] }),
        ),
        ("imsirange/001020000000000-001020000000999", json!({ "sp": "a1" }), json!({ "sp": "a2" })),
        (
            "imei/35000000000001",
            json!({ "black": "yes", "imsi": ["00101"] }),
            json!({ "gray": "yes", "imsi": ["00102"] }),
        ),
        (
            "imeiblock/35100000000000-35100000000999",
            json!({ "gray": "yes" }),
            json!({ "white": "yes" }),
        ),
        (
            "destination/H1",
            json!({ "type": "ltehss", "fqdn": "h1.example" }),
            json!({ "realm": "example" }),
        ),
        (
            "destination/H2",
            json!({ "type": "ltehss", "fqdn": "h2.example" }),
            json!({ "fqdn": "b.example" }),
        ),
        ("destinationmap/H1", json!({ "e164": "447700900001" }), json!({ "e164": "447700900002" })),
        marked("naihost/example.net"),
        routed("domain/iot.example"),
        routed("sdsimsi/001010000000002"),
        routed("msisdn/447700900200"),
        routed("externalid/meter%2F7@iot.example"),
        routed("naiuser/ann@example.net"),
        routed("wcnaiuser/bo@example.net"),
        routed("imsiprefix/00103"),
        routed("msisdnprefix/44780"),
        marked("imsiblacklist/001010000000003"),
        marked("msisdnblacklist/447700900201"),
        ("subscriber/msisdn=447700900202", route.0.clone(), json!({ "imsi": ["001010000000004"] })),
        (
            "npasplit/919,555",
            json!({ "newNpa": "984", "start": "2099-01-01T00:00:00Z", "end": "2099-06-01T00:00:00Z" }),
            json!({ "end": "2099-07-01T00:00:00Z" }),
        ),
        ("pool/7", json!({ "Tier": "Family" }), json!({ "Tier": "Firm" })),
        (
            "profile/MSISDN=447700900300",
            json!({ "Tier": "Tin", "pool": "7" }),
            json!({ "pool": null, "IMSI": ["001010000000005"] }),
        ),
        ("mnpdata/MSISDN,447700900123", json!({ "Tier": "Tin" }), json!({ "Tier": "Gold" })),
    ];
    let has = |path: &str, wanted: &Value| {
        let record = call(&node, &format!("GET records/{path}")).is(200);
        wanted
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(name, it)| assert_eq!(record[name], *it, "{record}"));
        record
    };
    for (path, first, patch) in &all {
        call(&node, &format!("PUT records/{path} {first}")).is(201);
        let again = call(&node, &format!("PUT records/{path} {}", has(path, first)));
        assert_eq!(again.is(200)["changed"], false, "{path}");
        call(&node, &format!("PATCH records/{path} {patch}")).is(200);
        has(path, patch);
    }
    for kind in call(&node, "GET records").is(200)["kinds"].as_array().unwrap() {
        let page = call(&node, &format!("GET records/{}", kind["name"].as_str().unwrap())).is(200);
        assert!(
            kind["count"] != 0 && kind["count"] == page["records"].as_array().unwrap().len(),
            "{kind}"
        );
    }
    for (path, ..) in all.iter().rev() {
        call(&node, &format!("DELETE records/{path}")).is(200);
        for method in ["GET", "DELETE", "PATCH"] {
            call(&node, &format!("{method} records/{path} {{}}")).fails(404, 1013);
        }
    }
    for made_for_a_dn in ["7002", "7003"] {
        call(&node, &format!("DELETE records/entity/{made_for_a_dn}")).is(200);
    }
    assert_eq!(call(&node, "GET status").is(200)["checksum"], "0000000000000000");
}

#[test]
fn a_put_replaces_a_patch_merges_and_only_a_change_makes_a_level() {
    let node = Node::started();
    let write =
        |line: &str| call(&node, &line.replacen(' ', " records/dn/%2B447700900123 ", 1)).body;
    let read = || call(&node, "GET records/dn/447700900123").is(200);
    assert_eq!(
        write(r#"PUT {"rn": 7002, "PT": 1, "cgbl": true}"#),
        json!({ "level": 1, "changed": true, "code": 0 })
    );
    assert_eq!(write(r#"PATCH {"pt": null, "asd": "ab"}"#)["level"], 2);
    assert_eq!(read(), json!({ "dn": "447700900123", "rn": "7002", "asd": "ab", "cgbl": "yes" }));
    assert_eq!(write("PUT \u{feff}{\"rn\": \"7003\"}")["level"], 3);
    assert_eq!(read(), json!({ "dn": "447700900123", "rn": "7003" }));
    assert_eq!(
        write(r#"PATCH {"rn": "7003"}"#),
        json!({ "level": 3, "changed": false, "code": 0 })
    );

    call(&node, r#"PUT records/entity/a1 {"type": "SP", "pctype": "natl", "pc": 5}"#).is(201);
    assert_eq!(call(&node, "GET records/entity/A1").is(200)["type"], "SP");
    let taken = call(&node, r#"PUT records/imsi/00101 {"sp": "a1", "dn": ["447700900123"]}"#);
    assert_eq!(taken.fails(409, 1014)["field"], "dn");
    call(&node, r#"PUT records/imei/350000000000014 {"black": true}"#).is(201);
    call(&node, r#"PUT records/imei/350000000000014 {"gray": true}"#).is(200);
    assert_eq!(call(&node, "GET records/imei/35000000000001").is(200)["black"], "no");
}

#[test]
fn bad_input_is_refused_with_its_cause_and_changes_nothing() {
    let node = Node::started();
    for (body, status, code, field) in [
        (r#"{"rn": "#, 400, 1004, None),
        ("", 400, 1004, None),
        (r#"{"rn": "1", "rn": "2"}"#, 400, 1004, None),
        ("[]", 422, 1012, None),
        (r#"{"rn": "1", "RN": "2"}"#, 422, 1012, Some("rn")),
        (r#"{"rn": "7002", "colour": null}"#, 422, 1012, Some("colour")),
        (r#"{"rn": 7002.5}"#, 422, 1012, Some("rn")),
        (r#"{"rn": "7002, pt 1"}"#, 422, 1012, Some("rn")),
        (r#"{"rn": "7002", "pt": "99"}"#, 422, 1012, Some("pt")),
        (r#"{"cgbl": "maybe"}"#, 422, 1012, Some("cgbl")),
        (r#"{"dn": "447700900124"}"#, 422, 1012, Some("dn")),
        (r#"{"sp": "a9"}"#, 409, 1021, Some("sp")),
        (r#"{"rn": "7002", "grn": "a9"}"#, 409, 1021, Some("grn")),
    ] {
        let problem =
            call(&node, &format!("PUT records/dn/447700900123 {body}")).fails(status, code);
        assert_eq!(problem["field"].as_str(), field, "{body}: {problem}");
    }
    call(&node, "PUT records/dn/xyz {}").fails(422, 1012);
    call(&node, "GET records/dn/xyz").fails(404, 1013);
    call(&node, "GET records/colour/1").fails(404, 1013);
    call(&node, "GET nothing").fails(404, 1013);
    assert_eq!(call(&node, "GET records/dn?limit=0").fails(400, 1004)["field"], "limit");
    call(&node, "PUT records/dn/12345?durabilty=dsm {}").fails(400, 1004);
    call(&node, "PUT records/dn/12345?durability=dsm {}").fails(409, 1030);
    assert_eq!(call(&node, "POST records/dn/12345 {}").header("allow"), "GET, PUT, PATCH, DELETE");
    call_with(&node, "PUT records/dn/12345 {}", &[("content-type", "text/plain")]).fails(415, 1019);
    call(&node, &format!("PUT records/dn/12345 {{{}}}", " ".repeat(4 << 20))).fails(413, 1029);
    call(&node, &format!("PUT records/dn/12345 {}", "[".repeat(100_000))).fails(400, 1004);
    node.set("provisioning", "off");
    call(&node, "PUT records/dn/12345 {}").fails(503, 1051);
    assert_eq!(node.status()["dblevel"], 0);
    assert!(node.cli(&["log", "--errors"]).ok().contains("colour"));
}

#[test]
fn lists_page_by_a_cursor_and_filter_by_a_prefix() {
    let node = Node::started();
    node.import(&String::from_iter((44_760..44_790).map(|dn| format!("ent_sub(dn {dn})\n"))));
    let (mut cursor, mut dns) = (Some(String::new()), Vec::new());
    while let Some(from) = cursor {
        let page =
            call(&node, &format!("GET records/dn?prefix=4477&limit=4&cursor={from}")).is(200);
        dns.extend(page["records"].as_array().unwrap().iter().map(|it| it["dn"].clone()));
        cursor = page["next"].as_str().map(Into::into);
    }
    assert_eq!(dns, Vec::from_iter((44_770..44_780).map(|dn| dn.to_string())));
    call(&node, "GET records/dn?cursor=z").fails(422, 1012);
}

#[test]
fn a_transaction_is_one_level_or_nothing() {
    let node = Node::started();
    let put =
        |key: &str, fields| json!({ "op": "put", "kind": "dn", "key": key, "fields": fields });
    let send = |operations: Value| call(&node, &format!("POST transactions {operations}"));
    let sp = json!({ "op": "put", "kind": "entity", "key": "a1,SP", "fields": { "pctype": "natl", "pc": "5" } });
    let (good, bad) = (put("10001", json!({ "sp": "a1" })), put("10002", json!({ "sp": "a2" })));
    assert_eq!(send(json!([sp, good, bad])).fails(409, 1021)["operation"], 2);
    assert_eq!(
        send(json!([good, put("10002", json!({ "x": 1 }))])).fails(409, 1021)["operation"],
        0
    );
    assert_eq!(
        send(json!([{ "op": "put", "kind": "dn", "key": "1", "feilds": {} }])).fails(422, 1012)["field"],
        "[0].feilds"
    );
    send(json!(vec![&good; 201])).fails(413, 1029);
    assert_eq!(node.status()["counts"]["ne"], 0);
    let gone = json!({ "op": "delete", "kind": "dn", "key": "10003" });
    assert_eq!(send(json!([sp, good, put("10003", json!({})), gone])).is(200)["level"], 1);
    let history = call(&node, "GET numbers/10001/history").is(200);
    assert_eq!(
        history["entries"][0]["changes"],
        json!([{ "kind": "dn", "before": null, "after": { "dn": "10001", "sp": "a1" } }])
    );
    assert_eq!(history["entries"][0]["actor"]["interface"], "http");
}

#[test]
fn of_writers_with_one_etag_only_one_succeeds() {
    let node = Node::started();
    let put = |rn: u32, guard| {
        call_with(&node, &format!(r#"PUT records/dn/10001 {{"rn": {rn}}}"#), &[guard])
    };
    put(1, ("if-match", "*")).fails(412, 1014);
    let etag = put(1, ("if-none-match", "*")).header("etag");
    assert_eq!(call(&node, "GET records/dn/10001").header("etag"), etag);
    put(2, ("if-none-match", "*")).fails(412, 1014);
    let mut statuses = std::thread::scope(|scope| {
        let (put, etag) = (&put, &*etag);
        let writers =
            Vec::from_iter((2..8).map(|rn| scope.spawn(move || put(rn, ("if-match", etag)))));
        Vec::from_iter(writers.into_iter().map(|it| it.join().unwrap().status))
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 412, 412, 412, 412, 412]);
    call_with(&node, "DELETE records/dn/10001", &[("if-match", &etag)]).fails(412, 1014);
}

#[test]
fn a_slip_in_a_key_or_an_operation_destroys_nothing() {
    let node = Node::started();
    call(&node, r#"PUT records/imei/490154203237518 {"black": true}"#).is(201);
    for method in ["GET", "DELETE"] {
        call(&node, &format!("{method} records/imei/490154203237519")).fails(422, 1037);
    }
    let bare = r#"POST transactions [{"op": "put", "kind": "imei", "key": "49015420323751"}]"#;
    assert_eq!(call(&node, bare).fails(422, 1012)["field"], "fields");
    assert_eq!(call(&node, "GET records/imei/490154203237518").is(200)["black"], "yes");
}

#[test]
fn a_record_that_was_read_can_be_sent_back_unless_it_is_stale() {
    let node = Node::started();
    call(&node, r#"PUT records/dn/10001 {"rn": "7002", "cgbl": true}"#).is(201);
    let listed = &call(&node, "GET records/entity").is(200)["records"][0];
    assert_eq!(listed["used_by"], "1");
    assert_eq!(call(&node, &format!("PUT records/entity/7002 {listed}")).is(200)["changed"], false);
    call(&node, r#"PATCH records/dn/10001 {"used_by": "1"}"#).fails(422, 1012);
    call(&node, r#"PATCH records/dn/10001 {"cgbl": "none"}"#).is(200);
    assert_eq!(call(&node, "GET records/dn/10001").is(200), json!({ "dn": "10001", "rn": "7002" }));

    call(&node, "PUT records/pool/7 {}").is(201);
    let join = |end| {
        call(&node, &format!(r#"PUT records/profile/MSISDN=44770090000{end} {{"pool": "7"}}"#))
    };
    join(1).is(201);
    let pool = call(&node, "GET records/pool/7");
    join(2).is(201);
    let guard = [("if-match", &*pool.header("etag"))];
    call_with(&node, &format!("PUT records/pool/7 {}", pool.body), &guard).is(412);
    let request = "<deleteSubscriber><key><MSISDN>447700900001</MSISDN></key></deleteSubscriber>";
    for unguarded in [&format!("POST udr/requests {request}"), "POST imports ent_sub(dn 10002)"] {
        call_with(&node, unguarded, &guard).fails(400, 1004);
    }
}

#[test]
fn a_list_that_fills_a_body_is_refused() {
    let node = Node::started();
    call(&node, r#"PUT records/entity/a1 {"type": "SP", "pctype": "natl", "pc": 5}"#).is(201);
    call(&node, r#"PUT records/imsi/00102 {"sp": "a1"}"#).is(201);
    let many = Vec::from_iter(1_000_000_000..1_000_090_000);
    for (path, fields) in [
        ("subscriber/msisdn=447700900202", json!({ "imsi": many })),
        ("subscriber/imsi=001010000000001", json!({ "msisdn": many })),
        ("imsi/00101", json!({ "sp": "a1", "dn": many })),
        ("imsi/00102", json!({ "sp": "a1", "dn": many })),
        ("imei/35000000000001", json!({ "black": true, "imsi": many })),
        ("profile/MSISDN=447700900200", json!({ "IMSI": many })),
    ] {
        let reply = call(&node, &format!("PUT records/{path} {fields}"));
        assert!([409, 413, 422].contains(&reply.status), "{path}: {:.300}", reply.text);
    }
    assert_eq!(node.status()["dblevel"], 2);
}
