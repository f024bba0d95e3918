//! The console in a real browser. `SCREENSHOTS=FOLDER make test-interop` keeps a picture of each page.

use super::{PASSWORD, add_user, lines};
use crate::harness::diameter::{Diameter, S13};
use crate::harness::{Browser, Card, Cluster, Node, eventually, pdba, run};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

fn log_in(browser: &Browser, name: &str, password: &str) {
    browser.type_in("name", name);
    browser.type_in("password", password);
    browser.click("Log in");
}

fn two_sites() -> Cluster {
    let mut cluster = Cluster::new(3, &[]);
    for (node, site) in cluster.nodes.iter_mut().zip(["east", "east", "west"]) {
        node.flags.extend(["--site".into(), site.into()]);
    }
    cluster.start()
}

fn answer_watchdogs(mut peer: Diameter) {
    while let Some(request) = peer.receive() {
        peer.send(&peer.answer(&request, 2001, &[]));
    }
}

fn port_a_number(browser: &Browser, node: &Node) {
    browser.click("Records");
    browser.click("Add…");
    browser.type_in("dn", "447700900123");
    browser.type_in("pt", "99");
    browser.type_in("rn", "7002");
    browser.click("Save");
    browser.comes_to_show("1012 INVALID_VALUE param pt");
    browser.type_in("pt", "1");
    browser.screenshot("edit");
    browser.click("Save");
    browser.comes_to_show("Saved at level");
    browser.type_in("search", "+44 7700 900123");
    browser.click("Search");
    browser.comes_to_show("bdn 447700900000, edn 447700900999, rn 7001");
    browser.click("Edit");
    browser.type_in("rn", "7003");
    browser.click("Save");
    browser.comes_to_show("dn 447700900123, pt 1, rn 7003");
    browser.screenshot("records");
    assert!(node.connect().ok("rtrv_sub(dn 447700900123)").contains("pt 1, rn 7003"));
    browser.click("History");
    browser.comes_to_show("upd_sub(dn 447700900123, rn 7003)");
    browser.comes_to_show("day-shift, console");
    browser.screenshot("history");
}

fn import_and_export(browser: &Browser, node: &Node) {
    let file = node.path(&format!("{MARKUP}.csv"));
    let rows = String::from_iter((0..70_000).map(|dn| format!("4478{dn:08},7001\n")));
    std::fs::write(&file, format!("dn,rn\n{MARKUP},7001\n{rows}")).unwrap();
    browser.click("Import and export");
    browser.click("Import…");
    browser.type_in("file", file.to_str().unwrap());
    browser.click("Import");
    browser.comes_to_show("70,002 of 70,002 lines");
    browser.comes_to_show(&format!("{MARKUP}.csv"));
    browser.screenshot("jobs");
    node.raises("import_failed");
    browser.click("1 failed");
    browser.comes_to_show(&format!("{MARKUP},7001"));
    assert!(!browser.has("img[src=x]"));
    browser.click("Close");

    let feed = std::path::absolute("deploy/feeds/ru-full.toml").unwrap();
    let dump = std::path::absolute("tests/samples/feeds/ru-full.zip").unwrap();
    browser.click("Import…");
    browser.type_in("file", dump.to_str().unwrap());
    browser.type_in("feed", feed.to_str().unwrap());
    browser.click("Import");
    browser.comes_to_show("line 2: dn: dn 79991230001, rn D5011");
    assert!(node.connect().ask("rtrv_sub(dn 79991230001)").contains("rc 1013"));
    browser.click("Import it");
    eventually("it is imported", || {
        node.connect().ask("rtrv_sub(dn 79991230001)").contains("d5011").then_some(())
    });

    browser.click_within("", "Export…");
    browser.click("Export");
    eventually("the export is saved", || {
        let saved = std::fs::read_dir(browser.downloads.path()).unwrap().next()?.unwrap().path();
        std::fs::read_to_string(saved)
            .ok()
            .filter(|text| text.contains("447800069999") && text.contains("# end of export"))
    });
    std::fs::create_dir(node.path("out")).unwrap();
    browser.click_within("", "Schedule an export…");
    for (name, text) in [
        ("name", "nightly"),
        ("cron", "0 3 29 2 *"),
        ("location", node.path("out").to_str().unwrap()),
    ] {
        browser.type_in(name, text);
    }
    browser.click("Schedule");
    browser.comes_to_show("exports 0 3 29 2 *, next at");

    browser.click_within("", "Logs");
    browser.comes_to_show(&format!("import {MARKUP}.csv"));
    assert!(!browser.has("img[src=x]"));
}

fn close_a_connection_and_change_settings(browser: &Browser, node: &Node) {
    let mut holder = node.connect();
    holder.ok("begin_txn(type write)");
    browser.click("Connections");
    browser.comes_to_show("has the lock");
    browser.comes_to_show("mme.example.net");
    browser.screenshot("connections");
    browser.click_within("//tr[.//*[text()='has the lock']]", "Close");
    browser.click("Close it");
    assert_eq!(holder.receive(), None);

    browser.click_within("", "Settings");
    browser.click_within("", "Allow an address…");
    browser.type_in("range", "192.0.2.0/24");
    browser.click("Allow");
    browser.click_within("//tr[.//*[text()='dn_max']]", "Edit");
    browser.type_in("value", "5000000");
    browser.click("Save");
    browser.comes_to_show("dn_max is changed");
    browser.screenshot("settings");
    let logged = lines(node, &["log", "--last", "2"]);
    assert_eq!(
        [&logged[0]["commands"][0], &logged[1]["commands"][0]],
        ["settings add allow 192.0.2.0/24=read", "settings set dn_max 5000000"]
    );
}

#[test]
#[ignore = "needs Chromium: make test-interop"]
fn an_admin_ports_a_number_imports_a_file_and_switches_over() {
    let cluster = two_sites();
    let node = &cluster[0];
    node.import("ent_sub(bdn 447700900000, edn 447700900999, rn 7001)");
    let cards = [(0, "east 1101"), (1, "east 1103"), (2, "west 2101")]
        .map(|(from, name)| Card::start(&[&cluster[from]], name, &["--diameter-port", "3868"]));
    let mme = eventually("it takes a peer", || Diameter::open((cards[2].ip, 3868), "mme", &[S13]));
    std::thread::spawn(move || answer_watchdogs(mme));
    add_user(node, "day-shift", "admin");
    let browser = Browser::start();
    browser.open(&node.url("/"));
    log_in(&browser, "day-shift", "not the password");
    browser.comes_to_show("the name or the password is wrong");
    browser.screenshot("login");
    log_in(&browser, "day-shift", PASSWORD);
    for text in ["SITE WEST", "west 2101", "3 of 3", "the write lock is free"] {
        browser.comes_to_show(text);
    }
    port_a_number(&browser, node);
    import_and_export(&browser, node);
    close_a_connection_and_change_settings(&browser, node);

    browser.click("Overview");
    browser.comes_to_show("import_failed");
    browser.screenshot("overview");
    browser.click("Switch over…");
    browser.click("Cancel");
    assert_eq!(cluster.active(), 0);
    browser.click_within("", "Switch over…");
    browser.click("n2");
    browser.click("Switch over");
    browser.comes_to_show("This node is a standby. Changes are made on n2.");
    assert_eq!(cluster.active(), 2);
    assert_eq!(browser.complaints(), [] as [serde_json::Value; 0]);
}

#[test]
#[ignore = "needs Chromium: make test-interop"]
fn a_viewer_pages_through_records_over_tls_and_is_offered_no_change() {
    let mut node = Node::new(&[]);
    run(pdba().arg("certs").arg(node.path("certs")).args(["--node", "a"]), b"").ok();
    node.flags = vec!["--http-tls".into(), node.path("certs/node-a").display().to_string()];
    node.start();
    node.import(&String::from_iter((0..60).map(|dn| format!("ent_sub(dn 4477{dn:04})\n"))));
    add_user(&node, "wallboard", "viewer");
    let browser = Browser::start();
    browser.open(&node.url("/#records").replace("http:", "https:"));
    log_in(&browser, "wallboard", PASSWORD);
    browser.comes_to_show("44770024");
    browser.click("Next");
    browser.comes_to_show("44770049");
    assert!(
        ["44770024", "44770050", "Edit", "Add…"].iter().all(|text| !browser.text().contains(text))
    );
    browser.click("Log out");
    browser.comes_to_show("Password");
    assert_eq!(browser.complaints(), [] as [serde_json::Value; 0]);
}

#[test]
#[ignore = "needs Chromium: make test-interop"]
fn the_files_and_records_of_sds_and_udr_are_in_the_console() {
    let (node, browser) = (Node::started(), Browser::start());
    browser.open(&node.url("/#jobs"));
    for (file, done) in [("sds/setup.csv", "13 of 13 lines"), ("udr/sample.ixml", "16 of 16 lines")]
    {
        browser.click_within("", "Import…");
        browser.type_in("file", &format!("{}/tests/samples/{file}", env!("CARGO_MANIFEST_DIR")));
        browser.click("Import");
        browser.comes_to_show(done);
    }
    browser.click_within("", "Records");
    browser.click("SDS");
    browser.comes_to_show("lte1.example.net");
    browser.click_within("//tr[.//*[text()='PCRF_1']]", "Edit");
    browser.type_in("realm", "policy.example");
    browser.click("Save");
    browser.comes_to_show("policy.example");
    browser.screenshot("sds");
    browser.click("UDR");
    browser.comes_to_show("meter-7@example.net");
    browser.type_in("search", "001010000000001");
    browser.click("Search");
    browser.comes_to_show("PoolID 7");
    browser.screenshot("udr");
    browser.click_within("//tr[.//*[text()='pool']]", "Edit");
    browser.type_in("Custom9", "two words");
    browser.click("Save");
    browser.comes_to_show("Custom9 two words");
    browser.click_within("", "HTTP API");
    browser.comes_to_show("/v1/records/dn/{key}");
    browser.screenshot("api");
    assert_eq!(browser.complaints(), [] as [serde_json::Value; 0]);
}
