//! Starting a node, and the smaller commands.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Node, eventually, pdba, run};

#[test]
fn a_port_in_use_is_named() {
    let node = Node::new(&[]);
    let _taken = TcpListener::bind((node.ip, 5873)).unwrap();
    run(&mut node.serve(), b"").fails_with(&[&format!("{}:5873", node.ip), "in use"]);
}

#[test]
fn a_locked_foreign_or_newer_folder_is_named_and_left_alone() {
    let mut node = Node::started();
    let data = node.path("data");
    run(&mut node.serve(), b"").fails_with(&[data.to_str().unwrap(), "locked"]);
    node.kill();
    fs::write(data.join("FORMAT"), "pdba data folder, format 999\n").unwrap();
    run(&mut node.serve(), b"").fails_with(&[data.to_str().unwrap(), "format 999", "upgrade"]);

    fs::remove_dir_all(&data).unwrap();
    fs::create_dir(&data).unwrap();
    fs::write(data.join("thesis.tex"), "").unwrap();
    run(&mut node.serve(), b"").fails_with(&[
        data.to_str().unwrap(),
        "not a pdba data folder",
        "thesis.tex",
    ]);
    assert_eq!(fs::read_dir(&data).unwrap().count(), 1);
}

#[test]
fn a_config_file_gives_the_flags_and_its_typos_are_named() {
    let mut node = Node::new(&[]);
    let config = node.path("pdba.toml");
    let serve = || {
        let mut command = pdba();
        command.args(["serve", "--name", "flag", "--config"]).arg(&config);
        command
    };
    fs::write(&config, "data = 'here'\nlisen = '127.0.0.1'\n").unwrap();
    run(&mut serve(), b"").fails_with(&["pdba.toml", "line 2", "lisen"]);
    fs::write(&config, "data = 'here'\npdbi-port = 70000\n").unwrap();
    run(&mut serve(), b"").fails_with(&["pdba.toml", "line 2", "70000"]);

    let text = format!(
        "\u{feff}data = 'here'\r\nname = 'file'\r\nlisten = '{}'\r\npdbi-port = 'off'\r\n",
        node.ip
    );
    fs::write(&config, text).unwrap();
    node.spawn(serve());
    eventually("the node is active", || node.is_active().then_some(()));
    assert_eq!(node.status()["name"], "flag");
    assert!(node.path("here/FORMAT").exists());
    assert!(TcpStream::connect((node.ip, 5873)).is_err());
}

#[test]
fn settings_are_checked_shown_and_reset() {
    let node = Node::started();
    node.cli(&["settings", "set", "provisoning", "off"])
        .fails_with(&["provisoning", "provisioning"]);
    node.cli(&["settings", "set", "connections_max", "0"])
        .fails_with(&["connections_max", "from 1 to"]);
    node.cli(&["settings", "add", "allow", "192.0.2.0/24"]).fails_with(&["=read or =write"]);
    node.cli(&["settings", "remove", "blocklist", "12345"])
        .fails_with(&["12345 is not on the list"]);
    node.cli(&["settings", "add", "dn_max", "1"]).fails_with(&["not a list"]);
    let added = node.cli(&["settings", "add", "allow", "192.0.2.9/24=READ"]).ok();
    assert_eq!(added, "allow = 127.0.0.0/8=write,192.0.2.0/24=read,::1/128=write\n");
    node.cli(&["settings", "reset", "allow"]).ok();
    assert_eq!(node.cli(&["settings", "get", "allow"]).ok(), "127.0.0.0/8=write,::1/128=write\n");
    assert!(
        node.cli(&["settings"])
            .ok()
            .lines()
            .any(|line| line.starts_with("ne_max") && line.contains("150000"))
    );
}

#[test]
fn the_documented_settings_and_defaults_are_the_real_ones() {
    let docs =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/settings.md"))
            .unwrap();
    let settings: serde_json::Value =
        serde_json::from_str(&Node::started().cli(&["settings", "--json"]).ok()).unwrap();
    for (name, default) in settings.as_object().unwrap() {
        assert!(
            docs.contains(&format!("| `{name}` | `{}` |", default.as_str().unwrap())),
            "{name}"
        );
    }
}

#[test]
fn the_shell_reads_a_pipe_and_names_return_codes() {
    let node = Node::started();
    let script = "# comment\nent_sub(dn 12345, rn 1)\r\n\nrtrv_sub(dn 12346)\ndisconnect()\n\
                  connect(endchar newline)\nrtrv_sub(dn 12345)";
    let replies = [
        "rsp (rc 0, data (dblevel 1))",
        "rsp (rc 1013)  # NOT_FOUND",
        "rsp (rc 0)",
        "rsp (rc 0, data (connectId 2, side active))",
        "rsp (rc 1009)  # NO_ACTIVE_TXN",
    ];
    assert_eq!(
        node.cli_with_input(&["shell"], script.as_bytes()).ok().lines().collect::<Vec<_>>(),
        replies
    );
    let table = node.cli(&["status"]).ok();
    assert!(table.lines().any(|line| line.split_whitespace().eq(["DNs", "1"])), "{table}");
}

#[test]
fn the_demo_tours_a_cluster_stays_up_and_leaves_nothing_behind() {
    let folder = tempfile::TempDir::new().unwrap();
    let shown = run(pdba().args(["demo", "--exit"]).env("TMPDIR", folder.path()), b"").ok();
    for part in [
        "A switchover makes",
        "After kill -9",
        "percent 100, numdsms 4",
        "447700900123: rn 7002, pt 1",
        "dn (id 447700900123, pt 1, rn 7002)",
    ] {
        assert!(shown.contains(part), "{shown}");
    }

    let mut demo =
        pdba().arg("demo").env("TMPDIR", folder.path()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let hosts = lines.find_map(|line| Some(line.split_once("PDBA_HOST=")?.1.to_owned())).unwrap();
    let switch = || run(pdba().args(["switchover", "--host", &hosts]), b"").success.then_some(());
    eventually("it switches over", switch);
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    run(pdba().args(["status", "--host", &hosts]), b"").fails_with(&["cannot reach"]);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}
