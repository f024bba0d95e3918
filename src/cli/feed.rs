//! `pdba feed`, and reading a feed's files for the commands that take one.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::Subcommand;

use super::say;
use crate::bulk::{self, Content};
use crate::proto::v1 as pb;
use crate::text;

const FILE_BYTES_MAX: u64 = 3 << 20;

#[derive(Subcommand)]
pub(super) enum Feed {
    /// Print a first draft of a feed for a file, with its columns and some of their values
    Guess {
        /// Delimited text, XML or xlsx, which may be in a zip or packed with gzip
        file: PathBuf,
        /// The file in a zip, or the sheet, if there are several
        #[arg(long, value_name = "NAME")]
        member: Option<String>,
    },
}

impl Feed {
    pub fn run(self) -> anyhow::Result<()> {
        let Self::Guess { file, member } = self;
        let name = file.display().to_string();
        let opened = File::open(&file).with_context(|| format!("cannot open {name}"))?;
        ensure!(opened.metadata()?.is_file(), "{name} is no plain file");
        let draft = Content::of_file(opened, &name, member.as_deref())
            .and_then(|content| bulk::guess(&content));
        Ok(say!("{}", draft.context(name)?.trim_end())?)
    }
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let (name, mut bytes) = (path.display(), Vec::new());
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= FILE_BYTES_MAX, "{name} is longer than 3 MiB");
    Ok(text::encoding_of(&*bytes)?.decode(&bytes).0.into())
}

/// With the files that it names as tables, which are sought beside it.
pub(super) fn read(path: &Path) -> anyhow::Result<pb::Feed> {
    let mut feed =
        pb::Feed { name: path.display().to_string(), text: read_text(path)?, ..Default::default() };
    for name in bulk::table_files(&feed).map_err(|why| anyhow!(why))? {
        let table = read_text(&path.with_file_name(&name))
            .with_context(|| format!("a table of the feed {}", feed.name))?;
        feed.tables.insert(name, table);
    }
    Ok(feed)
}

/// `FILE`, or `PATTERN=FILE`.
pub(super) fn read_with_pattern(argument: &str) -> anyhow::Result<pb::Feed> {
    let split = argument.split_once('=').filter(|_| !Path::new(argument).is_file());
    let (pattern, path) = split.unwrap_or(("", argument));
    Ok(pb::Feed { pattern: pattern.into(), ..read(path.as_ref())? })
}
