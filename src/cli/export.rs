//! `pdba export`.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use tempfile::NamedTempFile;

use crate::client::Nodes;
use crate::net::describe;
use crate::proto::v1::ExportRequest;

#[derive(Args)]
pub(super) struct Export {
    /// Write to this file, which appears only once it is whole [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
pub(super) struct Options {
    /// pdbi, or raw text delimited by comma, pipe or space; for SDS sds-csv, sds-KIND, sds-xml or hlrr; for UDR exml [default: pdbi]
    #[arg(long)]
    format: Option<String>,
    /// Of delimited text: later or 2007 [default: later]
    #[arg(long)]
    columns: Option<String>,
    /// Of exml: MSISDN, IMSI, IMEI, MSISDN_RANGE and so on, with or without ends [default: all]
    #[arg(long, value_name = "TYPE[:FIRST-LAST]")]
    range: Option<String>,
    /// snapshot, blocking or real-time [default: snapshot]
    #[arg(long)]
    mode: Option<String>,
    /// Pack it with gzip, as is done for an output whose name ends in .gz
    #[arg(long)]
    gzip: bool,
}

impl From<Options> for ExportRequest {
    fn from(Options { format, columns, range, mode, gzip }: Options) -> Self {
        let [format, columns, range, mode] =
            [format, columns, range, mode].map(Option::unwrap_or_default);
        Self { format, columns, range, mode, gzip }
    }
}

impl Export {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let mut request = ExportRequest::from(self.options);
        request.gzip |=
            self.output.as_ref().is_some_and(|path| path.extension() == Some("gz".as_ref()));
        let is_on_screen = self.output.is_none() && io::stdout().is_terminal();
        anyhow::ensure!(
            !(request.gzip && is_on_screen),
            "gzip is not for a terminal; give --output"
        );
        let copy = async |output: &mut dyn Write| {
            let mut chunks =
                nodes.best().await?.export(request).await.map_err(describe)?.into_inner();
            while let Some(chunk) = chunks.message().await.map_err(describe)? {
                output.write_all(&chunk.data)?;
            }
            Ok(output.flush()?)
        };
        match &self.output {
            Some(path) => write_whole(path, copy).await,
            None => copy(&mut io::stdout()).await,
        }
    }
}

/// Has `fill` write a file that takes its name only once all of it is on disk.
pub(super) async fn write_whole<T>(
    path: &Path,
    fill: impl AsyncFnOnce(&mut dyn Write) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let cannot = || format!("cannot write {}", path.display());
    // Renaming over a device or a pipe would replace it.
    if path.exists() && !path.is_file() {
        return fill(&mut File::create(path).with_context(cannot)?).await;
    }
    let path = std::fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().with_context(cannot)?;
    let mut builder = tempfile::Builder::new();
    builder.prefix(".pdba-unfinished-").permissions(PermissionsExt::from_mode(0o640));
    let mut file: NamedTempFile = builder.tempfile_in(folder).with_context(cannot)?;
    let filled = tokio::select! {
        filled = fill(&mut file) => filled.with_context(|| format!("{} is not written", path.display()))?,
        () = super::stop_signal()? => anyhow::bail!("interrupted"),
    };
    file.as_file().sync_all().with_context(cannot)?;
    file.persist(&path).with_context(cannot)?;
    File::open(folder)?.sync_all()?;
    Ok(filled)
}
