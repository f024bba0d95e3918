//! A `pdba dsm` process with an address of its own.

use std::fs::File;
use std::net::Ipv4Addr;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::{Node, Ran, eventually, pdba, run, unique_ip};

pub struct Card {
    pub ip: Ipv4Addr,
    pub folder: TempDir,
    command: Command,
    process: Child,
}

impl Card {
    /// `name` is the CLLI and the location. Every card answers look-ups.
    pub fn start(from: &[&Node], name: &str, flags: &[&str]) -> Self {
        Self::start_with(pdba(), from, name, flags)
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
        Self { ip, folder, command, process }
    }

    pub fn restart(&mut self) {
        _ = (self.process.kill(), self.process.wait());
        self.process = self.command.spawn().unwrap();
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
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Every status that it has logged, in order.
    pub fn statuses(&self) -> Vec<String> {
        let logged = self.log();
        let statuses = logged.lines().filter(|line| line.contains("INFO card"));
        statuses
            .filter_map(|line| Some(line.split_once(" is ")?.1.split(' ').next()?.to_owned()))
            .collect()
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        _ = (self.process.kill(), self.process.wait());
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
