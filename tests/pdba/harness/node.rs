//! A `pdba serve` process with a folder and an address of its own.

use std::fs::File;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Pdbi, Ran, eventually, pdba, pdba_at, run, send_signal, this_build, unique_ip};

pub struct Node {
    pub ip: Ipv4Addr,
    /// What it serves with.
    pub program: PathBuf,
    pub flags: Vec<String>,
    /// Given to every other command.
    pub cli_flags: Vec<String>,
    pub env: Vec<(&'static str, PathBuf)>,
    folder: TempDir,
    process: Option<Child>,
}

impl Node {
    /// A node that has not been started.
    pub fn new(flags: &[&str]) -> Self {
        let flags = flags.iter().map(|flag| flag.to_string()).collect();
        Self {
            ip: unique_ip(),
            program: this_build(),
            flags,
            cli_flags: Vec::new(),
            env: Vec::new(),
            folder: TempDir::new().unwrap(),
            process: None,
        }
    }

    pub fn started() -> Self {
        let mut node = Self::new(&[]);
        node.start();
        node
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn serve(&self) -> Command {
        let mut command = pdba_at(&self.program);
        command.args(["serve", "--listen", &self.ip.to_string(), "--data"]).arg(self.path("data"));
        command.args(&self.flags).envs(self.env.clone());
        command
    }

    pub fn spawn(&mut self, command: Command) {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        self.spawn_logging_to(command, log);
    }

    pub fn spawn_logging_to(&mut self, mut command: Command, log: impl Into<Stdio>) {
        assert!(self.process.is_none());
        self.process = Some(command.stderr(log).spawn().unwrap());
    }

    /// Starts the node and waits until it answers.
    pub fn launch(&mut self) {
        self.spawn(self.serve());
        eventually("the node answers", || {
            assert!(!self.has_exited(), "the node has exited");
            self.cli(&["settings", "--direct"]).success.then_some(())
        });
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn wipe(&self) {
        for entry in std::fs::read_dir(self.path("data")).unwrap() {
            let path = entry.unwrap().path();
            std::fs::remove_file(&path).or_else(|_| std::fs::remove_dir_all(&path)).unwrap();
        }
    }

    /// Must come before the node starts, for [`Self::set_fault`].
    pub fn take_faults(&mut self) {
        std::fs::create_dir(self.path("faults")).unwrap();
        self.env.push(("PDBA_FAULTS", self.path("faults")));
    }

    pub fn set_fault(&self, name: &str) {
        File::create(self.path("faults").join(name)).unwrap();
    }

    pub fn clear_fault(&self, name: &str) {
        std::fs::remove_file(self.path("faults").join(name)).unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.process.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    pub fn peak_memory_mib(&self) -> u64 {
        let path = format!("/proc/{}/status", self.process.as_ref().unwrap().id());
        let status = std::fs::read_to_string(path).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        kib.unwrap().trim().parse::<u64>().unwrap() >> 10
    }

    /// Starts the node and waits until it is the active.
    pub fn start(&mut self) {
        self.launch();
        eventually("the node is active", || (self.status()["side"] == "active").then_some(()));
    }

    pub fn is_active(&self) -> bool {
        self.cli_with_input(&["shell", "--direct"], b"status()").stdout.contains("side active")
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.process.as_ref().unwrap(), signal);
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status =
            eventually("the node exits", || self.process.as_mut().unwrap().try_wait().unwrap());
        self.process = None;
        status
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn cli(&self, args: &[&str]) -> Ran {
        self.cli_with_input(args, b"")
    }

    pub fn cli_with_input(&self, args: &[&str], input: &[u8]) -> Ran {
        run(pdba().args(args).args(["--host", &self.ip.to_string()]).args(&self.cli_flags), input)
    }

    #[track_caller]
    pub fn set(&self, name: &str, value: &str) {
        self.cli(&["settings", "set", name, value]).ok();
    }

    #[track_caller]
    pub fn import(&self, commands: &str) {
        self.cli_with_input(&["import", "-"], commands.as_bytes()).ok();
    }

    /// Waits until the node has raised this alarm, and gives its text.
    #[track_caller]
    pub fn raises(&self, name: &str) -> String {
        eventually(&format!("the alarm {name} is raised"), || {
            let alarms = self.cli(&["alarms", "--direct", "--json"]).stdout;
            let alarms: Vec<serde_json::Value> = serde_json::from_str(&alarms).ok()?;
            Some(alarms.iter().find(|alarm| alarm["name"] == name)?["text"].as_str()?.into())
        })
    }

    #[track_caller]
    pub fn comes_to_log(&self, text: &str) {
        eventually(&format!("the node logs {text}"), || self.log().contains(text).then_some(()));
    }

    /// [`Self::copy_folder`] at one instant, as a snapshot of its machine would.
    pub fn copy_while_running(&self) -> PathBuf {
        self.signal(Signal::STOP);
        let copy = self.copy_folder();
        self.signal(Signal::CONT);
        copy
    }

    /// Stops it with SIGTERM.
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// The commands of an export, without its comments.
    pub fn export(&self) -> Vec<String> {
        self.cli(&["export"])
            .ok()
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(Into::into)
            .collect()
    }

    #[track_caller]
    pub fn status(&self) -> serde_json::Value {
        serde_json::from_str(&self.cli(&["status", "--json"]).ok()).unwrap()
    }

    /// A socket to the PDBI port that has sent nothing yet.
    pub fn socket(&self) -> Pdbi {
        Pdbi::open(Ipv4Addr::LOCALHOST, self.ip).unwrap()
    }

    /// A connection in single transaction mode.
    #[track_caller]
    pub fn connect(&self) -> Pdbi {
        let mut pdbi = self.socket();
        pdbi.ok("connect(txnmode single)");
        pdbi
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
        if std::thread::panicking() && !self.log().is_empty() {
            eprintln!("--- the log of {}\n{}", self.ip, self.log());
        }
    }
}
