//! pdba's nodes and cards, at their default settings.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::numbers::{FIRST_RN, IN_A_PREFIX, port};
use crate::process::{self, Running, host, output, seconds, until};
use crate::tally::Measured;
use crate::{RUNS, SECONDS};

pub const CARD: usize = 9;

pub fn pdba(args: &str) -> Command {
    process::command(process::beside_this_program("pdba"), args)
}

pub fn bench(args: &str) -> Result<Measured> {
    let said =
        output(&mut pdba(&format!("bench {args} --runs {RUNS} --seconds {SECONDS} --json")))?;
    Ok(serde_json::from_str(&said)?)
}

/// The reply to one request on a new connection.
pub fn ask(node: usize, request: &str) -> Option<String> {
    let mut socket = TcpStream::connect((host(node), 5873)).ok()?;
    socket.set_read_timeout(Some(Duration::from_secs(60))).ok()?;
    socket
        .write_all(format!("connect(txnmode single, endchar newline)\n{request}\n").as_bytes())
        .ok()?;
    BufReader::new(socket).lines().nth(1)?.ok().filter(|reply| reply.starts_with("rsp (rc 0"))
}

pub fn json(args: &str) -> Option<Value> {
    serde_json::from_str(&output(&mut pdba(&format!("{args} --json --host {}", host(0)))).ok()?)
        .ok()
}

fn write_csv(path: &Path, mut ports: impl Iterator<Item = (u64, u64)>) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    writeln!(file, "dn,rn,pt")?;
    ports.try_for_each(|(dn, rn)| writeln!(file, "{dn},{rn},1"))?;
    Ok(file.into_inner()?.sync_all()?)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    Commands,
    Csv,
    Feed,
}

pub struct Cluster {
    /// That of its nodes and cards.
    program: PathBuf,
    pub nodes: Vec<Running>,
    flags: Vec<String>,
    folder: TempDir,
}

impl Cluster {
    pub fn of(size: usize) -> Result<Self> {
        let list =
            Vec::from_iter((0..size).map(|node| format!("n{node}={}", host(node)))).join(",");
        Self::with(vec![format!("--cluster {list}"); size])
    }

    /// With node 0 the active.
    pub fn with(flags: Vec<String>) -> Result<Self> {
        Self::run_by(process::beside_this_program("pdba"), flags)
    }

    pub fn run_by(program: PathBuf, flags: Vec<String>) -> Result<Self> {
        let (nodes, folder) = (Vec::new(), process::folder()?);
        let mut cluster = Self { program, nodes, flags: Vec::new(), folder };
        flags.into_iter().try_for_each(|flags| cluster.add(flags))?;
        until("node 0 is the active", || ask(0, "switchover(side active)"))?;
        cluster.wait_until_in_step()?;
        Ok(cluster)
    }

    pub fn add(&mut self, flags: String) -> Result<()> {
        self.flags.push(flags);
        self.start(self.nodes.len()).map(|node| self.nodes.push(node))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn start(&self, node: usize) -> Result<Running> {
        let args =
            format!("serve --name n{node} --listen {} {} --data", host(node), self.flags[node]);
        Running::start(process::command(&self.program, &args).arg(self.path(&format!("n{node}"))))
    }

    pub fn wait_until_in_step(&self) -> Result<()> {
        until("the nodes are in step", || {
            let status = json("status")?;
            let members = status["members"].as_array()?;
            let is_in_step = |it: &Value| {
                it["problem"].is_null()
                    && (it["checksum"] == status["checksum"] || it["role"] == "witness")
            };
            (members.len() == self.nodes.len() && members.iter().all(is_in_step)).then_some(())
        })
    }

    /// Kills node 0, and starts it again once another has taken a write. Gives the seconds until that.
    pub fn fail_over(&mut self) -> Result<f64> {
        self.nodes[0].kill();
        let write = format!("ent_sub(dn {})", rand::random_range(1u64 << 40..1 << 41));
        let took = seconds(|| until("writes resume", || ask(1, &write).or_else(|| ask(2, &write))));
        self.nodes[0] = self.start(0)?;
        took
    }

    pub fn dns(&self) -> Result<u64> {
        until("the active answers", || json("status")?["counts"]["dn"].as_u64())
    }

    /// Imports until there are `dns`, and gives the DNs a second.
    pub fn import(&self, dns: u64) -> Result<f64> {
        let after = self.dns()?;
        Ok((dns - after) as f64
            / self.import_file(&format!("--after {after} --dns {}", dns - after))?)
    }

    /// The same numbers in ascending order, as an export has them, for a cluster that has none yet.
    pub fn import_sorted(&self, dns: u64) -> Result<f64> {
        // Each prefix has a byte for every number, which says how far its RN is past this.
        const NO_RN: u64 = FIRST_RN - 1;
        let mut prefixes = BTreeMap::new();
        for (dn, rn) in (0..dns).map(port) {
            let rns = prefixes.entry(dn / IN_A_PREFIX);
            let rns = rns.or_insert_with(|| vec![0u8; IN_A_PREFIX as usize]);
            rns[(dn % IN_A_PREFIX) as usize] = (rn - NO_RN) as u8;
        }
        let (path, mut took) = (self.path("ports.csv"), 0.0);
        for (prefix, rns) in prefixes {
            let ported = (prefix * IN_A_PREFIX..).zip(rns).filter(|(_, rn)| *rn > 0);
            write_csv(&path, ported.map(|(dn, rn)| (dn, NO_RN + u64::from(rn))))?;
            took += seconds(|| output(pdba(&format!("import --host {}", host(0))).arg(&path)))?;
        }
        std::fs::remove_file(path)?;
        ensure!(self.dns()? == dns, "the imports have left another count of numbers");
        Ok(dns as f64 / took)
    }

    /// The same as [`Self::import`] for a cluster that has none yet.
    pub fn import_as(&self, layout: Layout, dns: u64) -> Result<f64> {
        if layout == Layout::Commands {
            return self.import(dns);
        }
        let (path, feed) = (self.path("ports.csv"), self.path("feed.toml"));
        write_csv(&path, (0..dns).map(port))?;
        let mut import = pdba(&format!("import --host {}", host(0)));
        if layout == Layout::Feed {
            let fields = ["dn", "rn", "pt"].map(|it| format!("{it} = '{{{{ row.{it} }}}}'\n"));
            std::fs::write(&feed, format!("mode = 'add'\n[fields]\n{}", fields.concat()))?;
            import.arg("--feed").arg(feed);
        }
        let took = seconds(|| output(import.arg(path)))?;
        ensure!(self.dns()? == dns, "the import has left another count of numbers");
        Ok(dns as f64 / took)
    }

    /// Gives the seconds, without those for making the file.
    pub fn import_file(&self, args: &str) -> Result<f64> {
        let file = self.path("ports");
        output(pdba(&format!("bench file {args}")).stdout(File::create(&file)?))?;
        File::open(&file)?.sync_all()?;
        let took = seconds(|| output(pdba(&format!("import --host {}", host(0))).arg(&file)))?;
        std::fs::remove_file(file)?;
        Ok(took)
    }

    /// Returns at its first answer.
    pub fn card_with_disk(&self) -> Result<Running> {
        let (node, own) = (host(0), host(CARD));
        let args = format!(
            "dsm --from {node} --clli disk --cardloc 1 --listen {own} --lookup-port 5890 --data"
        );
        let card = Running::start(pdba(&args).arg(self.path("card")))?;
        until("the card answers", || {
            output(&mut pdba(&format!("lookup 10000 --card {own}"))).ok()
        })?;
        Ok(card)
    }

    /// Returns once they have loaded. Only a single card answers look-ups.
    pub fn cards(&self, clli: &str, count: usize) -> Result<Running> {
        let port = if count == 1 { "--lookup-port 5890" } else { "" };
        let args = format!(
            "dsm --from {} --clli {clli} --cardloc 1 --cards {count} --listen {} {port}",
            host(0),
            host(CARD)
        );
        let cards = Running::start(&mut process::command(&self.program, &args))?;
        let is_loaded = |card: &&Value| card["clli"] == clli && card["status"] == "coherent";
        until("the cards have loaded", || {
            (json("cards")?["cards"].as_array()?.iter().filter(is_loaded).count() == count)
                .then_some(())
        })?;
        Ok(cards)
    }
}
