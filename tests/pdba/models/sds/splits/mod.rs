//! NPA splits. What a write does during one is in the transcript `splits.txt`.

mod jobs;
mod records;

use serde_json::Value;

use super::{import, set_up};
use crate::harness::{Node, Ran, eventually};

/// What the numbers of the split in these tests start with.
const OLD: &str = "1919555";
const NEW: &str = "1984555";
const ADD: &str = "add oldNpa=919 nxx=555 newNpa=984 start=2020-01-01 end=2999-01-01";
const COMPLETE: &str = "change oldNpa=919 nxx=555 state=completed";

pub fn wait_until_allowed(node: &Node) {
    eventually("the feature level has risen", || {
        (node.status()["feature_level"] != 1).then_some(())
    });
}

fn empty() -> Node {
    Node::started()
}

pub fn ready() -> Node {
    let node = empty();
    set_up(&node);
    node
}

/// An action, and then fields.
fn edit(node: &Node, words: &str) -> Ran {
    let mut args = Vec::from_iter(["records"].into_iter().chain(words.split(' ')));
    args.insert(2, "npasplit");
    node.cli(&args)
}

/// Waits until the line of each split ends so.
#[track_caller]
pub fn comes_to_be(node: &Node, end: &str) {
    eventually(&format!("the splits have {end}"), || {
        let listed = edit(node, "list --limit 1000").stdout;
        (!listed.is_empty() && listed.lines().all(|line| line.ends_with(end))).then_some(())
    });
}

/// Puts these lines of the old exchange on `LTE_1`.
fn fill(node: &Node, lines: impl Iterator<Item = u32>) {
    let rows = lines.map(|line| format!("U,{OLD}{line:04},,LTE_1\n"));
    import(node, "msisdn", &String::from_iter(rows)).ok();
}

/// Each number of an exchange, as its line and its destinations.
fn numbers(node: &Node, exchange: &str) -> Vec<String> {
    let (export, start) =
        (node.cli(&["export", "--format", "sds-msisdn"]).ok(), format!("U,{exchange}"));
    export.lines().filter_map(|row| Some(row.strip_prefix(&start)?.into())).collect()
}

/// Waits until the newest job of this kind is in this state.
#[track_caller]
fn job(node: &Node, kind: &str, state: &str) -> Value {
    eventually(&format!("the {kind} is {state}"), || {
        let jobs: Vec<Value> = serde_json::from_str(&node.cli(&["jobs", "--json"]).stdout).ok()?;
        jobs.into_iter().find(|job| job["kind"] == kind).filter(|job| job["state"] == state)
    })
}
