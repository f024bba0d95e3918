//! Making the data equal to a dump, and undoing an import.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{fed, gzip, job_where, json, records, stalling_cluster};
use crate::harness::{Node, eventually};

const NUMBERS: &str =
    "mode = 'sync'\nscope = ['1']\n[fields]\ndn = '{{ row.N }}'\nrn = '{{ row.R }}'\n";
const RANGES: &str = "mode = 'sync'\nscope = ['1']\noverlap = 'later'\n[fields]\nbdn = '{{ row.N }}'\nedn = '{{ row.L }}'\nrn = '{{ row.R }}'\n";

/// The first and the last number, and the RN.
type Rows = Vec<[u64; 3]>;

fn dump(rows: &Rows) -> String {
    rows.iter()
        .fold("N,L,R\n".into(), |text, [first, last, rn]| text + &format!("{first},{last},{rn}\n"))
}

/// Where rows overlap, the later one counts.
fn routes(rows: impl IntoIterator<Item = [u64; 3]>) -> BTreeMap<u64, u64> {
    rows.into_iter()
        .flat_map(|[first, last, rn]| (first..=last).map(move |number| (number, rn)))
        .collect()
}

/// Those of the single numbers, or of the blocks.
fn stored(node: &Node, key: &str) -> BTreeMap<u64, u64> {
    let own = records(node).into_iter().filter(|it| it.starts_with(&format!("ent_sub({key} ")));
    routes(own.map(|command| {
        let numbers =
            Vec::from_iter(command.split([' ', ',', ')']).filter_map(|it| it.parse().ok()));
        [numbers[0], numbers[numbers.len() - 2], numbers[numbers.len() - 1]]
    }))
}

fn random_rows(random: &mut StdRng, first: u64, count: u64, width_max: u64) -> Rows {
    let row = |_| {
        let (start, width) =
            (first + random.random_range(0..2 * count + 1), random.random_range(0..=width_max));
        [start, start + width, random.random_range(1..4)]
    };
    let mut rows = Vec::from_iter((0..count).map(row));
    let mut seen = std::collections::BTreeSet::new();
    rows.retain(|row| seen.insert(row[0]));
    rows
}

fn latest_job(node: &Node) -> String {
    json(node, "jobs")[0]["id"].to_string()
}

#[test]
fn a_sync_leaves_just_its_dump_in_its_scope_and_an_undo_gives_back_what_was() {
    let (node, mut random) = (Node::started(), StdRng::seed_from_u64(1));
    node.set("txn_commands_max", "7");
    node.set("self_healing", "yes");
    node.import("ent_sub(dn 20000, rn 9) ent_sub(bdn 20000, edn 20009, rn 9)\n");
    node.import("ent_sub(bdn 10000, edn 10050, rn 8) ent_sub(bdn 10010, edn 10020, rn 9) ent_sub(dn 10001, rn 8, pt 1)\n");
    let outside = [("dn", 20000), ("bdn", 20009)];
    for round in 0..24 {
        let ((key, last), (feed, width_max)) =
            (outside[round % 2], [(NUMBERS, 0), (RANGES, 12)][round % 2]);
        let count = random.random_range(0..30);
        let (rows, before) = (random_rows(&mut random, 10000, count, width_max), node.status());
        fed(&node, feed, dump(&rows), &["--force"]).ok();
        let (id, after) = (latest_job(&node), node.status());
        assert_eq!(
            stored(&node, key),
            routes(rows.iter().copied().chain([[20000, last, 9]])),
            "{rows:?}"
        );

        fed(&node, feed, dump(&rows), &[]).ok();
        assert_eq!(
            node.status()["dblevel"],
            after["dblevel"],
            "the same dump again wrote something: {rows:?}"
        );
        if after["dblevel"] != before["dblevel"] {
            node.cli(&["jobs", "undo", &id, "--yes"]).ok();
            assert_eq!(node.status()["checksum"], before["checksum"], "{rows:?}");
            if round > 1 {
                node.cli(&["jobs", "undo", &latest_job(&node), "--yes"]).ok();
                assert_eq!(node.status()["checksum"], after["checksum"], "{rows:?}");
            }
        }
    }
    node.cli(&["verify"]).ok();
}

#[test]
fn a_sync_and_an_undo_go_on_after_a_failover_and_nothing_that_stays_goes_missing() {
    let (mut cluster, mut random) = (stalling_cluster(), StdRng::seed_from_u64(2));
    let [old, new] = [(); 2].map(|()| random_rows(&mut random, 10000, 3000, 0));
    cluster[0].clear_fault("import-stalls");
    fed(&cluster[0], NUMBERS, dump(&old), &[]).ok();
    let before = cluster[0].status()["checksum"].clone();
    cluster[0].set_fault("import-stalls");
    fed(&cluster[0], NUMBERS, dump(&new), &["--force", "--detach"]).ok();
    job_where(&cluster[0], 2, |job| job["lines_done"] != 0);
    let midway = stored(&cluster[0], "dn");
    assert!(
        old.iter().all(|[number, ..]| midway.contains_key(number)) && midway != routes(new.clone())
    );
    cluster[0].kill();
    let done = job_where(&cluster[1], 2, |job| job["state"] == "done");
    assert_eq!(stored(&cluster[cluster.active()], "dn"), routes(new.clone()));
    let counted: u64 = ["added", "changed", "unchanged"]
        .map(|it| done["tally"][it].as_u64().unwrap())
        .iter()
        .sum();
    assert_eq!(counted, new.len() as u64, "{done}");

    let active = &cluster[cluster.active()];
    active.cli(&["jobs", "undo", "2", "--yes"]).ok();
    assert_eq!(active.status()["checksum"], before);
}

#[test]
fn a_bad_cut_or_shrunken_dump_changes_nothing() {
    let node = Node::started();
    let rows = Vec::from_iter((10000..10100).map(|number| [number, number, 7001]));
    fed(&node, NUMBERS, dump(&rows), &[]).ok();
    let (level, changed) = (node.status()["dblevel"].clone(), dump(&rows).replace("7001", "7002"));
    let (packed, counted) = (gzip(changed.as_bytes()), format!("row_count = '101'\n{NUMBERS}"));
    for (feed, file, told) in [
        (NUMBERS, format!("{changed}10200,10200,no route\n").into_bytes(), "bad rows: 1"),
        (NUMBERS, format!("{changed}10200,10200,\n").into(), "gives its number no route"),
        (NUMBERS, format!("{changed}20000,20000,7002\n").into(), "outside the feed's scope"),
        (NUMBERS, format!("{changed}10000,10000,7003\n").into(), "line 2"),
        (NUMBERS, changed[..changed.len() - 3].into(), "shorter than those above"),
        (NUMBERS, packed[..packed.len() - 9].into(), "cut short"),
        (NUMBERS, dump(&rows[6..].into()).into(), "remove 6 of the 100"),
        (NUMBERS, Vec::new(), "remove 100 of the 100"),
        (&counted, changed.clone().into(), "has 101 rows, and has 100"),
    ] {
        let ran = fed(&node, feed, file, &[]);
        assert!(!ran.success && ran.stderr.contains(told), "{told}: {ran:?}");
    }
    assert_eq!(node.status()["dblevel"], level);
    assert!(
        fed(&node, NUMBERS, dump(&rows[5..].into()), &[]).ok().contains("5 removed, 95 unchanged")
    );
}

#[test]
fn an_undo_asks_first_and_leaves_alone_what_has_changed_since() {
    let node = Node::started();
    node.import("ent_sub(dn 10001, rn 1) ent_sub(dn 10002, rn 1) ent_sub(dn 10003, rn 1)");
    node.import(
        "upd_sub(dn 10001, rn 2) upd_sub(dn 10002, rn 2) dlt_sub(dn 10003) ent_sub(dn 10004, rn 1)",
    );
    node.import("upd_sub(dn 10002, pt 1)");
    let before = node.export();
    let refused = node.cli_with_input(&["jobs", "undo", "2"], b"no\n");
    assert!(
        !refused.success && refused.stdout.contains("1 added, 1 changed, 1 removed"),
        "{refused:?}"
    );
    assert_eq!(node.export(), before);

    let ran = node.cli_with_input(&["jobs", "undo", "2"], b"yes\n");
    assert!(
        !ran.success && ran.stderr.contains("changed since, and is left alone): dn: dn 10002"),
        "{ran:?}"
    );
    assert_eq!(
        records(&node),
        ["ent_sub(dn 10001, rn 1)", "ent_sub(dn 10002, pt 1, rn 2)", "ent_sub(dn 10003, rn 1)"]
    );
}

#[test]
fn an_import_of_any_model_can_be_undone() {
    for sample in ["pdbi", "sds-csv"]
        .map(|format| format!("tests/formats/1/export.{format}"))
        .into_iter()
        .chain(["tests/samples/udr/sample.ixml".into()])
    {
        let node = Node::started();
        let empty = node.status()["checksum"].clone();
        node.cli(&["import", &sample]);
        assert_ne!(node.status()["checksum"], empty, "{sample}");
        node.cli(&["jobs", "undo", "1", "--yes"]).ok();
        assert_eq!(node.status()["checksum"], empty, "{sample}");
        node.cli(&["verify"]).ok();
    }
}

#[test]
fn an_undo_is_refused_once_the_command_log_has_lost_any_of_the_import() {
    let node = Node::started();
    node.set("history_mib", "1");
    node.import(&super::ports(120_000));
    eventually("it is refused", || {
        node.cli_with_input(&["jobs", "undo", "1"], b"no\n")
            .stderr
            .contains("no longer has all")
            .then_some(())
    });
    assert_eq!(node.status()["counts"]["dn"], 120_000);
}
