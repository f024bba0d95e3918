//! `pdba jobs`.

use std::process::ExitCode;

use clap::{Args, Subcommand};

use super::{import, say, table, time};
use crate::client::{self, JobCalls, Nodes};
use crate::net::describe;
use crate::proto::v1::job::Work;
use crate::proto::v1::{CancelJobRequest, Job, ListJobsRequest, Undo};
use crate::text::printable;

#[derive(Args)]
pub(super) struct Jobs {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Show the jobs of the last week, the newest first (the default)
    List,
    /// Stop a job. What it has applied stays
    Cancel { id: u64 },
    /// Put back what an import has added, changed and deleted. It first says what it would do, and asks
    Undo {
        id: u64,
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// Print the result log of an import, or of an NPA split's start or end
    Log { id: u64 },
}

fn json(job: &Job) -> serde_json::Value {
    let given = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    serde_json::json!({
        "id": job.id,
        "kind": job.kind(),
        "file": job.name,
        "state": job.state_in_words(),
        "problem": given(&job.problem),
        "remark": given(&job.remark),
        "routine": given(&job.routine),
        "created": time(job.created),
        "started": time(job.started),
        "ended": time(job.ended),
        "bytes": job.bytes,
        "lines": job.lines,
        "lines_done": job.lines_done,
        "succeeded": job.succeeded,
        "failed": job.failed,
        "dblevel": job.level,
        "at": time(job.not_before()),
        "tally": job.tally,
        "missing_keys": job.missing_keys,
    })
}

fn row(job: &Job) -> [String; 8] {
    let progress = match job.lines {
        all if matches!(job.work, Some(Work::Chore(_))) => {
            format!("{} of {all} numbers", job.lines_done)
        }
        0 => format!("{} bytes", job.bytes),
        lines => format!("{} of {lines} lines", job.lines_done),
    };
    let (id, name, created) =
        (job.id.to_string(), printable(&job.name), time(job.created).unwrap_or_default());
    [
        id,
        job.kind().into(),
        name,
        created,
        job.state_in_words().into(),
        progress,
        job.failed.to_string(),
        job.problem.clone(),
    ]
}

/// Says whether every record has gone back.
async fn undo(nodes: &Nodes, job: u64, is_sure: bool) -> anyhow::Result<bool> {
    let run = async |dry_run| {
        let mut jobs = client::Jobs::new(nodes.active_channel().await?);
        let started = jobs.undo_job(Undo { job, dry_run }).await.map_err(describe)?.into_inner();
        import::follow(nodes, &format!("undoing job {job}"), started).await
    };
    if !is_sure {
        let (tried, all_good) = run(true).await?;
        if tried.tally.is_none_or(|it| it.added + it.changed + it.removed == 0) {
            return Ok(say!("there is nothing to put back").map(|()| all_good)?);
        }
        say!("Undo the import of {}? Type yes to go on:", printable(&tried.name))?;
        let answer = tokio::task::spawn_blocking(|| std::io::stdin().lines().next().transpose());
        let answer = tokio::select! {
            () = super::stop_signal()? => None,
            answer = answer => answer??,
        };
        let is_yes = answer.is_some_and(|it| ["y", "yes"].contains(&&*it.trim().to_lowercase()));
        anyhow::ensure!(is_yes, "nothing was changed; --yes undoes it without asking");
    }
    Ok(run(false).await?.1)
}

impl Jobs {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<ExitCode> {
        let jobs = match self.action.unwrap_or(Action::List) {
            Action::List => {
                let mut jobs = client::Jobs::new(nodes.best_channel().await?);
                jobs.list_jobs(ListJobsRequest {}).await.map_err(describe)?.into_inner().jobs
            }
            Action::Cancel { id } => {
                let mut jobs = client::Jobs::new(nodes.active_channel().await?);
                vec![jobs.cancel_job(CancelJobRequest { id }).await.map_err(describe)?.into_inner()]
            }
            Action::Log { id } => {
                import::write_log(&mut JobCalls::open(nodes).await?, id, &mut std::io::stdout())
                    .await?;
                return Ok(ExitCode::SUCCESS);
            }
            Action::Undo { id, yes } => return Ok(super::exit_code(undo(nodes, id, yes).await?)),
        };
        let header = ["JOB", "KIND", "FILE", "CREATED", "STATE", "DONE", "FAILED", "PROBLEM"];
        if self.json {
            say!("{:#}", serde_json::Value::from_iter(jobs.iter().map(json)))?;
        } else {
            say!("{}", table(&header, jobs.iter().map(row)))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
