//! Having tshark decode messages.

use crate::harness::{program, run};

/// `carrier` tells text2pcap what they travel in. It fails on any warning.
#[track_caller]
pub fn decodes(messages: &[Vec<u8>], carrier: &str, protocol: &str) {
    let line = |message: &Vec<u8>| {
        format!("0000{}\n", String::from_iter(message.iter().map(|octet| format!(" {octet:02x}"))))
    };
    let (folder, dump) =
        (tempfile::tempdir().unwrap(), String::from_iter(messages.iter().map(line)));
    let file = folder.path().join("all.pcap");
    run(program("text2pcap").args(carrier.split(' ')).arg("-").arg(&file), dump.as_bytes()).ok();
    assert_eq!(matching(&file, protocol).lines().count(), messages.len());
    assert_eq!(matching(&file, WARNINGS), "");
}

pub const WARNINGS: &str = "_ws.malformed || _ws.expert.severity >= warning";

/// A line for each packet that the filter passes.
pub fn matching(file: &std::path::Path, filter: &str) -> String {
    let mut tshark = program("tshark");
    tshark.args(["-n", "-o", "inap.ssn:241", "-o", "gsm_map.ericsson.proprietary.extensions:TRUE"]);
    tshark.args(["-T", "fields", "-e", "_ws.col.Info", "-e", "_ws.expert.message", "-Y", filter]);
    run(tshark.arg("-r").arg(file), b"").ok()
}
