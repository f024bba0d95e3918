//! Who may use the console, and who may not.

use serde_json::{Value, json};

use super::{PASSWORD, add_user, lines};
use crate::harness::http::request;
use crate::harness::{Node, pdba, run};

/// Gives the cookie.
#[track_caller]
fn log_in(node: &Node, name: &str) -> String {
    let answer = node.call("", "log_in", json!({ "name": name, "password": PASSWORD }));
    let cookie = answer.headers()["set-cookie"].to_str().unwrap();
    assert!(cookie.contains("HttpOnly") && cookie.contains("SameSite=Strict"));
    cookie.split(';').next().unwrap().into()
}

fn add_dn() -> Value {
    json!({ "action": "add", "record": { "kind": "dn", "fields": [{ "label": "dn", "value": "12345" }] } })
}

#[test]
fn other_sites_and_host_names_are_refused_on_loopback_too() {
    let node = Node::started();
    let (own, body) = (("x-pdba-console", "1"), add_dn().to_string());
    let edit = |headers: &[_]| {
        request("POST", &node.url("/api/edit_record"), headers, body.as_bytes()).unwrap().status()
    };
    assert_eq!(edit(&[]), 403);
    assert_eq!(edit(&[own, ("origin", "http://evil.example")]), 403);
    assert_eq!(edit(&[own, ("origin", "null")]), 403);
    assert_eq!(edit(&[own, ("sec-fetch-site", "same-site")]), 403);
    assert_eq!(edit(&[own, ("x-forwarded-for", "192.0.2.1")]), 401);
    let rebound = [own, ("host", "evil.example:5880"), ("origin", "http://evil.example:5880")];
    assert_eq!(edit(&rebound), 421);
    let get = |path| request("GET", &node.url(path), &rebound[1..2], b"").unwrap().status();
    assert_eq!(["/", "/metrics", "/healthz"].map(get), [421, 421, 200]);
    assert_eq!(node.get("/api/edit_record").status(), 405);
    assert_eq!(node.status()["dblevel"], 0);

    node.set("http_hosts", "Evil.Example");
    assert_eq!(edit(&rebound), 200);
    assert!(
        node.get("/").headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .starts_with("default-src 'none'")
    );
    node.set("proxies", "127.0.0.0/8");
    assert_eq!(edit(&[own]), 401);
}

#[test]
fn with_users_everyone_logs_in_and_a_viewer_changes_nothing() {
    let node = Node::started();
    node.cli_with_input(&["user", "set", "x", "--role", "admin"], b"short")
        .fails_with(&["10 to 256"]);
    add_user(&node, "Day-Shift", "admin");
    add_user(&node, "wallboard", "viewer");
    assert_eq!(node.call("", "status", json!({})).status(), 401);
    assert_eq!(node.call("pdba_session=1", "status", json!({})).status(), 401);

    let (admin, viewer) = (log_in(&node, "day-shift"), log_in(&node, "wallboard"));
    for method in [
        "edit_record",
        "change_setting",
        "switchover",
        "close_connection",
        "set_user",
        "remove_user",
        "list_users",
        "start_import",
        "upload",
        "cancel_job",
        "add_routine",
        "remove_routine",
        "export",
    ] {
        assert_eq!(node.call(&viewer, method, json!({})).status(), 403, "{method}");
    }
    node.set("snmp_community", "s3cret");
    let sees_secret =
        |cookie| node.call(cookie, "list_settings", json!({})).body().contains("s3cret");
    assert_eq!([sees_secret(&viewer), sees_secret(&admin)], [false, false]);
    assert_eq!(node.call(&admin, "edit_record", add_dn()).body(), r#"{"level":1}"#);
    let actor = &lines(&node, &["history", "12345"])[0]["actor"];
    assert_eq!([&actor["interface"], &actor["user"]], ["console", "day-shift"]);

    let ticket: Value =
        serde_json::from_str(node.call(&admin, "export", json!({})).body()).unwrap();
    let link = format!("/download/{}", ticket["ticket"].as_str().unwrap());
    assert!(node.get(&link).body().contains("ent_sub(dn 12345)"));
    assert_eq!(node.get(&link).status(), 404);

    node.call(&admin, "log_out", json!({}));
    add_user(&node, "wallboard", "admin");
    assert_eq!(
        [&admin, &viewer].map(|cookie| node.call(cookie, "status", json!({})).status()),
        [401; 2]
    );
    let backup = node.path("backup");
    node.cli(&["backup", backup.to_str().unwrap()]).ok();
    let stored = String::from_utf8_lossy(&std::fs::read(backup).unwrap()).into_owned();
    assert!(stored.contains("$argon2id$") && !stored.contains(PASSWORD));
}

#[test]
fn wrong_passwords_are_logged_and_soon_keep_their_address_out() {
    let node = Node::started();
    add_user(&node, "day-shift", "admin");
    let attempt = |name, password| {
        node.call("", "log_in", json!({ "name": name, "password": password })).status()
    };
    assert_eq!(
        ["day-shift", "nobody", "", "day-shift", "day-shift"].map(|name| attempt(name, "guess")),
        [401; 5]
    );
    assert_eq!(attempt("day-shift", PASSWORD), 429);
    assert_eq!(lines(&node, &["log", "--errors"]).len(), 5);
}

#[test]
fn bad_requests_are_refused_with_their_cause() {
    let node = Node::started();
    let post =
        |path, body: &[u8]| request("POST", &node.url(path), &[("x-pdba-console", "1")], body);
    for (path, body, why) in [
        ("/api/status", &b"{"[..], "EOF"),
        ("/api/list_records", br#"{"kind": "dn", "after": "z"}"#, "no page's"),
        ("/api/export", br#"{"format": "pdf"}"#, "not one of"),
        ("/api/backup", b"{}", "no such call"),
    ] {
        let answer = post(path, body).unwrap();
        assert!(answer.status().is_client_error() && answer.body().contains(why), "{answer:?}");
    }
    // The node may hang up before all of it is sent.
    assert!(
        post("/api/status", &vec![b' '; 300 << 10])
            .is_none_or(|answer| answer.body().contains("longer than"))
    );
}

#[test]
fn a_node_with_certificates_trusts_nobody_for_being_local() {
    let mut node = Node::new(&[]);
    run(
        pdba().arg("certs").arg(node.path("certs")).args(["--node", "a", "--admin", "night-shift"]),
        b"",
    )
    .ok();
    let tls =
        |holder: &str| vec!["--tls".into(), node.path("certs").join(holder).display().to_string()];
    (node.flags, node.cli_flags) = (tls("node-a"), tls("admin-night-shift"));
    node.start();
    let refused = node.call("", "status", json!({}));
    assert!(refused.status() == 401 && refused.body().contains("pdba user set"), "{refused:?}");
    node.cli(&["records", "add", "dn", "dn=12345"]).ok();
    assert_eq!(lines(&node, &["history", "12345"])[0]["actor"]["user"], "admin night-shift");
}
