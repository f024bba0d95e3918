//! `pdba completions` and `pdba man`, both made from the command line's own description.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use clap_complete::Shell;

use super::help;

#[derive(Args)]
pub(super) struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> anyhow::Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut help::command(), "pdba", &mut script);
        Ok(std::io::stdout().write_all(&script)?)
    }
}

#[derive(Args)]
pub(super) struct Man {
    /// Such as /usr/local/share/man/man1. It is made if it is missing
    folder: PathBuf,
}

impl Man {
    pub fn run(self) -> anyhow::Result<()> {
        std::fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(help::command(), &self.folder))
            .with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}
