//! Decides which events become lines of the log, from the setting `log.level` and the variable `RUST_LOG`.

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};

use super::ACCESS_TARGET;

const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];

pub(super) struct LogFilter {
    pub events: Targets,
    pub allows_access_log: bool,
}

impl LogFilter {
    /// `level` applies to the targets that `rust_log` does not cover, except to the access log.
    pub fn new(level: LevelFilter, rust_log: Targets) -> Self {
        let or_default = |level| rust_log.clone().with_default(rust_log.default_level().unwrap_or(level));
        Self {
            events: or_default(level),
            allows_access_log: or_default(LevelFilter::INFO).would_enable(ACCESS_TARGET, &Level::INFO),
        }
    }
}

/// Parses the value of `RUST_LOG`. The error is a message for the log.
pub(super) fn parse_rust_log(value: &str) -> Result<Targets, String> {
    let directives: Vec<_> = value.split(',').map(str::trim).filter(|text| !text.is_empty()).collect();
    if directives.is_empty() {
        return Ok(Targets::new());
    }
    let message = |cause: &dyn std::fmt::Display| {
        format!(
            "RUST_LOG is ignored: {cause}; write a list such as `warn,my_app=debug`, with the levels {}",
            LEVELS.join(", ")
        )
    };
    match directives.iter().find(|directive| !is_valid(directive)) {
        Some(directive) => Err(message(&format!("`{directive}` is not LEVEL, TARGET or TARGET=LEVEL"))),
        None => directives.join(",").parse().map_err(|error| message(&error)),
    }
}

/// `Targets` alone would read a misspelt level, or a filter on spans, as a target that never matches.
fn is_valid(directive: &str) -> bool {
    let is_level = |text: &str| !text.is_empty() && text.parse::<LevelFilter>().is_ok();
    let is_target = |text: &str| {
        !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "_-:.".contains(letter))
    };
    let is_misspelt_level = |text: &str| {
        text == "warning" || LEVELS.iter().any(|level| strsim::damerau_levenshtein(level, text) == 1)
    };
    match directive.split_once('=') {
        Some((target, level)) => is_target(target) && is_level(level),
        None => {
            is_level(directive) || (is_target(directive) && !is_misspelt_level(&directive.to_lowercase()))
        }
    }
}
