//! Maintenance mode. The switch lies in the database, so that one command reaches every node.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use clap::{Arg, ArgMatches, Command};
use drey_db::Collection;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::matching::Paths;
use crate::{Problem, Result, Setup, Site, Visit};

const LOOK_EVERY: Duration = Duration::from_secs(2);
const MESSAGE: &str = "the site is down for maintenance; try again soon";
const SWITCH: &str = "maintenance";

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    /// On for this process, whatever the switch says.
    enabled: bool,
    open: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Switch {
    message: String,
}

pub(super) struct Maintenance {
    is_forced: bool,
    is_switched_on: AtomicBool,
    message: Mutex<Option<String>>,
    /// Keeps a look at the switch from undoing a newer change.
    turn: tokio::sync::Mutex<()>,
    open: Paths,
}

pub(crate) fn add_commands(setup: &mut Setup) {
    let command = Command::new("maintenance")
        .about("Turn visitors away, or let them in again")
        .after_help("Examples:\n  drey maintenance on --message 'Back at noon'\n  drey maintenance off")
        .arg(Arg::new("state").value_parser(["on", "off"]).help("Leave it out to ask"))
        .arg(Arg::new("message").long("message").requires("state").help("What visitors are told"));
    setup.command(command, run);
}

impl Maintenance {
    pub fn new(setup: &mut Setup) -> Self {
        let Settings { enabled, mut open } = setup.settings("maintenance");
        open.append(&mut setup.guard.open_in_maintenance);
        setup.on_start(async |site| {
            site.look_at_switch().await?;
            tokio::spawn(follow(site));
            Ok(())
        });
        let (is_switched_on, message, turn) = Default::default();
        let open = Paths::new(setup, "maintenance.open", open);
        Self { is_forced: enabled, is_switched_on, message, turn, open }
    }

    pub fn is_on(&self) -> bool {
        self.is_forced || self.is_switched_on.load(Ordering::Relaxed)
    }

    fn note(&self, message: Option<String>) {
        let is_on = message.is_some();
        *self.message.lock() = message;
        if self.is_switched_on.swap(is_on, Ordering::Relaxed) != is_on {
            tracing::info!("maintenance mode is {}", if is_on { "on" } else { "off" });
        }
    }

    pub async fn refusal(&self, visit: &Visit) -> Option<Response> {
        let is_scrape = visit.guard().metrics.is_some() && visit.uri().path() == super::metrics::PATH;
        if visit.is_health_check()
            || is_scrape
            || self.open.cover(visit.uri().path())
            || visit.is_admin().await
        {
            return None;
        }
        let message = self.message.lock().clone().unwrap_or_else(|| MESSAGE.to_owned());
        let headers = [(header::RETRY_AFTER, "60"), (header::CACHE_CONTROL, "no-store")];
        Some((headers, Problem::new(StatusCode::SERVICE_UNAVAILABLE, message)).into_response())
    }
}

impl Visit {
    /// Whether maintenance mode would turn this request away now, as a connection that stays open should ask.
    pub async fn is_shut_out(&self) -> bool {
        self.guard().maintenance.is_on() && self.guard().maintenance.refusal(self).await.is_some()
    }
}

impl Site {
    fn switches(&self) -> Collection {
        self.db().reserved("web.switches")
    }

    /// With a message, turns away all but admins and health checks; with `None`, lets them in again. It holds here at
    /// once, on other nodes within two seconds, and across restarts.
    pub async fn set_maintenance(&self, message: Option<&str>) -> Result<()> {
        match message {
            Some(message) => drop(self.switches().put(SWITCH, Switch { message: message.to_owned() }).await?),
            None => drop(self.switches().delete(SWITCH).await?),
        }
        self.look_at_switch().await
    }

    async fn look_at_switch(&self) -> Result<()> {
        let maintenance = &self.0.guard.maintenance;
        let _turn = maintenance.turn.lock().await;
        maintenance.note(self.switches().get_as::<Switch>(SWITCH).await?.map(|switch| switch.message));
        Ok(())
    }
}

async fn follow(site: Site) {
    let mut stopping = std::pin::pin!(site.stopping());
    while tokio::time::timeout(LOOK_EVERY, &mut stopping).await.is_err() {
        if let Err(problem) = site.look_at_switch().await {
            tracing::warn!("cannot look for maintenance mode: {}", problem.cause());
        }
    }
}

async fn run(site: Site, matches: ArgMatches) -> Result<()> {
    let given = |name| matches.get_one::<String>(name).map(String::as_str);
    match given("state") {
        Some(state) => {
            site.set_maintenance((state == "on").then(|| given("message").unwrap_or(MESSAGE))).await?
        }
        None => site.look_at_switch().await?,
    }
    let summary = serde_json::json!({"maintenance": site.0.guard.maintenance.is_on()});
    Ok(std::io::Write::write_all(&mut std::io::stdout(), format!("{summary}\n").as_bytes())?)
}
