//! Starting programs, and waiting on them.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(1800);

/// Every port of the benchmark is on these loopback addresses.
pub fn host(number: usize) -> String {
    format!("127.58.73.{}", number + 1)
}

pub fn beside_this_program(name: &str) -> PathBuf {
    std::env::current_exe().unwrap_or_default().with_file_name(name)
}

/// On the disk of the build, since the system's temporary folder may be in memory.
pub fn folder() -> Result<TempDir> {
    // What an earlier system left unwritten must not slow the next one's fsyncs.
    rustix::fs::sync();
    Ok(tempfile::tempdir_in(beside_this_program(""))?)
}

/// A process that is killed when this is dropped, or when the benchmark dies.
pub struct Running(pub Child);

pub fn command(program: impl AsRef<Path>, args: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "KILL"]).arg(program.as_ref()).args(args.split_whitespace());
    command
}

impl Running {
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?))
    }

    pub fn kill(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }

    /// In the kernel too, and with that of its children.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let (own, mut ticks) = (self.0.id().to_string(), 0.0);
        for entry in std::fs::read_dir("/proc")?.flatten() {
            let figures = std::fs::read_to_string(entry.path().join("stat")).unwrap_or_default();
            let figures =
                Vec::from_iter(figures.rsplit(')').take(1).flat_map(str::split_whitespace));
            if entry.file_name() == *own || figures.get(1) == Some(&&*own) {
                ticks += figures[11].parse::<f64>()? + figures[12].parse::<f64>()?;
            }
        }
        Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
    }

    /// `VmRSS` for now, or `VmHWM` for the peak.
    pub fn memory_bytes(&self, field: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let kib = status.lines().find_map(|line| line.strip_prefix(field)?[1..].strip_suffix("kB"));
        Ok(kib.context("the process has ended")?.trim().parse::<f64>()? * 1024.0)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn output(command: &mut Command) -> Result<String> {
    let ran = command.output()?;
    ensure!(ran.status.success(), "{command:?}: {}", String::from_utf8_lossy(&ran.stderr));
    Ok(String::from_utf8(ran.stdout)?)
}

pub fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> Result<T> {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if let Some(value) = check() {
            return Ok(value);
        }
        sleep((started.elapsed() / 50).clamp(Duration::from_millis(1), Duration::from_millis(250)));
    }
    bail!("gave up waiting until {what}")
}

pub fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let started = Instant::now();
    work().map(|_| started.elapsed().as_secs_f64())
}

/// Says how much of the processors' time a virtual machine's host kept, since that spoils figures.
pub fn noting_theft<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let ticks = || -> Result<(f64, f64)> {
        let times = std::fs::read_to_string("/proc/stat")?;
        let times = times
            .split_whitespace()
            .skip(1)
            .take(8)
            .map(str::parse)
            .collect::<Result<Vec<f64>, _>>()?;
        Ok((times[7], times.iter().sum()))
    };
    let (before, done, after) = (ticks()?, work()?, ticks()?);
    eprintln!(
        "the host took {:.0}% of the time",
        (after.0 - before.0) / (after.1 - before.1) * 100.0
    );
    Ok(done)
}
