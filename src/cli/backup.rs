//! `pdba backup` and `pdba restore`.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;

use super::export::write_whole;
use super::say;
use crate::client::Nodes;
use crate::engine::cluster;
use crate::engine::store::{Folder, Image, Store, backup, frames};
use crate::net::describe;
use crate::proto::v1::BackupRequest;

#[derive(Args)]
pub(super) struct Backup {
    /// The file to write, which appears only once it is whole
    file: PathBuf,
    /// Read the tables in the folder of a node that cannot start, without what only its log has
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

impl Backup {
    async fn of_folder(&self, data: &Path) -> anyhow::Result<()> {
        let tables = data.join("tables");
        ensure!(tables.is_dir(), "{} holds no tables", data.display());
        let (_locked, view) = (Folder::open(data)?, Store::open(&tables)?.view());
        let head = view.head().clone();
        ensure!(!head.is_outline, "{} is a witness's folder, and holds no data", data.display());
        ensure!(!head.applied.is_empty(), "the tables in {} are empty", data.display());
        let written = write_whole(&self.file, async |file| {
            file.write_all(&backup::start(&head))?;
            for chunk in Image::new(view) {
                file.write_all(&frames::frame(&chunk?))?;
            }
            Ok(file.write_all(&frames::end())?)
        });
        written.await?;
        let caution = "unless the node stopped cleanly, it had later levels in its log";
        Ok(say!("backed up dblevel {} to {}; {caution}", head.level, self.file.display())?)
    }

    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        if let Some(data) = &self.data {
            return self.of_folder(data).await;
        }
        let mut chunks =
            nodes.best().await?.backup(BackupRequest {}).await.map_err(describe)?.into_inner();
        let written = write_whole(&self.file, async |file| {
            let mut level = 0;
            while let Some(chunk) = chunks.message().await.map_err(describe)? {
                file.write_all(&chunk.data)?;
                level = chunk.level;
            }
            Ok(level)
        });
        Ok(say!("backed up dblevel {} to {}", written.await?, self.file.display())?)
    }
}

#[derive(Args)]
pub(super) struct Restore {
    /// A file from `pdba backup`
    file: PathBuf,
    /// The data folder to fill, which must hold no database
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Mark the copy, so that no card follows it unless it is told to
    #[arg(long)]
    rehearsal: bool,
}

impl Restore {
    pub async fn run(self) -> anyhow::Result<()> {
        let restore = async {
            cluster::restore(&self.data, BufReader::new(File::open(&self.file)?), self.rehearsal)
                .await
        };
        let level =
            restore.await.with_context(|| format!("cannot restore {}", self.file.display()))?;
        Ok(say!(
            "restored dblevel {level}; `pdba serve --data {}` starts it as a cluster of one",
            self.data.display()
        )?)
    }
}
