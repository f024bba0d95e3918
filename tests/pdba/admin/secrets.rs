use serde_json::json;

use crate::harness::{Node, eventually, pdba, run};

const SECRET: &str = "s3cret";

#[test]
fn no_password_is_kept_or_shown_wherever_it_is_given() {
    let mut node = Node::new(&[]);
    node.env.push(("PDBA_LOG", "pdba=trace".into()));
    node.start();
    let (ip, mut shown) = (node.ip, String::new());
    for command in [
        format!("watch add w sftp://feed:{SECRET}@{ip}/in"),
        format!("watch add w sftp://feed@example.net:{SECRET}/x@{ip}/in"),
        format!("watch add w sftp://feed:12/{SECRET}@{ip}/in"),
        format!("watch add w sftp://feed@{ip}/in?password={SECRET}"),
        format!("watch add w ftp://feed:{SECRET}@{ip}/in"),
        format!("watch add w feed:{SECRET}@{ip}/in"),
        format!("watch add no/name sftp:/feed:{SECRET}@{ip}/in"),
        format!("watch add sftp://feed:{SECRET}@{ip}/in w"),
        format!("schedule add s sftp://feed:{SECRET}/in --at now"),
        format!("import sftp://feed:{SECRET}@{ip}/in"),
        format!("settings add relay_to feed:{SECRET}@{ip}"),
        format!("settings add allow https://{SECRET}@{ip}"),
        format!("settings set snmp_community {SECRET}é"),
        format!("member add b=feed:{SECRET}@{ip}"),
        format!("query-server --mysql mysql://pdba:{SECRET}@{ip}/sds"),
        format!("query-server --mysql mysql://pdba:12/{SECRET}@{ip}/sds"),
        format!("query-server mysql://pdba:{SECRET}@{ip}/sds"),
        format!("dsm --nrf http://card:{SECRET}@{ip}"),
    ] {
        let ran = node.cli(&Vec::from_iter(command.split(' ')));
        assert!(!ran.success && !ran.stderr.contains(SECRET), "{command}: {ran:?}");
    }
    assert!(node.connect().ask(&format!("sftp://u:{SECRET}@{ip}/x")).contains("rc 1004"));
    let config = node.path("config");
    std::fs::write(&config, format!("mysql = \"mysql://pdba:{SECRET}@{ip}/sds\"")).unwrap();
    shown += &run(pdba().args(["serve", "--config"]).arg(config), b"").stderr;

    node.set("snmp_community", SECRET);
    assert_eq!(node.cli(&["settings", "get", "snmp_community"]).ok().trim(), SECRET);
    node.cli(&["settings", "set", "snmp_community", "(hidden)"]).fails_with(&["only stands for"]);
    for command in ["log", "log --errors", "alarms --all", "jobs"] {
        shown += &node.cli(&Vec::from_iter(command.split(' '))).ok();
    }
    shown += node.call("", "read_log", json!({ "errors": true })).body();
    shown += node.get("/metrics").body();
    eventually("the change is logged", || node.log().contains("snmp_community").then_some(()));
    shown += &node.log();
    assert!(shown.contains(&format!("sftp://feed:(hidden)@{ip}/in")), "{shown}");
    assert!(!shown.contains(SECRET), "{shown}");
}
