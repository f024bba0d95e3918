//! What `/metrics` counts.

use super::repository;
use crate::harness::{Node, eventually};

#[test]
fn requests_and_transactions_are_counted_by_how_they_end() {
    let node = Node::started();
    let (mut first, mut second) = (node.connect(), node.connect());
    for request in [
        "ent_sub(dn 12345)",
        "ent_sub(dn 12345, rn 1)",
        "begin_txn(type write)",
        "ent_sub(dn 12346)",
        "end_txn()",
        "begin_txn(type write)",
    ] {
        first.ask(request);
    }
    second.ask("ent_sub(dn 12347)");
    let of_pdbi = |name: &str| node.metric(&format!("pdba_{name}{{interface=\"pdbi\"}}")).unwrap();
    assert_eq!(
        [of_pdbi("transactions_open"), node.metric("pdba_write_lock_held").unwrap()],
        [1.0; 2]
    );
    first.ok("abort_txn()");
    node.set("idle_timeout_s", "1");
    let mut idle = node.connect();
    assert_eq!(idle.receive(), None);
    node.set("connections", "off");
    assert_eq!(node.socket().receive(), None);
    eventually("all are closed", || (of_pdbi("connections") == 0.0).then_some(()));
    for (name, count) in [
        ("connects_attempted_total", 4),
        ("connects_accepted_total", 3),
        ("connects_denied_total", 1),
        ("messages_received_total", 11),
        ("messages_succeeded_total", 9),
        ("messages_failed_total", 2),
        ("messages_sent_total", 11),
        ("messages_discarded_total", 0),
        ("transactions_open", 0),
        ("transactions_committed_total", 2),
        ("transactions_failed_total", 1),
        ("transactions_aborted_total", 1),
        ("transactions_lock_timeouts_total", 1),
        ("write_duration_seconds_count", 2),
    ] {
        assert_eq!(of_pdbi(name), f64::from(count), "{name}");
    }
    assert!(of_pdbi("idle_timeouts_total") >= 1.0);
    assert_eq!(
        [node.metric("pdba_level"), node.metric("pdba_records{kind=\"dn\"}")],
        [Some(2.0); 2]
    );
}

#[test]
fn the_manual_names_every_metric_and_the_deployed_files_name_no_other() {
    let node = Node::started();
    let card = crate::harness::Card::start(&[&node], "east 0001", &[]);
    node.sees_cards(1, "coherent", 0);
    node.set("provisioning", "off");
    super::alarms_become(&node, &["critical interface_disabled provisioning"]);
    let (page, read) = (node.get("/metrics").into_body(), |path| {
        std::fs::read_to_string(repository(path)).unwrap()
    });
    let manual = read("docs/operating/monitoring.md");
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE pdba_")?.split(' ').next())
    {
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
    let page = page + &card.get("/metrics").into_body();
    let deployed =
        read("deploy/prometheus/rules.yml") + &read("deploy/prometheus/grafana-dashboard.json");
    let words = deployed.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    for name in words.filter(|word| word.starts_with("pdba_") || word.starts_with("process_")) {
        assert!(page.lines().any(|line| line.split(['{', ' ']).next() == Some(name)), "{name}");
    }
}
