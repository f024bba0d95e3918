//! An import is a job that outlives its node and its client.

use std::io::{BufWriter, Write};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use super::{job_where, json, ports, stalling, stalling_cluster};
use crate::harness::{Cluster, Node, eventually, field, pdba};

fn detach(node: &Node, options: &[&str], file: &str) -> u64 {
    let said = node
        .cli_with_input(&[&["import", "-", "--detach"], options].concat(), file.as_bytes())
        .ok();
    let id = said.trim().strip_prefix("job ").unwrap().parse().unwrap();
    job_where(node, id, |job| job["lines_done"] != 0);
    id
}

/// Every 1,000th line fails, and every other would fail if it were applied again.
fn survives_the_deaths_of_its_actives(lines: u64) -> Cluster {
    // So that the first death comes in the middle of the file, however fast the import is.
    let mut cluster = stalling_cluster();
    let (path, log) = (cluster[0].path("ports"), cluster[0].path("ports.log"));
    let mut file = BufWriter::new(std::fs::File::create(&path).unwrap());
    for line in 1..=lines {
        let (dn, pt) = (line * 7_368_787 % 100_000_000, if line % 1000 == 0 { 99 } else { 1 });
        writeln!(file, "ent_sub(dn 44770{dn:08}, rn 7{}, pt {pt})", line % 50).unwrap();
    }
    drop(file);
    let mut import = pdba();
    import.args(["import", "--host", &cluster[0].ip.to_string()]).arg(&path).arg("--log").arg(&log);
    let import = import.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let lines_done = |cluster: &Cluster| {
        json(&cluster[cluster.active()], "jobs").first().and_then(|job| job["lines_done"].as_u64())
    };
    let mut done = 0;
    for goal in [1, lines * 3 / 10, lines * 6 / 10] {
        while done < goal {
            done =
                eventually("the import goes on", || lines_done(&cluster).filter(|now| *now > done));
        }
        let active = cluster.active();
        cluster[active].kill();
        if goal == 1 {
            cluster[0].clear_fault("import-stalls");
        }
        cluster[active].launch();
    }
    let said = String::from_utf8(import.wait_with_output().unwrap().stdout).unwrap();
    let (bad, good) = (lines / 1000, lines - lines / 1000);
    assert!(said.starts_with(&format!("{good} commands imported, {bad} failed")), "{said}");
    assert_eq!(cluster.in_step()["counts"]["dn"], good);
    let log = std::fs::read_to_string(log).unwrap();
    let errors = Vec::from_iter(log.lines().filter(|line| line.starts_with("[error")));
    let expected =
        (1..=bad).map(|bad| format!("[error 1012 INVALID_VALUE : line {bad}000] param pt"));
    assert_eq!(errors, Vec::from_iter(expected));
    cluster
}

#[test]
fn each_line_is_applied_once_however_often_the_active_dies() {
    let cluster = survives_the_deaths_of_its_actives(60_000);
    let resumed = |line: &str| line.contains("runs from line") && !line.ends_with("line 0");
    assert!(cluster.nodes.iter().any(|node| node.log().lines().any(resumed)));
}

#[test]
#[ignore = "takes minutes: make test-large"]
fn ten_million_lines_take_bounded_memory_and_survive_the_active() {
    for node in &survives_the_deaths_of_its_actives(10_000_000).nodes {
        println!("a node's peak memory: {} MiB", node.peak_memory_mib());
        assert!(node.peak_memory_mib() < 1024);
    }
}

#[test]
fn a_job_resumes_after_a_restart_in_the_middle_of_a_line_and_of_a_section() {
    let mut node = stalling();
    let three =
        |line| format!("ent_sub(dn 1{line:04}) ent_sub(dn 2{line:04}) ent_sub(dn 3{line:04})\n");
    node.set("txn_commands_max", "7");
    let commands = detach(&node, &[], &String::from_iter((0..500).map(three)));
    let linked = |dn| format!("4{dn:04},,,,,,,,,5{dn:04}\n");
    let private = |dn| format!("5{dn:04},,,,,,,,1\n");
    let rows = String::from_iter((0..1500).map(linked).chain((0..1500).map(private)));
    let delimited = detach(&node, &[], &format!("# DNs\n{rows}"));
    let dry_run = detach(&node, &["--dry-run"], &ports(1500));
    node.kill();
    node.clear_fault("import-stalls");
    node.start();
    for (id, count) in [(commands, 1500), (delimited, 3000)] {
        let job = job_where(&node, id, |job| job["state"] == "done");
        assert_eq!([&job["succeeded"], &job["failed"]], [count, 0]);
    }
    assert!(
        node.connect()
            .ok("rtrv_sub(bdn 00000, edn 99999, nsdn none, data count)")
            .contains("dn 3000")
    );
    assert_eq!(job_where(&node, dry_run, |job| job["state"] == "failed")["dblevel"], 0);
}

#[test]
fn a_cancelled_job_applies_no_more() {
    let node = stalling();
    let id = detach(&node, &[], &ports(3000));
    node.cli(&["jobs", "cancel", &id.to_string()]).ok();
    node.cli(&["jobs", "cancel", &id.to_string()]).fails_with(&["job 1 has ended"]);
    node.cli(&["jobs", "cancel", "9"]).fails_with(&["there is no job 9"]);
    let log = node.cli(&["jobs", "log", "1"]).ok();
    assert!(
        log.ends_with(
            " Interrupted (1000 of 3000) 33% complete\n\nSuccessful: 1000 Failures: 0 Total: 1000\n"
        ),
        "{log}"
    );

    std::fs::write(node.path("more"), ports(3000).replace("4477", "4478")).unwrap();
    let mut import = pdba();
    import.args(["import", "--host", &node.ip.to_string()]).arg(node.path("more"));
    let import = import.stderr(Stdio::piped()).spawn().unwrap();
    job_where(&node, 2, |job| job["lines_done"] != 0);
    kill_process(Pid::from_child(&import), Signal::INT).unwrap();
    let said = String::from_utf8(import.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.ends_with("cancelled; lines up to 1000 are done, and no later one\n"), "{said}");

    node.clear_fault("import-stalls");
    node.import("ent_sub(dn 10001)");
    assert_eq!(node.status()["counts"]["dn"], 2001);
}

#[test]
fn a_blocking_import_keeps_writers_out_and_a_sharing_one_does_not() {
    let node = stalling();
    let mut pdbi = node.connect();
    detach(&node, &[], &ports(2000));
    pdbi.ok("ent_sub(dn 10001)");
    let id = detach(&node, &["--blocking"], &ports(2000).replace("4477", "4478"));
    assert_eq!(field(&pdbi.ask("ent_sub(dn 10002)"), "rc"), Some("1005"));
    pdbi.ok("rtrv_sub(dn 10001)");

    // While it cannot go on it says why, and holds no lock.
    node.set("provisioning", "off");
    node.clear_fault("import-stalls");
    assert_eq!(
        job_where(&node, id, |job| job["state"] == "waiting")["problem"],
        "provisioning is switched off"
    );
    node.set("provisioning", "on");
    pdbi.ok("ent_sub(dn 10002, timeout 60)");
    eventually("both are done", || (node.status()["counts"]["dn"] == 4002).then_some(()));
}

#[test]
fn a_blocking_import_gives_way_to_a_switchover_and_resumes() {
    let cluster = stalling_cluster();
    let id = detach(&cluster[0], &["--blocking"], &ports(3000));
    cluster[0].cli(&["switchover", "--to", "n1"]).ok();
    assert_eq!(job_where(&cluster[1], id, |job| job["state"] == "done")["succeeded"], 3000);
}

#[test]
fn a_dry_run_tells_what_the_import_will_and_changes_nothing() {
    let node = Node::started();
    node.import("ent_sub(dn 10001)");
    let file = format!(
        "ent_sub(dn 10001, pt 1)\n{}dlt_sub(dn 447700000000)\nent_sub(dn 447700000001)\n",
        ports(1500)
    );
    let before = node.status()["checksum"].clone();
    let dry = node.cli_with_input(&["import", "-", "--dry-run"], file.as_bytes());
    assert_eq!(dry.stdout, "dry run: 1501 commands would be imported, 2 would fail\n");
    assert_eq!([&node.status()["checksum"], &node.status()["dblevel"]], [&before, &1.into()]);
    let failures = |stderr: &str| {
        Vec::from_iter(stderr.lines().filter(|it| it.contains(": line ")).map(String::from))
    };
    let real = node.cli_with_input(&["import", "-"], file.as_bytes());
    assert_eq!((failures(&dry.stderr), dry.success), (failures(&real.stderr), false));
    assert_eq!(std::fs::read_dir(node.path("data/tables")).unwrap().count(), 1);
}

#[test]
fn the_log_names_each_failure_and_the_file_is_not_kept() {
    let node = Node::started();
    let file = format!(
        "ent_sub(dn 10001)\n\ndlt_sub(dn 10002)\nbegin_txn(type write)\n{}",
        String::from_iter((0..300_000).map(|line| format!("# {line}\n")))
    );
    let path = node.path("result");
    node.cli_with_input(&["import", "-", "--log", "/missing/result"], file.as_bytes())
        .fails_with(&["cannot write"]);
    assert!(
        !node
            .cli_with_input(&["import", "-", "--log", path.to_str().unwrap()], file.as_bytes())
            .success
    );
    let log = std::fs::read_to_string(path).unwrap();
    assert_eq!(node.cli(&["jobs", "log", "1"]).ok(), log);
    let is_time =
        |text: &&str| text.replace(|c: char| c.is_ascii_digit(), "0") == "00/00/00 00:00:00";
    let lines = log.lines().map(|line| {
        line.get(..17).filter(is_time).map_or(line.into(), |time| line.replace(time, "TIME"))
    });
    let expected = "TIME Started (0 of 300004) 0% complete\n\n\
                    dlt_sub(dn 10002)\n[error 1013 NOT_FOUND : line 3]\n\n\
                    begin_txn(type write)\n\
                    [error 1028 BAD_IMPORT_CMD : line 4] reason \"a file takes only ent_, upd_ and dlt_ commands\"\n\n\
                    TIME Completed (300004 of 300004) 100% complete\n\n\
                    Successful: 1 Failures: 2 Total: 3";
    assert_eq!(Vec::from_iter(lines).join("\n"), expected);

    eventually("a backup no longer holds the file", || {
        node.cli(&["backup", node.path("backup").to_str().unwrap()]).ok();
        (node.path("backup").metadata().unwrap().len() < 10_000).then_some(())
    });
}
