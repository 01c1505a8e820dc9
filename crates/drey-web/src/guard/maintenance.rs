//! Maintenance mode. The switch is stored in the database, so that one command reaches every node.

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

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const MESSAGE: &str = "the site is down for maintenance; try again soon";
const SWITCH: &str = "maintenance";

#[derive(Default, Serialize, Deserialize)]
struct Settings {
    /// Turns maintenance mode on for this process, regardless of the stored switch.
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
    /// Serializes the reads of the switch, so that a slow read cannot undo a newer change.
    reload_lock: tokio::sync::Mutex<()>,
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
            site.reload_maintenance_switch().await?;
            tokio::spawn(poll_switch(site));
            Ok(())
        });
        let open = Paths::new(setup, "maintenance.open", open);
        Self {
            is_forced: enabled,
            is_switched_on: AtomicBool::new(false),
            message: Mutex::default(),
            reload_lock: Default::default(),
            open,
        }
    }

    pub fn is_on(&self) -> bool {
        self.is_forced || self.is_switched_on.load(Ordering::Relaxed)
    }

    fn set_state(&self, message: Option<String>) {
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
            || self.open.matches(visit.uri().path())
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
    /// Returns whether maintenance mode would reject this request now. A connection that stays open should check this
    /// for each call.
    pub async fn is_blocked_by_maintenance(&self) -> bool {
        self.guard().maintenance.is_on() && self.guard().maintenance.refusal(self).await.is_some()
    }

    /// Another name for [`is_blocked_by_maintenance`](Self::is_blocked_by_maintenance).
    pub async fn is_shut_out(&self) -> bool {
        self.is_blocked_by_maintenance().await
    }
}

impl Site {
    fn switches(&self) -> Collection {
        self.db().reserved("web.switches")
    }

    /// Turns maintenance mode on with a message, or off with `None`. While it is on, only admins and health checks get
    /// through. The change applies here at once and on other nodes within two seconds, and survives restarts.
    pub async fn set_maintenance(&self, message: Option<&str>) -> Result<()> {
        match message {
            Some(message) => drop(self.switches().put(SWITCH, Switch { message: message.to_owned() }).await?),
            None => drop(self.switches().delete(SWITCH).await?),
        }
        self.reload_maintenance_switch().await
    }

    async fn reload_maintenance_switch(&self) -> Result<()> {
        let maintenance = &self.0.guard.maintenance;
        let _guard = maintenance.reload_lock.lock().await;
        maintenance.set_state(self.switches().get_as::<Switch>(SWITCH).await?.map(|switch| switch.message));
        Ok(())
    }
}

async fn poll_switch(site: Site) {
    let mut stopping = std::pin::pin!(site.stopping());
    while tokio::time::timeout(POLL_INTERVAL, &mut stopping).await.is_err() {
        if let Err(problem) = site.reload_maintenance_switch().await {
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
        None => site.reload_maintenance_switch().await?,
    }
    let summary = serde_json::json!({"maintenance": site.0.guard.maintenance.is_on()});
    Ok(std::io::Write::write_all(&mut std::io::stdout(), format!("{summary}\n").as_bytes())?)
}
