//! Running the product: the logs, alarms, metrics and console, and the files in `deploy`.

mod alarms;
mod api;
mod browser_interop;
mod console;
mod interop;
mod logs;
mod metrics;
mod records;
mod secrets;

use serde_json::Value;

use crate::harness::{Node, eventually};

const PASSWORD: &str = "correct horse battery";

pub fn repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

fn add_user(node: &Node, name: &str, role: &str) {
    node.cli_with_input(
        &["user", "set", name, "--role", role],
        format!("{PASSWORD}\r\n").as_bytes(),
    )
    .ok();
}

/// What a command prints with `--json`, one value a line.
#[track_caller]
fn lines(node: &Node, args: &[&str]) -> Vec<Value> {
    let printed = node.cli(&[args, &["--json"]].concat()).ok();
    printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Waits until the node has just these alarms, each as `SEVERITY NAME INSTANCE`. The test's own disk may be low.
#[track_caller]
fn alarms_become(node: &Node, wanted: &[&str]) {
    eventually(&format!("the alarms are {wanted:?}"), || {
        let alarms: Vec<Value> =
            serde_json::from_str(&node.cli(&["alarms", "--direct", "--json"]).stdout).ok()?;
        let words = |alarm: &Value| {
            ["severity", "name", "instance"].map(|it| alarm[it].as_str().unwrap()).join(" ")
        };
        let mut raised = Vec::from_iter(alarms.iter().map(|alarm| words(alarm).trim().to_owned()));
        raised.retain(|alarm| !alarm.contains("disk_low") || wanted.contains(&alarm.as_str()));
        (raised == wanted).then_some(())
    });
}
