//! Files that are lost, while a node is down or under it, as its operator sees it.

use std::fs;

use super::disks::{comes_to_answer, many_dns};
use crate::harness::{Cluster, Harm, Node, eventually, field, pdba, run};

#[test]
fn a_node_that_has_lost_any_file_of_its_log_says_so_and_helps_nobody_to_lose_a_write() {
    let mut cluster = Cluster::new(3, &["--lease-ms", "500"]).start();
    let harms =
        [("manifest", Harm::Missing), ("manifest", Harm::Older), ("000001.log", Harm::Shortened)];
    for (round, (name, harm)) in harms.into_iter().enumerate() {
        cluster[1].copy_while_running();
        cluster[2].kill();
        cluster[1].stop();
        cluster[1].launch();
        cluster[cluster.active()].import(&format!("ent_sub(dn 1000{round})"));
        [0, 1].into_iter().for_each(|node| cluster[node].kill());
        cluster[1].harm(&cluster[1].path("data/log").join(name), harm);
        [1, 2].into_iter().for_each(|node| cluster[node].launch());
        assert!(cluster[1].raises("out_of_service").contains(&format!("log/{name}")));
        cluster[2].raises("no_quorum");
        cluster[0].launch();
        comes_to_answer(&cluster[1], &format!("rtrv_sub(dn 1000{round})"), "rc 0");
        cluster.in_step();
    }
}

#[test]
fn a_node_that_has_lost_its_log_and_its_tables_but_knows_who_it_is_heals() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000)");
    cluster[1].stop();
    ["log", "tables"]
        .iter()
        .for_each(|it| fs::remove_dir_all(cluster[1].path("data").join(it)).unwrap());
    fs::remove_file(cluster[1].path("data/synced")).unwrap();
    cluster[1].launch();
    comes_to_answer(&cluster[1], "rtrv_sub(dn 10000)", "rc 0");
}

#[test]
fn a_standby_without_its_tables_never_says_not_found() {
    for log_mib in ["0", "256"] {
        let mut cluster = Cluster::new(2, &["--log-mib", log_mib]).start();
        cluster[0].import(&(many_dns() + "ent_sub(dn 10000)"));
        cluster.in_step();
        if log_mib == "0" {
            cluster[1].comes_to_log("purged the log");
        }
        [1, 0].into_iter().for_each(|node| _ = cluster[node].stop());
        fs::remove_dir_all(cluster[1].path("data/tables")).unwrap();
        cluster[1].launch();
        comes_to_answer(&cluster[1], "rtrv_sub(dn 10000)", "rc 1030");
        cluster[0].launch();
        eventually("it has the row again", || {
            let reply =
                cluster[1].cli_with_input(&["shell", "--direct"], b"rtrv_sub(dn 10000)").stdout;
            assert_ne!(field(&reply, "rc"), Some("1013"));
            reply.contains("rc 0").then_some(())
        });
    }
}

#[test]
fn a_lone_node_makes_its_tables_again_from_its_log_or_says_that_it_cannot() {
    let mut node = Node::new(&[]);
    node.start();
    node.import("ent_sub(dn 10000)");
    for harm in [Harm::Missing, Harm::Zeroed] {
        node.stop();
        node.harm(&node.files("tables", "sst").pop().unwrap(), harm);
        node.start();
        node.connect().ok("rtrv_sub(dn 10000)");
    }

    node.stop();
    node.flags.extend(["--log-mib".into(), "0".into()]);
    node.start();
    node.import(&many_dns());
    node.comes_to_log("purged the log");
    node.stop();
    // Any one of them may be left over from a compaction, and so be no loss.
    let files = node.files("tables", "sst");
    files.iter().for_each(|file| node.harm(file, Harm::Missing));
    run(node.serve().env("PDBA_LOG", "off"), b"").fails_with(&["needs a backup", ".sst"]);
    assert!(files[0].with_file_name("CURRENT").exists(), "what is left has been moved or deleted");
}

#[test]
fn a_torn_end_of_the_tables_own_list_of_files_is_no_damage() {
    let mut node = Node::new(&["--log-mib", "0"]);
    node.start();
    node.import(&many_dns());
    node.comes_to_log("purged the log");
    node.kill();
    let mut files = fs::read_dir(node.path("data/tables/1")).unwrap().flatten();
    let list = files.find(|it| it.file_name().to_string_lossy().starts_with("MANIFEST")).unwrap();
    // The header of a record of 600 bytes, of which only the first sector was written.
    let torn = [&[1, 2, 3, 4, 0x58, 2, 1][..], &[7; 300], &[0; 300]].concat();
    fs::write(list.path(), [fs::read(list.path()).unwrap(), torn].concat()).unwrap();
    node.start();
    assert_eq!(node.status()["counts"]["dn"], 40_000);
    node.cli(&["verify"]).ok();
}

#[test]
fn nodes_whose_folders_vanish_stop_writes_and_still_give_a_backup() {
    let mut cluster = Cluster::new(3, &["--log-mib", "0"]).start();
    cluster[0].import(&many_dns());
    cluster[0].comes_to_log("purged the log");
    cluster[0].import("ent_sub(dn 10000)");
    let level = cluster.in_step()["dblevel"].clone();
    for node in &cluster.nodes {
        eventually("it is gone", || fs::remove_dir_all(node.path("data")).ok());
    }
    for node in &cluster.nodes {
        eventually("it says so", || {
            node.raises("out_of_service").contains("vanished").then_some(())
        });
        assert_eq!(field(&node.connect().ask("ent_sub(dn 10001)"), "rc"), Some("1030"));
    }
    assert!(!cluster[0].cli(&["verify"]).success);

    let (file, mut restored) = (cluster[0].path("backup"), Node::new(&[]));
    cluster[0].cli(&["backup", file.to_str().unwrap()]).ok();
    run(pdba().arg("restore").arg(file).arg("--data").arg(restored.path("data")), b"").ok();
    restored.start();
    assert_eq!(restored.status()["dblevel"], level);
    assert!(cluster.nodes.iter_mut().all(|node| !node.has_exited() && !node.path("data").exists()));
}

#[test]
fn a_file_that_goes_under_a_running_node_has_it_heal_and_a_folder_that_comes_back_is_sound() {
    let mut cluster = Cluster::started(3);
    cluster[0].import("ent_sub(dn 10000)");
    cluster[0].harm(&cluster[0].files("log", "log").pop().unwrap(), Harm::Missing);
    cluster[0].comes_to_log("has healed");

    fs::rename(cluster[1].path("data"), cluster[1].path("moved")).unwrap();
    assert!(cluster[1].raises("out_of_service").contains("vanished"));
    cluster[1].kill();
    fs::rename(cluster[1].path("moved"), cluster[1].path("data")).unwrap();
    cluster[1].launch();
    assert_eq!(cluster.in_step()["dblevel"], 1);
    assert!(!cluster[1].log().contains("starting afresh"));
}

#[test]
fn a_lost_format_file_is_written_again_and_a_node_that_cannot_start_gives_its_tables() {
    let mut node = Node::started();
    node.import("ent_sub(dn 10000)");
    for harm in [Harm::Missing, Harm::Shortened, Harm::Zeroed] {
        node.stop();
        node.harm(&node.path("data/FORMAT"), harm);
        node.start();
    }
    node.stop();
    node.harm(&node.path("data/log/manifest"), Harm::Missing);
    run(node.serve().env("PDBA_LOG", "off"), b"").fails_with(&["needs a backup", "manifest"]);
    let (file, mut restored) = (node.path("backup"), Node::new(&[]));
    run(pdba().arg("backup").arg(&file).arg("--data").arg(node.path("data")), b"").ok();
    run(pdba().arg("restore").arg(file).arg("--data").arg(restored.path("data")), b"").ok();
    restored.start();
    restored.connect().ok("rtrv_sub(dn 10000)");
}
