//! One run: three nodes, a card and the clients, the faults in turn, and then the verdict.

use std::collections::HashSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::check::{check, check_card};
use super::clients::Clients;
use super::history::{Value, marker_dn};
use super::nemesis::Fault;
use crate::harness::{Card, Cluster, Node, SmallDisk, eventually, field, pdba_at, this_build};

pub const VOTERS: usize = 3;
pub const LEASE: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub struct Plan {
    pub seed: u64,
    pub faults: Vec<Fault>,
    /// Whether the last of the voters is a witness.
    pub has_witness: bool,
    pub planted: &'static [&'static str],
    /// The program that the nodes and the card begin with, unless it is this build.
    pub release: Option<PathBuf>,
}

pub struct Run {
    pub plan: Plan,
    pub random: StdRng,
    pub clients: Arc<Clients>,
    threads: Vec<JoinHandle<()>>,
    pub card: Card,
    pub cluster: Cluster,
    /// It is in the card's list, but no member, and runs only during a fault.
    pub stranger: Node,
    /// One for each voter, if the plan fills any.
    pub disks: Vec<SmallDisk>,
    /// How often a node's files have been damaged on purpose.
    pub harms: usize,
    /// When each fault began.
    diary: String,
    keeps_evidence: bool,
}

impl Run {
    pub fn start(plan: Plan) -> Self {
        let flags = ["--lease-ms", &LEASE.as_millis().to_string(), "--log-mib", "0"];
        let mut cluster = match plan.has_witness {
            true => Cluster::with_witness(&flags),
            // Every other run has a site to keep its failovers at.
            false if plan.seed % 2 == 1 => {
                Cluster::new(VOTERS, &flags).at_sites(&["east", "east", "west"])
            }
            false => Cluster::new(VOTERS, &flags),
        };
        let program = plan.release.clone().unwrap_or_else(this_build);
        let mut disks = Vec::new();
        for node in &mut cluster.nodes {
            node.program.clone_from(&program);
            node.preload_shim();
            node.take_faults();
            disks.extend(plan.faults.contains(&Fault::FullDisk).then(|| SmallDisk::under(node)));
            node.launch();
        }
        for [name, value] in [["durability_timeout_ms", "1000"], ["txn_commands_max", "10000"]] {
            let set = ["settings", "set", name, value];
            eventually("there is an active", || cluster[0].cli(&set).success.then_some(()));
        }
        cluster.in_step();
        let stranger = Node::new(&[]);
        let listed = Vec::from_iter(cluster.nodes.iter().chain([&stranger]));
        let card = match &plan.release {
            Some(release) => Card::start_with(pdba_at(release), &listed, "east 0001", &[]),
            None => Card::with_disk(&listed, "east 0001", &[]),
        };
        for node in cluster.nodes.iter().chain(plan.release.is_none().then_some(&card.machine)) {
            plan.planted.iter().for_each(|bug| node.set_fault(bug));
        }

        let clients = Arc::new(Clients::new(cluster.nodes.iter().map(|node| node.ip).collect()));
        let spawn = |work: Box<dyn FnOnce(&Clients) + Send>| {
            let clients = clients.clone();
            std::thread::spawn(move || work(&clients))
        };
        let (seed, card_ip) = (plan.seed, card.ip);
        let writer = |n: u64| spawn(Box::new(move |it| it.write(seed * 4 + n, n < 2)));
        let reader = |node| spawn(Box::new(move |it| it.read(node)));
        let mut threads: Vec<_> = (0..4).map(writer).chain((0..VOTERS).map(reader)).collect();
        threads.push(spawn(Box::new(move |it| it.look_up(card_ip))));
        // The last release has no HTTP API.
        threads.extend(
            plan.release.is_none().then(|| spawn(Box::new(move |it| it.write_over_http(!seed)))),
        );
        let (random, diary) = (StdRng::seed_from_u64(seed), String::new());
        Self {
            plan,
            random,
            clients,
            threads,
            card,
            cluster,
            stranger,
            disks,
            harms: 0,
            diary,
            keeps_evidence: false,
        }
    }

    pub fn note(&mut self, fault: Fault) {
        writeln!(self.diary, "{} {fault:?}", self.clients.now()).unwrap();
    }

    pub fn writes_go_on(&self) {
        let acknowledged = || self.clients.acknowledged.load(Ordering::Relaxed);
        let before = acknowledged();
        eventually("writes go on", || (acknowledged() > before + 15).then_some(()));
    }

    pub fn all_serve(&self) {
        eventually("every node serves", || {
            let status = self.cluster[0].cli(&["status", "--json"]).stdout;
            let status: serde_json::Value = serde_json::from_str(&status).ok()?;
            let members = status["members"].as_array().filter(|all| all.len() >= VOTERS)?;
            members.iter().all(|member| member["problem"].is_null()).then_some(())
        });
    }

    /// The error is the promise that was broken.
    pub fn finish(mut self) -> Result<(), String> {
        self.writes_go_on();
        for fault in self.plan.faults.clone() {
            self.inflict(fault);
            self.writes_go_on();
            self.all_serve();
        }
        self.clients.stopped.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let verdict = self.judge();
        self.keeps_evidence = verdict.is_err() && self.plan.planted.is_empty();
        verdict
    }

    fn judge(&self) -> Result<(), String> {
        let (first, last) = (marker_dn(0), marker_dn(999_999_999));
        let listing = format!("rtrv_sub(bdn {first}, edn {last})");
        // A write that timed out may still be on its way, so the listing must be at a standstill.
        let (level, listing) = eventually("the cluster comes to rest", || {
            let level = self.cluster.in_step()["dblevel"].as_u64()?;
            let listing = self.cluster[0].cli_with_input(&["shell"], listing.as_bytes()).stdout;
            (listing.contains("rc 0") && self.cluster.in_step()["dblevel"] == level)
                .then_some((level, listing))
        });
        let marked = |item| field(item, "rn").map(|value| value.parse::<Value>().unwrap());
        let present: HashSet<_> = listing.split("dn (").filter_map(marked).collect();
        let history = self.clients.history.lock().unwrap();
        check(&history, &present, level)?;
        // The card of an earlier release has no disk.
        if self.plan.release.is_none() {
            check_card(&history)?;
        }

        // A card compares its checksum with the node's at every level.
        self.cluster[0].sees_cards(1, "coherent", level);
        let statuses = self.card.statuses();
        if statuses.iter().any(|status| !["loading", "resync", "coherent"].contains(&&**status)) {
            return Err(format!("the card has been {statuses:?}"));
        }
        if self.plan.planted.is_empty() {
            self.check_healings()?;
        }
        self.cluster[0].cli(&["verify"]).ok();
        eprintln!("seed {}: {} operations, {level} levels", self.plan.seed, history.len());
        Ok(())
    }

    /// A node that takes a crash for damage heals, but would not if the others did the same.
    fn check_healings(&self) -> Result<(), String> {
        let healings =
            self.cluster.nodes.iter().map(|it| it.log().matches("starting afresh").count());
        let (healings, harms) = (healings.sum::<usize>(), self.harms);
        let excess = || format!("nodes have started afresh {healings} times, for {harms} harms");
        (healings <= harms).then_some(()).ok_or_else(excess)
    }

    fn keep_evidence(&self) -> std::io::Result<()> {
        let name = format!(
            "faults-{}{}",
            self.plan.seed,
            if self.plan.has_witness { "-witness" } else { "" }
        );
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        _ = std::fs::remove_dir_all(&folder);
        std::fs::create_dir_all(&folder)?;
        std::fs::write(folder.join("plan"), format!("{:?}\n{}", self.plan, self.diary))?;
        let history = self.clients.history.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        std::fs::write(
            folder.join("history"),
            String::from_iter(history.iter().map(|it| format!("{it:?}\n"))),
        )?;
        std::fs::write(folder.join("card.log"), self.card.log())?;
        for (place, node) in self.cluster.nodes.iter().enumerate() {
            Command::new("cp")
                .arg("-rL")
                .arg(node.path("."))
                .arg(folder.join(format!("n{place}")))
                .status()?;
        }
        eprintln!("the plan, history and data of the failed run are in {}", folder.display());
        Ok(())
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.clients.stopped.store(true, Ordering::Relaxed);
        if self.keeps_evidence || std::thread::panicking() {
            _ = self.keep_evidence().inspect_err(|error| eprintln!("cannot keep the run: {error}"));
        }
    }
}
