//! Several nodes, named `n0`, `n1` and so on, that reach one another through proxies.

use std::ops::{Index, IndexMut};

use serde_json::Value;

use super::proxy::{PORT, Proxies};
use super::{Node, eventually};

/// Its place in [`Cluster::with_witness`].
pub const WITNESS: usize = 2;

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub proxies: Proxies,
    flags: Vec<String>,
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        &self.nodes[node]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, node: usize) -> &mut Node {
        &mut self.nodes[node]
    }
}

impl Cluster {
    /// Founders that have not been started.
    pub fn new(size: usize, flags: &[&str]) -> Self {
        let mut flags: Vec<String> = flags.iter().map(|flag| flag.to_string()).collect();
        if !flags.iter().any(|flag| flag == "--lease-ms") {
            // Other tests and their nodes compete for the processors.
            flags.extend(["--lease-ms".into(), "1000".into()]);
        }
        let mut cluster = Self { nodes: Vec::new(), proxies: Proxies::new(), flags };
        (0..size).for_each(|_| cluster.make_node());
        (0..size).for_each(|node| cluster.configure(node, "--cluster"));
        cluster
    }

    /// A node in the east, one in the west, and a witness. They have not been started.
    pub fn with_witness(flags: &[&str]) -> Self {
        Self::new(3, &[flags, &["--witness", "n2"]].concat()).at_sites(&["east", "west", "third"])
    }

    pub fn at_sites(mut self, sites: &[&str]) -> Self {
        for (node, site) in self.nodes.iter_mut().zip(sites) {
            node.flags.extend(["--site", site].map(String::from));
        }
        self
    }

    /// Running and in step, with `n0` the active.
    pub fn started(size: usize) -> Self {
        Self::new(size, &[]).start()
    }

    pub fn start(mut self) -> Self {
        self.nodes.iter_mut().for_each(Node::launch);
        self.in_step();
        // It has only a lease for each step.
        let switch = || self[0].cli(&["switchover", "--to", "n0"]).success.then_some(());
        eventually("n0 takes over", switch);
        self
    }

    fn make_node(&mut self) {
        self.nodes.push(Node::new(&[]));
        self.proxies.add(self.nodes.last().unwrap().ip);
    }

    fn configure(&mut self, node: usize, flag: &str) {
        let list = (0..self.nodes.len()).map(|node| self.entry(node)).collect::<Vec<_>>().join(",");
        let own =
            ["--name", &format!("n{node}"), flag, &list, "--grpc-port", "5874"].map(String::from);
        self[node].flags = [&own[..], &self.flags].concat();
    }

    /// One more node, which is neither a member nor started.
    pub fn grow(&mut self) -> usize {
        self.make_node();
        let node = self.nodes.len() - 1;
        self.configure(node, "--join");
        node
    }

    /// For a node that is not running. Every node has the new list from its next start.
    pub fn give_new_address(&mut self, node: usize) {
        let old = self.entry(node);
        self[node].ip = super::unique_ip();
        self.proxies.add(self[node].ip);
        let new = self.entry(node);
        let flags = self.nodes.iter_mut().flat_map(|node| &mut node.flags);
        flags.for_each(|flag| *flag = flag.replace(&old, &new));
    }

    /// A node with a copy of another's folder and its name, at an address of its own. It is not started.
    pub fn clone_of(&self, node: usize) -> Node {
        let mut clone = Node::new(&[]);
        let own = format!("n{node}={}:5874", clone.ip);
        let flags =
            self[node].flags.iter().filter(|it| !it.starts_with("--reserve") && *it != "48");
        clone.flags = flags.map(|flag| flag.replace(&self.entry(node), &own)).collect();
        clone.put_back(&self[node].copy_while_running());
        clone
    }

    /// `NAME=HOST:PORT`.
    pub fn entry(&self, node: usize) -> String {
        format!("n{node}={}:{PORT}", self[node].ip)
    }

    /// Waits until one of these nodes is the active, and gives it.
    pub fn active_among(&self, nodes: &[usize]) -> usize {
        eventually("there is an active", || {
            nodes.iter().copied().find(|node| self[*node].is_active())
        })
    }

    pub fn active(&self) -> usize {
        self.active_among(&Vec::from_iter(
            (0..self.nodes.len()).filter(|node| self[*node].is_running()),
        ))
    }

    /// Waits until every member serves the same data, and gives the active's status.
    pub fn in_step(&self) -> Value {
        eventually("every member is in step", || {
            let status = self[self.active()].cli(&["status", "--json"]).stdout;
            let status: Value = serde_json::from_str(&status).ok()?;
            let agrees = |member: &Value| {
                member["problem"].is_null()
                    && member["dblevel"] == status["dblevel"]
                    && (member["checksum"] == status["checksum"] || member["role"] == "witness")
            };
            status["members"].as_array().unwrap().iter().all(agrees).then_some(status)
        })
    }

    /// Waits until a node sees no problem with any member, and has what the active has now.
    pub fn comes_to_serve(&self, node: usize) {
        let level = self[self.active()].status()["dblevel"].as_u64();
        eventually("the node serves", || {
            let status = self[node].status();
            let is_sound = status["members"].as_array()?.iter().all(|it| it["problem"].is_null());
            (is_sound && status["dblevel"].as_u64() >= level).then_some(())
        });
    }

    /// What `viewer` says of `node`.
    pub fn member(&self, viewer: usize, node: usize) -> Value {
        let status = self[viewer].status();
        let member = status["members"]
            .as_array()
            .unwrap()
            .iter()
            .find(|member| member["name"] == format!("n{node}"));
        member.cloned().unwrap_or_default()
    }

    pub fn cut(&self, from: usize, to: usize) {
        self.proxies.cut(self[from].ip, self[to].ip);
    }

    pub fn isolate(&self, node: usize) {
        for other in 0..self.nodes.len() {
            self.cut(node, other);
            self.cut(other, node);
        }
    }

    pub fn heal(&self) {
        self.proxies.heal();
    }
}
