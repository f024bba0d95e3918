//! Watched folders and scheduled exports.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::{gzip, job_where, json, ports, records, stalling, stalling_cluster};
use crate::harness::{Cluster, Node, eventually, pdba, run};

fn folder(node: &Node, name: &str) -> (PathBuf, String) {
    fs::create_dir(node.path(name)).unwrap();
    (node.path(name), node.path(name).display().to_string())
}

pub(super) fn log_of(folder: &Path, name: &str) -> String {
    eventually("the log appears", || fs::read_to_string(folder.join(format!("{name}.log"))).ok())
}

pub(super) fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// Returns once the watch has dealt with all that was there before.
pub(super) fn let_it_look(folder: &Path) {
    let name = format!("marker-{}", names_in(folder).len());
    fs::write(folder.join(&name), "# nothing\n").unwrap();
    log_of(folder, &name);
}

fn write_aged(folder: &Path, name: &str, content: &[u8], age_s: u64) {
    let unfinished = folder.with_file_name("unfinished");
    fs::write(&unfinished, content).unwrap();
    File::open(&unfinished)
        .unwrap()
        .set_modified(SystemTime::now() - Duration::from_secs(age_s))
        .unwrap();
    fs::rename(unfinished, folder.join(name)).unwrap();
}

fn imports_of(node: &Node, name: &str) -> usize {
    json(node, "jobs").iter().filter(|job| job["file"] == name).count()
}

#[test]
fn a_watch_takes_whole_files_the_oldest_first() {
    let node = Node::started();
    let (inbox, place) = folder(&node, "inbox");
    fs::write(inbox.join("a.pdbi.gz"), gzip(b"upd_sub(dn 10001, rn 2)\ndlt_sub(dn 10009)"))
        .unwrap();
    write_aged(&inbox, "b.csv", b"dn,rn\n10001,1\n", 60);
    for name in [".hidden", "c.part", "c.TMP"] {
        fs::write(inbox.join(name), "ent_sub(dn 10008)").unwrap();
    }
    std::os::unix::fs::symlink("c.part", inbox.join("link")).unwrap();
    let mut unfinished = File::create(inbox.join("open.csv")).unwrap();
    unfinished.write_all(b"dn,rn\n10002,70").unwrap();

    node.cli(&["watch", "add", "inbox", &place, "--interval", "1"]).ok();
    assert!(
        log_of(&inbox, "a.pdbi.gz").contains("dlt_sub(dn 10009)\n[error 1013 NOT_FOUND : line 2]")
    );
    eventually("it names all that it has not taken", || {
        let passed_over = json(&node, "watch")[0]["passed_over"].to_string();
        [
            ".hidden: its name",
            "c.part",
            "c.TMP",
            "link: it is a link",
            "open.csv: it is still being written",
        ]
        .iter()
        .all(|it| passed_over.contains(it))
        .then_some(())
    });
    assert_eq!(node.export()[2..], ["ent_sub(dn 10001, rn 2)"]);

    unfinished.write_all(b"01\n").unwrap();
    drop(unfinished);
    assert!(log_of(&inbox, "open.csv").ends_with("Successful: 1 Failures: 0 Total: 1\n"));
    assert_eq!(node.export()[4], "ent_sub(dn 10002, rn 7001)");

    // A file of which nothing was applied may be tried again.
    fs::write(inbox.join("early"), "dlt_sub(dn 10003)").unwrap();
    assert!(log_of(&inbox, "early").contains("Successful: 0"));
    node.import("ent_sub(dn 10003)");
    fs::write(inbox.join("early"), "dlt_sub(dn 10003)").unwrap();
    eventually("it is taken", || log_of(&inbox, "early").contains("Successful: 1").then_some(()));
}

#[test]
fn a_file_that_fails_holds_up_later_ones_and_a_late_one_is_refused() {
    let node = Node::started();
    let (inbox, place) = folder(&node, "inbox");
    let monday = gzip(b"dn,rn\n10001,1\n10002,1\n");
    write_aged(&inbox, "monday", &monday[..monday.len() - 9], 100);
    write_aged(&inbox, "tuesday", b"dn,rn\n10001,2\n", 50);
    node.cli(&["watch", "add", "inbox", &place, "--interval", "1", "--update"]).ok();
    eventually("it is held up", || {
        json(&node, "watch")[0]["problem"].as_str()?.contains("monday has failed").then_some(())
    });
    assert_eq!(imports_of(&node, "tuesday"), 0);

    write_aged(&inbox, "monday", &monday, 0);
    log_of(&inbox, "tuesday");
    write_aged(&inbox, "sunday", b"dn,rn\n10001,3\n", 200);
    assert!(log_of(&inbox, "sunday").contains("would undo the changes of a later file"));
    assert_eq!(records(&node), ["ent_sub(dn 10001, rn 2)", "ent_sub(dn 10002, rn 1)"]);
}

#[test]
fn files_keep_their_order_when_their_times_do_not_show_it() {
    let node = Node::started();
    let (inbox, place) = folder(&node, "inbox");
    write_aged(&inbox, "d_7", b"", 100);
    write_aged(&inbox, "d_8", b"dn,rn\n10001,no route\n", 90);
    let time = SystemTime::now() - Duration::from_secs(50);
    for day in [9, 10] {
        let mut file = File::create(inbox.join(format!("d_{day}"))).unwrap();
        write!(file, "dn,rn\n10001,{day}\n").and_then(|()| file.set_modified(time)).unwrap();
    }
    node.cli(&["watch", "add", "inbox", &place, "--interval", "1", "--update"]).ok();
    log_of(&inbox, "d_10");
    for name in ["d_7", "d_8"] {
        write_aged(&inbox, name, b"dn,rn\n10001,7\n", 0);
        let told = format!("has not taken {name}: a later file had been imported");
        eventually("it is refused", || node.cli(&["watch"]).ok().contains(&told).then_some(()));
    }
    assert_eq!(records(&node), ["ent_sub(dn 10001, rn 10)"]);
}

#[test]
fn a_file_that_has_come_again_is_a_new_one() {
    let node = Node::started();
    let (inbox, place) = folder(&node, "inbox");
    node.cli(&["watch", "add", "inbox", &place, "--interval", "1"]).ok();
    for age_s in [10, 0] {
        write_aged(&inbox, "batch", b"ent_sub(dn 10001, rn 1)\n", age_s);
        assert!(log_of(&inbox, "batch").contains("Successful: 1 "));
        node.import("dlt_sub(dn 10001)");
        ["batch", "batch.log"].iter().for_each(|name| fs::remove_file(inbox.join(name)).unwrap());
    }
}

#[test]
fn a_watch_keeps_a_feed_for_each_kind_of_file_through_a_failover() {
    let mut cluster = Cluster::started(3);
    let (inbox, place) = folder(&cluster[1], "inbox");
    let feeds = [
        "--feed",
        "All_*=deploy/feeds/ru-full.toml",
        "--feed",
        "Return_*=deploy/feeds/ru-return.toml",
    ];
    cluster[1]
        .cli(&[&["watch", "add", "inbox", &place, "--interval", "1"], &feeds[..]].concat())
        .ok();
    cluster[0].kill();
    write_aged(&inbox, "Other", b"ent_sub(dn 10001)", 30);
    write_aged(&inbox, "all_1.zip", &fs::read("tests/samples/feeds/ru-full.zip").unwrap(), 20);
    write_aged(&inbox, "Return_1", &fs::read("tests/samples/feeds/ru-return.csv").unwrap(), 10);
    assert!(log_of(&inbox, "Return_1").contains("0 added, 0 changed, 1 removed, 1 unchanged"));
    let node = &cluster[cluster.active()];
    assert_eq!(records(node), ["ent_sub(dn 79991230001, rn d5011)"]);
    eventually("the other is named", || {
        node.cli(&["watch"]).ok().contains("has not taken Other: no feed's pattern").then_some(())
    });
}

#[test]
fn no_file_is_imported_twice_whichever_node_is_the_active() {
    let mut cluster = stalling_cluster();
    let (inbox, place) = folder(&cluster[1], "inbox");
    cluster[1].cli(&["watch", "add", "inbox", &place, "--interval", "1"]).ok();
    fs::write(inbox.join("ports"), ports(2000)).unwrap();
    job_where(&cluster[1], 1, |job| job["lines_done"] != 0);
    cluster[0].kill();
    assert!(log_of(&inbox, "ports").ends_with("Successful: 2000 Failures: 0 Total: 2000\n"));

    // Copied there again, under a watch that has been made anew.
    let node = &cluster[cluster.active()];
    node.cli(&["watch", "remove", "inbox"]).ok();
    node.cli(&["watch", "add", "again", &format!("{place}/"), "--interval", "1"]).ok();
    fs::write(inbox.join("ports"), ports(2000)).unwrap();
    let_it_look(&inbox);
    assert_eq!(imports_of(node, "ports"), 1);

    fs::write(inbox.join("delta"), "upd_sub(dn 447700000000, pt 1)").unwrap();
    log_of(&inbox, "delta");
    fs::rename(inbox.join("delta"), inbox.join("delta.done")).unwrap();
    assert!(log_of(&inbox, "delta.done").contains("imported already, as \"delta\""));

    fs::write(inbox.join("ports"), ports(2001)).unwrap();
    eventually("it is refused", || log_of(&inbox, "ports").contains("has grown").then_some(()));
    fs::write(inbox.join("ports"), "ent_sub(dn 10001)").unwrap();
    eventually("new content is taken", || {
        log_of(&inbox, "ports").contains("Successful: 1 ").then_some(())
    });
    assert_eq!(node.status()["counts"]["dn"], 2001);
}

#[test]
fn a_place_that_cannot_be_used_is_refused_or_reported() {
    let node = Node::started();
    let (inbox, place) = folder(&node, "inbox");
    let missing = format!("{place}/missing");
    node.cli(&["watch", "add", "w", &missing]).fails_with(&["cannot list", "No such file"]);
    node.cli(&["watch", "add", "w", "ftp://127.0.0.1/in"]).fails_with(&["sftp://USER@HOST"]);
    node.cli(&["watch", "add", "w", "sftp://me:secret@127.0.0.1/in"])
        .fails_with(&["belongs in a file"]);
    node.cli(&["watch", "add", "../w", &place]).fails_with(&["is not a name"]);
    node.cli(&["schedule", "add", "s", &place, "--cron", "61 * * * *"]).fails_with(&["cron"]);
    node.cli(&["schedule", "add", "s", &place, "--at", "now", "--mode", "fast"])
        .fails_with(&["real-time"]);
    node.cli(&["watch", "add", "w", &place, "--interval", "1"]).ok();
    node.cli(&["schedule", "add", "s", &place, "--at", "now"])
        .fails_with(&["a watch needs its own"]);
    node.cli(&["schedule", "remove", "w"]).fails_with(&["there is no schedule"]);

    fs::remove_dir(&inbox).unwrap();
    eventually("it is reported", || {
        json(&node, "watch")[0]["problem"].as_str()?.contains("cannot list").then_some(())
    });
    fs::create_dir(&inbox).unwrap();
    eventually("that passes", || json(&node, "watch")[0]["problem"].is_null().then_some(()));
}

#[test]
fn a_schedule_exports_once_or_again_and_again() {
    let (node, copy) = (Node::started(), Node::started());
    node.import(&ports(100));
    let (outbox, place) = folder(&node, "outbox");
    node.cli(&["schedule", "add", "once", &place, "--at", "now", "--format", "comma", "--gzip"])
        .ok();
    job_where(&node, 2, |job| job["state"] == "done" && job["kind"] == "export");
    let [name] = &names_in(&outbox)[..] else { panic!("{:?}", names_in(&outbox)) };
    assert!(name.starts_with("once-20") && name.ends_with("Z.csv.gz"), "{name}");
    copy.cli(&["import", outbox.join(name).to_str().unwrap()]).ok();
    assert_eq!(copy.status()["checksum"], node.status()["checksum"]);
    assert_eq!(json(&node, "schedule").len(), 0);

    node.cli(&["schedule", "add", "later", &place, "--at", "2999-01-01T04:00+01:00"]).ok();
    node.cli(&["schedule", "add", "yearly", &place, "--cron", "0 3 1 1 *"]).ok();
    let schedules = json(&node, "schedule");
    assert_eq!(schedules[0]["when"], "once, 2999-01-01T03:00:00Z");
    assert!(schedules[1]["when"].as_str().unwrap().ends_with("-01-01T03:00:00Z"));
}

#[test]
fn a_recurring_export_that_fails_leaves_no_file_and_stays_scheduled() {
    let mut node = Node::new(&[]);
    node.take_faults();
    node.start();
    let (outbox, place) = folder(&node, "outbox");
    node.cli(&["schedule", "add", "yearly", &place, "--cron", "0 3 29 2 *"]).ok();
    node.set_fault("export-breaks");
    node.set_fault("schedules-fall-due");
    job_where(&node, 1, |job| job["state"] == "failed");
    assert_eq!(names_in(&outbox), [""; 0]);
    assert!(json(&node, "schedule")[0]["problem"].is_string());

    node.set_fault("schedules-fall-due");
    job_where(&node, 2, |job| job["state"] == "done");
    assert!(json(&node, "schedule")[0]["problem"].is_null());
    assert_eq!(names_in(&outbox).len(), 1);
}

#[test]
fn a_restored_cluster_starts_nothing_until_it_is_told() {
    let (mut node, mut restored) = (stalling(), Node::new(&[]));
    let ((inbox, place), backup) = (folder(&node, "inbox"), node.path("backup"));
    node.cli(&["watch", "add", "inbox", &place, "--interval", "1"]).ok();
    node.cli_with_input(&["import", "-", "--detach"], ports(2000).as_bytes()).ok();
    job_where(&node, 1, |job| job["lines_done"] != 0);
    node.cli(&["backup", backup.to_str().unwrap()]).ok();
    node.kill();

    run(pdba().arg("restore").arg(backup).arg("--data").arg(restored.path("data")), b"").ok();
    restored.start();
    assert_eq!(job_where(&restored, 1, |job| job["state"] == "failed")["succeeded"], 1000);
    assert_eq!(json(&restored, "watch")[0]["problem"], "paused by a restore; resume it");
    restored.cli(&["watch", "resume", "inbox"]).ok();
    let_it_look(&inbox);
}
