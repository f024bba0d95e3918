//! What each format stored opens, whole, in this build. `tests/formats/README.md` says how to add one.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{Node, pdba, run};

fn samples() -> Vec<PathBuf> {
    let mut samples: Vec<_> =
        std::fs::read_dir("tests/formats").unwrap().map(|it| it.unwrap().path()).collect();
    samples.retain(|path| path.is_dir());
    assert!(!samples.is_empty());
    samples
}

fn is_whole(mut node: Node, sample: &Path) {
    node.start();
    let records = |export: String| {
        Vec::from_iter(
            export
                .lines()
                .filter(|it| !it.starts_with('#') && !it.starts_with("<!--"))
                .map(String::from),
        )
    };
    for format in ["pdbi", "sds-csv", "exml"] {
        let expected = std::fs::read_to_string(sample.join(format!("export.{format}"))).unwrap();
        assert_eq!(records(node.cli(&["export", "--format", format]).ok()), records(expected));
    }
    assert!(node.cli(&["history", "447700900101"]).ok().contains("dlt_sub(dn 447700900101)"));
    assert!(node.cli(&["user", "list"]).ok().contains("night-shift"));
    assert_eq!(node.cli(&["settings", "get", "dn_max"]).ok().trim(), "1000");
    assert!(node.cli(&["jobs", "log", "1"]).ok().contains("[error 1013 NOT_FOUND : line 7]"));
    assert!(node.cli(&["schedule"]).ok().contains("once, 2999-01-01T00:00:00Z"));
    node.cli(&["verify"]).ok();
    assert_eq!(node.connect().ask("ent_sub(dn 99999)"), "rsp (rc 0, data (dblevel 13))");
}

#[test]
fn every_stored_folder_opens() {
    for sample in samples() {
        let node = Node::new(&[]);
        run(Command::new("cp").arg("-r").arg(sample.join("data")).arg(node.path("data")), b"").ok();
        is_whole(node, &sample);
    }
}

#[test]
fn every_stored_backup_restores() {
    for sample in samples() {
        let node = Node::new(&[]);
        run(
            pdba().arg("restore").arg(sample.join("backup")).arg("--data").arg(node.path("data")),
            b"",
        )
        .ok();
        is_whole(node, &sample);
    }
}

#[test]
fn the_current_format_has_a_sample() {
    let current = std::fs::read(Node::started().path("data/FORMAT")).unwrap();
    assert!(
        samples()
            .iter()
            .any(|sample| std::fs::read(sample.join("data/FORMAT")).unwrap() == current)
    );
}
