//! `pdba watch` and `pdba schedule`.

use anyhow::Context;
use clap::{Args, Subcommand};

use super::{export, feed, import, say, table, time};
use crate::client::{Jobs, Nodes};
use crate::net::describe;
use crate::proto::v1::routine::{self, Work};
use crate::proto::v1::{self as pb, ListRoutinesRequest, RemoveRoutineRequest, Routine};
use crate::text::printable;

#[derive(Args)]
pub(super) struct Routines<Add: Args> {
    #[command(subcommand)]
    action: Option<Action<Add>>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Action<Add: Args> {
    /// Show them (the default)
    List,
    /// Add one
    Add {
        name: String,
        /// A folder on the active, or sftp://USER@HOST[:PORT]/PATH
        place: String,
        #[command(flatten)]
        work: Add,
        #[command(flatten)]
        login: Login,
    },
    /// Start one that a restore has paused
    Resume { name: String },
    /// Remove one. A job that it has started goes on
    Remove { name: String },
}

#[derive(Args)]
#[command(next_help_heading = "Reaching an SFTP server")]
struct Login {
    /// The fingerprint of one of the server's keys
    #[arg(long, value_name = "SHA256:…")]
    host_key: Option<String>,
    /// A private key with no passphrase, at this path on every voter
    #[arg(long, value_name = "FILE")]
    identity_file: Option<String>,
    /// A file that holds the password, at this path on every voter
    #[arg(long, value_name = "FILE")]
    password_file: Option<String>,
}

pub(super) trait Kind: Args {
    const NAME: &'static str;

    fn into_work(self) -> anyhow::Result<Work>;
    /// When it runs, if it is of this kind.
    fn when(work: &Work) -> Option<String>;
}

#[derive(Args)]
pub(super) struct Watch {
    /// The time between looks. A file is taken when two in a row find it the same
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    interval: u32,
    /// Read the files whose names fit the pattern, or all, through this feed. The first that fits counts
    #[arg(long, value_name = "[PATTERN=]FILE", conflicts_with_all = ["format", "dialect", "update", "ignore_columns"])]
    feed: Vec<String>,
    #[command(flatten)]
    options: import::Options,
}

impl Kind for Watch {
    const NAME: &'static str = "watch";

    fn into_work(self) -> anyhow::Result<Work> {
        Ok(Work::Watch(routine::Watch {
            feeds: self
                .feed
                .iter()
                .map(|it| feed::read_with_pattern(it))
                .collect::<anyhow::Result<_>>()?,
            options: Some(self.options.into()),
            interval_s: self.interval,
        }))
    }

    fn when(work: &Work) -> Option<String> {
        let Work::Watch(watch) = work else { return None };
        Some(format!("every {} s", watch.interval_s))
    }
}

#[derive(Args)]
pub(super) struct Schedule {
    /// Run once: now, or at a time such as 2027-01-31T03:00Z
    #[arg(long, value_name = "TIME", value_parser = import::coming_time, required_unless_present = "cron", conflicts_with = "cron")]
    at: Option<u64>,
    /// Run whenever these five fields match, in UTC: '0 3 * * *' is daily at 03:00
    #[arg(long, value_name = "EXPRESSION")]
    cron: Option<String>,
    #[command(flatten)]
    options: export::Options,
}

impl Kind for Schedule {
    const NAME: &'static str = "schedule";

    fn into_work(self) -> anyhow::Result<Work> {
        let (cron, next_run) = (self.cron.unwrap_or_default(), self.at.unwrap_or(0));
        Ok(Work::Schedule(routine::Schedule { export: Some(self.options.into()), cron, next_run }))
    }

    fn when(work: &Work) -> Option<String> {
        let Work::Schedule(routine::Schedule { cron, next_run, .. }) = work else { return None };
        let next = time(*next_run).unwrap_or("now".into());
        Some(if cron.is_empty() { format!("once, {next}") } else { format!("{cron}, next {next}") })
    }
}

/// A relative path is meant from here, which is right if the node runs on this machine.
fn absolute(path: String) -> std::io::Result<String> {
    if path.is_empty() || path.contains("://") {
        return Ok(path);
    }
    Ok(std::path::absolute(path)?.display().to_string())
}

impl<K: Kind> Routines<K> {
    pub async fn run(self, nodes: &Nodes) -> anyhow::Result<()> {
        let when = |routine: &Routine| routine.work.as_ref().and_then(K::when);
        let list = async || {
            let listed =
                Jobs::new(nodes.best_channel().await?).list_routines(ListRoutinesRequest {}).await;
            let all = listed.map_err(describe)?.into_inner().routines;
            anyhow::Ok(Vec::from_iter(all.into_iter().filter(|it| when(it).is_some())))
        };
        let find = async |name: &str| {
            let found = list().await?.into_iter().find(|it| it.name == name);
            found.with_context(|| format!("there is no {} named {name:?}", K::NAME))
        };
        let add = async |routine: Routine| {
            let added = Jobs::new(nodes.active_channel().await?).add_routine(routine).await;
            anyhow::Ok(vec![added.map_err(describe)?.into_inner()])
        };
        let routines = match self.action.unwrap_or(Action::List) {
            Action::List => list().await?,
            Action::Add { name, place, work, login } => {
                let place = pb::Place {
                    location: absolute(place)?,
                    host_key: login.host_key.unwrap_or_default(),
                    identity_file: absolute(login.identity_file.unwrap_or_default())?,
                    password_file: absolute(login.password_file.unwrap_or_default())?,
                };
                let routine = Routine {
                    name,
                    place: Some(place),
                    work: Some(work.into_work()?),
                    ..Default::default()
                };
                add(routine).await?
            }
            Action::Resume { name } => add(find(&name).await?).await?,
            Action::Remove { name } => {
                find(&name).await?;
                let mut jobs = Jobs::new(nodes.active_channel().await?);
                return jobs
                    .remove_routine(RemoveRoutineRequest { name })
                    .await
                    .map(drop)
                    .map_err(describe);
            }
        };
        let passed_over =
            Vec::from_iter(routines.iter().map(|it| (it.name.clone(), it.passed_over.clone())));
        let row = |it: Routine| {
            let when = when(&it).unwrap_or_default();
            let problem =
                if it.paused { "paused by a restore; resume it".into() } else { it.problem };
            [it.name, it.place.unwrap_or_default().location, when, problem]
        };
        let rows = routines.into_iter().map(row);
        if self.json {
            let object = |([name, place, when, problem], (_, passed_over)): (
                [String; 4],
                (_, Vec<String>),
            )| {
                let problem = Some(problem).filter(|problem| !problem.is_empty());
                serde_json::json!({ "name": name, "place": place, "when": when, "problem": problem, "passed_over": passed_over })
            };
            return Ok(say!(
                "{:#}",
                serde_json::Value::from_iter(rows.zip(passed_over).map(object))
            )?);
        }
        let rows = rows.map(|row| row.map(|cell| printable(&cell)));
        say!("{}", table(&["NAME", "PLACE", "WHEN", "PROBLEM"], rows))?;
        for (name, files) in passed_over {
            files.iter().try_for_each(|file| say!("{name} has not taken {file}"))?;
        }
        Ok(())
    }
}
