//! The UDR data model: each request, its files, EPAP's records as profiles, and reading.

mod entities;
mod files;
mod pools;
mod portability;
mod reading;
mod requests;
mod subscribers;

use crate::harness::Node;
use crate::models::epap::transcripts::matches;

struct Udr(Node);

impl Udr {
    fn started() -> Self {
        Self(Node::started())
    }

    #[track_caller]
    fn does(&self, requests: impl AsRef<str>) {
        self.0
            .cli_with_input(&["import", "--format", "ixml", "-"], requests.as_ref().as_bytes())
            .ok();
    }

    /// The request fails with this code, and changes nothing.
    #[track_caller]
    fn refuses(&self, code: u32, request: impl AsRef<str>) {
        let (level, log) = (self.0.status()["dblevel"].clone(), self.0.path("result.log"));
        let args = ["import", "--format", "ixml", "--log", log.to_str().unwrap(), "-"];
        let ran = self.0.cli_with_input(&args, request.as_ref().as_bytes());
        let log = std::fs::read_to_string(log).unwrap();
        assert!(!ran.success && log.contains(&format!("\n[error {code} ")), "wanted {code}: {log}");
        assert_eq!(self.0.status()["dblevel"], level);
    }

    /// The record of a key, with its profile's fields written as `NAME=VALUE `.
    #[track_caller]
    fn record(&self, key: &str) -> String {
        let xml = self.0.cli(&["profile", key]).ok();
        let mut parts = xml.trim_end().split("<field name=\"");
        let start = parts.next().unwrap().to_owned();
        start
            + &String::from_iter(
                parts.map(|it| it.replacen("\">", "=", 1).replacen("</field>", " ", 1)),
            )
    }

    /// Its record has a part that is like the pattern.
    #[track_caller]
    fn shows(&self, key: &str, pattern: &str) {
        let record = self.record(key);
        assert!(matches(&format!("*{pattern}*"), &record), "wanted {pattern} in {record}");
    }

    #[track_caller]
    fn lacks(&self, key: &str) {
        self.0.cli(&["profile", key]).fails_with(&["nothing has the key"]);
    }
}
