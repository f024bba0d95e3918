//! Who is let in.

use super::{call, call_with, token};
use crate::admin::add_user;
use crate::harness::{Node, eventually};

#[test]
fn a_token_has_a_role_and_an_end_and_is_named_in_the_log_but_stored_nowhere() {
    let node = Node::started();
    let [read, write] = ["read", "write"].map(|role| token(&node, role, &["--role", role]));
    add_user(&node, "ops", "admin");
    let with = |token: &str, line| call_with(&node, line, &[("authorization", token)]);
    assert_eq!(call(&node, "GET status").header("www-authenticate"), "Bearer");
    with("Bearer pdba_0", "GET status").fails(401, 1006);
    with(&read, "GET status").is(200);
    with(&read, "PUT records/dn/10001 {}").fails(403, 1006);
    with(&write, "PUT records/dn/10001 {}").is(201);
    with(&write, "POST switchover").fails(403, 1006);
    assert!(node.cli(&["log"]).ok().contains("token:write"));

    node.cli(&["token", "add", "READ", "--role", "admin"]).fails_with(&["already"]);
    let backup = node.path("backup");
    node.cli(&["backup", backup.to_str().unwrap()]).ok();
    let stored = String::from_utf8_lossy(&std::fs::read(backup).unwrap()).into_owned();
    let all = [node.cli(&["token", "list"]).ok(), node.cli(&["log"]).ok(), node.log(), stored];
    assert!(all[0].contains("write") && all.iter().all(|text| !text.contains(&write[12..])));

    let brief = token(&node, "brief", &["--role", "read", "--expires", "3s"]);
    eventually("it expires", || with(&brief, "GET status").text.contains("expired").then_some(()));
    std::thread::scope(|scope| {
        let streams = || node.metric("pdba_messages_succeeded_total{interface=\"http\"}");
        let (before, stream) = (streams(), scope.spawn(|| with(&read, "GET changes")));
        eventually("the stream is open", || (streams() > before).then_some(()));
        node.cli(&["token", "remove", "read"]).ok();
        assert_eq!(stream.join().unwrap().events()[0]["status"], 401);
    });
}

#[test]
fn a_page_of_another_site_can_make_no_request() {
    let node = Node::started();
    for foreign in [
        ("origin", "https://example.net"),
        ("origin", "null"),
        ("referer", "https://example.net/page"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        for line in [
            "GET status",
            "POST transactions []",
            "POST imports ent_sub(dn 10001)",
            "OPTIONS status",
        ] {
            call_with(&node, line, &[foreign]).fails(403, 1006);
        }
    }
    call_with(&node, "GET status", &[("host", "rebound.example")]).fails(421, 1019);
    call_with(&node, "GET status", &[("x-forwarded-for", "192.0.2.1")]).fails(401, 1006);
    call_with(&node, "GET status", &[("origin", &node.url("")), ("sec-fetch-site", "same-origin")])
        .is(200);
}
