//! Reads a `postgres://` URL. No error repeats a part of it that could be a password.

use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio_postgres::config::{Host, TargetSessionAttrs};

use super::tls;
use crate::base::url::{Url, invalid};
use crate::engine::Mode;
use crate::{Options, Result};

/// The parameters that mean what they mean to `libpq`.
const LIBPQ_PARAMETERS: [&str; 16] = [
    "user",
    "password",
    "dbname",
    "host",
    "hostaddr",
    "port",
    "options",
    "application_name",
    "connect_timeout",
    "tcp_user_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "target_session_attrs",
    "channel_binding",
    "load_balance_hosts",
];

pub(super) struct Config {
    pub primary: tokio_postgres::Config,
    pub replica: Option<tokio_postgres::Config>,
    pub tls: super::tls::Connect,
    pub namespace: String,
    pub pool_size: usize,
    pub pool_timeout: Duration,
    pub pool_lifetime: Duration,
    pub pool_idle: Duration,
    pub lock_timeout: Duration,
    pub create: bool,
    pub keeps_state: bool,
    statement_timeout: Option<Duration>,
    isolation: &'static str,
}

impl Config {
    pub fn parse(text: &str, options: &Options) -> Result<Self> {
        if text.split_once('?').is_some_and(|(_, parameters)| parameters.contains('@')) {
            return Err(invalid(
                "in a PostgreSQL URL, write `?` in a password as %3F, and `@` in a parameter as %40",
            ));
        }
        let mut url = Url::parse(text)?;
        let (credentials, address) = url.location.rsplit_once('@').unwrap_or(("", url.location));
        let (hosts, database) = address.split_once('/').unwrap_or((address, ""));
        let passed: Vec<_> =
            LIBPQ_PARAMETERS.into_iter().filter_map(|name| Some((name, url.take(name)?))).collect();
        let (ssl_mode, tls) = tls::from_url(&mut url)?;
        let target = |hosts: &str, is_replica: bool| {
            let applies = |name: &str| {
                !is_replica || !["host", "hostaddr", "port", "target_session_attrs"].contains(&name)
            };
            let passed: Vec<_> = passed.iter().filter(|(name, _)| applies(name)).collect();
            let mut config = driver_config(credentials, hosts, database, &passed)?;
            let chosen = passed.iter().any(|(name, _)| *name == "target_session_attrs");
            if config.get_hosts().len() > 1 && !is_replica && !chosen {
                config.target_session_attrs(TargetSessionAttrs::ReadWrite);
            }
            config.ssl_mode(ssl_mode);
            Ok::<_, crate::Error>(config)
        };
        let pool_size = url.take("pool_size").map_or(Some(16), |size| size.parse().ok());
        let config = Self {
            primary: target(hosts, false)?,
            replica: url.take("replica").map(|hosts| target(&hosts, true)).transpose()?,
            tls,
            namespace: url.namespace()?,
            pool_size: pool_size
                .filter(|size| (1..=10_000).contains(size))
                .ok_or_else(|| invalid("`pool_size` is a whole number from 1 to 10000"))?,
            pool_timeout: seconds(&mut url, "pool_timeout")?.unwrap_or(Duration::from_secs(30)),
            pool_lifetime: seconds(&mut url, "pool_lifetime")?.unwrap_or(Duration::from_secs(1800)),
            pool_idle: seconds(&mut url, "pool_idle")?.unwrap_or(Duration::from_secs(600)),
            lock_timeout: options.lock_timeout,
            create: options.create,
            keeps_state: url.choice("session_state", &[("auto", true), ("off", false)])?,
            statement_timeout: seconds(&mut url, "statement_timeout")?,
            isolation: url
                .choice("isolation", &[("locking", "READ COMMITTED"), ("serializable", "SERIALIZABLE")])?,
        };
        url.finish().map(|()| config)
    }

    pub fn is_serializable(&self) -> bool {
        self.isolation == "SERIALIZABLE"
    }

    /// Returns the statements that open a transaction.
    pub fn begin(&self, mode: Mode) -> String {
        let (isolation, access) =
            if mode.writes() { (self.isolation, "READ WRITE") } else { ("REPEATABLE READ", "READ ONLY") };
        format!("BEGIN ISOLATION LEVEL {isolation} {access}")
    }

    /// Returns the `SET` commands of every transaction, in this `scope`. `detects_disconnect` says whether the server
    /// can notice a closed socket while a statement runs.
    pub fn settings(&self, scope: &str, detects_disconnect: bool) -> String {
        let all = [
            // The cost of calls into functions triggers the JIT compiler, which then takes longer than the query.
            ("jit", Some(0)),
            ("lock_timeout", Some(self.lock_timeout.as_millis().max(1))),
            ("statement_timeout", self.statement_timeout.map(|timeout| timeout.as_millis())),
            ("client_connection_check_interval", detects_disconnect.then_some(200)),
        ];
        all.iter().filter_map(|(name, value)| Some(format!("; SET {scope} {name} = {}", (*value)?))).collect()
    }

    /// Returns the address of `target`, for messages.
    pub fn place(&self, target: &tokio_postgres::Config) -> String {
        let port =
            |index: usize| target.get_ports().get(index).or(target.get_ports().first()).unwrap_or(&5432);
        let hosts = target.get_hosts().iter().enumerate().map(|(index, host)| match host {
            Host::Tcp(name) => format!("{name}:{}", port(index)),
            #[cfg(unix)]
            Host::Unix(path) => path.display().to_string(),
        });
        format!(
            "postgres://{}/{}",
            hosts.collect::<Vec<_>>().join(","),
            target.get_dbname().unwrap_or_default()
        )
    }
}

fn driver_config(
    credentials: &str,
    hosts: &str,
    database: &str,
    passed: &[&(&str, String)],
) -> Result<tokio_postgres::Config> {
    let pair =
        |(name, value): &&(&str, String)| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
    let query = passed.iter().map(pair).collect::<Vec<_>>().join("&");
    let mut config: tokio_postgres::Config =
        format!("postgres://{hosts}/{database}?{query}").parse().map_err(|error| {
            // The driver names the option, never its value.
            invalid(format!("cannot read the PostgreSQL URL: {}", super::errors::with_causes(&error)))
        })?;
    let (user, password) =
        credentials.split_once(':').map_or((credentials, None), |(user, password)| (user, Some(password)));
    if !user.is_empty() {
        config.user(percent_decode_str(user).decode_utf8_lossy());
    }
    if let Some(password) = password {
        config.password(percent_decode_str(password).collect::<Vec<u8>>());
    } else if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
        config.password(password);
    }
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        return Err(invalid("a PostgreSQL URL needs a host, as in postgres://user@localhost/app"));
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(10));
    }
    if config.get_application_name().is_none() {
        config.application_name("drey");
    }
    if !passed.iter().any(|(name, _)| *name == "keepalives_idle") {
        config.keepalives_idle(Duration::from_secs(60));
    }
    Ok(config)
}

fn seconds(url: &mut Url<'_>, name: &'static str) -> Result<Option<Duration>> {
    let read = |text: String| {
        let number = text.parse().ok().filter(|seconds| (0.001..=2_000_000.0).contains(seconds));
        number
            .map(Duration::from_secs_f64)
            .ok_or_else(|| invalid(format!("`{name}` is from 0.001 to 2000000 seconds")))
    };
    url.take(name).map(read).transpose()
}
