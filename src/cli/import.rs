//! `pdba import`.

use std::convert::Infallible;
use std::io::{IsTerminal, Write, stderr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::export::write_whole;
use super::{feed, say, time};
use crate::bulk::{Packer, log};
use crate::client::{JobCalls, Nodes};
use crate::engine::store::blocking;
use crate::net::describe;
use crate::proto::v1::job::{State, Work};
use crate::proto::v1::{self as pb, ImportFailure, Job, StartImportRequest, UploadRequest};
use crate::text::{excerpt, printable};
use jiff::Timestamp;

const SHOWN_CHARS_MAX: usize = 120;
const POLL_INTERVAL_MAX: Duration = Duration::from_millis(100);
/// With no terminal to draw a bar on, progress is a line this often.
const PROGRESS_LINE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Args)]
pub(super) struct Import {
    /// PDBI commands, delimited text, CSV, xlsx or XML, which may be in a zip or packed with gzip; - for standard input
    file: PathBuf,
    #[command(flatten)]
    options: Options,
    /// Read the file as this TOML file says; `pdba feed guess` drafts one
    #[arg(long, value_name = "FILE", conflicts_with_all = ["format", "dialect", "update", "ignore_columns"])]
    feed: Option<PathBuf>,
    /// Let a sync remove more than its feed's remove_percent_max
    #[arg(long, requires = "feed")]
    force: bool,
    /// Check the file now, and apply it at a time such as 2027-01-31T03:00Z. It waits for that only with --log
    #[arg(long, value_name = "TIME", value_parser = coming_time, conflicts_with = "dry_run")]
    at: Option<u64>,
    /// Write the result log to this file too
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Return once the cluster has the file; `pdba jobs` shows how it goes
    #[arg(long, conflicts_with = "log")]
    detach: bool,
}

#[derive(Args, Default)]
pub(super) struct Options {
    /// pdbi, delimited or csv; for SDS sds-xml, sds-csv or sds-KIND; for UDR ixml [default: by the file's name and start]
    #[arg(long)]
    format: Option<String>,
    /// epap, udr or full [default: epap]
    #[arg(long)]
    dialect: Option<String>,
    /// Keep other writers out until the last line is done
    #[arg(long)]
    blocking: bool,
    /// Report what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Let a row of a CSV update the record that it names, if that exists
    #[arg(long)]
    update: bool,
    /// Columns of a CSV to leave out
    #[arg(long, value_name = "NAME,…", value_delimiter = ',')]
    ignore_columns: Vec<String>,
}

impl From<Options> for pb::ImportOptions {
    fn from(options: Options) -> Self {
        let Options { format, dialect, blocking, dry_run, update, ignore_columns } = options;
        let (format, dialect) = (format.unwrap_or_default(), dialect.unwrap_or_default());
        Self { format, dialect, blocking, dry_run, update, ignore_columns, ..Self::default() }
    }
}

/// In seconds since 1970, and 0 for now.
pub(super) fn coming_time(text: &str) -> Result<u64, &'static str> {
    match text.parse::<Timestamp>() {
        Ok(time) if time < Timestamp::now() => Err("that time has passed"),
        Ok(time) => Ok(time.as_second() as u64),
        Err(_) if text == "now" => Ok(0),
        Err(_) => Err("write now, or a time with its offset, such as 2027-01-31T03:00Z"),
    }
}

impl Import {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<ExitCode> {
        let name = self.file.display().to_string();
        let (file, length): (Box<dyn AsyncRead + Unpin>, _) = if name == "-" {
            (Box::new(tokio::io::stdin()), None)
        } else {
            let file = tokio::fs::File::open(&self.file)
                .await
                .with_context(|| format!("cannot open {name}"))?;
            let metadata = file.metadata().await?;
            anyhow::ensure!(!metadata.is_dir(), "{name} is a folder");
            (Box::new(file), metadata.is_file().then_some(metadata.len()))
        };
        let feed = self.feed.as_deref().map(feed::read).transpose()?;
        let options = pb::ImportOptions {
            feed,
            force: self.force,
            not_before: self.at.unwrap_or(0),
            ..self.options.into()
        };
        let mut import = Running::new(nodes, &name).await?;
        import.leaves_once_checked = self.log.is_none();
        let work = async {
            let Some(path) = &self.log else {
                import.upload(file, length, options).await?;
                if self.detach {
                    return Ok(say!("job {}", import.job.id).map(|()| true)?);
                }
                return import.follow().await;
            };
            // The log is opened first, so that a bad path stops the import before it starts.
            let logged = write_whole(path, async |log| {
                let followed = async {
                    import.upload(file, length, options).await?;
                    import.follow().await
                }
                .await;
                if !import.job.has_ended() {
                    return Ok(Ok(followed?));
                }
                write_log(&mut import.calls, import.job.id, log).await?;
                Ok(followed)
            });
            logged.await?
        };
        let stop = super::stop_signal()?;
        tokio::select! {
            biased;
            () = stop => Err(import.cancel().await),
            all_good = work => Ok(super::exit_code(all_good?)),
        }
    }
}

/// Imports a file, telling of its progress, its bad lines and its result.
pub(super) async fn send(nodes: &Nodes, name: &str, file: &[u8]) -> anyhow::Result<bool> {
    let mut import = Running::new(nodes, name).await?;
    import.upload(file, None, pb::ImportOptions::default()).await?;
    import.follow().await
}

/// Follows a job that needs no file, as [`send`] does. A signal cancels it.
pub(super) async fn follow(nodes: &Nodes, name: &str, job: Job) -> anyhow::Result<(Job, bool)> {
    let mut running = Running::new(nodes, name).await?;
    running.job = job;
    let stop = super::stop_signal()?;
    tokio::select! {
        biased;
        () = stop => Err(running.cancel().await),
        all_good = running.follow() => Ok((running.job.clone(), all_good?)),
    }
}

/// The log as far as the job has come.
pub(super) async fn write_log(
    calls: &mut JobCalls,
    id: u64,
    output: &mut dyn Write,
) -> anyhow::Result<()> {
    let (job, mut failures) = calls.get(id, 0).await?;
    anyhow::ensure!(
        matches!(job.work, Some(Work::Import(_) | Work::Chore(_) | Work::Undo(_))),
        "job {id} is no import, and has no log"
    );
    output.write_all(log::start(&job).as_bytes())?;
    let mut seen = 0;
    while !failures.is_empty() {
        output.write_all(log::failures(&failures).as_bytes())?;
        seen += failures.len() as u64;
        failures = if seen < job.failed { calls.get(id, seen).await?.1 } else { Vec::new() };
    }
    Ok(output.write_all(log::end(&job).as_bytes())?)
}

struct Running<'a> {
    calls: JobCalls,
    name: &'a str,
    job: Job,
    bar: ProgressBar,
    /// Whether it leaves a job that has only its time to wait for.
    leaves_once_checked: bool,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

impl<'a> Running<'a> {
    async fn new(nodes: &Nodes, name: &'a str) -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {percent}%  {msg}  {eta} left")?;
        let bar = ProgressBar::no_length().with_style(style);
        Ok(Self {
            calls: JobCalls::open(nodes).await?,
            name,
            job: Job::default(),
            bar,
            leaves_once_checked: false,
        })
    }

    async fn upload(
        &mut self,
        mut file: impl AsyncRead + Unpin,
        length: Option<u64>,
        options: pb::ImportOptions,
    ) -> anyhow::Result<()> {
        let mut start = Some(StartImportRequest { name: self.name.into(), options: Some(options) });
        length.inspect(|length| self.bar.set_length(*length));
        self.bar.set_message("sending the file");
        let (pieces, mut packed) = tokio::sync::mpsc::channel(1);
        // The next piece is packed while one is on its way.
        let pack = async move {
            let mut packer = Packer::default();
            loop {
                let mut data = Vec::with_capacity(Packer::PIECE_BYTES);
                let read =
                    (&mut file).take(Packer::PIECE_BYTES as u64).read_to_end(&mut data).await;
                let piece;
                (piece, packer) = blocking(move || {
                    (read.and_then(|length| Ok((length, packer.pack(data)?))), packer)
                })
                .await;
                let has_more = matches!(piece, Ok((Packer::PIECE_BYTES, _)));
                if pieces.send(piece).await.is_err() || !has_more {
                    drop(pieces);
                    return std::future::pending::<Infallible>().await;
                }
            }
        };
        let send = async {
            while self.job.state() == State::Uploading {
                let (length, data) = match packed.recv().await.context("the upload has no end")? {
                    Ok(piece) => piece,
                    Err(error) => {
                        let why = format!("cannot read {}: {error}", self.name);
                        return Err(self.cancel().await.context(why));
                    }
                };
                if let Some(start) = start.take() {
                    self.job =
                        self.calls.active.start_import(start).await.map_err(describe)?.into_inner();
                }
                self.bar.inc(length as u64);
                let (job, offset, last) =
                    (self.job.id, self.job.bytes, length < Packer::PIECE_BYTES);
                let sent = self.calls.upload(UploadRequest { job, offset, data, last }).await;
                self.job = sent.with_context(|| format!("cannot send {}", self.name))?;
            }
            Ok(())
        };
        tokio::select! {
            sent = send => sent?,
            never = pack => match never {},
        }
        if self.job.started == 0 { self.check_end() } else { Ok(()) }
    }

    fn check_end(&self) -> anyhow::Result<()> {
        let Job { id, problem, .. } = &self.job;
        match self.job.state() {
            State::Failed => bail!("{}: {problem}; {}", self.name, self.extent()),
            State::Cancelled => bail!("job {id} has been cancelled; {}", self.extent()),
            _ => Ok(()),
        }
    }

    fn extent(&self) -> String {
        match self.job.level {
            0 => "nothing was imported".into(),
            _ if self.job.tally.is_some() => format!(
                "{} of its {} steps are done; `pdba jobs undo {}` puts them back",
                self.job.lines_done, self.job.lines, self.job.id
            ),
            _ => format!("lines up to {} are done, and no later one", self.job.lines_done),
        }
    }

    async fn cancel(&mut self) -> anyhow::Error {
        let id = self.job.id;
        if id != 0 {
            match self.calls.active.cancel_job(pb::CancelJobRequest { id }).await {
                Ok(job) => self.job = job.into_inner(),
                Err(status) => return describe(status).context(format!("cannot cancel job {id}")),
            }
        }
        anyhow::anyhow!("cancelled; {}", self.extent())
    }

    fn tell(&self, news: &str) -> std::io::Result<()> {
        self.bar.suspend(|| stderr().write_all(format!("{}: {news}\n", self.name).as_bytes()))
    }

    fn tell_failure(&self, failure: &ImportFailure) -> std::io::Result<()> {
        let ImportFailure { line, code, name, description, text } = failure;
        let description =
            if description.is_empty() { String::new() } else { format!(" ({description})") };
        let text = excerpt(text, SHOWN_CHARS_MAX);
        let is_undo = matches!(self.job.work, Some(Work::Undo(_)));
        let place = if is_undo || *line == 0 { String::new() } else { format!("line {line}: ") };
        self.tell(&format!("{place}{code} {name}{description}: {text}"))
    }

    /// Says whether every line was good.
    async fn follow(&mut self) -> anyhow::Result<bool> {
        let (id, mut seen, mut pause, mut shown) =
            (self.job.id, 0, Duration::from_millis(2), Instant::now());
        let mut shown_remark = String::new();
        self.bar.reset();
        loop {
            let lost = || format!("job {id} goes on whenever there is an active; see `pdba jobs`");
            let (job, failures) = self.calls.get(id, seen).await.with_context(lost)?;
            failures.iter().try_for_each(|failure| self.tell_failure(failure))?;
            seen += failures.len() as u64;
            if self.leaves_once_checked && job.state() == State::Queued && job.checked {
                self.bar.finish_and_clear();
                say!(
                    "job {id} will apply it at {}; `pdba jobs cancel {id}` calls that off",
                    time(job.not_before()).unwrap_or_default()
                )?;
                return Ok(true);
            }
            if !job.has_ended() && !job.problem.is_empty() && job.problem != self.job.problem {
                self.tell(&format!("job {id} is waiting: {}", printable(&job.problem)))?;
            }
            if job.remark != shown_remark {
                self.tell(&job.remark)?;
                shown_remark.clone_from(&job.remark);
            }
            self.job = job;
            let so_far = format!("{} lines, {} failed", self.job.lines_done, self.job.failed);
            if !stderr().is_terminal()
                && shown.elapsed() >= PROGRESS_LINE_INTERVAL
                && !self.job.has_ended()
            {
                self.tell(&format!("{so_far} so far"))?;
                shown = Instant::now();
            }
            self.bar.set_length(self.job.lines);
            self.bar.set_position(self.job.lines_done);
            self.bar.set_message(so_far);
            match (seen < self.job.failed, self.job.has_ended()) {
                (true, _) => {}
                (false, true) => break,
                (false, false) => tokio::time::sleep(pause).await,
            }
            pause = (pause * 3 / 2).min(POLL_INTERVAL_MAX);
        }
        self.bar.finish_and_clear();
        let Job { succeeded, failed, level, work, preview, missing_keys, tally, .. } = &self.job;
        preview.iter().try_for_each(|line| say!("{line}"))?;
        if !missing_keys.is_empty() {
            self.tell(&format!("the feed's tables lack: {}", missing_keys.join("; ")))?;
        }
        if self.job.state() == State::Done || tally.is_some_and(|it| it.removed > 0) && *level == 0
        {
            log::tally(&self.job).iter().try_for_each(|tally| say!("{tally}"))?;
        }
        self.check_end()?;
        match work {
            _ if tally.is_some() => {}
            Some(Work::Import(options)) if options.dry_run => {
                say!("dry run: {succeeded} commands would be imported, {failed} would fail")?
            }
            _ if *level == 0 => say!("{succeeded} commands imported, {failed} failed")?,
            _ => say!("{succeeded} commands imported, {failed} failed, dblevel {level}")?,
        }
        Ok(*failed == 0)
    }
}
