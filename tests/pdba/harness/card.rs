//! A `pdba dsm` process with an address of its own.

use std::fs::File;
use std::net::Ipv4Addr;
use std::process::{Child, Command};

use rand::rngs::StdRng;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;
use ureq::http::Response;

use super::http::request;
use super::{Node, Ran, eventually, pdba, run, send_signal, unique_ip};

pub struct Card {
    pub ip: Ipv4Addr,
    pub folder: TempDir,
    /// Never started. It lends the card its data folder, and what can be done to that.
    pub machine: Node,
    command: Command,
    process: Child,
}

impl Card {
    /// `name` is the CLLI and the location. Every card answers look-ups.
    pub fn start(from: &[&Node], name: &str, flags: &[&str]) -> Self {
        Self::start_with(pdba(), from, name, &[flags, &["--http-port", "6890"]].concat())
    }

    /// With `--data`, on a machine that takes faults.
    pub fn with_disk(from: &[&Node], name: &str, flags: &[&str]) -> Self {
        let mut machine = Node::new(&[]);
        machine.preload_shim();
        machine.take_faults();
        Self::on(machine, from, name, flags)
    }

    pub fn on(machine: Node, from: &[&Node], name: &str, flags: &[&str]) -> Self {
        let (mut command, data) = (pdba(), machine.path("data"));
        command.envs(machine.env.clone());
        let own = ["--data", data.to_str().unwrap(), "--http-port", "6890"];
        let mut card = Self::start_with(command, from, name, &[flags, &own].concat());
        card.machine = machine;
        card
    }

    pub fn start_with(mut command: Command, from: &[&Node], name: &str, flags: &[&str]) -> Self {
        let (ip, folder) = (unique_ip(), TempDir::new().unwrap());
        let (clli, cardloc) = name.split_once(' ').unwrap();
        let from = from.iter().map(|node| node.ip.to_string()).collect::<Vec<_>>().join(",");
        command.args(["dsm", "--from", &from, "--clli", clli, "--cardloc", cardloc]).args(flags);
        command
            .args(["--listen", &ip.to_string(), "--lookup-port", "5890"])
            .current_dir(folder.path());
        let process =
            command.stderr(File::create(folder.path().join("log")).unwrap()).spawn().unwrap();
        Self { ip, folder, machine: Node::new(&[]), command, process }
    }

    pub fn kill(&mut self) {
        _ = (self.process.kill(), self.process.wait());
    }

    pub fn has_exited(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    pub fn restart(&mut self) {
        self.kill();
        self.process = self.command.spawn().unwrap();
    }

    /// And starts again.
    pub fn lose_power(&mut self, random: &mut StdRng) {
        self.kill();
        self.machine.lose_unsynced(random);
        self.restart();
    }

    pub fn get(&self, path: &str) -> Response<String> {
        let url = format!("http://{}:6890{path}", self.ip);
        eventually("the card's HTTP port answers", || request("GET", &url, &[], b""))
    }

    pub fn health(&self) -> Value {
        serde_json::from_str(self.get("/healthz").body()).unwrap()
    }

    /// The first of this name whose labels hold `labels`.
    pub fn metric(&self, name: &str, labels: &str) -> Option<f64> {
        let page = self.get("/metrics").into_body();
        let mut lines = page.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix('{'));
        lines.find(|line| line.contains(labels))?.rsplit(' ').next()?.parse().ok()
    }

    #[track_caller]
    pub fn comes_to_have_problem(&self, text: &str) {
        let has_it = || self.health()["problems"].to_string().contains(text).then_some(());
        eventually(&format!("the card's health check says {text}"), has_it);
    }

    #[track_caller]
    pub fn comes_to_log(&self, text: &str) {
        eventually(&format!("the card logs {text}"), || self.log().contains(text).then_some(()));
    }

    pub fn lookup(&self, args: &[&str]) -> Ran {
        run(pdba().args(["lookup", "--card", &self.ip.to_string()]).args(args), b"")
    }

    /// Waits until the card gives this answer about a DN.
    #[track_caller]
    pub fn comes_to_say(&self, dn: &str, answer: &str) {
        eventually(&format!("the card says {answer}"), || {
            (self.lookup(&[dn]).stdout == format!("{dn}: {answer}\n")).then_some(())
        });
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(&self.process, signal);
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Every status that it has logged, in order.
    pub fn statuses(&self) -> Vec<String> {
        let logged = self.log();
        let statuses =
            logged.lines().filter(|line| line.contains("INFO card") && !line.contains("disk"));
        statuses
            .filter_map(|line| Some(line.split_once(" is ")?.1.split(' ').next()?.to_owned()))
            .collect()
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the log of the card at {}\n{}", self.ip, self.log());
        }
    }
}

impl Node {
    pub fn cards(&self) -> Vec<Value> {
        let listing: Value =
            serde_json::from_str(&self.cli(&["cards", "--json", "--direct"]).stdout)
                .unwrap_or_default();
        listing["cards"].as_array().cloned().unwrap_or_default()
    }

    /// Waits until this node knows `count` cards with this status and level.
    #[track_caller]
    pub fn sees_cards(&self, count: usize, status: &str, level: u64) {
        let matching = || {
            self.cards()
                .iter()
                .filter(|card| card["status"] == status && card["level"] == level)
                .count()
        };
        eventually(&format!("{count} cards are {status} at level {level}"), || {
            (matching() == count).then_some(())
        });
    }

    /// Writes one DN a level, until the database is at `level`.
    pub fn raise_level_to(&self, level: u64) {
        let (mut pdbi, levels) =
            (self.connect(), self.status()["dblevel"].as_u64().unwrap() + 1..=level);
        levels.clone().for_each(|level| pdbi.send(&format!("ent_sub(dn 88{level:06})")));
        levels.for_each(|level| {
            assert_eq!(pdbi.receive().unwrap(), format!("rsp (rc 0, data (dblevel {level}))"))
        });
    }
}
