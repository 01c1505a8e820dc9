//! The `jobs` command.

use std::io::{self, Write};

use drey_web::clap::{self, ArgMatches, FromArgMatches, Subcommand};
use drey_web::{Problem, Result, Site};
use serde_json::{Map, Value, json};

use super::{JobFilter, JobState, Queue, Worker};

#[derive(Subcommand)]
enum Command {
    /// Run jobs without serving, until interrupted
    #[command(after_help = "Examples:\n  drey jobs work\n  drey jobs work --queue mail")]
    Work {
        /// Run only the jobs in these queues
        #[arg(long, value_name = "NAME", value_delimiter = ',')]
        queue: Vec<String>,
    },
    /// List jobs, the newest first
    #[command(after_help = "Examples:\n  drey jobs list --state failed")]
    List {
        /// Only jobs in this state: scheduled, ready, running, done, failed or cancelled
        #[arg(long, value_parser = state)]
        state: Option<JobState>,
        /// Only jobs of this kind
        #[arg(long)]
        kind: Option<String>,
        /// Only jobs in this queue
        #[arg(long, value_name = "NAME")]
        queue: Option<String>,
        /// List at most this many jobs
        #[arg(long, value_name = "N", default_value_t = 20)]
        limit: u64,
    },
    /// Count the jobs in each state
    #[command(after_help = "Examples:\n  drey jobs count")]
    Count,
    /// Run a failed, cancelled or scheduled job now
    #[command(after_help = "Examples:\n  drey jobs retry 01JQ8ZK4V3N6T2B7XW5RCMD9EH")]
    Retry {
        /// The job's id, as `jobs list` shows it
        id: String,
    },
    /// Cancel a job that is waiting or running
    #[command(after_help = "Examples:\n  drey jobs cancel 01JQ8ZK4V3N6T2B7XW5RCMD9EH")]
    Cancel {
        /// The job's id, as `jobs list` shows it
        id: String,
    },
}

fn state(text: &str) -> serde_json::Result<JobState> {
    serde_json::from_value(text.into())
}

pub(super) fn parser() -> clap::Command {
    Command::augment_subcommands(clap::Command::new("jobs"))
        .about("Run, list, retry and cancel background jobs")
        .after_help("Examples:\n  drey jobs work\n  drey jobs list --state failed")
        .subcommand_required(true)
        .arg_required_else_help(true)
}

pub(super) async fn run(site: Site, matches: ArgMatches) -> Result<()> {
    let jobs = Queue::of(&site)?;
    let db = site.db();
    let lines: Vec<Value> = match Command::from_arg_matches(&matches).map_err(Problem::internal)? {
        Command::Work { queue } => return work(&site, &queue).await,
        Command::List { state, kind, queue, limit } => {
            let filter = JobFilter { state, kind, queue, before: None };
            jobs.list(db, &filter, limit).await?.iter().map(|job| json!(job)).collect()
        }
        Command::Count => {
            let mut counts = Map::new();
            for &state in JobState::ALL {
                let count = jobs.count(db, state).await?;
                counts.extend(json!(state).as_str().map(|name| (name.to_owned(), count.into())));
            }
            vec![counts.into()]
        }
        Command::Retry { id } => vec![json!(jobs.retry(db, &id).await?)],
        Command::Cancel { id } => vec![json!(jobs.cancel(db, &id).await?)],
    };
    match lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}")) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

async fn work(site: &Site, queues: &[String]) -> Result<()> {
    let worker = Worker::new(site, queues)?;
    let stop = stop_signal()?;
    tracing::info!(target: "drey_apps::jobs::command", "working on {:?}", worker.handlers.keys());
    worker.run(stop).await
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
    Ok(async move {
        drop(
            futures_util::future::select_all(signals.iter_mut().map(|listener| Box::pin(listener.recv())))
                .await,
        )
    })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
