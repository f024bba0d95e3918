//! `pdba shell`: PDBI requests from a prompt or a pipe, with a name put to each return code.

mod completion;

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};
use tokio::io::AsyncReadExt;

use super::say;
use crate::client::{Nodes, Reply, Tunnel};
use crate::models::{Dialect, REQUEST_BYTES_MAX, VERBS, Verb, split_pdbi_line};
use crate::proto::pdbi::Code;
use crate::text::Lines;
use crate::values::{Keyword, Numbered};
use completion::Completion;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The dialect of PDBI
    #[arg(long, default_value = "epap", value_parser = Dialect::WORDS.to_vec())]
    dialect: String,
}

struct Shell<'a> {
    dialect: String,
    nodes: &'a Nodes,
    /// Opened by the first request, so that a script may bring its own `connect`.
    tunnel: Option<Tunnel>,
}

pub(super) async fn run(nodes: &Nodes, options: Options) -> anyhow::Result<()> {
    nodes.best().await?;
    let mut shell = Shell { dialect: options.dialect, nodes, tunnel: None };
    if std::io::stdin().is_terminal() { shell.prompt().await } else { shell.read_pipe().await }
}

/// A reply, with the name of its code after it unless that is 0.
pub(super) fn annotated(reply: &Reply) -> String {
    match reply.code().filter(|code| *code != Code::Success) {
        Some(code) => format!("{}  # {}", reply.text, code.name()),
        None => reply.text.clone(),
    }
}

impl Shell<'_> {
    async fn prompt(&mut self) -> anyhow::Result<()> {
        let config =
            Config::builder().completion_type(CompletionType::List).auto_add_history(true).build();
        let mut editor = Editor::<Completion, FileHistory>::with_config(config)?;
        editor.set_helper(Some(Completion));
        let history = history_path();
        // A shell works without its history, as on a read-only home folder.
        _ = history.as_ref().map(|path| editor.load_history(path));
        say!("Type PDBI requests. Tab completes, help lists them, Ctrl-D leaves.")?;
        loop {
            let line = match tokio::task::block_in_place(|| editor.readline("pdbi> ")) {
                Ok(line) => line,
                Err(ReadlineError::Interrupted) => continue,
                Err(ReadlineError::Eof) => return Ok(()),
                Err(error) => return Err(error.into()),
            };
            _ = history.as_ref().map(|path| editor.append_history(path));
            match self.run_line(&line).await {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(error) => {
                    self.tunnel = None;
                    eprintln!("{error:#}; the next request connects again");
                }
            }
        }
    }

    async fn read_pipe(&mut self) -> anyhow::Result<()> {
        let mut lines = Lines::new(REQUEST_BYTES_MAX);
        let mut buffer = vec![0; 16 << 10];
        loop {
            let read = tokio::io::stdin().read(&mut buffer).await?;
            for line in lines.push(&buffer[..read], read == 0)? {
                ensure!(!line.too_long, "line {} is longer than a request may be", line.number);
                if !self
                    .run_line(&line.text)
                    .await
                    .with_context(|| format!("line {}", line.number))?
                {
                    return Ok(());
                }
            }
            if read == 0 {
                return Ok(());
            }
        }
    }

    /// Says whether to go on.
    async fn run_line(&mut self, line: &str) -> anyhow::Result<bool> {
        for request in split_pdbi_line(line) {
            let word =
                request.split(['(', ' ', '\t']).next().unwrap_or_default().to_ascii_lowercase();
            match word.as_str() {
                "exit" | "quit" => return Ok(false),
                "help" => VERBS.iter().try_for_each(|verb| say!("{}", usage(verb)))?,
                _ => self.ask(&word, request).await?,
            }
        }
        Ok(true)
    }

    async fn ask(&mut self, verb: &str, request: &str) -> anyhow::Result<()> {
        let tunnel = match &mut self.tunnel {
            Some(tunnel) => tunnel,
            None => {
                let mut tunnel = Tunnel::open(&mut self.nodes.best().await?).await?;
                if verb != "connect" {
                    let connect =
                        format!("connect(txnmode single, rspsize 32, dialect {})", self.dialect);
                    let reply = tunnel.ask(&connect).await?;
                    ensure!(
                        reply.code() == Some(Code::Success),
                        "cannot connect: {}",
                        annotated(&reply)
                    );
                }
                self.tunnel.insert(tunnel)
            }
        };
        tunnel.send(request).await?;
        loop {
            let reply = tunnel.receive().await?;
            say!("{}", annotated(&reply))?;
            if reply.is_final() {
                if verb == "disconnect"
                    && matches!(reply.code(), Some(Code::Success | Code::ActiveTxn))
                {
                    self.tunnel = None;
                }
                return Ok(());
            }
        }
    }
}

fn usage(verb: &Verb) -> String {
    format!(
        "{}({})",
        verb.name,
        verb.params().map(|param| param.label).collect::<Vec<_>>().join(", ")
    )
}

fn history_path() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let folder = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("pdba");
    std::fs::create_dir_all(&folder).ok()?;
    Some(folder.join("history"))
}
