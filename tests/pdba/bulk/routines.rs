//! Watched folders and scheduled exports.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::{gzip, job_where, json, ports, stalling, stalling_cluster};
use crate::harness::{Node, eventually, pdba, run};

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

fn imports_of(node: &Node, name: &str) -> usize {
    json(node, "jobs").iter().filter(|job| job["file"] == name).count()
}

#[test]
fn a_watch_takes_whole_files_the_oldest_first() {
    let node = Node::started();
    let (inbox, place) = folder(&node, "inbox");
    fs::write(inbox.join("a.pdbi.gz"), gzip(b"upd_sub(dn 10001, rn 2)\ndlt_sub(dn 10009)"))
        .unwrap();
    fs::write(inbox.join("b.csv"), "dn,rn\n10001,1\n").unwrap();
    File::open(inbox.join("b.csv"))
        .unwrap()
        .set_modified(SystemTime::now() - Duration::from_secs(60))
        .unwrap();
    fs::write(inbox.join("sheet.xlsx"), b"PK\x03\x04").unwrap();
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
    let refused = log_of(&inbox, "sheet.xlsx");
    assert!(
        refused.contains("spreadsheet") && refused.contains("Interrupted (0 of 0)"),
        "{refused}"
    );
    let_it_look(&inbox);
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
    node.cli(&["schedule", "add", "yearly", &place, "--cron", "0 3 1 1 *"]).ok();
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
