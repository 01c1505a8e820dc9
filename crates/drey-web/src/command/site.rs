//! The commands that concern the server and its apps.

use std::io::{self, Write};

use clap::{ArgMatches, Subcommand};
use drey_commands::{Failure, Outcome, Output};
use drey_db::{Db, MigrationStatus, Migrations};
use serde_json::{Value, json};

use crate::server::Configured;
use crate::settings::redacted;
use crate::{Problem, Site};

#[derive(Subcommand)]
pub(super) enum SiteCommand {
    /// Serve over HTTP
    Serve {
        /// Where to listen [default: DREY_LISTEN, or 127.0.0.1:8080]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<String>,
    },
    /// Apply the pending migrations
    #[command(after_help = "Examples:\n  drey migrate\n  drey migrate --status")]
    Migrate {
        /// List them all instead
        #[arg(long)]
        status: bool,
        /// Roll back the last one instead
        #[arg(long, conflicts_with = "status")]
        roll_back: bool,
    },
    /// Write the apps' seed data
    #[command(after_help = "Examples:\n  drey seed")]
    Seed {
        /// Write only the data of this app
        app: Option<String>,
    },
    /// List the routes
    #[command(after_help = "Examples:\n  drey routes")]
    Routes,
    /// Check the settings, and print them without their secrets
    #[command(after_help = "Examples:\n  drey config --env development")]
    Config,
    /// Replace the secret that signs and encrypts
    #[command(after_help = "Examples:\n  drey rotate-secret")]
    RotateSecret {
        /// Remove the older secrets, which invalidates all that they signed or encrypted
        #[arg(long)]
        retire: bool,
    },
}

fn failure(problem: Problem) -> Failure {
    Failure::new(problem.cause())
}

async fn on_site(configured: Configured, work: impl AsyncFnOnce(&Site) -> Outcome) -> Outcome {
    let site = configured.open().await?.0.site().clone();
    let outcome = work(&site).await;
    outcome.and(site.close().await.map_err(Failure::from))
}

pub(super) async fn run(command: SiteCommand, mut configured: Configured, output: &mut Output) -> Outcome {
    configured.check()?;
    match command {
        SiteCommand::Serve { .. } => serve(configured).await,
        SiteCommand::Migrate { status, roll_back } => {
            let _copy = if status { switch_to_copy_of_backup(&mut configured).await? } else { None };
            let db = configured.open_db().await?;
            let outcome = migrate(&db, &configured.setup.parts.migrations, status, roll_back, output).await;
            outcome.and(db.close().await.map_err(Failure::from))
        }
        SiteCommand::Seed { app } => {
            on_site(configured, async |site| output.summary(&json!({"seeded": seed(site, app).await?}))).await
        }
        SiteCommand::Routes => {
            let row = |route: &crate::Route| {
                let methods = if route.methods.is_empty() { "*".to_owned() } else { route.methods.join(" ") };
                json!({"methods": methods, "path": route.path, "name": route.name, "host": route.host, "app": route.app})
            };
            output.rows(&configured.urls.routes.iter().map(row).collect::<Vec<_>>(), "route")
        }
        SiteCommand::Config => {
            output.document(&redacted("", &Value::from(configured.setup.config.effective)))
        }
        SiteCommand::RotateSecret { retire } => {
            on_site(configured, async |site| site.keys().add_secret(retire).await.map_err(failure)).await?;
            output.summary(&json!({"rotated": true}))
        }
    }
}

/// Runs a command that an app has added.
pub(super) async fn run_own(mut configured: Configured, matches: &ArgMatches) -> Outcome {
    let Some((name, matches)) = matches.subcommand() else {
        return Err(Failure::usage("expected a command"));
    };
    if let Some((_, run)) =
        configured.setup.parts.plain_commands.iter().find(|entry| entry.0.get_name() == name)
    {
        return run(matches).map_err(failure);
    }
    configured.guard.log.start();
    let words = matches.subcommand_name().map_or_else(|| name.to_owned(), |inner| format!("{name} {inner}"));
    let only_reads = configured.setup.parts.reading_commands.contains(&&*words);
    let _copy = if only_reads { switch_to_copy_of_backup(&mut configured).await? } else { None };
    on_site(configured, async |site| {
        let found = site.0.parts.commands.iter().find(|(command, _)| command.get_name() == name);
        let (_, run) = found.ok_or_else(|| Failure::usage(format!("there is no command `{name}`")))?;
        run((site.clone(), matches.clone())).await.map_err(failure)
    })
    .await
}

/// Opening a site stores its schemas, and a backup that has been written to cannot be restored. So if the database is
/// a backup, the site gets a copy of it in the folder that this returns.
async fn switch_to_copy_of_backup(configured: &mut Configured) -> Outcome<Option<tempfile::TempDir>> {
    let core = &mut configured.setup.core;
    // An error in opening the database is reported later, when the site opens it.
    let Ok(db) = Db::open_with(&core.db, core.db_options().create(false).backup_read_only(true)).await else {
        return Ok(None);
    };
    let folder = db.is_backup().await?.then(tempfile::tempdir).transpose()?;
    if let Some(copy) = folder.as_ref().map(|folder| folder.path().join("copy.db")) {
        db.backup_to(&copy).await?;
        core.db = copy.to_string_lossy().into_owned();
    }
    db.close().await?;
    Ok(folder)
}

async fn serve(configured: Configured) -> Outcome {
    configured.guard.log.start();
    let stop = crate::serve::stop_signal()?;
    let running = configured.listen().await?;
    let lines = [format!("Listening on {}", running.url())]
        .into_iter()
        .chain(std::mem::take(&mut *running.site().0.announcements.lock()));
    // A closed stderr must not stop the server.
    drop(io::stderr().write_all(lines.map(|line| line + "\n").collect::<String>().as_bytes()));
    stop.await;
    tracing::info!("stopping");
    Ok(running.stop().await?)
}

async fn migrate(
    db: &Db,
    lists: &[Migrations],
    status: bool,
    roll_back: bool,
    output: &mut Output,
) -> Outcome {
    // The list has the applied migrations of all apps in the order in which they ran, and then each app's pending ones.
    let mut all: Vec<MigrationStatus> = Migrations::new().status(db).await?;
    let mut owners = Vec::new();
    for list in lists {
        for own in list.status(db).await?.into_iter().filter(|migration| migration.known) {
            owners.push((own.name.clone(), list));
            match all.iter_mut().find(|migration| migration.name == own.name) {
                Some(applied) => *applied = own,
                None => all.push(own),
            }
        }
    }
    if status {
        return output.rows(&all.iter().map(|migration| json!(migration)).collect::<Vec<_>>(), "migration");
    } else if roll_back {
        let last = all.iter().rfind(|migration| migration.applied_at.is_some());
        let unknown = Migrations::new();
        let owner = owners.iter().find(|(name, _)| last.is_some_and(|last| last.name == *name));
        return output
            .summary(&json!({"rolled_back": owner.map_or(&unknown, |(_, list)| list).roll_back(db).await?}));
    }
    let mut applied = Vec::new();
    for list in lists {
        applied.extend(list.run(db).await?);
    }
    output.summary(&json!({"applied": applied}))
}

/// Writes the seed data in one transaction, and returns the names of its apps.
async fn seed(site: &Site, only: Option<String>) -> Outcome<Vec<&'static str>> {
    let seeds: Vec<_> =
        site.0.parts.seeds.iter().filter(|(app, _)| only.as_ref().is_none_or(|only| only == app)).collect();
    if let (Some(only), []) = (only, &seeds[..]) {
        return Err(Failure::new(format!("there is no app `{only}` with seed data")));
    }
    let tx = site.db().begin().await?;
    for (app, seed) in &seeds {
        seed(Db::clone(&tx))
            .await
            .map_err(|problem| Failure::new(format!("the seed of `{app}`: {}", problem.cause())))?;
    }
    tx.commit().await?;
    Ok(seeds.iter().map(|(app, _)| *app).collect())
}
