//! Lines that only add a number take shortcuts, which must lead to just what the usual way does.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::{fed, job_where, ports};
use crate::harness::{Card, Cluster, Node, Ran, eventually};

const LINES: u64 = 7000;

/// The first takes no shortcuts.
fn pair() -> [Node; 2] {
    [true, false].map(|is_plain| {
        let mut node = Node::new(&[]);
        node.take_faults();
        is_plain.then(|| node.set_fault("no-shortcuts"));
        node.start();
        node.import("ent_entity(id 55, type SP, pctype natl, pc 1)\nent_entity(id 66, type GRN, pctype none)");
        node
    })
}

/// The whole command log, without times and ports.
fn log(node: &Node, args: &[&str]) -> Vec<[Value; 5]> {
    let parts = |line: &str| {
        let entry: Value = serde_json::from_str(line).unwrap();
        ["dblevel", "commands", "changes", "more_changes", "error"].map(|it| entry[it].clone())
    };
    node.cli(&[args, &["--json"]].concat()).ok().lines().map(parts).collect()
}

#[track_caller]
fn alike(nodes: &[Node; 2], work: impl Fn(&Node) -> Ran) {
    let [plain, quick] = nodes.each_ref().map(|node| {
        let (Ran { success, stdout, stderr }, status) = (work(node), node.status());
        let failures = Vec::from_iter(stderr.lines().filter(|it| !it.ends_with(" so far")));
        let counts = node.connect().ask("rtrv_entity(num 40)");
        let state = ["dblevel", "checksum", "counts"].map(|it| status[it].to_string());
        assert!(!state.contains(&"null".into()));
        (success, stdout, failures.join("\n"), state, counts)
    });
    assert_eq!(plain, quick);
}

fn dn(place: u64) -> u64 {
    447_700_000_000 + place * 7_368_787 % 100_000_000
}

/// Lines for the numbers from `first` on, of which a few in a thousand are `odd` with an earlier or a later number.
fn lines(seed: u64, first: u64, usual: impl Fn(u64, u64) -> String, odd: &[&str]) -> String {
    let mut random = StdRng::seed_from_u64(seed);
    let line = |place: u64| match random.random_ratio(1, 1500) {
        true => {
            let other = dn(random.random_range(first..place + 500));
            odd[random.random_range(0..odd.len())].replace("DN", &other.to_string()) + "\n"
        }
        false => usual(dn(place), 7000 + random.random_range(0..5)) + "\n",
    };
    (first..first + LINES).map(line).collect()
}

#[test]
fn commands_come_to_the_same_rows_levels_failures_and_history() {
    let odd = [
        "ent_sub(dn DN, rn 7001)",
        "ent_sub(dn DN, rn 7001, force yes)",
        "ent_sub(dn DN, dn DN, rn 7001)",
        "ent_sub(dn DN, rn 8DN)",
        "ent_sub(dn DN0, sp 56)",
        "ent_sub(dn DNx, rn 7001)",
        "ent_sub(dn DN0, nsdn DN, st 1)",
        "ent_sub(imsi DN, dn DN, sp 55)",
        "dlt_sub(dn DN)",
        "#pdba dialect udr\nent_sub(dn DN1, rn 7001)\n#pdba dialect epap",
    ];
    let usual = |dn, rn| match rn {
        7000 => format!("ent_sub(dn {dn}, sp 55, grn 66)"),
        7001 => format!("ent_sub(dn {dn})"),
        7002 => format!("ent_sub(rn {rn}, dn {dn}, force yes)"),
        _ => format!("ent_sub(dn {dn}, rn {rn}, pt 1)"),
    };
    let nodes = pair();
    let card = Card::start(&[&nodes[1]], "card 1", &[]);
    let settings = [
        ("txn_commands_max", "200".into()),
        ("txn_commands_max", "130".into()),
        ("blocklist", format!("{0}-{0}", dn(2 * LINES + 3500))),
        ("dn_max", (4 * LINES - 1500).to_string()),
    ];
    for (seed, (setting, value)) in (0..).zip(settings) {
        let file = lines(seed, seed * LINES, usual, &odd);
        nodes.iter().for_each(|node| node.set(setting, &value));
        alike(&nodes, |node| node.cli_with_input(&["import", "-"], file.as_bytes()));
    }
    alike(&nodes, |node| node.cli(&["jobs", "undo", "3", "--yes"]));
    for args in [&["log", "--from", "20"][..], &["history", &dn(LINES + 6000).to_string()]] {
        let [plain, quick] = nodes.each_ref().map(|node| log(node, args));
        assert!(plain.len() > 1 && plain == quick, "{args:?}");
    }
    nodes[1].sees_cards(1, "coherent", nodes[1].status()["dblevel"].as_u64().unwrap());
    assert!(!card.statuses().contains(&"corrupt".into()));
}

#[test]
fn the_rows_of_a_csv_or_a_feed_do_too() {
    let odd = [
        "DN,7001,1",
        "+DN,7002,",
        "DN.0,7003.0,1",
        "DN0,,",
        ",7001,1",
        "DN0,8DN,1",
        "DN0,7001,99",
        "'DN1,7001,1",
        "4.477E+11,7001,1",
    ];
    let (nodes, usual) = (pair(), |dn, rn| format!("{dn},{rn},1"));
    let file = |seed, first| format!("dn,rn,pt\n{}", lines(seed, first, usual, &odd));
    for (first, flags) in [(0, &["import", "-"][..]), (5000, &["import", "-", "--update"])] {
        alike(&nodes, |node| node.cli_with_input(flags, file(first, first).as_bytes()));
    }
    let feeds = [
        (12_000, "add", "{{ row.dn }}"),
        (17_000, "update", "{{row['DN']|digits}}"),
        (0, "update", "1 {{ row.dn | digits }}"),
    ];
    for (first, mode, dn) in feeds {
        let feed = format!(
            "mode = '{mode}'\n[fields]\ndn = \"{dn}\"\nrn = '{{{{ row.rn }}}}'\npt = '{{{{ row.pt }}}}'"
        );
        alike(&nodes, |node| fed(node, &feed, file(first + 1, first), &[]));
    }
    let [plain, quick] = nodes.each_ref().map(|node| log(node, &["log", "--from", "120"]));
    assert!(plain.len() > 30 && plain == quick);
}

#[test]
fn an_import_whose_active_dies_on_a_shortcut_applies_each_line_once() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[0].take_faults();
    let mut cluster = cluster.start();
    cluster[0].set_fault("after-creations");
    // The node may die before it has answered.
    _ = cluster[0].cli_with_input(&["import", "-", "--detach"], ports(20_000).as_bytes());
    eventually("the active dies", || cluster[0].has_exited().then_some(()));
    cluster[0].wait();
    cluster[0].launch();
    let job = job_where(&cluster[1], 1, |job| job["state"] == "done");
    assert_eq!((&job["succeeded"], &job["failed"]), (&20_000.into(), &0.into()));
    let status = cluster.in_step();
    assert_eq!((&status["counts"]["dn"], &status["dblevel"]), (&20_000.into(), &100.into()));
}

#[test]
fn no_line_is_applied_after_a_change_of_settings_that_forbids_it() {
    let file = ports(150_000);
    for (node, setting) in pair().iter().zip([["provisioning", "off"], ["dn_max", "1"]]) {
        let count = || node.status()["counts"]["dn"].as_u64().unwrap_or(0);
        node.cli_with_input(&["import", "-", "--detach"], file.as_bytes()).ok();
        eventually("the import is under way", || (count() > 0).then_some(()));
        node.set(setting[0], setting[1]);
        let before = count();
        job_where(node, 1, |job| {
            job["state"] == "done" || job["failed"] != 0 || !job["problem"].is_null()
        });
        assert_eq!(count(), before, "{setting:?}");
    }
}
