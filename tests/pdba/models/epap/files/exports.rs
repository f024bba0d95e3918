//! The modes of an export, while others write.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStdout, Stdio};

use crate::harness::{Node, eventually, field, pdba};

/// Its export is larger than all the buffers on the way, and ends with an IMEI block.
fn large() -> Node {
    let node = Node::started();
    let imsis = String::from_iter((0..8).map(|imsi| format!(", imsi 26201000000000{imsi}")));
    node.import(&String::from_iter(
        (0..50_000).map(|imei| format!("ent_eir(imei 350000000{imei:05}, black yes{imsis})\n")),
    ));
    node
}

/// An export that has begun, and that nobody reads.
fn stalled(node: &Node, mode: &str) -> (Child, BufReader<ChildStdout>, String) {
    let mut command = pdba();
    command.args(["export", "--mode", mode, "--host", &node.ip.to_string()]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let (mut output, mut first) = (BufReader::new(child.stdout.take().unwrap()), String::new());
    output.read_line(&mut first).unwrap();
    (child, output, first)
}

/// The rest of it, and whether it succeeded.
fn finish((mut child, mut output, _): (Child, BufReader<ChildStdout>, String)) -> (String, bool) {
    let mut rest = String::new();
    output.read_to_string(&mut rest).unwrap();
    (rest, child.wait().unwrap().success())
}

#[test]
fn each_mode_treats_writes_as_it_says() {
    const WRITE: &str =
        "ent_eir(bimei 99000000000000, eimei 99000000000009, white no, gray no, black yes)";
    let node = large();
    let (mut pdbi, level) = (node.connect(), node.status()["dblevel"].as_u64().unwrap());

    let blocking = stalled(&node, "blocking");
    assert_eq!(blocking.2, format!("# pdba export: format pdbi; mode blocking; dblevel {level}\n"));
    assert_eq!(pdbi.ask(WRITE), "rsp (rc 1005, data (id 0, ip 127.0.0.1, port 0))");
    assert!(finish(blocking).1);

    let (snapshot, real_time) = (stalled(&node, "snapshot"), stalled(&node, "real-time"));
    pdbi.ok(WRITE);
    assert!(
        finish(snapshot).0.ends_with(&format!("# IMEI blocks\n# end of export: dblevel {level}\n"))
    );
    assert!(
        finish(real_time)
            .0
            .ends_with(&format!("{WRITE}\n# end of export: dblevel {}\n", level + 1))
    );

    node.set("stall_timeout_s", "1");
    let unread = stalled(&node, "blocking");
    eventually("writes go on", || {
        (field(&pdbi.ask("ent_sub(dn 10001)"), "rc") == Some("0")).then_some(())
    });
    let (rest, succeeded) = finish(unread);
    assert!(!succeeded && !rest.contains("# end of export"));
}
