//! Somebody else's program, running beside a test.

use std::fs::File;
use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

pub struct Peer {
    process: Child,
    output: NamedTempFile,
}

/// It is also looked for where daemons are.
pub fn program(name: &str) -> Command {
    let mut command = Command::new(name);
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
    command
}

/// One of those in `tests/requirements.txt`, or `python` itself.
pub fn python_tool(name: &str) -> Command {
    let folder =
        std::env::var("PDBA_PYTHON").expect("PDBA_PYTHON is what scripts/python-tools prints");
    let mut command = Command::new(format!("{folder}/{name}"));
    command
        .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
        .env("NO_PROXY", "*");
    command
}

impl Peer {
    pub fn start(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(output.path()).unwrap();
        let process = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn().unwrap();
        Self { process, output }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap()).into()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = (self.process.kill(), self.process.wait());
        if std::thread::panicking() {
            eprintln!("--- the output of a peer\n{}", self.output());
        }
    }
}
