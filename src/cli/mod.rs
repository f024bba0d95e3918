//! The command line: one file a subcommand, or a few that belong together.

mod alarms;
mod backup;
mod bench;
mod cards;
mod certs;
mod cluster;
mod config;
mod connections;
mod demo;
mod diameter;
mod dsm;
mod export;
mod feed;
mod help;
mod import;
mod imsi_ranges;
mod jobs;
mod log;
mod lookup;
mod manual;
mod records;
mod routines;
mod sds;
mod serve;
mod settings;
mod shell;
mod status;
mod tokens;
mod udr;
mod users;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, FromArgMatches, Parser, Subcommand, ValueEnum};
use comfy_table::{ContentArrangement, Table, presets};
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::Deserialize;
use signal_hook::consts::{SIGHUP, SIGXFSZ};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::client::Nodes;
use crate::net::{Address, Tls, tls};
use crate::process::{logging, secrets};

/// Set for the processes that `pdba demo` starts, so that none outlives it however it ends.
const DIE_WITH_PARENT: &str = "PDBA_DIE_WITH_PARENT";

/// An open provisioning database for mobile networks
#[derive(Parser)]
#[command(name = "pdba", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    target: Target,
    /// How a node or a card writes its log [default: text]
    #[arg(long, global = true, env = "PDBA_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Tour a throwaway cluster of three nodes
    Demo(demo::Demo),
    /// Run a node
    Serve(Box<serve::Serve>),
    /// Run a card, which answers look-ups
    Dsm(Box<dsm::Dsm>),
    /// Ask a card about a number, a subscriber or a handset
    Lookup(lookup::Lookup),
    /// Show the cards and how far they are
    Cards(cards::Cards),
    /// Apply a file of PDBI commands, delimited text, CSV or XML, or any file through a feed
    Import(import::Import),
    /// Write EPAP's data as PDBI commands or delimited text, or SDS's or UDR's as CSV or XML
    Export(export::Export),
    /// Draft a feed, which says how to read a file in someone else's layout
    #[command(subcommand)]
    Feed(feed::Feed),
    /// List, cancel or undo imports and scheduled exports, or print a result log
    Jobs(jobs::Jobs),
    /// Import the files that appear in a folder or on an SFTP server
    Watch(routines::Routines<routines::Watch>),
    /// Export at set times, to a folder or an SFTP server
    Schedule(routines::Routines<routines::Schedule>),
    /// List, add, move or remove IMSI ranges
    #[command(subcommand)]
    ImsiRange(imsi_ranges::ImsiRange),
    /// Show how far SDS's numbers have been relayed to a PDBI server, or audit that
    Relay(sds::Relay),
    /// Keep a copy of SDS's data in MySQL or MariaDB
    QueryServer(sds::QueryServer),
    /// Show a subscriber or a pool of UDR, or follow their changes
    Profile(udr::Profile),
    /// Turn an export of UDR into a file to import
    Convert(udr::Convert),
    /// Send PDBI requests from a prompt or a pipe
    Shell(shell::Options),
    /// Show what the database holds, and how each node is
    Status(status::Status),
    /// Show a node's alarms
    Alarms(alarms::Alarms),
    /// Show who is connected and who has the write lock, or close a connection
    Connections(connections::Connections),
    /// Show the command log, or the error log
    Log(log::Log),
    /// Show who has changed a number, and from what
    History(log::History),
    /// Page through records, or add, change or delete one
    Records(records::Records),
    /// List, set or remove the console's users
    #[command(subcommand)]
    User(users::User),
    /// List, add or remove the tokens of the HTTP API
    #[command(subcommand)]
    Token(tokens::Token),
    /// Show or change the settings
    Settings(settings::Settings),
    /// Make another node the active
    Switchover(cluster::Switchover),
    /// List, add, promote, move or remove members
    #[command(subcommand)]
    Member(cluster::Member),
    /// Copy the database to a file, while it serves
    Backup(backup::Backup),
    /// Fill a data folder from a backup, for a new cluster
    ///
    /// Every write after the backup is lost. If other nodes still serve, do not restore: that makes a second
    /// cluster. Replace the node instead, with `pdba member remove`, `pdba member add` and an empty folder.
    Restore(backup::Restore),
    /// Have every node check its data against its checksum
    Verify,
    /// Start a new cluster from one survivor, when the majority is gone for good
    Recover(cluster::Recover),
    /// Load a PDBI server, an XML server, the HTTP API or a card, and say how fast it is
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Make a certificate authority and certificates
    Certs(certs::Certs),
    /// Print the completions for a shell
    Completions(manual::Completions),
    /// Write the man pages
    Man(manual::Man),
}

#[derive(Args)]
#[command(next_help_heading = "Reaching a node")]
struct Target {
    /// The gRPC ports of nodes to try
    #[arg(
        long,
        global = true,
        env = "PDBA_HOST",
        value_name = "HOST[:PORT],…",
        value_delimiter = ',',
        default_value = "127.0.0.1"
    )]
    host: Vec<Address>,
    /// Use a node that is named, instead of finding the active
    #[arg(long, global = true)]
    direct: bool,
    /// A folder from `pdba certs`, to use mutual TLS
    #[arg(long, global = true, env = "PDBA_TLS", value_name = "DIR")]
    tls: Option<PathBuf>,
}

pub(crate) fn main() -> ExitCode {
    let parsed = help::command().try_get_matches().and_then(|it| Cli::from_arg_matches(&it));
    let cli = parsed.unwrap_or_else(|error| {
        let text = error.to_string();
        if error.use_stderr() && secrets::hide(&text) != text {
            logging::say_last(text.trim_end());
            std::process::exit(error.exit_code());
        }
        error.exit()
    });
    if std::env::var_os(DIE_WITH_PARENT).is_some() {
        _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    }
    if matches!(cli.command, Command::Serve(_) | Command::Dsm(_) | Command::QueryServer(_)) {
        // A log rotation or a closed terminal sends the one, and a log file at its limit the other.
        for harmless in [SIGHUP, SIGXFSZ] {
            _ = signal_hook::flag::register(harmless, Arc::default());
        }
    }
    let runtime = match cli.command {
        Command::Bench(_) => Builder::new_current_thread().enable_all().build(),
        Command::Serve(_) => serve::runtime("node"),
        _ => tokio::runtime::Runtime::new(),
    };
    let ran = runtime.map_err(Into::into).and_then(|runtime| {
        let ran = runtime.block_on(run(cli));
        // A read of standard input may never return.
        runtime.shutdown_background();
        ran
    });
    let code = ran.unwrap_or_else(|error| {
        let reader_left = error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
        if !reader_left {
            logging::say_last(&format!("pdba: {error:#}").replace('\n', " "));
        }
        ExitCode::FAILURE
    });
    logging::flush();
    code
}

async fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    let Target { host, direct, tls } = cli.target;
    let nodes = || anyhow::Ok(Nodes { direct, ..Nodes::new(host, tls.as_deref())? });
    match cli.command {
        Command::Import(import) => return import.run(&nodes()?).await,
        Command::Jobs(jobs) => return jobs.run(&nodes()?).await,
        Command::Verify => return cluster::verify(&nodes()?).await,
        Command::Relay(relay) => return relay.run(&nodes()?).await,
        Command::QueryServer(server) => server.run(&nodes()?, cli.log_format).await,
        Command::Profile(profile) => profile.run(&nodes()?).await,
        Command::Convert(convert) => convert.run().await,
        Command::Feed(feed) => feed.run(),
        Command::Demo(demo) => demo.run().await,
        Command::Serve(serve) => serve.run(tls, cli.log_format).await,
        Command::Dsm(dsm) => dsm.run(tls.as_deref(), cli.log_format).await,
        Command::Lookup(lookup) => lookup.run(tls.as_deref().map(Tls::load).transpose()?).await,
        Command::Cards(cards) => cards.run(&nodes()?).await,
        Command::Export(export) => export.run(&nodes()?).await,
        Command::Watch(watches) => watches.run(&nodes()?).await,
        Command::Schedule(schedules) => schedules.run(&nodes()?).await,
        Command::ImsiRange(range) => range.run(&nodes()?).await,
        Command::Shell(options) => shell::run(&nodes()?, options).await,
        Command::Status(status) => status.run(&nodes()?).await,
        Command::Settings(settings) => settings.run(&nodes()?).await,
        Command::Switchover(switchover) => switchover.run(&nodes()?).await,
        Command::Member(member) => member.run(&nodes()?).await,
        Command::Backup(backup) => backup.run(&nodes()?).await,
        Command::Restore(restore) => restore.run().await,
        Command::Recover(recover) => recover.run(&nodes()?).await,
        Command::Bench(bench) => bench.run(tls.as_deref().map(Tls::load).transpose()?).await,
        Command::Alarms(alarms) => alarms.run(&nodes()?).await,
        Command::Connections(connections) => connections.run(&nodes()?).await,
        Command::Log(log) => log.run(&nodes()?).await,
        Command::History(history) => history.run(&nodes()?).await,
        Command::Records(records) => records.run(&nodes()?).await,
        Command::User(user) => user.run(&nodes()?).await,
        Command::Token(token) => token.run(&nodes()?).await,
        Command::Certs(certs) => certs.run(),
        Command::Completions(completions) => completions.run(),
        Command::Man(man) => man.run(),
    }
    .map(|()| ExitCode::SUCCESS)
}

fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Like `println!`, but a closed pipe is an error and not a panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write;
        writeln!(std::io::stdout(), $($text)*)
    }};
}
use say;

fn table<Row: Into<comfy_table::Row>>(
    header: &[&str],
    rows: impl IntoIterator<Item = Row>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_content_arrangement(ContentArrangement::Dynamic);
    if !header.is_empty() {
        table.set_header(header);
    }
    table.add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// In UTC, or `None` for not yet.
fn time(seconds: u64) -> Option<String> {
    let time = jiff::Timestamp::from_second(seconds.try_into().ok()?).ok();
    time.filter(|_| seconds > 0).map(|time| time.to_string())
}

fn time_of_ms(ms: u64) -> String {
    time(ms / 1000).unwrap_or_default()
}

/// Starts the log and the watch over the certificates, and lifts the usual limit of 1,024 open files,
/// which a server soon reaches.
fn prepare_to_serve(log_format: Option<LogFormat>) -> io::Result<()> {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    _ = setrlimit(Resource::Nofile, files);
    logging::start(log_format == Some(LogFormat::Json))?;
    tls::folders::keep_reading()
}

/// Catches SIGTERM and Ctrl-C from now on, and completes at the first of them.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
